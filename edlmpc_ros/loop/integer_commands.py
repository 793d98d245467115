"""Commands that go into integer fields."""

from dataclasses import replace

import numpy as np

from edlmpc_ros.errors import ConfigError
from edlmpc_ros.model.base import Array
from edlmpc_ros.problem.settings import Settings, per_channel


class WholeNumbers:
    """`ranges` takes such inputs to the least and the most that their fields hold.

    The controller keeps its own unrounded command, so that moves below 1 still add up.
    """

    def __init__(self, names: tuple[str, ...], ranges: dict[int, tuple[float, float]]) -> None:
        self._names, self._ranges = names, ranges
        self._whole = np.isin(np.arange(len(names)), list(ranges))

    def tighten(self, settings: Settings) -> Settings:
        """Return the settings with limits that a rounded command keeps too."""
        if not self._ranges:
            return settings
        lower, upper, move = (
            per_channel(f"limits.{name}", getattr(settings.limits, name), len(self._names), False)
            for name in ("input_min", "input_max", "move_max")
        )
        lower[np.isinf(lower)], upper[np.isinf(upper)] = -np.inf, np.inf
        for channel, (least, most) in self._ranges.items():
            lower[channel] = max(np.ceil(lower[channel]), least)
            upper[channel] = min(np.floor(upper[channel]), most)
            field = f"{self._names[channel]} goes into an integer field"
            if lower[channel] > upper[channel]:
                raise ConfigError(f"limits.input_min: {field}, and no value of it is in the limits")
            if 0 < move[channel] < 1:
                raise ConfigError(f"limits.move_max: {field}, so it must be at least 1")
            move[channel] = np.floor(move[channel])
        limits = replace(
            settings.limits, input_min=tuple(lower), input_max=tuple(upper), move_max=tuple(move)
        )
        return replace(settings, limits=limits, whole_inputs=tuple(self._ranges))

    def round(self, u: Array, energy: float, norm: float = np.inf) -> Array:
        """Round commands, (..., inputs): to the nearest, or towards zero if a limit needs that."""
        if not self._ranges:
            return u
        nearest = np.where(self._whole, np.floor(u + 0.5), u)
        inside = np.linalg.norm(nearest, axis=-1, keepdims=True) <= norm
        inside &= (nearest**2).sum() <= energy
        return np.where(self._whole & ~inside, np.trunc(u), nearest)
