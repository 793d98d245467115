"""Timing solvers in turns on the steps of one run."""

import ctypes
import gc
import os
import sys
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from time import perf_counter_ns
from typing import Any, NamedTuple, TypeVar

import numpy as np
from case import Case
from peers import Solver

from edlmpc_ros.model.base import Array

AGREEMENT = 1e-4
# A peer counts if its command agrees on at least this share of the steps.
AGREEING_SHARE = 0.97
_TURN = 29
Key = TypeVar("Key", bound=Hashable)
Maker = Callable[[], Solver]
# What is measured, its value, and the bound that it must be above (1) or below (-1).
Target = tuple[str, float, float, int]


class Timing(NamedTuple):
    """For each step, its microseconds and how far its command is from the optimum's."""

    times: Array
    errors: Array

    @property
    def median(self) -> float:
        return float(np.median(self.times))

    @property
    def agreeing(self) -> float:
        return float(np.mean(self.errors <= AGREEMENT))

    def over(self, other: "Timing") -> float:
        """Return the ratio of the medians, on the steps that both took."""
        count = min(len(self.times), len(other.times))
        return float(np.median(self.times[:count]) / np.median(other.times[:count]))


def ours(case: Case, values: "dict[str, Any] | None" = None) -> Solver:
    """Return the whole `Controller.step`. Like the peers, it learns the run's command."""
    controller, samples = case.controller(values), case.samples
    step, arguments = controller.step, [sample.arguments for sample in samples]
    return Solver(lambda k: step(*arguments[k]).u, lambda k: controller.applied(samples[k].u))


def measure(
    case: Case, makers: Mapping[Key, Maker], rounds: int = 3, seconds: float = 3.0
) -> dict[Key, Timing]:
    """Let solvers take turns, so that a busy spell hits all alike.

    A step counts with its least time over the rounds, which leaves out what other programs took.
    A solver stops once it has used up its `seconds` in a round.
    """
    count = len(case.samples)
    times = {key: np.full(count, np.inf) for key in makers}
    errors = {key: np.full(count, np.inf) for key in makers}
    # The first step of a turn finds the caches cold, so no step is the first in every round.
    for turn in range(_TURN, _TURN + rounds):
        with _quiet():
            solvers = {key: make() for key, make in makers.items()}
            left = dict.fromkeys(makers, 1e6 * seconds)
            gc.collect()
            for first in range(0, count, turn):
                for key, (step, after) in solvers.items():
                    for k in range(first, min(first + turn, count) if left[key] > 0 else 0):
                        start = perf_counter_ns()
                        u = step(k)
                        taken = (perf_counter_ns() - start) / 1e3
                        times[key][k], left[key] = min(times[key][k], taken), left[key] - taken
                        errors[key][k] = np.abs(u - case.samples[k].u).max()
                        after(k)
    done = {key: np.isfinite(times[key]) for key in makers}
    return {key: Timing(times[key][done[key]], errors[key][done[key]]) for key in makers}


@contextmanager
def _quiet() -> Iterator[None]:
    """Drop what the peers print from C."""
    sys.stdout.flush()
    saved = os.dup(1)
    with open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), 1)
    try:
        yield
    finally:
        sys.stdout.flush()
        ctypes.CDLL(None).fflush(None)
        os.dup2(saved, 1)
        os.close(saved)
