"""What a FollowJointTrajectory goal asks for, and what it is told. Messages are read by field."""

import math
from collections.abc import Mapping, Sequence
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from edlmpc_ros.errors import excerpt, suggestion
from edlmpc_ros.model.base import Array
from edlmpc_ros.reference.message import Message
from edlmpc_ros.scenario.tuning import Tuning
from edlmpc_ros.units import SECOND, nanoseconds, to_nanoseconds


class Code(IntEnum):
    """The action's error codes."""

    SUCCESSFUL = 0
    INVALID_GOAL = -1
    INVALID_JOINTS = -2
    OLD_HEADER_TIMESTAMP = -3
    PATH_TOLERANCE_VIOLATED = -4
    GOAL_TOLERANCE_VIOLATED = -5


class Outcome(NamedTuple):
    """How a goal ended. One that is `cancelled` has not succeeded, whatever its code."""

    code: Code
    text: str
    cancelled: bool = False


class Feedback(NamedTuple):
    """Positions and velocities, (2, joints), at a `time` after the trajectory's start."""

    time: int
    desired: Array
    actual: Array


class Goal(NamedTuple):
    """A move of the outputs `channels`, which its sender calls `names`.

    The tolerances are positions and velocities, (2, joints), and nanoseconds.
    """

    message: Message
    names: list[str]
    channels: list[int]
    path_tolerance: Array
    goal_tolerance: Array
    time_tolerance: int


class GoalError(ValueError):
    """A goal that cannot be followed."""

    def __init__(self, text: str, code: Code = Code.INVALID_GOAL) -> None:
        super().__init__(text)
        self.outcome = Outcome(code, text)


def read_goal(request: Any, tuning: Tuning, aliases: Mapping[int, str], now: int) -> Goal:
    """Return the goal of a request, or raise GoalError. `aliases` are other names of outputs."""
    values, names = tuning.values, list(request.trajectory.joint_names)
    known = {name: one for one, name in (*aliases.items(), *enumerate(values["outputs"]))}
    if request.multi_dof_trajectory.points:
        raise GoalError("multi_dof_trajectory is not supported")
    if request.component_path_tolerance or request.component_goal_tolerance:
        raise GoalError("component tolerances are not supported")
    channels = [_channel(name, known) for name in names]
    if not channels or len(set(channels)) < len(channels):
        raise GoalError("joint_names must name some joints, each once", Code.INVALID_JOINTS)
    for channel in set(channels) & tuning.speeds:
        text = f"{values['outputs'][channel]} is a speed, and a goal gives positions"
        raise GoalError(text, Code.INVALID_JOINTS)
    path, goal = (
        _tolerances(field, getattr(request, field), defaults, known)[:, channels]
        for field, defaults in (
            ("path_tolerance", tuning.path_tolerance),
            ("goal_tolerance", tuning.goal_tolerance),
        )
    )
    usual = max(1.0, 2 * values["horizon"] * values["sample_time"], 2 * values["settling_time"])
    seconds = to_nanoseconds(request.goal_time_tolerance) / SECOND
    seconds = _chosen("goal_time_tolerance", seconds, values["action.goal_time_tolerance"] or usual)
    message = _message(request.trajectory, channels, tuning, now)
    return Goal(message, names, channels, path, goal, nanoseconds(seconds))


def _message(trajectory: Any, channels: list[int], tuning: Tuning, now: int) -> Message:
    points = trajectory.points
    if not points:
        raise GoalError("the trajectory has no points")
    table = np.full((3, len(points), len(tuning.values["outputs"])), math.nan)
    for index, point in enumerate(points):
        for order, field in enumerate(("positions", "velocities", "accelerations")):
            row = getattr(point, field)
            if order and not len(row):
                continue
            if len(row) != len(channels) or not all(map(math.isfinite, row)):
                raise GoalError(f"points[{index}].{field} needs {len(channels)} finite value(s)")
            table[order, index, channels] = row
    offsets = np.array([to_nanoseconds(point.time_from_start) for point in points], float)
    if offsets[0] < 0 or (np.diff(offsets) <= 0).any():
        raise GoalError("time_from_start does not increase")
    # A lone point at time zero would be a setpoint, which reference.timeout takes back.
    offsets[-1] = offsets[-1] or nanoseconds(tuning.values["sample_time"])
    return Message(offsets, table[0], to_nanoseconds(trajectory.header.stamp), now, table[1:])


def _tolerances(field: str, given: Sequence[Any], defaults: Array, known: dict[str, int]) -> Array:
    table = defaults.copy()
    for entry in given:
        channel, where = _channel(entry.name, known), f"{field} of {entry.name}"
        # To ignore it would be to report a success that nobody has checked.
        if _chosen(where, entry.acceleration, math.inf) < math.inf:
            raise GoalError(f"{where}: accelerations are not measured; give 0 or -1")
        for order, value in enumerate((entry.position, entry.velocity)):
            table[order, channel] = _chosen(where, value, defaults[order, channel])
    return table


def _chosen(where: str, value: float, default: float) -> float:
    if value == -1:
        return math.inf
    if not value >= 0:
        raise GoalError(f"{where}: expected a limit, 0 for the default or -1 for none, got {value}")
    return value or default


def _channel(name: str, known: dict[str, int]) -> int:
    if name not in known:
        text = f"{excerpt(name)} is not an output{suggestion(name, known)}"
        raise GoalError(text, Code.INVALID_JOINTS)
    return known[name]
