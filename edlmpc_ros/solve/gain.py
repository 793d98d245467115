"""The gain P of (15) and (44): a linear model's first move while no limit binds."""

from collections.abc import Iterator

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from edlmpc_ros.errors import ConfigError
from edlmpc_ros.model.base import Array
from edlmpc_ros.solve.kernels.sqp import UNSTABLE_LINEAR
from edlmpc_ros.solve.stagewise import Stagewise, kernels

OVERFLOW = "horizon: the model's prediction overflows over it; shorten it"


def first_move_gain(solver: Stagewise, pjm: Array) -> Array:
    """Return the map from the window's increments to the first move, (inputs, window size)."""
    problem = solver.problem
    model, layout, window, table = problem.model, problem.layout, problem.window, problem.table
    solver.freeze(pjm)
    point, residuals = solver.point, slice(table.residuals)
    # What a term sets by the window is linear in it, so unit windows find that map.
    columns, targets = [], []
    for term in problem.terms:
        for column in np.unique(term.reads(layout)):
            point[layout.given] = np.eye(1, window.size, column)
            term.update(point, pjm, True)
            columns.append(column)
            targets.append(table.lower[residuals].copy())
    gain, by_point = np.zeros((model.input_count, window.size)), solver.matrices()[1]
    for row, (pull, forces) in zip(gain, _sensitivities(solver, bool(columns)), strict=True):
        costates = pull[layout.path].reshape(problem.horizon, -1)
        row += (pull + by_point.T @ costates.ravel())[layout.given]
        row[window.drift] += costates[:, window.output].ravel()
        for part in (window.state, window.bias):
            row[part] += costates.sum(axis=0)
        row[window.previous] -= costates.sum(axis=0) @ pjm
        if columns:
            row[columns] -= np.dot(targets, forces)
    if not np.isfinite(gain).all():
        raise ConfigError(OVERFLOW)
    return gain


def _sensitivities(solver: Stagewise, terminal: bool) -> Iterator[tuple[Array, Array]]:
    """Yield each first input's derivative by a point and its offsets, and by the residuals."""
    problem, program = solver.problem, solver.program
    layout, table, variables = problem.layout, problem.table, problem.variables
    for channel in range(problem.model.input_count):
        if not kernels().sensitivity(solver.solver.address, channel):
            raise ConfigError(OVERFLOW)
        if (
            solver.solver.singular
            and not terminal
            and solver.solver.scaling.growth < UNSTABLE_LINEAR
        ):
            break
        yield program.work, program.moved[: table.residuals]
    else:
        return
    # With lambda = 0, only the condensed form finds the smallest of the optimal moves exactly.
    rows, model = solver.matrices()
    rows, chain = rows[: table.residuals], sparse.identity(layout.path.stop) - model[:, layout.path]
    chain = splu(sparse.csc_matrix(chain), "NATURAL", 0)
    summed = np.equal.outer(variables.channel, variables.channel) * np.tri(variables.size)
    by_moves = rows[:, layout.path] @ chain.solve(model[:, layout.plan] @ summed)
    by_moves += rows[:, layout.plan] @ summed
    whole = move_gain(by_moves, table.weight[: table.residuals], np.zeros(variables.size))
    for forces in -whole[: problem.model.input_count]:
        pull = rows.T @ forces
        pull[layout.path] = chain.solve(pull[layout.path], "T")
        yield pull, forces


def move_gain(move_matrix: Array, output_weight: Array, move_weight: Array) -> Array:
    """Return all of P, (moves, N * outputs), or its limit for lambda -> 0."""
    root = np.sqrt(np.r_[output_weight, move_weight])
    matrix = root[:, None] * np.vstack((move_matrix, np.eye(len(move_weight))))
    # QR on unit columns keeps the digits that the normal equations would lose.
    lengths, rows = np.linalg.norm(matrix, axis=0), len(move_matrix)
    if lengths.all():
        q, r = linalg.qr(matrix / lengths, mode="economic")
        if np.abs(r.diagonal()).min() > 1e-10:
            return linalg.solve_triangular(r, (q.T * root)[:, :rows]) / lengths[:, None]
    return (np.linalg.pinv(matrix, 1e-12) * root)[:, :rows]
