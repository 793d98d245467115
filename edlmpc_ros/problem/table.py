"""The rows of all terms as one sparse matrix, which is all that a solver sees of them."""

from __future__ import annotations

from collections.abc import Sequence

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from edlmpc_ros.model.base import Array
from edlmpc_ros.model.casadi_call import Compiled
from edlmpc_ros.native.record import Floats, Ints, Record
from edlmpc_ros.problem.term import Kind, Rows


class Table(Record):
    """The `residuals` come first, and of the limits the `linear` ones, up to `count` rows in all.

    Row r has the `factor` and the `column` from `start[r]` up to the next row's. For a nonlinear
    row those are its Jacobian, which `evaluate` sets along with its `value` and its `hessian`.
    `later` is the same row one step on. `blocks` are the rows as their terms gave them.
    """

    residuals: int
    linear: int
    count: int
    start: Ints
    column: Ints
    factor: Floats
    value: Floats
    lower: Floats
    upper: Floats
    weight: Floats
    hard: Ints
    exact: Ints
    spans: Ints
    scale: Floats
    step: Ints
    later: Ints
    hessian: Floats

    @classmethod
    def of(cls, blocks: Sequence[Rows]) -> Table:
        """Join some rows. From then on their bounds and factors are views of the table's."""
        blocks = [rows for rows in blocks if len(rows.index)]
        blocks.sort(key=lambda rows: (rows.kind is not Kind.RESIDUAL, rows.function is not None))
        counts = [len(rows.index) for rows in blocks]
        ends = np.cumsum([0, *counts])

        def each(values: Sequence[ArrayLike]) -> Array:
            return np.concatenate(list(map(np.broadcast_to, values, counts)))

        fields = ("lower", "upper", "weight", "exact", "scale", "step", "channel", "spans")
        table = cls(
            residuals=sum(len(rows.index) for rows in blocks if rows.kind is Kind.RESIDUAL),
            linear=sum(len(rows.index) for rows in blocks if rows.function is None),
            count=ends[-1],
            start=np.r_[0, each([rows.index.shape[1] for rows in blocks]).cumsum()],
            column=np.concatenate([rows.index.ravel() for rows in blocks]),
            factor=np.concatenate([rows.factors.ravel() for rows in blocks]),
            value=np.zeros(ends[-1]),
            hard=each([rows.kind is Kind.HARD for rows in blocks]),
            later=np.concatenate([first + _later(rows) for first, rows in zip(ends, blocks)]),  # noqa: B905
            blocks=blocks,
            **{name: each([getattr(rows, name) for rows in blocks]) for name in fields},
        )
        for rows, first, last in zip(blocks, ends, ends[1:], strict=False):
            rows.lower, rows.upper = table.lower[first:last], table.upper[first:last]
            entries = table.factor[table.start[first] : table.start[last]]
            rows.factors = entries.reshape(rows.index.shape)
        table._differentiate([pair for pair in zip(blocks, ends, strict=False) if pair[0].function])
        return table

    def evaluate(self, point: Array) -> None:
        """Set the nonlinear rows' values and derivatives at a point."""
        for index, compiled in self._nonlinear:
            point.take(index, out=compiled.inputs[0], mode="clip")
            compiled.run()

    def _differentiate(self, nonlinear: list[tuple[Rows, int]]) -> None:
        """`hessian_places` has each second derivative's row, and its two columns."""
        functions, places = [], [np.empty((3, 0), int)]
        for rows, first in nonlinear:
            assert rows.function is not None
            entries = ca.SX.sym("entries", rows.index.shape[1])
            value = rows.function(entries)
            hessian, gradient = ca.hessian(value, entries)
            results = [ca.densify(value), ca.densify(gradient), hessian]
            functions.append(ca.Function("rows", [entries], results).map(len(rows.index)))
            one, other = (
                rows.index[:, np.array(at, int)] for at in hessian.sparsity().get_triplet()
            )
            row = first + np.indices(one.shape)[0]
            places.append(np.array([row, one, other]).reshape(3, -1))
        self.hessian_places = np.hstack(places)
        self.hessian = np.zeros(self.hessian_places.shape[1])
        hessians = np.split(self.hessian, np.cumsum([part.shape[1] for part in places]))[1:]
        self._nonlinear = []
        for (rows, first), function, hessian in zip(nonlinear, functions, hessians, strict=False):
            outputs = [
                self.value[first : first + len(rows.index)],
                rows.factors.reshape(-1),
                hessian,
            ]
            self._nonlinear.append((rows.index.ravel(), Compiled(function, outputs)))


def _later(rows: Rows) -> Array:
    own = np.arange(len(rows.index))
    places = np.full((rows.step.max() + 2, rows.channel.max() + 1), -1)
    places[rows.step, rows.channel] = own
    later = places[rows.step + 1, rows.channel]
    return np.where(later < 0, own, later)
