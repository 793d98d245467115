"""The discrete algebraic Riccati equation."""

import numpy as np

from edlmpc_ros.model.base import Array

_MAX_DOUBLINGS = 60


def solve_riccati(a: Array, g: Array, q: Array) -> "Array | None":
    """Return the limit of X = A' X (I + G X)^-1 A + Q, or None if there is none.

    Each pass doubles the horizon. Unlike SciPy's solver, this takes modes on the unit circle that
    are neither weighted nor steered, and a small problem takes a fraction of a millisecond.
    """
    identity = np.eye(len(a))
    with np.errstate(all="ignore"):
        for _ in range(_MAX_DOUBLINGS):
            try:
                closed, spread = np.hsplit(np.linalg.solve(identity + g @ q, np.hstack((a, g))), 2)
            except np.linalg.LinAlgError:
                return None
            more = a.T @ q @ closed
            a, g, q = a @ closed, g + a @ spread @ a.T, q + 0.5 * (more + more.T)
            if not np.isfinite(q.sum()):
                return None
            # A long delay leaves it still for a while, so A has to have died away too.
            still = (more.diagonal() <= 1e-14 * q.diagonal()).all()
            if still and np.abs(a.diagonal()).max() < 1e-3 and np.abs(a @ a).max() < 1:
                break
    return q
