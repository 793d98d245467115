"""The control laws: from a window to a command."""

import math
from functools import cached_property
from time import perf_counter
from typing import cast

import numpy as np
from scipy import linalg
from scipy.linalg.blas import dgemv

from edlmpc_ros.control import kernel
from edlmpc_ros.control.optimizer import Optimizer
from edlmpc_ros.control.problem import Problem
from edlmpc_ros.control.qp import SolveError
from edlmpc_ros.control.result import SettledResult, Status, StepResult
from edlmpc_ros.control.rollout import (
    AffineRollout,
    NumericRollout,
    RelaxedRollout,
    Rollout,
    SymbolicRollout,
)
from edlmpc_ros.control.settings import Settings
from edlmpc_ros.errors import ConfigError
from edlmpc_ros.model.adaptive import AdaptiveModel
from edlmpc_ros.model.base import Array, Model
from edlmpc_ros.model.equations import SymbolicModel
from edlmpc_ros.model.linear import LinearModel

# A prediction this many times the outputs and the reference has blown up.
_BLOWN_UP = 100
_RELAXED_ITERATIONS = 12


def build_law(model: Model, settings: Settings) -> "Law":
    """Check the settings and build all that can be built before the first step."""
    problem = Problem(model, settings)
    if isinstance(model, LinearModel):
        return LinearLaw(problem, model)
    if isinstance(model, AdaptiveModel):
        return AdaptiveLaw(problem)
    if settings.method == "explicit":
        return ExplicitLaw(problem)
    if isinstance(model, SymbolicModel):
        small = kernel.suits(problem, model)
        return KernelLaw(problem, model) if small else Law(problem, SymbolicRollout(problem, model))
    return Law(problem, NumericRollout(problem))


class Law:
    """The implicit laws (35) and (36): the minimum of J along the model's own prediction."""

    def __init__(self, problem: Problem, rollout: Rollout) -> None:
        self.problem = problem
        self._rollout = rollout
        self._optimizer = Optimizer(problem, rollout)
        self._inputs = problem.model.input_count
        self._last_plan: Array | None = None

    def forget(self) -> None:
        """Drop the warm start."""
        self._last_plan = None

    def solve(self, window: Array, k: int, budget: float) -> StepResult:
        """Choose u(k), within about `budget` seconds."""
        problem = self.problem
        last_input = window[problem.window.last_input]
        anchor = problem.limits.anchor(last_input)
        with np.errstate(all="ignore"):
            found = self._minimize(window, k, anchor, budget)
        if found is None:
            self._last_plan = None
            return self.hold(window, k)
        plan, prediction, status = found
        self._last_plan = plan
        if anchor is not last_input:
            status = Status.LIMIT_CONFLICT
        elif status is Status.OK and problem.breaks_output_limit(prediction):
            status = Status.OUTPUT_LIMIT
        return StepResult(plan[: self._inputs].copy(), status, k, self, window, plan)

    def hold(self, window: Array, k: int) -> StepResult:
        """Return the result of a failed step."""
        limits, last_input = self.problem.limits, window[self.problem.window.last_input]
        with np.errstate(all="ignore"):
            held = last_input[self.problem.variables.channel]
            plan = limits.admit(held, limits.anchor(last_input))
        return StepResult(plan[: self._inputs].copy(), Status.FAILED, k, self, window, plan)

    def inputs(self, window: Array, plan: "Array | None") -> Array:
        """Return a result's inputs, (N, inputs)."""
        values = np.concatenate((self._plan(window, plan), self.problem.limits.rest))
        return values[self.problem.variables.source]

    def prediction(self, window: Array, plan: "Array | None", k: int) -> Array:
        """Return a result's prediction, (N, outputs)."""
        with np.errstate(all="ignore"):
            self._start(window, k)
            return self._rollout.predict(self._plan(window, plan)).reshape(self.problem.horizon, -1)

    def _plan(self, window: Array, plan: "Array | None") -> Array:
        """Return a result's plan. Only the linear law leaves it to be worked out later."""
        return cast(Array, plan)

    def _start(self, window: Array, k: int) -> None:
        self._rollout.start(window, k)

    def _minimize(
        self, window: Array, k: int, anchor: Array, budget: float
    ) -> tuple[Array, Array, Status] | None:
        """Start from the last plan, and if that leads nowhere, from a fresh one."""
        problem = self.problem
        deadline = perf_counter() + budget
        held = problem.limits.admit(anchor[problem.variables.channel], anchor)
        best = None
        for fresh in (False, True):
            try:
                if fresh:
                    start = self._fresh_plan(held, window, k, anchor, deadline)
                elif self._last_plan is None:
                    start = held
                else:
                    start = problem.limits.admit(self._last_plan[problem.variables.shift], anchor)
                self._start(window, k)
                found = self._optimizer.minimize(start, window, anchor, budget)
            except SolveError:
                continue
            cost = problem.cost(found[0], found[1], window)
            if math.isfinite(cost) and (best is None or cost < best[0]):
                best = cost, found
                if self._rollout.affine or not self._blown_up(found[1], window):
                    break
            budget = deadline - perf_counter()
            if budget <= 0:
                break
        return best and best[1]

    def _blown_up(self, prediction: Array, window: Array) -> bool:
        layout = self.problem.window
        size = max(np.abs(window[part]).max() for part in (layout.past_outputs, layout.reference))
        return bool(np.abs(prediction).max() > _BLOWN_UP * size)

    def _fresh_plan(
        self, plan: Array, window: Array, k: int, anchor: Array, deadline: float
    ) -> Array:
        """Return a plan along which an unstable nonlinear model stays near the reference."""
        if self._rollout.affine:
            return plan
        rollout, optimizer = self._relaxed
        rollout.start(window, k)
        outputs = np.tile(window[self.problem.window.output], self.problem.horizon)
        for _ in range(_RELAXED_ITERATIONS):
            rollout.center(plan, outputs)
            budget = deadline - perf_counter()
            if budget <= 0:
                break
            plan, outputs, _ = optimizer.minimize(plan, window, anchor, budget)
        return plan

    @cached_property
    def _relaxed(self) -> tuple[RelaxedRollout, Optimizer]:
        rollout = RelaxedRollout(self.problem)
        return rollout, Optimizer(self.problem, rollout)


