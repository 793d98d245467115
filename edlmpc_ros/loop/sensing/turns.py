"""Readings of joints whose drivers report them within one turn."""

import math
from collections.abc import Callable, Sequence

from edlmpc_ros.units import whole_turns


class Turns:
    """No joint turns once round between two readings, so such a jump is taken out."""

    def __init__(self, rotary: set[int], names: Sequence[str], warn: Callable[..., None]) -> None:
        self._names, self._warn = names, warn
        self._last, self._added = dict.fromkeys(rotary, math.nan), dict.fromkeys(rotary, 0.0)

    def counted(self, channels: Sequence[int], values: Sequence[float]) -> Sequence[float]:
        """Return a message's values, with the turns so far."""
        if not self._last:
            return values
        return [self._count(*pair) for pair in zip(channels, values, strict=True)]

    def _count(self, channel: int, value: float) -> float:
        if channel not in self._last or not math.isfinite(value):
            return value
        jump, self._last[channel] = value - self._last[channel], value
        if abs(jump) > math.pi and abs(turn := whole_turns(jump)) == math.tau:
            self._added[channel] -= turn
            text = f"{self._names[channel]} is read within one turn; counting its turns"
            self._warn("wrapped readings", text)
        return value + self._added[channel]
