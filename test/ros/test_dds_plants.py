"""The plants that are not our equations, free-running over DDS.

The nodes start from the shipped files as they are, as under `ros2 launch`. A busy machine may
stall them for a moment, so the tests judge the usual sample rather than the worst.
"""

import numpy as np
import pytest
from std_msgs.msg import Float64MultiArray

from edlmpc_ros.scenario.scenario import find_scenario
from support.scenarios import read_log


def run(stack, name, *arguments):
    path, namespace = find_scenario(name), ("-r", "__ns:=/cell/left")
    stack.start_file(path, *namespace, *arguments)
    plant = stack.start_file(path, *namespace, "-p", f"out:={stack.folder}", node="plant_simulator")
    assert stack.ended(plant) == 0
    return read_log(stack.folder)


def test_the_arm_follows_its_trajectory_before_and_after_the_payload(stack):
    pytest.importorskip("mujoco")
    states = stack.listen("/cell/left/joint_states")
    commands = stack.listen("/cell/left/effort_controller/commands", Float64MultiArray)
    log = run(stack, "arm")
    assert len(log) == 501 and list(states[-1].name) == ["shoulder", "elbow"]
    assert states[-1].header.frame_id == ""
    assert (np.abs([command.data for command in commands]) <= [15, 5]).all()
    for joint in ("shoulder", "elbow"):
        error = np.abs(log[f"{joint}_ref"] - log[joint])
        assert np.ptp(log[joint]) > 1
        assert np.nanmedian(error[:250]) < 0.02 and np.nanmedian(error[250:]) < 0.02


def test_the_lab_rides_its_ceiling_on_simulated_time(stack):
    pytest.importorskip("tclab")
    log = run(stack, "tclab", "-p", "use_sim_time:=true")
    asked = log["t1"][log["t1_ref"] > 55]
    assert len(log) == 241 and log["t1"].max() < 56.5
    assert np.median(asked) == pytest.approx(55, abs=0.7)
    for name, heater in (("t1", "heater1"), ("t2", "heater2")):
        assert np.median(np.abs(log[f"{name}_ref"] - log[name])[-20:]) < 1
        assert 0 <= log[heater].min() <= log[heater].max() <= 100
