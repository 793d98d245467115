"""Trajectories and setpoints, as the loop lays them out."""

import math

import numpy as np
import pytest
from scipy.interpolate import BPoly

from edlmpc_ros.reference.track import Track, unwrap
from edlmpc_ros.reference.trajectories import Hold
from support.world import World, joints

NAN = math.nan
SPEED = {"measurement__fields": "velocity", "model__transfer_functions": "1/(s + 1)"}


def started(count=1, **values):
    world = World(joints(count, **values))
    world.probe = world.sensor(read=(lambda: world.v) if "measurement__fields" in values else None)
    return world.run(1)


def fastest(world, since=0.0):
    return np.abs(np.diff(world.series("reference", since), axis=0)).max() / world.period


@pytest.mark.parametrize("known", [1, 2, 3], ids=["straight", "cubic", "quintic"])
def test_interpolation_equals_scipys(known):
    rng = np.random.default_rng(known)
    times, points = np.cumsum(rng.integers(10**8, 10**9, 6)), rng.normal(size=(6, 3))
    theirs = BPoly.from_derivatives(times / 1e9, points[:, :known])
    points[:, known:] = NAN
    track, between = Track.through(times, points), np.arange(times[0], times[-1], 10**7)
    assert track.at(between) == pytest.approx(theirs(between / 1e9), abs=1e-10)
    assert track.motion(between[9])[1] == pytest.approx(theirs(between[9] / 1e9, 1))
    assert track.at(np.array([0, 10**11])).tolist() == [points[0, 0], points[-1, 0]]


def test_a_new_goal_with_speeds_leaves_at_the_present_speed():
    world = started()
    world.trajectory([10], [5])
    world.run(2).trajectory([2], [1.5], 0, np.array([[[0.0]], [[NAN]]]))
    speeds = np.diff(world.run(3).series("reference", 2)[:, 0]) / 0.05
    assert np.abs(np.diff(speeds)).max() < 0.03 and world.steps[-1].reference == 1.5


@pytest.mark.parametrize(
    ("angles", "speed", "travel"),
    [
        ([0, math.tau], NAN, math.tau),
        ([0, 6.28], NAN, 6.28),
        ([-math.pi, math.pi], NAN, math.tau),
        ([0, -4], NAN, -4),
        ([0, math.tau, 2 * math.tau], NAN, 2 * math.tau),
        ([3.1, -3.1], NAN, math.tau - 6.2),
        ([6.2, 0.1], NAN, math.tau - 6.1),
        ([3.13, 3.14, -3.135, -3.125], NAN, math.tau - 6.255),
        ([0.01, 0.0, 6.273, 6.263], NAN, 6.253 - math.tau),
        ([-2, 2], 4, 4),
        ([-2, 2], -2.3, 4 - math.tau),
    ],
)
def test_only_a_crossing_of_the_seam_is_unwrapped(angles, speed, travel):
    points = np.column_stack((angles, np.full((len(angles), 2), speed)))
    unwrapped = unwrap(points, np.arange(len(angles)) * 10**9)
    assert unwrapped[-1] - unwrapped[0] == pytest.approx(travel)


@pytest.mark.parametrize("times", [[0, 4], [2, 4]])
def test_a_wrapping_joint_makes_a_whole_turn(times):
    world = World(joints(angles="a"))
    world.sensor(read=lambda: (world.x + math.pi) % math.tau - math.pi)
    world.x -= 0.001
    world.run(1).trajectory(times, [time * math.tau / 4 for time in times])
    assert world.run(7).x == pytest.approx(math.tau, abs=1e-3)


@pytest.mark.parametrize("other", ["trajectory", "setpoint", "hold"])
def test_a_grippers_goal_leaves_the_arms_move_alone(other):
    world = started(2)
    world.trajectory([4], [[1, NAN]])
    world.run(1)
    if other == "hold":
        world.stepper.preview.receive(Hold([1], world.clock.now()))
    else:
        world.trajectory([int(other == "trajectory")], [[NAN, 0.3]])
    arm = world.run(4).series("reference", 1.1)[:, 0]
    assert arm == pytest.approx(np.minimum((world.series("time", 1.1) - 1.0125) / 4, 1), abs=1e-3)
    assert world.x[1] == pytest.approx(0.3 * (other != "hold"), abs=1e-3)


@pytest.mark.parametrize("times", [[0, 10], [10], [0, 1, 5, 10]])
@pytest.mark.parametrize(("age", "said"), [(0.4, "joined"), (7, "joined"), (60, "refused")])
def test_an_old_stamp_is_refused_or_played_from_where_the_reference_is(times, age, said):
    world = started()
    world.trajectory(times, [0.2 * time for time in times], age)
    assert fastest(world.run(3)) <= 0.2 + 1e-9 and said in world.health().values["reference"]
    assert world.x == pytest.approx(0.6 * (said == "joined"), abs=0.02)


def test_a_resent_or_continued_trajectory_stays_on_time():
    world = started()
    for age in (0, 1, 2):
        world.trajectory([0, 10 + (age == 2)], [0, 2 + 0.2 * (age == 2)], age)
        world.run(1)
    assert world.steps[-1].reference == pytest.approx(0.2 * (world.steps[-1].time - 1.0126))
    assert not world.warnings


def test_a_start_far_ahead_is_warned_of_and_kept():
    world = started()
    world.trajectory([0, 1], [0, 0.2], -8)
    assert not world.run(6).x and "starts only in" in world.warnings[0]
    assert world.run(5).x == pytest.approx(0.2, abs=1e-3)


def test_a_stamp_on_the_sensors_own_clock_counts_too():
    world = World(joints())
    world.sensor().offset = -1.7e9
    world.run(1).trajectory([0, 2], [0, 1], 1.7e9 - 0.5)
    assert world.run(1.52).steps[-1].reference == pytest.approx(0.5, abs=1e-3)


