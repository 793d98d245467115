"""The model's second derivatives, which Gauss-Newton leaves out and a large error makes matter.

Each stage has a symmetric rank-one estimate of its own. A stage has few variables, so that is
learnt in a few iterations, and it asks nothing of the model but its Jacobian.
"""

from __future__ import annotations

from edlmpc_ros.native.dense import copy, fill
from edlmpc_ros.native.record import Floats, Ints, Record
from edlmpc_ros.solve.kernels.qp import Program, push
from edlmpc_ros.solve.kernels.riccati import sweep_back


class Curvature(Record):
    """`place` is that of each of the Jacobian's entries among a stage's variables."""

    place: Ints
    last_jacobian: Floats
    step: Floats
    miss: Floats


def learn(c: Curvature, q: Program, last_point: Floats) -> None:
    """Take in how the Jacobian has changed since the last point."""
    p, r, costate, size = q.prediction, q.riccati, q.work, q.riccati.curved
    if not r.learnt:
        fill(r.curvature, p.stages * size * size, 0.0)
    r.learnt = True
    copy(costate, q.gradient, q.size)
    for row in range(q.table.residuals, q.table.count):
        push(q.table, row, q.multiplier[row], costate)
    sweep_back(r, costate, 0, False)
    for t in range(p.stages):
        block, column = r.curvature[t * size * size :], r.curved_column[t * size :]
        fill(c.miss, size, 0.0)
        for i in range(p.channels):
            for e in range(p.start[i], p.start[i + 1]):
                change = p.jacobian[t * p.stride + e] - c.last_jacobian[t * p.stride + e]
                c.miss[c.place[e]] += costate[t * p.channels + i] * change
        for a in range(size):
            c.step[a] = (
                p.point[column[a]] - last_point[column[a]] if column[a] < p.unknowns else 0.0
            )
        along, parts = 0.0, 0.0
        for a in range(size):
            for b in range(size):
                c.miss[a] -= block[a * size + b] * c.step[b]
            along, parts = along + c.miss[a] * c.step[a], parts + abs(c.miss[a] * c.step[a])
        # Where those parts cancel, the quotient would be noise.
        if abs(along) > 1e-2 * parts:
            for a in range(size):
                for b in range(size):
                    block[a * size + b] += c.miss[a] * c.miss[b] / along
