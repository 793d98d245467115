"""`Controller.step` beside its peers, on the same steps in one run."""

import tracemalloc
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import product
from time import perf_counter, perf_counter_ns
from typing import Any, NamedTuple

import numpy as np
import peers
from problems import Case, example, random_scenario

from edlmpc_ros import Controller, load_scenario
from edlmpc_ros.model.base import Array

AGREEMENT = 1e-4
# A peer counts if its first move agrees on at least this share of the steps.
AGREEING_SHARE = 0.99
ROUNDS = 3
# A slow peer gets fewer steps, from the start of the run.
PEER_SECONDS = 2.0
BUFFERED = ", through buffers"
# By solver and set-up.
Makers = dict[tuple[str, str], Callable[[peers.Form], peers.Solver]]


class Timing(NamedTuple):
    """Microseconds a step, and the share of steps whose first move agrees with ours."""

    name: str
    setup: str
    median: float
    tail: float
    agreeing: float

    @property
    def counts(self) -> bool:
        return self.agreeing >= AGREEING_SHARE


def replay(
    call: Callable[..., Any], arguments: Sequence[Any], seconds: float
) -> tuple[Array, list[Any]]:
    """Time each call, in microseconds."""
    times, results, deadline = [], [], perf_counter() + seconds
    for item in arguments:
        start = perf_counter_ns()
        result = call(*item)
        times.append(perf_counter_ns() - start)
        results.append(getattr(result, "u", result))
        if perf_counter() > deadline:
            break
    return np.array(times) / 1e3, results


def ours(case: Case, seconds: float = 60) -> Array:
    """Return the time of each whole step of a fresh controller."""
    controller = Controller(case.scenario.model(), case.scenario.settings())
    return replay(controller.step, [sample[:3] for sample in case.samples], seconds)[0]


def compare(case: Case, makers: Makers) -> list[Timing]:
    """Return our timing and that of each peer's best set-up.

    The solvers take turns, so that a busy spell hits all alike.
    """
    form = peers.Form(case)
    data, commands = [(step,) for step in form.data()], np.array([s.u for s in case.samples])
    own: list[Array] = []
    times: dict[tuple[str, str], list[Array]] = {key: [] for key in makers}
    agreeing = {}
    for _ in range(ROUNDS):
        own.append(ours(case))
        for key, parts in times.items():
            if not parts or parts[0].sum() < 0.2e6 * PEER_SECONDS:
                taken, found = replay(makers[key](form), data, PEER_SECONDS)
                parts.append(taken)
                distances = np.abs(found - commands[: len(found)]).max(axis=1)
                agreeing[key] = np.mean(distances <= AGREEMENT)
    tried = [
        Timing(*key, *np.percentile(np.concatenate(parts), [50, 99]), agreeing[key])
        for key, parts in times.items()
    ]
    timings = [Timing("edlmpc_ros", "", *np.percentile(own, [50, 99]), 1.0)]
    for name in dict.fromkeys(one.name for one in tried):
        setups = [one for one in tried if one.name == name]
        timings.append(min(setups, key=lambda one: (not one.counts, one.median)))
    print(f"\n### {case.name}\n")
    print("| solver | best set-up | median, us | over ours | 99th percentile over ours | agrees |")
    print("|---|---|---|---|---|---|")
    for one in timings:
        mark = f"{100 * one.agreeing:.0f} %" + ("" if one.counts else ", not counted")
        ratios = f"{one.median / timings[0].median:.1f} | {one.tail / timings[0].tail:.1f}"
        print(f"| {one.name} | {one.setup} | {one.median:.0f} | {ratios} | {mark} |", flush=True)
    return timings


def nonlinear_peers(large: bool = False) -> Makers:
    """Return do-mpc and CasADi's solvers. A large problem gets fewer set-ups."""
    makers: Makers = {("do-mpc", "IPOPT"): peers.do_mpc_peer}
    for label, method in (("IPOPT", "ipopt"), ("fatrop", "fatrop"), ("SQP with DAQP", "sqpmethod")):
        forms = (False,) if method == "sqpmethod" else (True,) if large else (False, True)
        calls = (False,) if large or method == "ipopt" else (False, True)
        for buffered, staged, setup in product(calls, forms, peers.SETUPS[method]):
            key = (
                label + BUFFERED * buffered,
                f"{'multiple' if staged else 'single'} shooting, {setup}",
            )
            makers[key] = partial(
                peers.casadi_peer, method=method, setup=setup, staged=staged, buffered=buffered
            )
    return makers


