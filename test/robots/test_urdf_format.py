"""All of a URDF that bears on dynamics or limits is used, or named, or refused."""

import csv

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from edlmpc_ros import ConfigError
from edlmpc_ros.scenario.preset import preset_for
from edlmpc_ros.simulation.closed_loop import ClosedLoop
from edlmpc_ros.simulation.plant import build_plant
from support.arm import POSE, URDF, arm, limit, shaken

pytest.importorskip("pinocchio")
LIFT, HINGE = limit(-1.5, 1, 60, 2), limit(-2, 2, 5, 1)


def changed(old, new, *parts):
    assert old in URDF
    return arm({"model.description": URDF.replace(old, new)}, *parts)


def mimic(attributes, *parts):
    return changed(HINGE, f"{HINGE}<mimic {attributes}/>", *parts)


def test_a_quaternion_turns_a_joint_as_its_angles_do():
    angles, old = [0.4, -1.1, 2.0], 'xyz="0 0 0.3" rpy="0 0 0"'
    quaternion = " ".join(map(str, 3 * Rotation.from_euler("xyz", angles).as_quat()))
    turns = 'rpy="0.4 -1.1 2.0"', f'quat_xyzw="{quaternion}"'
    one, other = (
        changed(old, f'xyz="0 0 0.3" {turn}').model().holding_input(np.array(POSE))
        for turn in turns
    )
    assert other == pytest.approx(one) and other != pytest.approx(
        arm().model().holding_input(np.array(POSE))
    )


def test_a_mimic_joint_that_stays_level_weighs_on_its_leader_as_a_point_does():
    reach, _, lift = POSE
    held = mimic('joint="lift" multiplier="-1" offset="0.3"').model().holding_input(np.array(POSE))
    assert held[2] == pytest.approx(-9.81 * (2 * 0.2 + 0.5 + reach + 0.5 * 0.1) * np.cos(lift))


def test_a_mimic_joint_moves_as_under_mujocos_equality_and_has_the_right_slopes():
    pytest.importorskip("mujoco")
    given = mimic('joint="lift" multiplier="-2" offset="0.3"', {"model.armature": [0.1]})
    model, plant = given.model(), build_plant(given.plant)
    assert plant.initial_input == pytest.approx(model.holding_input(np.array(POSE)), abs=1e-5)
    predicted, real, regressor = shaken(model, plant)
    misses, added = predicted - real[1:], np.diff(real[1:], 2, axis=0)
    assert (np.abs(misses).max(axis=0) < 0.03 * np.abs(added).max(axis=0)).all()
    slopes = [
        (model.evaluate(regressor + step, 0) - model.evaluate(regressor - step, 0)) / 2e-7
        for step in 1e-7 * np.eye(model.size)
    ]
    assert model.jacobian(regressor) == pytest.approx(np.transpose(slopes), rel=1e-5, abs=1e-8)
    assert model.tangent(regressor, 0)[0] == pytest.approx(model.evaluate(regressor, 0))


def test_soft_limits_and_those_of_a_mimic_joint_narrow_the_leaders():
    limits = mimic('joint="lift" multiplier="-4" offset="1"').settings().limits
    assert (limits.output_min[2], limits.output_max[2]) == (-0.25, 0.75)
    assert limits.output_move_max[2] == pytest.approx(0.25 * 0.005)
    for soft, ends in ((-0.7, (-0.7, 1)), (3, (-1.5, 1))):
        text = f'{LIFT}<safety_controller soft_lower_limit="{soft}" soft_upper_limit="3"/>'
        limits = changed(LIFT, text).settings().limits
        assert (limits.output_min[2], limits.output_max[2]) == ends


CONTROL = """<ros2_control><joint name="lift"><command_interface name="effort">
<param name="max">3</param></command_interface></joint></ros2_control></robot>"""


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        (
            LIFT,
            LIFT.replace("/>", ' acceleration="5" jerk="9"/>'),
            "acceleration, limit jerk (lift)",
        ),
        (LIFT, f'{LIFT}<dynamics damping="2" mu_coulomb="1"/>', "mu_coulomb, damping (lift)"),
        (LIFT, f'{LIFT}<safety_controller k_velocity="2"/>', "k_velocity (lift)"),
        ("</robot>", CONTROL, "min and max for ros2_control (lift)"),
        ('"hinge" type="revolute"', '"hinge" type="floating"', "to be fixed (hinge)"),
        (HINGE, limit(1, 2, 5, 1), "outside its range; give model.initial_state.NAME (hinge)"),
        (limit(0, 0, 40, 3), "", "nothing limits the effort of turn"),
    ],
)
def test_what_is_not_used_is_named(old, new, words):
    assert not preset_for(arm().controller).doubts()
    (doubt,) = preset_for(changed(old, new).controller).doubts()
    assert words in doubt


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('name="crane"', 'name="crane" version="1.3"', "has the version '1.3'"),
        ('rpy="0 0 0"', 'quat_xyzw="0 0 0 0"', "must be a rotation"),
        ('rpy="0 0 0"', 'rpy="1 0 0" quat_xyzw="0 0 0 1"', "without rpy"),
        (HINGE, f'{HINGE}<mimic joint="nothing"/>', "'nothing', which is no joint"),
        (HINGE, f'{HINGE}<mimic joint="hinge"/>', "form a circle"),
    ],
)
def test_what_cannot_be_understood_is_refused(old, new, words):
    with pytest.raises(ConfigError, match=words):
        changed(old, new).model()


@pytest.mark.parametrize("name", ["Revolute 1", "7", "=a$_[1]$", "a/velocity", "wrist_twist"])
def test_any_name_of_a_joint_is_a_channels_and_stays_text(name, edlmpc, tmp_path):
    pytest.importorskip("mujoco")
    more = {"outputs": ["reach", "turn", name], "plant.steps": 5}
    given = changed('name="lift"', f'name="{name}"', more)
    assert ClosedLoop(given).stepper.tuning.positions == {0, 1, 2}
    (tmp_path / "arm.yaml").write_text(given.to_text())
    assert edlmpc("simulate", tmp_path / "arm.yaml", "--out", tmp_path)[0] == 0
    header = next(csv.reader((tmp_path / "log.csv").read_text().splitlines()))
    assert header[4] == "'" * name.startswith("=") + name
