"""What a real node sends when things go wrong."""

import math
import signal
from pathlib import Path

import pytest
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus
from rcl_interfaces.srv import SetParameters
from rosgraph_msgs.msg import Clock

from edlmpc_ros.ros.messages import to_stamp
from support.scenarios import LAG
from support.stack import Lockstep, joint_state, parameters

SAFE = -0.25
GUARDED = {"reference.expressions": "1", "safety.input": SAFE, "limits.input_max": 0.5}
PATIENT = {"safety.timeout": math.inf}


def last(commands):
    return commands[-1].effort[0] if commands else None


@pytest.mark.parametrize("trigger", ["timer", "measurement"])
def test_silence_brings_the_safe_command_and_data_ends_it(stack, trigger):
    stack.start(LAG, GUARDED, {"trigger": trigger})
    commands, reports = stack.listen("command"), stack.listen("/diagnostics", DiagnosticArray)
    sensor = stack.talk("measurement")

    def report():
        status = reports[-1].status[0] if reports else DiagnosticStatus()
        return {"level": status.level, **{item.key: item.value for item in status.values}}

    def sense(angle=0.2):
        sensor.publish(joint_state(stack.now(), angle=angle))

    stack.until(lambda: report().get("active limits") == "input_max torque", sense)
    assert float(report()["tracking error angle"]) == 0.8
    assert {"status", "solve time", "overruns", "sample age"} <= set(report())
    stack.until(lambda: last(commands) == SAFE, lambda: sense(math.nan))
    stack.until(lambda: report()["level"] == DiagnosticStatus.ERROR)
    assert int(report()["bridged"]) > 0 and float(report()["sample age"]) > 0.25
    stack.until(lambda: last(commands) == 0.5, sense)
    assert all(-10 < command.effort[0] <= 0.5 for command in commands)
    assert stack.output().count("status bridged") <= 2


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_sends_the_safe_command_first(stack, number):
    process = stack.start(LAG, GUARDED, PATIENT)
    plant = Lockstep(stack)
    assert plant.step(0) == 0.5
    process.send_signal(number)
    stack.until(lambda: last(plant.commands) == SAFE)
    assert stack.ended(process) == 0


def test_an_error_sends_the_safe_command_and_leaves_the_node_unconfigured(stack):
    model = {
        "model.type": "python",
        "model.equations": [],
        "model.function": "support.plants:fragile",
    }
    stack.start(LAG, GUARDED, PATIENT, model)
    plant = Lockstep(stack)
    assert plant.step(0) == 0.5
    stack.until(lambda: last(plant.commands) == SAFE, lambda: plant.send(13))
    assert stack.state() == "unconfigured" and "KeyError: 'unlucky'" in stack.output()
    assert stack.transition("configure") and stack.transition("activate")
    assert plant.step(0) == 0.5


@pytest.mark.parametrize("trigger", ["timer", "measurement"])
def test_simulated_time_may_stand_still_and_jump_back(stack, trigger):
    values = {"trigger": trigger, "limits.input_max": 9, "safety.timeout": 1.0}
    stack.start(LAG, GUARDED, values, arguments=["-p", "use_sim_time:=true"])
    commands, reports = stack.listen("command"), stack.listen("/diagnostics", DiagnosticArray)
    clock, sensor = stack.talk("/clock", Clock), stack.talk("measurement")
    for start in (500, 3):
        ticks = iter(range(start * 10**9, (start + 60) * 10**9, 5_000_000))

        def advance(ticks=ticks):
            now = next(ticks)
            clock.publish(Clock(clock=to_stamp(now)))
            if now % 20_000_000 == 0:
                sensor.publish(joint_state(now, angle=1.0))

        def answered(start=start):
            return sum(start <= c.header.stamp.sec < start + 60 for c in commands) > 10

        stack.until(answered, advance, 0.005)
        # Two reports are more than the time-out by the wall clock, but no time at all by /clock.
        wanted = len(reports) + 3
        stack.until(lambda wanted=wanted: len(reports) >= wanted)
    assert all(abs(command.effort[0]) < 1e-9 for command in commands)


def test_the_loop_steps_while_a_change_is_being_built(stack):
    model = {"model.equations": "angle[k] = 0.9*angle[k-1] + 0.1*tanh(torque[k-1])"}
    stack.start(LAG, model, PATIENT, {"trigger": "measurement"})
    plant = Lockstep(stack)
    plant.step(0)
    service = "edlmpc_controller/set_parameters"
    answer = stack.call_async(SetParameters, service, parameters=parameters({"horizon": 1000}))
    while not answer.done():
        plant.step(0)
    assert answer.result().results[0].successful and plant.k > 8


def test_a_node_starts_no_blas_threads(stack, monkeypatch):
    def threads(setting):
        monkeypatch.setenv("OPENBLAS_NUM_THREADS", setting)
        process = stack.start(LAG, arguments=["-r", f"__ns:=/n{setting}"])
        assert stack.state(f"/n{setting}/edlmpc_controller") == "active"
        names = [path.read_text() for path in Path(f"/proc/{process.pid}/task").glob("*/comm")]
        return sum(name.startswith("python") for name in names)

    assert threads("8") == threads("1")