def lead(timings: list[Timing], buffered: bool = False) -> float:
    """Return the fastest agreeing peer's median over ours."""
    counted = [one for one in timings[1:] if one.counts and (buffered or BUFFERED not in one.name)]
    return min((one.median for one in counted), default=np.nan) / timings[0].median


# What is measured, its value, and the bound that it must be above (1) or below (-1).
Target = tuple[str, float, float, int]


def against_peers() -> Iterator[Target]:
    """Measure the targets that have a peer."""
    for name, label, bound in (
        ("example3", "Example 3", 3),
        ("example3_constrained", "Example 3, constrained", 1.5),
    ):
        timings = compare(example(name), nonlinear_peers())
        yield f"{label}: fastest peer over ours", lead(timings), bound, 1
        yield (
            f"{label}: the same, counting peers called through buffers",
            lead(timings, True),
            bound,
            1,
        )
    yield "Example 3, constrained: do-mpc over ours", lead(timings[:2]), 40, 1

    case = Case("linear 6x6, N = 30, limits active", *random_scenario(6, 30, False, True))
    makers: Makers = {
        ("OSQP", f"{'sparse' if staged else 'condensed'}, tolerance {tolerance:g}"): partial(
            peers.osqp_peer, staged=staged, tolerance=tolerance
        )
        for staged in (False, True)
        for tolerance in (1e-3, 1e-4, 1e-5)
    }
    yield f"{case.name}: OSQP over ours", lead(compare(case, makers)), 1, 1

    case = Case("nonlinear 6x6, N = 30, limits active", *random_scenario(6, 30, True, True))
    yield f"{case.name}: fastest peer over ours", lead(compare(case, nonlinear_peers(True))), 1, 1
    start = perf_counter()
    Controller(case.scenario.model(), case.scenario.settings())
    yield f"{case.name}: seconds to configure", perf_counter() - start, 2, -1

    # No target: the structured solvers, on a horizon that suits them.
    case = Case("nonlinear 3x3, N = 200, limits active", *random_scenario(3, 200, True, True, 60))
    compare(case, {key: make for key, make in nonlinear_peers(True).items() if "SQP" not in key[0]})


def cached_gain() -> Iterator[Target]:
    """Measure the unconstrained linear step against one product with a gain of its size."""
    for name, case in (
        ("Example 1", Case("", load_scenario("example1"), lambda y, u: None)),
        ("linear 6x6, N = 30", Case("", *random_scenario(6, 30, False, False, 700))),
    ):
        # The first move's gain acts on the past and on the reference, whatever else we carry.
        width = case.model.size + case.problem.horizon * case.model.output_count
        gain, vector = np.ones((case.model.input_count, width)), np.ones(width)
        pairs = [
            (np.median(ours(case)), np.median(replay(np.matmul, [(gain, vector)] * 700, 1)[0]))
            for _ in range(3 * ROUNDS)
        ]
        step, product = np.median(pairs, axis=0)
        print(f"\n{name}, unconstrained: {step:.2f} us a step, {product:.2f} us a product")
        yield f"{name}, unconstrained: ours over one matrix-vector product", step / product, 10, -1


def tails() -> Iterator[Target]:
    """Measure the 99th percentile over the median on each example."""
    for number in ("1", "2", "2_constrained", "3", "3_constrained", "4"):
        case = Case("", load_scenario(f"example{number}"), lambda y, u: None)
        median, tail = np.percentile([ours(case) for _ in range(ROUNDS)], [50, 99])
        yield (
            f"example{number}: 99th percentile over median ({median:.0f} us)",
            tail / median,
            5,
            -1,
        )


def growth() -> None:
    """Print how time and memory grow from 3x3 with N = 20, as powers of the size."""
    print("\n### Growth\n\n| problem | ten times the | step, us | exponent | MB | exponent |")
    print("|---|---|---|---|---|---|")
    for name, nonlinear, limited in (
        ("linear, unconstrained", False, False),
        ("linear, limits active", False, True),
        ("nonlinear, limits active", True, True),
    ):
        figures = []
        for channels, horizon in ((3, 20), (3, 200), (30, 20)):
            case = Case("", *random_scenario(channels, horizon, nonlinear, limited, 30))
            median = np.median(ours(case))
            tracemalloc.start()
            ours(case, 0.5)
            figures.append(np.array([median, tracemalloc.get_traced_memory()[1] / 1e6]))
            tracemalloc.stop()
        for grown, after in zip(("horizon", "channels"), figures[1:], strict=True):
            cells = (
                f"{old:.3g} to {new:.3g} | {np.log10(new / old):.1f}"
                for old, new in zip(figures[0], after, strict=True)
            )
            print(f"| {name} | {grown} | {' | '.join(cells)} |", flush=True)
