"""An arm's model against closed forms and MuJoCo, and URDFs that are wrong."""

import re

import numpy as np
import pytest

from edlmpc_ros import Controller
from edlmpc_ros.errors import ConfigError
from edlmpc_ros.robots.arm.urdf import MAX_BYTES, read_urdf
from edlmpc_ros.scenario.build import constants_of
from edlmpc_ros.simulation.plant import build_plant
from support.arm import POSE, URDF, VELOCITIES, H, arm, gravity_torque, link, shaken

pytest.importorskip("pinocchio")
LOSSES = {"model.armature": [0.5, 0.1, 0.2], "model.damping": [3, 1, 2], "model.payload": 0.7}
FORMS = pytest.mark.parametrize("form", [{}, VELOCITIES], ids=["positions", "velocities"])


def test_the_first_command_is_the_gravity_torque_with_a_payload_and_a_locked_joint():
    given = arm(
        {"model.payload": 0.7, "model.initial_state.hinge": 1.1, "model.payload_link": "ram"}
    )
    controller = Controller(given.model(), given.settings())
    controller.step([np.nan] * 3, POSE)
    assert controller.step(POSE, POSE).u == pytest.approx(
        gravity_torque(0.1, -0.4, 0.7, 1.1), abs=1e-5
    )
    given = given.changed({"model.gravity_compensated": True})
    assert Controller(given.model(), given.settings()).step(POSE, POSE).u == pytest.approx(
        0, abs=1e-5
    )


def test_a_live_payload_changes_the_model():
    model = arm().model().with_constants(constants_of(arm({"model.payload": 2}).controller))
    assert model.holding_input(np.array(POSE)) == pytest.approx(gravity_torque(0.1, -0.4, 2))
    with pytest.raises(ConfigError, match=r"model\.payload: must be finite"):
        model.with_constants({"payload": -1})


@FORMS
@pytest.mark.parametrize("dead_time", [0, [0, 0.005, 0.01]])
def test_a_step_agrees_with_mujoco(form, dead_time):
    pytest.importorskip("mujoco")
    given = arm(form, LOSSES, {"model.dead_time": dead_time})
    model, plant = given.model(), build_plant(given.plant)
    predicted, real, _ = shaken(model, plant)
    # What the forces add in a step: the second difference, or the change of speed.
    added = np.diff(real[:, 3:], axis=0) if form else np.diff(real, 2, axis=0)
    misses = (predicted - real[1:])[:, -3:]
    assert (np.abs(misses).max(axis=0) < 0.03 * np.abs(added).max(axis=0)).all()


@FORMS
@pytest.mark.parametrize("friction", [0, [2, 1, 3]])
def test_slopes_are_those_of_evaluate(form, friction):
    given = arm(form, LOSSES, {"model.friction": friction, "model.dead_time": [0, 0.002, 0.007]})
    model, generator = given.model(), np.random.default_rng(0)
    rest = model.at_rest(np.r_[POSE, 0, 0, 0][: model.channel_count], np.zeros(3))
    point = rest + 2e-4 * generator.normal(size=model.size)
    slopes = [
        (model.evaluate(point + step, 0) - model.evaluate(point - step, 0)) / 2e-7
        for step in 1e-7 * np.eye(model.size)
    ]
    assert model.jacobian(point) == pytest.approx(np.transpose(slopes), rel=1e-5, abs=1e-8)
    value, jacobian = model.tangent(point, 0)
    assert value == pytest.approx(model.evaluate(point, 0), abs=1e-12)
    assert jacobian == pytest.approx(model.jacobian(point), abs=1e-10)
    change = model.evaluate(point, 0) - model.evaluate(rest, 0)
    assert model.pjm(rest, point) @ (point - rest) == pytest.approx(change, abs=1e-12)


def test_limits_come_from_the_urdf_where_the_file_has_none():
    settings = arm({"limits.input_max": [np.inf, 7, np.inf]}).settings()
    limits = settings.limits
    assert (limits.input_min, limits.input_max) == ((-100, -40, -60), (100, 7, 60))
    assert (limits.output_min, limits.output_max) == ((-0.1, -np.inf, -1.5), (0.4, np.inf, 1))
    assert limits.output_move_max == pytest.approx(np.array([0.5, 3, 2]) * H)
    assert settings.angles == (1,)


@pytest.mark.parametrize("bad", [np.inf, np.nan])
def test_a_reference_that_is_not_finite_is_not_taken_for_a_far_one(bad):
    given = arm()
    controller = Controller(given.model(), given.settings())
    held = controller.step(POSE, POSE).u
    result = controller.step(POSE, [bad, *POSE[1:]])
    assert result.status.value == "failed" and result.u == pytest.approx(held)


