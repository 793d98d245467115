"""When the node steps, bridges, and falls back. Times are nanoseconds; no rclpy is needed."""

import math
from collections.abc import Sequence

from edlmpc_ros.control.controller import Controller
from edlmpc_ros.control.history import MAX_LATENESS
from edlmpc_ros.model.base import Array
from edlmpc_ros.ros.lockstep import LOCKSTEP, LOCKSTEP_DISTURBED, Lockstep
from edlmpc_ros.ros.sampler import Sampler
from edlmpc_ros.ros.stepper import Port, Stepper
from edlmpc_ros.ros.tracks import Disturbances, Message
from edlmpc_ros.ros.tuning import Tuning

# After this many samples in a row on the wrong side of the tick, the timer is moved.
_OUT_OF_PHASE = 5


class ControlLoop(Stepper):
    """One activation of the controller, driven by messages and a timer.

    Samples are placed on a grid of slots by their stamps, so the history never shifts against
    time. A slot with no sample is bridged by the model. While the stamps follow the node's clock
    that happens as the slot passes, with a command; otherwise afterwards, with the input held.
    """

    def __init__(
        self, controller: Controller, tuning: Tuning, port: Port, last_input: "Array | None" = None
    ) -> None:
        super().__init__(controller, tuning, port, last_input)
        self._on_arrival = tuning.values["trigger"] == "measurement"
        # The tick comes a little after a sample is due, or for a watchdog well after.
        self._phase = self.period // (2 if self._on_arrival else 4)
        self._lockstep = Lockstep(self)
        self.timed_out = False
        self._now = 0
        # When the last slot passed, by the node's clock.
        self._slot_passed = 0
        self._scheduled = False
        self._out_of_phase = 0
        self._lateness = 0

    def on_measurement(
        self,
        channels: Sequence[int],
        values: Sequence[float],
        stamp: int | None,
        frame: str,
        now: int,
    ) -> None:
        """Take the values that one message holds for some channels."""
        self._see_clock(now)
        if frame in (LOCKSTEP, LOCKSTEP_DISTURBED) and stamp is not None:
            self.in_lockstep, self.timed_out = True, False
            if self._lockstep.receive(channels, values, stamp, frame, now) and self._on_arrival:
                self._lockstep.consume(now)
            return
        self.in_lockstep = False
        if not self.sampler.receive(channels, values, stamp, now) or not self.sampler.complete:
            return
        if not self._scheduled or (self._out_of_phase <= -_OUT_OF_PHASE):
            self._schedule(now)
        self._consume(now, self._on_arrival)

    def on_disturbance(self, message: Message) -> None:
        """Take a disturbance estimate."""
        self.disturbances.receive(message)
        if self.in_lockstep and self._on_arrival:
            self._lockstep.consume(message.arrival)

    def on_timer(self, now: int) -> None:
        """Step, bridge or fall back, as the time demands."""
        self._see_clock(now)
        if self.wanted is not self.tuning:
            self.retune()
        if self.in_lockstep:
            self._lockstep.consume(now)
        elif self.running and self._silent(now):
            self._time_out()
        elif not self._on_arrival or self._overdue(now):
            self._consume(now, True)
        if self.timed_out or (self.in_lockstep and self._silent(now)):
            self.fall_back(now)
        elif self.running and self.real_time and (slots := self._overdue(now)):
            self.slot += slots * self.period
            self._slot_passed += slots * self.period
            self.step(slots, [math.nan] * len(self.measurement), self.slot, now)

    def _see_clock(self, now: int) -> None:
        """Start afresh if the node's clock has jumped back, as when a simulation is reset."""
        if now < self._now:
            self.sampler = Sampler(len(self.sampler.arrivals), self.period)
            self.sampler.arrivals = [now] * len(self.sampler.arrivals)
            self.disturbances = Disturbances(self.period)
            self.references.drop_tracks()
            self._slot_passed = self.healthy = now
            self.running = self._scheduled = False
        self._now = now
        if not self.running and self.result is not None and self._silent(now):
            self._time_out()

    def _silent(self, now: int) -> bool:
        heard = min(self.sampler.arrivals) - self._lateness
        healthy = now if self.in_lockstep or not self.running else self.healthy
        return now - min(heard, healthy) > self.tuning.timeout

    def _overdue(self, now: int) -> int:
        """Return how many slots have passed with no step."""
        slack = -0.25 if self._on_arrival else 0.5
        return max(math.floor((now - self._slot_passed) / self.period + slack), 0)

    def _time_out(self) -> None:
        if not self.timed_out:
            self.counts["timeouts"] += 1
            self.port.warn("timeout", "no usable measurement or solve; sending the safe command")
            self.sampler.take()
        self.timed_out, self.running, self._scheduled, self._lateness = True, False, False, 0

    def _schedule(self, now: int, skip: int = 0) -> None:
        self._scheduled, self._out_of_phase = True, 0
        self.port.schedule(self._phase + skip * self.period)
        if skip:
            self._slot_passed = now if self._on_arrival else now + self._phase

    def _consume(self, now: int, may_step: bool) -> None:
        """Find the waiting sample's slot. Step on it, or correct the past with it."""
        sampler, period = self.sampler, self.period
        if not self.running:
            if may_step and sampler.complete and not self._silent(now):
                self._begin(now)
            return
        time = sampler.time()
        if time is None or not (sampler.complete or self._overdue(now)):
            return
        ahead = time - self.slot
        slots = round(ahead / period)
        passed = (now - self._slot_passed) // period
        if not -MAX_LATENESS <= slots <= MAX_LATENESS + passed:
            # The sensor's clock jumped, so the node's has to tell how much time has passed.
            slots = min(max(round((now - self._slot_passed) / period), 1), MAX_LATENESS)
            ahead = slots * period
            self.slot = time - ahead
            self.references.drop_tracks()
        if slots <= 0:
            self._take_late(-slots, now)
        elif may_step and (
            # Of a faster sensor's samples, wait for the one nearest to the slot.
            not self._on_arrival
            or ahead >= period - min(sampler.interval, period) // 2
            or self._overdue(now)
        ):
            waited = (now - max(sampler.arrivals)) / period
            astray = not (
                self._on_arrival or 0.1 < waited < 0.6 or sampler.interval < 0.75 * period
            )
            self._out_of_phase = min(self._out_of_phase, 0) - 1 if astray else 0
            # Follow the sensor's clock slowly: its drift, but not its jitter.
            self.slot += slots * period + (ahead - slots * period) // 20
            self._slot_passed, self._lateness = now, 0
            self.step(slots, sampler.take(), sampler.answer_stamp(time), now)

    def _take_late(self, age: int, now: int) -> None:
        if self.controller.revise(self.sampler.take(), age):
            self.counts["late samples"] += 1
            self._lateness = age * self.period
            self._out_of_phase = max(self._out_of_phase, 0) + 1 if age == 0 else 0
            if self._out_of_phase >= _OUT_OF_PHASE:
                self._schedule(now, skip=1)

    def _begin(self, now: int) -> None:
        """Fill the history from this sample and the input that the plant has now."""
        sampler = self.sampler
        k = 0
        if self.result is not None:
            k = self.result.k + max(round((now - self._slot_passed) / self.period), 1)
        self.controller.reset(self.last_input, k)
        self.slot = sampler.arrivals[0] - sampler.offset
        self._slot_passed = self.healthy = now
        self.running, self.timed_out = True, False
        self.step(1, sampler.take(), sampler.answer_stamp(self.slot), now)
