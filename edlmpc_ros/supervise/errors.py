"""The tracking errors: how much of each the reference asked for, and whether it lasts."""

from __future__ import annotations

from math import floor, tau

from edlmpc_ros.estimate.loads import Loads
from edlmpc_ros.native.record import Floats, Ints, Record

# An error counts beyond so many standard deviations of the noise, and this share of its largest.
NOISY, _SMALL = 4.0, 0.05
# It shrinks if less than this is left of it after a block, and lasts after so many that do not.
_SHRUNK, LASTING = 0.98, 2


class Errors(Record):
    """The window has the reference's rows from `first` to `final`, and a `weight` marks its use.

    The `error` is from the `aim` of the step before, which has since changed by `pace`. `owed` is
    the part of it that the reference's moves made, and no disturbance. `gap` is the mean distance
    from the final row in the last `block` of samples, and `lasted` counts the blocks in which it
    has not shrunk. `asked` is how far the reference has ever been from where the output began.

    The reference of a base is `steered` from its pose, so the error is from the `path` instead.
    """

    first: int
    final: int
    block: int
    steered: bool
    path: Floats
    passed: Floats
    weight: Floats
    aim: Floats
    pace: Floats
    error: Floats
    owed: Floats
    start: Floats
    asked: Floats
    travel: Floats
    total: Floats
    gap: Floats
    peak: Floats
    lasted: Ints
    samples: int
    filled: int
    ended: bool


def follow_errors(r: Errors, e: Loads) -> bool:
    """Take a sample. Tell whether a block has `ended` that leaves something to judge."""
    x, notable = e.window, False
    r.samples += 1
    r.filled = 1 if r.ended else r.filled + 1
    r.ended = r.filled >= r.block
    for i in range(e.outputs):
        if r.samples == 1:
            r.aim[i] = r.start[i] = x[i]
        aim, gap = x[r.first + i], x[r.final + i] - x[i]
        r.error[i], r.pace[i] = r.aim[i] - x[i], aim - r.aim[i]
        ahead, moved, r.aim[i] = aim - x[i], r.pace[i], aim
        if r.steered:
            r.error[i], r.pace[i] = (
                short_way(r.path[i] - x[i], i),
                short_way(r.path[i] - r.passed[i], i),
            )
            r.passed[i] = r.path[i]
        r.owed[i] = min(max(r.owed[i] + moved, min(ahead, 0.0)), max(ahead, 0.0))
        r.asked[i] = max(r.asked[i], abs(aim - r.start[i]))
        r.peak[i] = max(r.peak[i], abs(gap))
        r.total[i] += gap
        r.travel[i] = abs(x[r.final + i] - aim) + abs(r.pace[i]) * r.block
        if r.ended:
            now, gap, r.total[i] = gap, r.total[i] / r.filled, 0.0
            large = r.weight[i] > 0 and abs(gap) > max(NOISY * e.noise[i], _SMALL * r.peak[i])
            stays = gap * r.gap[i] > _SHRUNK * r.gap[i] * r.gap[i]
            # A step within the block raises its mean, however fast the output then follows.
            stays = stays and abs(now) + NOISY * e.noise[i] > _SHRUNK * abs(gap)
            notable = notable or r.lasted[i] >= LASTING
            r.lasted[i] = r.lasted[i] + 1 if large and stays else 0
            notable = notable or r.lasted[i] >= LASTING
            r.gap[i] = gap
    return notable


def short_way(difference: float, output: int) -> float:
    """Return a difference of one of a base's outputs, of which the third is its heading."""
    return difference - tau * floor(difference / tau + 0.5) if output == 2 else difference
