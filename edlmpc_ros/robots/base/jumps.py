"""Corrections of a base's pose by its localisation."""

import numpy as np

from edlmpc_ros.control.controller import Controller
from edlmpc_ros.loop.port import Notes
from edlmpc_ros.loop.sensing.gate import Gate
from edlmpc_ros.loop.sensing.sources import Slot
from edlmpc_ros.model.base import Array
from edlmpc_ros.scenario.tuning import Tuning
from edlmpc_ros.units import wrap

# A correction is so many times the usual surprise, and at least these metres and radians.
_RARE, _LEAST = 5.0, np.array([0.01, 0.01, 0.02])
# The usual surprise is the root mean square of about so many readings.
_MEMORY = 20


class PoseGate(Gate):
    """A base's speed cannot jump, so a surprise that comes all at once moves only the pose.

    The filter would take it for speed, and the controller would brake or lunge. One that goes on
    in the next reading is motion after all, and `measurement.max_change` sees to larger ones.
    """

    def __init__(self, controller: Controller, tuning: Tuning, notes: Notes, period: int) -> None:
        super().__init__(controller, tuning, notes, period)
        self._squares, self._moved, self._count = np.zeros(3), np.zeros(3), 0

    def admit(self, slot: Slot, age: int, time: int) -> Array:
        estimator = self._controller.estimator
        assert estimator is not None
        surprise = np.array(slot.values[:3]) - estimator.expected(age, slot.fractions)[:3]
        surprise[2] = wrap(surprise[2])
        sizes = np.abs(surprise)
        if (sizes < self.tuning.max_change[:3]).all() and (
            age < 0 or all(estimator.lacks(age)[:3])
        ):
            usual = np.maximum(_RARE * np.sqrt(self._squares), _LEAST)
            rare = self._count >= _MEMORY and (sizes > usual).any()
            # A single wild reading is taken back by the next.
            jumped = rare and surprise @ self._moved <= 0
            for channel in range(3 * bool(jumped)):
                estimator.move(channel, float(surprise[channel]))
            self._moved, self._count = surprise * rare, self._count + 1
            self._squares += (surprise**2 * (not jumped) - self._squares) / min(
                self._count, _MEMORY
            )
        return super().admit(slot, age, time)
