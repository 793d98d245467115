"""Which future inputs the solver chooses."""

from enum import IntEnum

import numpy as np

from edlmpc_ros.model.base import Array
from edlmpc_ros.problem.checked import Checked


class LateInputs(IntEnum):
    """What a term wants of the inputs that the dead time keeps from every predicted output.

    They are `HELD` if it does not see them, which is exact: holding costs nothing and breaks no
    limit. They are put `AT_REST` if it only wants them small, and that move is free.
    """

    HELD = 0
    AT_REST = 1
    FREE = 2


class Variables:
    """The layout of a plan: the free inputs, flat and step by step, so the command comes first.

    An input is free up to the control horizon, and is held after it. `source`, (N, inputs), indexes
    the plan followed by the resting inputs.
    """

    def __init__(self, problem: Checked, late: LateInputs) -> None:
        horizon, free, inputs = problem.horizon, problem.free, problem.model.input_count
        counts = np.clip(horizon + 1 - problem.model.delays.min(axis=0), 1, free).astype(int)
        steps = np.arange(horizon)[:, None]
        if late is not LateInputs.HELD:
            weighted = ((steps[:free] >= counts) * problem.move_weights[:free]).any(axis=0)
            counts[weighted | np.isfinite(problem.move_max) | (late is LateInputs.FREE)] = free
        resting = (steps >= counts) & (counts < free) & (late is LateInputs.AT_REST)
        self.step, self.channel = np.nonzero(steps < counts)
        self.size = len(self.step)

        held = np.zeros((horizon, inputs), int)
        held[self.step, self.channel] = np.arange(self.size)
        held = np.maximum.accumulate(held)
        self.source = np.where(resting, self.size + np.arange(inputs), held)
        # Where each variable's value stood in the plan of one sample earlier.
        self.shift = held[np.minimum(self.step + 1, horizon - 1), self.channel]
        earlier = held[self.step[inputs:] - 1, self.channel[inputs:]]
        # Where the value before each variable lies in the last input followed by the plan.
        self.before = np.concatenate((np.arange(inputs), inputs + earlier))

    def moves(self, plan: Array, last_input: Array) -> Array:
        """Return the paper's Delta U for the free inputs."""
        return plan - np.concatenate((last_input, plan))[self.before]

    def summed(self, weights: Array) -> Array:
        """Return for each variable the sum of `weights`, (N, inputs), where it is the input."""
        return np.bincount(self.source.ravel(), weights.ravel(), self.size)[: self.size]
