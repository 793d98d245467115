"""The quadratic programs by OSQP, as a reference that shares no linear algebra with the solver."""

from time import perf_counter

import numpy as np
from scipy import sparse

from edlmpc_ros.solve.kernels.qp import BEYOND, BROKEN, HELD, SOLVED
from edlmpc_ros.solve.stagewise import Stagewise


def solve_program(solver: Stagewise) -> int:
    """Set the program's change, multipliers and sides. The variables are the change and slacks."""
    import osqp

    q, p, table, scaling = (
        solver.program,
        solver.prediction,
        solver.problem.table,
        solver.solver.scaling,
    )
    count, limits, r = p.unknowns, np.arange(table.residuals, table.count), q.riccati
    rows, model = solver.matrices()
    rows, limited = rows[: table.residuals, :count], rows[limits, :count]
    row, one, other = table.hessian_places
    second_order = np.maximum(r.multiplier[row] * table.hessian, 0) * (one == other)
    diagonal = np.bincount(one, second_order, q.size)[:count] + np.r_[np.zeros(p.length), r.damping]
    hessian = rows.T @ sparse.diags(table.weight[: table.residuals]) @ rows + sparse.diags(diagonal)

    soft = np.flatnonzero(table.hard[limits] == 0)
    slack = sparse.eye(len(limits), format="csc")[:, soft]
    slacks = sparse.hstack((slack, -slack))
    penalty, l1 = (np.tile(values[limits[soft]], 2) for values in (q.penalty, q.l1))
    matrix = sparse.bmat(
        [
            [sparse.eye(p.length, count) - model[:, :count], None],
            [limited, slacks],
            [None, sparse.eye(len(penalty))],
        ]
    )
    defects = p.defect * r.defects
    lower = np.r_[defects, (table.lower - q.value)[limits], 0 * penalty]
    upper = np.r_[defects, (table.upper - q.value)[limits], 0 * penalty + np.inf]

    # OSQP's tolerances are absolute, so all is put in units in which J and the step are about 1.
    units = np.sqrt(
        np.r_[scaling.compliance[scaling.kind[:count]], np.tile(1 / q.stiffness[limits[soft]], 2)]
    )
    matrix = matrix @ sparse.diags(units)
    lengths = np.sqrt(np.array(matrix.multiply(matrix).sum(axis=1)).ravel())
    lengths[lengths == 0] = 1.0
    gradient, lower, upper = (
        np.r_[q.gradient[:count], l1] * units,
        lower / lengths,
        upper / lengths,
    )
    size = max(np.abs(gradient[:count]).max(), lower.max(), -upper.min()) or 1.0
    if not np.isfinite(size):
        return BROKEN
    hessian = (
        sparse.diags(units)
        @ sparse.block_diag((hessian, sparse.diags(penalty)))
        @ sparse.diags(units)
    )
    method = osqp.OSQP()
    method.setup(
        sparse.csc_matrix(sparse.triu(hessian)),
        gradient / size,
        sparse.csc_matrix(sparse.diags(1 / lengths) @ matrix),
        *np.clip(np.array((lower, upper)) / size, -1e30, 1e30),
        verbose=False,
        eps_abs=1e-10,
        eps_rel=1e-10,
        max_iter=20_000,
        time_limit=min(max(q.deadline - perf_counter(), 1e-6), 1e9),
        # By default this follows the clock, and runs would not repeat.
        adaptive_rho_interval=25,
    )
    result = method.solve(raise_error=False)
    # At its iteration limit OSQP is usually close, and the line search checks the step.
    if (
        "time" in result.info.status
        or not result.info.prim_res < 1e-4
        or not np.isfinite(result.x).all()
    ):
        return BROKEN
    q.change[:count] = (result.x * units * size)[:count]
    duals = (result.y * size / lengths)[p.length :][: len(limits)]
    duals[np.abs(result.y[p.length :][: len(limits)]) < 1e-8] = 0
    q.multiplier[limits] = duals
    q.side[limits] = np.sign(duals) * np.where(np.abs(duals) > q.l1[limits], BEYOND, HELD)
    return SOLVED
