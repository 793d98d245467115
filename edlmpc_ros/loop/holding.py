"""An arm's safe command: brake, and then bear its weight, even with no help from the sensors."""

from collections import deque

import numpy as np

from edlmpc_ros.loop.node_clock import SECOND, nanoseconds
from edlmpc_ros.loop.standstill import Standstill
from edlmpc_ros.model.base import Array
from edlmpc_ros.model.rigid_body import RigidBody
from edlmpc_ros.problem.problem import Problem

# The load is judged from the latest few stretches of so many seconds.
_STRETCH, _STRETCHES = 0.08, 24
# Further from its reference, the arm may be pushing at something, and that force is no load.
_ON_COURSE = 0.02
# How large each unknown is likely to be. An effort is a share of its joint's limit.
_MASS_ERROR, _PAYLOAD_SHARE, _FRICTION, _OFFSET, _NOISE = 0.1, 0.2, 0.03, 0.005, 0.002
_SLIDING, _FORGETTING = 0.02, 0.93
# Braking takes this share of the effort that is left, and these seconds at least and at most.
_BRAKING, _QUICKEST, _SLOWEST = 0.5, 0.05, 1.0


class Holding:
    """Watches the steps of one activation, to know where the arm is and what it really weighs.

    The model's gravity torque alone would let an unknown payload fall, and the last command would
    go on accelerating.
    """

    def __init__(self, sample_time: float) -> None:
        self._sample_time = sample_time
        self._length = max(round(_STRETCH / sample_time), 4)
        self._stretch: list[tuple[int, Array, Array]] = []
        self._stretches: deque[list[tuple[int, Array, Array]]] = deque(maxlen=_STRETCHES)
        self._regressor: Array | None = None
        self._stop: _Stop | None = None

    def watch(self, k: int, regressor: Array, u: Array, errors: Array, measured: bool) -> None:
        """Take a step, with the input that the arm has and its tracking `errors`."""
        if np.isfinite(regressor).all():
            self._regressor, self._stop = regressor, None
        on_course = np.abs(errors[: len(u)]).max() < _ON_COURSE
        if not on_course or (self._stretch and not 0 < k - self._stretch[-1][0] <= self._length):
            self._stretch = []
        if measured and on_course:
            self._stretch.append((k, regressor[: len(u)], u))
        if len(self._stretch) >= self._length:
            self._stretches.append(self._stretch)
            self._stretch = []

    def forget(self, k: int) -> None:
        """Drop what was seen from sample k on, since the arm was pushing at something."""
        self._stretch = []
        while self._stretches and self._stretches[-1][-1][0] >= k:
            self._stretches.pop()

    def see(self, outputs: Array, taken: int, now: int) -> None:
        """Take readings that come while the loop is stopped."""
        if self._stop is not None:
            self._stop.standstill.see(outputs[: len(self._stop.place)], taken, now)

    def command(self, problem: Problem, now: int, lasting: bool) -> "Array | None":
        """Return the safe command. A `lasting` one may have no successor, so it cannot brake."""
        model, limits = problem.model, problem.limits
        if self._regressor is None or not isinstance(model, RigidBody):
            return None
        if self._stop is None:
            self._stop = _Stop(model, problem, self._regressor, now, self._motions())
        u = self._stop.effort(now, lasting)
        return limits.nearest_input(u) if np.isfinite(u).all() else None

    def brakes(self, now: int) -> bool:
        """Tell whether the last safe command was one of a stop that is still under way."""
        return self._stop is not None and self._stop.moving((now - self._stop.since) / SECOND)

    def _motions(self) -> list[tuple[Array, Array]]:
        """Return each stretch's position, speed and acceleration, with the effort behind them."""
        motions = []
        for stretch in self._stretches:
            samples, positions, efforts = map(np.array, zip(*stretch, strict=True))
            times = (samples - samples.mean()) * self._sample_time
            terms = np.column_stack((np.ones(len(times)), times, times**2 / 2))
            # A parabola's curvature weighs the accelerations like this.
            weights = (1 - (times[:-1] + times[1:]) ** 2 / np.ptp(times) ** 2) ** 2 * np.diff(times)
            effort = weights @ efforts[:-1] / weights.sum()
            motions.append((np.linalg.lstsq(terms, positions, rcond=None)[0], effort))
        return motions