def pause(world, seconds):
    world.probe.silent = True
    world.run(seconds).probe.silent = False


def test_a_time_out_aborts_a_move_until_the_next_which_is_joined_gently():
    world = started()
    world.trajectory([0, 10], [0, 4], 0)
    pause(world.run(1.5), 4)
    stood = world.x.copy()
    assert world.run(3).x == pytest.approx(stood, abs=0.01)
    world.health()
    assert world.health()[:2] == (world.health().level.WARN, "trajectory aborted")
    world.trajectory([0, 1], [3.4, 3.8])
    assert fastest(world.run(10), 8) <= 0.4 + 1e-6 and world.x == pytest.approx(3.8, abs=0.01)
    assert world.health().values["status"] == "ok" and world.health().message == "ok"


@pytest.mark.parametrize("sensor_too", [False, True])
@pytest.mark.parametrize(("rate", "step"), [(20, 0.2), (20, 0.35), (9, 0.3), (100, 0.3)])
def test_a_move_does_not_leap_ahead_with_simulated_time(rate, step, sensor_too):
    world = World(joints(), simulated=True)
    sensor = world.sensor(rate=rate)
    world.run(1).trajectory([0, 10], [0, 4])
    world.run(3.01).clock_step += step
    sensor.offset += step * sensor_too
    # One sample's travel, and the two by which a plant may trail without being waited for.
    assert np.diff(world.run(12).series("reference")[:, 0]).max() < 3.01 * 0.4 * world.period
    assert world.x == pytest.approx(4, abs=0.01)


@pytest.mark.parametrize("simulated", [False, True])
def test_a_move_stays_on_time_through_a_stall_of_the_node(simulated):
    world = World(joints(), simulated=simulated)
    world.sensor()
    world.run(1).trajectory([0, 10], [0, 4], 0)
    world.run(3).stalled_until = 4.3
    assert world.run(3).steps[-1].reference == pytest.approx(0.4 * 5.95, abs=0.021)
    assert not any("trajectory" in text for text in world.warnings)


def test_a_move_from_the_reference_before_a_stall_is_no_jump():
    world = started()
    world.trajectory([0, 10], [0, 4])
    world.run(3).stalled_until = 4.4
    last = world.steps[-1].reference
    world.deliver(0.2, lambda: world.trajectory([0, 1], [last, last - 0.4]))
    assert fastest(world.run(4), 4.45) <= 0.4 + 1e-6
    assert np.diff(world.series("reference")[:, 0]).min() >= -0.4 * world.period - 1e-6


def test_a_backlog_with_no_stamps_does_not_say_where_to_hold():
    world = started()
    world.probe.stamped = False
    world.trajectory([0, 10], [0, 4])
    world.run(3).probe.fault = lambda values, stamp, _: [(values, stamp, 5.02 - world.time)]
    world.run(1.01).probe.fault = None
    stood = world.run(3).series("position", 5)[0]
    assert world.series("reference", 5)[:, 0] == pytest.approx(stood[0], abs=1e-3)


def test_after_a_time_out_the_plant_stays_where_it_is_even_if_its_move_was_over():
    world = started()
    world.trajectory([2], [0.4])
    world.run(3).load -= 0.5
    pause(world, 3)
    assert world.x < -0.3
    there = world.x
    assert fastest(world.run(10), 7.1) == 0 and world.x == pytest.approx(there, abs=0.1)


@pytest.mark.parametrize(("wait", "end"), [(0.1, 1.0), (3, 1.0), (30, 0.0)])
def test_a_trajectory_that_waited_for_the_loop_is_played_from_its_start_or_refused(wait, end):
    world = World(joints())
    world.trajectory([0, 5], [0, 1])
    world.run(wait).sensor()
    assert fastest(world.run(7)) <= 0.2 + 1e-6 and world.x == pytest.approx(end, abs=1e-3)


@pytest.mark.parametrize("points", [1, 2], ids=["setpoint", "trajectory"])
def test_a_speed_whose_sender_has_died_gives_way_to_idle(points):
    world = started(reference__timeout=0.5, reference__idle=0.1, **SPEED)
    assert world.steps[0].reference == 0.1
    for _ in range(10):
        world.trajectory([0, 0.1][:points], [0.5] * points)
        world.run(0.3)
    changes = world.run(3).series("time")[1:][np.diff(world.series("reference")[:, 0]) != 0]
    assert changes == pytest.approx([1, 4.2 + 0.1 * (points - 1)], abs=0.07)
    assert world.v == pytest.approx(0.1, abs=1e-3) and world.counts["reference timeouts"] == 1


def test_reference_timeout_leaves_a_position_trajectory_and_its_goal_alone():
    world = started(reference__timeout=0.5, reference__idle=0)
    world.trajectory([3], [1])
    assert world.run(6).x == pytest.approx(1, abs=1e-3)


def test_a_speed_with_no_time_out_is_warned_of_once():
    world = started(**SPEED)
    for _ in range(2):
        world.setpoint(0.5)
        world.run(0.2)
    assert len(world.warnings) == 1 and "no reference.timeout" in world.warnings[0]


def test_a_position_drive_that_comes_back_elsewhere_stays_there():
    values = {"model.transfer_functions": ["1/(0.2*s + 1)"], "initial_input_from": ["a"]}
    world = World(joints(**values))
    sensor = world.sensor(read=lambda: world.u)
    world.run(1).setpoint(0.0)
    world.run(1)
    sensor.silent = True
    sent = len(world.run(2).commands)
    assert len(world.run(1).commands) == sent
    world.u, sensor.silent = np.array([0.6]), False
    assert world.run(3).torques(5) == pytest.approx(0.6)
