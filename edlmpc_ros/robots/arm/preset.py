"""An arm: its URDF's dynamics and limits, and a safe command that bears its weight."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from types import MappingProxyType

import numpy as np

from edlmpc_ros.errors import ConfigError
from edlmpc_ros.model.base import Array, Model
from edlmpc_ros.problem.settings import Settings, per_channel
from edlmpc_ros.robots.arm.arm import Arm
from edlmpc_ros.robots.arm.build import build_arm, has_velocities
from edlmpc_ros.robots.arm.efforts import SharedEfforts
from edlmpc_ros.robots.arm.rigid_body import RigidBody
from edlmpc_ros.robots.arm.speeds import CRUISE, ArmSpeeds
from edlmpc_ros.scenario.parameter import Values
from edlmpc_ros.scenario.preset import Preset, Quantity


class Robot(Preset):
    """The inputs are the joints' efforts, and the outputs their positions, and perhaps speeds."""

    parts = MappingProxyType(
        {
            "SafeCommand": "holding:Holding",
            "ModelPlant": "plant:UrdfPlant",
            "description": "description_topic:description",
        }
    )
    stops = named_outputs = True
    # About one count of an encoder with 17 bits.
    sensor_noise = 5e-5
    # With some to spare, so that a joint which has fallen behind can catch up.
    cruise = 0.95 * CRUISE

    @cached_property
    def _arm(self) -> Arm:
        return build_arm(self.values)

    def model(self) -> Model:
        model = RigidBody(self._arm, self.values["sample_time"], self.values["model.dead_time"])
        model.terms = (ArmSpeeds,) if self._arm.gravity else (ArmSpeeds, SharedEfforts)
        return model

    def constants(self) -> Mapping[str, float]:
        return self._arm.constants

    def untunable(self) -> set[str]:
        """The velocities have to stay without weight."""
        return {"weights.output"} if has_velocities(self.values) else set()

    def outputs(self) -> dict[int, Quantity]:
        positions = dict.fromkeys(range(len(self.values["outputs"])), Quantity.POSITION)
        return positions | dict.fromkeys(self.joints(), Quantity.SPEED)

    def inputs(self) -> dict[int, Quantity]:
        return dict.fromkeys(range(len(self.values["inputs"])), Quantity.EFFORT)

    def joints(self) -> dict[int, str]:
        count = len(self.values["inputs"]) * has_velocities(self.values)
        return dict(enumerate(self.values["outputs"][:count], count))

    def doubts(self) -> list[str]:
        arm, doubts = self._arm, list(self._arm.doubts)
        for what, own, name in (
            ("effort", arm.each("effort"), "limits.input_max"),
            ("speed", arm.ranges()[2], "limits.output_move_max"),
        ):
            given = np.resize(self.values[name], len(own))
            if free := [arm.joints[one] for one in np.flatnonzero(np.isinf(own) & np.isinf(given))]:
                doubts.append(f"nothing limits the {what} of {', '.join(free)}; give {name}")
        return ["; ".join(doubts)] * bool(doubts)

    def settings(self, settings: Settings) -> Settings:
        """Return them with the URDF's limits, and an arm's own defaults."""
        values, arm, settings = self.values, self._arm, super().settings(settings)
        count, outputs = len(arm.joints), len(values["outputs"])
        if settings.excitation.open_loop and arm.gravity and settings.initial_input is None:
            raise ConfigError("excitation.open_loop: would drop the arm; excite it in closed loop")
        effort, (lower, upper, speed) = arm.each("effort"), arm.ranges()
        limits: Values = {}
        for name, own, usable, what in (
            ("input_min", -effort, effort > 0, "effort"),
            ("input_max", effort, effort > 0, "effort"),
            ("output_min", lower, lower < upper, "range"),
            ("output_max", upper, lower < upper, "range"),
            ("output_move_max", speed * values["sample_time"], speed > 0, "velocity"),
        ):
            parameter, size = f"limits.{name}", count if name.startswith("input") else outputs
            given: Array = per_channel(parameter, values[parameter], size, finite=False)
            left = np.isinf(given[:count])
            for index in np.flatnonzero(left & ~usable):
                raise ConfigError(
                    f"{parameter}: is needed, since the URDF allows '{arm.joints[index]}' no {what}"
                )
            given[:count][left] = own[left]
            limits[name] = tuple(given.tolist())
        weights = settings.output_weight
        if arm.velocities and np.size(weights) == 1:
            # A velocity has no reference of its own, and a weight on it would hold the joint back.
            weights = (float(np.ravel(weights)[0]),) * count + (0.0,) * count
        turning = np.flatnonzero(arm.each("kind") == "continuous").tolist()
        bounded = np.isfinite(limits["output_min"]) | np.isfinite(limits["output_max"])
        return replace(
            settings,
            limits=replace(settings.limits, **limits),
            output_weight=weights,
            angles=tuple(sorted({*settings.angles, *(one for one in turning if not bounded[one])})),
        )
