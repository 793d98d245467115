"""Quadratic programs with bounds alone, by guessing which bounds are active."""

from collections.abc import Callable

import numpy as np
from scipy.linalg.lapack import dposv

from edlmpc_ros.model.base import Array

_MAX_GUESSES = 12
# Takes a mask of fixed entries, and a step that holds their values and is zero elsewhere. Fills in
# the free entries that minimise the cost, and returns its gradient there, or None if singular.
Face = Callable[[Array, Array], "Array | None"]


def solve_box(
    hessian: Array, gradient: Array, lower: Array, upper: Array
) -> tuple[Array, Array] | None:
    """Minimise d' H d / 2 + g' d for lower <= d <= upper. Return d and its multipliers, or None."""

    def face(fixed: Array, step: Array) -> "Array | None":
        free = np.flatnonzero(~fixed)
        if len(free):
            # The transpose of a symmetric matrix is itself, in the order that LAPACK wants.
            part = hessian.take(free, axis=0).take(free, axis=1).T
            push = gradient + hessian.dot(step)
            _, solution, failed = dposv(part, push[free], lower=True, overwrite_a=True)
            if failed:
                return None
            step[free] = -solution
        return gradient + hessian.dot(step)

    return search_faces(face, gradient, lower, upper)


def search_faces(
    face: Face, gradient: Array, lower: Array, upper: Array
) -> tuple[Array, Array] | None:
    """Find the face of the box that holds the minimum, by a primal-dual active-set method.

    Its first guess is the bounds that the plan lies on, which is usually right or nearly so. It can
    cycle, so it gives up early.
    """
    low, high = (lower >= 0) & (gradient > 0), (upper <= 0) & (gradient < 0)
    for _ in range(_MAX_GUESSES):
        fixed = low | high
        step = np.where(low, lower, np.where(high, upper, 0.0))
        push = face(fixed, step)
        if push is None:
            return None
        now_low = np.where(fixed, low & (push >= 0), step < lower)
        now_high = np.where(fixed, high & (push <= 0), step > upper)
        if not ((now_low != low) | (now_high != high)).any():
            return (step, -push * fixed) if np.isfinite(step).all() else None
        low, high = now_low, now_high
    return None
