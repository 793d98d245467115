"""Getting onto a trajectory from where the reference or the plant is, with no jump."""

from typing import NamedTuple

import numpy as np

from edlmpc_ros.model.base import Array
from edlmpc_ros.reference.track import Track
from edlmpc_ros.units import SECOND

_MAX_CANDIDATES = 2000


class Joined(NamedTuple):
    """The tracks, and by how much they are now later."""

    tracks: list[Track]
    delay: int


def join(
    tracks: list[Track], speeds: Array, here: Array, time: int, since: int, period: int
) -> Joined | None:
    """Return tracks that pass through `here` at `time`, or None if these do nearly enough.

    They take up the move at the point nearest to `here` of those between `since` and `time`, and
    glide there no faster than their top `speeds`. All share one delay, so the path keeps its shape.
    """
    if not speeds.any():
        return None
    speeds = np.where(speeds > 0, speeds, speeds.max())
    stride = max(period // 4, (time - since) // _MAX_CANDIDATES, 1)
    times = np.r_[since, np.arange(time, since, -stride)[::-1]]
    values = np.array([track.at(times) for track in tracks])
    # How long a glide to each candidate would take.
    glides = (np.abs(values - here[:, None]) / speeds[:, None]).max(axis=0) * SECOND
    if not glides[-1] > period / 4:
        return None
    best = np.flatnonzero(glides <= np.nanmin(glides) + period / 100)[-1]
    glide = int(min(np.ceil(glides[best]), 1e18)) + 1
    delay = time + glide - int(times[best])
    joined = []
    for track, start, end in zip(tracks, here, values[:, best], strict=True):
        ends = np.array([[start, np.nan, np.nan], [end, np.nan, np.nan]])
        way = Track.through(np.array([time, time + glide]), ends)
        joined.append(way.until(time + glide, track.delayed(delay), time))
    return Joined(joined, delay)
