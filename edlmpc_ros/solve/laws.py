"""The control laws: from a window to a plan. `build_law` chooses one, once."""

import math
from functools import partial
from typing import TypeAlias

import numpy as np
from scipy.linalg.blas import dgemv

from edlmpc_ros.model.adaptive import AdaptiveModel
from edlmpc_ros.model.base import Array, Model
from edlmpc_ros.model.linear.model import LinearModel
from edlmpc_ros.problem.problem import Problem
from edlmpc_ros.problem.settings import Settings
from edlmpc_ros.solve import with_osqp
from edlmpc_ros.solve.gain import first_move_gain
from edlmpc_ros.solve.kernels.qp import BROKEN
from edlmpc_ros.solve.stagewise import Stagewise, kernels
from edlmpc_ros.solve.status import Status

_OK = Status.OK
_STATUSES = (_OK, Status.INEXACT, Status.TIME_LIMIT)
# The command, its status, and the point of the plan, unless `Law.complete` is left to find that.
Solution: TypeAlias = "tuple[Array, Status, Array | None]"


def build_law(model: Model, settings: Settings) -> "Law":
    """Check the settings and build all that can be built before the first step."""
    problem = Problem(model, settings)
    model.compile()
    with np.errstate(all="ignore"):
        if isinstance(model, LinearModel):
            limited = problem.table.count > problem.table.residuals
            return (LinearLaw if limited else GainLaw)(problem, model.coefficients)
        if settings.method == "explicit" or isinstance(model, AdaptiveModel):
            return ExplicitLaw(problem, frozen=True)
        return Law(problem)


