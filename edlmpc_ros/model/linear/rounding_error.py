"""Whether rounding leaves a difference equation accurate."""

import numpy as np
from scipy.sparse import csgraph

from edlmpc_ros.model.base import Array, Model

# This turns the rounding of a measurement near 1e5 into an error of 1e-4 in the prediction.
_MOST_DECADES = 8
_AMPLIFICATION = 1e7
_LONGEST_RUN = 1e5
# How far rounding may move a triple pole.
_SCATTER = 3e-5


def agree(model: Model, twin: Model, share: float) -> bool:
    """Whether two linear models respond alike to within a share, over all their time constants.

    Transfer functions are compared, since a step response may need 100,000 samples to settle.
    """
    poles = _poles(twin)
    # A false pole that a zero all but cancels shows in no transfer function, and still grows.
    companion = np.eye(model.input_start, k=-model.output_count)
    companion[: model.output_count] = _matrix(model)[:, : model.input_start]
    if _radius(companion, model.output_count) > np.abs(poles).max(initial=1.0) + _SCATTER:
        return False
    rates = np.abs(poles - 1)
    slowest = max(rates.min(where=rates > 1e-7, initial=0.01) / 3, 1 / _LONGEST_RUN)
    ringing = poles[poles.imag > 0.3 * rates]
    ringing = ringing[np.argsort(np.abs(1 - np.abs(ringing)))[:8]]
    points = np.r_[
        np.exp(np.geomspace(slowest, 2, 12) * np.exp(1.2j)),
        np.exp(1j * np.angle(ringing) + 0.01 * np.angle(ringing)),
    ]
    try:
        with np.errstate(all="ignore"):
            given, exact = _response(model, points), _response(twin, points)
    except np.linalg.LinAlgError:
        return False
    size = np.abs(exact).max(axis=0)
    # Where an input does not reach an output, rounding is judged by the entries beside it.
    size = np.maximum(size, 1e-4 * np.minimum(size.max(axis=0), size.max(axis=1, keepdims=True)))
    return bool((np.abs(given - exact) <= share * np.where(size > 0, size, np.inf)).all())


def amplifies(model: Model, twin: Model, horizon: int, leeway: float) -> bool:
    """Whether the incremental predictor makes too much of the rounding of its measurements.

    The growth of an unstable pole is the plant's own, and counts only where it dwarfs the rest.
    """
    if horizon * np.log10(np.abs(_poles(twin)).max(initial=1.0)) > _MOST_DECADES:
        return True
    count = model.output_count
    left = np.concatenate((np.eye(count)[None], -model.blocks(_matrix(model))[0]))
    steps = np.diff(left, axis=0, prepend=0, append=0)
    weights = np.abs(steps).sum(axis=0)
    if not (weights - np.diag(weights.diagonal())).any():
        peaks = np.array([_peak(left[:, row, row], horizon) for row in range(count)])
        return not (peaks * weights.diagonal()).max() <= leeway * _AMPLIFICATION
    growth = np.abs(_poles(twin)).max(initial=1.0)
    recursion = -np.hstack([block / growth**lag for lag, block in enumerate(steps)][1:])
    response = np.eye(recursion.shape[1], count)
    for _ in range(horizon):
        if not (np.abs(response[:count]) * weights.T).sum(axis=1).max() <= leeway * _AMPLIFICATION:
            return True
        response = np.vstack((recursion @ response, response[:-count]))
    return False


def _peak(denominator: Array, horizon: int) -> float:
    """Return the peak step response of 1 over a polynomial whose roots are mirrored inside."""
    poles = np.roots(denominator).astype(complex)
    if np.abs(poles).max(initial=0) > 1:
        # Multiplying out many roots in turn would cancel badly; their values on a circle do not.
        circle = np.exp(-2j * np.pi * np.arange(len(denominator)) / len(denominator))
        mirrored = poles / np.maximum(np.abs(poles), 1) ** 2
        denominator = np.fft.ifft((1 - np.outer(circle, mirrored)).prod(axis=1)).real
    order, recursion = len(denominator) - 1, -denominator[:0:-1]
    response = np.zeros(order + horizon)
    for k in range(horizon):
        response[order + k] = 1 + recursion.dot(response[k : order + k])
    return float(np.abs(response).max())


def _radius(companion: Array, outputs: int) -> float:
    """Return the size of the largest pole, taking apart the outputs that are not coupled."""
    links = companion[:outputs].reshape(outputs, -1, outputs).any(axis=1)
    count, groups = csgraph.connected_components(links, connection="strong")
    parts = (np.resize(groups == group, len(companion)) for group in range(count))
    return max(np.abs(np.linalg.eigvals(companion[np.ix_(own, own)])).max() for own in parts)


def _matrix(model: Model) -> Array:
    return model.jacobian(np.zeros(model.size))


def _poles(twin: Model) -> Array:
    states = slice(twin.output_count, twin.channel_count)
    return np.linalg.eigvals(_matrix(twin)[states, states]).astype(complex)


def _response(model: Model, points: Array) -> Array:
    """Return the transfer functions at values of z, (points, outputs, inputs + signals)."""
    matrix, count = _matrix(model), model.channel_count
    signals = matrix[:, model.signal_start :].reshape(count, model.signal_order, model.signal_count)
    parts = (*model.blocks(matrix), signals.swapaxes(0, 1))
    responses = []
    for z in points:
        a, *b = (np.tensordot(z ** -np.arange(len(part)), part, 1) for part in parts)
        responses.append(np.linalg.solve(z * np.eye(count) - a, np.hstack(b))[: model.output_count])
    return np.array(responses)
