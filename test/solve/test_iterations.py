"""Soft limits beside OSQP, and one iteration a step."""

from dataclasses import replace

import numpy as np
import pytest

from edlmpc_ros import Controller, Limits, Settings, Status, from_equations
from support.arm import arm
from support.plants import RandomPlant, drive
from support.sweep import sweep

LIMITS = Limits(-0.7, 0.5, move_max=0.1, output_min=-0.3, output_max=0.2)


def beside(plant, settings, other, steps):
    """Yield the results of two controllers that see the same run, which is the first one's."""
    first, second = (Controller(plant.model(), one) for one in (settings, other))
    step, results = first.step, []

    def both(*arguments):
        results[:] = step(*arguments), second.step(*arguments)
        results[1].settle()
        second.applied(results[0].u)
        return results[0]

    first.step = both
    for _ in drive(plant, first, steps):
        yield results


@pytest.mark.parametrize("seed", sweep(range(1, 20), 3))
def test_the_solver_equals_osqp_under_soft_output_limits(seed):
    settings, bound = Settings(14, move_weight=0.1, limits=LIMITS), 0
    for ours, osqp in beside(RandomPlant(seed), settings, replace(settings, qp_solver="osqp"), 4):
        assert ours.u == pytest.approx(osqp.u, abs=1e-4)
        bound += (np.abs(np.diff(ours.plan, axis=0)) > 0.0999).any()
    assert bound


@pytest.mark.parametrize("seed", sweep(range(1, 20), 3))
def test_one_iteration_a_step_is_ok_inside_the_limits_and_near_the_optimum(seed):
    settings = Settings(14, move_weight=0.5, limits=Limits(-0.7, 0.5, move_max=0.1))
    distances = []
    for full, once in beside(RandomPlant(seed), settings, replace(settings, max_iterations=1), 12):
        assert once.status is Status.OK
        assert once.plan.min() >= -0.7 and once.plan.max() <= 0.5
        assert np.abs(np.diff(once.plan, axis=0)).max() <= 0.1 + 1e-6
        distances.append(np.abs(once.plan - full.plan).max(axis=1))
    # Each step has a wholly new reference, so the plans differ. The commands hardly do.
    assert np.max(distances) > 1e-4
    assert np.mean(distances, axis=0)[0] < 0.2 * settings.limits.move_max


@pytest.mark.parametrize(("iterations", "budget"), [(1, np.inf), (2, np.inf), (100, 1e-9)])
@pytest.mark.parametrize("seed", sweep(range(12), 2))
def test_no_plan_is_worse_than_the_last_one_shifted(seed, iterations, budget):
    def advance(y, u):
        return 1.2 * np.sin(2 * y) + u + np.sin(3 * u) * np.cos(y)

    def cost(y, last, plan, wanted):
        total = 0.0
        for u in plan:
            y = advance(y, u)
            total, last = total + (y - wanted) ** 2 + 0.01 * (u - last) ** 2, u
            total += 1000 * max(y - 1, 0) ** 2
        return total

    equation = "y[k] = 1.2*sin(2*y[k-1]) + u[k-1] + sin(3*u[k-1])*cos(y[k-1])"
    settings = Settings(
        8, move_weight=0.01, limits=Limits(-2, 2, output_max=1), output_limit_weight=1000
    )
    settings = replace(settings, max_iterations=iterations, time_budget=budget)
    controller = Controller(from_equations([equation], ["y"], ["u"]), settings)
    y, last, shifted, gains = 0.0, 0.0, np.zeros(8), []
    for wanted in np.random.default_rng(seed).uniform(-2, 2, 40):
        plan = controller.step([y], [wanted]).plan.ravel()
        gains.append(1 - cost(y, last, plan, wanted) / cost(y, last, shifted, wanted))
        y, last, shifted = advance(y, plan[0]), plan[0], np.r_[plan[1:], plan[-1]]
    assert min(gains) > -1e-6 and max(gains) > 0.1


@pytest.mark.parametrize("drive", ["4*u^2", "4*u^3", "4*max(u - 0.4, 0)", "8*u*v"])
def test_an_input_with_no_derivative_at_the_start_gets_going(drive):
    model = from_equations([f"y' = ({drive} - y)/0.5"], ["y"], ["u", "v"], 0.05)
    controller, y = Controller(model, Settings(20, limits=Limits(0, 1))), np.zeros(1)
    for k in range(100):
        y = model.exact(model.at_rest(y, controller.step(y, [1]).u), k)
    assert y == pytest.approx(1, abs=1e-3)


def test_iterations_are_as_many_as_the_file_says_for_an_arm_too():
    pytest.importorskip("pinocchio")
    asked = ({}, *({"solver.max_iterations": most} for most in ("auto", 99, 100)))
    assert [arm(values).settings().max_iterations for values in asked] == [1, 1, 99, 100]
