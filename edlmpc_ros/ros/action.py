"""The action `~/follow_joint_trajectory`. Importing this needs control_msgs."""

from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any

from builtin_interfaces.msg import Duration
from control_msgs.action import FollowJointTrajectory
from rclpy.action import ActionServer, CancelResponse, GoalResponse
from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.task import Future

from edlmpc_ros.loop.control_loop import ControlLoop
from edlmpc_ros.reference.goal_progress import Watch
from edlmpc_ros.reference.goal_request import Code, Feedback, GoalError, Outcome, read_goal
from edlmpc_ros.ros.messages import joint_aliases, to_stamp


class TrajectoryAction:
    """Lasts as long as the node, so that a result outlives the cleanup that caused it.

    `loop` returns the active loop, if there is one.
    """

    def __init__(self, node: Any, loop: Callable[[], ControlLoop | None]) -> None:
        self._node, self._loop = node, loop
        self._watches: dict[bytes, Watch] = {}
        self._results: dict[bytes, Future] = {}
        self._ended: deque[tuple[Future, Outcome]] = deque()
        # Not the node's default group, which a parameter request holds while it is checked.
        group = ReentrantCallbackGroup()
        # The executor looks at a waiting coroutine only when something wakes it.
        self._wake = node.create_guard_condition(self._resume, group)
        self._server = ActionServer(
            node,
            FollowJointTrajectory,
            "~/follow_joint_trajectory",
            self._answer,
            callback_group=group,
            goal_callback=self._on_request,
            handle_accepted_callback=self._on_goal,
            cancel_callback=self._on_cancel,
        )

    @property
    def busy(self) -> bool:
        """Whether a goal still waits for its result."""
        return bool(self._results)

    def _on_request(self, request: Any) -> Any:
        if self._loop():
            return GoalResponse.ACCEPT
        self._node.get_logger().warning("a goal is rejected: the node is not active")
        return GoalResponse.REJECT

    def _on_goal(self, handle: Any) -> None:
        """A bad goal is accepted and then aborted, since a rejection cannot say why."""
        key, loop = _key(handle), self._loop()
        self._results[key] = Future()
        end = partial(self._end, self._results[key])
        handle.execute()
        try:
            if loop is None:
                raise GoalError("the node is not active")
            tuning = loop.stepper.wanted
            goal = read_goal(handle.request, tuning, joint_aliases(tuning.values), loop.clock.now())
            watch = self._watches[key] = Watch(goal, partial(self._tell, handle), end)
            loop.follow(watch)
        except GoalError as error:
            self._node.get_logger().warning(f"a goal is refused: {error}")
            end(error.outcome)

    def _on_cancel(self, handle: Any) -> Any:
        loop, watch = self._loop(), self._watches.get(_key(handle))
        if loop and watch and loop.stepper.goals:
            loop.stepper.goals.cancel(watch)
        return CancelResponse.ACCEPT

    def _tell(self, handle: Any, feedback: Feedback) -> None:
        message = FollowJointTrajectory.Feedback(joint_names=handle.request.trajectory.joint_names)
        message.header.stamp = self._node.get_clock().now().to_msg()
        time, desired, actual = feedback
        points = (message.desired, message.actual, message.error)
        for point, rows in zip(points, (desired, actual, desired - actual), strict=True):
            point.positions, point.velocities = rows.tolist()
            point.time_from_start = to_stamp(time, Duration)
        handle.publish_feedback(message)

    def _end(self, result: Future, outcome: Outcome) -> None:
        self._ended.append((result, outcome))
        self._wake.trigger()

    def _resume(self) -> None:
        while self._ended:
            result, outcome = self._ended.popleft()
            result.set_result(outcome)

    async def _answer(self, handle: Any) -> Any:
        key = _key(handle)
        outcome = await self._results[key]
        del self._results[key]
        self._watches.pop(key, None)
        if outcome.cancelled:
            handle.canceled()
        elif outcome.code is Code.SUCCESSFUL:
            handle.succeed()
        else:
            handle.abort()
        return FollowJointTrajectory.Result(error_code=int(outcome.code), error_string=outcome.text)


def _key(handle: Any) -> bytes:
    return bytes(handle.goal_id.uuid)
