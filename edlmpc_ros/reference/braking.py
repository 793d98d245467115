"""Bringing a move to rest without leaving its path."""

import numpy as np

from edlmpc_ros.model.base import Array
from edlmpc_ros.reference.track import Track

_MAX_PIECES = 500


def brake(
    tracks: list[Track], speeds: list[float], here: Array, time: int, stop_time: int, period: int
) -> list[Track]:
    """Return the tracks from `time` on, with their common clock slowing evenly to a halt.

    That takes `stop_time` from their top `speeds`, and less in proportion from lower ones. They
    are moved to start `here`, or a plant that has fallen behind would go on to catch up.
    """
    now = np.abs(np.nan_to_num([track.motion(time)[1] for track in tracks]))
    share = (now / np.maximum(np.maximum(speeds, now), 1e-12)).max()
    span = max(round(stop_time * share), 1)
    passed = np.linspace(0, span, min(span // period, _MAX_PIECES) + 2)
    times = time + passed.round().astype(np.int64)
    played = time + (passed - passed**2 / (2 * span)).astype(np.int64)
    # Straight pieces, since a spline would overshoot where the move itself ends.
    rates = np.full((len(times), 2), np.nan)
    values = np.array([track.at(played) for track in tracks])
    values += here[:, None] - values[:, :1]
    return [Track.through(times, np.column_stack((row, rates))) for row in values]
