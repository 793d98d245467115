"""Tuning in a process of its own, so that it never holds the interpreter of a running loop."""

import os
import pickle
import subprocess
import sys
from typing import TYPE_CHECKING

from edlmpc_ros.design.settling import tune_left_out
from edlmpc_ros.errors import ConfigError
from edlmpc_ros.scenario.scenario import Scenario

if TYPE_CHECKING:
    from edlmpc_ros.design.aim import Tuned

_NICENESS = 10


class Apart:
    """One tuning at a time. Another thread may `close` it."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None

    def tune(self, scenario: Scenario) -> "Tuned":
        """Do what `tune_left_out` does."""
        environment = {"PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"}
        try:
            # In a session of its own, Ctrl-C does not reach it.
            process = self._process = subprocess.Popen(
                [sys.executable, "-m", __name__],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.PIPE,
                env=os.environ | environment,
                start_new_session=True,
            )
        except OSError as error:
            raise ConfigError(f"settling_time: cannot start the tuner: {error.strerror}") from None
        answer, errors = process.communicate(pickle.dumps(scenario))
        if process.returncode:
            cause = errors.decode(errors="replace").strip().rpartition("\n")[2]
            raise ConfigError(f"settling_time: the tuner has ended: {cause or 'it was stopped'}")
        if isinstance(tuned := pickle.loads(answer), str):
            raise ConfigError(tuned)
        return tuned

    def close(self) -> None:
        """End a tuning that is under way."""
        if self._process:
            self._process.kill()


def _serve() -> None:
    os.nice(_NICENESS)
    with os.fdopen(os.dup(1), "wb") as answer:
        # A user's model may print.
        os.dup2(2, 1)
        try:
            pickle.dump(tune_left_out(pickle.load(sys.stdin.buffer)), answer)
        except ConfigError as error:
            pickle.dump(str(error), answer)


if __name__ == "__main__":
    _serve()
