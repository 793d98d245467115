"""Plants that run freely over DDS.

The arm and the lab start from the shipped files as they are, as under `ros2 launch`. A busy
machine may stall them for a moment, so the tests judge the usual sample rather than the worst.
"""

import numpy as np
import pytest
from sensor_msgs.msg import JointState
from std_msgs.msg import Float64MultiArray

from edlmpc_ros.scenario.scenario import find_scenario
from support.scenarios import LAG, log_so_far, read_log, write
from support.stack import despite_stalls


def run(stack, name, *arguments):
    path, namespace = find_scenario(name), ("-r", "__ns:=/cell/left")
    controller = stack.start_file(path, *namespace, *arguments)
    plant = stack.start_file(path, *namespace, "-p", f"out:={stack.folder}", node="plant_simulator")
    assert stack.ended(plant) == 0
    controller.terminate()
    assert stack.ended(controller) == 0
    return read_log(stack.folder)


def test_the_arm_follows_its_trajectory_before_and_after_the_payload(stack):
    pytest.importorskip("mujoco")
    states = stack.listen("/cell/left/joint_states")
    commands = stack.listen("/cell/left/effort_controller/commands", Float64MultiArray)

    def check(log):
        assert len(log) == 501
        for joint in ("shoulder", "elbow"):
            error = np.abs(log[f"{joint}_ref"] - log[joint])
            assert np.ptp(log[joint]) > 1
            assert np.nanmedian(error[:250]) < 0.02 and np.nanmedian(error[250:]) < 0.02

    despite_stalls(lambda: run(stack, "arm"), check)
    assert (list(states[-1].name), states[-1].header.frame_id) == (["shoulder", "elbow"], "")
    assert (np.abs([command.data for command in commands]) <= [15, 5]).all()


def test_the_lab_rides_its_ceiling_on_simulated_time(stack):
    pytest.importorskip("tclab")

    def check(log):
        asked = log["t1"][log["t1_ref"] > 55]
        assert len(log) == 241
        assert np.median(asked) == pytest.approx(55, abs=0.7)
        for name in ("t1", "t2"):
            assert np.nanmedian(np.abs(log[f"{name}_ref"] - log[name])[-20:]) < 1

    def safely():
        log = run(stack, "tclab", "-p", "use_sim_time:=true")
        assert log["t1"].max() < 56.5
        assert all(
            0 <= log[name].min() <= log[name].max() <= 100 for name in ("heater1", "heater2")
        )
        return log

    despite_stalls(safely, check)


def test_a_free_run_logs_each_reference_at_its_own_sample_or_not_at_all(stack):
    """The test is a controller that traces every second sample late, with it as reference."""
    plant = {"plant.steps": 0, "plant.disturbance.expressions": "0.01*k"}
    path = write(stack.folder / "free.yaml", LAG, plant, {"plant.wait_for_controller": True})
    process = stack.start_file(path, "-p", f"out:={stack.folder}", node="plant_simulator")
    commands, traces = stack.talk("command"), stack.talk("edlmpc_controller/trace")
    heard = []

    def answer(sample):
        commands.publish(JointState(name=["torque"], effort=[0.0]))
        heard.append(sample)
        if len(heard) > 2 and len(heard) % 2:
            old = heard[-3]
            traces.publish(JointState(header=old.header, name=["angle:ref"], position=old.position))

    def often_traced():
        log = log_so_far(stack.folder, 60)
        return log is not None and np.isfinite(log["angle_ref"]).sum() > 20

    stack.node.create_subscription(JointState, "measurement", answer, 10)
    stack.until(often_traced)
    process.terminate()
    assert stack.ended(process) == 0
    log = read_log(stack.folder)
    traced = np.isfinite(log["angle_ref"])
    assert (~traced).sum() >= 20 and (log["angle_ref"] == log["angle"])[traced].all()


def start_lockstep_plant(stack, steps):
    """Return the simulator's process, the samples that it sends, and the command's publisher."""
    path = write(stack.folder / "lock.yaml", LAG, {"plant.steps": steps, "plant.lockstep": True})
    process = stack.start_file(path, "-p", f"out:={stack.folder}", node="plant_simulator")
    return process, stack.listen("measurement"), stack.talk("command")


def test_lockstep_logs_no_sample_whose_trace_ended_with_its_controller(stack):
    process, samples, commands = start_lockstep_plant(stack, 0)
    traces = stack.talk("edlmpc_controller/trace")
    first = stack.until(lambda: samples)[0].header

    def answer():
        commands.publish(JointState(header=first, name=["torque"], effort=[1.0]))
        traces.publish(JointState(header=first, name=["angle:ref"], position=[7.0]))

    stack.until(lambda: samples[-1].header != first, answer)
    stack.node.destroy_publisher(traces)
    second, seen = samples[-1].header, len(samples)
    last = JointState(header=second, name=["torque"], effort=[1.0])
    stack.until(lambda: len(samples) > seen + 30, lambda: commands.publish(last))
    process.terminate()
    assert stack.ended(process) == 0
    assert samples[-1].header == second and read_log(stack.folder)["angle_ref"] == 7


def test_lockstep_runs_with_a_controller_that_has_no_trace(stack):
    process, samples, commands = start_lockstep_plant(stack, 5)

    def answer():
        commands.publish(JointState(header=samples[-1].header, name=["torque"], effort=[1.0]))

    stack.until(lambda: samples)
    stack.until(lambda: process.poll() is not None, answer)
    log = read_log(stack.folder)
    assert process.returncode == 0 and log["torque"].tolist() == [1] * 6
    assert np.isnan(log["angle_ref"]).all()
