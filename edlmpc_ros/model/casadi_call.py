"""Calling a CasADi function without its Python overhead."""

import threading
from collections.abc import Iterable
from typing import Any

import casadi as ca
import numpy as np

from edlmpc_ros.model.base import Array


class Compiled:
    """A function bound to flat arrays: fill `inputs`, call `run()`, read `outputs`.

    An ordinary call spends twenty times longer converting arguments than a small function takes.
    No compiler is involved. One instance serves one thread.
    """

    def __init__(self, function: ca.Function, outputs: "list[Array] | None" = None) -> None:
        self._function = function
        self._buffer, self.run = function.buffer()
        self.inputs = [np.zeros(function.nnz_in(i)) for i in range(function.n_in())]
        self.outputs = outputs or [np.zeros(function.nnz_out(i)) for i in range(function.n_out())]
        for index, array in enumerate(self.inputs):
            self._buffer.set_arg(index, array.data)
        for index, array in enumerate(self.outputs):
            self._buffer.set_res(index, array.data)


class Buffers(threading.local):
    """Calls functions through a `Compiled` for each thread. A call overwrites its last results."""

    def __init__(self) -> None:
        self._bound: dict[tuple[int, int], tuple[Compiled, list[Array], list[Array], object]] = {}

    def call(self, function: ca.Function, *arguments: Any) -> list[Array]:
        """Return the flat results of one call."""
        return self._run(function, 0, arguments)

    def map(self, function: ca.Function, rows: Array, *arguments: Any) -> list[Array]:
        """Return a row of each result for each of `rows`. Other arguments are broadcast.

        An argument of one number may be given flat, with a value for each row.
        """
        return self._run(function, len(rows), (rows, *arguments))

    def _run(self, function: ca.Function, count: int, arguments: Iterable[Any]) -> list[Array]:
        key = (id(function), count)
        if key not in self._bound:
            bound = Compiled(function.map(count) if count else function)
            inputs, outputs = bound.inputs, bound.outputs
            if count:
                inputs = [a if len(a) == count else a.reshape(count, -1) for a in inputs]
                outputs = [a.reshape(count, -1) for a in outputs]
                inputs[0] = inputs[0].reshape(count, -1)
            # Holding the function keeps its id from being used again.
            self._bound[key] = (bound, inputs, outputs, function)
        bound, inputs, outputs, _ = self._bound[key]
        for array, argument in zip(inputs, arguments, strict=True):
            array[:] = argument
        bound.run()
        return outputs
