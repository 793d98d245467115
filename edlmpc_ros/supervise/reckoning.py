"""Dead reckoning for a base: its travel by the commands alone, against the one that is seen."""

from __future__ import annotations

from math import sqrt

from edlmpc_ros.estimate.loads import Loads, predict
from edlmpc_ros.native.record import Floats, Ints, Record

# Slip and a wrong gain explain this share of the travel, and uneven wheels these radians a metre.
_SLIP, _VEER = 0.45, 0.3
# The metres and radians beyond that which are a mismatch.
LOST, TURNED = 0.35, 1.5
# A pose that moves by more metres or radians than this in one sample has been corrected.
_JUMP = 0.1


class Reckoning(Record):
    """`own` is the model's past without the readings, where a channel is `hidden`.

    It forgets at the rate `leak`, so it cannot drift. `moves` has the smoothed changes of the pose
    by the model, and then by how much the estimate's differ. `lost` is the distance and the angle
    that nothing explains. After a jump of the localisation, it is `calm` for a while.
    """

    past: int
    hidden: Ints
    leak: float
    smoothing: float
    patience: int
    own: Floats
    pose: Floats
    moves: Floats
    lost: Floats
    calm: int
    started: bool


def reckon(d: Reckoning, e: Loads, skipped: bool) -> bool:
    """Take a sample, whose regressor `e` has. Tell whether there is something to judge."""
    notable = d.lost[0] > LOST or d.lost[1] > TURNED
    for n in range(d.past):
        d.own[n] += (d.leak if d.started else 1.0) * (e.regressor[n] - d.own[n])
        if d.hidden[n]:
            e.regressor[n] = d.own[n]
    predict(e)
    for back in range(d.past):
        n = d.past - 1 - back
        d.own[n] = e.value[n] if n < e.channels else d.own[n - e.channels]
    d.calm -= 1
    for i in range(3):
        expected, seen = e.value[i] - e.regressor[i], e.window[i] - d.pose[i]
        miss, d.pose[i] = seen - expected if d.started and not skipped else 0.0, e.window[i]
        if abs(miss) > _JUMP + 2 * abs(expected) and d.calm < -2 * d.patience:
            d.calm = d.patience
        d.moves[i] += d.smoothing * (expected - d.moves[i])
        d.moves[3 + i] += d.smoothing * ((0.0 if d.calm > 0 else miss) - d.moves[3 + i])
    m, d.started = d.moves, True
    travel, noise = sqrt(m[0] * m[0] + m[1] * m[1]), d.smoothing * (e.noise[0] + e.noise[1])
    missed = sqrt(m[3] * m[3] + m[4] * m[4]) - _SLIP * travel - noise
    turned = abs(m[5]) - _SLIP * abs(m[2]) - _VEER * travel - 2 * d.smoothing * e.noise[2]
    d.lost[0] = min(max(d.lost[0] + missed, 0.0), 2 * LOST)
    d.lost[1] = min(max(d.lost[1] + turned, 0.0), 2 * TURNED)
    return notable or d.lost[0] > LOST or d.lost[1] > TURNED
