"""`~/follow_joint_trajectory`, called by a real action client."""

import signal

import numpy as np
import pytest
from action_msgs.msg import GoalStatus
from builtin_interfaces.msg import Duration
from rclpy.action import ActionClient
from sensor_msgs.msg import JointState
from trajectory_msgs.msg import JointTrajectory

from edlmpc_ros.reference.goal_request import Code
from support.rig import SIMULATED, Rig, goal, lag
from support.scenarios import LAG
from support.stack import joint_state

Action = pytest.importorskip("control_msgs.action").FollowJointTrajectory
Tolerance = pytest.importorskip("control_msgs.msg").JointTolerance
SUCCEEDED, CANCELED, ABORTED = (
    getattr(GoalStatus, f"STATUS_{name}") for name in ("SUCCEEDED", "CANCELED", "ABORTED")
)


class Joint(Rig):
    """The plant of `LAG`, and a client of the action."""

    def __init__(self, stack):
        super().__init__(stack, 0.02, "command", JointState)
        self.y, self.u, self.blocked, self.silent, self.feedback = np.zeros(1), 0, False, False, []
        self.measurement = self.publisher("measurement", JointState)
        self.reference = self.publisher("reference", JointTrajectory)
        self.client = ActionClient(stack.node, Action, "edlmpc_controller/follow_joint_trajectory")
        self.process = stack.start(LAG, arguments=SIMULATED)
        stack.until(self.client.server_is_ready)
        self.connect()
        self.run(0.1)

    def sense(self):
        if not self.silent:
            self.measurement.publish(joint_state(self.now, angle=self.y[0]))

    def obey(self, message):
        self.u = message.effort[0]

    def move(self, seconds):
        self.y = self.y if self.blocked else lag(self.y, self.u, seconds, 0.19)

    def send(self, seconds, position, name="angle", stamp=0, **fields):
        trajectory = goal([name], (seconds, [position], [0]), stamp=stamp)
        request = Action.Goal(trajectory=trajectory, **fields)
        future = self.client.send_goal_async(request, lambda m: self.feedback.append(m.feedback))
        self.stack.until(future.done)
        self.handle = future.result()
        return self.handle.accepted and self.handle.get_result_async()

    def outcome(self, result, seconds=0.0):
        self.run(seconds)
        self.stack.until(result.done)
        return result.result().status, result.result().result.error_code


def test_the_codes_are_those_of_the_message():
    assert all(getattr(Action.Result, code.name) == code for code in Code)


def test_goals_succeed_are_cancelled_and_are_pre_empted(stack):
    joint = Joint(stack)
    assert joint.outcome(joint.send(0.6, 1.0), 1.2) == (SUCCEEDED, Code.SUCCESSFUL)
    assert joint.y == pytest.approx(1, abs=0.01)
    middle = joint.feedback[5]
    s = middle.desired.time_from_start.nanosec / 0.6e9
    assert middle.joint_names == ["angle"] and 0.3 < s < 0.7
    assert middle.desired.positions[0] == pytest.approx(3 * s**2 - 2 * s**3)
    assert middle.error.positions[0] == middle.desired.positions[0] - middle.actual.positions[0]

    result = joint.send(2, 0.0)
    joint.run(0.4)
    stack.until(joint.handle.cancel_goal_async().done)
    assert joint.outcome(result, 0.8)[0] == CANCELED and 0.7 < joint.y < 0.9

    first = joint.send(2, 0.0)
    joint.run(0.1)
    second = joint.send(2, 1.0)
    assert joint.outcome(first, 0.1) == (ABORTED, Code.INVALID_GOAL) and not second.done()
    joint.reference.publish(goal(["angle"], (1, [0.5])))
    assert joint.outcome(second, 0.1) == (ABORTED, Code.INVALID_GOAL)


def test_each_failure_has_its_code(stack):
    joint = Joint(stack)
    assert joint.outcome(joint.send(1, 1.0, "elbow")) == (ABORTED, Code.INVALID_JOINTS)
    assert joint.outcome(joint.send(1, 1.0, stamp=1), 0.1) == (ABORTED, Code.OLD_HEADER_TIMESTAMP)
    joint.blocked = True
    result = joint.send(0.2, 1.0, path_tolerance=[Tolerance(name="angle", position=0.1)])
    assert joint.outcome(result, 0.2) == (ABORTED, Code.PATH_TOLERANCE_VIOLATED)
    assert "position of angle" in result.result().result.error_string
    result = joint.send(0.1, 1.0, goal_time_tolerance=Duration(nanosec=10**8))
    assert joint.outcome(result, 0.3) == (ABORTED, Code.GOAL_TOLERANCE_VIOLATED)
    result, joint.silent = joint.send(5, 1.0), True
    assert joint.outcome(result, 0.4) == (ABORTED, Code.INVALID_GOAL)


def test_deactivation_and_a_signal_abort_and_an_inactive_node_rejects(stack):
    joint = Joint(stack)
    result = joint.send(5, 1.0)
    joint.run(0.1)
    assert stack.transition("deactivate") and stack.transition("cleanup")
    assert joint.outcome(result) == (ABORTED, Code.INVALID_GOAL)
    assert not joint.send(5, 1.0)
    assert stack.transition("configure") and not joint.send(5, 1.0)
    assert stack.transition("activate")
    joint.connect()
    joint.run(0.1)
    result = joint.send(5, 1.0)
    joint.run(0.1)
    joint.process.send_signal(signal.SIGINT)
    assert joint.outcome(result) == (ABORTED, Code.INVALID_GOAL)
    assert "deactivated" in result.result().result.error_string
    assert stack.ended(joint.process) == 0
