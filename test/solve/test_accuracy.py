"""Closed loops against an MPC on the true state, where difference equations lose their digits."""

import numpy as np
import pytest

from edlmpc_ros import (
    Controller,
    Limits,
    Settings,
    Status,
    from_state_space,
    from_transfer_functions,
)
from support.state_space import RiccatiMpc, cascade, sampled
from support.sweep import sweep


def compare(controller, a, b, c, ideal, steps, base=0.0, reference=1.0):
    """Return the largest difference of the outputs, and our last ones."""
    x, own = np.zeros((2, len(a)))
    u, worst, reference = np.zeros(b.shape[1]), 0.0, reference + np.zeros(len(c))
    for _ in range(steps):
        result = controller.step(base + c @ own, base + reference)
        assert result.status is Status.OK
        u = ideal.command(x, u, reference)
        x, own = a @ x + b @ u, a @ own + b @ result.u
        worst = max(worst, np.abs(c @ (x - own)).max())
    return worst, c @ own


@pytest.mark.parametrize("seed", sweep(range(24), [0, 1, 2, 3, 6, 9, 12, 17, 22, 23]))
def test_any_order_at_any_rate_about_a_large_operating_point(seed):
    rng = np.random.default_rng(seed)
    order, ratio = 1 + seed * 19 // 23, [10, 100, 1000, 10_000][seed % 4]
    text, a, b, c = cascade(rng, order, 1 / ratio)
    (a, b), horizon = sampled(a, b, 1.0), min(3 * ratio * order, 400)
    pole, move = float(rng.choice([0, 0.8])), float(rng.choice([1, 100]))
    settings = Settings(horizon, move_weight=move, noise_filter=pole)
    controller = Controller(from_transfer_functions([text], (1, 1), 1.0), settings)
    assert compare(controller, a, b, c, RiccatiMpc(a, b, c, horizon, move), 1500, 1e5)[0] < 1e-4


@pytest.mark.parametrize("seed", sweep(range(16), 6))
def test_unstable_plants_over_long_horizons(seed):
    rng = np.random.default_rng(seed)
    states, inputs = int(rng.integers(2, 7)), int(rng.integers(1, 3))
    a, b, c = (rng.normal(size=s) for s in ((states, states), (states, inputs), (inputs, states)))
    a += (1 - np.linalg.eigvals(a).real.max()) * np.eye(states)
    limits = Limits(-1e4, 1e4, output_max=1e4) if seed % 2 else Limits()
    horizon = int(rng.choice([100, 300, 700]))
    controller = Controller(from_state_space(a, b, c, 0.1), Settings(horizon, limits=limits))
    a, b = sampled(a, b, 0.1)
    assert compare(controller, a, b, c, RiccatiMpc(a, b, c, horizon, 0.1), 30)[0] < 1e-5
    result = controller.step(np.zeros(inputs), np.ones(inputs))
    assert np.isfinite(result.prediction).all()
    assert result.plan[0] == pytest.approx(result.u, rel=1e-5)


@pytest.mark.parametrize("swapped", [False, True])
def test_a_running_controller_keeps_its_filter_or_says_that_it_cannot(swapped, recwarn):
    text, a, b, c = cascade(np.random.default_rng(0), 3, 0.002)
    (a, b), x = sampled(a, b, 1.0), np.zeros(3)
    model, longer = (
        from_transfer_functions([text], (1, 1), 1.0),
        Settings(1000, 50, move_weight=1e3, terminal_cost=swapped),
    )
    assert Controller(model, longer).problem.model.estimated
    controller = Controller(model, Settings(30, move_weight=1e3))
    for k in range(6000):
        if k == 100:
            assert not controller.problem.model.estimated
            controller.retune(longer)
        x = a @ x + b @ controller.step(1e5 + c @ x, [1e5 + 1]).u
    assert c @ x == pytest.approx(1, abs=1e-3)
    assert controller.problem.model.estimated == swapped
    assert any("Kalman filter" in str(one.message) for one in recwarn) == swapped
