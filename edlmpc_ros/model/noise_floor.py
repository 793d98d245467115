"""Estimating the noise in a prediction error while the model may still be wrong."""

from collections import deque

import numpy as np

from edlmpc_ros.model.base import Array

_BLOCKS = 16
_FEWEST = 4
# White sensor noise leaves about this much less after a fit than in the error's changes.
_UNEXPLAINED = 4.0


class NoiseFloor:
    """The size of the error's changes in the quietest of the last few blocks of samples.

    A model error comes with movement and passes, whereas noise is always there. Where the movement
    never rests, what a least-squares fit of the block leaves unexplained bounds the noise.
    """

    def __init__(self, outputs: int, regressor_size: int) -> None:
        length = max(32, 3 * regressor_size)
        self._errors = np.zeros((length, outputs))
        self._regressors = np.zeros((length, regressor_size))
        self._filled = 0
        self._levels: deque[Array] = deque(maxlen=_BLOCKS)
        self._level = np.full(outputs, np.inf)

    def update(self, error: Array, regressor: Array) -> Array:
        """Take one error for each output with its regressor, and return the noise levels."""
        errors, regressors = self._errors, self._regressors
        errors[self._filled], regressors[self._filled] = error, regressor
        self._filled += 1
        if self._filled == len(errors):
            self._filled = 0
            basis = np.linalg.qr(regressors)[0]
            unexplained = (errors - basis @ (basis.T @ errors)).std(axis=0)
            changes = np.diff(errors, axis=0).std(axis=0)
            self._levels.append(np.minimum(changes, _UNEXPLAINED * unexplained))
            self._level = np.min(self._levels, axis=0)
        elif not self._levels and self._filled >= _FEWEST:
            self._level = 1.5 * np.median(np.abs(np.diff(errors[: self._filled], axis=0)), axis=0)
        return self._level
