"""An equation model as machine code."""

from __future__ import annotations

import ctypes
from collections.abc import Sequence
from functools import lru_cache
from math import inf

import casadi as ca

from edlmpc_ros.native import from_casadi
from edlmpc_ros.native.library import Library, compiled
from edlmpc_ros.native.record import Code, Floats, Ints, Record

# More operations than this take seconds to compile, and are left to CasADi's interpreter.
MAX_OPERATIONS = 25_000


class Routine(Record):
    """z(k) from phi(k-1), with or without its Jacobian's entries.

    Each part takes (phi, k, constants, state, row), and writes two arrays. `begin` makes a `state`,
    `advance` takes it on once for each row of `grid`, which is `width` wide, and `finish` reads the
    result from it. A difference equation needs only the last.
    """

    begin: Code
    advance: Code
    finish: Code
    grid: Floats
    steps: int
    width: int
    state_size: int


def run(
    routine: Routine,
    regressor: Floats,
    k: Floats,
    constants: Floats,
    state: Floats,
    value: Floats,
    entries: Floats,
) -> None:
    """Evaluate a routine. This is compiled along with whatever calls it."""
    if routine.steps:
        routine.begin(regressor, k, constants, state, state, state, state)
    for step in range(routine.steps):
        row = routine.grid[step * routine.width :]
        routine.advance(regressor, k, constants, state, row, state, state)
    routine.finish(regressor, k, constants, state, state, value, entries)


def compile_parts(functions: Sequence[ca.Function]) -> list[Code] | None:
    """Return the parts of routines, or None if they are too large or cannot be translated."""
    if sum(function.n_instructions() for function in functions) > MAX_OPERATIONS:
        return None
    return _compiled(tuple(function.serialize() for function in functions))


@lru_cache(32)
def _compiled(functions: tuple[str, ...]) -> list[Code] | None:
    """A model that is built again, as for a live change of `settling_time`, compiles only once."""
    text = from_casadi.translate(list(map(ca.Function.deserialize, functions)))
    if text is None:
        return None
    compiled(evaluate)
    library, arrays = Library(text), [ctypes.c_void_p] * 7
    return [library.function(f"f{number}", None, *arrays) for number in range(len(functions))]


def part(arguments: Sequence[ca.SX], *results: ca.SX) -> ca.Function:
    """Return a part of a routine. Arguments and results that are left out are empty."""
    given = [*arguments, *(ca.SX.sym("none", 0) for _ in range(5 - len(arguments)))]
    made = [ca.densify(one) for one in (*results, ca.SX(0, 1))[:2]]
    return ca.Function("part", given, ca.cse(made))


class Evaluation(Record):
    """The arrays with which Python calls a routine. One serves one thread.

    The Jacobian's `entries` are also spread to their `places` in `jacobian`, if they are finite.
    """

    regressor: Floats
    k: Floats
    constants: Floats
    state: Floats
    value: Floats
    count: int
    entries: Floats
    places: Ints
    jacobian: Floats


def evaluate(e: Evaluation, routine: Routine, k: float, derive: bool) -> None:
    """Run a routine on these arrays."""
    e.k[0] = k
    run(routine, e.regressor, e.k, e.constants, e.state, e.value, e.entries)
    for n in range(e.count if derive else 0):
        e.jacobian[e.places[n]] = e.entries[n] if abs(e.entries[n]) < inf else 0.0
