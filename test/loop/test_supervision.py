"""Sensors and actuators that lie."""

import math

import numpy as np
import pytest

from edlmpc_ros import ConfigError, Limits, Settings
from edlmpc_ros.loop.integer_commands import WholeNumbers
from support.scenarios import LAG, run, write
from support.world import World, joints, ns

WHEEL = {"model__transfer_functions": "1/(s + 1)", "weights__move": 0.1}


@pytest.mark.parametrize("length", [1, 2, 5])
@pytest.mark.parametrize("rate", [20, 28])
def test_wild_readings_are_bridged(length, rate):
    world = World(joints(measurement__max_change=0.1))
    sensor = world.sensor(rate=rate)
    # Faster than max_change in a sample: it bounds the surprise, and not the speed.
    world.run(0.5).trajectory([100], [300])
    world.run(5.01)
    sensor.fault = lambda v, s, d: [([-math.pi], s, d)]
    world.run(length / rate)
    sensor.fault = None
    assert world.run(1).torques(5) == pytest.approx(3, abs=0.02)
    # Of a faster sensor, only the reading nearest to each slot is looked at.
    assert length * 20 // rate <= world.counts["outliers"] <= length
    assert ("outliers" in world.health().message) == bool(world.counts["outliers"])


@pytest.mark.parametrize("after", range(6))
@pytest.mark.parametrize(("speed", "rate"), [(0, 20), (4, 20), (0, 100), (4, 40)])
def test_wild_readings_do_not_vouch_for_each_other_just_after_a_start(after, speed, rate):
    """At 4 rad/s the plant moves by twice max_change in a sample, which is to be believed."""
    world = World(joints(measurement__max_change=0.1))
    world.v += speed
    sensor = world.sensor(rate=rate)
    while len(world.steps) <= after:
        world.run(0.01)
    sensor.fault = lambda v, s, d: [([v[0] + 1e3], s, d)]
    world.run(0.2)
    sensor.fault = None
    assert world.run(10).counts["outliers"] >= 4 and (speed or not world.counts["timeouts"])
    # Left to itself, it would coast for as many radians as its speed.
    assert np.abs(world.series("position")).max() <= speed
    resumed = world.steps[-1 if world.counts["timeouts"] else 0]
    assert world.x == pytest.approx(resumed.reference, abs=1e-3)


def test_a_wild_first_reading_does_not_become_the_reference():
    world = World(joints(measurement__max_change=0.5))
    sensor = world.sensor()
    sensor.fault = lambda v, s, d: [([-math.pi], s, d)]
    world.run(0.01)
    sensor.fault = None
    assert not world.run(1).torques().any()


@pytest.mark.parametrize("timeout", [0, math.inf])
@pytest.mark.parametrize("part", ["x", "v"])
def test_a_real_jump_is_taken_up_and_is_no_speed(timeout, part):
    world = World(joints(measurement__max_change=0.1, safety__timeout=timeout))
    world.sensor()
    setattr(world.run(2.01), part, np.array([1.0 if part == "x" else 5.0]))
    assert world.run(6).x == pytest.approx(0, abs=1e-3)
    assert world.counts["jumps"] >= 1 and not world.counts["timeouts"]
    assert part == "v" or world.series("position").min() > -0.15


def test_lasting_nonsense_ends_in_the_safe_command():
    world = World(joints(measurement__max_change=0.1))
    sensor = world.sensor()
    world.run(1)
    sensor.noise = 100
    assert "measurement.max_change" in world.run(5).health().message
    assert not world.torques().any() and world.counts["timeouts"] == 1


@pytest.mark.parametrize("when", [0.1, 0.4, 4])
@pytest.mark.parametrize("quantum", [1e-9, 0.005])
def test_a_frozen_sensor_brings_the_safe_command_until_it_moves(when, quantum):
    world = World(joints(safety__frozen_time=0.2, reference__expressions="0.5 + (t > 5)", **WHEEL))
    sensor = world.sensor(read=lambda: np.round(world.v / quantum) * quantum)
    value = sensor.read() if world.run(when) else None
    sensor.fault = lambda v, s, d: [(value.tolist(), s, d)]
    assert "a repeats one value" in world.run(7).health().message and world.u == 0
    assert world.counts["timeouts"] == 1
    sensor.fault = None
    assert world.run(5).v == pytest.approx(1.5, abs=0.02)


