"""What the node does in one step. Times are nanoseconds; no rclpy is needed."""

import math
from collections import Counter
from collections.abc import Callable
from time import perf_counter
from typing import Protocol

import numpy as np

from edlmpc_ros.control.controller import Controller
from edlmpc_ros.control.result import Status, StepResult
from edlmpc_ros.model.base import Array
from edlmpc_ros.ros.sampler import CLOCK_GAP, Sampler
from edlmpc_ros.ros.tracks import Disturbances, References
from edlmpc_ros.ros.tuning import Tuning, nanoseconds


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


class Stepper:
    """The state of one activation, and the two things that it can do: step and fall back."""

    def __init__(
        self, controller: Controller, tuning: Tuning, port: Port, last_input: "Array | None"
    ) -> None:
        self.controller, self.tuning, self.port = controller, tuning, port
        # Set by another thread, and taken up between two steps.
        self.wanted = tuning
        self.period = nanoseconds(tuning.values["sample_time"])
        self.sampler = Sampler(len(tuning.values["outputs"]), self.period)
        self.references = References(self.period, tuning.law.problem.settings.angles)
        self.references.receive(tuning.reference)
        self.disturbances = Disturbances(self.period)
        controller.adopt(tuning.law)
        controller.reset(last_input)

        self.after_first_step: Callable[[], None] = lambda: None
        self.last_input = last_input
        self.result: StepResult | None = None
        self.reference = self.measurement = np.empty(0)
        self.counts: Counter[str] = Counter()
        self.solve_time = self.longest_solve = 0.0
        # Whether the history is up to date, and whether the plant waits for each answer.
        self.running = self.in_lockstep = False
        # The last step's time by the sensor's clock, and its command's stamp.
        self.slot = self.answered = 0
        # The last step that did not fail, by the node's clock.
        self.healthy = 0

    @property
    def real_time(self) -> bool:
        """Whether the stamps follow the node's clock."""
        return not self.in_lockstep and abs(self.sampler.offset) < CLOCK_GAP

    def fall_back(self, now: int) -> None:
        """Send the safe command, if any command has gone out."""
        if self.result is None or self.last_input is None:
            return
        tuning = self.wanted
        if tuning.values["safety.hold"]:
            self.last_input = tuning.law.problem.limits.nearest_input(self.last_input)
        else:
            self.last_input = tuning.safe_input
        self.port.command(self.last_input, now)

    def retune(self) -> None:
        """Switch to the `wanted` tuning."""
        old, new = self.tuning, self.wanted
        self.tuning = new
        if new.law is not old.law:
            self.controller.adopt(new.law)
        if new.values["reference.expressions"] != old.values["reference.expressions"]:
            self.references.receive(new.reference)

    def step(self, slots: int, values: list[float], stamp: int, now: int) -> None:
        """Move `slots` samples on to a measurement, and send its command with this stamp."""
        started = perf_counter()
        if self.wanted is not self.tuning:
            self.retune()
        controller, tuning = self.controller, self.tuning
        for _ in range(slots - 1):
            controller.skip()
        count = controller.problem.horizon + 1
        rows = self.references.rows(controller.k, self.slot, count, values, self._sample_time)
        disturbance = self.disturbances.rows(
            self.slot, count, tuning.disturbance_timeout, self._sample_time
        )
        if not self.in_lockstep:
            controller.time_budget = tuning.time_budget
        measurement = np.array(values)
        result = controller.step(measurement, rows[1:], disturbance)
        self.port.command(result.u, stamp)

        self.solve_time = perf_counter() - started
        self.longest_solve = max(self.longest_solve, self.solve_time)
        self.result, self.last_input, self.answered = result, result.u, stamp
        self.reference = rows[0]
        if not math.isnan(values[0]) or not len(self.measurement):
            self.measurement = measurement
        self.counts["steps"] += 1
        if self.counts["steps"] == 1:
            self.after_first_step()
        self.counts["skipped samples"] += slots - 1
        self.counts["overruns"] += self.solve_time * 1e9 > self.period
        if result.status is not Status.FAILED:
            self.healthy = now
        if result.status is not Status.OK:
            self.counts[result.status.value] += 1
            self.port.warn(result.status.value, f"step {result.k}: status {result.status}")
        self.port.record(self.slot, values, result.u)
        self.port.report(result, self.reference, stamp, self.in_lockstep)

    def _sample_time(self, stamp: int | None, arrival: int) -> int:
        """Return when another topic's message starts, by the clock of the measurements."""
        if self.real_time:
            return stamp or arrival - self.sampler.offset
        if not stamp:
            return self.slot
        return (
            stamp if abs(stamp - self.slot) <= abs(stamp - arrival) else self.slot + stamp - arrival
        )
