"""The best equation for one output, in the log's own units."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from edlmpc_ros.errors import ConfigError
from edlmpc_ros.identify.averaging import averaged
from edlmpc_ros.identify.choice import Choice, choose, closest, folds, held_out_loss
from edlmpc_ros.identify.finish import final_fit, simplified, steadied
from edlmpc_ros.identify.free_run import fit_percent, free_run, holds_steady
from edlmpc_ros.identify.gains import Gains, assess
from edlmpc_ros.identify.linear import Data, LinearFit, OutputError, Piece, liveliest, mean_square
from edlmpc_ros.identify.narx import (
    OUTPUT,
    NarxSearch,
    Term,
    difference_matrix,
    linear_terms,
)
from edlmpc_ros.identify.noise import EXACT, independent_samples
from edlmpc_ros.model.base import MAX_ORDER, Array
from edlmpc_ros.model.equations.from_text import format_sum

MODEL_KINDS = ("auto", "linear", "narx")
# Polynomials are searched below this fit, if products explain this share of the squared error.
_GOOD_FIT, _CURVED = 95, 0.03
# Above this share, a linear model's errors are taken for curvature and not for a disturbance.
_PLAINLY_CURVED = 0.1
# The share of the linear model's squared error on held-out samples that one must get below.
_CLEARLY = 0.6
# The best of many needless products removes up to so many samples' worth of whitened error.
_CHANCE = 15
_FEWEST_FOR_PRODUCTS = 100


@dataclass(frozen=True)
class Search:
    """What to look among: the `kind` of model, and bounds on order, dead time (samples), degree."""

    kind: str = "auto"
    max_order: int = 8
    max_delay: int = 200
    degree: int = 3

    def __post_init__(self) -> None:
        if self.kind not in MODEL_KINDS:
            raise ConfigError(f"--model: expected {' or '.join(MODEL_KINDS)}, got {self.kind!r}")
        for flag, value, lowest, highest in (
            ("--max-order", self.max_order, 1, 8),
            ("--max-delay", self.max_delay, 1, MAX_ORDER - 10),
            ("--degree", self.degree, 2, 5),
        ):
            if not lowest <= value <= highest:
                raise ConfigError(f"{flag}: must be from {lowest} to {highest}, got {value}")


@dataclass(frozen=True)
class Equation:
    """One output's equation. Unless it is `linear`, its `gains` are those at the mean input."""

    text: str
    order: int
    linear: bool
    gains: Gains


