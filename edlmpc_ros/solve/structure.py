"""Which unknowns each stage of the Riccati recursion has, and where each row goes among them."""

import numpy as np

from edlmpc_ros.model.base import Array
from edlmpc_ros.native.record import floats, padded
from edlmpc_ros.problem.problem import Problem
from edlmpc_ros.solve.kernels.prediction import Prediction
from edlmpc_ros.solve.kernels.riccati import Riccati
from edlmpc_ros.solve.kernels.rollout import Rollout

# Beyond so many numbers, the model's second derivatives are done without.
_MAX_CURVATURE = 2_000_000


def prediction_of(problem: Problem, frozen: bool) -> Prediction:
    """Lay out the prediction, with a point of its own."""
    model, layout, window, horizon = problem.model, problem.layout, problem.window, problem.horizon
    entries, given = len(model.rows), layout.given.start
    previous, point = window.previous + given, np.zeros(layout.size)
    point[layout.rest] = problem.limits.rest
    return Prediction(
        point=point,
        stages=horizon,
        channels=model.channel_count,
        outputs=model.output_count,
        length=layout.path.stop,
        unknowns=layout.unknowns,
        size=model.size,
        entries=entries,
        stride=0 if frozen else entries,
        frozen=frozen,
        regressors=np.vstack((layout.regressors[:-1], previous)),
        start=np.searchsorted(model.rows, np.arange(model.channel_count + 1)),
        column=layout.regressors[:-1, model.columns],
        earlier=previous[model.columns],
        clock=layout.clock.start,
        state=given + window.state.start,
        drift=given + window.drift.start,
        bias=given + window.bias.start,
        jacobian=np.r_[np.zeros(entries * (1 if frozen else horizon)), 1.0],
        constants=model.constant_values,
        regressor=np.zeros(model.size),
        k=np.zeros(1),
        value=np.zeros(model.channel_count),
        **{name: np.zeros(layout.path.stop) for name in ("forcing", "offset", "defect")},
    )


