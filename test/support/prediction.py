"""The prediction matrices of (7) and (33), as the paper writes them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from edlmpc_ros.model.base import Array, Model


class PredictionMatrices(NamedTuple):
    """Y(k+1) = E y(k) + `state` dx(k) + `move` dU(k) + `disturbance` dW(k+1).

    These are Psi, Phi and Phi_w with a tilde, each with N * outputs rows. The state dx(k) is
    [dy(k), ..., dy(k-Ly+1), du(k-1), ..., du(k-Lu)].
    """

    state: Array
    move: Array
    disturbance: Array


def prediction_matrices(model: Model, pjms: Sequence[Array]) -> PredictionMatrices:
    """Build the matrices from the PJMs at k to k+N-1, with the signals held."""
    outputs, inputs, start = model.output_count, model.input_count, model.input_start
    horizon, size = len(pjms), model.signal_start
    moves, disturbances = size, size + horizon * inputs
    # Each row holds one entry of dx as a function of [dx(k), dU, dW]; the loop is (30).
    state = np.eye(size, disturbances + horizon * outputs)
    width = state.shape[1]
    increments = []
    for step, pjm in enumerate(pjms):
        move = np.eye(inputs, width, moves + step * inputs)
        past_inputs = np.vstack((move, state[start:-inputs]))
        increment = pjm[:, :start] @ state[:start] + pjm[:, start:size] @ past_inputs
        increment += np.eye(outputs, width, disturbances + step * outputs)
        state = np.vstack((increment, state[: start - outputs], past_inputs))
        increments.append(increment)
    summed = np.cumsum(increments, axis=0).reshape(horizon * outputs, width)
    return PredictionMatrices(*np.split(summed, [moves, disturbances], axis=1))
