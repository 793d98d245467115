"""Mehrotra's interior-point method, for when a guess of the active limits does not settle."""

from __future__ import annotations

from math import inf, sqrt

from edlmpc_ros.native.dense import copy, fill
from edlmpc_ros.native.record import Floats, Ints, Record
from edlmpc_ros.solve.kernels.active_set import ActiveSet, guess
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

_MAX_ITERATIONS = 60
_TO_THE_EDGE = 0.995
# The shares of the first gap at which the active limits are first tried, and at which it ends.
_NEAR, _THERE = 1e-6, 1e-14
_POLISHING_GUESSES = 3


class InteriorPoint(Record):
    """Each of `count` limits is a `row` with a `sign`: sign moved - excess + slack = `bound`.

    `pairs` has four values for each: the slack and its dual, then the excess and its dual. The last
    two are 0 unless the limit has an `l1` weight. `aim` is the product that a pair is steered to.
    """

    count: int
    row: Ints
    sign: Floats
    bound: Floats
    pairs: Floats
    step: Floats
    aim: Floats
    weight: Floats
    target: Floats
    change: Floats


def interior_point(s: InteriorPoint, a: ActiveSet, q: Program, cost: float) -> int:
    """Follow the central path until the active limits show, and then solve with those."""
    table, unknowns = q.table, q.prediction.unknowns
    # About what a limit adds to the cost. A first guess may have been wild, or very nearly right.
    size = max(min(a.first_harm, cost), 1e-2 * cost / q.prediction.stages, 1e-9 * a.first_harm)
    for row in range(table.residuals, table.count):
        excess = max(room(q, row, -1), -room(q, row, 1), 0.0)
        size = max(size, q.stiffness[row] * excess * excess)
    pairs = _start(s, q, size)
    first, unmet, tried = _gap(s, 0.0), 1.0, _NEAR
    gap = first
    fill(s.change, unknowns, 0.0)
    for _ in range(_MAX_ITERATIONS):
        fill(s.aim, 2 * s.count, 0.0)
        if not _newton(s, q):
            return BROKEN
        length = min(_reach(s), 1.0)
        share = min(_gap(s, length) / gap, 1.0)
        # After a short step, the second-order term is no guide.
        trust = min(10 * length, 1.0)
        for pair in range(2 * s.count):
            s.aim[pair] = (
                share * share * share * gap / pairs
                - trust * s.step[2 * pair] * s.step[2 * pair + 1]
            )
        _newton(s, q)
        length = min(_TO_THE_EDGE * _reach(s), 1.0)
        for i in range(4 * s.count):
            s.pairs[i] += length * s.step[i]
        for i in range(unknowns):
            s.change[i] += length * (q.change[i] - s.change[i])
        gap, unmet = _gap(s, 0.0), unmet * (1 - length)
        if not gap < inf:
            return BROKEN
        if late(q):
            return LATE
        if max(gap / first, unmet) < tried:
            tried = 1e-3 * gap / first
            _choose_sides(s, q)
            outcome = guess(a, q, _POLISHING_GUESSES)
            if outcome != UNSETTLED:
                return outcome
            if gap < _THERE * first:
                break
    if tried == _NEAR:
        return BROKEN
    # More limits are active than the plan has freedom, so no guess of them is the only right one.
    _choose_sides(s, q)
    copy(q.change, s.change, unknowns)
    for row in range(table.residuals, table.count):
        a.found[row] = q.multiplier[row]
    a.stretch = 0.0
    return SOLVED


def _start(s: InteriorPoint, q: Program, size: float) -> int:
    """Start where each pair's product is `size`, and return how many pairs there are."""
    n, pairs = 0, 0
    for row in range(q.table.residuals, q.table.count):
        for sign in range(-1, 2, 2):
            bound = sign * room(q, row, sign)
            if bound < inf:
                slack, own = max(bound, sqrt(size / q.stiffness[row])), s.pairs[4 * n :]
                s.row[n], s.sign[n], s.bound[n] = row, sign, bound
                own[0], own[1], own[2], own[3] = slack, size / slack, 0.0, 0.0
                if q.l1[row] > 0 and q.l1[row] < inf:
                    own[3] = max(q.l1[row], sqrt(size * q.penalty[row]))
                    own[2], pairs = size / own[3], pairs + 1
                n, pairs = n + 1, pairs + 1
    s.count = n
    return pairs


def _newton(s: InteriorPoint, q: Program) -> bool:
    """Set the `step`. With the rest eliminated, a new dual is `weight` (sign moved - `target`)."""
    first, limits = q.table.residuals, q.table.count - q.table.residuals
    fill(q.weight[first:], limits, 0.0)
    fill(q.force[first:], limits, 0.0)
    for n in range(s.count):
        row, own, step = s.row[n], s.pairs[4 * n :], s.step[4 * n :]
        # For now, the steps hold each new value's constant part, and its slope by the new dual.
        inverse = 1 / own[1]
        step[0], step[1] = own[0] + s.aim[2 * n] * inverse, own[0] * inverse
        if own[2] > 0:
            inverse = 1 / (own[3] + own[2] * q.penalty[row])
            step[2] = (own[2] * (own[3] - q.l1[row]) + s.aim[2 * n + 1]) * inverse
            step[3] = own[2] * inverse
        else:
            step[2], step[3] = 0.0, 1 / q.penalty[row]
        s.weight[n], s.target[n] = 1 / (step[1] + step[3]), s.bound[n] - step[0] + step[2]
        q.weight[row] += s.weight[n]
        q.force[row] -= s.sign[n] * s.weight[n] * s.target[n]
    if not refactor(q):
        return False
    respond(q)
    for n in range(s.count):
        row, own, step = s.row[n], s.pairs[4 * n :], s.step[4 * n :]
        dual = s.weight[n] * (s.sign[n] * q.moved[row] - s.target[n])
        excess = step[2] + step[3] * dual
        step[0], step[1] = step[0] - step[1] * dual - own[0], dual - own[1]
        step[2] = excess - own[2] if own[2] > 0 else 0.0
        step[3] = q.penalty[row] * excess + q.l1[row] - dual - own[3] if own[2] > 0 else 0.0
    return True


def _reach(s: InteriorPoint) -> float:
    """Return the longest step that keeps all pairs positive."""
    length = 1e6
    for i in range(4 * s.count):
        if s.pairs[i] + length * s.step[i] < 0:
            length = -s.pairs[i] / s.step[i]
    return length


def _gap(s: InteriorPoint, length: float) -> float:
    total = 0.0
    for i in range(0, 4 * s.count, 2):
        if length > 0:
            total += (s.pairs[i] + length * s.step[i]) * (s.pairs[i + 1] + length * s.step[i + 1])
        else:
            total += s.pairs[i] * s.pairs[i + 1]
    return total


def _choose_sides(s: InteriorPoint, q: Program) -> None:
    for row in range(q.table.residuals, q.table.count):
        q.side[row], q.multiplier[row] = 0, 0.0
    for n in range(s.count):
        row, own = s.row[n], s.pairs[4 * n :]
        if own[1] > q.stiffness[row] * own[0] and own[1] > abs(q.multiplier[row]):
            side = BEYOND if q.l1[row] == 0 or own[2] * q.penalty[row] > own[3] else HELD
            q.side[row], q.multiplier[row] = side if s.sign[n] > 0 else -side, s.sign[n] * own[1]
