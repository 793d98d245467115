"""Slowing a move where it is too fast, without leaving its path."""

import numpy as np

from edlmpc_ros.model.base import Array
from edlmpc_ros.reference.track import Track
from edlmpc_ros.units import SECOND

_MAX_PIECES = 5000


def pace(tracks: list[Track], limits: Array, period: int) -> list[Track]:
    """Return tracks with common knots, on a common clock that keeps each within its speed limit."""
    knots = tracks[0].begins[1:]
    step = max(period, (knots[-1] - knots[0]) // _MAX_PIECES)
    grid = np.arange(knots[0], knots[-1], step)
    # A sliver beside a knot would have rounding errors for its bend.
    after = knots[knots.searchsorted(grid)] - grid
    before = grid - knots[knots.searchsorted(grid, "right") - 1]
    times = np.union1d(knots, grid[np.minimum(before, after) > step // 4])
    values, speeds = (np.array([one.at(times, order) for one in tracks]) for order in (0, 1))
    needed = (np.abs(np.diff(values)) / limits[:, None]).max(axis=0) * SECOND
    times = times[0] + np.r_[0, np.maximum(np.diff(times), np.minimum(needed, 1e14)).cumsum()]
    speeds /= np.maximum((np.abs(speeds) / limits[:, None]).max(axis=0), 1)
    points = np.stack((values, speeds, np.nan * speeds), axis=2)
    return [Track.through(times.astype(np.int64), one) for one in points]
