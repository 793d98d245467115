"""Swings of the commands that nothing asked for, and that do not die away."""

from __future__ import annotations

from math import inf, pi

from edlmpc_ros.estimate.loads import Loads
from edlmpc_ros.native.record import Floats, Ints, Record
from edlmpc_ros.supervise.errors import NOISY, Errors

# Shares of an input's range: a swing that counts, and one that counts even if it is irregular.
_LEAST, _WILD = 0.05, 0.5
# A swing ends when the input has come back by this share of it.
_TURNED = 0.3
# So many swings in a row are an oscillation, if the last is this share of the largest.
_SWINGS, _SUSTAINED = 6, 0.7


class Swings(Record):
    """Each input runs from one turning point, its `origin`, to an `extreme`, in `length` samples.

    The `sizes` and `lengths` of the two swings before are kept, and the `count` and `duration` of
    those in a row that were like them. `ranges` has the least and the most in this swing of each
    output's error and reference's pace, and then of the input with its load.
    """

    on: bool
    patience: int
    span: Floats
    seen: Floats
    origin: Floats
    extreme: Floats
    length: Ints
    sizes: Floats
    lengths: Ints
    largest: Floats
    count: Floats
    duration: Floats
    ranges: Floats
    swinging: Ints


def follow_swings(s: Swings, e: Loads, r: Errors, u: Floats, load: Floats) -> bool:
    """Take a sample. Tell whether an input has begun or ended `swinging`."""
    notable, width = False, 4 * e.outputs + 2
    for j in range(e.inputs if s.on else 0):
        ranges, seen, was = s.ranges[j * width :], s.seen[2 * j :], s.swinging[j]
        if r.samples == 1:
            s.origin[j] = s.extreme[j] = seen[0] = seen[1] = u[j]
        _widen(seen, u[j], False)
        span = s.span[j] if s.span[j] < inf else seen[1] - seen[0]
        s.length[j] += 1
        for i in range(e.outputs):
            _widen(ranges[4 * i :], r.error[i], s.length[j] == 1)
            _widen(ranges[4 * i + 2 :], r.pace[i], s.length[j] == 1)
        _widen(ranges[4 * e.outputs :], u[j] + load[j], s.length[j] == 1)
        size = s.extreme[j] - s.origin[j]
        if (u[j] - s.extreme[j]) * size >= 0:
            s.extreme[j] = u[j]
        elif abs(u[j] - s.extreme[j]) > max(_TURNED * abs(size), 0.5 * _LEAST * span):
            unasked = _is_unasked(e, r, ranges, s.length[j], abs(size))
            _end_swing(s, j, abs(size), span, unasked)
            s.origin[j], s.extreme[j], s.length[j] = s.extreme[j], u[j], 0
        if s.length[j] > 2 * max(s.lengths[2 * j], s.lengths[2 * j + 1]) + s.patience:
            s.count[j], s.duration[j], s.swinging[j] = 0.0, 0.0, 0
        notable = notable or s.swinging[j] != was
    return notable


def _widen(ends: Floats, value: float, anew: bool) -> None:
    ends[0] = value if anew else min(ends[0], value)
    ends[1] = value if anew else max(ends[1], value)


def _is_unasked(e: Loads, r: Errors, ranges: Floats, length: int, size: float) -> bool:
    """The errors swing by more than noise and the reference's own swing, in the weights' units.

    A command that only cancels a swinging load leaves their sum at rest.
    """
    swing = asked = 0.0
    for i in range(e.outputs):
        error = ranges[4 * i + 1] - ranges[4 * i]
        own = (ranges[4 * i + 3] - ranges[4 * i + 2]) * max(length / pi, 1.0)
        swing += r.weight[i] * error * error * (error > 1.5 * NOISY * e.noise[i])
        asked += r.weight[i] * own * own
    acts = ranges[4 * e.outputs + 1] - ranges[4 * e.outputs] > 0.5 * size
    return acts and swing > 4 * asked


def _end_swing(s: Swings, j: int, size: float, span: float, unasked: bool) -> None:
    sizes, lengths, length = s.sizes[2 * j :], s.lengths[2 * j :], s.length[j]
    regular = abs(length - lengths[1]) <= 1 + 0.25 * length and size > _SUSTAINED * sizes[1]
    wild = s.span[j] < inf and size > _WILD * span
    if unasked and size > _LEAST * span and (regular or wild):
        s.count[j] += 1
        s.duration[j] += length
    else:
        # Where several modes beat, one odd swing does not undo the evidence.
        s.count[j], s.duration[j] = s.count[j] / 2, s.duration[j] / 2
    s.largest[j] = max(s.largest[j], size) if s.count[j] > 1 else size
    if max(size, sizes[0]) < _SUSTAINED * s.largest[j]:
        s.count[j], s.duration[j], s.largest[j] = s.count[j] / 2, s.duration[j] / 2, size
    sizes[1], lengths[1] = sizes[0], lengths[0]
    sizes[0], lengths[0] = size, length
    if s.count[j] >= _SWINGS and s.duration[j] >= s.patience:
        s.swinging[j] = 1
    elif s.count[j] < 2:
        s.swinging[j] = 0
