"""The `tclab` package's simulated lab. Only `build_plant` imports this: it needs the extra."""

import contextlib
import io
import random

import numpy as np
from tclab import TCLabModel

from edlmpc_ros.errors import ConfigError
from edlmpc_ros.model.base import Array
from edlmpc_ros.scenario.parameter import Values
from edlmpc_ros.simulation.plant import Plant


class TclabPlant(Plant):
    """Two heaters, in percent, and the temperatures of their two sensors, in degrees Celsius."""

    def __init__(self, values: Values) -> None:
        for name in ("outputs", "inputs"):
            if len(values[name]) != 2:
                raise ConfigError(f"{name}: model.type tclab has 2, got {len(values[name])}")
        super().__init__(values)
        with contextlib.redirect_stdout(io.StringIO()):
            self._lab = TCLabModel(synced=False)
        if self.initial_output.any():
            raise ConfigError(
                f"initial_output: model.type tclab always starts at {self._lab.Ta} degrees"
            )
        # Even unsynced, the lab takes its start from the wall clock.
        self._lab.tlast = 0.0
        self._sample_time = values["sample_time"]
        self._random_state = random.Random(values["seed"]).getstate()

    def _respond(self, u: Array, disturbance: Array) -> Array:
        lab = self._lab
        lab.Q1(float(u[0]))
        lab.Q2(float(u[1]))
        lab.update((self.k + 1) * self._sample_time)
        # The package has no public name for the true temperatures.
        return np.array([lab._T1, lab._T2], float)

    def _sense(self) -> Array:
        # The lab draws its noise from the global generator, so that is lent a state of our own.
        theirs = random.getstate()
        random.setstate(self._random_state)
        try:
            return np.array([self._lab.T1, self._lab.T2])
        finally:
            self._random_state = random.getstate()
            random.setstate(theirs)