class Law:
    """The implicit laws (35) and (36): the minimum of J along the model's own prediction.

    `name` tells the diagnostics which solver it has.
    """

    def __init__(self, problem: Problem, frozen: bool = False) -> None:
        self.problem, layout, model = problem, problem.layout, problem.model
        solver = self._solver = Stagewise(problem, frozen)
        self.name = f"stage-wise {'QP' if frozen and not solver.solver.rollout.evaluate else 'SQP'}"
        if problem.settings.qp_solver == "osqp":
            self.name += " on OSQP"
            solver.solver.other_qp = partial(with_osqp.solve_program, solver)
        self._solve, self._address, self._point = (
            kernels().minimize,
            solver.restart.address,
            solver.point,
        )
        self._window, self._anchor = solver.point[layout.given], solver.point[layout.anchor]
        self._command = solver.point[layout.plan][: model.input_count]
        self._soft = [term for term in problem.terms if term.soft]
        self._preparing = [term for term in problem.terms if term.prepares]
        self._move_limited, self._last_input = (
            problem.limits.move_limited,
            problem.window.last_input,
        )
        self._refined = model.refinable and not frozen
        # NumPy's warnings take a microsecond to turn off, and machine code has none.
        hooks = solver.solver.update, solver.solver.rollout.project, solver.solver.other_qp
        self._native = not any(hooks) and (frozen or model.routines() is not None)

    @property
    def l1_weights(self) -> Array:
        """The last solve's weight of the exact penalty on each of the table's rows."""
        return self._solver.program.l1

    def forget(self) -> None:
        """Drop the warm start."""
        self._solver.solver.warm = False

    def solve(self, window: Array, k: int, budget: float) -> Solution:
        """Choose u(k), within about `budget` seconds."""
        status = _OK
        self._start(window, k)
        if self._move_limited:
            last_input = window[self._last_input]
            anchor = self._anchor[:] = self.problem.limits.anchor(last_input)
            status = status if anchor is last_input else Status.LIMIT_CONFLICT
        for term in self._preparing:
            term.prepare(self._point)
        if not self._native or (outcome := self._solve(self._address, k, budget)):
            with np.errstate(all="ignore"):
                outcome = self._finish(window, k, budget, outcome if self._native else None)
            if outcome == BROKEN:
                return self.hold(window)
            status = _STATUSES[outcome] if status is _OK else status
        for term in self._soft:
            if status is _OK and term.broken(self._point):
                status = Status.OUTPUT_LIMIT
        return self._command.copy(), status, self._point.copy()

    def hold(self, window: Array) -> Solution:
        """Return the solution of a failed step."""
        limits, last_input = self.problem.limits, window[self.problem.window.last_input]
        with np.errstate(all="ignore"):
            plan = limits.admit(
                last_input[self.problem.variables.channel], limits.anchor(last_input)
            )
        return plan[: len(last_input)].copy(), Status.FAILED, self.unplayed(window, plan)

    def complete(self, window: Array, k: int) -> Array:
        """Return the point of a solution that left it out."""
        point = Law.solve(self, window, k, math.inf)[2]
        assert point is not None
        return point

    def unplayed(self, window: Array, plan: Array) -> Array:
        """Return a point with this plan, whose path is NaN until `play` sets it."""
        layout, point = self.problem.layout, self._point.copy()
        point[layout.path], point[layout.plan], point[layout.given] = np.nan, plan, window
        return point

    def play(self, point: Array, k: int) -> Array:
        """Return the point with the path that follows from its plan."""
        layout = self.problem.layout
        self._start(point[layout.given], k)
        self._point[layout.plan] = point[layout.plan]
        with np.errstate(all="ignore"):
            kernels().predict(self._solver.prediction.address, k)
        return self._point.copy()

    def visited(self) -> Array:
        """Return the regressors at a few stages of the last solution."""
        index = self.problem.layout.regressors[: -1 if self._solver.solver.warm else 0]
        return self._point[index[:: -max(len(index) // 3, 1)]]

    def _start(self, window: Array, k: int) -> None:
        self._window[:] = window
        if self._refined:
            self._solver.follow_model()

    def _finish(self, window: Array, k: int, budget: float, outcome: int | None) -> int:
        """See to all but a plain solve that has gone well."""
        if outcome is None:
            outcome = self._solve(self._address, k, budget)
        if outcome == BROKEN:
            # The last plan may be to blame, and it is forgotten now.
            self._window[:] = window
            outcome = self._solve(self._address, k, budget)
        if outcome != BROKEN and not self.problem.limits.plain:
            self._solver.project()
        return outcome


class ExplicitLaw(Law):
    """The explicit law (11) and (38), or its QP under limits, with the PJM frozen at sample k.

    The PJM is taken with u(k) = u(k-1), since u(k) is not known yet. An estimated PJM says nothing
    of how it will vary, so for an adaptive model this is the implicit law too.
    """

    def _start(self, window: Array, k: int) -> None:
        super()._start(window, k)
        layout, model = self.problem.window, self.problem.model
        previous, current = window[layout.previous], window[layout.current]
        current[model.input_start :][: model.input_count] = window[layout.last_input]
        with np.errstate(all="ignore"):
            self._solver.freeze(model.pjm(previous, current, k + 1))
        if model.time_varying:
            samples = k + np.arange(self.problem.horizon + 1.0)
            values = model.linearize(np.tile(previous, (len(samples), 1)), samples)[0]
            self._solver.prediction.forcing[:] = (values[1:] - values[0]).ravel()


class LinearLaw(Law):
    """Both laws for a linear model, where they agree."""

    def __init__(self, problem: Problem, pjm: Array) -> None:
        super().__init__(problem, frozen=True)
        # A model that overflows, or that no input can stabilise, has no gain and is refused here.
        self._gain = np.asfortranarray(first_move_gain(self._solver, pjm))


class GainLaw(LinearLaw):
    """With no limits, that is the gain of (15) and (44)."""

    def __init__(self, problem: Problem, pjm: Array) -> None:
        super().__init__(problem, pjm)
        self.name, self._base = "gain", problem.window.base

    def solve(self, window: Array, k: int, budget: float) -> Solution:
        # Unlike NumPy, BLAS does not warn of an infinite reference.
        u = dgemv(1.0, self._gain, window - window[self._base], 1.0, window[self._last_input])
        return (u, Status.OK, None) if math.isfinite(sum(u.tolist())) else self.hold(window)
