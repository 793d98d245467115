"""An arm as its user describes it: a URDF, the joints that move, and what a URDF leaves out."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from edlmpc_ros.errors import ConfigError, suggestion
from edlmpc_ros.model.base import Array
from edlmpc_ros.robots.arm.urdf import Robot

# An output with this ending is the measured velocity of the joint before it.
VELOCITY = "/velocity"
BY_JOINT = ("armature", "damping", "friction")


@dataclass(frozen=True)
class Arm:
    """A `robot` in which only the `joints` move.

    `constants` has "payload", and "armature.JOINT" and so on for each of `BY_JOINT`.
    """

    robot: Robot
    joints: tuple[str, ...]
    constants: Mapping[str, float]
    payload_link: str
    payload_offset: tuple[float, ...]
    velocities: bool
    gravity: float

    def each(self, name: str) -> Array:
        """Return a constant or a field of the URDF's joints, (joints,)."""
        if name in BY_JOINT:
            return np.array([self.constants[f"{name}.{joint}"] for joint in self.joints])
        return np.array([getattr(self.robot.joints[joint], name) for joint in self.joints])

    def usual_outputs(self) -> Array:
        """Return a pose at rest: 0 for each joint, or the middle of a range that ends near 0."""
        lower, upper = (np.clip(self.each(end), -1e3, 1e3) for end in ("lower", "upper"))
        cramped = np.minimum(-lower, upper) < 0.1 * (upper - lower)
        pose = np.where(cramped, (lower + upper) / 2, 0.0)
        return np.r_[pose, np.zeros(len(pose) * self.velocities)]

    def loaded(self) -> Robot:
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
