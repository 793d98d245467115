"""Fixed steps through differential equations, as CasADi expressions."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from edlmpc_ros.model.base import Array
from edlmpc_ros.model.equations.sampled_ode import Flow
from edlmpc_ros.model.machine_code import part

# Hairer and Wanner's RODAS: order 4, L-stable and stiffly accurate. Each stage has its time, the
# weight of df/dt, and the weights of earlier stages in its argument and on its right side.
_DIAGONAL = 0.25
_LAST = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.687886036105895)
# fmt: off
_STAGES: tuple[tuple[float, float, Sequence[float], Sequence[float]], ...] = (
    (0.0, 0.25, (), ()),
    (0.386, -0.1043, (1.544,), (-5.6688,)),
    (0.21, 0.1035, (0.9466785280815826, 0.2557011698983284),
     (-2.430093356833875, -0.2063599157091915)),
    (0.63, -0.0362, (3.314825187068521, 2.896124015972201, 0.9986419139977817),
     (-0.1073529058151375, -9.594562251023355, -20.47028614809616)),
    (1.0, 0.0, _LAST,
     (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.7089089320616)),
    (1.0, 0.0, (*_LAST, 1.0),
     (8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136,
      -6.058818238834054)),
)
# fmt: on


class Level(NamedTuple):
    """So many `steps` to a sample, of Rosenbrock's method if `stiff` and else of RK4."""

    steps: int
    stiff: bool = False

    def grid(self, share: float = 1.0, split: int = 1) -> Array:
        """Return the times, from 0 to 1, for a `share` of a sample, with each step `split`."""
        count = max(int(np.ceil(self.steps * share - 1e-9)), min(self.steps, 2) * self.stiff, 1)
        even = np.linspace(0.0, 1.0, count * split + 1)
        # The fast transient that a new command sets off needs short steps first.
        return even**3 if self.stiff else even


