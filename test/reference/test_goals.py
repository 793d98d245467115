"""The action's goals on simulated time, judged by where the joints really are."""

import itertools
import math
from types import SimpleNamespace as Fields

import numpy as np
import pytest

from edlmpc_ros.errors import ConfigError
from edlmpc_ros.reference.goal_progress import Watch
from edlmpc_ros.reference.goal_request import Code, GoalError, read_goal
from edlmpc_ros.reference.trajectories import Hold
from support.world import World, joints, ns


def time(nanoseconds):
    return Fields(sec=nanoseconds // 10**9, nanosec=nanoseconds % 10**9)


def point(seconds, positions, velocities=()):
    return Fields(
        time_from_start=time(ns(seconds)),
        positions=positions,
        velocities=velocities,
        accelerations=(),
    )


def limit(name="a", position=0.0, velocity=0.0, acceleration=0.0):
    return [Fields(name=name, position=position, velocity=velocity, acceleration=acceleration)]


class Sent:
    """A goal, by default from rest to rest at 1 in 2 s, and all that its sender is told."""

    def __init__(self, world, names="a", points=None, stamp=0, grace=0.0, **fields):
        if points is None:
            points = [point(2, [1.0] * len(names), [0.0] * len(names))]
        trajectory = Fields(
            header=Fields(stamp=time(stamp)), joint_names=list(names), points=points
        )
        usual = {
            "trajectory": trajectory,
            "multi_dof_trajectory": Fields(points=()),
            "goal_time_tolerance": time(ns(grace)),
            **{f"{a}{b}_tolerance": () for a in ("", "component_") for b in ("path", "goal")},
        }
        self.world, self.began, self.feedback, self.outcome = world, world.time, [], None
        request = Fields(**usual | fields)
        try:
            goal = read_goal(request, world.stepper.tuning, {0: "elbow"}, world.clock.now())
            self.watch = Watch(goal, self._tell, self._end)
            world.loop.follow(self.watch)
        except GoalError as error:
            self._end(error.outcome)

    def _tell(self, feedback):
        assert self.outcome is None
        self.feedback.append(feedback)

    def _end(self, outcome):
        assert self.outcome is None
        self.outcome, self.took = outcome, self.world.time - self.began
        self.x, self.v = self.world.x, self.world.v

    def cancel(self):
        self.world.stepper.goals.cancel(self.watch)

    def ended(self, code, text=""):
        assert self.outcome and not self.outcome.cancelled
        assert self.outcome.code is code and text in self.outcome.text, self.outcome
        return True


def running(count=1, **more):
    world = World(joints(count, **more))
    world.eye = world.sensor()
    return world.run(0.51)


def test_a_goal_succeeds_at_rest_on_its_last_point_with_feedback_on_the_way():
    world = running(2, trigger="measurement")
    sent = Sent(world, ["b", "elbow"], [point(2, [1.0, -0.5], [0.0, 0.0])])
    world.run(3)
    assert sent.ended(Code.SUCCESSFUL) and 2 <= sent.took < 2.3
    assert sent.x == pytest.approx([-0.5, 1], abs=0.01) and np.abs(sent.v).max() < 0.05
    assert len(sent.feedback) > 20
    for at, desired, actual in sent.feedback[3:-8]:
        # The cubic from rest to rest. Its slope is that of one sample ago.
        s, before = at / 2e9, (at / 1e9 - 0.05) / 2
        assert desired[0] == pytest.approx(np.array([1, -0.5]) * (3 * s**2 - 2 * s**3))
        speed = 3 * before * (1 - before)
        assert desired[1] == pytest.approx([speed, -speed / 2], abs=2e-3)
        row = np.abs(world.series("time") - sent.began - at / 1e9).argmin()
        x = world.series("position")[:, ::-1]
        assert actual == pytest.approx(np.array([x[row], (x[row] - x[row - 2]) / 0.1]), abs=1e-3)


@pytest.mark.parametrize(
    ("parameters", "grace", "allowed"),
    [({}, 0, 2), ({}, 0.3, 0.3), ({"action__goal_time_tolerance": 0.6}, 0, 0.6)],
)
def test_a_blocked_joint_is_given_up_when_its_time_is_over(parameters, grace, allowed):
    world = running(**parameters)
    world.gain = 0
    sent = Sent(world, grace=grace)
    world.run(4.5)
    assert sent.ended(Code.GOAL_TOLERANCE_VIOLATED, "position of a is off by 1,")
    assert sent.took == pytest.approx(2 + allowed, abs=0.07)
    assert world.stepper.reference == [0]


def test_minus_one_erases_a_tolerance():
    world = running(action__path_tolerance__position=0.1)
    world.gain = 0
    sent = Sent(world, grace=-1, path_tolerance=limit(position=-1))
    assert world.run(6) and sent.outcome is None
    sent = Sent(world, path_tolerance=limit(position=-1), goal_tolerance=limit(position=-1))
    assert world.run(2.2) and sent.ended(Code.SUCCESSFUL)


@pytest.mark.parametrize(
    ("parameters", "given", "what", "when"),
    [
        # 3 s^2 - 2 s^3 is 0.104 at s = 0.2, and its rate is 0.48 there.
        ({"action__path_tolerance__position": 0.104}, limit(), "position", 0.4),
        ({"action__path_tolerance__position": 0.01}, limit(position=0.104), "position", 0.4),
        ({}, limit(velocity=0.48), "velocity", 0.45),
    ],
)
def test_the_path_tolerance_aborts_and_holds_the_plant(parameters, given, what, when):
    world = running(**parameters)
    world.gain = 0
    sent = Sent(world, path_tolerance=given)
    world.run(1)
    assert sent.ended(Code.PATH_TOLERANCE_VIOLATED, f"{what} of a")
    assert when <= sent.took <= when + 0.07 and world.stepper.reference == [0]


def test_passing_through_the_last_point_is_no_arrival():
    world = running()
    world.override, world.v = np.ones(1), np.ones(1)
    sent = Sent(world, points=[point(1, [1.0])], goal_tolerance=limit(position=0.5), grace=0.2)
    world.run(1.5)
    assert sent.ended(Code.GOAL_TOLERANCE_VIOLATED, "velocity of a is off by 1,")


def test_a_stuck_joint_has_not_made_a_whole_turn():
    world = running(angles=["a"])
    world.gain = 0
    sent = Sent(world, points=[point(1, [math.pi], [5.0]), point(2, [math.tau], [0.0])], grace=0.2)
    assert world.run(2.5) and sent.ended(Code.GOAL_TOLERANCE_VIOLATED, "after its end")


def test_an_angle_arrives_across_the_seam():
    world = World(joints(angles=["a"]))
    world.x = np.array([3.0])
    world.sensor(read=lambda: (world.x + math.pi) % math.tau - math.pi)
    sent = Sent(world.run(0.5), points=[point(2, [-3.0], [0.0])], path_tolerance=limit("a", 0.1, 1))
    assert world.run(3) and sent.ended(Code.SUCCESSFUL)
    assert sent.x == pytest.approx(math.tau - 3, abs=0.01)


def test_the_model_alone_cannot_vouch_for_an_arrival():
    world = running(safety__timeout=3.0)
    sent = Sent(world, grace=0.8)
    world.run(1).eye.silent = True
    assert world.run(2) and sent.ended(Code.GOAL_TOLERANCE_VIOLATED, "no measurement")


@pytest.mark.parametrize("after", [0, 1])
def test_a_time_out_aborts_and_the_move_is_not_resumed(after):
    world = running()
    world.eye.silent = not after
    world.run(0.44 * (not after))
    sent = Sent(world)
    world.run(after).eye.silent = True
    assert world.run(0.7) and sent.ended(Code.INVALID_GOAL, "a has not been heard")
    assert Sent(world).ended(Code.INVALID_GOAL, "not running")
    world.eye.silent = False
    there = world.run(0.3).stepper.reference
    assert world.run(3).stepper.reference == there and abs(there - 1) > 0.02
    again = Sent(world)
    assert world.run(3) and again.ended(Code.SUCCESSFUL)


def test_a_fault_a_reset_of_time_and_deactivation_abort():
    world = running(safety__max_error=0.1)
    world.gain, sent = 0, Sent(world)
    assert world.run(1.5) and sent.ended(Code.INVALID_GOAL, "safety.max_error")

    world = World(joints(), simulated=True)
    world.sensor()
    sent = Sent(world.run(0.5))
    world.run(0.5).clock_step = -100
    assert world.run(0.2) and sent.ended(Code.INVALID_GOAL, "restarts")

    sent = Sent(world := running())
    world.run(0.5).loop.stop()
    assert sent.ended(Code.INVALID_GOAL, "deactivated")


def test_a_goal_is_refused_before_the_plant_is_heard():
    assert Sent(World(joints()).run(0.2)).ended(Code.INVALID_GOAL, "needs a measurement")


def test_a_cancelled_goal_slows_down_evenly_along_its_path():
    world = running(2, trigger="measurement")
    sent = Sent(world, "ab", [point(4, [4.0, -2.0])])
    start = world.run(1).stepper.measurement[0]
    sent.cancel()
    world.run(2)
    assert sent.outcome.cancelled and sent.took == pytest.approx(1.5, abs=0.06)
    a, b = world.series("reference", sent.began + 1).T
    # From 1/s to rest in 0.5 s.
    assert a[-1] == pytest.approx(start + 0.25) and b == pytest.approx(-a / 2)
    assert np.abs(np.diff(a, 2)).max() / 0.05**2 < 2.3 and np.diff(a).min() >= 0
    assert world.x == pytest.approx([a[-1], b[-1]], abs=0.01)


def test_a_plant_that_has_fallen_behind_does_not_catch_up_after_a_cancellation():
    world = running(limits__input_max=0.2)
    sent = Sent(world, points=[point(1, [3.0], [0.0])])
    there = world.run(1.5).x[0]
    sent.cancel()
    assert world.run(4).x == pytest.approx(there, abs=0.02) and there < 0.2
    assert sent.outcome.cancelled


def test_a_lockstep_plant_is_judged_on_its_own_time_and_its_silence_aborts():
    world = World(joints(trigger="measurement"))
    stamps = itertools.count(0, ns(0.05))
    eye = world.sensor(
        send=lambda *reading: world.loop.on_measurement(*reading[:2], next(stamps), "lockstep")
    )
    sent = Sent(world.run(0.51))
    assert world.run(2.5) and sent.ended(Code.SUCCESSFUL) and 2 <= sent.took < 2.3
    sent = Sent(world, points=[point(4, [5.0])])
    world.run(1)
    eye.silent = True
    assert world.run(0.7) and sent.ended(Code.INVALID_GOAL, "lockstep plant has not been heard")
    eye.silent = False
    assert world.run(4).x < 2.5


@pytest.mark.parametrize(("ahead", "after"), [(0, 0), (1, 0.3)])
def test_a_goal_that_is_cancelled_before_it_begins_moves_nothing(ahead, after):
    world = running()
    sent = Sent(world, stamp=ahead and world.node_time + ns(ahead))
    world.run(after)
    sent.cancel()
    world.run(2)
    # The preview has the plant stir before the trajectory begins.
    assert sent.outcome.cancelled and np.abs(world.series("reference")).max() < 1e-3


@pytest.mark.parametrize(
    "take_over",
    [
        lambda world: Sent(world, points=[point(1, [0.0], [0.0])]),
        lambda world: world.setpoint(0, math.nan),
        lambda world: world.trajectory([1], [0, math.nan]),
        lambda world: world.stepper.preview.receive(Hold([0], world.clock.now())),
    ],
)
def test_taking_one_joint_over_pre_empts_and_stops_the_others(take_over):
    world = running(2)
    first = Sent(world, "ab")
    second = take_over(world.run(0.8))
    world.run(2.5)
    assert first.ended(Code.INVALID_GOAL, "pre-empted") and first.took < 0.87
    assert world.x[0] < 0.4 < world.x[1] < 0.6
    assert second is None or second.ended(Code.SUCCESSFUL)


def test_a_goal_that_is_sent_again_takes_over_without_a_hitch():
    world = running()
    first = Sent(world, stamp=(stamp := world.node_time))
    second = Sent(world.run(1), stamp=stamp)
    assert world.run(1.3) and first.ended(Code.INVALID_GOAL) and second.ended(Code.SUCCESSFUL)


def test_other_joints_and_refused_goals_leave_a_goal_running():
    world = running(2)
    arm = Sent(world)
    gripper = Sent(world.run(0.5), "b")
    old = Sent(world, stamp=world.node_time - ns(10))
    huge = Sent(world.run(0.1), points=[point(0, [-1e308]), point(1, [1e308])])
    world.run(2.5)
    assert old.ended(Code.OLD_HEADER_TIMESTAMP) and huge.ended(Code.INVALID_GOAL, "too large")
    assert arm.ended(Code.SUCCESSFUL) and gripper.ended(Code.SUCCESSFUL)


def test_a_trajectory_that_is_played_late_keeps_its_deadline():
    world = running()
    points = [point(0, [0.0], [0.0]), point(2, [1.0], [0.0])]
    sent = Sent(world, points=points, stamp=world.node_time - ns(1.5), grace=0.3)
    assert world.run(3) and sent.ended(Code.GOAL_TOLERANCE_VIOLATED, "still under way")
    assert world.x < 0.7


def test_a_lone_point_at_time_zero_is_a_goal_too():
    world = running(reference__timeout=0.2)
    sent = Sent(world, points=[point(0, [0.1])])
    assert world.run(2.5).x == pytest.approx(0.1, abs=0.01) and sent.ended(Code.SUCCESSFUL)


@pytest.mark.parametrize(
    ("fields", "code", "text"),
    [
        ({"names": ["elbo"]}, Code.INVALID_JOINTS, "did you mean 'elbow'"),
        ({"names": ["a", "elbow"]}, Code.INVALID_JOINTS, "each once"),
        ({"names": []}, Code.INVALID_JOINTS, "joint_names"),
        ({"names": "b"}, Code.INVALID_JOINTS, "b is a speed"),
        ({"goal_tolerance": limit("z", 0.1)}, Code.INVALID_JOINTS, "'z'"),
        ({"points": []}, Code.INVALID_GOAL, "no points"),
        ({"points": [point(1, [math.nan])]}, Code.INVALID_GOAL, "points[0].positions"),
        ({"points": [point(1, [1], [0, 0])]}, Code.INVALID_GOAL, "points[0].velocities"),
        ({"points": [point(1, [1])] * 2}, Code.INVALID_GOAL, "time_from_start"),
        ({"path_tolerance": limit(position=math.nan)}, Code.INVALID_GOAL, "path_tolerance of a"),
        ({"goal_tolerance": limit(acceleration=1)}, Code.INVALID_GOAL, "accelerations"),
        ({"grace": -0.5}, Code.INVALID_GOAL, "goal_time_tolerance"),
        ({"multi_dof_trajectory": Fields(points=[0])}, Code.INVALID_GOAL, "multi_dof"),
    ],
)
def test_a_bad_goal_is_told_why_and_moves_nothing(fields, code, text):
    world = running(2, measurement__fields=["position", "velocity"])
    assert Sent(world, **fields).ended(code, text)
    assert not world.run(0.2).series("reference").any()


def test_a_default_tolerance_of_zero_is_refused():
    with pytest.raises(ConfigError, match=r"action\.goal_tolerance\.position: must be above 0"):
        World(joints(action__goal_tolerance__position=0.0))