@pytest.mark.parametrize("quantum", [1e-12, 0.001, 0.02])
@pytest.mark.parametrize("limit", [20, 0.3])
@pytest.mark.parametrize("pole", [0, 0.6])
def test_a_sound_sensor_at_rest_or_at_a_limit_is_not_frozen(quantum, limit, pole):
    values = {"reference__expressions": "0.503*(t > 2)", "limits__input_max": limit, **WHEEL}
    world = World(joints(safety__frozen_time=0.3, noise_filter=pole, **values))
    world.sensor(read=lambda: np.round(world.v / quantum) * quantum)
    assert not world.run(40).counts["timeouts"]


def test_a_lasting_error_stops_the_loop_for_good_and_a_passing_one_does_not():
    world = World(joints(safety__max_error=0.6, safety__input=-0.1))
    world.sensor()
    world.run(1).setpoint(1)
    assert not world.run(3).commands[-1].safe
    world.load -= 30
    world.run(2).load += 30
    world.x, world.v = np.ones(1), np.zeros(1)
    level, message, values = world.run(1).health()
    assert (level.name, values["state"], world.u) == ("ERROR", "stopped", -0.1)
    assert "safety.max_error" in message


def test_the_offline_run_is_supervised_too(edlmpc, tmp_path):
    values = {"reference.expressions": "1", "limits.input_max": 0.2, "safety.max_error": 0.5}
    log = run(LAG, values)
    assert log["torque"][:14] == pytest.approx(0.2) and not log["torque"][14:].any()
    code, _, errors = edlmpc("simulate", write(tmp_path / "file.yaml", LAG, values))
    assert code == 1 and "safety.max_error" in errors


@pytest.mark.parametrize("delay", [1e-4, 0.06])
@pytest.mark.parametrize("rate", [7, 20, 100])
def test_an_echo_changes_nothing_and_an_emergency_stop_winds_nothing_up(delay, rate):
    worlds = [
        World(joints(reference__expressions="0.5", applied__topic=t, **WHEEL))
        for t in ("applied", [])
    ]
    worlds[0].echo(rate, delay)
    for world in worlds:
        world.sensor(read=lambda world=world: world.v)
        world.run(2)
    assert worlds[0].torques() == pytest.approx(worlds[1].torques(), abs=1e-10)
    for world in worlds:
        world.override = np.zeros(1)
        world.run(4)
    assert worlds[0].u < 1.5 and worlds[1].u > 19 and "overridden" in worlds[0].health().message
    worlds[0].override = None
    assert max(worlds[0].run(0.05).v for _ in range(80)) < 0.75
    assert worlds[0].v == pytest.approx(0.5, abs=1e-3)


def test_a_move_does_not_run_on_behind_an_emergency_stop():
    world = World(joints(applied__topic="applied"))
    world.sensor()
    world.echo(20)
    world.run(1).trajectory([10], [4])
    world.run(2).override = np.zeros(1)
    world.run(4).override = None
    assert max(world.run(0.05).v for _ in range(240)) < 0.7
    assert world.x == pytest.approx(4, abs=0.01)


def test_the_reference_does_not_race_along_with_a_plant_that_another_drives():
    world = World(joints(applied__topic="applied"))
    world.sensor()
    world.echo(20)
    world.run(1).trajectory([10], [4])
    world.run(2).override = np.full(1, -1.5)
    world.run(4).override = None
    references, positions = (world.series(name, 4)[:, 0] for name in ("reference", "position"))
    moves = np.diff(references) != 0
    assert 0 < moves.mean() < 0.3 and np.abs(references - positions).max() < 5 * 1.5 * world.period
    assert references[1:][moves] == pytest.approx(positions[1:][moves], abs=0.03)
    assert world.run(25).x == pytest.approx(4, abs=0.01)


def test_a_hand_over_starts_from_what_is_applied():
    world = World(joints(applied__topic="applied"))
    world.override, world.load = np.array([3.0]), np.array([-3.0])
    world.echo(20)
    world.run(0.2).sensor()
    world.run(0.3).override = None
    assert world.run(1).torques() == pytest.approx(3)


