"""Dead time, as lags of the inputs and signals."""

import math

import numpy as np
from numpy.typing import ArrayLike

from edlmpc_ros.errors import ConfigError
from edlmpc_ros.model.base import MAX_ORDER, Array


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


def dead_times(dead_time: ArrayLike, inputs: int, signals: int, rows: int = 1) -> Array:
    """Return the seconds of each formula, (rows, inputs + signals).

    A signal has none unless it is given its own.
    """
    seconds, columns = np.asarray(dead_time, float).ravel(), inputs + signals
    if len(seconds) in (1, inputs):
        seconds = np.r_[np.resize(seconds, inputs), np.zeros(signals)]
    elif len(seconds) not in (columns, rows * columns):
        choices = f"{inputs} (one for each input)"
        choices += f" or {columns} (one for each input and signal)" * (signals > 0)
        choices += f" or {rows * columns} (one for each transfer function)" * (rows > 1)
        raise ConfigError(f"model.dead_time: expected one value or {choices}, got {len(seconds)}")
    return np.resize(seconds, (rows, columns))


def trimmed(blocks: Array) -> Array:
    """Drop the oldest lags while they are all zero, but keep one."""
    used = np.flatnonzero(blocks.any(axis=(1, 2)))
    return blocks[: used.max(initial=0) + 1]
