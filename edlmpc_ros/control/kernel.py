"""A whole Newton iteration of a small problem as one CasADi function.

For a few variables the arithmetic takes a microsecond or two, and calling NumPy twenty times takes
far longer. So the rollout, the factorisation, the active set and the line search are all one
expression here, and Python only repeats it. It covers the input and energy limits. A plan that
breaks any other, or that does not converge, goes to the general optimiser.
"""

from typing import NamedTuple

import casadi as ca
import numpy as np

from edlmpc_ros.control.optimizer import COST_TOLERANCE, ZERO_TOLERANCE
from edlmpc_ros.control.problem import Problem
from edlmpc_ros.control.rollout import Stages, unroll
from edlmpc_ros.model.base import Array
from edlmpc_ros.model.compiled import Compiled
from edlmpc_ros.model.equations import SymbolicModel

# Beyond these, building the expression would hold up a live change, for little gain.
_MAX_VARIABLES = 12
_MAX_WORK = 20_000
_MAX_ITERATIONS = 40
_CONVERGED, _GIVEN_UP = 1.0, 2.0


class _Step(NamedTuple):
    """A plan, which of its inputs lie on their limits, and the energy limit's multiplier."""

    plan: ca.SX
    low: ca.SX
    high: ca.SX
    multiplier: ca.SX


def suits(problem: Problem, model: SymbolicModel) -> bool:
    """Tell whether a problem is small enough for a kernel."""
    size = problem.variables.size
    work = model.function.n_instructions() * problem.horizon * size
    return size <= _MAX_VARIABLES and work <= _MAX_WORK and problem.settings.qp_solver == "auto"


