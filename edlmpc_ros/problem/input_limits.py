"""The hard limits of (10), (36) and (59): on each input, each move, the norm and the energy."""

import math

import casadi as ca
import numpy as np

from edlmpc_ros.errors import ConfigError
from edlmpc_ros.model.base import Array
from edlmpc_ros.problem.checked import Checked
from edlmpc_ros.problem.layout import Layout
from edlmpc_ros.problem.term import DIFFERENCE, ENTRY, ZERO, Kind, Rows, Term
from edlmpc_ros.problem.variables import LateInputs

# Keeps a sum of squares inside its limit in whatever order it is added up.
_INSIDE = 1 - 1e-13


class InputBounds(Term):
    """`input_min` <= u <= `input_max`, and |u(k+i) - u(k+i-1)| <= `move_max`."""

    def rows(self, layout: Layout) -> list[Rows]:
        problem, plan, blocks = self.problem, np.r_[layout.plan], []
        moves = np.c_[plan, layout.before(np.r_[layout.anchor])]
        for names, index, factors, lower, upper in (
            (
                ("input_min", "input_max"),
                plan[:, None],
                ENTRY,
                problem.input_min,
                problem.input_max,
            ),
            (("move_max", "move_max"), moves, DIFFERENCE, -problem.move_max, problem.move_max),
        ):
            kept = (np.isfinite(lower) | np.isfinite(upper))[layout.variables.channel]
            step, channel = layout.variables.step[kept], layout.variables.channel[kept]
            rows = Rows(
                Kind.HARD, index[kept], step, channel, lower[channel], upper[channel], factors
            )
            rows.names, rows.channel_names = names, problem.names.inputs
            blocks.append(rows)
        return blocks


class Norm(Term):
    """|u(k+i)|^2 <= `input_norm`^2 at each sample."""

    late_inputs, rounded = LateInputs.FREE, True
    _name, _power, _spans = "input_norm", 2, False

    def __init__(self, problem: Checked) -> None:
        super().__init__(problem)
        self._limit = getattr(problem.settings.limits, self._name)
        self.used = self._limit != math.inf

    def rows(self, layout: Layout) -> list[Rows]:
        inputs = layout.inputs(np.arange(layout.horizon))
        index = inputs.reshape(1, -1) if self._spans else inputs[: self.problem.free]
        u, step = ca.SX.sym("u", index.shape[1]), np.arange(len(index))
        rows = Rows(
            *(Kind.HARD, index, step, 0 * step, ZERO - np.inf, ZERO + self._most, ZERO),
            function=ca.Function("squares", [u], [ca.sumsqr(u)]),
            spans=self._spans,
            names=(self._name, self._name),
        )
        return [rows]

    def check(self, rest: Array) -> None:
        least = self._dot(*np.tile(rest, (2, self.problem.horizon, 1)))[0] ** (1 / self._power)
        if not self._limit > least:
            raise ConfigError(
                f"limits.{self._name}: must be above {least:g}, the least that the input limits "
                f"allow{' over the horizon' * self._spans}, got {self._limit:g}"
            )

    def share(self, calm: Array, inputs: Array) -> "Array | float":
        if self._dot(inputs, inputs).max() <= self._most:
            return 1.0
        way, room = inputs - calm, self._most - self._dot(calm, calm)
        if room.min() < -0.5 * (1 - _INSIDE) * self._most:
            return -1.0
        along, room = self._dot(calm, way), np.maximum(room, 0)
        root = along + np.sqrt(along * along + self._dot(way, way) * room)
        return np.divide(room, root, out=np.ones(len(root)), where=root > 0)

    @property
    def _most(self) -> float:
        return self._limit**self._power * _INSIDE

    def _dot(self, one: Array, other: Array) -> Array:
        return np.array([np.vdot(one, other)]) if self._spans else (one * other).sum(axis=1)


class Energy(Norm):
    """The sum of u^2 over the horizon and all inputs is at most `input_energy`, (59)."""

    late_inputs = LateInputs.AT_REST
    _name, _power, _spans = "input_energy", 1, True
