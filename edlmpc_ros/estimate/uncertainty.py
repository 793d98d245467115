"""How little is known of the past when samples are missing, or fall between the instants.

The noise filter is the steady state of a Kalman filter that gets every sample on time. Its fixed
gains turn unstable if they get only every few. This is the rest of that Kalman filter: it is idle
while samples are regular, and dies away when they are again.
"""

import numpy as np
from scipy.linalg.lapack import dgesv

from edlmpc_ros.model.base import Array

# In units of the variance of one prediction error.
_NEGLIGIBLE = 1e-6
_HUGE = 1e14


class Uncertainty:
    """The covariance of [y(k-1), ..., y(k-1-Ly), the pending errors, the new error e(k)].

    `blocks` are the model's A_i, (Ly, outputs, outputs), and `pending` (depth, outputs, outputs)
    tells what e(k) adds to the pending errors. The stored y(k) is the prediction plus `kept` e(k).
    """

    def __init__(self, blocks: Array, pending: Array, kept: float) -> None:
        order, count, _ = blocks.shape
        self._count, self._past = count, (order + 1) * count
        size = self._past + (len(pending) + 1) * count
        self._error = size - count
        identity, zero = np.eye(count), np.zeros((1, count, count))
        past = np.concatenate((blocks, zero)) - np.concatenate((zero, blocks))
        past[0] += identity
        # The true y(k), and the state one sample on.
        self._output = np.zeros((count, size))
        self._output[:, : self._past + count] = np.hstack((*past, identity))
        self._output[:, self._error :] = identity
        advance = np.zeros((size, size))
        advance[count : self._past] = np.eye(self._past - count, size)
        advance[self._past : self._error - count] = np.eye(
            self._error - count - self._past, size, self._past + count
        )
        advance[self._past : self._error, self._error :] = pending.reshape(-1, count)
        advance[:count] = self._output
        advance[:count, self._error :] *= kept
        self._advance = advance
        self._fresh = np.diag(np.arange(size) >= self._error).astype(float)
        self._memory = np.clip(blocks.sum(axis=0).diagonal(), 1e-6, 1 - 1e-6)

    def earlier_share(self, fractions: Array) -> Array:
        """Return the share of y(k-1) in a value taken these `fractions` of a sample before k.

        An output that forgets quickly is near y(k) for most of the sample.
        """
        memory = self._memory
        return (memory ** (1 - fractions) - memory) / (1 - memory)

    def update(
        self, covariance: "Array | None", innovation: Array, shares: Array
    ) -> tuple["Array | None", "Array | None"]:
        """Spread a measurement's `innovation`, with NaN where there is none, over the state.

        Returns the correction, (rows, outputs), and the next covariance, or None if it is nothing.
        """
        covariance = self._fresh if covariance is None else covariance
        seen = (innovation == innovation).nonzero()[0]
        correction = None
        if len(seen):
            share, rows, noise = shares[seen], self._output[seen], np.zeros(1)
            if np.count_nonzero(share):
                rows *= (1 - share)[:, None]
                rows[np.arange(len(seen)), seen] += share
                # Between two instants the path is a Brownian bridge.
                noise = np.diag(np.abs(share * (1 - share)))
            shared = rows.dot(covariance)
            _, _, gain, failed = dgesv(shared.dot(rows.T) + noise, shared)
            if failed:
                return None, None
            correction = innovation[seen].dot(gain).reshape(-1, self._count)
            covariance = covariance - shared.T.dot(gain)
        covariance = self._advance.dot(covariance).dot(self._advance.T)
        size = covariance.trace()
        if not _NEGLIGIBLE < size < np.inf:
            return correction, None
        return correction, (covariance + covariance.T) * (0.5 * min(_HUGE / size, 1)) + self._fresh