class Kernel:
    """Iterates on a state: the trial plan, the best plan so far, its cost, and the multiplier."""

    def __init__(self, problem: Problem, model: SymbolicModel) -> None:
        self._problem, self._size = problem, problem.variables.size
        self._compiled = Compiled(self._build(model))
        self._state, self._window, self._k = self._compiled.inputs
        self._next, self._verdict, self.prediction = self._compiled.outputs
        self._start = np.r_[np.zeros(2 * self._size), np.inf, 0.0]
        self._trial = self._start[: self._size]
        self._iterations = range(min(_MAX_ITERATIONS, problem.settings.max_iterations))

    def minimize(self, plan: Array, window: Array, k: int) -> "Array | None":
        """Return a local minimum near `plan`, or None. `prediction` then belongs to it."""
        state, run, verdict = self._state, self._compiled.run, self._verdict
        self._trial[:] = plan
        state[:] = self._start
        self._window[:] = window
        self._k[0] = k
        for _ in self._iterations:
            run()
            if verdict[0]:
                break
            state[:] = self._next
        return self._next[: self._size].copy() if verdict[0] == _CONVERGED else None

    def _build(self, model: SymbolicModel) -> ca.Function:
        problem, size, layout = self._problem, self._size, self._problem.window
        state = ca.SX.sym("state", 2 * size + 2)
        plan, window, k = ca.SX.sym("plan", size), ca.SX.sym("window", layout.size), ca.SX.sym("k")
        best, best_cost, multiplier = state[size:-2], state[-2], state[-1]

        prediction = unroll(problem, model, Stages(problem), plan, window, k)[0]
        error, weight = prediction - window[layout.reference], ca.DM(problem.output_weight)
        last_input = ca.vertcat(window[layout.last_input], ca.SX.zeros(size - model.input_count))
        moves = ca.sparsify(ca.DM(problem.variables.difference.toarray())) @ plan - last_input
        cost = ca.dot(weight * error, error) + ca.dot(ca.DM(problem.move_weight) * moves, moves)
        hessian, gradient = ca.hessian(cost / 2, plan)
        jacobian = ca.jacobian(prediction, plan)
        gauss_newton = jacobian.T @ ca.diag(weight) @ jacobian
        gauss_newton += ca.DM(problem.variables.move_hessian(problem.move_weight))
        evaluate = ca.Function(
            "terms", [plan, window, k], [prediction, cost, gradient, gauss_newton, hessian]
        )

        trial = self._admit(state[:size])
        prediction, cost, gradient, gauss_newton, hessian = evaluate(trial, window, k)
        step = _Step(trial, *self._pressed(trial, gradient, multiplier), multiplier)
        if problem.limits.energy_limited:
            # On the energy limit, curvature across it is of no account, and must not look concave.
            normal = self._energy_weight * trial
            stiffness = ca.if_else(
                multiplier > 0, 10 * ca.trace(gauss_newton) / ca.sumsqr(normal), 0
            )
            hessian += stiffness * (normal @ normal.T)
        # Gauss-Newton is better while the error is falling fast, and Newton once it has stopped.
        convex = self._factor(hessian, step)[1]
        curvature = ca.if_else(ca.logic_and(convex, cost > 0.5 * best_cost), hessian, gauss_newton)
        regular = ca.SX(1)
        for _ in range(3 if problem.limits.any else 1):
            before = step
            step, regular = self._solve(trial, gradient, curvature, step)
        change = step.plan - trial

        small = COST_TOLERANCE * cost + ZERO_TOLERANCE * ca.dot(weight * prediction, prediction)
        settled = ca.sumsqr(ca.vertcat(step.low - before.low, step.high - before.high)) == 0
        settled = ca.logic_and(
            settled, ca.fabs(step.multiplier - before.multiplier) <= 1e-6 * step.multiplier
        )
        improved = cost <= best_cost + small
        done = ca.logic_and(settled, ca.bilin(gauss_newton, change, change) <= small)
        verdict = ca.if_else(improved, ca.if_else(regular, _CONVERGED * done, _GIVEN_UP), 0)
        onward = ca.vertcat(self._admit(step.plan), trial, cost, step.multiplier)
        back = ca.vertcat(best + 0.4 * (trial - best), best, best_cost, multiplier)
        results = [ca.if_else(improved, onward, back), verdict, prediction]
        return ca.Function(
            "kernel", [state, window, k], ca.cse([ca.densify(one) for one in results])
        )

    def _admit(self, plan: ca.SX) -> ca.SX:
        """Clip to the input limits, and shrink towards rest until the energy limit holds."""
        limits = self._problem.limits
        plan = self._clip(plan)
        if not limits.energy_limited:
            return plan
        weight, rest = (
            ca.DM(limits.energy_weight),
            ca.DM(limits.rest[self._problem.variables.channel]),
        )
        way = plan - rest
        room, along = limits.energy - ca.dot(weight * rest, rest), ca.dot(weight * rest, way)
        share = room / (along + ca.sqrt(along**2 + ca.dot(weight * way, way) * room))
        return ca.if_else(share < 1, self._clip(rest + share * way), plan)

    def _clip(self, plan: ca.SX) -> ca.SX:
        limits = self._problem.limits
        below, above = self._beyond(plan)
        return (
            self._pin(plan, below, above)
            if np.isfinite([limits.lower, limits.upper]).any()
            else plan
        )

    def _beyond(self, plan: ca.SX, margin: float = 0.0) -> tuple[ca.SX, ca.SX]:
        """Return which inputs are at or past each limit. An absent limit leaves no code."""
        limits = self._problem.limits
        return tuple(  # type: ignore[return-value]
            ca.vertcat(
                *(
                    side * plan[i] >= side * bound - margin * abs(bound)
                    if np.isfinite(bound)
                    else 0
                    for i, bound in enumerate(bounds.tolist())
                )
            )
            for side, bounds in ((-1, limits.lower), (1, limits.upper))
        )

    def _pin(self, plan: ca.SX, low: ca.SX, high: ca.SX) -> ca.SX:
        limits = self._problem.limits
        lower, upper = (
            ca.DM(np.nan_to_num(b, posinf=0, neginf=0)) for b in (limits.lower, limits.upper)
        )
        return ca.if_else(high, upper, ca.if_else(low, lower, plan))

    def _pressed(self, plan: ca.SX, gradient: ca.SX, multiplier: ca.SX) -> tuple[ca.SX, ca.SX]:
        """Return which inputs lie on a limit and are pushed against it."""
        push = gradient + multiplier * self._energy_weight * plan
        low, high = self._beyond(plan, 1e-6)
        return low * (push > 0), high * (push < 0)

    @property
    def _energy_weight(self) -> ca.DM:
        limits = self._problem.limits
        return ca.DM(limits.energy_weight * limits.energy_limited)

    def _factor(self, curvature: ca.SX, step: _Step) -> tuple[tuple[ca.SX, ...], ca.SX]:
        """Return the LDL factors for the free inputs, and whether they are positive definite."""
        free = 1 - step.low - step.high
        matrix = curvature + ca.diag(step.multiplier * self._energy_weight)
        matrix = ca.densify((free @ free.T) * matrix + ca.diag(1 - free))
        factors = ca.ldl(matrix, False)
        return factors, ca.logic_all(factors[0] > 1e-11 * ca.fabs(ca.diag(matrix)))

    def _solve(
        self, plan: ca.SX, gradient: ca.SX, curvature: ca.SX, step: _Step
    ) -> tuple[_Step, ca.SX]:
        """Solve for one guess of the active limits and the multiplier, and improve that guess."""
        limits, weight = self._problem.limits, self._energy_weight
        free = 1 - step.low - step.high
        factors, regular = self._factor(curvature, step)

        def push(point: ca.SX) -> ca.SX:
            return gradient + curvature @ (point - plan) + step.multiplier * weight * point

        pinned = self._pin(plan, step.low, step.high)
        target = pinned - free * ca.ldl_solve(ca.densify(free * push(pinned)), *factors)
        multiplier = step.multiplier
        if limits.energy_limited:
            # A Newton step on one over the norm, which is nearly linear in the multiplier.
            spent, pull = ca.dot(weight * target, target), ca.densify(free * weight * target)
            drift = free * ca.ldl_solve(pull, *factors)
            slope = ca.dot(pull, drift)
            wanted = multiplier + (ca.sqrt(spent / limits.energy) - 1) * spent / slope
            multiplier = ca.if_else(slope > 0, ca.fmax(wanted, 0), 0)
            rise = multiplier - step.multiplier
            target -= drift * rise / ca.fmax(1 + rise * slope / (spent + 1e-300), 0.2)
        below, above = self._beyond(target)
        low = below * ca.logic_or(free, step.low * (push(target) > 0))
        high = above * ca.logic_or(free, step.high * (push(target) < 0)) * (1 - low)
        return _Step(target, low, high, multiplier), regular
