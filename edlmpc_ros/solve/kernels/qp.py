"""The quadratic program of one iteration, and the linear step that both of its methods take."""

from __future__ import annotations

from math import inf

from edlmpc_ros.native.dense import copy, fill
from edlmpc_ros.native.record import Callback, Floats, Ints, Record
from edlmpc_ros.problem.table import Table
from edlmpc_ros.solve.kernels.prediction import Prediction
from edlmpc_ros.solve.kernels.riccati import Riccati, factor, solve

SOLVED, UNSETTLED, LATE, BROKEN = 0, 1, 2, 3
# A row's `side` is 0, or one of these with the sign of its limit: on it, or beyond it.
HELD, BEYOND = 1, 2


class Program(Record):
    """Minimise the residuals' squares and the limits' penalties, about rows that have `value`.

    An excess e costs `penalty` e^2 + 2 `l1` e. That is an exact penalty: a limit is met while its
    `multiplier` is below `l1`, which is infinite for a hard one. `stiffness` is about J's own
    curvature along a row. A row is held on its limit as in an augmented Lagrangian, by the far
    greater `augmentation`. The answer is the point's `change`, by which the rows are `moved`.

    A row that is `wide` would join all stages, so it corrects the recursion's answer instead, by
    Sherman and Morrison's formula. `gradient` is half that of the residuals alone.
    """

    prediction: Prediction
    table: Table
    riccati: Riccati
    size: int
    value: Floats
    penalty: Floats
    l1: Floats
    stiffness: Floats
    augmentation: Floats
    side: Ints
    multiplier: Floats
    gradient: Floats
    change: Floats
    moved: Floats
    # A row pulls with `force` plus `weight` times how far it is moved.
    weight: Floats
    force: Floats
    work: Floats
    factored: bool
    wide_count: int
    wide: Ints
    wide_response: Floats
    wide_give: Floats
    deadline: float
    clock: Callback


def late(q: Program) -> bool:
    """Tell whether the time budget is used up."""
    return q.deadline < inf and q.clock() > q.deadline  # type: ignore[misc,operator]


def along(table: Table, row: int, point: Floats) -> float:
    """Return a row of the table times a point, or a change of one."""
    total = 0.0
    for e in range(table.start[row], table.start[row + 1]):
        total += table.factor[e] * point[table.column[e]]
    return total


def push(table: Table, row: int, force: float, gradient: Floats) -> None:
    """Add a row of the table, times a force, to a gradient."""
    for e in range(table.start[row], table.start[row + 1]):
        gradient[table.column[e]] += force * table.factor[e]


def room(q: Program, row: int, side: int) -> float:
    """Return how far a row is moved when it lies on its upper or its lower limit."""
    return (q.table.upper[row] if side > 0 else q.table.lower[row]) - q.value[row]


def set_gradient(q: Program) -> None:
    """Set the residuals' `gradient`."""
    table = q.table
    fill(q.gradient, q.size, 0.0)
    for row in range(table.residuals):
        push(table, row, table.weight[row] * (q.value[row] - table.lower[row]), q.gradient)


def refactor(q: Program) -> bool:
    """Factorise, unless the weights are those of last time. Tell whether that went well."""
    table, r = q.table, q.riccati
    for row in range(table.residuals, table.count):
        q.factored = q.factored and r.weight[row] == q.weight[row]
        r.weight[row] = q.weight[row]
    if not q.factored:
        q.factored = factor(r)
        for n in range(q.wide_count):
            row, response = q.wide[n], q.wide_response[n * q.size :]
            if q.weight[row] > 0:
                fill(q.work, q.size, 0.0)
                push(table, row, -1.0, q.work)
                solve(r, q.work, response, False)
                _correct(q, response, n, 0.0)
                q.wide_give[n] = 1 / q.weight[row] + along(table, row, response)
    return q.factored


def respond(q: Program) -> None:
    """Set the `change` at which the rows' pulls balance."""
    table = q.table
    copy(q.work, q.gradient, q.size)
    for row in range(table.residuals, table.count):
        if q.force[row] != 0 and not table.spans[row]:
            push(table, row, q.force[row], q.work)
    solve(q.riccati, q.work, q.change, q.riccati.defects)
    _correct(q, q.change, q.wide_count, 1.0)
    for row in range(table.residuals, table.count):
        q.moved[row] = along(table, row, q.change)


def _correct(q: Program, change: Floats, count: int, forced: float) -> None:
    """Let the first wide rows act on a change."""
    for n in range(count):
        row, response = q.wide[n], q.wide_response[n * q.size :]
        if q.weight[row] > 0:
            stretch = forced * q.force[row] / q.weight[row] + along(q.table, row, change)
            for i in range(q.prediction.unknowns):
                change[i] -= stretch / q.wide_give[n] * response[i]
