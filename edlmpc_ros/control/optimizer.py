"""Minimising J under the limits by sequential quadratic programming."""

import math
from functools import cached_property
from time import perf_counter

import numpy as np

from edlmpc_ros.control.banded import banded_if_faster
from edlmpc_ros.control.problem import Problem
from edlmpc_ros.control.qp import OutOfTimeError, SolveError
from edlmpc_ros.control.result import Status
from edlmpc_ros.control.rollout import Rollout
from edlmpc_ros.control.subproblem import Step, Subproblem
from edlmpc_ros.model.base import Array

# A plan is final when a step promises less than this share of J, or of the size of the outputs.
COST_TOLERANCE = 1e-13
ZERO_TOLERANCE = 1e-20
# The banded form has no second-order terms, so a slow descent is left to the dense one after this.
_BANDED_ITERATIONS = 25


class Optimizer:
    """Gauss-Newton steps with a line search. Every iterate lies inside the hard limits.

    Where the residual stays large, Gauss-Newton slows to a crawl, so a secant estimate of the
    missing second-order terms is added.
    """

    def __init__(self, problem: Problem, rollout: Rollout) -> None:
        self._problem, self._rollout = problem, rollout
        self._banded = banded_if_faster(problem, rollout)
        limits = problem.limits
        other_limits = limits.move_limited or limits.energy_limited or problem.output_limited
        if self._banded is None or other_limits:
            self._subproblem = Subproblem(problem)

    @cached_property
    def _subproblem(self) -> Subproblem:
        """The dense form. Where the banded one covers every limit, it is built only on demand."""
        return Subproblem(self._problem)

    def minimize(
        self, plan: Array, window: Array, anchor: Array, budget: float
    ) -> tuple[Array, Array, Status]:
        """Improve a plan inside the hard limits. Return it, its prediction and how that went."""
        problem, rollout = self._problem, self._rollout
        deadline = perf_counter() + budget
        reference, last_input = window[problem.window.reference], window[problem.window.last_input]
        prediction = rollout.predict(plan)
        cost = problem.cost(plan, prediction, window)
        if not math.isfinite(cost):
            raise SolveError("the prediction is not finite")
        curvature = _Curvature(problem)
        slow, last_promised, banded = False, math.inf, self._banded
        for iteration in range(problem.settings.max_iterations):
            rollout.linearize()
            error = problem.output_weight * (prediction - reference)
            moves = problem.move_weight * problem.variables.moves(plan, last_input)
            pull = problem.variables.gather(moves)
            step = None
            if banded and iteration < _BANDED_ITERATIONS:
                step = banded.solve(plan, prediction, error, pull, anchor)
            if step is None:
                banded, subproblem, jacobian = None, self._subproblem, rollout.jacobian()
                gradient = error.dot(jacobian) + pull
                if jacobian is not subproblem.jacobian:
                    terms = curvature.update(plan, jacobian, error, gradient) if slow else None
                    subproblem.load(jacobian, terms)
                try:
                    step = subproblem.solve(plan, prediction, gradient, anchor, budget)
                except OutOfTimeError:
                    return plan, prediction, Status.TIME_LIMIT
                curvature.remember(plan, jacobian, step)

            size = problem.output_weight.dot(prediction * prediction)
            small, promised = COST_TOLERANCE * cost + ZERO_TOLERANCE * size, step.promised
            if promised <= small or (rollout.affine and not step.damped):
                plan = problem.limits.admit(plan + step.change, anchor)
                return plan, rollout.predict(plan), Status.OK
            found = self._search(plan, prediction, cost, step, window, anchor)
            if found is None:
                # No descent is left: rounding at a minimum, or a kink in the model.
                return plan, prediction, Status.OK if promised <= 1e5 * small else Status.INEXACT
            slow = found[2] > 0.5 * cost and (slow or promised > 0.01 * last_promised)
            last_promised = promised
            plan, prediction, cost = found
            if perf_counter() > deadline:
                return plan, prediction, Status.TIME_LIMIT
        return plan, prediction, Status.INEXACT

    def _search(
        self, plan: Array, prediction: Array, cost: float, step: Step, window: Array, anchor: Array
    ) -> tuple[Array, Array, float] | None:
        """Shorten a step until it lowers J plus a charge for broken output limits."""
        problem = self._problem

        def charge(outputs: Array) -> float:
            if not len(step.output_duals):
                return 0.0
            excess = problem.excess(outputs)[problem.output_rows]
            if step.elastic:
                return self._subproblem.penalty * float(excess @ excess)
            return 4 * float(np.abs(step.output_duals).max() * excess.sum())

        merit = cost + charge(prediction)
        slope = 2 * float(step.gradient @ step.change)
        if len(step.output_duals):
            slope += charge(prediction + self._subproblem.jacobian @ step.change) - (merit - cost)
        length = 1.0
        for _ in range(40):
            trial = problem.limits.admit(plan + length * step.change, anchor)
            outputs = self._rollout.predict(trial)
            trial_cost = problem.cost(trial, outputs, window)
            gain = trial_cost + charge(outputs) - merit
            if gain < 0 and gain <= 0.05 * length * slope:
                return trial, outputs, trial_cost
            length *= 0.4
        return None


class _Curvature:
    """A rank-one secant estimate of the Hessian's terms that Gauss-Newton leaves out."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._matrix: Array | None = None
        self._last: tuple[Array, Array, Array] | None = None

    def remember(self, plan: Array, jacobian: Array, step: Step) -> None:
        self._last = (plan, jacobian, step.output_duals)

    def update(self, plan: Array, jacobian: Array, error: Array, gradient: Array) -> "Array | None":
        if self._last is None:
            return None
        last_plan, last_jacobian, duals = self._last
        weights = error.copy()
        weights[self._problem.output_rows] += duals
        change, observed = plan - last_plan, weights @ jacobian - weights @ last_jacobian
        if self._matrix is None:
            self._matrix = np.zeros((len(plan), len(plan)))
        miss = observed - self._matrix @ change
        along = miss @ change
        if abs(along) > 1e-4 * np.abs(miss * change).sum():
            self._matrix += np.outer(miss, miss / along)
        # Curvature along an input that is pressed against its limit must not count as concave.
        limits = self._problem.limits
        pressed = np.where(gradient > 0, plan <= limits.lower, plan >= limits.upper)
        return self._matrix + np.diag(pressed * 10 * np.abs(self._matrix).sum(axis=1))
