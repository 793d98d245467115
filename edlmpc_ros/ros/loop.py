"""When the node steps, bridges, and falls back. Times are nanoseconds; no rclpy is needed."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from time import perf_counter
from typing import Protocol

import numpy as np

from edlmpc_ros.control.controller import Controller
from edlmpc_ros.control.history import MAX_LATENESS
from edlmpc_ros.control.result import Status, StepResult
from edlmpc_ros.model.base import Array
from edlmpc_ros.ros.sampler import CLOCK_GAP, Sampler
from edlmpc_ros.ros.tracks import Disturbances, Message, References
from edlmpc_ros.ros.tuning import Tuning, nanoseconds

# A plant that waits for each answer says so in its measurement's frame_id.
LOCKSTEP = "lockstep"
LOCKSTEP_DISTURBED = "lockstep+disturbance"
# After this many samples in a row on the wrong side of the tick, the timer is moved.
_OUT_OF_PHASE = 5


class Port(Protocol):
    """What the loop does to the world."""

    def command(self, u: Array, stamp: int) -> None:
        """Send a command."""

    def report(self, result: StepResult, reference: Array, stamp: int, always: bool) -> None:
        """Publish a step's prediction, PJM and trace, if anyone listens or `always`."""

    def record(self, time: int, outputs: list[float], u: Array) -> None:
        """Log a sample and its command, if the node records."""

    def schedule(self, delay: int) -> None:
        """Move the timer's next tick; the later ones follow at the sample time."""

    def warn(self, topic: str, text: str) -> None:
        """Log a warning, throttled by topic."""


