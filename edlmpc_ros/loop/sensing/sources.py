"""The senders of the measurements, and their readings on the controller's grid of slots."""

import math
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from edlmpc_ros.loop.node_clock import NodeClock
from edlmpc_ros.loop.sensing.sensor_clock import SensorClock
from edlmpc_ros.model.base import Array
from edlmpc_ros.units import MILLISECOND

_MAX_QUEUED = 2000


class Reading(NamedTuple):
    """What one message holds of a source's channels, at a `time` of that source."""

    time: int
    values: list[float]
    arrival: int
    stamp: int | None


class Slot:
    """The readings nearest to one instant of the grid, with NaN for the channels that lack one.

    `fractions` says what part of a period before the instant each was taken, unless none was.
    """

    __slots__ = ("arrivals", "fractions", "lead", "values")

    def __init__(self, values: list[float], arrival: int = 0) -> None:
        self.values, self.arrivals = values, [arrival] * len(values)
        self.fractions: Array | None = None
        self.lead: Reading | None = None


class Source:
    """Channels that always come in one message, and so share a clock."""

    def __init__(self, channels: list[int], clock: SensorClock, period: int) -> None:
        self.channels, self.clock, self._period = channels, clock, period
        self.queue: deque[Reading] = deque(maxlen=_MAX_QUEUED)
        self.latest: Reading | None = None
        # What takes this source's time to the grid's.
        self.to_grid = 0

    @property
    def locked(self) -> bool:
        """Whether its rate is so nearly a multiple or a part of the grid's that they can agree."""
        short, long = sorted((self.clock.interval, self._period))
        return abs(math.remainder(long, short)) < 0.015 * short

    def split(self, channels: list[int]) -> "Source":
        """Give some channels up to a new source."""
        other = Source(channels, self.clock.fork(), self._period)
        other.to_grid, everything = self.to_grid, self.channels
        self.channels = [channel for channel in everything if channel not in channels]
        queue, latest = list(self.queue), self.latest
        for source in (self, other):
            places = [everything.index(channel) for channel in source.channels]
            cut = [
                one and one._replace(values=[one.values[place] for place in places])
                for one in (*queue, latest)
            ]
            source.queue, source.latest = deque(filter(None, cut[:-1]), _MAX_QUEUED), cut[-1]
        return other


class Sources:
    """All sources. The grid is in the time of the `lead`, with the first `measured` channel.

    Two senders may share a topic, so the sources are found from the channels in the messages.
    """

    def __init__(self, count: int, measured: list[int], period: int, node: NodeClock) -> None:
        self._count, self._first, self._period = count, measured[0], period
        self.lead = Source(list(measured), SensorClock(period, node), period)
        self.all = [self.lead]
        self._covered: dict[tuple[int, ...], list[tuple[Source, list[int]]]] = {}
        # Few stamps are truer than this, and a reading this near to its slot counts as on it.
        self._on_time = min(max(0.02 * period, 0.5 * MILLISECOND), 0.5 * period)

    def covered_by(self, channels: Sequence[int]) -> list[tuple[Source, list[int]]]:
        """Return the sources of a message's channels, each with their places in the message."""
        key = tuple(channels)
        if key not in self._covered:
            for source in list(self.all):
                shared = [channel for channel in source.channels if channel in key]
                if 0 < len(shared) < len(source.channels):
                    self.all.append(source.split(shared))
                    self._covered.clear()
            if len(self._covered) > _MAX_QUEUED:
                self._covered.clear()
            self.lead = next(source for source in self.all if self._first in source.channels)
            self._covered[key] = [
                (source, [key.index(channel) for channel in source.channels])
                for source in self.all
                if source.channels[0] in key
            ]
        return self._covered[key]

    def sent_with(self, source: Source) -> list[Source]:
        """Return the sources of its last message. One NaN is enough to split a sender for good."""
        last = source.clock.stamp, source.clock.arrival
        return [one for one in self.all if (one.clock.stamp, one.clock.arrival) == last]

    def add(self, source: Source, values: list[float]) -> None:
        """Queue the reading that the source's clock has just dated."""
        clock = source.clock
        source.latest = Reading(clock.time, values, clock.arrival, clock.stamp)
        source.queue.append(source.latest)
        change = clock.offset - self.lead.clock.offset - source.to_grid
        # Each offset is found in small steps, which would otherwise look like motion.
        smooth = source is not self.lead and 4 * abs(change) < self._period
        source.to_grid += change // 16 if smooth else change

    def take(self, slot: int, boundary: int) -> dict[int, Slot]:
        """Remove the readings up to `boundary` after a slot. Return them by slots before it."""
        period = self._period
        found: dict[int, Slot] = {}
        for source in self.all:
            queue = source.queue
            nearest: dict[int, tuple[int, Reading]] = {}
            while queue and (before := slot - queue[0].time - source.to_grid) >= -boundary:
                age = (before + boundary) // period
                before -= age * period
                reading = queue.popleft()
                if age not in nearest or abs(before) <= abs(nearest[age][0]):
                    nearest[age] = before, reading
            for age, (before, reading) in nearest.items():
                if age not in found:
                    found[age] = Slot([math.nan] * self._count)
                self._fill(found[age], source, reading, before)
        return found

    def _fill(self, slot: Slot, source: Source, reading: Reading, before: int) -> None:
        for channel, value in zip(source.channels, reading.values, strict=True):
            slot.values[channel], slot.arrivals[channel] = value, reading.arrival
        if source is self.lead:
            slot.lead = reading
        if abs(before) <= self._on_time and (not before or source.locked):
            return
        # Without stamps, a sender at the grid's rate is off its slot by the network's jitter alone.
        if not reading.stamp and abs(source.clock.interval / self._period - 1) < 0.1:
            return
        if slot.fractions is None:
            slot.fractions = np.zeros(self._count)
        slot.fractions[source.channels] = before / self._period
