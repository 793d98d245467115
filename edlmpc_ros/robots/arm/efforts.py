"""The efforts that an arm may be sent, while its drives add the torque against gravity."""

import numpy as np

from edlmpc_ros.model.base import Array
from edlmpc_ros.problem.input_limits import InputBounds
from edlmpc_ros.problem.layout import Layout
from edlmpc_ros.problem.term import Rows
from edlmpc_ros.robots.arm.rigid_body import RigidBody


class SharedEfforts(InputBounds):
    """|u + g(q)| is within each joint's limit, for the g of the present pose."""

    prepares = True

    def rows(self, layout: Layout) -> list[Rows]:
        self._pose = layout.channels(np.array([0]))[0, : self.problem.model.input_count]
        self._anchor = np.r_[layout.anchor]
        self._bounds, moves = super().rows(layout)
        return [self._bounds, moves]

    def prepare(self, point: Array) -> None:
        problem, rows = self.problem, self._bounds
        assert isinstance(problem.model, RigidBody)
        low, high = problem.model.available(point[self._pose], problem.input_min, problem.input_max)
        # A bound that the moves cannot reach yet is approached as fast as they allow.
        last = point[self._anchor][rows.channel]
        reach = (rows.step + 1) * problem.move_max[rows.channel]
        rows.lower[:] = np.fmin(low[rows.channel], last + reach)
        rows.upper[:] = np.fmax(high[rows.channel], last - reach)
