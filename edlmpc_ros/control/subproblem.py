"""The best step from a plan when the prediction is taken as linear in it."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.linalg.lapack import dpotrf
from scipy.optimize import brentq

from edlmpc_ros.control.problem import Problem
from edlmpc_ros.control.qp import QuadraticProgram, SolveError
from edlmpc_ros.model.base import Array

# Relative to the Hessian's diagonal: the smallest pivot that counts as regular, the damping that a
# singular Hessian gets, and the weight of an output limit that has to be broken.
_REGULAR = 1e-11
_DAMPING = 1e-10
_PENALTY = 1e7

_Solution = tuple[Array, Array]


class Step(NamedTuple):
    """A `change` of plan, half the `gradient` of J before it, and the fall of J that is `promised`.

    With output limits it has their multipliers, and `elastic` says that they had to give.
    `damped` says that it stops short of the minimum.
    """

    change: Array
    gradient: Array
    promised: float
    output_duals: Array = np.empty(0)
    elastic: bool = False
    damped: bool = False


class Subproblem:
    """A quadratic cost under all limits.

    A singular Hessian, as with lambda = 0 and spare inputs, is damped towards the present plan.
    Repeating the step removes that damping again, so it only picks among equally good plans.
    The energy limit enters through its one multiplier, found by a bracketed search. Output limits
    that cannot be met become a steep penalty on the squared excess.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        variables = problem.variables
        self._move_hessian = variables.move_hessian(problem.move_weight)
        factor, failed = dpotrf(self._move_hessian, lower=True)
        self._least_pivots = factor.diagonal() ** 2 * (not failed)
        self._root_weight = np.sqrt(problem.output_weight)[:, None]
        self._limited_moves = np.flatnonzero(np.isfinite(problem.limits.reach) * variables.step)
        self._move_rows = variables.difference[self._limited_moves].toarray()
        self._programs = [QuadraticProgram(problem.settings.qp_solver) for _ in range(2)]
        self._loaded: list[float | None] = [None, None]
        self._multiplier = 0.0
        self.jacobian = self.hessian = np.empty((0, 0))
        self._damped = False
        self.penalty = 0.0

    def load(self, jacobian: Array, curvature: "Array | None" = None) -> None:
        """Take d prediction / d plan, and second-order terms to add if the sum stays convex."""
        variables = self._problem.variables
        weighted = self._root_weight * jacobian
        hessian = weighted.T @ weighted + self._move_hessian
        if not math.isfinite(hessian.trace()):
            raise SolveError("the prediction's derivative is not finite")
        # No pivot is smaller than that of the move weights alone, which often settles it.
        assured = (self._least_pivots > _REGULAR * hessian.diagonal()).all()
        self._damped = not (assured or _is_regular(hessian))
        if self._damped:
            sizes = np.zeros(variables.input_count)
            np.maximum.at(sizes, variables.channel, hessian.diagonal())
            sizes[sizes == 0] = sizes.max() or 1.0
            hessian += variables.move_hessian(_DAMPING * sizes[variables.channel])
        if curvature is not None:
            for share in (1.0, 0.7, 0.3):
                if _is_regular(candidate := hessian + share * curvature):
                    hessian = candidate
                    break
        self.jacobian, self.hessian = jacobian, hessian
        self._output_rows = jacobian[self._problem.output_rows]
        self._loaded = [None, None]

    def solve(
        self, plan: Array, prediction: Array, gradient: Array, anchor: Array, time_limit: float
    ) -> Step:
        """Return the step from a plan inside the hard limits, given half the gradient of J."""
        problem, limits = self._problem, self._problem.limits
        lower, upper = limits.lower - plan, limits.upper - plan
        if limits.move_limited:
            inputs = len(anchor)
            lower[:inputs], upper[:inputs] = limits.command_range(anchor) - plan[:inputs]
            moves = problem.variables.moves(plan, anchor)[self._limited_moves]
            reach = limits.reach[self._limited_moves]
            lower = np.concatenate((lower, -reach - moves))
            upper = np.concatenate((upper, reach - moves))
        rows = problem.output_rows
        if len(rows):
            lower = np.concatenate((lower, (problem.output_min - prediction)[rows]))
            upper = np.concatenate((upper, (problem.output_max - prediction)[rows]))

        for elastic in (False, True) if len(rows) else (False,):

            def attempt(multiplier: float, elastic: bool = elastic) -> _Solution | None:
                pull = gradient + multiplier * limits.energy_weight * plan
                return self._solve(multiplier, elastic, pull, lower, upper, time_limit)

            last_resort = elastic or not len(rows)
            try:
                solution = (
                    self._within_energy(attempt, plan, last_resort)
                    if limits.energy_limited
                    else attempt(0.0)
                )
            except SolveError:
                if last_resort:
                    raise
                continue
            if solution is not None:
                change, duals = solution[0], solution[1][len(solution[1]) - len(rows) :]
                promised = change.dot(self.hessian).dot(change)
                return Step(change, gradient, promised, duals, elastic, self._damped)
        raise SolveError("the limits contradict each other")

    def _solve(
        self,
        multiplier: float,
        elastic: bool,
        gradient: Array,
        lower: Array,
        upper: Array,
        time_limit: float,
    ) -> _Solution | None:
        program, size, slacks = self._programs[elastic], len(gradient), len(self._output_rows)
        if self._loaded[elastic] != multiplier:
            hessian = self.hessian
            if multiplier:
                hessian = hessian + np.diag(multiplier * self._problem.limits.energy_weight)
            rows = np.concatenate((self._move_rows, self._output_rows))
            if elastic:
                gain = ((self._output_rows**2).sum(axis=0) / self.hessian.diagonal()).max()
                self.penalty = _PENALTY / (gain or 1.0)
                hessian = block_diag(hessian, self.penalty * np.eye(slacks))
                rows = np.hstack((rows, np.eye(len(rows), slacks, -len(self._move_rows))))
            program.load(hessian, rows)
            self._loaded[elastic] = multiplier
        if elastic:
            gradient = np.concatenate((gradient, np.zeros(slacks)))
            lower = np.concatenate((lower[:size], np.full(slacks, -np.inf), lower[size:]))
            upper = np.concatenate((upper[:size], np.full(slacks, np.inf), upper[size:]))
        solution = program.solve(gradient, lower, upper, time_limit)
        return solution and (solution[0][:size], solution[1])

    def _within_energy(
        self, attempt: Callable[[float], _Solution | None], plan: Array, last_resort: bool
    ) -> _Solution | None:
        """Search the multiplier at which the energy, which falls as it grows, meets the limit."""
        limits = self._problem.limits
        tried: dict[float, tuple[float, _Solution]] = {}

        def room(multiplier: float) -> float:
            # One over the norm is nearly linear in the multiplier.
            if multiplier not in tried:
                solution = attempt(multiplier)
                if solution is None:
                    raise SolveError("the limits contradict each other")
                ratio = limits.energy / max(limits.spent(plan + solution[0]), 1e-300)
                tried[multiplier] = (math.sqrt(min(ratio, 1e12)) - 1, solution)
            value = tried[multiplier][0]
            return 0.0 if abs(value) < 1e-13 else value

        if room(0.0) >= 0:
            return tried[0.0][1]
        low, high = 0.0, self._multiplier or 1e-3 * self.hessian.diagonal().mean()
        for _ in range(20):
            if room(high) >= 0:
                break
            low, high = high, 10 * high
        else:
            # Only the plan of least energy is left, or the output limits ask for more than that.
            return tried[low][1] if last_resort else None
        self._multiplier = brentq(room, low, high, xtol=1e-300, rtol=1e-13, disp=False)
        room(self._multiplier)
        return tried[self._multiplier][1]


def _is_regular(hessian: Array) -> bool:
    factor, failed = dpotrf(hessian, lower=True, clean=False)
    return not failed and bool((factor.diagonal() ** 2 > _REGULAR * hessian.diagonal()).all())
