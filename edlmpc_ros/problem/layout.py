"""The one flat array, a point, that holds the unknowns of a step and all that they depend on."""

from itertools import accumulate, pairwise

import numpy as np

from edlmpc_ros.model.base import Array, Model
from edlmpc_ros.problem.variables import Variables
from edlmpc_ros.problem.window import Window


class Layout:
    """Where things lie in a point.

    The `unknowns` are the `path` z(k+1) to z(k+N), and the `plan`. Then come the inputs at `rest`,
    the `anchor` from which the first move's limit counts, the `clock` k to k+N, and the `given`
    window. `regressors`, (N + 1, regressor size), finds phi(k+i), and `outputs` the predictions.
    """

    def __init__(self, model: Model, variables: Variables, window: Window) -> None:
        self.variables, self.window = variables, window
        horizon = self.horizon = window.horizon
        inputs = model.input_count
        sizes = [horizon * model.channel_count, variables.size, inputs, inputs, horizon + 1]
        ends = list(accumulate([0, *sizes, window.size]))
        self.path, self.plan, self.rest, self.anchor, self.clock, self.given = (
            slice(*pair) for pair in pairwise(ends)
        )
        self.unknowns, self.size = self.plan.stop, self.given.stop
        path = np.r_[self.path].reshape(horizon, -1)
        self.outputs = path[:, : model.output_count].ravel()
        signals = np.r_[self.of(window.signal), self.of(window.later_signals)]
        # Each has its past, newest first, the time of that newest, and what follows.
        self._lines = (
            (window.past_outputs, model.output_order + 1, 0, path),
            (window.past_inputs, model.input_order, -1, self.plan.start + variables.source),
            (window.past_signals, model.signal_order, -1, signals.reshape(horizon, -1)),
        )
        orders = model.output_order, model.input_order, model.signal_order
        steps = np.arange(horizon + 1)[:, None]
        self.regressors = np.hstack(
            [
                self.at(line, steps - np.arange(order)).reshape(horizon + 1, -1)
                for line, order in enumerate(orders)
            ]
        )

    def of(self, part: slice) -> Array:
        """Return where a part of the window lies."""
        return np.arange(part.start, part.stop) + self.given.start

    def at(self, line: int, times: Array) -> Array:
        """Find the channels (line 0), inputs (1) or signals (2) at k + `times`. The last stay."""
        past, count, newest, future = self._lines[line]
        known = np.vstack((self.of(past).reshape(count, future.shape[1])[::-1], future))
        return known[np.minimum(times - newest + count - 1, len(known) - 1)]

    def channels(self, times: Array) -> Array:
        """Find z at k + `times`."""
        return self.at(0, times)

    def inputs(self, times: Array) -> Array:
        """Find u at k + `times`."""
        return self.at(1, times)

    def before(self, first: Array) -> Array:
        """Find the value before each of the plan's variables, where the first ones have `first`."""
        return np.r_[first, self.plan][self.variables.before]
