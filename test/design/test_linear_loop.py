"""The analysed loop against the real controller."""

from dataclasses import replace

import numpy as np
import pytest

from edlmpc_ros import Controller, LinearModel, Settings
from edlmpc_ros.control.controller import working_form
from edlmpc_ros.design.linear_loop import SOURCES, close_loop
from edlmpc_ros.design.linearization import Linearization
from edlmpc_ros.design.robustness import Robustness
from edlmpc_ros.model.linear.state_space import from_state_space
from edlmpc_ros.model.linear.transfer_function import from_transfer_functions


def random_case(seed):
    """Return a model, a plant that may differ from it, and settings."""
    rng = np.random.default_rng(seed)
    states, inputs, outputs = rng.integers(3, 6), rng.integers(1, 3), rng.integers(1, 4)
    signals = int(rng.integers(0, 2))
    a = rng.normal(size=(states, states)) - rng.uniform(0.5, 2.5) * np.eye(states)
    b, c = rng.normal(size=(states, inputs + signals)), rng.normal(size=(outputs, states))
    dead_time = rng.choice([0, 0.2, 0.33])
    unmeasured = [0] if outputs > 1 and rng.random() < 0.7 else []
    model, plant = (
        from_state_space(a, gain * b, c, 0.2, True, late, signals=signals, unmeasured=unmeasured)
        for gain, late in ((1, dead_time), (rng.uniform(0.7, 1.5), dead_time + 0.05))
    )
    if seed % 3 == 0:
        model, plant = model.realization or model, plant.realization or plant
    settings = Settings(
        horizon=int(rng.integers(3, 10)),
        control_horizon=int(rng.choice([0, 0, 2])),
        output_weight=rng.uniform(0.3, 3, outputs),
        move_weight=10 ** rng.uniform(-2, 0, inputs),
        noise_filter=rng.choice([0, 0.5, 0.8]),
        input_weight=rng.choice([0, 0.1]),
        terminal_cost=bool(rng.random() < 0.4),
    )
    return model, plant if seed % 2 else model, settings


def closed(model, plant, settings):
    other = None if plant is model else Linearization.of(plant)
    return close_loop(Linearization.of(model), settings, other)


def simulated(model, plant, settings, source, signal):
    """Return [y; u] of the real controller."""
    controller, horizon, count = Controller(model, settings), settings.horizon, model.output_count
    plant = working_form(plant, settings)
    signal = np.vstack((signal, signal[-1:].repeat(horizon, axis=0)))
    regressor, rows = np.zeros(plant.size), []
    for k in range(len(signal) - horizon):
        state = plant.evaluate(regressor, k)
        state[:count] += signal[k] * (source in ("disturbance", "compensated"))
        reference = {"reference": signal[k + 1 : k + 1 + horizon], "setpoint": signal[k]}
        u = controller.step(
            state[:count] + signal[k] * (source == "noise"),
            reference.get(source, np.zeros(count)),
            signal[k : k + horizon + 1] if source == "compensated" else None,
            np.zeros(model.signal_count),
        ).u
        regressor = plant.shifted(regressor, state, u)
        rows.append(np.r_[state[:count], u])
        if np.abs(rows[-1]).max() > 1e9:
            break
    return np.array(rows)


@pytest.mark.parametrize("seeds", np.arange(36).reshape(2, -1).tolist(), ids=lambda s: s[0])
def test_responses_verdicts_and_errors_equal_the_real_controllers(seeds):
    verdicts = set()
    for seed in seeds:
        case = model, plant, settings = random_case(seed)
        loop, count = closed(*case), model.output_count
        signal = np.random.default_rng(seed).normal(size=(40, count))
        signal[:12] = 0
        for source in SOURCES:
            expected = simulated(*case, source, signal)
            error = np.abs(loop.respond(source, signal)[: len(expected)] - expected).max()
            assert error <= 1e-6 * max(np.abs(expected).max(), 1), (seed, source)
        if plant is model:
            quick = close_loop(Linearization.of(model), settings, verdict_only=True)
            assert quick.stable == loop.stable, seed

        samples = int(max(25 / abs(np.log(max(loop.spectral_radius, 0.1))), 100))
        assert samples < 1e7, seed
        if samples < 2000:
            rows = simulated(*case, "setpoint", np.r_[signal[11:20], np.ones((samples, count))])
            moves = np.abs(np.diff(rows, axis=0))
            assert (moves[-8:].max() < 1e-5 * moves.max()) == loop.stable, seed
            verdicts.add(loop.stable)
            if loop.stable:
                errors = loop.steady_errors()[0].sum(axis=1)
                assert errors == pytest.approx(1 - rows[-1, :count], abs=1e-6), seed
    assert verdicts == {True, False}


