"""analyze, tune and the guard on models with hidden states, signals and constants."""

import json
from dataclasses import replace

import numpy as np
import pytest

from edlmpc_ros import Aim, ConfigError, Controller, analyze, tune
from edlmpc_ros.design.guard import check_change, instability
from edlmpc_ros.design.linear_loop import format_radius
from edlmpc_ros.design.operating_point import Models
from edlmpc_ros.design.steps import default_step
from support.scenarios import LAG, run, scenario, write

TANKS = {
    "sample_time": 0.5,
    "outputs": ["level"],
    "inputs": ["pump"],
    "signals": ["inflow"],
    "model.equations": [
        "dupper/dt = pump + inflow - 0.5*sqrt(upper)",
        "dlevel/dt = 0.5*sqrt(upper) - 0.25*sqrt(level)",
    ],
    "model.initial_state.upper": 1.0,
    "initial_input": 0.3,
    "noise_filter": 0.5,
}
SIMULATED = {"plant.signal.expressions": "0.2", "plant.initial_output": 4.0}


def test_the_rest_point_has_hidden_states_and_signals(edlmpc, tmp_path):
    path = write(tmp_path / "tanks.yaml", TANKS)
    code, out, _ = edlmpc("analyze", path, "--at", "upper=2.25,inflow=0.1", "--json")
    figures = json.loads(out)
    assert code == 0 and figures["stable"] and figures["step_error"] == [0]
    expected = {"level": 9, "pump": 0.65, "upper": 2.25, "inflow": 0.1}
    assert figures["operating_point"] == pytest.approx(expected, rel=1e-5)
    for arguments in (["analyze"], ["analyze", "--at", "level=4"], ["tune", "--out", "x.yaml"]):
        code, _, err = edlmpc(*arguments, path)
        assert code == 2 and "--at inflow=" in err and err.count("\n") == 1


def test_a_small_step_of_the_nonlinear_loop_is_as_analysed():
    wrong = {
        "plant.model.equations": [
            "dupper/dt = 1.25*(pump + inflow) - 0.625*sqrt(upper)",
            TANKS["model.equations"][1],
        ],
        "plant.model.initial_state.upper": 1.0,
        "plant.steps": 50,
        "reference.expressions": "4.001",
    }
    analysis = analyze(scenario(TANKS, SIMULATED, wrong), {"level": 4})
    predicted = analysis.loop.respond("setpoint", np.ones((51, 1)))
    log = run(TANKS, SIMULATED, wrong)
    assert (log["level"] - 4) / 1e-3 == pytest.approx(predicted[:, 0], abs=3e-3)
    along = analyze(scenario(TANKS, SIMULATED, wrong))
    assert along.run.radii == pytest.approx([analysis.loop.spectral_radius] * 51, abs=2e-3)
    assert along.summary()["operating_point"]["upper"] == pytest.approx(1, abs=0.01)


def test_a_constant_that_schedules_the_gain_is_not_unstable():
    car = {
        "sample_time": 0.05,
        "outputs": ["yaw", "v"],
        "inputs": ["steer"],
        "model.equations": ["yaw[k] = yaw[k-1] + 0.02*v[k-1]*steer[k-1]", "v[k] = v[k-1]"],
        "weights.output": [1.0, 0.0],
    }
    fixed = {"outputs": ["yaw"], "model.equations": "yaw[k] = yaw[k-1] + 0.3*steer[k-1]"}
    figures = analyze(scenario(car), {"v": 15, "yaw": 0}).summary()
    alike = analyze(scenario(car, fixed, {"weights.output": 1})).summary()
    for name in ("stable", "spectral_radius", "peak_sensitivity", "gain_margin", "settling_time"):
        assert figures[name] == pytest.approx(alike[name], rel=1e-4)
    assert not analyze(scenario(car), {"v": 0, "yaw": 0}).stable
    assert tune(scenario(car), Aim(0.7), {"v": 15, "yaw": 0}).met


def test_a_plant_with_a_hidden_state_is_tuned_with_its_terminal_cost():
    tuned = tune(scenario(TANKS, SIMULATED, {"terminal_cost": True}), Aim(12.0), {"level": 4})
    assert tuned.met and tuned.scenario.settings().terminal_cost
    log = run(tuned.scenario.given, SIMULATED, {"reference.expressions": "4.1", "plant.steps": 80})
    assert np.abs(log.errors()[log["t"] >= 12]).max() <= 0.002


