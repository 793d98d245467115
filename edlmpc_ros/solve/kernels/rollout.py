"""Playing a plan through the model, inside the hard limits, and rating what comes of it."""

from __future__ import annotations

from math import inf

from edlmpc_ros.native.dense import fill
from edlmpc_ros.native.record import Callback, Floats, Ints, Record
from edlmpc_ros.solve.kernels.prediction import clean, stage
from edlmpc_ros.solve.kernels.qp import HELD, Program, along
from edlmpc_ros.solve.kernels.riccati import feedback, move_on

# The merit's weight on a held row's distance from its limit, as a multiple of its stiffness.
GENTLE = 30.0


class Rollout(Record):
    """The hard linear rows that end in each input of the plan are at `clip`, from `clip_start` on.

    `clip_factor` is that input's factor in them. `evaluate` sets the table's nonlinear rows, and
    `project` moves the plan inside the hard limits that clipping cannot keep.
    """

    clip_start: Ints
    clip: Ints
    clip_factor: Floats
    evaluate: Callback
    project: Callback


def play(o: Rollout, q: Program, steered: bool, derive: bool) -> None:
    """Make the point's path follow from its plan, and evaluate the rows.

    If `steered`, the recursion's feedback holds the path near the one that the point had. An
    unstable model would run away without that.
    """
    _roll(o, q, steered, derive)
    for attempt in range(3):
        if not (o.project and _outside(q)):
            break
        o.project()
        # Feedback may push the plan out again, so the last word is without it.
        _roll(o, q, steered and attempt < 2 and q.riccati.defects, derive)


def _roll(o: Rollout, q: Program, steered: bool, derive: bool) -> None:
    p, r, x = q.prediction, q.riccati, q.prediction.point
    fill(r.state, r.width, 0.0)
    for t in range(p.stages + 1):
        for n in range(r.new_start[t], r.new_start[t + 1]):
            u, wanted = r.new[n], x[r.new[n]]
            if steered:
                x[u] += feedback(r, n)
            clip(o, q, u)
            r.state[r.slot[u]] = x[u] - wanted
        if t < p.stages:
            stage(p, t, derive)
            for i in range(p.channels):
                z = t * p.channels + i
                x[z], p.value[i] = p.value[i], p.value[i] - x[z]
            if steered:
                move_on(r, t, p.value)
    p.linearized = p.frozen
    if derive and p.plain:
        clean(p)
    evaluate(o, q)


def clip(o: Rollout, q: Program, u: int) -> None:
    """Put an input inside the hard rows that end in it, to the last bit."""
    table, x = q.table, q.prediction.point
    for n in range(
        o.clip_start[u - q.prediction.length], o.clip_start[u + 1 - q.prediction.length]
    ):
        row = o.clip[n]
        value = along(table, row, x)
        limit = min(max(value, table.lower[row]), table.upper[row])
        if limit != value:
            x[u] = 0.0
            x[u] = (limit - along(table, row, x)) / o.clip_factor[n]
            if (along(table, row, x) - limit) * (value - limit) > 0:
                inwards = 1 if (limit - value) * o.clip_factor[n] > 0 else -1
                x[u] += inwards * 2.3e-16 * max(abs(x[u]), abs(limit / o.clip_factor[n]))


def evaluate(o: Rollout, q: Program) -> None:
    """Set the table's values at the point."""
    table = q.table
    for row in range(table.linear):
        table.value[row] = along(table, row, q.prediction.point)
    if o.evaluate:
        o.evaluate()
        for e in range(table.start[table.linear], table.start[table.count]):
            table.factor[e] = table.factor[e] if abs(table.factor[e]) < inf else 0.0


def _outside(q: Program) -> bool:
    table = q.table
    for row in range(table.residuals, table.count):
        excess = max(table.value[row] - table.upper[row], table.lower[row] - table.value[row])
        if table.hard[row] and excess > 1e-12 * abs(table.value[row]) + 1e-14:
            return True
    return False


def squares(q: Program, value: Floats) -> float:
    """Return J without the limits' penalties."""
    table, total = q.table, 0.0
    for row in range(table.residuals):
        total += (
            table.weight[row] * (value[row] - table.lower[row]) * (value[row] - table.lower[row])
        )
    return total


def rate(q: Program, value: Floats, merit: bool) -> float:
    """Return the cost of the rows' values, which is infinite where it is no number.

    As a `merit`, a row that the step means to keep counts as in an augmented Lagrangian. Its exact
    penalty is so steep that curvature alone would spoil every step along it.
    """
    table, total = q.table, squares(q, value)
    for row in range(table.residuals, table.count):
        if table.hard[row]:
            continue
        above, below = value[row] - table.upper[row], value[row] - table.lower[row]
        if merit and abs(q.side[row]) == HELD:
            away = above if q.side[row] > 0 else below
            total += away * (2 * q.multiplier[row] + GENTLE * q.stiffness[row] * away)
        elif not (above <= 0 and below >= 0):
            excess = above if above > 0 else -below
            if merit and q.side[row] == 0:
                total += min(q.penalty[row], GENTLE * q.stiffness[row]) * excess * excess
            else:
                total += excess * (2 * q.l1[row] + q.penalty[row] * excess)
    return total if abs(total) < inf else inf