class ControlLoop:
    """One activation of the controller.

    Samples are placed on a grid of slots by their stamps, so the history never shifts against
    time. A slot with no sample is bridged by the model. While the stamps follow the node's clock
    that happens as the slot passes, with a command; otherwise afterwards, with the input held.
    """

    def __init__(
        self, controller: Controller, tuning: Tuning, port: Port, last_input: "Array | None" = None
    ) -> None:
        values = tuning.values
        self.controller, self.tuning, self._port = controller, tuning, port
        # Set by another thread, and taken up between two steps.
        self.wanted = tuning
        self._period = nanoseconds(values["sample_time"])
        self._on_arrival = values["trigger"] == "measurement"
        # The tick comes a little after a sample is due, or for a watchdog well after.
        self._phase = self._period // (2 if self._on_arrival else 4)
        self.sampler = Sampler(len(values["outputs"]), self._period)
        self.references = References(self._period, tuning.law.problem.settings.angles)
        self.references.receive(tuning.reference)
        self.disturbances = Disturbances(self._period)
        controller.adopt(tuning.law)
        controller.reset(last_input)

        self.after_first_step: Callable[[], None] = lambda: None
        self.last_input = last_input
        self.result: StepResult | None = None
        self.reference = self.measurement = np.empty(0)
        self.timed_out = False
        self.counts: Counter[str] = Counter()
        self.solve_time = self.longest_solve = 0.0
        self._running = False
        self._lockstep = ""
        self._lockstep_stamp = -1
        self._now = 0
        # The last slot, by the sensor's clock and by the node's; the last step that did not fail.
        self._slot = self._slot_passed = self._healthy = 0
        self._answer: tuple[Array, int] | None = None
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
            self._on_lockstep(channels, values, stamp, frame, now)
            return
        self._lockstep = ""
        if not self.sampler.receive(channels, values, stamp, now) or not self.sampler.complete:
            return
        if not self._scheduled or (self._out_of_phase <= -_OUT_OF_PHASE):
            self._schedule(now)
        self._consume(now, self._on_arrival)

    def on_disturbance(self, message: Message) -> None:
        """Take a disturbance estimate."""
        self.disturbances.receive(message)
        if self._lockstep and self._on_arrival:
            self._consume_lockstep(message.arrival)

    def on_timer(self, now: int) -> None:
        """Step, bridge or fall back, as the time demands."""
        self._see_clock(now)
        if self.wanted is not self.tuning:
            self._retune()
        if self._lockstep:
            self._consume_lockstep(now)
        elif self._running and self._silent(now):
            self._time_out()
        elif not self._on_arrival or self._overdue(now):
            self._consume(now, True)
        if self.timed_out or (self._lockstep and self._silent(now)):
            self.fall_back(now)
        elif self._running and self._real_time and (slots := self._overdue(now)):
            self._slot += slots * self._period
            self._slot_passed += slots * self._period
            self._step(slots, [math.nan] * len(self.measurement), self._slot, now)

    def fall_back(self, now: int) -> None:
        """Send the safe command, if any command has gone out."""
        if self.result is None or self.last_input is None:
            return
        tuning = self.wanted
        if tuning.values["safety.hold"]:
            self.last_input = tuning.law.problem.limits.nearest_input(self.last_input)
        else:
            self.last_input = tuning.safe_input
        self._port.command(self.last_input, now)

    @property
    def _real_time(self) -> bool:
        return not self._lockstep and abs(self.sampler.offset) < CLOCK_GAP

    def _see_clock(self, now: int) -> None:
        """Start afresh if the node's clock has jumped back, as when a simulation is reset."""
        if now < self._now:
            self.sampler = Sampler(len(self.sampler.arrivals), self._period)
            self.sampler.arrivals = [now] * len(self.sampler.arrivals)
            self.disturbances = Disturbances(self._period)
            self.references.drop_tracks()
            self._slot_passed = self._healthy = now
            self._running = self._scheduled = False
        self._now = now
        if not self._running and self.result is not None and self._silent(now):
            self._time_out()

    def _silent(self, now: int) -> bool:
        heard = min(self.sampler.arrivals) - self._lateness
        healthy = now if self._lockstep or not self._running else self._healthy
        return now - min(heard, healthy) > self.tuning.timeout

    def _overdue(self, now: int) -> int:
        """Return how many slots have passed with no step."""
        slack = -0.25 if self._on_arrival else 0.5
        return max(math.floor((now - self._slot_passed) / self._period + slack), 0)

    def _time_out(self) -> None:
        if not self.timed_out:
            self.counts["timeouts"] += 1
            self._port.warn("timeout", "no usable measurement or solve; sending the safe command")
            self.sampler.take()
        self.timed_out, self._running, self._scheduled, self._lateness = True, False, False, 0

    def _schedule(self, now: int, skip: int = 0) -> None:
        self._scheduled, self._out_of_phase = True, 0
        self._port.schedule(self._phase + skip * self._period)
        if skip:
            self._slot_passed = now if self._on_arrival else now + self._phase

    def _consume(self, now: int, may_step: bool) -> None:
        """Find the waiting sample's slot. Step on it, or correct the past with it."""
        sampler, period = self.sampler, self._period
        if not self._running:
            if may_step and sampler.complete and not self._silent(now):
                self._begin(now)
            return
        time = sampler.time()
        if time is None or not (sampler.complete or self._overdue(now)):
            return
        ahead = time - self._slot
        slots = round(ahead / period)
        passed = (now - self._slot_passed) // period
        if not -MAX_LATENESS <= slots <= MAX_LATENESS + passed:
            # The sensor's clock jumped, so the node's has to tell how much time has passed.
            slots = min(max(round((now - self._slot_passed) / period), 1), MAX_LATENESS)
            ahead = slots * period
            self._slot = time - ahead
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
            self._slot += slots * period + (ahead - slots * period) // 20
            self._slot_passed, self._lateness = now, 0
            self._step(slots, sampler.take(), sampler.answer_stamp(time), now)

    def _take_late(self, age: int, now: int) -> None:
        if self.controller.revise(self.sampler.take(), age):
            self.counts["late samples"] += 1
            self._lateness = age * self._period
            self._out_of_phase = max(self._out_of_phase, 0) + 1 if age == 0 else 0
            if self._out_of_phase >= _OUT_OF_PHASE:
                self._schedule(now, skip=1)

    def _begin(self, now: int) -> None:
        """Fill the history from this sample and the input that the plant has now."""
        sampler = self.sampler
        k = 0
        if self.result is not None:
            k = self.result.k + max(round((now - self._slot_passed) / self._period), 1)
        self.controller.reset(self.last_input, k)
        self._slot = sampler.arrivals[0] - sampler.offset
        self._slot_passed = self._healthy = now
        self._running, self.timed_out = True, False
        self._step(1, sampler.take(), sampler.answer_stamp(self._slot), now)

    def _on_lockstep(
        self, channels: Sequence[int], values: Sequence[float], stamp: int, frame: str, now: int
    ) -> None:
        """Take a sample from a plant that repeats it until it is answered."""
        self._lockstep, self.timed_out = frame, False
        if self._answer and self.result and stamp == self._answer[1]:
            self.sampler.arrivals = [now] * len(self.sampler.arrivals)
            self._port.command(*self._answer)
            self._port.report(self.result, self.reference, stamp, True)
            return
        self._lockstep_stamp = stamp
        self.sampler.receive(channels, values, None, now)
        if self._on_arrival:
            self._consume_lockstep(now)

    def _consume_lockstep(self, now: int) -> None:
        stamp = self._lockstep_stamp
        if not self.sampler.complete or (
            self._lockstep == LOCKSTEP_DISTURBED and self.disturbances.stamp != stamp
        ):
            return
        k = round(stamp / self._period)
        if not self._running or k != self.controller.k:
            self.controller.reset(self.last_input if k else None, k)
        self._running, self._slot = True, stamp
        self._step(1, self.sampler.take(), stamp, now)

    def _retune(self) -> None:
        old, new = self.tuning, self.wanted
        self.tuning = new
        if new.law is not old.law:
            self.controller.adopt(new.law)
        if new.values["reference.expressions"] != old.values["reference.expressions"]:
            self.references.receive(new.reference)

    def _sample_time(self, stamp: int | None, arrival: int) -> int:
        """Return when another topic's message starts, by the clock of the measurements."""
        if self._real_time:
            return stamp or arrival - self.sampler.offset
        if not stamp:
            return self._slot
        return (
            stamp
            if abs(stamp - self._slot) <= abs(stamp - arrival)
            else self._slot + stamp - arrival
        )

    def _step(self, slots: int, values: list[float], stamp: int, now: int) -> None:
        started = perf_counter()
        if self.wanted is not self.tuning:
            self._retune()
        controller, tuning = self.controller, self.tuning
        for _ in range(slots - 1):
            controller.skip()
        count = controller.problem.horizon + 1
        rows = self.references.rows(controller.k, self._slot, count, values, self._sample_time)
        disturbance = self.disturbances.rows(
            self._slot, count, tuning.disturbance_timeout, self._sample_time
        )
        if not self._lockstep:
            controller.time_budget = tuning.time_budget
        measurement = np.array(values)
        result = controller.step(measurement, rows[1:], disturbance)
        self._port.command(result.u, stamp)

        self.solve_time = perf_counter() - started
        self.longest_solve = max(self.longest_solve, self.solve_time)
        self.result, self.last_input, self._answer = result, result.u, (result.u, stamp)
        self.reference = rows[0]
        if not math.isnan(values[0]) or not len(self.measurement):
            self.measurement = measurement
        self.counts["steps"] += 1
        if self.counts["steps"] == 1:
            self.after_first_step()
        self.counts["skipped samples"] += slots - 1
        self.counts["overruns"] += self.solve_time * 1e9 > self._period
        if result.status is not Status.FAILED:
            self._healthy = now
        if result.status is not Status.OK:
            self.counts[result.status.value] += 1
            self._port.warn(result.status.value, f"step {result.k}: status {result.status}")
        self._port.record(self._slot, values, result.u)
        self._port.report(result, self.reference, stamp, bool(self._lockstep))
