"""The Riccati recursion: the minimum of a sum of squares along the linearised prediction.

A stage's state is just those unknowns that it or a later stage still needs. So the lags of a
difference equation are never copied, and a dead time adds no state at all.
"""

from __future__ import annotations

from math import inf

from edlmpc_ros.native.record import LANES, Floats, Ints, Lanes, Record, zero_lanes
from edlmpc_ros.problem.table import Table
from edlmpc_ros.solve.kernels.prediction import Prediction, carry, carry_back, fill


class Riccati(Record):
    """Stage t has the unknowns at `member` from `first[t]` on: its `states[t]`, then new inputs.

    Each member has links, from `link_start` on, to the next stage's states: the `link_row` of that
    state, and the place of the derivative in the Jacobian. Stage t also has the `row` and the
    `bend` (a second derivative) from `row_start[t]` and `bend_start[t]` on. `slot` is where each of
    the table's entries lies in its stage, or -1. `hessian` and `product` are `width` wide.

    Each input of the plan keeps its `pivot`, and its feedback `gain` from `gain_start` on.
    `curvature` has a block for each stage, over the `curved` entries of phi at `curved_slot`.
    """

    prediction: Prediction
    table: Table
    first: Ints
    states: Ints
    member: Ints
    link_start: Ints
    link_row: Ints
    link_value: Ints
    row_start: Ints
    row: Ints
    slot: Ints
    bend_start: Ints
    bend: Ints
    bend_row: Ints
    bend_place: Ints
    bend_diagonal: Ints
    curved: int
    curved_slot: Ints
    curvature: Floats
    width: int
    hessian: Floats
    product: Floats
    lanes: Floats
    pivot: Floats
    gain: Floats
    gain_start: Ints
    # The weight on each row and on each input, and each row's multiplier.
    weight: Floats
    damping: Floats
    multiplier: Floats
    # The share of the second derivatives that is used, and whether the model's are known.
    share: float
    learnt: bool
    # What the defects add to the gradient.
    defects: bool
    pull: Floats


def factor(r: Riccati) -> bool:
    """Work from the last stage to the first. Tell whether the problem is convex."""
    p, h, width = r.prediction, r.hessian, r.width
    if r.defects:
        fill(r.pull, p.unknowns, 0.0)
    for t in range(p.stages, -1, -1):
        first, size = r.first[t], r.first[t + 1] - r.first[t]
        _substitute(r, first, size, r.states[t + 1])
        _add_rows(r, t)
        bent = _add_curvature(r, t)
        for c in range(size - 1, r.states[t] - 1, -1):
            u = r.member[first + c] - p.length
            pivot, gain = h[c * width + c] + r.damping[u], r.gain[r.gain_start[u] :]
            if not pivot > 0.5 * r.damping[u]:
                if bent or r.learnt and r.share > 0 or not abs(pivot) < inf:
                    return False
                # Only rounding can have done that, so this direction is as good as flat.
                pivot = max(-pivot, r.damping[u], 1e-300)
            r.pivot[u] = 1 / pivot
            for i in range(0, c, LANES):
                gain[i : i + LANES] = r.pivot[u] * h[c * width + i : c * width + i + LANES]
            for j in range(c):
                row, coupling = h[j * width :], h[j * width + c]
                for i in range(0, c, LANES):
                    row[i : i + LANES] -= coupling * gain[i : i + LANES]
        if r.defects:
            _add_defects(r, t)
    return True


def _substitute(r: Riccati, first: int, size: int, following: int) -> None:
    """Replace the next stage's Hessian P by F' P F, skipping the zeros of F."""
    width = r.width
    for j in range(size):
        for i in range(0, following, LANES):
            r.lanes[0:LANES] = _combined(r, first + j, r.hessian[i:])
            transposed = r.product[i * width + j :]
            for lane in range(min(LANES, following - i)):
                transposed[lane * width] = r.lanes[lane]
    for j in range(size):
        row = r.hessian[j * width :]
        for i in range(0, size, LANES):
            row[i : i + LANES] = _combined(r, first + j, r.product[i:])


