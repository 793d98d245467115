"""The speeds that an arm's joints may have now, so that its limits hold on the real machine.

A plan that accelerates right up to a speed limit passes it as soon as one command is late. And a
horizon is seldom long enough to show a heavy joint that it has to start braking.
"""

import numpy as np

from edlmpc_ros.model.base import Array
from edlmpc_ros.problem.checked import Checked
from edlmpc_ros.problem.layout import Layout
from edlmpc_ros.problem.output_limits import OutputLimits
from edlmpc_ros.problem.term import Rows
from edlmpc_ros.robots.arm.rigid_body import RigidBody

# Shares of the speed limit: the most that is planned, and what is left of it at the reference.
CRUISE, _ARRIVAL = 0.9, 0.1
# Braking counts on this share of the effort that gravity leaves, and on that of the whole at least.
_BRAKING, _LEAST = 0.6, 0.05
# An allowed speed is approached over so many samples, or so many of the filter's time constants.
_SAMPLES, _FILTER_TIMES = 5, 2
# A joint that is too fast for its limits is slowed so many times as quickly.
_URGENCY = 2.5
# The end of a range is approached this many times as slowly, so that it is not overshot.
_AT_THE_END = 3
# A reference leads the fastest allowed path by at most this share of that time's travel.
_LEAD = 0.25
# A joint gives up so many times the speed that its estimate misses, to this share of its limit.
_DISTRUST, _DOUBT = 1.5, 0.3
_BURDEN_STEPS = 4
_FAR, _SIGNS = 1e6, np.array([[1.0], [-1.0]])


