"""Which way cause runs in a log: from the inputs to an output, or back through a controller."""

from collections.abc import Sequence

import numpy as np
from scipy.signal import lfilter

from edlmpc_ros.identify.linear import Piece, liveliest, mean_square, stabilized
from edlmpc_ros.identify.noise import EXACT
from edlmpc_ros.model.base import Array

_LAGS = 8
# Samples times the logarithm of a ratio of squared errors, which chance keeps near 1 a weight.
_EVIDENT = 30
# A tie that leaves less than this share of the squared error was computed, and not measured.
_COMPUTED = 1e-4
# A proportional controller's inverse has 1 here, and one with integral action less.
_GOES_ON = 1.1


def plainly_stable(pieces: Sequence[Piece], poles: Array) -> bool:
    """Tell whether a log lacks the feedback that a plant with these poles could not do without.

    By Bode's integral, feedback that holds unstable poles p makes the inputs predictable: knowing
    the output divides their squared prediction error by at least the product of the |p|^2.
    """
    u, y = _windows(pieces)
    needed = 2 * np.log(np.maximum(np.abs(poles), 1)).sum()
    past = u[:, 1:].reshape(len(u), -1)
    found = sum(
        np.log(_regress(past, now)[1] / _regress(np.c_[past, y], now)[1]) for now in u[:, 0].T
    )
    chance = u.shape[2] * y.shape[1] / len(y)
    # The controller may have had a better sensor than the logged one, so a quarter will do.
    return bool(len(y) * needed > _EVIDENT and found - chance < needed / 4)


def answers_in_own_row(pieces: Sequence[Piece], controlled: int) -> bool:
    """Tell whether the output seems to answer one of the first inputs in that input's own row.

    Feedback ties the two within a row as well. But it opposes the plant, while a response goes on
    in the direction in which it began. With no excitation, the log shows only the controller's
    inverse: that is too exact for a plant, and its input never rests.
    """
    u, y = _windows(pieces)
    rows = np.c_[y[:, 1:], u.reshape(len(u), -1)]
    weights, loss = _regress(rows, y[:, 0])
    denominator = stabilized(np.r_[1, -weights[:_LAGS]])
    for channel, numerator in enumerate(weights[_LAGS:].reshape(_LAGS + 1, -1).T[:controlled]):
        without = _regress(np.delete(rows, _LAGS + channel, axis=1), y[:, 0])[1]
        evident = (len(y) - len(weights)) * np.log(without / loss) > _EVIDENT
        computed = (
            loss < _COMPUTED * without and np.mean(u[:, 0, channel] == u[:, 1, channel]) < 0.3
        )
        step = lfilter(numerator, denominator, np.ones(len(y)))
        if evident and not computed and step.mean() / step[0] > _GOES_ON:
            return True
    return False


def _windows(pieces: Sequence[Piece]) -> tuple[Array, Array]:
    """Return the scaled inputs, (rows, lag, input), and output, (rows, lag), from lag 0 on."""
    tables = [np.column_stack(piece) for piece in liveliest(pieces)]
    rows = np.vstack([t[np.arange(_LAGS, len(t))[:, None] - np.arange(_LAGS + 1)] for t in tables])
    rows = rows - rows[0, 0]
    rows /= rows.std(axis=(0, 1)) + 1e-300
    return rows[..., :-1], rows[..., -1]


def _regress(rows: Array, target: Array) -> tuple[Array, float]:
    """Return the least-squares weights, beside a constant's, and the mean squared error."""
    rows, target = rows - rows.mean(axis=0), target - target.mean()
    weights = np.linalg.lstsq(rows, target, rcond=1e-9)[0]
    return weights, mean_square(target - rows @ weights) + EXACT
