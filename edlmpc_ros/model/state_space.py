"""State-space models, turned into difference equations so that no state has to be estimated."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from edlmpc_ros.errors import ConfigError
from edlmpc_ros.model.base import MAX_ORDER, Array, check_size
from edlmpc_ros.model.linear import LinearModel

MAX_STATES = 200


def split_delay(seconds: float, sample_time: float) -> tuple[int, float]:
    """Return a dead time as whole samples and the fraction of one more."""
    samples = seconds / sample_time
    if not 0 <= samples <= MAX_ORDER:
        raise ConfigError(
            f"model.dead_time: {seconds:g} s is {samples:g} samples; it must be 0 to {MAX_ORDER}"
        )
    if abs(samples - round(samples)) < 1e-6:
        return round(samples), 0.0
    return math.floor(samples), samples % 1


def discretize(a: Array, b: Array, sample_time: float, fraction: float) -> tuple[Array, ...]:
    """Return A, B0, B1 of x(k+1) = A x(k) + B0 u(k) + B1 u(k-1) under a zero-order hold.

    The input arrives `fraction` of a sample late, which this represents exactly.
    """
    states, inputs = b.shape
    system = np.block([[a, b], [np.zeros((inputs, states + inputs))]])
    with np.errstate(all="ignore"):
        whole, late = (
            linalg.expm(system * sample_time * share)[:states] for share in (1, 1 - fraction)
        )
    if not np.isfinite(whole).all():
        raise ConfigError("model: grows too fast to be sampled at this sample_time")
    return whole[:, :states], late[:, states:], (whole - late)[:, states:]


def from_state_space(
    a: ArrayLike,
    b: ArrayLike,
    c: ArrayLike,
    sample_time: float,
    continuous: bool = True,
    dead_time: ArrayLike = 0.0,
) -> LinearModel:
    """Build a model from dx/dt (or x(k+1)) = A x + B u and y = C x.

    `dead_time` is in seconds, one value or one for each input.
    """
    a, b, c = (np.atleast_2d(np.asarray(matrix, float)) for matrix in (a, b, c))
    if not len(a) == a.shape[1] == len(b) == c.shape[1]:
        raise ConfigError(f"model: A {a.shape}, B {b.shape} and C {c.shape} do not fit together")
    if len(a) > MAX_STATES:
        raise ConfigError(f"model.a: has {len(a)} states; the limit is {MAX_STATES}")
    inputs = b.shape[1]
    check_size(len(c), inputs, 1, 1)
    seconds = np.ravel(dead_time)
    if len(seconds) not in (1, inputs):
        raise ConfigError(
            f"model.dead_time: expected one value or {inputs}, one for each input, "
            f"got {len(seconds)}"
        )
    delays = [split_delay(float(value), sample_time) for value in np.resize(seconds, inputs)]
    now, late = b.copy(), np.zeros_like(b)
    transition = a
    for column, (_, fraction) in enumerate(delays):
        if continuous:
            transition, now[:, [column]], late[:, [column]] = discretize(
                a, b[:, [column]], sample_time, fraction
            )
        elif fraction:
            raise ConfigError("model.dead_time: must be whole samples for a discrete model")
    output_blocks, blocks = _eliminate_state(transition, np.hstack((now, late)), c)
    order = len(blocks)
    longest = max(whole + (fraction > 0) for whole, fraction in delays)
    check_size(len(c), inputs, order, order + longest)
    input_blocks = np.zeros((order + longest + 1, len(c), inputs))
    for column, (whole, _) in enumerate(delays):
        input_blocks[whole : whole + order, :, column] += blocks[:, :, column]
        input_blocks[whole + 1 : whole + 1 + order, :, column] += blocks[:, :, inputs + column]
    return LinearModel(output_blocks, input_blocks[:-1])


def _eliminate_state(a: Array, b: Array, c: Array) -> tuple[Array, Array]:
    """Return the blocks of the shortest difference equation, the echelon form.

    A common denominator would repeat each pole once for every output, unstable ones included.
    Rank is judged on powers of A - I, which stay well apart however fast the sampling is.
    """
    outputs, states = c.shape
    delta, (scaling, _) = linalg.matrix_balance(a - np.eye(states), permute=False, separate=True)
    b, c = b / scaling[:, None], c * scaling
    rows = [c]
    kept: list[tuple[int, int]] = []
    basis = np.empty((0, states))
    # relations[i, p, j]: the sum of these times c_j (A - I)^p is zero.
    relations = np.zeros((outputs, states + 1, outputs))
    orders = np.full(outputs, -1)
    while (orders < 0).any():
        power = len(rows) - 1
        for output in np.flatnonzero(orders < 0).tolist():
            row = rows[power][output]
            lengths = np.linalg.norm(basis, axis=1)
            share = np.linalg.lstsq(basis.T / lengths, row, rcond=None)[0] / lengths if kept else []
            if np.linalg.norm(row - share @ basis) > 1e-9 * np.linalg.norm(row):
                kept.append((power, output))
                basis = np.vstack((basis, row))
                continue
            orders[output], relations[output, power, output] = power, 1.0
            for place, value in zip(kept, share, strict=True):
                relations[(output, *place)] = -value
        rows.append(rows[-1] @ delta)

    order = max(int(orders.max()), 1)
    left, right = (
        np.zeros((order + 1, outputs, outputs)),
        np.zeros((order + 1, outputs, b.shape[1])),
    )
    # (z - 1)^p y = c (A - I)^p x + sum over q < p of c (A - I)^(p-1-q) B (z - 1)^q u.
    for output, last in enumerate(orders):
        for power in range(last + 1):
            weights = relations[output, power]
            left[last - power : last + 1, output] += np.outer(difference(power), weights)
            for lower in range(power):
                gain = weights @ rows[power - 1 - lower] @ b
                right[last - lower : last + 1, output] += np.outer(difference(lower), gain)
    leading = np.linalg.inv(left[0])
    return -leading @ left[1:], leading @ right[1:]


def difference(power: int) -> Array:
    """Return the coefficients of (z - 1)^power."""
    return np.atleast_1d(np.poly(np.ones(power)))
