"""How much the sensors' noise may move the inputs."""

import numpy as np

from edlmpc_ros.design.figures import Figures
from edlmpc_ros.design.operating_point import Models
from edlmpc_ros.model.base import Array
from edlmpc_ros.problem.problem import Problem
from edlmpc_ros.problem.settings import per_channel
from edlmpc_ros.scenario.preset import preset_for

# The most that noise may move an input: a standard deviation of this share of its range.
NOISE_SHARE = 0.05
# An ordinary sensor's noise is this share of what its output moves by.
_ORDINARY = 1e-3
# An input with no limits has a range of so many times what it moves by, in the first tuning tried.
_UNLIMITED = 10


class Noise:
    """The noise of the file's sensors, or else of ordinary ones, in a run with steps of `step`.

    `swings` are always how far the outputs, and then the inputs, move in such a run.
    """

    def __init__(self, models: Models, problem: Problem, step: Array) -> None:
        simulated = per_channel("noise", models.scenario.given_plant.get("noise", 0), len(step))
        self._measured, self._step = models.model.measured[: len(step)], step
        self._given = np.where(problem.noise > 0, problem.noise, simulated) * self._measured
        self.given, self.spans = bool(self._given.any()), problem.input_max - problem.input_min
        self._first: Array | None = None
        self._usual = preset_for(models.values).sensor_noise

    def swings(self, figures: Figures) -> Array:
        """Return those of a linear loop."""
        return np.abs(figures.steps @ self._step).max(axis=0)

    def sensors(self, swings: Array) -> Array:
        """Return each sensor's standard deviation."""
        if self.given:
            return self._given
        return self._measured * (self._usual or _ORDINARY * swings[: len(self._step)])

    def share(self, moved: Array, swings: Array) -> float:
        """Return the largest share of its range by which an input is `moved`."""
        if self._first is None:
            self._first = _UNLIMITED * swings[len(self._step) :]
        spans = np.where(np.isfinite(self.spans), self.spans, self._first)
        # An input that has no part in the run has no size to go by.
        used = spans > 1e-6 * spans.max() * np.isinf(self.spans)
        return float((moved[used] / spans[used]).max(initial=0))

    def of(self, figures: Figures) -> float:
        """Return that share in a linear loop."""
        swings = self.swings(figures)
        return self.share(figures.robustness.noise_gains(self.sensors(swings))[0], swings)
