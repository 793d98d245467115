"""A primal-dual active-set method: guess which limits are active, solve, and guess again.

From one sample to the next the first guess is right or nearly so. Guessing can cycle, which is what
the interior-point method is there for.
"""

from __future__ import annotations

from math import inf

from edlmpc_ros.native.dense import fill
from edlmpc_ros.native.record import Floats, Ints, Record
from edlmpc_ros.solve.kernels.qp import (
    BEYOND,
    BROKEN,
    HELD,
    LATE,
    SOLVED,
    UNSETTLED,
    Program,
    late,
    refactor,
    respond,
    room,
)

# A row that is wrong by less than this share of the step, in squares, is only rounding.
_HARMLESS = 1e-16


class ActiveSet(Record):
    """Each row's next side is `wanted`, and `harm` is what its present one costs.

    Changing all at once sends a chain of move limits from one extreme to the other. So after the
    `bold` guesses only the `worst` row of each `group`, an input over ten steps, is changed.
    """

    wanted: Ints
    harm: Floats
    found: Floats
    bold: int
    groups: int
    group: Ints
    worst: Floats
    # The largest harm of the first guess, and the squares by which held rows missed their limits.
    first_harm: float
    stretch: float


def hold(q: Program) -> None:
    """Set each row's weight and force by its side."""
    for row in range(q.table.residuals, q.table.count):
        side, weight, force = q.side[row], 0.0, 0.0
        if abs(side) == HELD:
            weight, force = q.augmentation[row], q.multiplier[row]
        elif side:
            weight, force = q.penalty[row], q.l1[row] if side > 0 else -q.l1[row]
        q.weight[row] = weight
        q.force[row] = force - weight * room(q, row, side) if side else 0.0


def guess(a: ActiveSet, q: Program, most: int) -> int:
    """Solve the program, if at most so many guesses do."""
    table = q.table
    for attempt in range(most):
        hold(q)
        if not refactor(q):
            return BROKEN
        respond(q)
        harm = _judge(a, q)
        if not harm < inf:
            return BROKEN
        if harm == 0:
            for row in range(table.residuals, table.count):
                q.multiplier[row] = a.found[row]
            return SOLVED
        if attempt == 0:
            a.first_harm = harm
        if late(q):
            return LATE
        for row in range(table.residuals, table.count):
            if a.harm[row] != 0 and (attempt < a.bold or a.harm[row] == a.worst[a.group[row]]):
                q.side[row], q.multiplier[row] = a.wanted[row], 0.0
    return UNSETTLED


def _judge(a: ActiveSet, q: Program) -> float:
    """Find each row's right side, and return the largest harm that matters, or 0."""
    table, size, most = q.table, 0.0, 0.0
    a.stretch = 0.0
    for row in range(table.residuals, table.count):
        size += q.stiffness[row] * q.moved[row] * q.moved[row]
    fill(a.worst, a.groups, 0.0)
    for row in range(table.residuals, table.count):
        side, moved, stiffness = q.side[row], q.moved[row], q.stiffness[row]
        sign = 1 if side > 0 or (side == 0 and moved > room(q, row, 1)) else -1
        excess, wanted, harm = sign * (moved - room(q, row, sign)), side, 0.0
        a.found[row] = q.force[row] + q.weight[row] * moved
        if abs(side) == HELD:
            pull = sign * a.found[row]
            a.stretch += stiffness * excess * excess
            if pull < 0:
                wanted, harm = 0, pull * pull / stiffness
            elif pull > q.l1[row]:
                wanted, harm = sign * BEYOND, (pull - q.l1[row]) * (pull - q.l1[row]) / stiffness
        elif excess < 0 if side else excess > 0:
            # Holding it would take about this multiplier.
            holds = stiffness * abs(excess) < q.l1[row]
            wanted = sign * HELD if holds else (0 if side else sign * BEYOND)
            harm = stiffness * excess * excess
        noise = 1e-15 * q.value[row]
        if not harm > _HARMLESS * size + stiffness * noise * noise:
            harm = 0.0
        most = max(most, harm)
        # Letting go of a row comes before holding another.
        a.wanted[row], a.harm[row] = wanted, -harm if side else harm
        worst = a.worst[a.group[row]]
        if a.harm[row] < min(worst, 0.0) or (worst >= 0 and a.harm[row] > worst):
            a.worst[a.group[row]] = a.harm[row]
    return most if size < inf else inf
