"""Paths in and out, and the frames that they are in."""

import math
from collections.abc import Callable
from functools import partial
from time import monotonic_ns
from typing import Any

import numpy as np
from rclpy.qos import DurabilityPolicy, QoSProfile
from rclpy.time import Time

from edlmpc_ros.errors import ConfigError, excerpt
from edlmpc_ros.loop.lockstep import LOCKSTEP, LOCKSTEP_DISTURBED
from edlmpc_ros.loop.node_clock import NodeClock
from edlmpc_ros.model.base import Array
from edlmpc_ros.robots.base.follower import PlannedPath
from edlmpc_ros.robots.base.parameters import PATH
from edlmpc_ros.robots.base.planner import GivenPath
from edlmpc_ros.robots.base.route import MAX_POINTS
from edlmpc_ros.ros.entities import Entities
from edlmpc_ros.ros.messages import check_topic, message_type, profiles, to_nanoseconds, to_stamp
from edlmpc_ros.ros.robot_topics import PlanTopics, TaskTopics
from edlmpc_ros.scenario.field_path import FieldPath
from edlmpc_ros.scenario.parameter import Values
from edlmpc_ros.units import SECOND, in_seconds

_YAW = FieldPath("yaw", "", 0)
# A transform older than this is from a localisation that has died.
_STALE = 3 * SECOND
# A latched topic hands over all that it has kept within this time.
_BACKLOG = SECOND // 2
# What a transform, in single precision, leaves of a zero.
_ROUNDING = 1e-6


def path_message(poses: Array, frame: str, stamp: int, period: int = 0) -> Any:
    """Return a Path of rows of x, y and perhaps the heading, each stamped a `period` later."""
    message, kind = message_type(PATH)(), message_type("geometry_msgs/msg/PoseStamped")
    message.header.frame_id, message.header.stamp = frame, to_stamp(stamp)
    for step, (x, y, *heading) in enumerate(poses.tolist(), 1):
        one = kind()
        one.header.frame_id, one.header.stamp = frame, to_stamp(stamp + step * period)
        one.pose.position.x, one.pose.position.y = x, y
        if heading and math.isfinite(heading[0]):
            turn = one.pose.orientation
            turn.z, turn.w = math.sin(heading[0] / 2), math.cos(heading[0] / 2)
        message.poses.append(one)
    return message


class PlannerTopics(TaskTopics):
    """Sends the simulator's path, as a planner would."""

    frame = "odom"

    def __init__(self, node: Any, values: Values) -> None:
        self._task = GivenPath(values)
        check_topic(values["path.topic"])
        self._publisher = node.create_publisher(message_type(PATH), values["path.topic"], 1)

    def publish(self, k: int, stamp: int) -> None:
        if path := self._task.due(k, stamp):
            self._publisher.publish(path_message(path.points, self.frame, stamp))


class PathTopics(PlanTopics):
    """The planner's path, the transforms that it needs, and `~/predicted_path`."""

    replaces = True

    def __init__(self, values: Values, clock: NodeClock) -> None:
        super().__init__(values, clock)
        self._topic, part = values["reference.topic"][0], "topic"
        try:
            check_topic(self._topic)
            part = "type"
            self._kind = message_type(PATH)
        except ConfigError as error:
            raise ConfigError(f"reference.{part}: {error}") from None
        self._pose_frame = self._path_frame = ""
        self._buffer: Any = None
        self._resets, self._first_heard = clock.resets, math.inf

    def connect(self, entities: Entities, receive: Callable[[PlannedPath], object]) -> None:
        """Create the topics."""
        choices = profiles(self._values, "reference")
        entities.subscribe(
            self._kind, self._topic, lambda message: receive(self._read(message)), choices, False
        )
        self._publisher = entities.publisher(self._kind, "~/predicted_path", 10)
        try:
            from tf2_msgs.msg import TFMessage
            from tf2_ros import Buffer
        except ImportError:
            return
        # tf2's own listener would outlive cleanup.
        self._buffer = Buffer()
        latched = QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        for topic, qos, store in (
            ("/tf", QoSProfile(depth=100), self._buffer.set_transform),
            ("/tf_static", latched, self._buffer.set_transform_static),
        ):
            entities.subscribe(TFMessage, topic, partial(self._store, store), [qos], False)

    def on_frame(self, frame: str) -> None:
        self._pose_frame = "" if frame in (LOCKSTEP, LOCKSTEP_DISTURBED) else frame.lstrip("/")

    def publish(self, prediction: Callable[[], Array], stamp: int, period: int) -> None:
        """Publish the predicted poses, if anyone listens."""
        if self._publisher.get_subscription_count():
            frame = self._pose_frame or self._path_frame
            self._publisher.publish(path_message(prediction()[:, :3], frame, stamp, period))

    def _read(self, message: Any) -> PlannedPath:
        stamped = message.poses[: MAX_POINTS + 1]
        points = np.array([(one.pose.position.x, one.pose.position.y) for one in stamped])
        heading = math.nan
        # An orientation that was never set reads as a heading of 0.
        if any(abs(one.pose.orientation.z) > _ROUNDING for one in stamped):
            heading = _YAW.read(stamped[-1].pose.orientation)
        frames = {one.header.frame_id.lstrip("/") for one in (message, *stamped)} - {""}
        self._path_frame = min(frames, default="")
        origin = partial(self._origin, sorted(frames))
        path = PlannedPath(points, self._clock.now(), heading, " ".join(sorted(frames)), origin)
        self._first_heard = min(self._first_heard, monotonic_ns())
        latched = self._values["reference.qos.durability"] == "transient_local"
        if latched and monotonic_ns() - self._first_heard < _BACKLOG:
            return path._replace(age=partial(self._age, to_nanoseconds(message.header.stamp)))
        return path

    def _age(self, stamp: int) -> int:
        return stamp and self._clock.now() + self._clock.skew - stamp

    def _transforms(self) -> Any:
        """Return the buffer. After a jump back in time it would refuse all that is new."""
        self._clock.now()
        if self._resets != self._clock.resets:
            self._resets = self._clock.resets
            self._buffer.clear()
        return self._buffer

    def _store(self, store: Callable[[Any, str], object], message: Any) -> None:
        self._transforms()
        for transform in message.transforms:
            store(transform, "default_authority")

    def _origin(self, frames: list[str]) -> Array:
        if len(frames) > 1:
            raise LookupError("its poses are in several frames")
        if not frames or self._pose_frame in ("", frames[0]):
            return np.zeros(3)
        both = f"it is in {excerpt(frames[0])} and the pose in {excerpt(self._pose_frame)}"
        if self._buffer is None:
            raise LookupError(f"{both}, and tf2_ros is not installed")
        from tf2_ros import TransformException

        try:
            found = self._transforms().lookup_transform(self._pose_frame, frames[0], Time())
        except TransformException:
            raise LookupError(f"{both}, and tf2 has no transform between them") from None
        stamp, shift = to_nanoseconds(found.header.stamp), found.transform.translation
        if (age := self._age(stamp)) > _STALE:
            raise LookupError(f"{both}, and their transform is {in_seconds(age)} old")
        turn = found.transform.rotation
        origin = np.array([shift.x, shift.y, _YAW.read(turn)])
        if not (np.isfinite(origin).all() and math.hypot(turn.x, turn.y) < 0.1):
            raise LookupError(f"{both}, which do not lie in one plane")
        return origin
