"""The Riccati recursion: the minimum of a sum of squares along the linearised prediction.

A stage's state is just those unknowns that it or a later stage still needs, and each keeps one
slot for as long as it is needed. So the lags of a difference equation are never copied, and a dead
time adds no state at all.
"""

from __future__ import annotations

from math import inf

from edlmpc_ros.native.dense import add_products, add_row, copy, dot, fill, scale_row
from edlmpc_ros.native.record import LANES, Floats, Ints, Record
from edlmpc_ros.problem.table import Table
from edlmpc_ros.solve.kernels.prediction import Prediction


class Riccati(Record):
    """Matrices have `slots` rows, padded to `width`. Each entry of a point has a `slot`, or -1.

    Stage t chooses the inputs at `new` from `new_start[t]` on. Likewise it has some of the table's
    rows, at `row`, and of its second derivatives, at `second`. `kept` has a 1 for each slot that it
    hands on to the next stage, and `dynamics` its Jacobian, whose entries go to `place`.
    No input acts before the stage `start`, so without defects nothing changes there.

    Each input of the plan keeps the inverse of its `pivot`, and its row of the feedback `gain`.
    `curvature` has a block for each stage, over the `curved` entries of phi at `curved_column`.
    """

    prediction: Prediction
    table: Table
    slots: int
    width: int
    start: int
    slot: Ints
    new_start: Ints
    new: Ints
    row_start: Ints
    row: Ints
    second_start: Ints
    second: Ints
    second_row: Ints
    second_place: Ints
    second_diagonal: Ints
    kept: Floats
    dynamics: Floats
    place: Ints
    pivot: Floats
    gain: Floats
    curved: int
    curved_column: Ints
    curvature: Floats
    hessian: Floats
    left: Floats
    right: Floats
    ones: Floats
    state: Floats
    # The weight on each row and on each input, and each row's multiplier.
    weight: Floats
    damping: Floats
    multiplier: Floats
    # The share of the second derivatives that is used, and whether the model's are known.
    share: float
    learnt: bool
    # What the defects add to the gradient at each stage.
    defects: bool
    pull: Floats


def load(r: Riccati) -> None:
    """Take up the prediction's Jacobian."""
    p = r.prediction
    for n in range(p.stages * p.entries):
        r.dynamics[r.place[n]] = 0.0
    for t in range(p.stages):
        place, jacobian = r.place[t * p.entries :], p.jacobian[t * p.stride :]
        # A held input stands at several lags.
        for e in range(p.entries):
            r.dynamics[place[e]] += jacobian[e]


def factor(r: Riccati) -> bool:
    """Work from the last stage to the first. Tell whether the problem is convex."""
    p = r.prediction
    fill(r.hessian, r.width * r.width, 0.0)
    for t in range(p.stages, -1 if r.defects else r.start - 1, -1):
        if t < p.stages:
            _substitute(r, t)
        _add_rows(r, t)
        if not _eliminate(r, t, _add_curvature(r, t)):
            return False
    return True


def _substitute(r: Riccati, t: int) -> None:
    """Put G times the state for z(k+t+1). With Z its rows of P, P gains Z'G + G'(Z + P G)."""
    p, width, count = r.prediction, r.width, r.prediction.channels
    slot, kept, dynamics = r.slot[t * count :], r.kept[t * width :], r.dynamics[t * count * width :]
    if r.defects:
        fill(r.pull[t * width :], width, 0.0)
        for i in range(count):
            add_row(
                r.pull[t * width :], p.defect[t * count + i], r.hessian[slot[i] * width :], width
            )
    late = count * width
    for i in range(count):
        own, square = r.hessian[slot[i] * width :], r.left[late + i :]
        for c in range(0, width, LANES):
            at, row = i * width + c, own[c : c + LANES] * kept[c : c + LANES]
            r.left[at : at + LANES] = r.right[late + at : late + at + LANES] = row
        # From one triangle, since rounding's asymmetry would grow as the open loop does.
        for j in range(i + 1):
            square[j * width] = r.left[late + i * width + j] = own[slot[j]]
    add_products(r.right[late:], r.ones, r.left[late:], dynamics, count, count, width)
    copy(r.right, dynamics, late)
    copy(r.left[late:], dynamics, late)
    add_products(r.hessian, kept, r.left, r.right, r.slots, 2 * count, width)


