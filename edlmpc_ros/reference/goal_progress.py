"""Watching the action's goals, from their arrival to their one outcome."""

import math
from collections import deque
from collections.abc import Callable, Collection

import numpy as np

from edlmpc_ros.model.base import Array
from edlmpc_ros.reference.goal_request import Code, Feedback, Goal, Outcome
from edlmpc_ros.reference.message import Moment
from edlmpc_ros.reference.trajectories import Trajectories
from edlmpc_ros.units import MILLISECOND, SECOND, in_seconds

# A velocity is the slope of the positions over this time, and over three samples at least.
_WINDOW = 50 * MILLISECOND
_FEEDBACK_EVERY = 50 * MILLISECOND


class Watch:
    """One goal under way. `on_outcome` is called once, and `on_feedback` never after it."""

    def __init__(
        self,
        goal: Goal,
        on_feedback: Callable[[Feedback], None],
        on_outcome: Callable[[Outcome], None],
    ) -> None:
        self.goal, self.on_feedback, self.on_outcome = goal, on_feedback, on_outcome
        # Slots: the trajectory's start, the last feedback, and the end of a cancelled move.
        self.start = self.told = 0
        self.stops_at: int | None = None
        # Each is a slot, and the desired and the actual positions then.
        self.samples: deque[tuple[int, Array]] = deque()
        self.window_full = False
        # The sensors that have been heard since the plant came within the goal tolerance.
        self.witnesses: set[int] = set()

    def add(self, slot: int, desired: Array, actual: Array, angles: Array) -> None:
        """Keep a sample. Angles count their turns, or a stuck joint would seem to arrive."""
        samples = self.samples
        before = samples[-1][1][1] if samples else desired
        actual = actual + math.tau * np.round((before - actual) / math.tau) * angles
        samples.append((slot, np.array((desired, actual))))
        while len(samples) > 3 and slot - samples[1][0] >= _WINDOW:
            samples.popleft()
        self.window_full = len(samples) > 2 and slot - samples[0][0] >= _WINDOW

    def velocities(self) -> Array:
        """Return the desired and the actual ones, (2, joints), which thus lag alike."""
        times = np.array([slot - self.samples[0][0] for slot, _ in self.samples]) / SECOND
        times -= times.mean()
        positions = np.array([both for _, both in self.samples])
        return positions.transpose(1, 2, 0) @ times / (times @ times or 1.0)

    def breach(self, errors: Array, tolerance: Array, order: int) -> str:
        """Name a joint whose position (`order` 0) or velocity (1) is out of tolerance, if any."""
        within = np.abs(errors) <= tolerance[order]
        if within.all():
            return ""
        joint, what = within.argmin(), ("position", "velocity")[order]
        return (
            f"the {what} of {self.goal.names[joint]} is off by {abs(errors[joint]):.3g}, "
            f"with a tolerance of {tolerance[order, joint]:.3g}"
        )