class Integrators:
    """The functions of a flow. A step maps (x, drives, t, length, constants) to the next x."""

    def __init__(self, flow: Flow) -> None:
        self.flow = flow
        self.rates = ca.Function("rates", flow.arguments, [flow.rates])
        self.readout = ca.Function("readout", flow.arguments, [flow.readout])

    @cached_property
    def _explicit(self) -> ca.Function:
        x, drives, t, constants = self.flow.arguments
        h = ca.SX.sym("h")
        slopes = [self.flow.rates]
        for ahead in (h / 2, h / 2, h):
            slopes.append(self.rates(x + ahead * slopes[-1], drives, t + ahead, constants))
        return ca.Function("explicit", [x, drives, t, h, constants], [x + _rk4(h, slopes)])

    @cached_property
    def _varied(self) -> ca.Function | None:
        """An explicit step, and its Jacobians by x and by the drives.

        RK4 on the variational equation gives exactly the step's derivative. It differentiates the
        rates once a stage, and not once for each direction. That takes three products with their
        Jacobian and one with the step's, so where those are too full there is none.
        """
        (x, drives, t, constants), rates = self.flow.arguments, self.flow.rates
        entries = 3 * self.rates.jac_sparsity(0, 0).nnz() + self._explicit.jac_sparsity(0, 0).nnz()
        if 2 * entries > self._explicit.n_instructions():
            return None
        local = ca.Function("local", self.flow.arguments, _with_slopes(rates, x, drives))
        h, identity = ca.SX.sym("h"), ca.SX.eye(x.numel())
        stages = [local(*self.flow.arguments)]
        for ahead in (h / 2, h / 2, h):
            move, moved_by_x, moved_by_drives = (ahead * part for part in stages[-1])
            rate, by_x, by_drives = local(x + move, drives, t + ahead, constants)
            stages.append(
                (rate, by_x @ (identity + moved_by_x), by_x @ moved_by_drives + by_drives)
            )
        move, by_x, by_drives = (_rk4(h, parts) for parts in zip(*stages, strict=True))
        results = [x + move, identity + by_x, by_drives]
        return ca.Function("varied", [x, drives, t, h, constants], ca.cse(results))

    @cached_property
    def _stiff(self) -> ca.Function:
        (x, drives, t, constants), rates = self.flow.arguments, self.flow.rates
        h = ca.SX.sym("h")
        lower, upper = _factors(ca.SX.eye(x.numel()) / (_DIAGONAL * h) - ca.jacobian(rates, x))
        drift = ca.jacobian(rates, t)
        stages: list[ca.SX] = []
        for time, weight, ahead, memory in _STAGES:
            point = x + _combine(ahead, stages)
            right = self.rates(point, drives, t + time * h, constants) if stages else rates
            right = right + _combine(memory, stages) / h + weight * h * drift
            stages.append(ca.solve(upper, ca.solve(lower, ca.densify(right))))
        return ca.Function("stiff", [x, drives, t, h, constants], [point + stages[-1]])

    def step(self, stiff: bool) -> ca.Function:
        """Return one step of either method."""
        return self._stiff if stiff else self._explicit

    def path(self, level: Level, arguments: Sequence[Any], split: int = 1) -> list[tuple[Any, ...]]:
        """Return the flow's arguments after each step from (phi(k-1), k, constants), SX or MX."""
        (regressor, k, constants), points = arguments, []
        flow, step = self.flow, self.step(level.stiff)
        x, start = regressor[flow.places], (k - 1) * flow.sample_time
        for places, time, length in self._steps(level, split):
            drives = regressor[places]
            x = step(x, drives, start + time, length, constants)
            points.append((x, drives, start + (time + length), constants))
        return points

    def sampled(self, level: Level, arguments: Sequence[ca.SX]) -> tuple[ca.SX, ca.SX]:
        """Return z(k) and its Jacobian by phi(k-1), from (phi(k-1), k, constants)."""
        (regressor, k, constants), flow = arguments, self.flow
        last, end = flow.pieces[-1].places, k * flow.sample_time
        if level.stiff or self._varied is None:
            x = self.path(level, arguments)[-1][0]
            values = self.readout(x, regressor[last], end, constants)
            return values, ca.jacobian(values, regressor)
        identity, start = ca.SX.eye(flow.size), (k - 1) * flow.sample_time
        x, slopes = regressor[flow.places], identity[flow.places, :]
        for places, time, length in self._steps(level):
            x, by_x, by_drives = self._varied(x, regressor[places], start + time, length, constants)
            slopes = by_x @ slopes + by_drives @ identity[places, :]
        read = ca.Function("read", flow.arguments, _with_slopes(flow.readout, *flow.arguments[:2]))
        values, by_x, by_drives = read(x, regressor[last], end, constants)
        return values, by_x @ slopes + by_drives @ identity[last, :]

    def parts(self, stiff: bool, entries: Callable[[ca.SX], ca.SX]) -> list[ca.Function]:
        """Return the three parts of a routine without the Jacobian, and those of one with it.

        The state is x, and then the nonzeros of its Jacobian. A row of the grid is from `rows`.
        """
        flow, identity = self.flow, ca.SX.eye(self.flow.size)
        given = regressor, k, constants = (
            ca.SX.sym("phi", flow.size),
            ca.SX.sym("k"),
            flow.arguments[3],
        )
        row, x = ca.SX.sym("row", 2 + len(flow.pieces)), ca.SX.sym("x", len(flow.places))
        shares = ca.vertsplit(row[2:]) if len(flow.pieces) > 1 else [1]
        picks = sum(
            share * identity[one.places, :] for share, one in zip(shares, flow.pieces, strict=True)
        )
        step = (x, picks @ regressor, (k - 1) * flow.sample_time + row[0], row[1], constants)
        end = (x, regressor[flow.pieces[-1].places], k * flow.sample_time, constants)

        pattern = ca.Sparsity.triplet(
            *flow.reach.shape, *(at.tolist() for at in flow.reach.nonzero())
        )
        nonzeros = ca.SX.sym("jacobian", pattern.nnz())
        jacobian, state = ca.SX(pattern, nonzeros), ca.vertcat(x, nonzeros)

        def packed(value: ca.SX, matrix: ca.SX) -> ca.SX:
            return ca.vertcat(value, *ca.project(matrix, pattern).nonzeros())

        if stiff or self._varied is None:
            own = self.step(stiff).sx_in()
            results = _with_slopes(self.step(stiff)(*own), *own[:2])
            following, by_x, by_drives = ca.Function("varied", own, results)(*step)
        else:
            following, by_x, by_drives = self._varied(*step)
        read = ca.Function("read", flow.arguments, _with_slopes(flow.readout, *flow.arguments[:2]))
        values, read_x, read_drives = read(*end)
        read_all = read_x @ jacobian + read_drives @ identity[flow.pieces[-1].places, :]
        return [
            part(given, regressor[flow.places]),
            part([*given, x, row], self.step(stiff)(*step)),
            part([*given, x], self.readout(*end)),
            part(given, packed(regressor[flow.places], identity[flow.places, :])),
            part([*given, state, row], packed(following, by_x @ jacobian + by_drives @ picks)),
            part([*given, state], values, entries(read_all)),
        ]

    def rows(self, level: Level) -> Array:
        """Return each step's start and length, and a 1 for the piece that it lies in."""
        pieces = self.flow.pieces
        return np.array(
            [
                [time, length, *(places is piece.places for piece in pieces)]
                for places, time, length in self._steps(level)
            ]
        )

    def _steps(self, level: Level, split: int = 1) -> Iterator[tuple[list[int], float, float]]:
        """Yield where each step's drives lie in the regressor, its start, and its length."""
        for piece in self.flow.pieces:
            share = piece.length / self.flow.sample_time
            times = piece.start + piece.length * level.grid(share, split)
            for time, length in zip(times.tolist(), np.diff(times).tolist(), strict=False):
                yield piece.places, time, length


def _rk4(h: ca.SX, stages: Sequence[ca.SX]) -> ca.SX:
    return h / 6 * (stages[0] + 2 * (stages[1] + stages[2]) + stages[3])


def _with_slopes(values: ca.SX, x: ca.SX, drives: ca.SX) -> list[ca.SX]:
    return ca.cse([values, ca.jacobian(values, x), ca.jacobian(values, drives)])


def _combine(weights: Sequence[float], stages: Sequence[ca.SX]) -> Any:
    return sum(weight * stage for weight, stage in zip(weights, stages, strict=True))


def _factors(matrix: ca.SX) -> tuple[ca.SX, ca.SX]:
    """Return sparse L and U. Expressions cannot pivot; a bad pivot shows as a step's error."""
    size = matrix.shape[0]
    for index in range(size - 1):
        rest = slice(index + 1, size)
        matrix[rest, index] = matrix[rest, index] * (1 / matrix[index, index])
        matrix[rest, rest] = matrix[rest, rest] - matrix[rest, index] @ matrix[index, rest]
    return ca.tril(matrix, False) + ca.SX.eye(size), ca.triu(matrix)