class EquationFinder:
    """Finds the equation of the output `name` from pieces in the log's units."""

    def __init__(self, name: str, inputs: Sequence[str], pieces: Sequence[Piece]) -> None:
        self._name, self._inputs, self._raw = name, inputs, pieces
        everything = np.vstack([np.column_stack(piece) for piece in pieces])
        spread = everything.std(axis=0)
        # The output comes last, where the index OUTPUT finds it.
        self._scale = np.where(spread > 0, spread, 1.0)
        digits = 2 - np.floor(np.log10(self._scale)).astype(int)
        self._center = np.array(
            [
                round(m, d)
                for m, d in zip(everything.mean(axis=0).tolist(), digits.tolist(), strict=True)
            ]
        )
        self._center = np.where(spread > 0, self._center, everything[0])
        self._all = [
            ((u - self._center[:-1]) / self._scale[:-1], (y - self._center[-1]) / self._scale[-1])
            for u, y in pieces
        ]
        self._units = self._scale[-1] / self._scale[:-1]
        self._some = liveliest(self._all)

    def find(self, search: Search, progress: Callable[[str], object]) -> Equation:
        """Return a linear equation, or a polynomial one if that is clearly better or asked for."""
        with np.errstate(all="ignore"):
            progress(f"{self._name}: searching orders and dead times")
            choice = choose(self._some, search.max_order, search.max_delay)
            curvature = _curvature(choice.data, choice.fit)
            data, fit = final_fit(choice, curvature > _PLAINLY_CURVED)
            if self._some is not self._all:
                data = data._replace(pieces=self._all, at_rest=False)
                whole = OutputError(data, fit.shape)
                fit = whole.refine(whole.evaluate(fit.weights), 4)
            fit = simplified(data, fit)
            if data.bounded:
                # Under a drift, the level is that of the whole log.
                fit = steadied(data, OutputError(data.plain, fit.shape).levelled(fit.weights))
            gains = assess(choice.data, choice.fit, fit, choice.rivals)
            linear, best = self._linear(fit, gains), closest(choice.data, choice.fit)
            if search.kind == "narx" or (
                search.kind == "auto"
                and self._fit(linear.text) <= _GOOD_FIT
                and len(best.errors) >= _FEWEST_FOR_PRODUCTS
                and max(curvature, _curvature(choice.data.plain, best)) >= _CURVED
            ):
                progress(f"{self._name}: searching polynomial terms")
                if polynomial := self._polynomial(search, choice, best, linear):
                    return polynomial
            if self._some is not self._all:
                return linear
            return self._linear(*averaged(choice, fit, gains, search.max_order, search.max_delay))

    def _linear(self, fit: LinearFit, gains: Gains) -> Equation:
        text = self._write(linear_terms(fit), fit.weights, None)
        return Equation(text, fit.shape.order, True, gains.scaled(self._units))

    def _polynomial(
        self, search: Search, choice: Choice, best: LinearFit, linear: Equation
    ) -> Equation | None:
        """Grow terms from a simple linear fit, or from the best one if that leads nowhere."""
        forced, data = search.kind == "narx", Data(self._some, bounded=choice.data.bounded)
        method = OutputError(data, best.shape)
        best = method.refine(method.evaluate(best.weights), 5)
        order = best.shape.order
        simple = best if order <= 2 else min(choice.fits, key=lambda f: abs(f.shape.order - 2))
        to_beat = _CLEARLY * held_out_loss(data, best, order)
        for shape, near in {simple.shape: simple, best.shape: best}.items():
            # A second term lets an input's lag fall between samples. Pruning drops it if needless.
            counts = tuple(count and max(count, 2) for count in shape.counts)
            start = OutputError(data, shape._replace(counts=counts)).fit(near.denominator, 3)
            narx = NarxSearch(self._some, start, search.degree)
            fit = narx.best()
            if fit.loss >= best.loss or all(len(term) < 2 for term in fit.terms):
                continue
            text = self._write(fit.terms, fit.weights, difference_matrix(start.shape.order))
            if self._fit(text) <= (0 if forced else max(self._fit(linear.text), 0)):
                continue
            # Products that only follow a drift bring little once that is whitened away.
            left = mean_square(choice.data.noise.whiten(fit.errors)[1:]) / (choice.fit.loss + EXACT)
            if forced or (
                left < 1 - _CHANCE / len(fit.errors)
                and narx.held_out_loss(fit, folds(data, order)) < to_beat
                and holds_steady(text, self._name, self._inputs, self._raw)
            ):
                gain, spread = (self._units * values for values in narx.gains(fit))
                gains = linear.gains.curved(gain, spread, min(left, 1))
                return Equation(text, start.shape.order, False, gains)
        return None

    def _fit(self, text: str) -> float:
        return fit_percent(self._raw, free_run(text, self._name, self._inputs, self._raw))

    def _write(self, terms: Sequence[Term], weights: Array, differences: "Array | None") -> str:
        """Undo the scaling. A linear equation is multiplied out, a polynomial one stays centred."""
        names, center, scale = [*self._inputs, self._name], self._center, self._scale

        def factor(channel: int, lag: int) -> str:
            if differences is None:
                return f"{names[channel]}[k-{lag}]"
            if channel == OUTPUT and lag > 1:
                row = differences[lag - 1][:lag]
                return (
                    f"({format_sum([(c, f'{self._name}[k-{i}]') for i, c in enumerate(row, 1)])})"
                )
            return f"({format_sum([(1, f'{names[channel]}[k-{lag}]'), (-center[channel], '')])})"

        parts, constant = [], center[OUTPUT]
        for term, weight in zip(terms, weights, strict=True):
            weight = weight * scale[OUTPUT] / np.prod([scale[channel] for channel, _ in term])
            if not term:
                constant += weight
                continue
            if differences is None:
                constant -= weight * center[term[0][0]]
            powers = {variable: term.count(variable) for variable in term}
            factors = (factor(*v) + (f"^{n}" if n > 1 else "") for v, n in powers.items())
            parts.append((weight, "*".join(factors)))
        return f"{self._name}[k] = {format_sum([*parts, (constant, '')])}"


def _curvature(data: Data, fit: LinearFit) -> float:
    """Return what share of the error products of inputs and output explain, beyond chance."""
    method, shape, more = OutputError(data, fit.shape), fit.shape, []
    if fit.loss < EXACT:
        return 0.0
    for rows in method.regressors(fit):
        y, terms = rows[0], rows[shape.order : -1]
        firsts = terms[[lag == shape.delays[channel] for channel, lag in shape.terms]]
        own = [y**2, y**3, *terms**2, *terms**3, *(y * firsts), *(y**2 * firsts)]
        if shape.order > 1:
            change = y - rows[1]
            own += [y * change, change**2, y**2 * change, y * change**2, *(change * firsts)]
        more.append(np.array(own))
    return method.explained(fit, more) - 2 * len(more[0]) / independent_samples(fit.errors)