class ArmSpeeds(OutputLimits):
    """A joint may be as fast as lets it keep its limit, and stop at its range and its reference.

    Lengths of time are in samples. An axis of size 2 holds the way up and the way down.
    """

    def __init__(self, problem: Checked) -> None:
        super().__init__(problem)
        self.varies = self._paced

    def rows(self, layout: Layout) -> list[Rows]:
        if not self._paced:
            return super().rows(layout)
        problem, model = self.problem, self.problem.model
        assert isinstance(model, RigidBody)
        self._model, self._steps, count = model, 0, model.input_count
        # Speeds are bounded 1, 2, 4, 7, 10 ... steps after the first that is reached. That one has
        # only half of a new effort, and would ring. Bounds on all would come and go in long chains.
        later = problem.reached.cumsum(axis=0) - 1
        self._move_steps = np.vstack((((later == 2) | (later % 3 == 1))[:-1], problem.reached[-1]))
        blocks = super().rows(layout)
        outputs = layout.channels(np.arange(problem.horizon + 1))
        self._last_two = layout.channels(np.array([0, -1]))[:, :count]
        # The first step has the filter's correction in it, so the last one is judged in its place.
        self._changes[:, 0] = layout.channels(np.array([0, -1]))
        self._aims = self._wanted[:, :count]
        # The first step that a new effort reaches.
        first = np.minimum(model.delays.min(axis=1)[:count], problem.horizon).astype(int)
        self._position = outputs[first, np.arange(count)]
        self._speed = _speed_rows(layout, model, outputs, first)

        samples = max(_SAMPLES, _FILTER_TIMES / (1 - problem.settings.noise_filter))
        self._shares = np.maximum(np.arange(1, problem.horizon + 1)[:, None] - first, 0) / samples
        pace = np.minimum(problem.output_move_max[:count], _FAR)
        self._cruise, self._arrival = CRUISE * pace, _ARRIVAL * pace
        self._doubt = _DOUBT * pace
        self._lead = _LEAD * samples * pace
        self._ends = np.array([problem.output_max[:count], -problem.output_min[:count]])
        self._efforts = np.minimum([-problem.input_min, problem.input_max], _FAR)
        usual = np.maximum(self._efforts.mean(axis=0), 1 / _FAR)
        self._least = _LEAST * usual
        rising = np.minimum(usual / (problem.move_max + 1 / _FAR), _FAR)
        self._reaction = rising + samples * np.array([_AT_THE_END, 1]).reshape(2, 1, 1)
        self._later, self._fading = self._shares > 0, np.maximum(1 - self._shares, 0)
        self._dropping = np.maximum(1 - _URGENCY * self._shares, 0)
        # The bounds on every output's values, and then on its changes.
        ends = [[problem.output_max, -problem.output_min], [problem.output_move_max] * 2]
        self._bounds = np.repeat(np.array(ends)[:, :, None], problem.horizon, axis=2)
        self._ranges, self._speeds = self._bounds[..., :count]
        return blocks

    def update(self, point: Array, pjm: "Array | None", first: bool) -> None:
        """Set the bounds, and bring the point's reference within reach.

        A far reference would pull so hard that other joints are flung about to gain a little. So
        would a range that a joint is outside of, which therefore only keeps it from going further.
        """
        if not first:
            return
        position, wanted = point[self._position], point[self._aims]
        self._steps += 1
        if self._steps % _BURDEN_STEPS == 1:
            gravity, inertia = self._model.burden(position)
            low, high = self._model.available(position, -self._efforts[0], self._efforts[1])
            room = np.maximum(np.array((gravity - low, high - gravity)), self._least)
            self._braking = _BRAKING * room / inertia
        # Adding 0 times itself keeps a reference that is not finite from becoming a usable one.
        wanted = np.minimum(np.maximum(wanted, -self._ends[1]), self._ends[0]) + 0 * wanted
        place, speed = (
            _SIGNS * position,
            (_SIGNS * (point[self._speed[0]] * self._speed[1]).sum(axis=0))[:, None],
        )
        to_end, to_reference = self._allowed(place, wanted)[:, :, None]
        # While a load changes, the estimate misses part of the speed that the positions show.
        seen = (_SIGNS * (point[self._last_two[0]] - point[self._last_two[1]]))[:, None]
        cruise = self._cruise - np.minimum(np.maximum(_DISTRUST * (seen - speed), 0), self._doubt)
        to_end = np.minimum(to_end, cruise)
        over = np.maximum(speed - to_end, 0)
        rising = np.minimum(speed + (to_end - speed) * self._shares, cruise)
        limited = np.where(over, to_end + over * self._dropping, rising)
        # Only braking is asked for here, or a load would push the joint further than it need.
        arriving = to_reference + np.maximum(speed - to_reference, 0) * self._fading
        self._speeds[:] = np.minimum(limited, arriving)
        self._ranges[:] = np.maximum(self._ends, place)[:, None]
        up, down = (self._speeds * self._later).cumsum(axis=1) + self._lead
        point[self._aims] = np.minimum(np.maximum(wanted, position - down), position + up)
        for rows, bounds in zip(self._blocks, self._bounds, strict=True):
            rows.upper[:], rows.lower[:] = _SIGNS * bounds[:, rows.step, rows.channel]

    def _allowed(self, place: Array, wanted: Array) -> Array:
        """Return the speeds that suit the limits and the reference, (2, 2, joints)."""
        distances = np.array((self._ends, _SIGNS * wanted[-1])) - place
        twice, reaction = 2 * np.minimum(np.maximum(distances, 0), _FAR), self._reaction
        speeds = twice / (reaction + np.sqrt(reaction * reaction + twice / self._braking))
        speeds[1] += self._arrival + np.abs(wanted[1:] - wanted[:-1]).max(axis=0, initial=0)
        return speeds


def _speed_rows(
    layout: Layout, model: RigidBody, outputs: Array, first: Array
) -> tuple[Array, Array]:
    """Return the index and factors of each joint's change in its `first` step, as estimated.

    The window's y(k) keeps part of the noise, which the drift takes out only in later steps.
    """
    count, zero = len(first), layout.given.start + layout.window.zero
    index, soon = np.full((4, count), zero), np.flatnonzero(first == 1)
    factors = np.array([[1.0], [-1.0], [1.0], [-1.0]]).repeat(count, axis=1)
    index[:2] = outputs[[first, first - 1], np.arange(count)]
    if layout.horizon > 2 and model.arm.velocities:
        index[:, soon] = np.vstack((outputs[[2, 1]][:, soon], outputs[1:3, count + soon]))
        factors[2:, soon] *= model.sample_time / 2
    elif layout.horizon > 2:
        index[2:, soon] = layout.of(layout.window.drift).reshape(-1, count)[1:3, soon]
    return index, factors
