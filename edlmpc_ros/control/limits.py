"""The hard limits on a plan, and how to get inside them."""

import math

import numpy as np

from edlmpc_ros.control.variables import Variables
from edlmpc_ros.errors import ConfigError
from edlmpc_ros.model.base import Array

# Keeps the sum of squares inside the energy limit in whatever order it is added up.
_INSIDE = 1 - 1e-13


class InputLimits:
    """Limits on inputs, moves and energy. They form a convex set.

    `lower`, `upper` and `energy_weight` have one value for each variable. `energy` is what remains
    of the limit for the variables, and `rest` is the allowed input nearest to zero.
    """

    def __init__(
        self, variables: Variables, lower: Array, upper: Array, move_max: Array, energy: float
    ) -> None:
        self._variables = variables
        self.input_min, self.input_max, self.move_max = lower, upper, move_max
        self.lower, self.upper = lower[variables.channel], upper[variables.channel]
        # An input that rounding keeps just off its limit is put on it.
        self._near_lower = self.lower * (1 + 1e-12 * np.sign(self.lower))
        self._near_upper = self.upper * (1 - 1e-12 * np.sign(self.upper))
        self.reach = move_max[variables.channel]
        self.rest = np.clip(0.0, lower, upper)
        least = len(variables.source) * float(self.rest @ self.rest)
        if not energy > least:
            raise ConfigError(
                f"limits.input_energy: must be above {least:g}, the least that the input limits "
                f"allow over the horizon, got {energy:g}"
            )
        uses = np.bincount(variables.source.ravel(), minlength=variables.size + len(lower))
        self.energy_weight = uses[: variables.size].astype(float)
        self.energy = (energy - float(uses[variables.size :] @ self.rest**2)) * _INSIDE
        self.move_limited = bool(np.isfinite(move_max).any())
        self.energy_limited = math.isfinite(energy)
        self.any = self.move_limited or self.energy_limited or np.isfinite([lower, upper]).any()

    def spent(self, plan: Array) -> float:
        """Return the energy of a plan's variables."""
        return float((self.energy_weight * plan).dot(plan))

    def anchor(self, last_input: Array) -> Array:
        """Return the input from which the first move is measured.

        That is `last_input` itself, unless the other limits are out of one move's reach, as after
        a live change. Then the move limit gives way, by as little as it can.
        """
        if not self.move_limited:
            return last_input
        anchor = np.clip(last_input, self.input_min - self.move_max, self.input_max + self.move_max)
        if self.energy_limited and self.spent(self._calmest(anchor)) > self.energy * (1 + 1e-9):
            inside, outside = self.rest, anchor
            for _ in range(50):
                middle = 0.5 * (inside + outside)
                if self.spent(self._calmest(middle)) > self.energy:
                    outside = middle
                else:
                    inside = middle
            return inside
        return last_input if (anchor == last_input).all() else anchor

    def command_range(self, anchor: Array) -> tuple[Array, Array]:
        """Return the bounds that the input and move limits put on the command."""
        if not self.move_limited:
            return self.input_min, self.input_max
        edges = np.array((anchor - self.move_max, anchor + self.move_max))
        # Rounding can put an edge one bit too far.
        edges = np.where(np.abs(edges - anchor) > self.move_max, np.nextafter(edges, anchor), edges)
        low, high = np.minimum(np.maximum(edges, self.input_min), self.input_max)
        return low, high

    def contain(self, plan: Array, last_input: Array) -> bool:
        """Tell whether a plan is finite and inside all limits."""
        if not ((plan >= self.lower) & (plan <= self.upper)).all():
            return False
        if self.move_limited:
            moves = self._variables.moves(plan, last_input)
            if not (np.abs(moves) <= self.reach).all():
                return False
        spent = self.spent(plan)
        return spent <= self.energy and math.isfinite(spent)

    def admit(self, plan: Array, anchor: Array) -> Array:
        """Return a plan inside all limits: this one if it is, else one near it."""
        variables = self._variables
        plan = np.where(plan < self._near_lower, self.lower, plan)
        plan = np.where(plan > self._near_upper, self.upper, plan)
        if self.move_limited:
            self._clip_command(plan, anchor)
            if (np.abs(variables.moves(plan, anchor)) > self.reach * (1 + 1e-7)).any():
                for earlier, later in zip(variables.source, variables.source[1:], strict=False):
                    free = later < variables.size
                    before, reach = plan[earlier[free]], self.move_max[free]
                    plan[later[free]] = np.clip(plan[later[free]], before - reach, before + reach)
        if self.energy_limited and self.spent(plan) > self.energy:
            calmest = self._calmest(anchor)
            way = plan - calmest
            room = max(self.energy - self.spent(calmest), 0.0)
            along = float((self.energy_weight * calmest).dot(way))
            root = along + math.sqrt(along * along + self.spent(way) * room)
            plan = calmest + (min(room / root, 1.0) if root > 0 else 0.0) * way
            self._clip_command(plan, anchor)
        return plan

    def admit_command(self, command: Array, anchor: Array) -> Array:
        """Return the command, or one near it, with which a plan inside all limits can begin."""
        plan = self._calmest(command)
        plan[: len(command)] = command
        return self.admit(plan, anchor)[: len(command)]

    def nearest_input(self, u: Array) -> Array:
        """Return an input near `u` that the input and energy limits allow."""
        u = np.clip(u, self.input_min, self.input_max)
        return self.admit_command(u, self.anchor(u)) if u @ u > self.energy else u

    def _clip_command(self, plan: Array, anchor: Array) -> None:
        low, high = self.command_range(anchor)
        plan[: len(low)] = np.minimum(np.maximum(plan[: len(low)], low), high)

    def _calmest(self, anchor: Array) -> Array:
        """Return the plan of least energy: to rest as fast as the move limit allows."""
        channel, travel = self._variables.channel, self.reach * (self._variables.step + 1)
        plan = np.clip(self.rest[channel], anchor[channel] - travel, anchor[channel] + travel)
        return np.clip(plan, self.lower, self.upper)
