"""What the supervisor follows at every sample, as compiled loops."""

from __future__ import annotations

from math import inf

from edlmpc_ros.estimate.loads import MEMORY, Loads, update
from edlmpc_ros.native.record import Floats, Record
from edlmpc_ros.supervise.errors import Errors, follow_errors
from edlmpc_ros.supervise.plausible import Plausible, bound_loads
from edlmpc_ros.supervise.reckoning import Reckoning, reckon
from edlmpc_ros.supervise.swings import Swings, follow_swings


class Watch(Record):
    """The parts, and where the window has its `last_input`.

    `smooth` has the inputs and then the loads after two low-pass stages, whose first is `half`.
    """

    loads: Loads
    errors: Errors
    plausible: Plausible
    swings: Swings
    reckoning: Reckoning
    on: bool
    last_input: int
    smoothing: float
    half: Floats
    smooth: Floats
    change: Floats
    samples: int


def watch(w: Watch, k: int) -> bool:
    """Take the window of sample k. Tell whether there is something to judge."""
    e = w.loads
    skipped = k != e.last + 1
    if not (update(e, k) and w.on):
        return False
    total = 0.0
    for i in range(e.outputs):
        total += e.window[w.errors.first + i] + e.window[w.errors.final + i]
    if not abs(total) < inf:
        return False
    u = e.window[w.last_input :]
    _smooth(w, u)
    load = w.smooth[e.inputs :]
    notable = follow_errors(w.errors, e)
    if follow_swings(w.swings, e, w.errors, u, load):
        notable = True
    if bound_loads(w.plausible, e, w.errors, w.smooth, load):
        notable = True
    if w.reckoning and reckon(w.reckoning, e, w.plausible.excess, skipped):
        notable = True
    return notable


def _smooth(w: Watch, u: Floats) -> None:
    """The load's second difference tells how much of it is noise."""
    e = w.loads
    w.samples += 1
    share = w.smoothing if w.samples > 1 else 1.0
    for j in range(2 * e.inputs):
        w.half[j] += share * ((u[j] if j < e.inputs else e.load[j - e.inputs]) - w.half[j])
        change = share * (w.half[j] - w.smooth[j])
        w.smooth[j] += change
        if j >= e.inputs and w.samples > 1:
            n = j - e.inputs
            rough = abs(change - w.change[n]) / w.smoothing
            w.plausible.doubt[n] += (rough - w.plausible.doubt[n]) / min(w.samples - 1, MEMORY)
            w.change[n] = change
