"""Choosing among linear models, on samples that they were not fitted to."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.signal import detrend

from edlmpc_ros.identify.causality import plainly_stable
from edlmpc_ros.identify.free_run import linear_run, warm_up
from edlmpc_ros.identify.gains import slopes_and_errors
from edlmpc_ros.identify.linear import Data, LinearFit, OutputError, Piece, mean_square
from edlmpc_ros.identify.noise import EXACT, WHITE, Noise, weigh_noises
from edlmpc_ros.identify.structure import StructureSearch
from edlmpc_ros.model.base import Array

_FOLDS, _BLOCKS = 4, 12
# A bounded model fits if it leaves less than this share of the output's variance.
_FITS = 0.2**2
# An output that varies less than this, against its whole spread, stands still.
_STILL = 0.02
# Whitened errors hardly show a slow mistake, so the plain run counts too, as so many samples.
_RUN_WORTH = 6


class Choice(NamedTuple):
    """The chosen `fit` to the `data`, the `rivals` that the log cannot rule out, and all `fits`.

    A lower `score` is better. `lasting` counts the fit's modes that outlast the log.
    """

    data: Data
    fit: LinearFit
    rivals: list[LinearFit]
    fits: list[LinearFit]
    score: float
    lasting: int


def choose(pieces: Sequence[Piece], max_order: int, max_delay: int) -> Choice:
    """Return a bounded model, unless none fits and an unstable one is possible and far better."""
    choice = _bounded(Data(pieces), max_order, max_delay)
    if skip := _unknown_past(choice):
        choice = _bounded(Data(pieces, skip), max_order, min(max_delay, skip))
    elif choice.data.noise != WHITE and all(y[:10].std() < _STILL for _, y in pieces):
        # The errors hold something for a free state to mimic, and the log seems to need none.
        resting = _search(Data(pieces, at_rest=True), max_order, max_delay)
        if resting.fit.loss < 1.5 * choice.fit.loss and resting.lasting <= choice.lasting:
            choice = resting
    if run_loss(choice.data.plain, closest(choice.data, choice.fit)) > _FITS:
        data = Data(pieces, choice.data.skip, bounded=False)
        search = StructureSearch(data, max_delay)
        trials = [search.start(order) for order in {min(2, max_order), min(4, max_order)}]
        start = min(trials, key=search.score)
        if start.loss < closest(choice.data, choice.fit).loss / 4 and start.unstable:
            other = _search(data, max_order, max_delay, start)
            times = max(1.5, math.exp(80 / len(start.errors)))
            possible = other.fit.unstable and not plainly_stable(pieces, other.fit.poles)
            if possible and times * other.fit.loss < choice.fit.loss:
                return other
    return choice


def closest(data: Data, fit: LinearFit) -> LinearFit:
    """Return the fit of the same shape with the least plain free-run error."""
    method = OutputError(data.plain, fit.shape)
    return method.refine(method.levelled(fit.weights), 10)


def folds(data: Data, order: int) -> Iterator[Array]:
    """Yield masks of the samples to hold out. The first of a piece give its state, and stay."""
    numbers = []
    for length in data.lengths:
        own = np.arange(length) * _BLOCKS // length % _FOLDS
        own[: warm_up(length, order)] = -1
        numbers.append(own)
    return (np.concatenate(numbers) == fold for fold in range(_FOLDS))


def held_out_loss(data: Data, fit: LinearFit, order: int) -> float:
    """Return the mean squared error on samples left out of the fit, each in its turn."""
    errors = []
    for out in folds(data, order):
        method = OutputError(data, fit.shape, ~out)
        errors.append(method.refine(method.evaluate(fit.weights), 3).errors[out])
    return mean_square(np.concatenate(errors))


def _bounded(data: Data, max_order: int, max_delay: int) -> Choice:
    """Search without a trend and with one."""
    level = _search(data, max_order, max_delay)
    if level.fit.loss < EXACT:
        return level
    sloping = _search(data._replace(trend=True), max_order, max_delay)
    best, other = sorted((level, sloping), key=lambda choice: choice.score)
    close = (other.score - best.score) * len(best.fit.errors) < 4 and other.lasting <= best.lasting
    return best._replace(rivals=best.rivals + [other.fit] * close)


def _search(data: Data, max_order: int, max_delay: int, start: LinearFit | None = None) -> Choice:
    start = start or StructureSearch(data, max_delay).start(min(2, max_order))
    data = data._replace(noise=_noise(data, start))
    search = StructureSearch(data, max_delay)
    fits = search.ladder(start, max_order)
    # The first fit's errors were partly its own, so the noise is judged again.
    if (noise := _noise(data, min(fits, key=search.score))) != data.noise:
        data = data._replace(noise=noise)
        search = StructureSearch(data, max_delay)
        fits = search.refit(fits)
        best = min(fits, key=search.score)
        fits = [search.climb(fit) if fit.shape.order <= 2 or fit is best else fit for fit in fits]
    # A fit that is lost once the state comes from the first samples was bought by that state.
    runs = {fit.shape: run_loss(data, fit) + _FITS / 4 if data.bounded else 1.0 for fit in fits}
    honest = [fit for fit in fits if runs[fit.shape] <= 4 * min(runs.values())]
    order = max(fit.shape.order for fit in honest)

    def judged(fit: LinearFit, more: float, loss: float | None = None) -> float:
        return (
            search.score(fit, more, loss) + _RUN_WORTH * math.log(runs[fit.shape]) / search.samples
        )

    # Held-out errors already charge each weight 2 of the criterion's log(samples).
    refund = min(2 / math.log(search.samples), 0.5)
    best = min(
        sorted(honest, key=lambda fit: judged(fit, 0))[:3],
        key=lambda fit: judged(fit, -refund * len(fit.weights), held_out_loss(data, fit, order)),
    )
    # Between searches, each is charged alike for its samples, and for its trend and noise too.
    search.samples = len(best.errors)
    score = judged(best, data.trend + 1.5 * (data.noise != WHITE))
    rivals = [
        fit
        for fit in fits
        if fit is not best
        and fit.shape.order <= best.shape.order + 1
        and search.lasting(fit) <= max(search.lasting(best), fit.shape.order <= 2)
        and search.samples * math.log((fit.loss + EXACT) / (best.loss + EXACT))
        < 4 - 2 * (len(fit.weights) - len(best.weights))
    ]
    return Choice(data, best, rivals, fits, score, search.lasting(best))


def _noise(data: Data, fit: LinearFit) -> Noise:
    return WHITE if fit.loss < EXACT else weigh_noises(slopes_and_errors(data, fit)[0])[0].noise


def _unknown_past(choice: Choice) -> int:
    """Return how many samples to skip, if the first answer to inputs from before the log."""
    shape = choice.fit.shape
    if shape.longest <= shape.order and shape.order <= 2:
        return 0
    parts, head = choice.data.split(choice.fit.errors), shape.longest + 2
    early = np.concatenate([part[:head] for part in parts])
    simple = min(choice.fits, key=lambda fit: abs(fit.shape.order - 2)).shape
    if max(shape.delays + simple.delays) < 2 or 3 * head > max(choice.data.lengths):
        return 0
    late = np.concatenate([part[head:] for part in parts])
    # On a clean log, spare orders absorb that past, and leave no error to show it.
    spare = choice.fit.loss < EXACT and shape.order > 2
    return head if spare or mean_square(early) > 3 * mean_square(late) + EXACT else 0


def run_loss(data: Data, fit: LinearFit) -> float:
    """Return the mean squared error of the run as it is reported, less any trend."""
    errors, fit = [], OutputError(data.plain, fit.shape).levelled(fit.weights)
    for inputs, output in data.pieces:
        forcing = fit.shape.forcing(fit.weights, inputs)
        error = output - linear_run(fit.denominator, forcing, output, fit.shape.longest)
        error = error[~np.isnan(error)]
        errors.append(detrend(error) if data.trend and np.isfinite(error).all() else error)
    return mean_square(np.concatenate(errors))