def test_the_tuner_keeps_an_input_weight_and_tells_of_the_error_it_leaves():
    pulled = {"weights.input": 0.25, "input_target": 1.0}
    tuned = tune(scenario(LAG, pulled), Aim(0.6))
    assert tuned.fit and not tuned.met and "from the setpoint" in tuned.report()[0]
    low, high = (run(tuned.scenario.given, {"reference.expressions": to}) for to in "01")
    assert tuned.step_error == pytest.approx(1 - high["angle"][-1] + low["angle"][-1])


def test_the_guard_judges_constants_and_cost_terms():
    pendulum = {
        "model.equations": ["dangle/dt = speed", "dspeed/dt = g*sin(angle) + torque"],
        "model.constants.g": 10.0,
        "horizon": 8,
        "weights.move": 1e-4,
    }
    made = scenario(LAG, pendulum)
    model, old = made.model(), made.settings()

    def holds(model, settings):
        controller, state = Controller(model, settings), np.array([1e-4, 0])
        for k in range(400):
            state = model.exact(np.r_[state, controller.step(state[:1], [0]).u], k)
            if abs(state[0]) > 0.1:
                return False
        return abs(state[0]) < 1e-4

    controller, verdicts = Controller(model, old), []
    controller.step([0.0], [0.0])
    assert instability(controller, old) is None
    lazy = replace(old, move_weight=10.0)
    for settings, other in (
        (lazy, None),
        (replace(lazy, terminal_cost=True), None),
        (replace(old, input_weight=1.0), None),
        (old, model.with_constants({"g": 12.0})),
        (replace(old, horizon=2), model.with_constants({"g": 12.0})),
    ):
        verdicts.append(holds(other or model, settings))
        if verdicts[-1]:
            check_change(controller, old, settings, other)
        else:
            with pytest.raises(ConfigError, match="unstable"):
                check_change(controller, old, settings, other)
    assert verdicts == [False, True, False, True, False]

    soft = replace(old, input_weight=1e-3)
    stiff = model.with_constants({"g": 40.0})
    weak = model.with_constants({"g": 1.0})
    controller = Controller(weak, soft)
    assert holds(weak, soft) and not holds(stiff, soft)
    with pytest.raises(ConfigError, match="unstable"):
        check_change(controller, soft, soft, stiff)


def test_the_confirming_step_leaves_room_for_an_unmeasured_output_with_a_limit():
    names = {"sample_time": 0.2, "outputs": ["a", "b"], "unmeasured": ["b"], "inputs": ["u"]}
    model = {"model.equations": ["a' = b/2 - a", "b' = u - b"], "weights.output": [1, 0]}
    limits = {"limits.output_min": [-9, -0.2], "limits.output_max": [9, 0.4]}
    limited = scenario(names, model, limits)
    models = Models(limited)
    assert default_step(models, models.at(), limited.settings(), None) == pytest.approx([0.1, 0])


def test_a_terminal_cost_keeps_every_move_free():
    tuned = tune(scenario(LAG, {"terminal_cost": True}), Aim(settling_time=5.0))
    assert tuned.scenario.settings().terminal_cost and tuned.changes["control_horizon"] == 0


@pytest.mark.parametrize("continuous", [True, False])
@pytest.mark.parametrize("basis", [np.eye(3), np.random.default_rng(0).normal(size=(3, 3))])
def test_a_state_that_no_output_shows_may_drift_but_not_grow(continuous, basis):
    def plant(pole):
        a = np.array([[-0.5, 0, 0], [1, 0, 0], [0, 1, pole]]) + (not continuous) * np.eye(3)
        back = np.linalg.inv(basis)
        parts = {"a": basis @ a @ back, "b": basis[:, 0], "c": back[[0, 0]]}
        model = {f"model.{name}": part.ravel().tolist() for name, part in parts.items()}
        names = {"sample_time": 0.1, "outputs": ["y", "z"], "inputs": ["u"]}
        kind = {"model.type": "state_space", "model.continuous": continuous}
        return scenario(names, kind, model)

    assert analyze(plant(0.0)).stable and not analyze(plant(0.2)).stable
    assert plant(0.0).changed({"unmeasured": ["z"]}).model().estimated
    with pytest.raises(ConfigError, match="x3 cannot be detected"):
        plant(0.2).changed({"unmeasured": ["z"]}).model()


def test_a_radius_near_1_shows_its_side():
    radii = (0.51234, 0.999987, 1.000013, 1)
    assert list(map(format_radius, radii)) == ["0.5123", "0.999987", "1.00001", "1"]
