"""The plants that are not our equations, offline."""

import random
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

from edlmpc_ros.errors import ConfigError, RunError
from edlmpc_ros.scenario.scenario import load_scenario
from edlmpc_ros.simulation.closed_loop import simulate
from edlmpc_ros.simulation.plant import build_plant
from support.scenarios import rms

EXTRAS = {"arm": "mujoco", "tclab": "tclab"}
SLIDER = """<mujoco><option timestep="0.003" integrator="RK4" gravity="0 0 0"/><worldbody>
<body name="ball"><joint name="free" type="ball"/><geom size="0.1" contype="0"/></body>
<body name="cart" pos="0 1 0"><joint name="x" type="slide"/><geom size="0.1" mass="2"/></body>
</worldbody><actuator><motor name="idle" joint="x" gear="9"/><motor name="push" joint="x"/>
</actuator></mujoco>"""


def shipped(name, overrides=None):
    pytest.importorskip(EXTRAS[name])
    return load_scenario(name, overrides)


@pytest.fixture
def slider(tmp_path):
    (tmp_path / "slider.xml").write_text(SLIDER)
    values = {"model.file": str(tmp_path / "slider.xml"), "outputs": ("x",), "inputs": ("push",)}
    return shipped("arm").plant | values | {"payload.body": "cart", "payload.mass": ()}


def test_the_arm_tracks_within_its_limits_and_rejects_the_payload():
    log = simulate(shipped("arm"))
    empty = simulate(shipped("arm", {"plant.payload.mass": "0"}))
    assert rms(log.errors()) < 0.007 and np.abs(log.errors()).max() < 0.03
    assert np.abs(log["shoulder_torque"]).max() <= 15 and np.abs(log["elbow_torque"]).max() <= 5
    extra = log["shoulder_torque"] - empty["shoulder_torque"]
    assert not extra[:250].any() and extra[250:].mean() > 1


def test_the_arm_holds_a_pose_with_the_torque_of_statics():
    pose = {"reference.expressions": ["0.8*min(t, 1)", "0"], "plant.noise": 0.0}
    log = simulate(shipped("arm", pose))
    for k, hand in ((240, 0.2), (500, 0.7)):
        gravity = 9.81 * (2.0 * 0.2 + 1.0 * 0.55 + hand * 0.7) * np.sin(0.8)
        assert log["shoulder_torque"][k] == pytest.approx(gravity, abs=0.16)
        assert np.abs(log.errors()[k]).max() < 1e-3


def test_the_benchmark_runs_the_shipped_loop_and_it_survives_late_commands():
    scenario = shipped("arm")
    bench = runpy.run_path(str(Path(__file__).parents[2] / "benchmark/arm.py"))["Bench"](scenario)
    assert bench.run(bench.mpc()).errors == pytest.approx(simulate(scenario).errors(), abs=1e-9)
    assert rms(bench.run(bench.mpc(), late=True).errors) < 0.01
    assert np.linalg.inv(bench.inertia) == pytest.approx(np.array([[2.5, -3], [-3, 15]]))


@pytest.mark.parametrize(("payload", "mass"), [((), 2), (("3",), 5)])
def test_a_mass_obeys_newton_though_the_timestep_does_not_divide_the_sample(slider, payload, mass):
    cart = build_plant(slider | {"payload.mass": payload, "initial_output": (1.0,)})
    for _ in range(50):
        cart.advance(np.array([4.0]))
    assert cart.output[0] == pytest.approx(1 + 4 / mass / 2)


def test_a_blow_up_in_mujoco_ends_the_run(slider, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(RunError, match="diverged at k = 1"):
        build_plant(slider).advance(np.array([1e30]))


def test_a_payload_cannot_take_away_more_than_there_is(slider):
    with pytest.raises(RunError, match=r"payload\.mass: is -3"):
        build_plant(slider | {"payload.mass": ("-3",)})


def test_a_ball_joint_is_no_output(slider):
    with pytest.raises(ConfigError, match="neither a hinge nor a slide"):
        build_plant(slider | {"outputs": ("free",)})


@pytest.mark.parametrize(
    "data", [b"", b"<mujoco><worldbody>", b"<mujoco><oops/></mujoco>", b"\xff"]
)
def test_a_bad_mjcf_file_gets_one_line(slider, data):
    Path(slider["model.file"]).write_bytes(data)
    with pytest.raises(ConfigError, match=r"model\.file: .*slider\.xml") as caught:
        build_plant(slider)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    ("name", "changes", "text"),
    [
        ("arm", {"outputs": ("sholder", "elbow")}, "joint 'sholder'; did you mean 'shoulder'"),
        ("arm", {"inputs": ("elbow_torq", "x")}, "did you mean 'elbow_torque'"),
        ("arm", {"payload.body": "hnd"}, "did you mean 'hand'"),
        ("arm", {"payload.body": "xyz"}, "it has world, upper_arm"),
        ("arm", {"payload.body": ""}, "needs payload.body"),
        ("arm", {"payload.mass": ("1", "2")}, "expected one formula"),
        ("arm", {"model.file": "arn.xml"}, "did you mean 'arm.xml'"),
        ("arm", {"model.file": ""}, "model.file: is required"),
        ("arm", {"disturbance.expressions": ("1",)}, "no effect with model.type mujoco"),
        ("arm", {"model.type": "equations"}, "no effect with model.type equations"),
        ("tclab", {"model.dead_time": (1.0,)}, "no effect with model.type tclab"),
        ("tclab", {"outputs": ("t1",)}, "has 2, got 1"),
        ("tclab", {"initial_output": (30.0,)}, "always starts at 21"),
    ],
)
def test_mistakes_are_named(name, changes, text):
    with pytest.raises(ConfigError, match=text):
        build_plant(shipped(name).plant | changes)


@pytest.mark.parametrize("name", EXTRAS)
def test_a_missing_extra_is_named(edlmpc, monkeypatch, name):
    monkeypatch.setitem(sys.modules, EXTRAS[name], None)
    code, _, errors = edlmpc("simulate", name)
    assert code == 2 and f"the '{EXTRAS[name]}' extra" in errors and errors.count("\n") == 1


def test_the_lab_keeps_to_its_ceiling_and_then_tracks_again():
    log = simulate(shipped("tclab"))
    free = simulate(shipped("tclab", {"limits.output_max": 100.0}))
    assert 54.8 < log["t1"].max() < 55.5 and free["t1"].max() > 59
    assert np.abs(log.errors()[-10:]).max() < 0.5
    assert all(0 <= log[name].min() <= log[name].max() <= 100 for name in log.inputs)


def test_the_lab_is_seeded_quiet_and_leaves_the_global_generator_alone(capsys):
    def run(seed):
        lab, rows = build_plant(shipped("tclab").plant | {"seed": seed}), []
        for _ in range(400):
            lab.advance(np.array([50.0, 0.0]))
            rows.append((lab.output, lab.measurement))
        return np.array(rows).transpose(1, 0, 2)

    state = random.getstate()
    (true, read), again, other = run(1), run(1), run(2)
    assert random.getstate() == state and capsys.readouterr().out == ""
    assert (again == (true, read)).all() and (other[0] == true).all() and (other[1] != read).any()
    assert read / 0.3223 == pytest.approx(np.round(read / 0.3223))
    assert 0.1 < np.abs(true - read).max() < 0.6
    # The steady state of the lab's heat balance.
    rise = np.linalg.solve([[0.06, -0.01], [-0.01, 0.06]], [200 * 50 / 5720, 0])
    assert true[-1] == pytest.approx(21 + rise, abs=1e-3)