def test_a_joint_that_is_too_fast_now_is_not_ok_though_its_plan_slows_it():
    given = arm({"noise_filter": 0, "limits.input_min": -1e4, "limits.input_max": 1e4})
    statuses = []
    for share in (0.95, 1.1):
        controller = Controller(given.model(), given.settings())
        for k in range(6):
            result = controller.step([0.1, share * 3 * H * k, -0.4], [0.1, 2, -0.4])
            controller.applied(gravity_torque(0.1, -0.4))
        assert np.diff(result.prediction[:, 1]).max() < 1.02 * 3 * H
        statuses.append(result.status.value)
    assert statuses == ["ok", "output_limit"]


LAUGHS = '<!DOCTYPE robot [<!ENTITY a "ha"><!ENTITY b "&a;&a;">]><robot name="&b;"/>'


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (re.sub("<inertial>.*?</inertial>", "", URDF, flags=re.S), "<inertial> for its link 'ram'"),
        (URDF.replace('"reach"', '"reacher"'), "no joint 'reach'; did you mean 'reacher'"),
        (URDF.replace("prismatic", "planar"), "'reach' is planar"),
        (URDF.replace("prismatic", "screw"), "unknown type 'screw'"),
        (
            URDF.replace("</robot>", '<xacro:include filename="x"/></robot>'),
            "line 2. is still xacro",
        ),
        (URDF.replace('value="2"', 'value="${m}"'), "link 'boom': mass value is still xacro"),
        (URDF.replace('value="2"', 'value="2,5"'), "link 'boom': mass value needs 1 finite"),
        (URDF.replace('value="2"', 'value="nan"'), "link 'boom': mass value needs 1 finite"),
        (URDF.replace('value="2"', 'value="-2"'), "'boom', the mass is negative"),
        (URDF.replace('ixx="0.01"', 'ixx="-0.01"'), "the inertia is negative"),
        (URDF.replace('effort="60"', 'effort="0"'), "input_min: .* allows 'lift' no effort"),
        (URDF.replace('<parent link="base"', '<parent link="ram"'), "not one tree"),
        (URDF.replace('<child link="flap"', '<child link="ram"'), "two parents"),
        (URDF.replace('<child link="flap"', '<child link="x"'), "there is no link 'x'"),
        (URDF.replace('"1 0 0"', '"0 0 0"'), "axis has no direction"),
        (URDF[:-5], "not valid XML"),
        ("<sdf/>", "is no URDF"),
        (LAUGHS, "DOCTYPE"),
        (URDF + " " * MAX_BYTES, "limit of 5 MB"),
        (f"<robot>{'<link/>' * 501}</robot>", "limit of 500 links"),
        (None, "is no file"),
        ("\n", "is empty"),
        ('<robot name="arm"/>', "has no links"),
    ],
    ids=lambda value: str(value)[-20:].strip(),
)
def test_a_bad_urdf_gets_one_line_with_the_cause(text, cause, tmp_path):
    if text:
        (tmp_path / "arm.urdf").write_text(text)
    given = arm({"model.description": "", "model.file": str(tmp_path / "arm.urdf")})
    with pytest.raises(ConfigError, match=cause) as error:
        Controller(given.model(), given.settings())
    assert "\n" not in str(error.value)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252", "shift_jis"])
def test_a_file_is_read_whatever_its_declaration_says(encoding, tmp_path):
    text = '<?xml version="1.0" encoding="UTF-8"?><!-- 90° -->' + URDF[URDF.index("<robot") :]
    (tmp_path / "arm.urdf").write_bytes(text.encode(encoding))
    given = arm({"model.description": "", "model.file": str(tmp_path / "arm.urdf")})
    assert given.model().holding_input(np.array(POSE)) == pytest.approx(gravity_torque(0.1, -0.4))


def test_a_link_that_never_moves_may_have_any_inertia():
    text = URDF.replace('<link name="base"/>', link("base", -1))
    held = arm({"model.description": text}).model().holding_input(np.array(POSE))
    assert held == pytest.approx(gravity_torque(0.1, -0.4))


def test_only_masses_and_joints_reach_the_libraries():
    more = '<mujoco><include file="other.xml"/></mujoco>' + "<a>" * 5000 + "</a>" * 5000
    robot = read_urdf(URDF.replace("</robot>", f"{more}</robot>").encode("utf-16"))
    assert robot == read_urdf(URDF)
    assert set(re.findall(r"<(\w+)", robot.to_xml(stops=True))) == {
        *("robot", "link", "inertial", "origin", "mass", "inertia"),
        *("joint", "parent", "child", "axis", "limit"),
    }
