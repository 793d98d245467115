"""From arrays of channel values to messages of any installed type."""

import math
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from builtin_interfaces.msg import Duration
from trajectory_msgs.msg import JointTrajectoryPoint

from edlmpc_ros.errors import ConfigError
from edlmpc_ros.model.base import Array
from edlmpc_ros.ros.messages import Link, to_stamp
from edlmpc_ros.scenario.field_path import FieldPath, is_array
from edlmpc_ros.units import SECOND

_MAX_INDEX = 10_000


class _Heading:
    """Lets a quaternion be written as a turn about z."""

    def __init__(self, quaternion: Any) -> None:
        self._quaternion = quaternion

    def __setitem__(self, index: int, yaw: float) -> None:
        self._quaternion.z, self._quaternion.w = math.sin(yaw / 2), math.cos(yaw / 2)


class Writer:
    """Publishes channel values on one topic, refilling one message.

    `ranges` takes the channels in integer fields to the least and the most that those hold. A
    JointTrajectory gets a point for each `period`, from `first_step` periods after its stamp.
    """

    def __init__(self, link: Link, prefix: str, period: int = 0, first_step: int = 1) -> None:
        self.link, self._period, self._first_step = link, period, first_step
        self.publisher: Any = None
        self.message = link.message_type()
        self.ranges: dict[int, tuple[float, float]] = {}
        self._header = getattr(self.message, "header", None)
        self._point = JointTrajectoryPoint() if link.is_trajectory else None
        try:
            self._places = [
                self._place(*pair) for pair in zip(link.channels, link.paths, strict=True)
            ]
        except ConfigError as error:
            raise ConfigError(f"{prefix}.fields: {error}") from None
        if len({(id(owner), key) for owner, key in self._places}) < len(self._places):
            raise ConfigError(f"{prefix}.fields: two channels share one field of '{link.topic}'")
        if self._point is not None:
            self._parts = list(dict.fromkeys(path.steps[0][0] for path in link.paths))
            joints = len(self.message.joint_names)
            if len(link.paths) != joints * len(self._parts):
                raise ConfigError(
                    f"{prefix}.fields: each joint of a JointTrajectory needs the same fields, by "
                    "name, as in positions[elbow_joint]"
                )

    def publish(
        self, values: Sequence[float], stamp: int, plan: Callable[[], Array] | None = None
    ) -> None:
        """Send this topic's share of all channels' `values`, or for a trajectory of the `plan`."""
        if self._point is None:
            self._fill(values)
        else:
            rows = plan().tolist() if plan else [values]
            steps = enumerate(rows, self._first_step)
            self.message.points = [self._next_point(row, step) for step, row in steps]
        if self._header is not None:
            self._header.stamp.sec, self._header.stamp.nanosec = divmod(stamp, SECOND)
        self.publisher.publish(self.message)

    def _next_point(self, values: Sequence[float], step: int) -> Any:
        self._fill(values)
        parts = {name: list(getattr(self._point, name)) for name in self._parts}
        return JointTrajectoryPoint(
            time_from_start=to_stamp(step * self._period, Duration), **parts
        )

    def _fill(self, values: Sequence[float]) -> None:
        for (owner, key), channel in zip(self._places, self.link.channels, strict=True):
            value = values[channel]
            if channel in self.ranges:
                least, most = self.ranges[channel]
                value = round(min(max(value, least), most))
            if isinstance(key, int):
                owner[key] = value
            else:
                setattr(owner, key, value)

    def _place(self, channel: int, path: FieldPath) -> tuple[Any, int | str]:
        """Make room for a channel, and return its container and its index or attribute there."""
        owner = self.message if self._point is None else self._point
        *parents, (name, index) = path.steps
        for parent, parent_index in parents:
            if parent_index is not None or is_array(getattr(owner, parent)):
                raise ConfigError(f"cannot write into the array of messages in '{path.text}'")
            owner = getattr(owner, parent)
        if name == "yaw" and type(owner).__name__ == "Quaternion":
            return _Heading(owner), 0
        kind = owner.get_fields_and_field_types().get(name, "")
        timing = any(parent in ("header", "time_from_start") for parent, _ in parents)
        whole = re.search(r"\b(u?)int(8|16|32|64)\b", kind)
        if timing or not (whole or re.search("double|float", kind)):
            raise ConfigError(f"'{path.text}' is not a floating-point or integer field to write")
        if whole:
            # Beyond 2^53 a float would round past the end of the range.
            bits = min(int(whole[2]) - (not whole[1]), 53)
            self.ranges[channel] = (0.0 if whole[1] else -(2.0**bits), 2.0**bits - 1)
        array = getattr(owner, name)
        if not is_array(array):
            return owner, name
        named = owner if self._point is None else self.message
        names = getattr(named, "name", getattr(named, "joint_names", None))
        if isinstance(names, list) and not isinstance(index, int):
            joint = index or path.channel
            names.extend([] if joint in names else [joint])
            index = names.index(joint)
        elif not isinstance(index, int):
            index = path.position
        if index >= len(array):
            if isinstance(array, np.ndarray) or index > _MAX_INDEX:
                raise ConfigError(f"the index in '{path.text}' is too large")
            array.extend([0 if whole else 0.0] * (index + 1 - len(array)))
        return array, index