@pytest.mark.parametrize(
    ("formula", "seconds", "settings"),
    [
        ("1/(s + 1)^3", 0.01, Settings(horizon=200, move_weight=1.0, noise_filter=0.95)),
        ("1/(s + 1)^4", 0.01, Settings(horizon=300, move_weight=1.0)),
        ("1/(s + 1)^8", 0.01, Settings(horizon=20, terminal_cost=True, noise_filter=0.98)),
        ("1/(s + 1)^4", 0.001, Settings(horizon=20, terminal_cost=True, noise_filter=0.99)),
        ("1/(s - 5)", 0.1, Settings(horizon=200)),
    ],
)
def test_fast_sampled_and_unstable_plants(formula, seconds, settings):
    model = from_transfer_functions([formula], (1, 1), seconds)
    loop, step = closed(model, model, settings), 1.0 * (np.arange(1500)[:, None] > 0)
    assert loop.stable and abs(loop.steady_errors()[0].item()) < 1e-7
    expected = simulated(model, model, settings, "setpoint", step)
    assert loop.respond("setpoint", step) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("unmeasured", [[], [1]])
def test_the_gain_margin_is_where_the_real_loop_stops_settling(unmeasured):
    def motor(gain):
        a, b = [[0, 1], [0, -2]], [[0], [20 * gain]]
        return from_state_space(a, b, np.eye(2), 0.02, True, 0.03, unmeasured=unmeasured)

    model = motor(1)
    settings = Settings(horizon=4, output_weight=[1, 0], terminal_cost=True, noise_filter=0.5)
    margin = Robustness(closed(model, model, settings)).margins().gain
    for share in (0.95, 1.05):
        rows = simulated(model, motor(share * margin), settings, "setpoint", np.ones((1500, 2)))
        assert (abs(rows[-1, 0] - 1) < 1e-3) == (share < 1)


def test_a_signals_own_integrator_is_no_pole_of_the_loop():
    model = from_transfer_functions(["1/(s + 1)", "1/s"], (1, 1), 0.1, signals=1)
    assert closed(model, model, Settings()).spectral_radius < 0.99


@pytest.mark.parametrize(("pole", "stable"), [(1.0, True), (1.01, False)])
def test_what_no_input_reaches_is_unstable_only_if_it_grows(pole, stable):
    model = LinearModel([[[0.9, 0.1], [0, pole]]], [[[0.1], [0]]])
    assert closed(model, model, Settings(output_weight=[1, 0])).stable == stable


def test_an_integrator_that_an_input_drives_and_no_weight_sees_is_unstable():
    model = LinearModel([[[0.9, 0], [0, 1]]], [[[0.1, 0], [0.1, 0.1]]])
    settings = Settings(output_weight=[1, 0], input_weight=[0.1, 0])
    assert not closed(model, model, settings).stable
    assert closed(model, model, replace(settings, output_weight=1)).stable


def test_python_control_systems_respond_alike():
    pytest.importorskip("control.statesp", reason="python-control is not installed")
    control = pytest.importorskip("control")
    model = from_transfer_functions(["1/(s + 1)^2", "1/(s + 2)"], (2, 1), 0.1, unmeasured=[1])
    loop = closed(model, model, Settings(horizon=8, noise_filter=0.5))
    step = np.outer(np.arange(60) >= 10, [1.0, 0.5])
    for source, lead in (("reference", 8), ("compensated", 8), ("noise", 0)):
        signal = np.r_[step[lead:], step[len(step) - lead :]]
        outputs = control.forced_response(loop.to_control(source), U=signal.T).outputs
        assert pytest.approx(loop.respond(source, step), abs=1e-8) == outputs.T
    sensitivity = 1 / (1 + loop.to_control("loop")(np.exp(0.3j)))
    assert loop.input_sensitivity(np.array([0.3])).item() == pytest.approx(sensitivity)
