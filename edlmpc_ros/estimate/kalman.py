"""One sample of a Kalman filter, as compiled loops."""

from __future__ import annotations

from math import inf

from edlmpc_ros.native.dense import add_row, copy, fill
from edlmpc_ros.native.record import Floats, Ints, Record


class Kalman(Record):
    """The state has `size` entries: z(k) to z(k-Ly), which are its `past`, then the disturbances.

    z(k) follows by the `jacobian`, whose rows are `columns` long, and the disturbances' `effect`.
    The `covariance` has rows of `width`. Each output has an `innovation`, which is NaN where there
    is no reading, its `noise`, and the `fraction` of a sample by which the reading is early.
    """

    size: int
    width: int
    past: int
    channels: int
    columns: int
    jacobian: Floats
    effect: Floats
    process: Floats
    covariance: Floats
    sensors: int
    sensor: Ints
    noise: Floats
    innovation: Floats
    fraction: Floats
    correction: Floats
    work: Floats
    gain: Floats
    shared: Floats


def update(f: Kalman) -> bool:
    """Take the covariance one sample on, and set the `correction`. Tell whether both are finite."""
    size, width, p = f.size, f.width, f.covariance
    for _ in range(2):
        _carry(f)
    for i in range(size):
        p[i * width + i] += f.process[i]
    fill(f.correction, width, 0.0)
    for n in range(f.sensors):
        if abs(f.innovation[f.sensor[n]]) < inf:
            _read(f, f.sensor[n], f.noise[n])
    total = 0.0
    for i in range(size):
        total += p[i * width + i] + f.correction[i]
        for j in range(i):
            p[i * width + j] = p[j * width + i] = 0.5 * (p[i * width + j] + p[j * width + i])
    return abs(total) < inf


def _carry(f: Kalman) -> None:
    """Replace P by (A P)'."""
    size, width, p, walks = f.size, f.width, f.covariance, f.size - f.past
    fill(f.work, f.channels * width, 0.0)
    for i in range(f.channels):
        for j in range(f.past - f.channels):
            if f.jacobian[i * f.columns + j] != 0:
                add_row(f.work[i * width :], f.jacobian[i * f.columns + j], p[j * width :], width)
        for j in range(walks):
            add_row(f.work[i * width :], f.effect[i * walks + j], p[(f.past + j) * width :], width)
    copy(f.work[f.channels * width :], p, (f.past - f.channels) * width)
    copy(f.work[f.past * width :], p[f.past * width :], walks * width)
    for i in range(size):
        for j in range(size):
            p[j * width + i] = f.work[i * width + j]


def _read(f: Kalman, now: int, noise: float) -> None:
    """Take one reading, in Joseph's form, which stays positive over many decades."""
    width, p, before, early = f.width, f.covariance, now + f.channels, f.fraction[now]
    fill(f.shared, width, 0.0)
    add_row(f.shared, 1 - early, p[now * width :], width)
    add_row(f.shared, early, p[before * width :], width)
    spread = _seen(f.shared, now, before, early) + noise
    fill(f.gain, width, 0.0)
    add_row(f.gain, 1 / spread, f.shared, width)
    add_row(
        f.correction, f.innovation[now] - _seen(f.correction, now, before, early), f.gain, width
    )
    for i in range(f.size):
        row = p[i * width :]
        add_row(row, -f.gain[i], f.shared, width)
        add_row(row, noise * f.gain[i] - _seen(row, now, before, early), f.gain, width)


def _seen(values: Floats, now: int, before: int, early: float) -> float:
    return (1 - early) * values[now] + early * values[before]
