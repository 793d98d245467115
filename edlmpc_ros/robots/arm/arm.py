"""An arm as its user describes it: a URDF, the joints that move, and what a URDF leaves out."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from edlmpc_ros.errors import ConfigError, suggestion
from edlmpc_ros.model.base import Array
from edlmpc_ros.robots.arm.tree import Joint, Tree

# An output with this ending is the measured velocity of the joint before it.
VELOCITY = "/velocity"
GRAVITY = 9.81
BY_JOINT = ("armature", "damping", "friction")


@dataclass(frozen=True)
class Arm:
    """A `robot` in which only the `joints` move.

    `constants` has "payload", and "armature.JOINT" and so on for each of `BY_JOINT`. `doubts` say
    what of the URDF is not used.
    """

    robot: Tree
    joints: tuple[str, ...]
    constants: Mapping[str, float]
    payload_link: str
    payload_offset: tuple[float, ...]
    velocities: bool
    gravity: float
    doubts: tuple[str, ...]

    def each(self, name: str) -> Array:
        """Return a constant or a field of the URDF's joints, (joints,)."""
        if name in BY_JOINT:
            return np.array([self.constants[f"{name}.{joint}"] for joint in self.joints])
        return np.array([getattr(self.robot.joints[joint], name) for joint in self.joints])

    def followers(self) -> dict[str, Joint]:
        """Return the joints that mimic those that move."""
        return {name: one for name, one in self.robot.joints.items() if one.leader}

    def ranges(self) -> Array:
        """Return the lower and upper ends and the top speeds, (3, joints).

        They keep each joint, and those that mimic it, within its hard and its soft limits.
        """
        limits = {name: _limits(self.robot.joints[name]) for name in self.joints}
        for joint in self.followers().values():
            lower, upper, speed = _limits(joint)
            own = limits[joint.leader]
            if joint.multiplier and lower < upper:
                ends = np.sort((np.array([lower, upper]) - joint.offset) / joint.multiplier)
                own[:2] = max(own[0], ends[0]), min(own[1], ends[1])
            if joint.multiplier and speed > 0:
                own[2] = min(own[2], speed / abs(joint.multiplier))
        return np.transpose(list(limits.values()))

    def usual_outputs(self) -> Array:
        """Return a pose at rest: 0 for each joint, or the middle of a range that ends near 0."""
        lower, upper = np.clip(self.ranges()[:2], -1e3, 1e3)
        cramped = np.minimum(-lower, upper) < 0.1 * (upper - lower)
        pose = np.where(cramped, (lower + upper) / 2, 0.0)
        return np.r_[pose, np.zeros(len(pose) * self.velocities)]

    def loaded(self) -> Tree:
        """Return the robot with its payload."""
        mass = self.constants["payload"]
        return self.robot.carrying(mass, self.payload_link, self.payload_offset)

    def changed(self, constants: Mapping[str, float]) -> "Arm":
        """Return the arm with some other constants."""
        for name, value in constants.items():
            if name not in self.constants:
                hint = suggestion(name, self.constants)
                raise ConfigError(f"model.{name}: an arm has no such constant{hint}")
            if not 0 <= value < np.inf:
                raise ConfigError(f"model.{name}: must be finite and not negative, got {value}")
        return replace(self, constants={**self.constants, **constants})


def _limits(joint: Joint) -> list[float]:
    return [max(joint.lower, joint.soft_lower), min(joint.upper, joint.soft_upper), joint.velocity]