def _eliminate(r: Riccati, t: int, curved: bool) -> bool:
    """Minimise over the stage's inputs, the last one first."""
    width, first, count = r.width, r.new_start[t], r.new_start[t + 1] - r.new_start[t]
    gains = r.gain[first * width :]
    for n in range(count - 1, -1, -1):
        slot, row = r.slot[r.new[first + n]], r.left[n * width :]
        for c in range(0, width, LANES):
            total = -r.hessian[slot * width + c : slot * width + c + LANES]
            for later in range(n + 1, count):
                at = later * width + c
                total -= r.left[later * width + slot] * gains[at : at + LANES]
            row[c : c + LANES] = total
        damping = r.damping[r.new[first + n] - r.prediction.length]
        pivot = damping - row[slot]
        if not pivot > 0.5 * damping:
            if curved or not abs(pivot) < inf:
                return False
            # Only rounding can have done that, so this direction is as good as flat.
            pivot = max(-pivot, damping, 1e-300)
        r.pivot[first + n] = 1 / pivot
        scale_row(gains[n * width :], -r.pivot[first + n], row, width)
    if count:
        add_products(r.hessian, r.ones, r.left, gains, r.slots, count, width)
    return True


def _add_rows(r: Riccati, t: int) -> None:
    table = r.table
    for n in range(r.row_start[t], r.row_start[t + 1]):
        row = r.row[n]
        first, last, weight = table.start[row], table.start[row + 1], r.weight[row]
        if weight > 0:
            for a in range(first, last):
                slot = r.slot[table.column[a]]
                if slot >= 0:
                    part = weight * table.factor[a]
                    r.hessian[slot * r.width + slot] += part * table.factor[a]
                    for b in range(first, a):
                        other = r.slot[table.column[b]]
                        if other >= 0:
                            r.hessian[slot * r.width + other] += part * table.factor[b]
                            r.hessian[other * r.width + slot] += part * table.factor[b]


def _add_curvature(r: Riccati, t: int) -> bool:
    """What is convex by itself counts in full. Tell whether the problem may have anything else."""
    for n in range(r.second_start[t], r.second_start[t + 1]):
        value = r.multiplier[r.second_row[n]] * r.table.hessian[r.second[n]]
        if abs(value) < inf:
            convex = r.second_diagonal[n] and value > 0
            r.hessian[r.second_place[n]] += value if convex else r.share * value
    if r.learnt and t < r.prediction.stages:
        column, block = r.curved_column[t * r.curved :], r.curvature[t * r.curved * r.curved :]
        for a in range(r.curved):
            for b in range(r.curved if r.slot[column[a]] >= 0 else 0):
                if r.slot[column[b]] >= 0:
                    place = r.slot[column[a]] * r.width + r.slot[column[b]]
                    r.hessian[place] += r.share * block[a * r.curved + b]
    return r.share > 0 and (r.learnt or r.table.count > r.table.linear)


def sweep_back(r: Riccati, gradient: Floats, first: int, defects: bool) -> None:
    """Turn a gradient into that of the cost to go. By the path, those are the costates."""
    p, width, count, state = r.prediction, r.width, r.prediction.channels, r.state
    fill(state, width, 0.0)
    for t in range(p.stages, first - 1, -1):
        if t < p.stages:
            if defects:
                add_row(state, 1.0, r.pull[t * width :], width)
            costate, slot = gradient[t * count :], r.slot[t * count :]
            for i in range(count):
                costate[i] += state[slot[i]]
            for c in range(0, width, LANES):
                at, jacobian = t * width + c, r.dynamics[t * count * width + c :]
                total = state[c : c + LANES] * r.kept[at : at + LANES]
                for i in range(count):
                    total += costate[i] * jacobian[i * width : i * width + LANES]
                state[c : c + LANES] = total
        for n in range(r.new_start[t + 1] - 1, r.new_start[t] - 1, -1):
            u = r.new[n]
            gradient[u] += state[r.slot[u]]
            add_row(state, -gradient[u], r.gain[n * width :], width)


def solve(r: Riccati, gradient: Floats, change: Floats, defects: bool) -> None:
    """Set the best `change` of the unknowns for half the cost's `gradient`, which is used up."""
    p, width, first = r.prediction, r.width, 0 if defects else r.start
    sweep_back(r, gradient, first, defects)
    fill(r.state, width, 0.0)
    fill(change, first * p.channels, 0.0)
    for t in range(first, p.stages + 1):
        for n in range(r.new_start[t], r.new_start[t + 1]):
            u = r.new[n]
            change[u] = r.state[r.slot[u]] = feedback(r, n) - gradient[u] * r.pivot[n]
        if t < p.stages:
            for z in range(t * p.channels, (t + 1) * p.channels):
                value = dot(r.dynamics[z * width :], r.state, width)
                change[z] = value + p.defect[z] if defects else value
            move_on(r, t, change[t * p.channels :])


def feedback(r: Riccati, n: int) -> float:
    """Return the best answer of the input `new[n]` to the change that is in `state`."""
    return -dot(r.gain[n * r.width :], r.state, r.width)


def move_on(r: Riccati, t: int, change: Floats) -> None:
    """Take `state` to the next stage, given the change of z(k+t+1)."""
    kept, slot = r.kept[t * r.width :], r.slot[t * r.prediction.channels :]
    for c in range(0, r.width, LANES):
        r.state[c : c + LANES] *= kept[c : c + LANES]
    for i in range(r.prediction.channels):
        r.state[slot[i]] = change[i]
