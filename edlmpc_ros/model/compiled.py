"""Calling a CasADi function without its Python overhead."""

from collections.abc import Iterable

import casadi as ca
import numpy as np


class Compiled:
    """A function bound to flat arrays: fill `inputs`, call `run()`, read `outputs`.

    An ordinary call spends twenty times longer converting arguments than a small function takes.
    No compiler is involved. One instance serves one thread.
    """

    def __init__(self, function: ca.Function) -> None:
        self._function = function
        self._buffer, self.run = function.buffer()
        self.inputs = [np.zeros(function.nnz_in(i)) for i in range(function.n_in())]
        self.outputs = [np.zeros(function.nnz_out(i)) for i in range(function.n_out())]
        for index, array in enumerate(self.inputs):
            self._buffer.set_arg(index, array.data)
        for index, array in enumerate(self.outputs):
            self._buffer.set_res(index, array.data)

    def share(self, other: "Compiled", inputs: Iterable[int], outputs: Iterable[int]) -> None:
        """Use another function's arrays at these positions, which must be of the same sizes."""
        for index in inputs:
            self.inputs[index] = other.inputs[index]
            self._buffer.set_arg(index, self.inputs[index].data)
        for index in outputs:
            self.outputs[index] = other.outputs[index]
            self._buffer.set_res(index, self.outputs[index].data)
