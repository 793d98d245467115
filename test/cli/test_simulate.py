import numpy as np
import pytest

from edlmpc_ros.scenario.scenario import find_scenario, load_scenario
from edlmpc_ros.simulation.closed_loop import simulate
from support.scenarios import LAG, read_log, write


def test_a_run_writes_its_log_at_full_precision_and_its_plots(edlmpc, tmp_path):
    code, out, _ = edlmpc("simulate", "example4", "--set", "plant.steps=40", "--out", "run")
    assert code == 0 and "y1: RMS" in out and str(tmp_path / "run") in out
    log = read_log(tmp_path / "run")
    assert (
        " ".join(log.dtype.names) == "k t y1 y2 y1_ref y2_ref y1_disturbance y2_disturbance u1 u2"
    )
    expected = simulate(load_scenario("example4", {"plant.steps": 40}))
    assert all(np.array_equal(log[name], expected[name]) for name in log.dtype.names)
    plots = {path.stem for path in (tmp_path / "run").glob("*.png")}
    assert plots == {"outputs", "inputs", "pjm", "error"}


def test_a_diverging_run_exits_with_1_and_keeps_its_log(edlmpc, tmp_path):
    code, _, err = edlmpc("simulate", "example2", "--set", "method=explicit", "--out", "run")
    assert code == 1 and "diverged at k = 36" in err
    assert len(read_log(tmp_path / "run")) > 355


def test_a_file_with_no_simulator_runs_against_its_own_model(edlmpc, tmp_path):
    text = write(tmp_path / "own.yaml", LAG, {"reference.expressions": "2"}).read_text()
    (tmp_path / "own.yaml").write_text(text.partition("/**/plant_simulator")[0])
    assert edlmpc("simulate", "own.yaml")[0] == 0
    assert read_log(tmp_path / "edlmpc_out" / "own")["angle"][-1] == pytest.approx(2)


@pytest.mark.parametrize("command", ["simulate", "launch"])
@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        ("horizn=4", "did you mean 'horizon'"),
        ("plant.sed=4", "did you mean 'seed'"),
        ("steps=4", "did you mean 'plant.steps'"),
        ("weights=1", "did you mean 'weights."),
        ("horizon", "expected NAME=VALUE"),
        ("horizon=2", "smallest horizon that works is 3"),
        ("horizon=4.5", "horizon: expected a whole number"),
        ("horizon=1000000", "horizon: must be from 1 to 1000"),
        ("control_horizon=5", "control_horizon: 5 is longer"),
        ("method=fast", "expected implicit or explicit"),
        ("weights.move=-1", "weights.move: cannot be negative"),
        ("weights.move=.nan", "weights.move: expected numbers"),
        ("weights.move=[1, 2", "weights.move: cannot read"),
        ("weights.output=[1, 2, 3]", "weights.output: expected one value, 2"),
        ("weights.output=0", "weights.output: is 0"),
        ("limits.input_min=1", "limits.input_min: 1 is above limits.input_max"),
        ("limits.input_min=[0.5, 3]", "limits.input_energy: must be above 37"),
        ("limits.move_max=[1, 1, 1]", "limits.move_max: expected one value for all channels or 2"),
        ("noise_filter=1", "noise_filter: must be from 0 to below 1"),
        ("safety.input=[1, 0]", "safety.input: [1.0, 0.0] is outside"),
        ("reference.expressions=9**9**9", "reference.expressions[0]: a constant part is too large"),
        ("reference.expressions=log(-k)", "reference.expressions[0]: is not finite"),
        ("outputs=['=cmd()', y2]", "must start with a letter"),
        ("inputs=[u1, y1_ref]", "taken twice"),
        ("plant.sample_time=1", "the simulator has 1.0 but the controller has 0.01"),
        ("plant.model.equations=y1[k] = u1[k-1]", "plant_simulator: model.equations: expected 2"),
    ],
)
def test_bad_input_gets_one_line_and_exit_code_2(edlmpc, tmp_path, command, setting, cause):
    code, out, err = edlmpc(command, "example3_constrained", "--set", setting)
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert cause in err
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["exampel3"], "did you mean 'example3'"),
        (["."], "Is a directory"),
        (["example1", "--out", find_scenario("example1") / "x"], "cannot write"),
        (["example1", "--fast"], "unrecognized arguments"),
    ],
)
def test_bad_arguments(edlmpc, arguments, cause):
    code, _, err = edlmpc("simulate", *arguments)
    assert code == 2 and cause in err and err.count("\n") == 1


def test_a_controller_with_only_a_guess_asks_for_a_plant(edlmpc, tmp_path):
    guess = {"model.type": "adaptive", "model.equations": [], "model.initial_gain": 0.5}
    path = write(tmp_path / "guess.yaml", LAG, guess)
    code, _, err = edlmpc("simulate", path)
    assert code == 2 and "needs a model of its own" in err
    plant = f"plant.model.equations={LAG['model.equations'][0]}"
    assert edlmpc("simulate", path, "--set", plant, "--set", "plant.steps=5")[0] == 0
