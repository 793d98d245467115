"""Sensors' clocks and rates, and the node's own clock."""

import math

import numpy as np
import pytest

from edlmpc_ros.estimate.estimator import Estimator
from edlmpc_ros.loop.states import Event, State
from support.sweep import chequered
from support.world import EPOCH, World, joints, ns

BOTH = ["timer", "measurement"]
TRIGGERS = pytest.mark.parametrize("trigger", BOTH)


def cruising(count=1, **values):
    """A joint that is asked for 1 rad/s, which takes a steady torque of 1."""
    world = World(joints(count, **values))
    world.at(0.5, lambda: world.trajectory([100], [[100] * count]))
    return world


def test_every_state_answers_every_event_and_only_a_sample_ends_the_safe_command():
    for state in State:
        for event in Event:
            assert state.after(event).safe or not state.safe or event is Event.SAMPLE
    assert {State.STOPPED.after(event) for event in Event} == {State.STOPPED}


@pytest.mark.parametrize(
    ("trigger", "rate", "pole"),
    chequered(BOTH, [3, 7, 10, 13, 19, 21, 28, 33, 47, 100, 977], [0, 0.6]),
)
def test_a_sensor_at_any_rate_causes_no_chatter_and_a_load_no_offset(trigger, rate, pole):
    world = cruising(trigger=trigger, noise_filter=pole)
    world.sensor(rate=rate)
    world.run(4).load += 0.5
    assert world.run(8).torques(10) == pytest.approx(0.5, abs=0.02)
    assert not world.counts["timeouts"] and len(world.steps) > 230


@TRIGGERS
@pytest.mark.parametrize("rate", [7, 28])
def test_a_quick_plant_at_an_odd_rate_settles(trigger, rate):
    model = {"model__transfer_functions": "1/(0.02*s + 1)", "weights__move": 0.1, "noise_filter": 0}
    world = World(joints(trigger=trigger, reference__expressions="1", **model), 50, 50)
    world.sensor(rate=rate, read=lambda: world.v)
    assert world.run(5).torques(4) == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(
    ("trigger", "offset", "which"),
    chequered(BOTH, [0.03, -0.08, 0.08, -0.3, -0.9, 5, -1.7e9], [0, 1]),
)
def test_any_offset_between_two_sensors_is_absorbed(trigger, offset, which):
    world = cruising(count=2, trigger=trigger)
    sensors = [world.sensor([0]), world.sensor([1], phase=0.002)]
    sensors[which].offset, sensors[which].drift = offset, 1e-3
    world.run(2).load += 0.5
    assert world.run(6).torques(6) == pytest.approx(0.5, abs=0.02)
    # Stamps that trail by less than the time-out are taken at their word.
    assert set(world.series("status", 1)) == {"ok"} or -0.5 < offset < -0.03


@TRIGGERS
@pytest.mark.parametrize("lasting", [False, True], ids=["one stamp", "step"])
@pytest.mark.parametrize(
    "shift", [0.02, 0.05, 0.1, 0.3, 0.9, 3600, -0.02, -0.05, -0.1, -0.3, -3600]
)
def test_a_bad_stamp_or_a_step_of_the_clock_costs_a_few_samples_and_no_kick(
    trigger, lasting, shift
):
    world = cruising(trigger=trigger)
    sensor = world.sensor()
    world.run(4.01)
    sensor.offset = shift
    world.run(0.05)
    sensor.offset *= lasting
    assert world.run(3).torques(3.5) == pytest.approx(1, abs=0.02)
    assert world.counts["bridged"] <= 3 and world.counts["clock steps"] == lasting


@pytest.mark.parametrize(
    ("trigger", "latency", "offset", "since"),
    chequered(BOTH, [0.1, 0.2, 0.35], [0, -1.7e9], [0, 2]),
)
def test_latency_is_found_and_allowed_for(trigger, latency, offset, since):
    world = cruising(trigger=trigger)
    sensor = world.sensor()
    sensor.offset = offset
    world.at(since - 1e-9, lambda: setattr(sensor, "latency", latency))
    world.run(3).load += 0.5
    assert world.run(11).torques(12) == pytest.approx(0.5, abs=0.02)
    assert float(world.health().values["latency a"]) == pytest.approx(latency, abs=0.051)


