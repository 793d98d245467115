"""The plans that the hard limits allow, and how to get a command inside them with no solver."""

import math
from collections.abc import Sequence

import daqp
import numpy as np

from edlmpc_ros.errors import ConfigError
from edlmpc_ros.model.base import Array
from edlmpc_ros.problem.checked import Checked
from edlmpc_ros.problem.term import Term
from edlmpc_ros.problem.variables import Variables

# A sum of several inputs can be on its limit only to within rounding.
_ROUNDING = 1e-12


class InputSet:
    """A convex set: the bounds on inputs and moves, the terms' half-spaces, and their round limits.

    It is `plain` if it has the bounds alone. `rest` is the allowed input nearest to zero.
    """

    def __init__(self, problem: Checked, variables: Variables, terms: Sequence[Term]) -> None:
        self._variables = variables
        self.input_min, self.input_max = problem.input_min, problem.input_max
        self.move_max = problem.move_max
        self.move_limited = bool(np.isfinite(self.move_max).any())
        # For a few inputs, plain floats are several times as fast as arrays.
        self._by_input = np.transpose([self.input_min, self.input_max, self.move_max]).tolist()
        self._round = [term for term in terms if term.rounded]
        none = (list[str](), np.empty((0, len(self.move_max))), np.empty(0), np.empty(0))
        names, *parts = zip(none, *filter(None, (term.half_spaces for term in terms)), strict=True)
        self._names = [name for some in names for name in some]
        self._matrix, self._lower, self._upper = map(np.concatenate, parts)
        self.plain = not (self._round or self._names)
        rest = self._nearest(np.zeros(len(self.move_max)), None)
        if rest is None:
            raise self._contradiction()
        self.rest = rest
        for term in terms:
            term.check(rest)

    def anchor(self, last_input: Array) -> Array:
        """Return the input from which the first move is measured.

        That is `last_input` itself, unless the other limits are out of one move's reach, as after
        a live change. Then the move limit gives way, by as little as it can.
        """
        if not self.move_limited:
            return last_input
        reachable = zip(last_input.tolist(), self._by_input, strict=True)
        if self.plain and all(low - by <= u <= high + by for u, (low, high, by) in reachable):
            return last_input
        anchor = np.clip(last_input, self.input_min - self.move_max, self.input_max + self.move_max)
        if self.plain or self._can_follow(anchor):
            return last_input if (anchor == last_input).all() else anchor
        inside, outside = self.rest, anchor
        for _ in range(50):
            middle = 0.5 * (inside + outside)
            inside, outside = (middle, outside) if self._can_follow(middle) else (inside, middle)
        return inside

    def admit(self, plan: Array, anchor: Array) -> Array:
        """Return a plan inside all limits: this one if it is, else one near it."""
        variables, channel = self._variables, self._variables.channel
        plan = np.minimum(np.maximum(plan, self.input_min[channel]), self.input_max[channel])
        moves = np.abs(variables.moves(plan, anchor)) if self.move_limited else 0
        if np.count_nonzero(moves > self.move_max[channel] * (1 + 1e-6)) or self._cut_off(plan):
            plan = self._walk(self._by_sample(plan), anchor)
        for term in self._round:
            calm = self._calmest(anchor)
            share = np.minimum(term.share(self._by_sample(calm), self._by_sample(plan)), 1.0)
            if (least := share.min()) < 1:
                # Samples that shrink by different shares could move too far from each other.
                share = least if self.move_limited or share.size == 1 else share[variables.step]
                plan = calm + np.maximum(share, 0) * (plan - calm)
        plan[: len(anchor)] = self._clipped(plan[: len(anchor)], anchor)
        return plan

    def admit_command(self, command: Array, anchor: Array) -> Array:
        """Return the command, or one near it, with which a plan inside all limits can begin."""
        command = self._follower(command, anchor)
        plan = self._calmest(command).copy()
        plan[: len(command)] = command
        return self.admit(plan, anchor)[: len(command)]

    def nearest_input(self, u: Array) -> Array:
        """Return an input near `u` that all limits but the move limit allow."""
        u = self._follower(u, None)
        alone, calm = np.tile(self.rest, (2, len(self._variables.source), 1))
        alone[0] = u
        inside = all(np.min(term.share(calm, alone)) >= 1 for term in self._round)
        return u if inside else self.admit_command(u, self.anchor(u))

    def _by_sample(self, plan: Array) -> Array:
        return np.concatenate((plan, self.rest))[self._variables.source]

    def _cut_off(self, plan: Array) -> bool:
        return bool(self._names) and self._outside(self._by_sample(plan))

    def _outside(self, inputs: Array) -> bool:
        values, grace = inputs @ self._matrix.T, _ROUNDING * np.abs(inputs) @ np.abs(self._matrix.T)
        return bool(((values < self._lower - grace) | (values > self._upper + grace)).any())

    def _can_follow(self, anchor: Array) -> bool:
        """Tell whether any plan inside the limits can follow this input."""
        if self._nearest(anchor, anchor) is None:
            return False
        calm = self._by_sample(self._calmest(anchor)) if self._round else self.rest
        return all(np.min(term.share(calm, calm)) >= 0 for term in self._round)

    def _calmest(self, anchor: Array) -> Array:
        """Return the plan of least energy: to rest as fast as the move limit allows."""
        channel, step = self._variables.channel, self._variables.step
        if not self.move_limited:
            return self.rest[channel]
        if self._names:
            return self._walk(np.zeros(self._variables.source.shape), anchor)
        travel = self.move_max[channel] * (step + 1)
        plan = np.clip(self.rest[channel], anchor[channel] - travel, anchor[channel] + travel)
        return np.clip(plan, self.input_min[channel], self.input_max[channel])

    def _walk(self, inputs: Array, anchor: Array) -> Array:
        """Return the plan whose each sample is the nearest to that of `inputs` that can follow."""
        step, rows = self._variables.step, [anchor]
        for u in inputs[: step[-1] + 1]:
            rows.append(self._follower(u, rows[-1]))
        return np.array(rows)[step + 1, self._variables.channel]

    def _follower(self, u: Array, before: "Array | None") -> Array:
        found = self._nearest(u, before)
        return self._nearest(u, None) if found is None else found  # type: ignore[return-value]

    def _nearest(
        self, u: Array, before: "Array | None", kept: "Array | None" = None
    ) -> "Array | None":
        """Project on the bounds, the half-spaces that are `kept`, and one move from `before`."""
        clipped = self._clipped(u, before)
        if not (self._names and self._outside(clipped)):
            return clipped
        low, high = (self._clipped(np.full(len(u), end), before) for end in (-math.inf, math.inf))
        rows = slice(None) if kept is None else kept
        lengths = np.linalg.norm(self._matrix[rows], axis=1)
        lower, upper = (
            np.clip(np.r_[own, more[rows] / lengths], -1e30, 1e30)
            for own, more in ((low, self._lower), (high, self._upper))
        )
        size = np.abs(np.r_[u, lower[lower > 0], upper[upper < 0]]).max() or 1.0
        matrix, tolerance = self._matrix[rows] / lengths[:, None], 0.1 * _ROUNDING
        found, _, flag, _ = daqp.solve(
            np.eye(len(u)), -u / size, matrix, upper / size, lower / size, primal_tol=tolerance
        )
        return self._clipped(found * size, before) if flag > 0 else None

    def _clipped(self, u: Array, before: "Array | None") -> Array:
        """Put an input inside its bounds, and within one move of `before`."""
        values = []
        lasts = u if before is None else before
        for one, last, (low, high, by) in zip(
            u.tolist(), lasts.tolist(), self._by_input, strict=True
        ):
            if abs(one - last) > by:
                one = last + math.copysign(by, one - last)
                # Rounding can put it one bit too far.
                one = math.nextafter(one, last) if abs(one - last) > by else one
            values.append(min(max(one, low), high))
        return np.array(values)

    def _contradiction(self) -> ConfigError:
        """Name half-spaces that leave no input, though without any one of them there is."""
        kept, zero = np.ones(len(self._names), bool), np.zeros(len(self.move_max))
        for row in range(len(kept)):
            kept[row] = False
            kept[row] = not kept.any() or self._nearest(zero, None, kept) is not None
        names = " and ".join(dict.fromkeys(self._names[row] for row in np.flatnonzero(kept)))
        self._by_input = [[-math.inf, math.inf, math.inf]] * len(zero)
        bounds = self._nearest(zero, None, kept) is not None
        within = " within limits.input_min and limits.input_max" * bounds
        return ConfigError(
            f"{names}: no input{within} satisfies {'this' if kept.sum() == 1 else 'these'}"
        )
