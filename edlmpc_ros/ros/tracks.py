"""References and disturbance estimates that arrive on topics, laid out over the horizon."""

from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from edlmpc_ros.model.base import Array
from edlmpc_ros.model.signal import Signal

# Takes a message's stamp and arrival to the time base of the measurements.
ToSampleTime = Callable[[int | None, int], int]
_MAX_QUEUED = 1000


class Message(NamedTuple):
    """Points, (count, channels), at `offsets` after a stamp. NaN marks a channel not given."""

    offsets: Array
    points: Array
    stamp: int | None
    arrival: int


class Track(NamedTuple):
    """Straight lines through points at `offsets` after `start`; both ends are held."""

    start: int
    offsets: Array
    points: Array

    def rows(self, time: int, period: int, count: int) -> Array:
        """Return the values at `count` samples from `time`, (count, channels)."""
        if len(self.points) == 1:
            return self.points.repeat(count, axis=0)
        times = float(time - self.start) + period * np.arange(count)
        return np.array([np.interp(times, self.offsets, column) for column in self.points.T]).T


class References:
    """The reference: the first measurement or the formulas, until a topic takes over."""

    def __init__(self, period: int, angles: Sequence[int]) -> None:
        self._period, self._angles = period, list(angles)
        self._incoming: deque[Message | Signal | None] = deque(maxlen=_MAX_QUEUED)
        self._base: Signal | Array = np.empty(0)
        self._tracks: deque[Track] = deque(maxlen=_MAX_QUEUED)
        self._latest = np.empty(0)

    def receive(self, source: Message | Signal | None) -> None:
        """Queue a message, new formulas, or None to hold the present reference."""
        self._incoming.append(source)

    def drop_tracks(self) -> None:
        """Hold the present value of a trajectory, whose times no longer mean anything."""
        if self._tracks:
            self._base = self._latest
            self._tracks.clear()

    def rows(
        self, k: int, time: int, count: int, measurement: Sequence[float], convert: ToSampleTime
    ) -> Array:
        """Return y*(k) to y*(k + count - 1), for the sample at `time`."""
        if not len(self._latest):
            self._base = np.array([measurement])
        while self._incoming:
            self._admit(self._incoming.popleft(), k, time, convert)
        while len(self._tracks) > 1 and self._tracks[1].start <= time:
            self._tracks.popleft()
        rows = self._rows(k, time, count)
        self._latest = rows[:1]
        return rows

    def _rows(self, k: int, time: int, count: int) -> Array:
        base = self._base
        rows = base.rows(k, count) if isinstance(base, Signal) else np.repeat(base, count, axis=0)
        for track in self._tracks:
            first = max(-((time - track.start) // self._period), 0)
            if first < count:
                later = track.rows(time + first * self._period, self._period, count - first)
                rows = np.concatenate((rows[:first], later))
        return rows

    def _admit(
        self, source: Message | Signal | None, k: int, time: int, convert: ToSampleTime
    ) -> None:
        if not isinstance(source, Message):
            self._base = source or self._rows(k, time, 1)
            self._tracks.clear()
            return
        offsets, points = source.offsets, source.points
        start = convert(source.stamp, source.arrival)
        ahead = max((start - time) // self._period, 0)
        before = self._rows(k + ahead, time + ahead * self._period, 1)
        points = np.where(np.isnan(points), before, points)
        if offsets[0] > 0:
            offsets, points = np.r_[0.0, offsets], np.vstack((before, points))
        points[:, self._angles] = np.unwrap(points[:, self._angles], axis=0)
        if source.stamp is None:
            self._base = points
            self._tracks.clear()
            return
        while self._tracks and self._tracks[-1].start >= start:
            self._tracks.pop()
        self._tracks.append(Track(start, offsets, points))


class Disturbances:
    """The latest estimate, until it is stale."""

    def __init__(self, period: int) -> None:
        self._period = period
        # By the channels that they give, since each may have a topic of its own.
        self._incoming: dict[bytes, Message] = {}
        self._tracks: dict[bytes, Track] = {}
        self._sources: list[bytes] = []
        self.stamp: int | None = None

    def receive(self, message: Message) -> None:
        """Take an estimate or a preview."""
        self._incoming[np.isnan(message.points[0]).tobytes()] = message
        self.stamp = message.stamp

    def rows(self, time: int, count: int, timeout: int, convert: ToSampleTime) -> "Array | None":
        """Return w(k), or w(k) to w(k + count - 1) from a preview, or None."""
        if not (self._incoming or self._tracks):
            return None
        for key, (offsets, points, stamp, arrival) in self._incoming.items():
            self._tracks[key] = Track(convert(stamp, arrival), offsets, points)
        self._incoming.clear()
        self._tracks = {
            key: track
            for key, track in self._tracks.items()
            if -timeout <= time - track.start <= track.offsets[-1] + timeout
        }
        # A source that comes or goes would look like a step, so leave one sample without.
        sources, self._sources = self._sources, sorted(self._tracks)
        if not self._tracks or (sources and sources != self._sources):
            return None
        if all(len(track.points) == 1 for track in self._tracks.values()):
            count = 1
        parts = [track.rows(time, self._period, count) for track in self._tracks.values()]
        return np.nan_to_num(np.fmax.reduce(parts))
