"""Signals and unmeasured outputs in real time."""

import math

import numpy as np
import pytest

from edlmpc_ros.errors import ConfigError
from edlmpc_ros.loop.integer_commands import WholeNumbers
from support.scenarios import rms
from support.world import EPOCH, World, joints, ns

LOADED = joints(signals=["load"], model__transfer_functions=["1/(s^2 + s)"] * 2)
SPEED_FIRST = joints(
    outputs=["speed", "a"],
    unmeasured=["speed"],
    model__type="equations",
    model__transfer_functions=[],
    model__equations=["da/dt = speed", "dspeed/dt = a_torque - speed"],
)


def loaded(**more):
    world = World(LOADED | {name.replace("__", "."): value for name, value in more.items()})
    world.sensor()
    return world


def wave(time):
    return 3 * np.sin(2 * np.asarray(time))


def shake(world):
    """The load is held over each period, as the model has it."""
    world.load = wave([world.time])
    world.at(world.time + world.period, lambda: shake(world))


def preview(world, offset=0.0):
    times = np.arange(0, 1.5, world.period)
    world.tell([0], wave(world.time + times)[:, None], EPOCH + ns(world.time + offset), times)
    world.at(world.time + 4 * world.period, lambda: preview(world, offset))


def error_under_a_wave(connect):
    world = loaded(trigger="measurement")
    world.at(0, lambda: shake(world))
    connect(world)
    world.run(8)
    assert set(world.series("status", 1)) == {"ok"}
    return rms(world.series("position", 4) - world.series("reference", 4))


def test_a_signal_is_fed_forward_and_a_preview_does_better_by_any_clock():
    blind = error_under_a_wave(lambda world: world.sender(lambda: np.zeros(1)))
    told = error_under_a_wave(lambda world: world.sender(lambda: wave([world.time])))
    ahead = [
        error_under_a_wave(lambda world, by=offset: preview(world, by))
        for offset in (0, -0.4, 0.3, 1e6)
    ]
    assert told < blind / 2 and ahead[0] < told / 2
    assert ahead == pytest.approx([ahead[0]] * 4, rel=0.05)


def test_no_command_goes_out_before_the_signals():
    world = loaded().run(1)
    _, message, values = world.health()
    assert not world.commands and message == "waiting for the signals"
    assert values["reason"] == "the signal load has not been heard"
    world.sender(lambda: np.ones(1)).offset = -100
    values = world.run(1).health().values
    assert values["status"] == "ok" and 0 <= float(values["signal age load"]) <= 0.05
    assert float(values["clock offset load"]) == pytest.approx(100, abs=0.001)


def stuck():
    first = []
    return lambda v, s, d: first.append(s) or [(v, first[0], d)]


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        (lambda v, s, d: [], "has not been heard"),
        (lambda v, s, d: [([math.nan], s, d)], "is not finite"),
        (lambda v, s, d: [([math.inf], s, d)], "is not finite"),
        (stuck(), "repeats an earlier sample"),
        (lambda v, s, d: [(v, EPOCH - (s - EPOCH), d)], "has a stamp that does not follow"),
    ],
)
def test_a_bad_signal_ends_in_the_safe_command_and_a_good_one_ends_that(fault, reason):
    world = loaded(signal__timeout=0.8, safety__input=0.25)
    sender = world.sender(lambda: np.zeros(1))
    world.run(1)
    sender.fault = fault
    world.run(0.7)
    assert world.steps[-1].status == "bridged" and not world.commands[-1].safe
    level, message, _ = world.run(0.3).health()
    assert level.name == "ERROR" and f"the signal load {reason}" in message
    assert world.commands[-1].safe and world.u == 0.25
    sender.fault = None
    assert world.run(0.5).health().values["status"] == "ok"


def test_a_sender_slower_than_the_time_out_does_not_restart_the_loop():
    world = loaded(signal__timeout=0.3)
    world.sender(lambda: np.zeros(1), rate=2)
    assert "more than signal.timeout" in world.run(3.1).health().message
    assert world.counts["timeouts"] == 1 and not len(world.series("k", 0.5))


