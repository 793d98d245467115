"""The prediction (33), and its linearisation.

With the exact PJM, (33) sums to z(k+i) = f(phi(k+i-1)) + z(k) - f(phi(k-1)) + drift(k+i), so it
follows from f itself. The explicit law puts PJM (phi(k+i-1) - phi(k-1)) in the place of the two f.
"""

from __future__ import annotations

from math import inf

from edlmpc_ros.model.machine_code import Routine, run
from edlmpc_ros.native.dense import copy
from edlmpc_ros.native.record import Callback, Floats, Ints, Record


class Prediction(Record):
    """The model along the `stages` of a `point`, which begins with the path, and then the plan.

    `regressors`, (stages + 1, size), finds each phi and then phi(k-1), and `column` finds the entry
    that each of a stage's `entries` multiplies. Those of channel i begin at `start[i]`. The
    `jacobian` has `stride` values for each stage, so none if the model is `frozen`.
    `offset` is added to each stage, and `defect` is how far that then misses the point's own path.

    A model with no machine code is Python's: `evaluate` takes `regressor` and `k` to `value`, and
    `differentiate` takes the point to the `jacobian`, and to the values, which it puts in `defect`.
    """

    point: Floats
    stages: int
    channels: int
    outputs: int
    length: int
    unknowns: int
    size: int
    entries: int
    stride: int
    frozen: bool
    regressors: Ints
    start: Ints
    column: Ints
    earlier: Ints
    clock: int
    state: int
    drift: int
    bias: int
    jacobian: Floats
    forcing: Floats
    offset: Floats
    defect: Floats
    plain: Routine
    derived: Routine
    constants: Floats
    scratch: Floats
    evaluate: Callback
    differentiate: Callback
    regressor: Floats
    k: Floats
    value: Floats
    linearized: bool


def begin(p: Prediction, k: int) -> None:
    """Turn to the window of sample k."""
    x = p.point
    for t in range(p.stages + 1):
        x[p.clock + t] = k + t
    if not p.frozen:
        _call(p, p.stages, x[p.clock], False)
    for i in range(p.channels):
        lasting = x[p.state + i] - (0.0 if p.frozen else p.value[i]) + x[p.bias + i]
        for t in range(p.stages):
            drift = x[p.drift + t * p.outputs + i] if i < p.outputs else 0.0
            p.offset[t * p.channels + i] = lasting + drift + p.forcing[t * p.channels + i]


def stage(p: Prediction, t: int, derive: bool) -> None:
    """Set `value` to z(k+t+1). Machine code gives its Jacobian along with it, if asked."""
    x, column = p.point, p.column[t * p.entries :]
    if not p.frozen:
        _call(p, t, x[p.clock + t + 1], derive)
    for i in range(p.channels):
        total = 0.0 if p.frozen else p.value[i]
        if p.frozen:
            # On increments, a large operating point costs no digits.
            for e in range(p.start[i], p.start[i + 1]):
                total += p.jacobian[e] * (x[column[e]] - x[p.earlier[e]])
        p.value[i] = total + p.offset[t * p.channels + i]


def predict(p: Prediction, k: int) -> None:
    """Set the path that follows from the point's plan at sample k."""
    begin(p, k)
    for t in range(p.stages):
        stage(p, t, False)
        copy(p.point[t * p.channels :], p.value, p.channels)


def _call(p: Prediction, t: int, k: float, derive: bool) -> None:
    index = p.regressors[t * p.size :]
    for j in range(p.size):
        p.regressor[j] = p.point[index[j]]
    p.k[0] = k
    if p.plain:
        routine, entries = p.derived if derive else p.plain, p.jacobian[t * p.stride :]
        run(routine, p.regressor, p.k, p.constants, p.scratch, p.value, entries)
    elif p.evaluate:
        p.evaluate()


def linearize(p: Prediction) -> None:
    """Set the Jacobian and the defects along the point's own path."""
    if p.plain or p.frozen:
        for t in range(p.stages):
            stage(p, t, True)
            for i in range(p.channels):
                p.defect[t * p.channels + i] = p.value[i] - p.point[t * p.channels + i]
    elif p.differentiate:
        p.differentiate()
        for z in range(p.length):
            p.defect[z] += p.offset[z] - p.point[z]
    clean(p)


def clean(p: Prediction) -> None:
    """Take an infinite derivative, as a root's at 0, for none. The line search checks the step."""
    p.linearized = True
    for e in range(p.stages * p.stride):
        if not abs(p.jacobian[e]) < inf:
            p.jacobian[e] = 0.0


def carry(p: Prediction, t: int, change: Floats) -> None:
    """Set the change of z(k+t+1) from the changes before it."""
    jacobian, column = p.jacobian[t * p.stride :], p.column[t * p.entries :]
    for i in range(p.channels):
        total = 0.0
        for e in range(p.start[i], p.start[i + 1]):
            total += jacobian[e] * change[column[e]]
        change[t * p.channels + i] = total
