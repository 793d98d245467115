"""An arm's safe command: brake, and then bear its weight, even with no help from the sensors."""

import numpy as np

from edlmpc_ros.control.controller import Controller
from edlmpc_ros.control.result import StepResult
from edlmpc_ros.loop.safe_command import SafeCommand
from edlmpc_ros.model.base import Array
from edlmpc_ros.problem.problem import Problem
from edlmpc_ros.robots.arm.load import SLIDING, Load
from edlmpc_ros.robots.arm.rigid_body import RigidBody
from edlmpc_ros.robots.arm.spacing import Spacing
from edlmpc_ros.robots.arm.standstill import Standstill
from edlmpc_ros.scenario.tuning import Tuning
from edlmpc_ros.supervise.scales import scales_for
from edlmpc_ros.units import SECOND, nanoseconds

# Braking takes this share of the effort that is left, and these seconds at least and at most.
_BRAKING, _QUICKEST, _SLOWEST = 0.5, 0.05, 1.0
# A fault may last for so many of the loop's response times before it raises an alert. So many
# stretches are kept all the same, since the bare model would let a heavier arm fall.
_UNNOTICED, _KEPT = 6, 3


class Holding(SafeCommand):
    """Watches the steps of one activation, to know where the arm is and what it really weighs.

    The model's gravity torque alone would let an unknown payload fall, and the last command would
    go on accelerating.
    """

    planned = True

    def __init__(self, controller: Controller, tuning: Tuning) -> None:
        super().__init__(controller, tuning)
        self._load, self._spacing = Load(tuning.values["sample_time"]), Spacing()
        self._regressor: Array | None = None
        self._stop: _Stop | None = None

    def restart(self) -> None:
        self._spacing.restart()

    def amend(self, result: StepResult) -> None:
        self._spacing.even_out(self._controller, result)

    def watch(self, k: int, sent: Array, errors: Array, trusted: bool, stood: int) -> None:
        if (regressor := self._controller.regressor) is None:
            return
        if np.isfinite(regressor).all():
            self._regressor, self._stop = regressor, None
        if trusted:
            self._load.watch(k, regressor[: len(sent)], sent, errors[: len(sent)])
        if stood:
            self._load.forget(k - stood)

    def distrust(self) -> None:
        controller = self._controller
        self._load.forget(controller.k - _UNNOTICED * scales_for(controller.problem).time, _KEPT)

    def see(self, outputs: Array, taken: int, now: int) -> None:
        if self._stop is not None:
            self._stop.standstill.see(outputs[: len(self._stop.place)], taken, now)

    def command(self, tuning: Tuning, given: Array, last: Array, now: int, lasting: bool) -> Array:
        """A `lasting` one cannot brake, or come gradually."""
        problem, values = tuning.law.problem, tuning.values
        if self._regressor is None or values["safety.input"] or values["safety.hold"]:
            return given
        if self._stop is None:
            self._stop = _Stop(problem, self._regressor, now, self._load)
        u = self._stop.effort(now, last, lasting)
        return problem.limits.nearest_input(u) if np.isfinite(u).all() else given

    def brakes(self, now: int) -> bool:
        return self._stop is not None and self._stop.under_way(now)


class _Stop:
    """A straight line of speeds down to rest, under the load that the arm has shown."""

    def __init__(self, problem: Problem, regressor: Array, since: int, load: Load) -> None:
        model, limits = problem.model, problem.limits
        assert isinstance(model, RigidBody)
        self._model, self._since, self._move = model, since, limits.move_max
        self.standstill = Standstill(problem, nanoseconds(model.sample_time))
        self.place, speed = model.motion(regressor)
        # A sensor that has jumped must not make the brake kick for long.
        fastest = problem.output_move_max[: len(speed)] / model.sample_time
        self._speed = np.clip(speed, -fastest, fastest)
        self._moves = bool(np.abs(self._speed).max() > SLIDING)
        self._bounds = low, high = model.available(self.place, limits.input_min, limits.input_max)
        self._needs = load.fitted(model, self.place, np.maximum(-low, high))
        held = model.holding_input(self.place)
        momentum = model.effort(self.place, 0 * speed, self._speed) - held
        room = np.maximum(np.where(momentum > 0, held - low, high - held), 1e-9)
        # The effort rises within the first quarter of the stop.
        rising = np.sqrt(4 * np.abs(momentum) * model.sample_time / (self._move + 1e-12))
        needed = np.maximum(np.abs(momentum) / (_BRAKING * room), rising).max()
        self._seconds = float(np.clip(needed, _QUICKEST, _SLOWEST))
        # The sum of the effort that `move_max` has withheld so far, and whether it still does.
        self._owed, self._behind = 0 * speed, False

    def under_way(self, now: int) -> bool:
        """Tell whether the arm or its command has still to come to rest."""
        passed = (now - self._since) / SECOND
        slowing = self._moves and passed < self._seconds
        return 0 <= passed < 2 * _SLOWEST and (slowing or self._behind)

    def effort(self, now: int, last: Array, lasting: bool) -> Array:
        """Return the effort for the sample that starts now."""
        seconds, sample_time = self._seconds, self._model.sample_time
        passed = max((now - self._since) / SECOND, 0.0)
        left = max(1 - (passed + sample_time / 2) / seconds, 0.0)
        position = self.place + self._speed * seconds * (1 - left**2) / 2
        share = 0.0 if lasting else min(max((seconds - passed) / sample_time, 0.0), 1.0)
        # Friction is made up for. Left to help, it would turn a light joint back and set it going.
        speed, braking = bool(share) * left * self._speed, share * self._speed / seconds
        position, feedback = self.standstill.steady(position, speed, now)
        wanted = self._needs(position, speed, -braking) + feedback * (not lasting)
        wanted = np.clip(wanted, *self._bounds)
        return wanted if lasting else self._gradually(wanted, last)

    def _gradually(self, wanted: Array, last: Array) -> Array:
        """Keep to `move_max`, and make up later for what that withholds from a moving arm."""
        owed, move = self._owed, np.minimum(self._move, 1e300)
        # No more is repaid at once than can be taken back by the time that all is paid.
        repaid = np.sign(owed) * np.minimum(np.abs(owed), np.sqrt(move) * np.sqrt(np.abs(owed)))
        u = np.clip(np.clip(wanted + repaid, *self._bounds), last - move, last + move)
        self._owed, self._behind = (owed + wanted - u) * self._moves, not np.allclose(u, wanted)
        return u
