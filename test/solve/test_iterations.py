"""Soft limits beside OSQP, and one iteration a step."""

from dataclasses import replace

import numpy as np
import pytest

from edlmpc_ros import Controller, Limits, Settings, Status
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
