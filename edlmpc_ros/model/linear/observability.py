"""What the sensors of a linear system x(k+1) = A x, y = C x can never see."""

import numpy as np

from edlmpc_ros.model.base import Array

# A mode that decays more slowly than this in a sample counts as lasting.
LASTING = 1e-9
_SINGULAR = 1e-9
_ROUNDING = 1e-13
_CANCELLED = 1e-6
# Rounding scatters a repeated pole at 0 by less than this share of the matrix's size.
_SCATTER = 1e-3


def null_vector(matrix: Array) -> "Array | None":
    """Return a vector that a matrix takes to zero, whatever the units of its rows and columns."""
    sizes = np.abs(matrix)
    noise = _ROUNDING * np.minimum(sizes.max(axis=0), sizes.max(axis=1, keepdims=True))
    matrix, columns = np.where(sizes > noise, matrix, 0), np.ones(matrix.shape[1])
    for _ in range(8):
        rows = np.abs(matrix).max(axis=1, keepdims=True)
        matrix = matrix / np.sqrt(np.where(rows > 0, rows, 1))
        scale = np.abs(matrix).max(axis=0)
        scale = np.sqrt(np.where(scale > 0, scale, 1))
        matrix, columns = matrix / scale, columns * scale
    _, values, directions = np.linalg.svd(matrix)
    if len(values) == matrix.shape[1] and values[-1] > _SINGULAR * values[0]:
        return None
    # A long chain of weak links is nearly singular too, but leaves one row that does not cancel.
    for floor in (_ROUNDING, 1e-11, _SINGULAR):
        vector = np.where(np.abs(directions[-1]) > floor, directions[-1].conj(), 0)
        if (np.abs(matrix @ vector) <= _CANCELLED * (np.abs(matrix) @ np.abs(vector))).all():
            return vector / columns
    return None


def blind_mode(a: Array, c: Array) -> "Array | None":
    """Return a mode that neither decays nor shows in the outputs, if there is one."""
    poles = np.linalg.eigvals(a)
    poles = poles[(np.abs(poles) > 1 - LASTING) & (poles.imag >= 0)]
    # Rounding scatters a repeated pole, so 1 itself is always tried.
    for pole in (1.0, *np.unique(poles)):
        shifted = a - pole * np.eye(len(a))
        shifted[np.abs(shifted) < _ROUNDING * np.abs(a)] = 0
        if (mode := null_vector(np.vstack((shifted, c)))) is not None:
            return mode
    return None


def growing_blind_states(a: Array, c: Array, continuous: bool) -> list[int]:
    """Return the states of a mode that grows exponentially and shows in no output."""
    rates = a if continuous else a - np.eye(len(a))
    poles = np.linalg.eigvals(rates)
    growth = poles.real if continuous else np.abs(1 + poles) - 1
    # The diagonal holds a triangular matrix's poles exactly, however stiff it is.
    sure = np.where(np.isin(poles, rates.diagonal()), 0, _SCATTER * np.abs(rates).max())
    for pole in np.unique(poles[(growth > sure + LASTING) & (poles.imag >= 0)]):
        shifted = rates - pole * np.eye(len(a))
        shifted[np.abs(shifted) < _ROUNDING * np.abs(rates)] = 0
        if (mode := null_vector(np.vstack((shifted, c)))) is not None:
            return np.flatnonzero(np.abs(mode) > _CANCELLED * np.abs(mode).max()).tolist()
    return []
