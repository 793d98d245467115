"""The one place that decides whether a sample counts."""

import math
from collections.abc import Sequence

import numpy as np

from edlmpc_ros.control.controller import Controller
from edlmpc_ros.control.result import StepResult
from edlmpc_ros.estimate.estimator import MAX_LATENESS, Estimator
from edlmpc_ros.loop.port import Notes
from edlmpc_ros.loop.sensing.false_readings import Change, FreezeWatch, OutlierWatch, wrapped
from edlmpc_ros.loop.sensing.sensor_clock import Stamp
from edlmpc_ros.loop.sensing.sources import Slot, Source, Sources
from edlmpc_ros.model.base import Array
from edlmpc_ros.scenario.tuning import Tuning
from edlmpc_ros.units import in_seconds

_SILENT = "has not been heard"
_FROZEN = "repeats one value while it should move; if it is sound, move it or reactivate"
_WILD = "is further than measurement.max_change from its prediction"


class Gate:
    """Lets readings into the history, and keeps the time-out's books.

    `used` has the arrival of each measured channel's last reading that really entered the history.
    Nothing else feeds the time-out, so no channel can be both discarded and heard. Whatever is
    refused leaves its reason, which a time-out then gives.
    """

    def __init__(self, controller: Controller, tuning: Tuning, notes: Notes, period: int) -> None:
        self._controller, self._notes, self._period = controller, notes, period
        self.tuning, self._names = tuning, tuning.values["outputs"]
        # How many readings the model needs to know the plant's motion.
        order = controller.model.output_order + int((~controller.model.measured).sum())
        count = len(self._names)
        self._angles = [channel in controller.settings.angles for channel in range(count)]
        self.used = dict.fromkeys(tuning.measured, 0)
        # The value of each channel's last reading that did.
        self.readings = [math.nan] * count
        # And of the last one that came while there was no history.
        self.vetted = np.full(count, math.nan)
        self._reasons = [_SILENT] * count
        self._fit = dict.fromkeys(self.used, False)
        self._outliers = [OutlierWatch(angle, order) for angle in self._angles]
        self._freezes = [FreezeWatch(i, one, order, period) for i, one in enumerate(self._angles)]
        self._frozen = False
        # The channels used since the last step, each with how long it had gone unused.
        self.fresh: dict[int, int] = {}
        # The last step and its reference, and the outputs whose inputs another has taken over.
        self.promise: tuple[StepResult, Array] | None = None
        self.excused: Sequence[int] = ()

    def receive(
        self,
        sources: Sources,
        channels: Sequence[int],
        values: Sequence[float],
        stamp: int | None,
        now: int,
    ) -> list[Source]:
        """Date a message and queue its readings. Return the sources that got one."""
        if not math.isfinite(sum(values)):
            pairs = [pair for pair in zip(channels, values, strict=True) if math.isfinite(pair[1])]
            # Another sender on the same topic lacks these channels too, so any other cause stands.
            finite = [channel for channel, _ in pairs]
            lacking = [one for one in channels if one not in finite]
            self._refuse([one for one in lacking if self._reasons[one] == _SILENT], "is not finite")
            channels, values = finite, [value for _, value in pairs]
        taken, timeout = [], self.tuning.timeout
        oldest = min(max(timeout, self._period), (MAX_LATENESS - 1) * self._period)
        for source, places in sources.covered_by(channels):
            own, clock = [values[place] for place in places], source.clock
            verdict = clock.place(stamp, own, now, min(timeout, self.tuning.usual_timeout), True)
            if verdict is Stamp.STEPPED:
                name = self._names[source.channels[0]]
                self._notes.warn("clock steps", f"the clock of {name} has stepped; following it")
            if verdict in (Stamp.REPEATED, Stamp.STRAY):
                self._refuse(source.channels, verdict.value)
            elif clock.age > oldest:
                self._refuse(source.channels, f"comes {in_seconds(clock.age)} late")
            else:
                sources.add(source, own)
                taken.append(source)
        self._notes.counts["dropped messages"] += not taken
        return taken

    def vet(self, channels: Sequence[int], values: Sequence[float], time: int, gap: int) -> None:
        """Judge readings while there is no history, as to whether one could start from them.

        `gap` is the time since their sender's reading before, or 0 if that is of no account.
        """
        for channel, value in zip(channels, values, strict=True):
            limit, watch, reason = self.tuning.max_change[channel], self._freezes[channel], ""
            if limit < math.inf and not self._outliers[channel].steady(
                value, time, limit, self._jump_time
            ):
                reason = "jumps by more than measurement.max_change"
            if watch.repeats(value) and watch.frozen and self.tuning.frozen_time:
                reason = _FROZEN
            if gap > self.tuning.timeout:
                reason = f"came after {in_seconds(gap)}, which is more than safety.timeout"
            self._fit[channel], self.vetted[channel] = not reason, value
            self._reasons[channel] = reason or _SILENT

    @property
    def fit_to_start(self) -> bool:
        """Whether the last readings of all channels have passed `vet`."""
        return all(self._fit.values())

    def doubts(self, channels: Sequence[int]) -> bool:
        """Tell whether the last reading of any of these channels was refused."""
        return any(self._reasons[channel] != _SILENT for channel in channels)

    def start(self, readings: Array, now: int) -> None:
        """Count the readings from which the history has just started."""
        self.readings = readings.tolist()
        self.used, self._fit = dict.fromkeys(self.used, now), dict.fromkeys(self.used, False)
        self._reasons = [_SILENT] * len(self._names)
        self.fresh, self.promise, self._frozen = dict.fromkeys(self.used, 0), None, False
        for outliers, freezes in zip(self._outliers, self._freezes, strict=True):
            outliers.restart()
            freezes.excuse()

    def admit(self, slot: Slot, age: int, time: int) -> Array:
        """Return the readings that count for the sample k - age; -1 is the one about to be taken.

        Those of a past sample are put into the history here.
        """
        estimator, values = self._controller.estimator, slot.values
        assert estimator is not None
        if age >= 0:
            room = estimator.lacks(age)
            values = [value if room[i] else math.nan for i, value in enumerate(values)]
        if self.tuning.checks_readings:
            values = self._plausible(estimator, values, slot.fractions, age, time)
        for channel, value in enumerate(values):
            if value == value:
                arrival = max(slot.arrivals[channel], self.used[channel])
                self.fresh[channel] = arrival - self.used[channel]
                self.used[channel], self._reasons[channel] = arrival, _SILENT
                self.readings[channel] = value
        readings = np.array(values)
        if age >= 0 and estimator.revise(readings, age, slot.fractions):
            self._notes.counts["late samples"] += 1
        return readings

    def fault(self, now: int) -> str:
        """Return why the safe command is due, or nothing."""
        if self._frozen:
            return self.explain([i for i, watch in enumerate(self._freezes) if watch.frozen])
        timeout = self.tuning.timeout
        if now - min(self.used.values()) <= timeout:
            return ""
        return self.explain([i for i, used in self.used.items() if now - used > timeout])

    def explain(self, channels: Sequence[int] | None = None) -> str:
        """Say what is wrong with some channels, by default those that keep the loop waiting."""
        if channels is None:
            channels = [channel for channel, fit in self._fit.items() if not fit]
        return "; ".join(f"{self._names[one]} {self._reasons[one]}" for one in channels[:4])

    @property
    def _jump_time(self) -> int:
        """How long a jump has to last: as long as it can without a time-out."""
        return 6 * min(self.tuning.timeout, self.tuning.usual_timeout) // 10

    def objections(self) -> str:
        """Say why readings that do arrive are refused, if any are."""
        return self.explain([i for i, reason in enumerate(self._reasons) if reason != _SILENT])

    def _refuse(self, channels: Sequence[int], reason: str) -> None:
        for channel in channels:
            self._reasons[channel] = reason

    def _plausible(
        self,
        estimator: Estimator,
        values: list[float],
        fractions: "Array | None",
        age: int,
        time: int,
    ) -> list[float]:
        tuning, values = self.tuning, values.copy()
        if min(tuning.max_change) < math.inf:
            expected = estimator.expected(age, fractions)
        for channel, value in enumerate(values):
            if value != value:
                continue
            name, limit, reason = self._names[channel], tuning.max_change[channel], ""
            if limit < math.inf:
                residual = wrapped(value - expected[channel], self._angles[channel])
                taken = time - (0 if fractions is None else int(fractions[channel] * self._period))
                change = self._outliers[channel].judge(
                    value, residual, taken, limit, self._jump_time
                )
                if change is Change.OUTLIER:
                    reason = _WILD
                    self._notes.warn("outliers", f"{name} = {value:.6g} {reason}; bridged")
                elif change is Change.JUMP:
                    estimator.move(channel, residual)
                    self._notes.warn("jumps", f"{name} has jumped by {residual:.6g} for good")
            if tuning.frozen_time and not reason and self._is_frozen(channel, value, time):
                reason, self._frozen = _FROZEN, True
                self._notes.counts["frozen"] += 1
            if reason:
                values[channel], self._reasons[channel] = math.nan, reason
        return values

    def _is_frozen(self, channel: int, value: float, time: int) -> bool:
        watch = self._freezes[channel]
        if not watch.repeats(value) or self.promise is None:
            return False
        if channel in self.excused:
            watch.excuse()
            return False
        watch.check(self.promise[0], self.promise[1][channel], time, self.tuning.frozen_time)
        return watch.frozen
