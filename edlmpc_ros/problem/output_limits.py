"""The soft limits of (10) and (36): on each output, and on its change in one sample."""

import numpy as np

from edlmpc_ros.model.base import Array
from edlmpc_ros.problem.checked import Checked
from edlmpc_ros.problem.layout import Layout
from edlmpc_ros.problem.term import DIFFERENCE, ENTRY, Kind, Rows, Term

# A change in one sample is the difference of two noisy values, so it gets some grace.
_OVER_MOVE = 1.02
# So small a share of a value is the solver's tolerance.
TOLERANCE = 1e-6


class OutputLimits(Term):
    """`output_min` <= y(k+i) <= `output_max`, and |y(k+i) - y(k+i-1)| <= `output_move_max`.

    Predictions that the dead time has already decided are reported, but have no rows.
    """

    soft = True

    def __init__(self, problem: Checked) -> None:
        super().__init__(problem)
        self._bounded = np.isfinite(problem.output_min) | np.isfinite(problem.output_max)
        self._paced = bool(np.isfinite(problem.output_move_max).any())
        self.used = self._paced or bool(self._bounded.any())
        # At which steps the changes have rows.
        self._move_steps = problem.reached

    def rows(self, layout: Layout) -> list[Rows]:
        problem, pace = self.problem, self.problem.output_move_max
        path = layout.channels(np.arange(-1, problem.horizon + 1))[:, : len(pace)]
        self._path, self._changes = path[2:], np.stack((path[2:], path[1:-1]))
        self._wanted = layout.of(layout.window.reference).reshape(self._path.shape)
        self._outer = [
            limit + side * TOLERANCE * np.abs(limit)
            for limit, side in ((problem.output_min, -1), (problem.output_max, 1))
        ]
        self._blocks = []
        for names, marks, index, factors, lower, upper, scale in (
            (("output_min", "output_max"), problem.reached & self._bounded, self._path[None], ENTRY,
             problem.output_min, problem.output_max, 1),
            # A change in one sample stays with the output for the whole horizon.
            (("output_move_max",) * 2, self._move_steps & np.isfinite(pace), self._changes,
             DIFFERENCE, -pace, pace, problem.horizon**2),
        ):  # fmt: skip
            step, channel = np.nonzero(marks)
            rows = Rows(
                *(Kind.SOFT, index[:, marks].T, step, channel, lower[channel], upper[channel]),
                factors=factors,
                weight=problem.limit_weight[channel],
                exact=problem.exact_limits[channel],
                scale=scale,
                names=names,
                channel_names=problem.names.outputs,
            )
            self._blocks.append(rows)
        return self._blocks

    def broken(self, point: Array) -> bool:
        problem, path = self.problem, point[self._path]
        if self._paced:
            later, earlier = point[self._changes]
            if np.count_nonzero(np.abs(later - earlier) > _OVER_MOVE * problem.output_move_max):
                return True
        if not np.count_nonzero((path < self._outer[0]) | (path > self._outer[1])):
            return False
        low, high, wanted = problem.output_min, problem.output_max, point[self._wanted]
        excess = np.maximum(low - path, path - high).max(axis=0)
        size, gap = np.abs(path).max(axis=0), np.maximum(low - wanted, wanted - high).max(axis=0)
        # Against a plain weight, a reference beyond a limit pulls the output over by a small share.
        gap = np.where(problem.output_weights.any(axis=0), np.maximum(gap, 0), 0.5 * size)
        share = np.minimum(10 / problem.limit_weight, 0.01) * ~problem.exact_limits
        return bool((excess > share * gap + TOLERANCE * size).any())
