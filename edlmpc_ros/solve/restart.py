"""Other plans to start from, for a nonlinear problem that may be stuck in a poor local minimum.

A pendulum that is too weak to lift itself hangs at its limit, a fan at rest has no derivative, and
a plan that heads for an obstacle's centre has no side to prefer. No small change of plan helps.
"""

import math

import numpy as np

from edlmpc_ros.model.base import Array
from edlmpc_ros.solve.kernels.qp import BROKEN, LATE
from edlmpc_ros.solve.kernels.sqp import FLAT, FREE
from edlmpc_ros.solve.stagewise import Stagewise, kernels

_PLANS = 12


def try_elsewhere(solver: Stagewise, k: int, outcome: int) -> int:
    """Replace the point by a better minimum, if some other plan leads to one. Return its outcome."""
    run, point, plan = kernels(), solver.point, solver.problem.layout.plan
    stuck = FREE if outcome == LATE else run.diagnose(solver.address)
    if stuck == FREE:
        return outcome
    state, program = solver.solver, solver.program
    arrays = point, state.kept, program.side, program.multiplier
    saved, cost, best, least = [array.copy() for array in arrays], state.cost, point, math.inf
    for other in _square_waves(solver, k, stuck == FLAT):
        point[:], point[plan] = saved[0], other
        if (rating := run.assess(solver.address)) < least:
            best, least = point.copy(), rating
    # Around a circle there are always several minima, so there too a worse start is worth a solve.
    if least < (math.inf if stuck == FLAT or solver.problem.settings.angles else cost):
        point[:], program.side[:], program.multiplier[:] = best, 0, 0
        run.assess(solver.address)
        found = run.improve(solver.address)
        if found != BROKEN and state.cost < (1 - 1e-4) * cost:
            return found
    for array, values in zip(arrays, saved, strict=True):
        array[:] = values
    state.warm = True
    return outcome


def _square_waves(solver: Stagewise, k: int, any_size: bool) -> Array:
    """Return the plan with square waves added: from limit to limit, unless of `any_size`."""
    problem, variables = solver.problem, solver.problem.variables
    generator, shape = np.random.default_rng(k), (_PLANS, problem.model.input_count)
    halves = problem.horizon * 10 ** generator.uniform(-1, 0, shape)
    phases = variables.step / halves[:, variables.channel]
    phases += generator.uniform(0, 2, shape)[:, variables.channel]
    span = problem.input_max - problem.input_min
    # An input with no limits goes as far as the plan's own cost would pay for.
    compliance = solver.solver.scaling.compliance[problem.model.channel_count : -1]
    usual = any_size * np.sqrt(abs(solver.solver.cost) * compliance / problem.horizon)
    sizes = np.where(np.isfinite(span), span, usual) * 10 ** generator.uniform(
        -1.5 * any_size, 0, shape
    )
    waves = np.where(phases % 2 < 1, -1, 1) * sizes[:, variables.channel]
    return solver.point[problem.layout.plan] + waves
