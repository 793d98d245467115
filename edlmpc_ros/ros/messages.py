"""Between messages of any installed type and arrays of channel values."""

import math
import re
from collections.abc import Sequence
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np
from builtin_interfaces.msg import Duration, Time
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from rclpy.validate_topic_name import validate_topic_name
from trajectory_msgs.msg import JointTrajectory, JointTrajectoryPoint

from edlmpc_ros.errors import ConfigError, excerpt, suggestion
from edlmpc_ros.model.base import Array
from edlmpc_ros.ros.tracks import Message
from edlmpc_ros.scenario.field_path import FieldPath, is_array
from edlmpc_ros.scenario.parameter import Values

_BILLION = 1_000_000_000
_MAX_INDEX = 10_000


class Link(NamedTuple):
    """One topic, the channels that it carries, and where each lies in its messages."""

    topic: str
    message_type: Any
    channels: list[int]
    paths: list[FieldPath]

    @property
    def is_trajectory(self) -> bool:
        """Whether the paths lead into each point of a JointTrajectory."""
        return self.message_type is JointTrajectory

    def read(self, message: Any) -> list[float]:
        """Return the channels' values, with NaN for those that the message lacks."""
        return [path.read(message) for path in self.paths]

    def read_points(self, message: Any, count: int, now: int) -> Message:
        """Return a reference or an estimate for `count` channels, or raise ValueError."""
        if not self.is_trajectory:
            offsets, stamp, rows = np.zeros(1), None, [self.read(message)]
        elif not message.points:
            raise ValueError("it has no points")
        else:
            offsets = np.array([to_nanoseconds(p.time_from_start) for p in message.points], float)
            stamp, names = to_nanoseconds(message.header.stamp), list(message.joint_names)
            rows = [[path.read(point, names) for path in self.paths] for point in message.points]
        points = np.full((len(rows), count), math.nan)
        points[:, self.channels] = rows
        given = np.isfinite(points)
        if not given.any() or np.isinf(points).any() or (given != given[0]).any():
            wanted = ", ".join(path.channel for path in self.paths)
            raise ValueError(f"it lacks finite values for {wanted}")
        if offsets[0] < 0 or (np.diff(offsets) <= 0).any():
            raise ValueError("its time_from_start does not increase")
        return Message(offsets, points, stamp, now)


def to_nanoseconds(stamp: Any) -> int:
    """Return a Time or Duration message as a number."""
    return stamp.sec * _BILLION + stamp.nanosec


