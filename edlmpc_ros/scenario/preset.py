"""Presets: what a kind of robot puts in place of the general parts.

Each folder of `robots/` is one. Its module `parameters` is light, since the schema needs it, and
says whether it `applies`. Its module `preset` is loaded only then. Nothing else imports either.
"""

import pkgutil
from collections.abc import Mapping
from enum import Enum
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import ClassVar, TypeVar

from edlmpc_ros.errors import ConfigError
from edlmpc_ros.model.base import Model
from edlmpc_ros.problem.settings import Settings
from edlmpc_ros.scenario.parameter import Values

_Part = TypeVar("_Part")
_FOLDERS = pkgutil.iter_modules([str(Path(__file__).parents[1] / "robots")])
ROBOTS = [import_module(f"edlmpc_ros.robots.{one.name}.parameters") for one in _FOLDERS]


class Quantity(Enum):
    """What a channel means, where that is known."""

    POSITION = "a position"
    SPEED = "a speed"
    EFFORT = "an effort"


class Preset:
    """The general case, for a node's `values`. A robot's preset is the subclass `Robot`."""

    # By the name of a general class or function, what stands in for it, as "module:name".
    parts: ClassVar[Mapping[str, str]] = {}
    # Whether `safety.on_alert: auto` stops, and the share of a speed limit that a plan may use.
    stops, cruise = False, 1.0
    # The noise of an ordinary sensor of such a robot, if that is known.
    sensor_noise = 0.0
    # Whether the outputs have names that the user did not choose, and so any will do.
    named_outputs = False

    def __init__(self, values: Values) -> None:
        self.values = values

    def part(self, general: _Part) -> _Part:
        """Return what this robot uses in place of a class or function. It is loaded only now."""
        for kind in type(self).__mro__:
            if address := vars(kind).get("parts", {}).get(getattr(general, "__name__", "")):
                module, _, name = address.partition(":")
                return getattr(import_module(f"..{module}", kind.__module__), name)
        return general

    def model(self) -> Model | None:
        """Return the model, if it is of the robot's own type."""
        return None

    def constants(self) -> Mapping[str, float]:
        """Return the constants of that model which other parameters give."""
        return {}

    def settings(self, settings: Settings) -> Settings:
        """Complete the settings that the parameters give."""
        return settings

    def untunable(self) -> set[str]:
        """Return the parameters that `settling_time` must leave alone."""
        return set()

    def outputs(self) -> dict[int, Quantity]:
        """Return what the model says that outputs mean."""
        return {}

    def inputs(self) -> dict[int, Quantity]:
        """Return what it says that inputs mean."""
        return {}

    def joints(self) -> dict[int, str]:
        """Return the names by which messages know outputs, where those are not their own."""
        return {}

    def doubts(self) -> list[str]:
        """Return what the user should be warned of before the plant moves."""
        return []


def preset_for(values: Values) -> Preset:
    """Return the preset of all robots that apply. The `values` need not be complete."""
    return _combined(tuple(one.__name__ for one in ROBOTS if one.applies(values)))(values)


def refuse_unused(values: Values) -> None:
    """Refuse a robot's parameters where they would be ignored."""
    for robot in ROBOTS:
        for row in () if robot.applies(values) else robot.ONLY:
            if values.get(row.name, row.default) != row.default:
                raise ConfigError(f"{row.name}: {robot.needs(values)}")


@cache
def _combined(names: tuple[str, ...]) -> type[Preset]:
    return type("Robot", (*(import_module("..preset", one).Robot for one in names), Preset), {})