def test_latency_is_found_for_a_whole_message_though_a_part_was_once_not_finite():
    world = World(joints(2))
    sensor = world.sensor()
    sensor.offset, sensor.latency = -1000, 0.2
    sensor.fault = lambda values, stamp, delay: [([values[0], math.nan], stamp, delay)]
    world.run(0.5)
    sensor.fault = None
    # Only the first joint moves, and so shows its latency.
    world.run(0.5).trajectory([1], [[1, 0]])
    values = world.run(15).health().values
    assert (values["latency a"], values["latency b"]) == ("0.200000", "0.200000")


def test_a_clock_that_stood_is_not_taken_for_latency_for_long():
    world = cruising()
    sensor = world.sensor()
    world.run(2.01)
    sensor.silent = True
    world.run(0.3)
    sensor.silent, sensor.offset = False, -0.3
    assert world.run(8).torques(8) == pytest.approx(1, abs=0.02)
    assert float(world.health().values["latency a"]) == 0


def test_latency_beyond_the_time_out_ends_in_the_safe_command_with_its_reason():
    world = cruising(safety__timeout=0.2)
    world.sensor().latency = 0.3
    level, message, _ = world.run(8).health()
    assert level.name == "ERROR" and "a comes 0.3 s late" in message and world.u == 0


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        (lambda v, s, d: [], "b has not been heard"),
        (lambda v, s, d: [([math.nan], s, d)], "b is not finite"),
        (lambda v, s, d: [(v, 5, d)], "b has a stamp that does not follow"),
        (lambda v, s, d: [([0.25], 5, d)], "b repeats an earlier sample"),
    ],
)
def test_only_a_used_sample_feeds_the_time_out(fault, reason):
    world = cruising(count=2)
    world.sensor([0])
    sensor = world.sensor([1])
    world.run(2.01)
    sensor.fault = fault
    first = next(command.time for command in world.run(2).commands if command.safe)
    assert 2.5 < first < 2.57 and world.commands[-1].safe and reason in world.health().message


def test_a_sensor_slower_than_the_time_out_does_not_switch_the_loop_on_and_off():
    world = World(joints())
    world.sensor(rate=1)
    assert world.run(5).counts["timeouts"] == 1 and "came after 1 s" in world.health().message


def test_two_senders_on_one_topic_have_a_clock_each():
    world = cruising(count=2)
    for own, offset in ((0, 0.0), (1, -7.0)):
        read = lambda own=own: np.where(np.arange(2) == own, world.x, math.nan)  # noqa: E731
        world.sensor(read=read, phase=0.004 * own).offset = offset
    assert world.run(6).torques(4) == pytest.approx(1, abs=0.02)


@TRIGGERS
@pytest.mark.parametrize("step", [0.3, -0.3, 3600, -3600])
def test_a_step_of_the_systems_clock_changes_only_the_stamps(trigger, step):
    world = cruising(trigger=trigger)
    sensor = world.sensor()
    world.run(4.03)
    world.clock_step = sensor.offset = step
    assert world.run(2).torques(3.5) == pytest.approx(1, abs=0.02)
    assert 0 <= world.node_time - world.commands[-1].stamp < ns(0.07)


@TRIGGERS
@pytest.mark.parametrize("step", [0.3, -0.3, 3600, -3600])
def test_a_step_of_simulated_time_makes_no_jump_of_a_trajectory(trigger, step):
    world = World(joints(trigger=trigger), simulated=True)
    sensor = world.sensor()
    world.run(0.5).trajectory([100], [40])
    world.run(3.53)
    world.clock_step = sensor.offset = step
    positions = world.run(3).series("position", 3)[:, 0]
    assert np.abs(np.diff(positions)).max() < 0.6 * 0.05 * 2 and not world.commands[-1].safe
    assert np.abs(np.diff(world.series("reference", 3)[:, 0])).max() < 0.07