class KernelLaw(Law):
    """The implicit laws for a small equation model: the kernel first, the optimiser behind it."""

    def __init__(self, problem: Problem, model: SymbolicModel) -> None:
        super().__init__(problem, SymbolicRollout(problem, model))
        self._kernel = kernel.Kernel(problem, model)
        self._unchecked = problem.limits.move_limited or problem.output_limited

    def solve(self, window: Array, k: int, budget: float) -> StepResult:
        problem, last = self.problem, self._last_plan
        if last is None:
            last = window[problem.window.last_input][problem.variables.channel]
        plan = self._kernel.minimize(last, window, k)
        if plan is None or (
            self._unchecked
            and not problem.allows(plan, window[problem.window.last_input], self._kernel.prediction)
        ):
            return super().solve(window, k, budget)
        self._last_plan = plan
        return StepResult(plan[: self._inputs].copy(), Status.OK, k, self, window, plan)


class ExplicitLaw(Law):
    """The explicit law (11) and (38), or its QP under limits, with the PJM frozen at sample k.

    The PJM is taken with u(k) = u(k-1), since u(k) is not known yet.
    """

    def __init__(self, problem: Problem) -> None:
        self._affine = AffineRollout(problem)
        super().__init__(problem, self._affine)

    def _start(self, window: Array, k: int) -> None:
        layout, model = self.problem.window, self.problem.model
        current = window[layout.current]
        current[model.input_start : model.input_start + self._inputs] = window[layout.last_input]
        self._affine.freeze(model.pjm(window[layout.previous], current, k + 1))
        self._affine.start(window, k)


class AdaptiveLaw(ExplicitLaw):
    """Both laws for an estimated PJM, which says nothing of how it will vary."""

    def solve(self, window: Array, k: int, budget: float) -> StepResult:
        return SettledResult(super().solve(window, k, budget))


class LinearLaw(Law):
    """Both laws for a linear model, where they agree: a cached gain, and a QP if limits bind.

    `gain`, (variables, window size), takes a window to the unconstrained plan.
    """

    def __init__(self, problem: Problem, model: LinearModel) -> None:
        rollout = AffineRollout(problem)
        super().__init__(problem, rollout)
        layout, variables = problem.window, problem.variables
        with np.errstate(all="ignore"):
            rollout.freeze(model.coefficients)
            self._free = rollout.free_response_map()
        self._jacobian = rollout.jacobian()
        if not np.abs(self._free).max() < 1e100 or not np.abs(self._jacobian).max() < 1e100:
            raise ConfigError("horizon: the model's prediction overflows over it; shorten it")
        # The plan is the last input held, plus the summed moves.
        summed = np.equal.outer(variables.channel, variables.channel) * np.tri(variables.size)
        held = np.zeros((variables.size, layout.size))
        held[:, layout.last_input] = summed[:, : model.input_count]
        error = -self._free - self._jacobian @ held
        error[:, layout.reference] += np.eye(len(error))
        weights = move_gain(self._jacobian @ summed, problem.output_weight, problem.move_weight)
        # Laid out for BLAS, which unlike NumPy does not warn of a reference that is infinite.
        self.gain = np.asfortranarray(held + summed @ weights @ error)
        self._command_gain = self.gain[: model.input_count].copy("F")
        self._unconstrained = problem.unconstrained

    def solve(self, window: Array, k: int, budget: float) -> StepResult:
        if self._unconstrained:
            u = dgemv(1.0, self._command_gain, window)
            if math.isfinite(sum(u.tolist())):
                return StepResult(u, Status.OK, k, self, window, None)
            return self.hold(window, k)
        problem = self.problem
        plan, last_input = dgemv(1.0, self.gain, window), window[problem.window.last_input]
        if problem.limits.contain(plan, last_input) and not (
            problem.output_limited and problem.excess(self._predict(window, plan)).any()
        ):
            self._last_plan = plan
            return StepResult(plan[: self._inputs].copy(), Status.OK, k, self, window, plan)
        return super().solve(window, k, budget)

    def _predict(self, window: Array, plan: Array) -> Array:
        return self._free.dot(window) + self._jacobian.dot(plan)

    def _plan(self, window: Array, plan: "Array | None") -> Array:
        return dgemv(1.0, self.gain, window) if plan is None else plan


def move_gain(move_matrix: Array, output_weight: Array, move_weight: Array) -> Array:
    """Return P of (15) and (44), (moves, N * outputs).

    Where its matrix is singular this is the limit for lambda -> 0: the smallest optimal moves.
    """
    root = np.sqrt(output_weight)
    stacked = np.vstack((root[:, None] * move_matrix, np.diag(np.sqrt(move_weight))))
    # QR on unit columns keeps the digits that the normal equations would lose.
    lengths = np.linalg.norm(stacked, axis=0)
    if lengths.all():
        q, r = linalg.qr(stacked / lengths, mode="economic")
        if np.abs(r.diagonal()).min() > 1e-10:
            return linalg.solve_triangular(r, q[: len(root)].T * root) / lengths[:, None]
    return np.linalg.pinv(stacked, 1e-12)[:, : len(root)] * root
