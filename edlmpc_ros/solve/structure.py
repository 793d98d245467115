"""Which unknowns each stage of the Riccati recursion has, and where each row goes among them."""

from heapq import heappop, heappush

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
        jacobian=np.zeros(entries * (1 if frozen else horizon)),
        constants=model.constant_values,
        regressor=np.zeros(model.size),
        k=np.zeros(1),
        value=np.zeros(model.channel_count),
        **{name: np.zeros(layout.path.stop) for name in ("forcing", "offset", "defect")},
    )


class Structure:
    """An unknown is needed from the stage where it is `born` to the last one that uses it.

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
        self._second_stage = born[table.hessian_places[1:]].max(axis=0)
        self._used = problem.layout.regressors[:-1, np.unique(model.columns)]
        dies = self._dies = born.copy()
        for index, at in (
            (self._used, np.arange(horizon)[:, None]),
            (table.column, self._row_stage[self._entry_row] * (table.spans[self._entry_row] == 0)),
            (table.hessian_places[1:], self._second_stage),
        ):
            np.maximum.at(dies, index.ravel(), np.broadcast_to(at, index.shape).ravel())

    def riccati(self) -> Riccati:
        """Return the recursion's data."""
        table, p, horizon = self._problem.table, self._prediction, self._problem.horizon
        slot, born, size = self._slots(), self._born, self._problem.variables.size
        width, count = (
            padded(slot.max() + 1),
            max(2 * p.channels + 3, np.bincount(born[p.length : p.unknowns]).max()),
        )
        new = p.length + np.argsort(born[p.length : p.unknowns], kind="stable")
        rows = np.flatnonzero(table.spans == 0)
        rows = rows[np.argsort(self._row_stage[rows], kind="stable")]
        second_order = np.argsort(self._second_stage, kind="stable")
        one, other = slot[table.hessian_places[1:]]
        second_order = second_order[np.minimum(one, other)[second_order] >= 0]
        curved = self._used.shape[1]
        curved *= not p.frozen and horizon * curved**2 <= _MAX_CURVATURE
        kept, ones = floats(horizon + 1, width), floats(width) + 1
        for ends, change in ((born, 1), (self._dies, -1)):
            np.add.at(kept, (ends * width + slot)[: p.unknowns], change)
        by_stage = kept[: (horizon + 1) * width].reshape(-1, width)
        by_stage[:] = by_stage.cumsum(axis=0)
        # An entry that multiplies something given goes to a spare place at the end.
        made = (np.arange(horizon)[:, None] * p.channels + self._problem.model.rows).ravel()
        place = np.where(slot[p.column] < 0, p.length * width, made * width + slot[p.column])
        return Riccati(
            prediction=p,
            table=table,
            slots=slot.max() + 1,
            width=width,
            start=born[new[0]],
            slot=slot,
            new_start=_starts(born[new], horizon + 1),
            new=new,
            row_start=_starts(self._row_stage[rows], horizon + 1),
            row=rows,
            second_start=_starts(self._second_stage[second_order], horizon + 1),
            second=second_order,
            second_row=table.hessian_places[0, second_order],
            second_place=(one * width + other)[second_order],
            second_diagonal=(one == other)[second_order],
            kept=kept,
            dynamics=floats(p.length, width),
            place=place,
            pivot=np.zeros(size),
            gain=floats(size, width),
            curved=curved,
            curved_column=self._used,
            curvature=np.zeros(horizon * curved**2),
            hessian=floats(width, width),
            left=floats(count, width),
            right=floats(count, width),
            ones=ones,
            state=floats(width),
            weight=table.weight * (np.arange(table.count) < table.residuals),
            damping=np.zeros(size),
            multiplier=np.zeros(table.count),
            pull=floats(horizon, width),
        )

    def _slots(self) -> Array:
        """Give each unknown, in the order of birth, a slot that is free by then."""
        born, dies = (
            part[: self._prediction.unknowns].tolist() for part in (self._born, self._dies)
        )
        slots, taken, count = [-1] * len(self._born), [(self._problem.horizon, 0)], 0
        for unknown in sorted(range(len(born)), key=born.__getitem__):
            if taken[0][0] < born[unknown]:
                slots[unknown] = heappop(taken)[1]
            else:
                slots[unknown], count = count, count + 1
            heappush(taken, (dies[unknown], slots[unknown]))
        return np.array(slots)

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
        )


def _starts(keys: Array, count: int) -> Array:
    return np.searchsorted(keys, np.arange(count + 1))
