"""What a run tells its user: progress, and at the end the tracking error and the files."""

from collections.abc import Callable
from time import monotonic

import numpy as np

from edlmpc_ros.simulation.constraints import logged_constraints
from edlmpc_ros.simulation.log import RunLog
from edlmpc_ros.simulation.plots import plot_run
from edlmpc_ros.simulation.task import task_for


class Progress:
    """Says how far a run is, about once a second. Whole lines survive launch's output capture."""

    def __init__(self, steps: int, say: Callable[[str], object]) -> None:
        self._steps, self._say = steps, say
        self._interval = 1.0 if steps else 10.0
        self._due = monotonic() + self._interval

    def __call__(self, k: int) -> None:
        if monotonic() >= self._due:
            self._due = monotonic() + self._interval
            share = f" of {self._steps} ({100 * k // self._steps} %)" if self._steps else ""
            self._say(f"step {k}{share}")


def finish(log: RunLog) -> list[str]:
    """Close the log, draw its plots, and return the lines of the summary."""
    log.close()
    lines = []
    samples, errors = log["k"], log.errors()
    known = np.isfinite(errors).all(axis=1)
    scored = known & (samples >= log.values["score_from"])
    scored = scored if scored.any() else known
    if scored.any():
        first = samples[scored][0]
        heading = f"tracking error over k = {first:.0f} to {samples[-1]:.0f}"
        if missing := int((~known & (samples > first)).sum()):
            heading += f", less {missing} samples with no trace from the controller"
        lines.append(f"{heading}:")
        lines += [
            f"  {name}: RMS {np.sqrt(np.mean(error**2)):.4g}, largest {np.abs(error).max():.4g}"
            + ("" if log.tracked(name) else " (not tracked: its weight is 0)")
            for name, error in zip(log.outputs, errors[scored].T, strict=True)
        ]
    if len(log):
        lines += task_for(log.values).summary(log)
    constraints, least = list(logged_constraints(log)), dict[str, float]()
    for one in constraints:
        least[one.name] = min(least.get(one.name, np.inf), np.fmin.reduce(one.margin))
    lines += [f"{name}: least margin {margin + 0:.3g}" for name, margin in least.items()]
    if set(log.statuses) - {"ok", ""}:
        counts = (f"{count} {status}" for status, count in log.statuses.most_common() if status)
        lines.append(f"steps: {', '.join(counts)}")
    if log.folder is not None:
        files = ["log.csv"]
        try:
            files += plot_run(log, log.folder, constraints) if len(log) else []
        except ImportError:
            lines.append("no plots: matplotlib is not installed")
        except OSError as error:
            lines.append(f"no plots: {error}")
        lines.append(f"wrote {', '.join(files)} to {log.folder.absolute()}")
    return lines