@pytest.mark.parametrize("offset", [0, -0.7, 0.3, -1.7e9])
@pytest.mark.parametrize("mode", ["auto", "now", "measurement"])
def test_the_commands_stamp(offset, mode):
    world = World(joints(command__stamp=mode))
    world.sensor().offset = offset
    age = (world.run(1.02).node_time - world.commands[-1].stamp) / 1e9
    inherited = mode == "measurement" or (mode == "auto" and not offset)
    assert age == pytest.approx(0.02 - offset if inherited else 0.0074, abs=1e-4)


def test_the_search_for_latency_does_not_make_a_slow_node_ever_later(monkeypatch):
    world, advance = cruising(), Estimator.advance
    world.sensor().offset = -0.1

    def slowly(*arguments, **named):
        world.stalled_until = max(world.stalled_until, world.time) + 0.15 * world.period
        return advance(*arguments, **named)

    world.run(2)
    monkeypatch.setattr(Estimator, "advance", slowly)
    assert world.run(10).counts["skipped samples"] > 10 and not world.counts["timeouts"]
    assert np.diff(world.series("time")).max() < 8 * world.period


def test_a_backlog_gets_one_command():
    world = cruising(trigger="measurement")
    world.sensor()
    world.run(4.01).stalled_until = 4.335
    world.run(1)
    assert sum(abs(command.time - 4.335) < 1e-3 for command in world.commands) == 1
    assert world.torques(3.5) == pytest.approx(1, abs=0.02) and not world.counts["bridged"]


@TRIGGERS
@pytest.mark.parametrize("pace", [0.3, 3])
def test_a_plant_on_a_clock_of_another_pace_gets_no_step_without_a_sample(trigger, pace):
    world = World(joints(trigger=trigger))
    sensor = world.sensor(rate=20 * pace)
    sensor.offset, sensor.drift = -1.7e9, pace - 1
    world.run(5)
    assert set(world.series("status")) == {"ok"}
    assert world.steps[-1].k == pytest.approx(100 * pace, abs=3)


@pytest.mark.parametrize("cause", ["a step", "a coarse clock"])
def test_ticks_that_simulated_time_makes_late_leave_no_lasting_delay(cause):
    world = World(joints(), simulated=True)
    sensor = world.sensor()
    world.run(1.02)
    if cause == "a step":
        world.clock_step = sensor.offset = 0.8 * world.period
    else:
        world.tick = lambda: world.deliver(0.8 * world.period, world.loop.on_timer)
    first = len(world.run(1).commands)
    for _ in range(20):
        world.run(world.period)
        age = world.commands[-1].time + world.clock_step - (world.stepper.slot - EPOCH) / 1e9
        assert 0 < age < world.period / 3
    assert len(world.commands) == first + 20


def test_a_formula_does_not_follow_a_step_of_simulated_time():
    world = World(joints(reference__expressions="0.1*t"), simulated=True)
    sensor = world.sensor()
    world.run(1.03)
    world.clock_step = sensor.offset = 100
    assert world.run(2).x == pytest.approx(0.3, abs=0.02)


@pytest.mark.parametrize("gaps", [[0.003] * 40, [0.0, 0.021, 0.008, 0.013] * 5])
def test_a_first_message_that_was_late_by_itself_leaves_no_latency(gaps):
    world = World(joints())
    world.run(1).measure([0], [0.0], world.node_time - 200_000_000)
    for number, gap in enumerate(gaps):
        age = 0.2 * (1 - (number + 1) / len(gaps)) * (gaps[0] > 0)
        world.run(gap).measure([0], [1e-6 * number], world.node_time - round(age * 1e9))
    world.sensor()
    assert set(world.run(4).series("status", 3)) == {"ok"}
