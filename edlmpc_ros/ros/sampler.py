"""Gathering measurement messages into samples. Times are nanoseconds; no rclpy is needed."""

import math
from collections.abc import Sequence

# Stamps further apart than this come from different clocks, or from one that jumped.
CLOCK_GAP = 1_000_000_000


class Sampler:
    """The newest usable value of each channel, from one topic or several.

    The first channel's stamps set the time base. A message with no stamp counts from its arrival.
    """

    def __init__(self, count: int, period: int) -> None:
        self._period = period
        self._values = [math.nan] * count
        self._fresh = [False] * count
        self._stamps: list[int | None] = [None] * count
        self._times = [0] * count
        self.arrivals = [0] * count
        # The node's clock less the sensor's, and the time between the first channel's messages.
        self.offset = 0
        self.interval = period
        self.dropped = 0
        self._zero_stamp = False

    def receive(
        self, channels: Sequence[int], values: Sequence[float], stamp: int | None, now: int
    ) -> bool:
        """Take a message's values, and tell whether any was new and finite."""
        taken = False
        for channel, value in zip(channels, values, strict=True):
            if not math.isfinite(value):
                continue
            last = self._stamps[channel]
            if stamp and last and stamp <= last:
                # After a jump back, the next message is accepted. Anything else is just old.
                if last - stamp > CLOCK_GAP:
                    self._stamps[channel] = stamp
                continue
            time = stamp or now
            if channel == 0:
                self.offset, self.interval = now - time, time - self._times[0]
                self._zero_stamp = stamp == 0
            self._values[channel], self._fresh[channel] = value, True
            self._stamps[channel], self._times[channel], self.arrivals[channel] = stamp, time, now
            taken = True
        self.dropped += not taken
        return taken

    @property
    def complete(self) -> bool:
        """Whether every channel has a value that has not been taken."""
        return all(self._fresh)

    def time(self) -> int | None:
        """Return the time of the waiting sample, if there is one.

        A value that is a period older than the newest belongs to an earlier sample, and is dropped.
        """
        if self.complete and min(self._times) == max(self._times):
            return self._times[0]
        times = {}
        for channel, (time, arrival) in enumerate(zip(self._times, self.arrivals, strict=True)):
            if self._fresh[channel]:
                other_clock = not self._stamps[channel] or (
                    abs(arrival - time - self.offset) > CLOCK_GAP
                )
                times[channel] = arrival - self.offset if other_clock else time
        newest = max(times.values(), default=None)
        for channel, time in times.items():
            self._fresh[channel] = newest is not None and newest - time < 0.9 * self._period
        return newest

    def take(self) -> list[float]:
        """Return the waiting sample, with NaN for the channels that it lacks."""
        values = [
            v if fresh else math.nan for v, fresh in zip(self._values, self._fresh, strict=True)
        ]
        self._fresh = [False] * len(values)
        return values

    def answer_stamp(self, time: int) -> int:
        """Return the stamp for the command that answers the sample of this time."""
        return 0 if self._zero_stamp else time