def _fit(rows: Array, misses: Array, joints: int) -> Array:
    """Return the least-squares unknowns, allowing for the payload to have been another before.

    After one row for each unknown come those of the stretches, the newest first.
    """
    first = len(rows[0])
    before = np.arange(len(rows))[:, None] >= np.arange(first + joints, len(rows), joints)
    cases = np.column_stack((misses, rows[:, 1:2] * before))
    fits = np.linalg.lstsq(rows, cases, rcond=None)[0]
    left = cases - rows @ fits
    pulls = left[:, 0] @ left[:, 1:]
    changes = pulls / (1 + np.square(left[:, 1:]).sum(axis=0))
    gains = changes * pulls
    # A change that explains little is noise.
    if gains.max(initial=0) <= 0.3 * left[:, 0] @ left[:, 0]:
        return fits[:, 0]
    return fits[:, 0] - changes[gains.argmax()] * fits[:, 1 + gains.argmax()]


class _Stop:
    """A straight line of speeds down to rest, under the load that the `motions` show."""

    def __init__(
        self,
        model: RigidBody,
        problem: Problem,
        regressor: Array,
        since: int,
        motions: list[tuple[Array, Array]],
    ) -> None:
        self._model, self.since = model, since
        self.standstill = Standstill(problem, nanoseconds(model.sample_time))
        self.place, speed = model.motion(regressor)
        # A sensor that has jumped must not make the brake kick for long.
        fastest = problem.output_move_max[: len(speed)] / model.sample_time
        self._speed = np.clip(speed, -fastest, fastest)
        self._heavier = model.with_constants({"payload": model.constants["payload"] + 1})
        low, high = problem.limits.input_min, problem.limits.input_max
        count, held = len(low), model.holding_input(self.place)
        usual = 3 * np.abs([held, *(effort for _, effort in motions)]).max() + 1e-9
        sizes = np.minimum(np.maximum(np.maximum(-low, high), 1e-9), 10 * usual)
        mass = sum(link.mass for link in model.arm.robot.links.values())
        likely = np.r_[
            _MASS_ERROR,
            _PAYLOAD_SHARE * mass,
            np.outer((_OFFSET, _FRICTION, _FRICTION), sizes).flat,
        ]
        rows, misses = [np.eye(len(likely))], [np.zeros(len(likely))]
        for age, (motion, effort) in enumerate(reversed(motions)):
            terms, trust = self._terms(*motion), _FORGETTING**age / (_NOISE * sizes)
            rows.append(terms * likely * trust[:, None])
            misses.append((effort - terms[:, 0]) * trust)
        self._unknowns = likely * _fit(np.vstack(rows), np.hstack(misses), count)
        self._unknowns[0] += 1
        momentum = model.effort(self.place, np.zeros(count), self._speed) - held
        room = np.maximum(np.where(momentum > 0, held - low, high - held), 1e-9)
        needed = (np.abs(momentum) / (_BRAKING * room)).max()
        self._seconds = float(np.clip(needed, _QUICKEST, _SLOWEST))

    def moving(self, passed: float) -> bool:
        """Tell whether the arm still moves, so many seconds into the stop."""
        return 0 <= passed < self._seconds and np.abs(self._speed).max() > _SLIDING

    def effort(self, now: int, lasting: bool) -> Array:
        """Return the effort for the sample that starts now."""
        seconds, sample_time = self._seconds, self._model.sample_time
        passed = max((now - self.since) / SECOND, 0.0)
        left = max(1 - (passed + sample_time / 2) / seconds, 0.0)
        position = self.place + self._speed * seconds * (1 - left**2) / 2
        share = 0.0 if lasting else min(max((seconds - passed) / sample_time, 0.0), 1.0)
        # Friction is made up for. Left to help, it would turn a light joint back and set it going.
        speed, braking = bool(share) * left * self._speed, share * self._speed / seconds
        position, feedback = self.standstill.steady(position, speed, now)
        return self._terms(position, speed, -braking) @ self._unknowns + feedback * (not lasting)

    def _terms(self, position: Array, speed: Array, acceleration: Array) -> Array:
        """Return the efforts of the model, a kilogram more, offsets, and two kinds of friction."""
        own, more = (
            one.effort(position, speed, acceleration) for one in (self._model, self._heavier)
        )
        frictions = np.diag(np.tanh(speed / _SLIDING)), np.diag(speed)
        return np.column_stack((own, more - own, np.eye(len(own)), *frictions))