class Structure:
    """An unknown is a member from the stage where it is `born` to the last one that uses it.

    An input is born only where it first acts, a dead time after it is sent.
    """

    def __init__(self, problem: Problem, prediction: Prediction) -> None:
        self._problem, self._prediction, table = problem, prediction, problem.table
        model, variables, horizon = problem.model, problem.variables, problem.horizon
        length, unknowns = prediction.length, prediction.unknowns
        delays = model.blocks(model.structure)[1].any(axis=1).argmax(axis=0)
        born = self._born = np.zeros(problem.layout.size, int)
        born[:length] = np.arange(length) // model.channel_count + 1
        born[length:unknowns] = np.minimum(variables.step + delays[variables.channel], horizon)

        self._entry_row = np.repeat(np.arange(table.count), np.diff(table.start))
        self._row_stage = np.maximum.reduceat(born[table.column], table.start[:-1])
        self._narrow = table.spans[self._entry_row] == 0
        self._bend_stage = born[table.hessian_places[1:]].max(axis=0)
        self._used = problem.layout.regressors[:-1, np.unique(model.columns)]
        dies = born.copy()
        for index, at in (
            (self._used, np.arange(horizon)[:, None]),
            (table.column, self._row_stage[self._entry_row] * self._narrow),
            (table.hessian_places[1:], self._bend_stage),
        ):
            np.maximum.at(dies, index.ravel(), np.broadcast_to(at, index.shape).ravel())

        lives = (dies - born + 1)[:unknowns]
        self._offset = np.cumsum(lives) - lives - born[:unknowns]
        unknown = np.repeat(np.arange(unknowns), lives)
        stage = np.arange(len(unknown)) - self._offset[unknown]
        new = (unknown >= length) & (stage == born[unknown])
        order = np.argsort(2 * stage + new, kind="stable")
        self._member, self._stage, self._new = unknown[order], stage[order], new[order]
        self._first = _starts(self._stage, horizon + 1)
        self._slots = np.empty(len(order), int)
        self._slots[order] = np.arange(len(order)) - self._first[self._stage]

    def riccati(self) -> Riccati:
        """Return the recursion's data."""
        table, p, horizon = self._problem.table, self._prediction, self._problem.horizon
        width, size = padded(np.diff(self._first).max()), self._problem.variables.size
        rows = np.flatnonzero(table.spans == 0)
        rows = rows[np.argsort(self._row_stage[rows], kind="stable")]
        bends = np.argsort(self._bend_stage, kind="stable")
        one, other = self._slot(table.hessian_places[1:], self._bend_stage)
        bends = bends[np.minimum(one, other)[bends] >= 0]
        gains = padded(self._slot(np.arange(size) + p.length, self._born[p.length : p.unknowns]))
        curved = self._used.shape[1]
        curved *= not p.frozen and horizon * curved**2 <= _MAX_CURVATURE
        source, target, value = self._links()
        order = np.argsort(target, kind="stable")
        return Riccati(
            prediction=p,
            table=table,
            first=self._first,
            states=np.bincount(self._stage[~self._new], minlength=horizon + 2),
            member=self._member,
            link_start=_starts(target[order], len(self._member)),
            link_row=source[order] * width,
            link_value=value[order],
            row_start=_starts(self._row_stage[rows], horizon + 1),
            row=rows,
            slot=self._slot(
                np.where(self._narrow, table.column, p.unknowns), self._row_stage[self._entry_row]
            ),
            bend_start=_starts(self._bend_stage[bends], horizon + 1),
            bend=bends,
            bend_row=table.hessian_places[0, bends],
            bend_place=(one * width + other)[bends],
            bend_diagonal=(one == other)[bends],
            curved=curved,
            curved_slot=self._slot(self._used, np.arange(horizon)[:, None]),
            curvature=np.zeros(horizon * curved**2),
            width=width,
            hessian=floats(width, width),
            product=floats(width, width),
            lanes=floats(),
            pivot=np.zeros(size),
            gain=floats(gains.sum()),
            gain_start=np.cumsum(gains) - gains,
            weight=table.weight * (np.arange(table.count) < table.residuals),
            damping=np.zeros(size),
            multiplier=np.zeros(table.count),
            pull=np.zeros(p.unknowns),
        )

    def rollout(self) -> Rollout:
        """Return the data for clipping. The fewer entries a row has, the later it has its say."""
        table, p, row = self._problem.table, self._prediction, self._entry_row
        rank = np.where(
            table.column < p.unknowns, self._born[table.column] * p.unknowns + table.column, -1
        )
        last = rank == np.maximum.reduceat(rank, table.start[:-1])[row]
        entry = np.flatnonzero(last & (rank >= 0) & (table.hard[row] > 0) & (row < table.linear))
        entry = entry[np.lexsort((-entry, -np.diff(table.start)[row[entry]], table.column[entry]))]
        return Rollout(
            clip_start=_starts(table.column[entry] - p.length, p.unknowns - p.length),
            clip=row[entry],
            clip_factor=table.factor[entry],
            deviation=np.zeros(p.unknowns),
        )

    def _slot(self, index: Array, stage: Array) -> Array:
        """Return where entries of a point lie in these stages, or -1 for those that are given."""
        unknown = index < self._prediction.unknowns
        return np.where(unknown, self._slots[(self._offset[index * unknown] + stage) * unknown], -1)

    def _links(self) -> tuple[Array, Array, Array]:
        """Return each link's slot in the next stage, its member, and its place in the Jacobian."""
        p, model = self._prediction, self._problem.model
        column = p.column.reshape(p.stages, -1)
        stage, entry = np.nonzero(column < p.unknowns)
        older = np.flatnonzero(self._stage > self._born[self._member])
        made = np.r_[stage * p.channels + model.rows[entry], self._member[older]]
        used = np.r_[column[stage, entry], self._member[older]]
        value = np.r_[stage * p.stride + entry, np.full(len(older), len(p.jacobian) - 1)]
        stage = np.r_[stage, self._stage[older] - 1]
        return self._slot(made, stage + 1), self._first[stage] + self._slot(used, stage), value


def _starts(keys: Array, count: int) -> Array:
    return np.searchsorted(keys, np.arange(count + 1))
