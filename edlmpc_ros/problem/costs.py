"""The terms of the cost J of (8) and (34), and the weight on the inputs."""

import math

import numpy as np

from edlmpc_ros.model.base import Array
from edlmpc_ros.model.linear.model import LinearModel
from edlmpc_ros.problem.checked import Checked
from edlmpc_ros.problem.layout import Layout
from edlmpc_ros.problem.term import DIFFERENCE, ZERO, Kind, Rows, Term
from edlmpc_ros.problem.variables import LateInputs

# So many radians from a reference count as having reached it.
_ARRIVED = 0.5


def _differences(first: Array, second: Array, step: Array, channel: Array, weight: Array) -> Rows:
    kept = weight > 0
    index, step, channel = np.c_[first, second][kept], step[kept], channel[kept]
    return Rows(Kind.RESIDUAL, index, step, channel, ZERO, ZERO, DIFFERENCE, weight[kept])


class Tracking(Term):
    """Q (y*(k+i) - y(k+i))^2 for i from 1 to N."""

    def __init__(self, problem: Checked) -> None:
        super().__init__(problem)
        self._angles = list(problem.settings.angles)
        self.varies = bool(self._angles) and not isinstance(problem.model, LinearModel)

    def rows(self, layout: Layout) -> list[Rows]:
        weights, wanted = self.problem.output_weights, layout.of(layout.window.reference)
        self._pairs = np.array([layout.outputs, wanted]).reshape(2, *weights.shape)[
            ..., self._angles
        ]
        step, channel = np.indices(weights.shape).reshape(2, -1)
        return [_differences(layout.outputs, wanted, step, channel, weights.ravel())]

    def update(self, point: Array, pjm: "Array | None", first: bool) -> None:
        """Turn each angle's reference to the path, which may go over the far side."""
        path, wanted = point[self._pairs]
        errors = path - wanted
        if pjm is not None or np.abs(errors).max() < math.pi:
            return
        turns = np.nan_to_num(np.round(errors / math.tau))
        # Once it has reached one it is to stay, or spinning on would be a minimum too.
        near = np.abs(errors - math.tau * turns) < _ARRIVED
        arrival = np.where(near.any(axis=0), near.argmax(axis=0), len(near))
        steps = np.minimum(np.arange(len(near))[:, None], arrival)
        point[self._pairs[1]] += math.tau * np.take_along_axis(turns, steps, axis=0)


class Moves(Term):
    """lambda (u(k+i) - u(k+i-1))^2 for each free input."""

    def rows(self, layout: Layout) -> list[Rows]:
        step, channel = layout.variables.step, layout.variables.channel
        before = layout.before(layout.of(layout.window.last_input))
        weights = self.problem.move_weights[step, channel]
        return [_differences(np.r_[layout.plan], before, step, channel, weights)]


class RestingInput(Term):
    """`weights.input` (u(k+i) - `input_target`)^2 for i from 0 to N - 1."""

    late_inputs = LateInputs.FREE

    def __init__(self, problem: Checked) -> None:
        super().__init__(problem)
        self.used = bool(problem.input_weights.any())

    def rows(self, layout: Layout) -> list[Rows]:
        step, channel = layout.variables.step, layout.variables.channel
        target = layout.of(layout.window.target)[channel]
        weights = layout.variables.summed(self.problem.input_weights)
        return [_differences(np.r_[layout.plan], target, step, channel, weights)]
