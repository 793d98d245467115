"""The derivatives of which a linear model's gain is made."""

from __future__ import annotations

from edlmpc_ros.native.dense import copy, fill
from edlmpc_ros.solve.kernels.iterates import Solver
from edlmpc_ros.solve.kernels.qp import along, push, refactor, respond
from edlmpc_ros.solve.kernels.riccati import sweep_back
from edlmpc_ros.solve.kernels.scaling import measure_growth, weigh
from edlmpc_ros.solve.kernels.sqp import damp


def sensitivity(s: Solver, u: int) -> bool:
    """Set the derivative of a first input where no limit binds, and tell whether there is one.

    The program's `work` gets that by each stage's offset, and directly by the window. Its `moved`
    gets that by each residual's value.
    """
    q, p, table = s.program, s.program.prediction, s.program.table
    if not q.factored:
        measure_growth(s.scaling, p, q.change)
        weigh(s.scaling, q)
        damp(s)
    if not refactor(q):
        return False
    fill(q.gradient, q.size, 0.0)
    q.gradient[p.length + u] = 1.0
    respond(q)
    copy(q.work, q.gradient, q.size)
    for row in range(table.residuals):
        q.moved[row] = table.weight[row] * along(table, row, q.change)
        push(table, row, q.moved[row], q.work)
    sweep_back(q.riccati, q.work, 0, False)
    return True