def test_a_mux_that_says_nothing_brings_the_safe_command():
    world = World(joints(applied__topic="applied", reference__expressions="1"))
    world.sensor()
    assert "applied.topic says nothing of a_torque" in world.run(2).health().message
    world.echo(20)
    assert world.run(5).x == pytest.approx(1, abs=1e-3) and world.counts["timeouts"] == 1


def test_a_position_command_starts_from_its_measurement_and_is_held_in_a_time_out():
    world = World(joints(initial_input_from="a", model__transfer_functions="1/(s + 1)"))
    world.v += 0.7
    sensor = world.sensor(read=lambda: np.array([0.7]))
    world.run(1)
    sensor.silent = True
    assert world.run(1).torques() == pytest.approx(0.7) and world.commands[-1].safe


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ({"initial_input_from": "aa"}, "initial_input_from: 'aa' is no output; did you mean 'a'"),
        ({"initial_input_from": ["a", "a"]}, "initial_input_from: expected 1"),
        ({"measurement__max_change": 0}, "measurement.max_change: must be above 0"),
        ({"safety__max_error": [1, 2]}, "safety.max_error: expected one value"),
        ({"reference__idle": math.inf}, "reference.idle: must be finite"),
    ],
)
def test_bad_supervision_names_its_parameter(values, cause):
    with pytest.raises(ConfigError, match=cause):
        World(joints(**values))


def test_rounded_commands_stay_inside_the_limits_and_their_field():
    whole = WholeNumbers(("a", "b", "c"), {0: (-128, 127), 1: (0, 255)})
    limits = whole.tighten(Settings(limits=Limits(-2.6, [2.6, math.inf, 2.6], 1.9))).limits
    assert (limits.input_min, limits.input_max) == ((-2, 0, -2.6), (2, 255, 2.6))
    assert limits.move_max == (1, 1, 1.9)
    assert whole.round(np.array([-1.6, 1.5, 0.4]), math.inf).tolist() == [-2, 2, 0.4]
    assert whole.round(np.array([-1.6, 1.5, 0.4]), 5).tolist() == [-1, 1, 0.4]
    for bad, cause in ((Limits(0.2, 0.8), "no value"), (Limits(move_max=0.5), "at least 1")):
        with pytest.raises(ConfigError, match=cause):
            whole.tighten(Settings(limits=bad))


def test_a_blocked_position_command_stops_pushing():
    values = {"initial_input_from": "a", "reference__expressions": "1", **WHEEL}
    world = World(joints(safety__max_error=0.5, **values))
    world.sensor(read=lambda: np.array([0.2]))
    assert world.run(2).torques().max() > 1 and world.u == 0.2


def test_a_tick_that_is_most_of_a_period_late_costs_no_command():
    world = World(joints(1))
    world.sensor([0], 1 / world.period)
    world.run(20 * world.period)
    before, tick = len(world.steps), world.steps[-1].time + world.period
    world.at(
        tick - 0.01 * world.period,
        lambda: setattr(world, "stalled_until", tick + 0.8 * world.period),
    )
    world.run(10 * world.period)
    assert len(world.steps) - before == 10
    assert not world.counts["skipped samples"]


def test_readings_with_more_queued_behind_them_get_no_step_of_their_own():
    world = World(joints(1, trigger="measurement"))
    sensor = world.sensor([0], 1 / world.period)
    world.run(20.1 * world.period)
    sensor.silent, before, stamp = True, len(world.steps), world.node_time
    for number in (1, 2, 3):
        world.time += world.period
        stamp += round(1e9 * world.period)
        world.loop.on_measurement([0], [0.0], stamp, "", number < 3)
    assert [step.k - world.steps[before - 1].k for step in world.steps[before:]] == [3]


def test_a_position_between_two_commands_is_their_echo_and_one_that_stands_is_not():
    world = World(joints(initial_input_from=["a"], applied__topic=["applied"]))
    actuator, tuning = world.stepper.actuator, world.stepper.tuning
    actuator.start(tuning, 0, np.zeros(1))
    for k in range(1, 20):
        actuator.send(world, tuning, np.array([0.1 * k]), None, 0, ns(0.05 * k))
        actuator.hear([0], [0.1 * (min(k, 10) - 0.4)], ns(0.05 * k))
        if k <= 10:
            assert not actuator.overridden
    assert actuator.real_input() == pytest.approx([0.96])