class Goals:
    """A goal lasts while `references` plays its trajectory on all of its outputs.

    So whatever takes one of them over pre-empts it, and goals for other outputs run beside it.
    """

    def __init__(self, references: Trajectories, warn: Callable[..., None]) -> None:
        self._references, self._warn = references, warn
        tuning = references.tuning
        outputs = np.arange(len(tuning.values["outputs"]))
        self._angles = np.isin(outputs, tuning.law.problem.settings.angles)
        self._actual = np.empty(0)
        self.active: list[Watch] = []

    def start(self, watch: Watch) -> None:
        """Play a goal from the next step on. The loop must be running."""
        self._references.receive(watch.goal.message)
        self.active.append(watch)

    def cancel(self, watch: Watch) -> None:
        """Stop gently. The outcome comes when the reference is at rest."""
        if watch in self.active and watch.stops_at is None:
            watch.stops_at = self._references.stop(watch.goal.message, self._actual)

    def abort(self, reason: str) -> None:
        """End all goals, since the loop no longer steps."""
        for watch in self.active.copy():
            self._end(watch, Outcome(Code.INVALID_GOAL, reason))

    def check(self, moment: Moment, desired: Array, actual: Array, fresh: Collection[int]) -> None:
        """Judge a step, in which the outputs `fresh` had a real reading."""
        self._actual = actual
        for watch in self.active.copy():
            goal, slot = watch.goal, moment.slot
            if watch.stops_at is not None:
                if slot >= watch.stops_at:
                    self._end(watch, Outcome(Code.SUCCESSFUL, "cancelled"))
                continue
            if not watch.samples:
                watch.start = moment.convert(goal.message.stamp, goal.message.arrival)
            end = self._references.end_of(goal.message, goal.channels)
            if end is None:
                self._end(watch, self._why_not_playing(goal))
                continue
            channels = goal.channels
            watch.add(slot, desired[channels], actual[channels], self._angles[channels])
            if len(watch.samples) == 1 or slot - watch.told >= _FEEDBACK_EVERY:
                both = np.stack((watch.samples[-1][1], watch.velocities()), axis=1)
                watch.told = slot
                watch.on_feedback(Feedback(slot - watch.start, *both))
            if slot < end:
                outcome = self._on_the_way(watch, slot)
            else:
                outcome = self._at_the_end(watch, slot, fresh)
            if outcome:
                # Going on would push into whatever holds the plant back.
                stuck = outcome.code is Code.PATH_TOLERANCE_VIOLATED or slot >= end
                self._end(watch, outcome, gently=not stuck)

    def _why_not_playing(self, goal: Goal) -> Outcome:
        refusal = self._references.refusal
        if refusal is None or refusal.message is not goal.message:
            return Outcome(Code.INVALID_GOAL, "pre-empted by another goal or reference")
        code = Code.OLD_HEADER_TIMESTAMP if refusal.too_old else Code.INVALID_GOAL
        return Outcome(code, refusal.text)

    def _on_the_way(self, watch: Watch, slot: int) -> Outcome | None:
        tolerance, (desired, actual) = watch.goal.path_tolerance, watch.samples[-1][1]
        breach = watch.breach(desired - actual, tolerance, 0)
        if not breach and watch.window_full and tolerance[1].min() < math.inf:
            breach = watch.breach(np.subtract(*watch.velocities()), tolerance, 1)
        if breach:
            return Outcome(Code.PATH_TOLERANCE_VIOLATED, breach)
        return self._overdue(watch, slot, "the trajectory was delayed, and is still under way")

    def _at_the_end(self, watch: Watch, slot: int, fresh: Collection[int]) -> Outcome | None:
        goal, (desired, actual) = watch.goal, watch.samples[-1][1]
        breach = watch.breach(desired - actual, goal.goal_tolerance, 0)
        breach = breach or watch.breach(watch.velocities()[1], goal.goal_tolerance, 1)
        watch.witnesses = set() if breach else watch.witnesses.union(fresh)
        if not watch.window_full:
            return None
        # A bridged sample is the model's word. An estimate rests on all of the sensors.
        measured = set(self._references.tuning.measured)
        needed = set(goal.channels) if measured.issuperset(goal.channels) else measured
        if needed <= watch.witnesses:
            return Outcome(Code.SUCCESSFUL, "")
        return self._overdue(watch, slot, breach or "no measurement shows that the plant is there")

    def _overdue(self, watch: Watch, slot: int, text: str) -> Outcome | None:
        late = slot - watch.start - int(watch.goal.message.offsets[-1])
        if late <= watch.goal.time_tolerance:
            return None
        return Outcome(Code.GOAL_TOLERANCE_VIOLATED, f"{in_seconds(late)} after its end, {text}")

    def _end(self, watch: Watch, outcome: Outcome, gently: bool = True) -> None:
        self.active.remove(watch)
        if watch.stops_at is not None:
            outcome = outcome._replace(cancelled=True)
        elif outcome.code is not Code.SUCCESSFUL:
            self._references.stop(watch.goal.message, self._actual, gently)
            self._warn("aborted goals", f"a goal is aborted: {outcome.text}")
        watch.on_outcome(outcome)
