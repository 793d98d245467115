"""What an arm really weighs and carries, as its recent motion shows. A contact force is no load."""

from collections import deque
from collections.abc import Callable

import numpy as np

from edlmpc_ros.model.base import Array
from edlmpc_ros.robots.arm.rigid_body import RigidBody

# The load is judged from the latest few stretches of so many seconds.
_STRETCH, _STRETCHES = 0.08, 24
# A load leaves no lasting error, and a contact does. A stretch counts if its mean error is below
# this, or below its travel, and no error is above the second.
_AT_REFERENCE, _ON_COURSE = 1e-3, 0.02
# How large each unknown is likely to be. An effort is a share of its joint's limit.
_MASS_ERROR, _PAYLOAD_SHARE, _FRICTION, _OFFSET, _NOISE = 0.1, 0.2, 0.03, 0.005, 0.002
# No arm is lighter than its model by more than this share, and no joint sticks more than that.
_LIGHTEST, _STICKING = 0.4, 0.15
SLIDING, _FORGETTING = 0.02, 0.93


class Load:
    """Keeps the samples, positions and efforts of the latest stretches that were on course."""

    def __init__(self, sample_time: float) -> None:
        self._sample_time = sample_time
        self._length = max(round(_STRETCH / sample_time), 4)
        self._steps: list[tuple[int, Array, Array, Array]] = []
        self._stretches: deque[tuple[Array, ...]] = deque(maxlen=_STRETCHES)

    def watch(self, k: int, position: Array, u: Array, errors: Array) -> None:
        """Take a step, with the input that the arm has and its tracking `errors`."""
        if self._steps and not 0 < k - self._steps[-1][0] <= self._length:
            self._steps = []
        self._steps.append((k, position, u, errors))
        if len(self._steps) >= self._length:
            *stretch, errors = map(np.array, zip(*self._steps, strict=True))
            self._steps = []
            allowed = max(_AT_REFERENCE, np.ptp(stretch[1], axis=0).max())
            if np.abs(errors).max() < _ON_COURSE and np.abs(errors.mean(axis=0)).max() < allowed:
                self._stretches.append(tuple(stretch))

    def forget(self, k: int, least: int = 0) -> None:
        """Drop what was seen from sample k on, since those efforts did not just bear the load.

        The `least` oldest stretches stay.
        """
        self._steps = []
        while len(self._stretches) > least and self._stretches[-1][0][-1] >= k:
            self._stretches.pop()

    def fitted(self, model: RigidBody, pose: Array, limits: Array) -> Callable[..., Array]:
        """Return the effort that a position, a speed and an acceleration take, under the load.

        The newest stretches are left out for as long as only an impossible load explains them.
        """
        heavier = model.with_constants({"payload": model.constants["payload"] + 1})

        def terms(position: Array, speed: Array, acceleration: Array) -> Array:
            """The efforts of the model, a kilogram more, offsets, and two kinds of friction."""
            own, more = (one.effort(position, speed, acceleration) for one in (model, heavier))
            frictions = np.diag(np.tanh(speed / SLIDING)), np.diag(speed)
            return np.column_stack((own, more - own, np.eye(len(own)), *frictions))

        motions, held = [self._motion(*one) for one in self._stretches], model.holding_input(pose)
        usual = 3 * np.abs([held, *(effort for _, effort in motions)]).max() + 1e-9
        sizes, count = np.clip(limits, 1e-9, 10 * usual), len(held)
        mass = sum(link.mass for link in model.arm.robot.links.values())
        shares = np.outer((_OFFSET, _FRICTION, _FRICTION), sizes)
        likely = np.r_[_MASS_ERROR, _PAYLOAD_SHARE * mass, shares.flat]
        rows, misses = [np.eye(len(likely))], [np.zeros(len(likely))]
        for age, (motion, effort) in enumerate(reversed(motions)):
            known, trust = terms(*motion), _FORGETTING**age / (_NOISE * sizes)
            rows.append(known * likely * trust[:, None])
            misses.append((effort - known[:, 0]) * trust)
        lacking = (
            np.hstack((np.ones(2 + count), *map(model.arm.each, ("friction", "damping")))) == 0
        )
        while True:
            known, missed = np.vstack(rows), np.hstack(misses)
            unknowns = likely * _fit(known, missed, count)
            # Friction that the model lacks cannot be less than none.
            while (negative := (unknowns < 0) & lacking).any():
                known[len(likely) :, negative] = 0
                unknowns = likely * _fit(known, missed, count) * known[len(likely) :].any(axis=0)
            lost = -unknowns[0] - min(unknowns[1] + model.constants["payload"], 0) / mass
            sticking = np.abs(unknowns[2 : 2 + count] / sizes).max()
            if len(rows) == 1 or (lost < _LIGHTEST and sticking < _STICKING):
                break
            del rows[1], misses[1]
        unknowns[0] += 1
        return lambda *motion: terms(*motion) @ unknowns

    def _motion(self, samples: Array, positions: Array, efforts: Array) -> tuple[Array, Array]:
        """Return a stretch's position, speed and acceleration, with the effort behind them."""
        times = (samples - samples.mean()) * self._sample_time
        terms = np.column_stack((np.ones(len(times)), times, times**2 / 2))
        # A parabola's curvature weighs the accelerations like this.
        weights = (1 - (times[:-1] + times[1:]) ** 2 / np.ptp(times) ** 2) ** 2 * np.diff(times)
        effort = weights @ efforts[:-1] / weights.sum()
        return np.linalg.lstsq(terms, positions, rcond=None)[0], effort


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