def to_stamp(time: int, kind: Any = Time) -> Any:
    """Return a Time message, or another `kind` with the same fields."""
    return kind(sec=time // _BILLION, nanosec=time % _BILLION)


def trajectory(names: Sequence[str], rows: Array, stamp: int, period: int, first: int) -> Any:
    """Return a JointTrajectory whose points lie `first`, `first` + 1, ... periods after `stamp`."""
    message = JointTrajectory(joint_names=list(names))
    message.header.stamp = to_stamp(stamp)
    message.points = [
        JointTrajectoryPoint(positions=row, time_from_start=to_stamp(step * period, Duration))
        for step, row in enumerate(rows.tolist(), first)
    ]
    return message


def message_type(name: str) -> Any:
    """Return the class of "package/msg/Type" or "package/Type"."""
    match = re.fullmatch(r"([a-z]\w*)/(?:msg/)?([A-Z]\w*)", name)
    if not match:
        raise ConfigError(f"expected a type such as sensor_msgs/msg/Imu, got {excerpt(name)}")
    try:
        module = import_module(f"{match[1]}.msg")
    except ImportError:
        raise ConfigError(f"the message package '{match[1]}' is not installed") from None
    if not hasattr(getattr(module, match[2], None), "get_fields_and_field_types"):
        raise ConfigError(f"{match[1]} has no type '{match[2]}'{suggestion(match[2], dir(module))}")
    return getattr(module, match[2])


def links(values: Values, prefix: str, names: Sequence[str]) -> list[Link]:
    """Return the topics that the parameters `prefix`.* describe, for channels of these names."""
    columns = []
    for part in ("topic", "type", "fields"):
        given = values[f"{prefix}.{part}"] or ("",)
        if len(given) not in (1, len(names)):
            raise ConfigError(
                f"{prefix}.{part}: expected one for all channels or {len(names)}, one for each, "
                f"got {len(given)}"
            )
        columns.append(given * (len(names) // len(given)))
    found: dict[str, Link] = {}
    for channel, (topic, type_name, field) in enumerate(zip(*columns, strict=True)):
        part = "topic"
        try:
            _check_topic(topic)
            part = "type"
            kind = message_type(type_name)
            link = found.setdefault(topic, Link(topic, kind, [], []))
            if link.message_type is not kind:
                raise ConfigError(f"the topic '{topic}' is given two types")
            part = "fields"
            position = len(link.paths)
            field = field or _usual_field(kind, prefix, position, columns[0].count(topic))
            path = FieldPath(field, names[channel], position)
            if link.is_trajectory and prefix in ("reference", "disturbance"):
                path.check(JointTrajectoryPoint(), named=True)
            else:
                path.check(kind())
        except ConfigError as error:
            raise ConfigError(f"{prefix}.{part}: {error}") from None
        link.channels.append(channel)
        link.paths.append(path)
    return list(found.values())


def profiles(values: Values, prefix: str) -> list[QoSProfile]:
    """Return the QoS of a topic's subscriptions. A publisher takes the first.

    A best-effort subscription hears every publisher, but may miss a message that is sent only once.
    So "auto" adds a reliable one.
    """
    reliability = values[f"{prefix}.qos.reliability"]
    return [
        QoSProfile(
            depth=values[f"{prefix}.qos.depth"],
            reliability=ReliabilityPolicy[name.upper()],
            durability=DurabilityPolicy[values[f"{prefix}.qos.durability"].upper()],
        )
        for name in (("reliable", "best_effort") if reliability == "auto" else (reliability,))
    ]


class Writer:
    """Publishes channel values on one topic, refilling one message."""

    def __init__(self, link: Link, prefix: str) -> None:
        self.link = link
        self.publisher: Any = None
        self.message = link.message_type()
        self._header = getattr(self.message, "header", None)
        try:
            self._places = [self._place(path) for path in link.paths]
        except ConfigError as error:
            raise ConfigError(f"{prefix}.fields: {error}") from None
        if len({(id(owner), key) for owner, key in self._places}) < len(self._places):
            raise ConfigError(f"{prefix}.fields: two channels share one field of '{link.topic}'")

    def publish(self, values: Sequence[float], stamp: int) -> None:
        """Send this topic's share of all channels' `values`."""
        for (owner, key), channel in zip(self._places, self.link.channels, strict=True):
            if isinstance(key, int):
                owner[key] = values[channel]
            else:
                setattr(owner, key, values[channel])
        if self._header is not None:
            self._header.stamp.sec, self._header.stamp.nanosec = divmod(stamp, _BILLION)
        self.publisher.publish(self.message)

    def _place(self, path: FieldPath) -> tuple[Any, int | str]:
        """Make room for a channel, and return its container and its index or attribute there."""
        owner = self.message
        *parents, (name, index) = path.steps
        for parent, parent_index in parents:
            if parent_index is not None or is_array(getattr(owner, parent)):
                raise ConfigError(f"cannot write into the array of messages in '{path.text}'")
            owner = getattr(owner, parent)
        if not re.search("double|float", owner.get_fields_and_field_types().get(name, "")):
            raise ConfigError(f"'{path.text}' is not a floating-point field that can be written")
        array = getattr(owner, name)
        if not is_array(array):
            return owner, name
        names = getattr(owner, "name", getattr(owner, "joint_names", None))
        if isinstance(names, list) and not isinstance(index, int):
            joint = index or path.channel
            names.extend([] if joint in names else [joint])
            index = names.index(joint)
        elif not isinstance(index, int):
            index = path.position
        if index >= len(array):
            if isinstance(array, np.ndarray) or index > _MAX_INDEX:
                raise ConfigError(f"the index in '{path.text}' is too large")
            array.extend([0.0] * (index + 1 - len(array)))
        return array, index


def _check_topic(topic: str) -> None:
    try:
        validate_topic_name(topic)
    except Exception as error:
        cause = str(error).splitlines()[0].rstrip(":")
        raise ConfigError(f"{excerpt(topic)}: {cause}") from None


def _usual_field(kind: Any, prefix: str, position: int, count: int) -> str:
    name, fields = kind.__name__, kind.get_fields_and_field_types()
    if name == "JointState":
        return "effort" if prefix == "command" else "position"
    if name == "JointTrajectory":
        return "positions"
    if name in ("Twist", "TwistStamped") and count <= 2:
        return ("twist." if "twist" in fields else "") + ("linear.x", "angular.z")[position]
    if "data" in fields and (count == 1 or is_array(kind().data)):
        return "data"
    raise ConfigError(f"is needed for {count} channel(s) in {name}, which has {', '.join(fields)}")
