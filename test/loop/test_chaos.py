"""All faults at random, on simulated time. `benchmark/chaos.py` runs a million steps of this."""

import pytest

from support.chaos import play
from support.sweep import sweep

# Each of these once broke a promise.
FOUND = [2409, 3151, 4161, 4492, 4569, 20661, 30596, 30778, 31269, 32563, 32582]
FOUND += [60664, 61010, 61134]


@pytest.mark.parametrize("seed", sweep([*FOUND, *range(5, 24), *range(5)], len(FOUND) + 2))
def test_the_loop_keeps_its_promises_under_any_mix_of_faults(seed):
    outcome = play(seed)
    assert not outcome.broken and outcome.steps > 400 and outcome.clean_error < 0.03
    # None of these leaves a fault behind that would justify staying stopped.
    assert not outcome.stopped
