"""Where channels lie in messages of any installed type, and reading them there."""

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
from edlmpc_ros.reference.message import Message
from edlmpc_ros.scenario.field_path import FieldPath, is_array
from edlmpc_ros.scenario.parameter import Values
from edlmpc_ros.scenario.preset import Quantity, preset_for
from edlmpc_ros.scenario.quantities import carried, measured_outputs
from edlmpc_ros.units import SECOND
from edlmpc_ros.units import to_nanoseconds as to_nanoseconds

_DERIVATIVES = ("positions", "velocities", "accelerations")


class Link(NamedTuple):
    """One topic, the channels that it carries, and where each lies in its messages."""

    topic: str
    message_type: Any
    channels: list[int]
    paths: list[FieldPath]

    @property
    def is_trajectory(self) -> bool:
        """Whether the paths lead into each point of a JointTrajectory."""
        return self.message_type is JointTrajectory and self.paths[0].steps[0][0] != "points"

    def read(self, message: Any) -> list[float]:
        """Return the channels' values, with NaN for those that the message lacks.

        Of a trajectory they are those of its first point.
        """
        if not self.is_trajectory:
            return [path.read(message) for path in self.paths]
        point, names = next(iter(message.points), None), list(message.joint_names)
        return [path.read(point, names) for path in self.paths]

    def named_in(self, message: Any) -> list[int]:
        """Return the channels that a trajectory names, or all if it names no joint."""
        names, pairs = set(message.joint_names), zip(self.channels, self.paths, strict=True)
        return [channel for channel, path in pairs if not names or names & set(path.joint_names)]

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
        return Message(offsets, points, stamp, now, self._rates(message, count))

    def _rates(self, message: Any, count: int) -> "Array | None":
        """Return the first two derivatives that a trajectory gives, (2, points, count)."""
        if not self.is_trajectory or not any(p.velocities for p in message.points):
            return None
        names = list(message.joint_names)
        rates = np.full((2, len(message.points), count), math.nan)
        for channel, path in zip(self.channels, self.paths, strict=True):
            field = path.steps[0][0]
            later = _DERIVATIVES[_DERIVATIVES.index(field) + 1 :] if field in _DERIVATIVES else ()
            for order, name in enumerate(later):
                other = FieldPath(path.text.replace(field, name, 1), *path.place)
                rates[order, :, channel] = [other.read(point, names) for point in message.points]
        return rates


def to_stamp(time: int, kind: Any = Time) -> Any:
    """Return a Time message, or another `kind` with the same fields."""
    return kind(sec=time // SECOND, nanosec=time % SECOND)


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


def sensor_links(values: Values) -> tuple[list[Link], list[Link]]:
    """Return the topics of the measured outputs, and those of the signals."""
    sensors = links(values, "measurement", values["outputs"])
    return sensors, links(values, "signal", values["signals"], sensors) if values["signals"] else []


def links(
    values: Values, prefix: str, names: Sequence[str], shared: Sequence[Link] = ()
) -> list[Link]:
    """Return the topics that the parameters `prefix`.* describe, for channels of these names.

    On a topic of the measurement's `shared` links, these channels come after those.
    """
    wiring = {part: values[f"{prefix}.{part}"] for part in ("topic", "type", "fields")}
    if prefix == "applied":
        if not wiring["topic"]:
            if wiring["type"] or wiring["fields"]:
                raise ConfigError("applied.topic: is needed where applied has a type or fields")
            return []
        wiring["type"] = wiring["type"] or values["command.type"]
        if wiring["type"] == values["command.type"]:
            wiring["fields"] = wiring["fields"] or values["command.fields"]
    aliases = joint_aliases(values) if prefix in ("reference", "disturbance") else {}
    wired = measured_outputs(values) if prefix == "measurement" else list(range(len(names)))
    columns = [_each(f"{prefix}.{part}", wiring[part], wired, len(names)) for part in wiring]
    found: dict[str, Link] = {}
    preset = preset_for(values)
    joints = preset.joints() if prefix == "measurement" else {}
    meanings = preset.inputs() if prefix in ("command", "applied") else {}
    for channel, topic, type_name, field in zip(wired, *columns, strict=True):
        part, others = "topic", [link for link in shared if link.topic == topic]
        try:
            check_topic(topic)
            part = "type"
            kind = message_type(type_name)
            link = found.setdefault(topic, Link(topic, kind, [], []))
            if link.message_type is not kind:
                raise ConfigError(f"the topic '{topic}' is given two types")
            if others and others[0].message_type is not kind:
                theirs = others[0].message_type.__name__
                raise ConfigError(f"the topic '{topic}' is the measurement's, of type {theirs}")
            part, before = "fields", sum(len(other.paths) for other in others)
            position, count = before + len(link.paths), before + columns[0].count(topic)
            name, meaning = names[channel], meanings.get(channel)
            if not field and channel in joints and kind.__name__ == "JointState":
                field, name, position = "velocity", joints[channel], channel - len(joints)
            field = field or _usual_field(kind, prefix, position, count, meaning)
            if meaning is Quantity.EFFORT and (wrong := carried(field)):
                raise ConfigError(f"'{field}' is {wrong.value}, but {name} is {meaning.value}")
            path = FieldPath(field, name, position, aliases.get(channel, ""))
            if kind is JointTrajectory and path.steps[0][0] != "points":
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


def _each(parameter: str, given: Sequence[str], wired: list[int], count: int) -> list[str]:
    """Return an entry for each of the `wired` channels, which are some of `count`."""
    if len(given) == count:
        return [given[channel] for channel in wired]
    if len(given) not in (0, 1, len(wired)):
        each = "one for each" if len(wired) == count else "one for each measured output"
        raise ConfigError(
            f"{parameter}: expected one for all channels or {len(wired)}, {each}, got {len(given)}"
        )
    return list(given) if len(given) > 1 else list(given or ("",)) * len(wired)


def joint_aliases(values: Values) -> dict[int, str]:
    """Return the joint that `measurement.fields` names for each output, if only for that one."""
    measured, count = measured_outputs(values), len(values["outputs"])
    given = _each("measurement.fields", values["measurement.fields"], measured, count)
    fields = [re.search(r"\[['\" ]*(\D[^\]]*?)['\" ]*\]$", one) for one in given]
    names = [match[1] if match else "" for match in fields]
    # Of a joint's position and velocity, a trajectory's positions mean the first.
    positions = [name * one.startswith("position") for name, one in zip(names, given, strict=True)]
    return {
        channel: name
        for channel, name, position in zip(measured, names, positions, strict=True)
        if name and (names.count(name) == 1 or position)
    }


def check_topic(topic: str) -> None:
    """Refuse what is no topic's name."""
    try:
        validate_topic_name(topic)
    except Exception as error:
        cause = str(error).splitlines()[0].rstrip(":")
        raise ConfigError(f"{excerpt(topic)}: {cause}") from None


def _usual_field(
    kind: Any, prefix: str, position: int, count: int, meaning: Quantity | None
) -> str:
    name, fields = kind.__name__, kind.get_fields_and_field_types()
    if name == "JointState":
        return "effort" if prefix in ("command", "applied") else "position"
    if name == "JointTrajectory":
        return "effort" if meaning is Quantity.EFFORT else "positions"
    if name in ("Twist", "TwistStamped") and count <= 2 and meaning is not Quantity.EFFORT:
        return ("twist." if "twist" in fields else "") + ("linear.x", "angular.z")[position]
    if "data" in fields and (count == 1 or is_array(kind().data)):
        return "data"
    raise ConfigError(f"is needed for {count} channel(s) in {name}, which has {', '.join(fields)}")
