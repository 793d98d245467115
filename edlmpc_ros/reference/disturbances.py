"""Disturbance estimates that arrive on topics, laid out over the horizon."""

from collections.abc import Callable

import numpy as np

from edlmpc_ros.model.base import Array
from edlmpc_ros.reference.message import Message, Moment
from edlmpc_ros.units import in_seconds


class Disturbances:
    """The latest estimate, until it is stale. `stamp` is that of the last message."""

    def __init__(self, warn: Callable[..., None], period: int) -> None:
        self._warn, self._period = warn, period
        # By the channels that they give, since each may have a topic of its own.
        self._incoming: dict[bytes, Message] = {}
        self._current: dict[bytes, tuple[int, Message]] = {}
        self._sources: list[bytes] = []
        self.stamp: int | None = None

    def receive(self, message: Message) -> None:
        """Take an estimate or a preview."""
        self._incoming[np.isnan(message.points[0]).tobytes()] = message
        self.stamp = message.stamp

    def rows(self, moment: Moment, count: int, timeout: int) -> "Array | None":
        """Return w(k), or w(k) to w(k + count - 1) from a preview, or None."""
        if not (self._incoming or self._current):
            return None
        for key, message in self._incoming.items():
            start = moment.convert(message.stamp, message.arrival)
            self._current[key] = start, message
            age = moment.convert(None, message.arrival) - start
            if not -timeout <= age <= message.offsets[-1] + timeout:
                text = f"dropped an estimate whose stamp is {in_seconds(abs(age))} off its arrival"
                self._warn("disturbance", text)
        self._incoming.clear()
        self._current = {
            key: (start, message)
            for key, (start, message) in self._current.items()
            if -timeout <= moment.slot - start <= message.offsets[-1] + timeout
        }
        # A source that comes or goes would look like a step, so leave one sample without.
        sources, self._sources = self._sources, sorted(self._current)
        if not self._current or (sources and sources != self._sources):
            return None
        if all(len(message.points) == 1 for _, message in self._current.values()):
            count = 1
        steps = self._period * np.arange(count)
        parts = [
            [np.interp(float(moment.slot - start) + steps, offsets, one) for one in points.T]
            for start, (offsets, points, *_) in self._current.values()
        ]
        return np.nan_to_num(np.fmax.reduce(parts)).T
