"""Linear equations, whose coefficients follow from named constants."""

from collections.abc import Callable, Mapping

import casadi as ca
import numpy as np

from edlmpc_ros.model.base import Array, changed_constants
from edlmpc_ros.model.casadi_call import Buffers
from edlmpc_ros.model.equations.symbolic import check_parts
from edlmpc_ros.model.linear.model import LinearModel

Coefficients = Callable[[Array], Array]


def affine_form(values: ca.SX, variables: ca.SX, constants: ca.SX) -> Coefficients:
    """Return the map from the constants to the M of values = M [variables, 1]."""
    matrix = ca.horzcat(ca.jacobian(values, variables), values)
    function = ca.Function("affine", [variables, constants], [matrix])
    places = tuple(np.array(matrix.sparsity().get_triplet(), int))
    shape, buffers = matrix.shape, Buffers()

    def coefficients(numbers: Array) -> Array:
        dense = np.zeros(shape)
        dense[places] = buffers.call(function, 0.0, numbers)[0]
        return dense

    return coefficients


class LinearEquations(LinearModel):
    """`coefficients_for` maps the constants to the M of z(k) = M [phi(k-1), 1]."""

    def __init__(
        self,
        coefficients_for: Coefficients,
        constants: Mapping[str, float],
        parts: ca.Function,
        shape: Mapping[str, int],
    ) -> None:
        check_parts(parts, constants)
        matrix = coefficients_for(np.array(list(constants.values()), float))
        counts = (len(matrix), shape["input_count"], shape["signal_count"])
        blocks, start = [], 0
        for count, kind in zip(counts, ("output", "input", "signal"), strict=True):
            order = shape[f"{kind}_order"]
            block = matrix[:, start : start + count * order]
            blocks.append(block.reshape(len(matrix), order, count).swapaxes(0, 1))
            start += count * order
        super().__init__(
            blocks[0],
            blocks[1],
            matrix[:, -1],
            signal_blocks=blocks[2],
            hidden_count=shape["hidden_count"],
        )
        self.constants = constants
        self._coefficients_for, self._parts, self._shape = coefficients_for, parts, shape

    def with_constants(self, constants: Mapping[str, float]) -> "LinearEquations":
        values = changed_constants(self.constants, constants)
        sibling = LinearEquations(self._coefficients_for, values, self._parts, self._shape)
        sibling.measured, sibling.initial_state = self.measured, self.initial_state
        sibling.channel_names, sibling.names = self.channel_names, self.names
        return sibling