def _combined(r: Riccati, member: int, matrix: Floats) -> Lanes:
    total = zero_lanes()
    for link in range(r.link_start[member], r.link_start[member + 1]):
        at = r.link_row[link]
        total += r.prediction.jacobian[r.link_value[link]] * matrix[at : at + LANES]
    return total


def _add_rows(r: Riccati, t: int) -> None:
    table = r.table
    for n in range(r.row_start[t], r.row_start[t + 1]):
        row = r.row[n]
        if r.weight[row] > 0:
            for a in range(table.start[row], table.start[row + 1]):
                if r.slot[a] >= 0:
                    line, part = r.hessian[r.slot[a] * r.width :], r.weight[row] * table.factor[a]
                    for b in range(table.start[row], table.start[row + 1]):
                        if r.slot[b] >= 0:
                            line[r.slot[b]] += part * table.factor[b]


def _add_curvature(r: Riccati, t: int) -> bool:
    """What is convex by itself counts in full. Tell whether the problem may have anything else."""
    for n in range(r.bend_start[t], r.bend_start[t + 1]):
        value = r.multiplier[r.bend_row[n]] * r.table.hessian[r.bend[n]]
        if abs(value) < inf:
            convex = r.bend_diagonal[n] and value > 0
            r.hessian[r.bend_place[n]] += value if convex else r.share * value
    if r.learnt and t < r.prediction.stages:
        slot, block = r.curved_slot[t * r.curved :], r.curvature[t * r.curved * r.curved :]
        for a in range(r.curved):
            for b in range(r.curved if slot[a] >= 0 else 0):
                if slot[b] >= 0:
                    r.hessian[slot[a] * r.width + slot[b]] += r.share * block[a * r.curved + b]
    return r.share > 0 and r.table.count > r.table.linear


def _add_defects(r: Riccati, t: int) -> None:
    p, member = r.prediction, r.member[r.first[t] :]
    for j in range(r.states[t]):
        if member[j] < p.length and member[j] >= (t - 1) * p.channels:
            for i in range(r.states[t]):
                r.pull[member[i]] += r.hessian[i * r.width + j] * p.defect[member[j]]


def sweep_back(r: Riccati, gradient: Floats) -> None:
    """Turn a gradient into that of the cost to go. By the path, those are the costates."""
    p = r.prediction
    for t in range(p.stages, -1, -1):
        if t < p.stages:
            carry_back(p, t, gradient)
        member = r.member[r.first[t] :]
        for c in range(r.first[t + 1] - r.first[t] - 1, r.states[t] - 1, -1):
            gain, own = r.gain[r.gain_start[member[c] - p.length] :], gradient[member[c]]
            for j in range(c):
                gradient[member[j]] -= gain[j] * own


def solve(r: Riccati, gradient: Floats, change: Floats, defects: bool) -> None:
    """Set the best `change` of the unknowns for half the cost's `gradient`, which is used up."""
    p = r.prediction
    for i in range(p.unknowns if defects else 0):
        gradient[i] += r.pull[i]
    sweep_back(r, gradient)
    for t in range(p.stages + 1):
        member = r.member[r.first[t] :]
        for c in range(r.states[t], r.first[t + 1] - r.first[t]):
            own = gradient[member[c]] * r.pivot[member[c] - p.length]
            change[member[c]] = feedback(r, member, c, change) - own
        if t < p.stages:
            carry(p, t, change, defects)


def feedback(r: Riccati, member: Ints, c: int, change: Floats) -> float:
    """Return the best answer of a stage's input c to a change of the members before it."""
    gain, total = r.gain[r.gain_start[member[c] - r.prediction.length] :], 0.0
    for j in range(c):
        total -= gain[j] * change[member[j]]
    return total