def test_a_plan_sent_once_plays_by_its_stamp_and_times_out_after_its_last_point():
    world = loaded(signal__timeout=0.3).run(2)
    world.tell([0], [[0.0], [4.0]], world.node_time - ns(1), (0, 4))
    world.run(2)
    assert world.controller.signals[0] == pytest.approx(3, abs=0.06)
    assert not world.run(1.2).commands[-1].safe and world.run(0.2).commands[-1].safe


def test_a_newer_preview_takes_over_only_from_its_first_point():
    world = loaded()
    world.tell([0], [[1.0], [1.0]], 0, (0, 2))
    world.run(0.5).tell([0], [[5.0], [5.0]], 0, (1, 3))
    assert world.run(0.9).controller.signals == 1 and world.run(0.2).controller.signals == 5


def test_each_sender_has_its_own_clock_and_time_out():
    world = loaded(signals=["load", "wind"], model__transfer_functions=["1/(s^2 + s)"] * 3)
    world.sender(lambda: np.zeros(1)).offset = 50
    wind = world.sender(lambda: np.zeros(1), [1], rate=7)
    wind.offset = -3
    assert (
        set(world.run(2).series("status", 0.5)) == {"ok"} and not world.counts["dropped messages"]
    )
    wind.silent = True
    assert world.run(1).health().values["reason"] == "the signal wind has not been heard"


def test_latency_is_found_under_a_signal():
    world = World(LOADED)
    world.sensor().latency = 0.2
    world.at(0, lambda: shake(world))
    world.sender(lambda: wave([world.time]))
    world.setpoint(1.0)
    assert float(world.run(12).health().values["latency a"]) == pytest.approx(0.2)
    assert world.x == pytest.approx(1, abs=0.15)


def test_an_unmeasured_first_output_is_tracked_and_never_times_out():
    world = World(SPEED_FIRST | {"weights.output": [1, 0]})
    world.sensor([1], read=lambda: world.x)
    world.setpoint(0.7, 0.0)
    values = world.run(5).health().values
    assert world.v == pytest.approx(0.7, abs=1e-3) and set(world.series("status")) == {"ok"}
    assert abs(float(values["tracking error speed"])) < 1e-3 and "clock offset a" in values


def test_with_no_reference_an_unmeasured_output_holds_its_first_estimate():
    world = World(SPEED_FIRST | {"weights.output": [1, 0], "model.initial_state.speed": 0.4})
    world.sensor([1], read=lambda: world.x)
    assert world.run(6).v == pytest.approx(0.4, abs=1e-3)


def test_an_estimated_plant_gets_over_latency_and_a_time_out():
    world = World(SPEED_FIRST | {"weights.output": [0, 1], "measurement.max_change": 0.5})
    sensor = world.sensor([1], read=lambda: world.x)
    sensor.latency = 0.2
    world.setpoint(0.0, 1.0)
    assert float(world.run(8).health().values["latency a"]) == pytest.approx(0.2)
    sensor.silent = True
    assert world.run(1).health().values["reason"] == "a has not been heard"
    sensor.silent, world.load = False, np.ones(1)
    assert world.run(8).x == pytest.approx(1, abs=0.01)


def test_max_error_watches_the_estimate():
    limits = {"limits.input_max": 1, "safety.max_error": [0.5, math.inf], "weights.output": [1, 0]}
    world = World(SPEED_FIRST | limits)
    world.sensor([1], read=lambda: world.x)
    world.setpoint(3.0, 0.0)
    values = world.run(2).health().values
    assert values["state"] == "stopped" and "the error of speed" in values["reason"]


def test_an_input_cannot_start_from_an_unmeasured_output():
    with pytest.raises(ConfigError, match="initial_input_from: speed is unmeasured"):
        World(SPEED_FIRST | {"initial_input_from": ["speed"]})


def test_the_norm_limit_is_named_and_survives_rounding():
    world = World(joints(2, limits__input_norm=2))
    world.sensor()
    world.setpoint(50.0, 30.0)
    assert world.run(0.5).health().values["active limits"] == "input_norm"
    whole = WholeNumbers(("a", "b"), {0: (-9, 9), 1: (-9, 9)})
    plan = np.array([[1.6, 1.1], [0.6, -0.6]])
    assert whole.round(plan, math.inf, 2).tolist() == [[1, 1], [1, -1]]
