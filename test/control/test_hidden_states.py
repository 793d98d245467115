"""The Kalman filter, signals and live constants, against plants that SciPy integrates."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import odeint
from scipy.linalg import eigvals

from edlmpc_ros import (
    ConfigError,
    Controller,
    Limits,
    Settings,
    Status,
    from_equations,
    from_state_space,
    from_transfer_functions,
)
from support.state_space import RiccatiMpc, sampled
from support.sweep import sweep

TANKS = [
    "spill = c*sqrt(max(upper, 0))",
    "dupper/dt = (pump + inflow - spill)/area",
    "dlevel/dt = (spill - c*sqrt(max(level, 0)))/area",
]


def tanks(**settings):
    model = from_equations(
        TANKS,
        ["level", "upper"],
        ["pump"],
        2.0,
        signals=["inflow"],
        unmeasured=["upper"],
        constants={"area": 0.5, "c": 0.02},
        initial_state={"upper": 0.1},
    )
    usual = {"horizon": 30, "output_weight": [1, 0], "move_weight": 100, "noise_filter": 0.7}
    return Controller(model, Settings(**usual | settings))


def flow(x, pump):
    def rates(x, _):
        outflows = 0.02 * np.sqrt(np.maximum(x, 0))
        return [(outflows[1] - outflows[0]) / 0.5, (pump - outflows[1]) / 0.5]

    return odeint(rates, x, [0, 2.0], rtol=1e-10, atol=1e-12)[1]


@pytest.mark.parametrize("weights", [[1, 0], [0, 1]], ids=["measured", "unmeasured"])
def test_no_offset_under_a_load_a_wrong_gain_and_a_wrong_start(weights):
    controller, x = tanks(output_weight=weights), np.array([0.2, 0.3])
    for _ in range(250):
        result = controller.step([x[0], 99], [0.4, 0.4], signals=[0.001])
        assert result.status is Status.OK
        x = flow(x, 0.7 * result.u[0] + 0.001 - 0.003)
    # What is left of an unmeasured output's error is of second order in the load.
    assert x == pytest.approx(0.4, abs=1e-5 if weights[0] else 4e-4)
    assert result.estimate == pytest.approx(x, abs=4e-4)


def test_an_unmeasured_output_is_limited():
    controller, x, highest = tanks(limits=Limits(output_max=[np.inf, 0.6])), np.full(2, 0.1), 0
    for _ in range(80):
        x = flow(x, controller.step(x, [0.5, 0], signals=[0]).u[0])
        highest = max(highest, x[1])
    assert 0.6 < highest < 0.605 and x[0] == pytest.approx(0.5, abs=1e-3)


def test_a_previewed_signal_is_met_before_it_shows_and_a_lost_one_is_held():
    controller, x = tanks(initial_input=0.02 * 0.1**0.5, move_weight=0.01), np.full(2, 0.1)
    inflow = 0.003 * (np.arange(100) > 20)
    for k in range(60):
        given = inflow[k : k + 30] if k != 50 else None
        result = controller.step(x, [0.1, 0], signals=given)
        assert result.status is (Status.OK if k != 50 else Status.BRIDGED)
        x = flow(x, result.u[0] + inflow[k])
        assert x[0] == pytest.approx(0.1, abs=1e-4)
    with pytest.raises(ConfigError, match="signals: the model has 1"):
        tanks().step(x, [0.1, 0])


@pytest.mark.parametrize("constants", [{"area": 0.8, "c": 0.02}, {"area": 0.5, "c": 0.03}])
def test_a_change_of_constants_or_filter_gives_no_kick(constants):
    controller, x = tanks(), np.full(2, 0.1)
    for k in range(260):
        if k == 250:
            before = controller.last_input
            controller.retune(replace(controller.settings, noise_filter=0.5), constants)
        x = flow(x, controller.step(x, [0.3, 0], signals=[0]).u[0] - 0.002)
        assert k < 250 or controller.last_input == pytest.approx(before, rel=1e-4)
    assert controller.model.constants == constants


def slowest_zero(a, b, c):
    pencil = np.block([[a, b], [c, np.zeros((len(c), len(c)))]])
    return np.abs(eigvals(pencil, np.diag(np.arange(len(pencil)) < len(a))).real).min()


@pytest.mark.parametrize("seed", sweep(range(12), 6))
@pytest.mark.parametrize("pole", [0, 0.8])
def test_random_plants_equal_the_mpc_on_the_true_state_and_reject_a_load(seed, pole):
    rng = np.random.default_rng(seed)
    states, inputs = int(rng.integers(3, 7)), int(rng.integers(1, 3))
    a, b = rng.normal(size=(states, states)), rng.normal(size=(states, inputs))
    a += (rng.uniform(-1, 0.3) - np.linalg.eigvals(a).real.max()) * np.eye(states)
    c = rng.normal(size=(2 * inputs, states))
    # Through a zero near s = 0 a load hardly shows, and no estimator finds it soon.
    while min(slowest_zero(a, b, half) for half in np.split(c, 2)) < 0.2:
        c = rng.normal(size=c.shape)
    # The outputs that are tracked have no sensor.
    model = from_state_space(a, b, c, 0.2, unmeasured=range(inputs))
    weights = np.r_[np.ones(inputs), np.zeros(inputs)]
    settings = Settings(10, output_weight=weights, noise_filter=pole, terminal_cost=True)
    controller, (a, b) = Controller(model, settings), sampled(a, b, 0.2)
    ideal, x, u = RiccatiMpc(a, b, c[:inputs], 3000, 0.1), np.zeros(states), np.zeros(inputs)
    for k in range(600):
        expected, result = ideal.command(x, u, np.ones(inputs)), controller.step(c @ x, weights)
        u, outputs = result.u, c @ x
        assert k > 30 or np.allclose(u, expected, 1e-4, 1e-4)
        x = a @ x + b @ (u + 0.3 * (k >= 30))
    assert result.estimate[: len(c)] == pytest.approx(outputs, abs=1e-5)
    assert outputs[:inputs] == pytest.approx(1, abs=0.01)


def test_lost_and_late_readings_leave_the_estimate_that_timely_ones_would():
    model = from_transfer_functions(["1/(s^2 + s)", "1/(s + 1)"], (2, 1), 0.1, unmeasured=[1])
    late, timely = (Controller(model, Settings(noise_filter=0.6)) for _ in range(2))
    for k, y in enumerate([0.0, 0.01, 0.05, 0.04, np.nan, np.nan]):
        timely.step([y, 0], [1, 0])
        timely.applied(late.step([np.nan if k == 3 else y, 0], [1, 0]).u)
    assert late.revise([0.04, 0], age=2)
    assert late.step([0.2, 0], [1, 0]).u == pytest.approx(timely.step([0.2, 0], [1, 0]).u)


def test_a_measured_formula_sets_the_state_that_it_shows():
    model = from_equations(["tip = 2*x + 1", "x' = v", "v' = u - v"], ["tip"], ["u"], 0.1)
    result = Controller(model, Settings(noise_filter=0.9)).step([5], [5])
    assert result.u == pytest.approx([0], abs=1e-3)
    assert dict(zip(model.channel_names, result.estimate, strict=True))["x"] == pytest.approx(
        2, 0.02
    )


def test_a_constant_of_the_users_own_is_estimated():
    model = from_equations(
        ["y' = u - y + load", "load' = 0"], ["y", "load"], ["u"], 0.1, unmeasured=["load"]
    )
    controller, y = Controller(model, Settings(output_weight=[1, 0], noise_filter=0.7)), 0.0
    for _ in range(200):
        result = controller.step([y, 0], [1, 0])
        y += -np.expm1(-0.1) * (result.u[0] + 0.4 - y)
    assert result.estimate == pytest.approx([1, 0.4], abs=1e-6)


@pytest.mark.parametrize(
    ("equations", "name"),
    [
        (["v' = u - v", "place' = v"], "place"),
        (["v' = tanh(u) - v", "heat' = 0.1*heat + v^2"], "heat"),
        (["v' = u - v + one + other", "one' = 0", "other' = 0"], "one, other"),
    ],
)
def test_a_state_that_cannot_be_detected_is_refused_by_name(equations, name):
    with pytest.raises(ConfigError, match=f"model: {name} cannot be detected"):
        Controller(from_equations(equations, ["v"], ["u"], 0.1))


def test_a_model_that_is_blind_only_where_it_starts_is_taken():
    equations = ["side' = speed*sin(heading)", "heading' = speed*steer"]
    model = from_equations(equations, ["side"], ["steer"], 0.1, signals=["speed"])
    settings = Settings(30, noise_filter=0.7, limits=Limits(-0.5, 0.5))
    controller, x = Controller(model, settings), np.array([0.3, 0.1])
    for k in range(130):
        speed = min(max(0.05 * (k - 20), 0), 2)
        u = controller.step(x[:1], [0], signals=[speed]).u[0] + 0.05
        x = odeint(lambda x, _, s=speed, u=u: [s * np.sin(x[1]), s * u], x, [0, 0.1])[1]
    assert x == pytest.approx([0, 0], abs=1e-4)


def test_drag_that_vanishes_at_rest_does_not_slow_the_filter():
    def peak_error(drag):
        equations = ["p' = v", f"v' = (f - {drag})/2", "f' = (12*u - f)/0.1"]
        model = from_equations(equations, ["p"], ["u"], 0.05)
        controller = Controller(model, Settings(horizon=25, move_weight=0.05, noise_filter=0.6))
        state, errors = np.zeros(3), []
        for k in range(80):
            u = controller.step(state[:1], [0.1]).u + 0.02 * (k >= 45)
            state = model.evaluate(model.at_rest(state, u), k)
            errors.append(abs(state[0] - 0.1))
        return max(errors[45:])

    assert peak_error("0.5*v*abs(v)") == pytest.approx(peak_error("0"), rel=0.1)


@pytest.mark.parametrize("heading", [0, 0.1, np.pi / 2])
def test_noise_across_a_parked_base_is_not_taken_for_speed(heading):
    equations = ["x' = v*cos(yaw)", "y' = v*sin(yaw)", "yaw' = w"]
    equations += ["v' = 5*(forward - v)", "w' = 5*(turn - w)"]
    model = from_equations(equations, ["x", "y", "yaw"], ["forward", "turn"], 0.05)
    controller, generator = Controller(model, Settings(noise_filter=0.85)), np.random.default_rng(0)
    speeds = []
    for _ in range(150):
        speeds.append(
            controller.step(generator.normal([0, 0, heading], 0.01), [0, 0, 0]).estimate[3]
        )
        controller.applied([0, 0])
    # Differencing the readings would give 0.28.
    assert np.std(speeds) < 0.25 * 0.01 * np.sqrt(2) / 0.05
