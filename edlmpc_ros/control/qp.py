"""Strictly convex quadratic programs, by the fastest of three solvers that can finish.

DAQP is slow to set up and quick to repeat, so a new Hessian under bounds alone goes to `solve_box`
first. OSQP gets whatever DAQP cannot finish.
"""

import math
from typing import Any

import daqp
import numpy as np
from scipy import sparse

from edlmpc_ros.control.box import solve_box
from edlmpc_ros.model.base import Array

_DAQP_INFEASIBLE = -1
_DAQP_TIME_LIMIT = -7
_UNBOUNDED = 1e30


class SolveError(ArithmeticError):
    """A step found no usable answer."""


class OutOfTimeError(SolveError):
    """The time budget ended inside a quadratic program."""


class QuadraticProgram:
    """Minimise d' H d / 2 + g' d with lower <= [d; A d] <= upper.

    The factors and the last active set are kept between solves. Variables, rows and the right-hand
    side are scaled to about 1, so the solvers' absolute tolerances hold in any units.
    """

    def __init__(self, solver: str) -> None:
        self._use_daqp = solver != "osqp"
        self._daqp: Any = None
        self._osqp: Any = None
        self._time_limit = math.inf
        self._duals: Array | None = None

    def load(self, hessian: Array, rows: Array) -> None:
        """Set H, (n, n), and A, (m, n)."""
        self._given = hessian, rows
        self._fresh, self._scaled = True, False
        self._daqp = self._osqp = None

    def _rescale(self) -> None:
        hessian, rows = self._given
        self._scale = 1 / np.sqrt(hessian.diagonal())
        self._hessian = np.ascontiguousarray(hessian * self._scale * self._scale[:, None])
        rows = rows * self._scale
        lengths = np.sqrt(np.einsum("ij,ij->i", rows, rows))
        lengths[lengths == 0] = 1.0
        self._rows = np.ascontiguousarray(rows / lengths[:, None])
        self._row_scale = np.concatenate((1 / self._scale, 1 / lengths))
        self._scaled = True

    def solve(
        self, gradient: Array, lower: Array, upper: Array, time_limit: float
    ) -> tuple[Array, Array] | None:
        """Return d and the multipliers of [d; A d], or None if the limits contradict each other."""
        fresh, self._fresh = self._fresh, False
        if fresh and self._use_daqp and not len(self._given[1]):
            solution = solve_box(self._given[0], gradient, lower, upper)
            if solution is not None:
                return solution
        if not self._scaled:
            self._rescale()
        gradient, lower = gradient * self._scale, lower * self._row_scale
        upper = upper * self._row_scale
        size = max(np.abs(gradient).max(), lower.max(), -upper.min())
        if not math.isfinite(size):
            raise SolveError("the prediction is not finite")
        if size == 0:
            return np.zeros_like(gradient), np.zeros_like(lower)
        data = (
            gradient / size,
            np.maximum(lower / size, -_UNBOUNDED),
            np.minimum(upper / size, _UNBOUNDED),
        )
        flag = 0
        if self._use_daqp:
            step, duals, flag = self._solve_daqp(*data, time_limit)
        if flag == _DAQP_INFEASIBLE:
            return None
        if flag <= 0:
            solution = self._solve_osqp(*data, time_limit)
            if solution is None:
                return None
            step, duals = solution
        self._duals = duals
        return step * self._scale * size, duals * self._row_scale * size

    def _solve_daqp(
        self, gradient: Array, lower: Array, upper: Array, time_limit: float
    ) -> tuple[Array, Array, int]:
        if self._daqp is None or time_limit != self._time_limit:
            self._daqp, self._time_limit = daqp.Model(), time_limit
            self._daqp.settings = {
                "primal_tol": 1e-10,
                "eps_prox": 0.0,
                "zero_tol": 1e-14,
                "time_limit": time_limit if math.isfinite(time_limit) else 0.0,
            }
            flag, _ = self._daqp.setup(
                self._hessian, gradient, self._rows, upper, lower, dual_start=self._duals
            )
        else:
            flag = self._daqp.update(f=gradient, bupper=upper, blower=lower)
        step, duals = gradient, lower
        if flag >= 0:
            step, _, flag, info = self._daqp.solve()
            duals = info["lam"]
        if flag == _DAQP_TIME_LIMIT:
            # The working set stays, so the next step carries on from here.
            raise OutOfTimeError
        if flag <= 0:
            self._daqp = self._duals = None
        return step, duals, flag

    def _solve_osqp(
        self, gradient: Array, lower: Array, upper: Array, time_limit: float
    ) -> tuple[Array, Array] | None:
        import osqp

        if self._osqp is None:
            self._osqp = osqp.OSQP()
            self._osqp.setup(
                sparse.csc_matrix(np.triu(self._hessian)),
                gradient,
                sparse.csc_matrix(np.vstack((np.eye(len(gradient)), self._rows))),
                lower,
                upper,
                verbose=False,
                eps_abs=1e-10,
                eps_rel=1e-10,
                max_iter=20_000,
                # By default this follows the clock, and runs would not repeat.
                adaptive_rho_interval=25,
            )
        else:
            self._osqp.update(q=gradient, l=lower, u=upper)
        self._osqp.update_settings(time_limit=min(time_limit, 1e9))
        result = self._osqp.solve(raise_error=False)
        status = result.info.status
        if status.startswith("primal infeasible"):
            return None
        if "time" in status:
            raise OutOfTimeError
        # At its iteration limit OSQP is usually close, and the caller checks the step.
        if not np.isfinite(result.x).all() or result.info.prim_res > 1e-4:
            self._osqp = None
            raise SolveError(f"OSQP: {status}")
        return result.x.copy(), result.y.copy()
