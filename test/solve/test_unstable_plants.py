"""Nonlinear plants that run away when the last plan is played from a slightly different state."""

from unittest.mock import Mock

import numpy as np
import pytest

from edlmpc_ros import Controller, Limits, Settings, from_equations
from edlmpc_ros.problem import terminal

CART_POLE = [
    "force = 100*push - v + 1.5*sin(angle)*w^2",
    "torque = 14.8*sin(angle) - w",
    "coupling = 1.5*cos(angle)",
    "dx/dt = v",
    "dangle/dt = w",
    "dv/dt = (0.64*force - coupling*torque)/(9.9 - coupling^2)",
    "dw/dt = (15.5*torque - coupling*force)/(9.9 - coupling^2)",
]
REACTOR = [
    "rate = 7.2e10*exp(-8750/T)*Ca",
    "dCa/dt = 1 - Ca - rate",
    "dT/dt = 350 - T + 209.2*rate + 2.092*(Tc - T)",
]


def run(model, settings, state, references, noise=0.0):
    controller, generator = Controller(model, settings), np.random.default_rng(1)
    states, results, count = [], [], model.output_count
    for k, reference in enumerate(references):
        results.append(controller.step(generator.normal(state[:count], noise), reference))
        state = model.evaluate(model.at_rest(state, results[-1].u), k)
        states.append(state)
    assert {result.status.value for result in results} == {"ok"}
    return np.array(states), np.array([result.u for result in results])


@pytest.mark.parametrize("horizon", [30, 60])
def test_with_a_terminal_cost_a_longer_horizon_balances_the_pole_alike(horizon):
    # Hanging is a minimum too, since the angle has no weight.
    model = from_equations(CART_POLE, ["x", "angle"], ["push"], 0.04)
    short, long = (
        run(
            model,
            Settings(
                steps, output_weight=[1, 0], move_weight=15, terminal_cost=True, noise_filter=0.85
            ),
            np.array([0, 0.02, 0, 0]),
            np.zeros((40, 2)),
            [0.003, 0.006],
        )
        for steps in (8, horizon)
    )
    assert np.abs(long[0][:, 1]).max() < 0.1
    assert long[1] == pytest.approx(short[1], abs=0.02 * np.abs(short[1]).max())


def test_a_reactor_is_taken_to_its_unstable_rest_with_no_runaway():
    model = from_equations(REACTOR, ["Ca", "T"], ["Tc"], 0.05)
    limits = Limits(input_min=250, input_max=350, output_max=[np.inf, 370])
    settings = Settings(
        20, output_weight=[1e4, 0], move_weight=0.1, limits=limits, initial_input=300
    )
    ahead = np.arange(55)[:, None] + np.arange(20)
    references = np.stack((np.where(ahead < 22, 0.877, 0.5), 0 * ahead), axis=2)
    states, _ = run(model, settings, np.array([0.877, 324.5]), references)
    assert states[:, 1].max() < 370
    assert states[-1] == pytest.approx([0.5, 350], rel=0.01)


def test_a_limit_on_an_output_with_no_weight_holds_against_a_large_error():
    equations = ["current' = (volts - 1.2*current - 0.05*speed)/2e-3", "speed' = 250*current"]
    model = from_equations(
        equations, ["speed", "current"], ["volts"], 0.005, unmeasured=["current"]
    )
    settings = Settings(15, output_weight=[1, 0], limits=Limits(output_max=[np.inf, 5]))
    states, _ = run(model, settings, np.zeros(2), np.tile([200, 0], (60, 1)))
    assert states[:, 1].max() == pytest.approx(5, rel=0.005)


def test_where_the_terminal_cost_is_singular_the_last_one_stands(monkeypatch):
    model = from_equations(CART_POLE, ["x", "angle"], ["push"], 0.04)
    sound, broken = (Controller(model, Settings(8, terminal_cost=True)) for _ in range(2))
    broken.step([0, 0.02], [0, 0])
    wanted = [sound.step([0, angle], [0, 0]).u for angle in (0.02, 0.03)][1]
    singular = Mock(side_effect=np.linalg.LinAlgError)
    monkeypatch.setattr(terminal, "solve_riccati", singular)
    assert broken.step([0, 0.03], [0, 0]).u == pytest.approx(wanted, rel=0.1)
    assert singular.called


@pytest.mark.parametrize("iterations", [1, 2, 100])
def test_a_reactor_whose_first_step_would_ignite_it_keeps_its_limit(iterations):
    model = from_equations(REACTOR, ["Ca", "T"], ["Tc"], 0.1)
    limits = Limits(250, 350, output_max=[np.inf, 360])
    settings = Settings(30, 0, "implicit", [1, 0], 1e-4, limits, max_iterations=iterations)
    controller, state = Controller(model, settings), np.array([0.877, 324.5])
    controller.reset([300])
    for k in range(60):
        state = model.exact(model.at_rest(state, controller.step(state, [0.5, 0]).u), k)
        assert state[1] < 362
    assert state[0] == pytest.approx(0.5, abs=0.02)
