"""One output's sparse polynomial model, grown term by term by free-run error."""

from collections.abc import Iterable, Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy.linalg.lapack import dtbtrs

from edlmpc_ros.identify.gains import half_widths
from edlmpc_ros.identify.linear import LinearFit, Piece, lagged, mean_square, roots
from edlmpc_ros.identify.noise import criterion, independent_samples
from edlmpc_ros.model.base import Array
from edlmpc_ros.model.casadi_call import Compiled
from edlmpc_ros.model.linear.state_space import difference

# A variable is (input, lag), with OUTPUT as the input for the output itself. A term is a product.
OUTPUT = -1
Variable = tuple[int, int]
Term = tuple[Variable, ...]
MAX_ADDED_TERMS = 8
_MAX_CANDIDATES = 400
_TRIALS = 6
# A stable model is preferred while its squared error is less than so many times as large.
_UNSTABLE_COST = 1.5
_ALL = slice(None)


class NarxFit(NamedTuple):
    """Terms, their weights, each piece's initial state, and the free-run errors."""

    terms: tuple[Term, ...]
    weights: Array
    states: Array
    errors: Array

    @property
    def loss(self) -> float:
        """The mean squared error."""
        return mean_square(self.errors)


def linear_terms(fit: LinearFit) -> tuple[Term, ...]:
    """Return the terms that a linear fit's weights belong to."""
    own = [(OUTPUT, lag) for lag in range(1, fit.shape.order + 1)]
    return (*((variable,) for variable in (*own, *fit.shape.terms)), ())


class NarxSearch:
    """Starts from a linear fit, and adds products of its variables while the criterion gains.

    Past outputs enter as the last one and its differences. Neighbouring samples are nearly equal,
    so products of the samples themselves would need many terms to say one thing.
    """

    def __init__(self, pieces: Sequence[Piece], start: LinearFit, degree: int) -> None:
        self._pieces, self._start = pieces, start
        self._order = order = start.shape.order
        self._variables = [(OUTPUT, lag) for lag in range(1, order + 1)] + start.shape.terms
        factors = self._variables[: min(order, 2)]
        for channel, delay in enumerate(start.shape.delays):
            factors += [(channel, delay)] if start.shape.counts[channel] else []
        products = [
            term
            for power in range(2, degree + 1)
            for term in combinations_with_replacement(factors, power)
            # Higher differences, or higher powers of this one, would amplify the sensor's noise.
            if term.count((OUTPUT, 2)) <= 2
        ]
        # A curved actuator shows as powers of every input term.
        powers = [(v,) * power for v in start.shape.terms for power in range(2, degree + 1)]
        # Two levels of an input cannot show its square, which would bend the model between them.
        levels = [len(np.unique(values)) for values in np.vstack([u for u, _ in pieces]).T]
        candidates = [
            term
            for term in dict.fromkeys([*powers, *products])
            if all(v[0] == OUTPUT or term.count(v) < levels[v[0]] for v in term)
        ][:_MAX_CANDIDATES]
        self._terms = [*linear_terms(start), *candidates]
        self._differences = difference_matrix(order)

        past, inputs = ca.SX.sym("y", order), ca.SX.sym("u", len(start.shape.terms))
        weights = ca.SX.sym("weights", len(self._terms))
        values = dict(
            zip(
                self._variables,
                ca.vertsplit(ca.vertcat(ca.DM(self._differences) @ past, inputs)),
                strict=True,
            )
        )
        monomials = ca.vertcat(*(_product([values[v] for v in term]) for term in self._terms))
        output = ca.dot(weights, monomials)
        stage = ca.Function(
            "stage",
            [past, inputs, weights],
            [ca.vertcat(output, past)[:order], monomials, ca.densify(ca.gradient(output, past))],
        )
        self._runs = []
        for piece_inputs, measured in pieces:
            run = Compiled(stage.mapaccum(len(measured) - order))
            columns = [lagged(piece_inputs[:, j], lag, order) for j, lag in start.shape.terms]
            run.inputs[1][:] = np.ravel(columns, order="F")
            self._runs.append(run)

    def best(self) -> NarxFit:
        """Return the fit with the best criterion."""
        start, order = self._start, self._order
        weights = start.weights.copy()
        weights[:order] = weights[:order] @ np.linalg.inv(self._differences)
        states = np.array([np.full(order, measured[:order].mean()) for _, measured in self._pieces])
        with np.errstate(all="ignore"):
            fit = self._refine(self._simulate(linear_terms(start), weights, states), 20)
            for _ in range(MAX_ADDED_TERMS if np.isfinite(fit.loss) else 0):
                trials = [
                    self._refine(
                        self._simulate((*fit.terms, term), np.r_[fit.weights, 0], fit.states), 12
                    )
                    for term in self._promising(fit)
                ]
                grown = self._refine(min(trials, key=self._charged, default=fit), 30)
                samples = independent_samples(grown.errors)
                # Picking the best of many terms flatters it, so each counts double.
                if criterion(grown.loss, 2, samples) >= criterion(fit.loss, 0, samples):
                    break
                fit = grown
            return self._prune(fit)

    def held_out_loss(self, fit: NarxFit, folds: Iterable[Array]) -> float:
        """Return the mean squared error on the samples of each mask, after a fit without them."""
        lengths = np.cumsum([0] + [len(measured) for _, measured in self._pieces])
        states = (lengths[:-1, None] + np.arange(self._order)).ravel()
        masks = [np.delete(out, states) for out in folds]
        with np.errstate(all="ignore"):
            return mean_square(
                np.concatenate([self._refine(fit, 8, ~out).errors[out] for out in masks])
            )

    def gains(self, fit: NarxFit) -> tuple[Array, Array]:
        """Return the steady gains at the mean input, and half their 95 % intervals."""
        inputs, outputs = (np.concatenate(parts) for parts in zip(*self._pieces, strict=True))
        weights, levels = ca.SX.sym("weights", len(fit.terms)), ca.SX.sym("u", inputs.shape[1])
        y = ca.SX.sym("y")
        at_rest = {v: y * (v[1] == 1) if v[0] == OUTPUT else levels[v[0]] for v in self._variables}
        terms = ca.vertcat(*(_product([at_rest[v] for v in term]) for term in fit.terms))
        drift = ca.dot(weights, terms) - y
        slope = ca.gradient(drift, y)
        gains = -ca.gradient(drift, levels) / slope
        # The weights move the rest point, and the gain with it.
        moved = ca.jacobian(gains, y) @ ca.jacobian(drift, weights) / slope
        figures = [y - drift / slope, gains, ca.jacobian(gains, weights) - moved]
        newton, rest = ca.Function("newton", [y, levels, weights], figures), outputs.mean()
        for _ in range(30):
            rest, values, gradient = newton(rest, inputs.mean(axis=0), fit.weights)
        slopes = self._sensitivity(fit, fit.terms).T
        lengths = np.linalg.norm(slopes, axis=1, keepdims=True) + 1e-12
        ends = np.cumsum([len(measured) - self._order for _, measured in self._pieces])[:-1]
        parts = np.split(np.vstack((slopes / lengths, fit.errors)), ends, axis=1)
        spreads = half_widths(parts, gradient.full() / lengths[: len(fit.terms)].T)
        # The terms were picked on the same samples, which makes them look better known.
        return values.full().ravel(), 2 * spreads

    def _charged(self, fit: NarxFit) -> float:
        """Return the loss, with a charge if the model is unstable at the log's mean."""
        own = fit.weights[: self._order] @ self._differences
        return fit.loss * (_UNSTABLE_COST if np.abs(roots(np.r_[1, -own])).max() > 1 else 1)

    def _prune(self, fit: NarxFit) -> NarxFit:
        """Drop the terms that later ones have made needless."""
        samples = independent_samples(fit.errors)
        for term in [
            term for term in fit.terms if len(term) > 1 or (term and term[0] != (OUTPUT, 1))
        ]:
            kept = [index for index, other in enumerate(fit.terms) if other != term]
            terms = tuple(fit.terms[index] for index in kept)
            trial = self._refine(self._simulate(terms, fit.weights[kept], fit.states), 15)
            if criterion(trial.loss, 0, samples) < criterion(fit.loss, 1, samples):
                fit = trial
        return fit

    def _simulate(self, terms: tuple[Term, ...], weights: Array, states: Array) -> NarxFit:
        every = np.zeros(len(self._terms))
        every[[self._terms.index(term) for term in terms]] = weights
        errors = []
        for run, state, (_, measured) in zip(self._runs, states, self._pieces, strict=True):
            run.inputs[0][:] = state
            run.inputs[2].reshape(-1, len(every))[:] = every
            run.run()
            errors.append(measured[self._order :] - run.outputs[0][:: self._order])
        return NarxFit(terms, weights, states, np.concatenate(errors))

    def _sensitivity(self, fit: NarxFit, terms: Sequence[Term]) -> Array:
        """Return the run's derivative by the weights of `terms`, then by the initial states."""
        self._simulate(*fit[:3])
        order, blocks = self._order, []
        chosen = [self._terms.index(term) for term in terms]
        for number, run in enumerate(self._runs):
            slopes = run.outputs[2].reshape(-1, order)
            forcing = np.zeros((len(slopes), len(chosen) + fit.states.size), order="F")
            forcing[:, : len(chosen)] = run.outputs[1].reshape(len(slopes), -1)[:, chosen]
            band = np.zeros((order + 1, len(slopes)))
            first = len(chosen) + number * order
            for lag in range(1, order + 1):
                band[lag, :-lag] = -slopes[lag:, lag - 1]
                forcing[lag - 1, first : first + order - lag + 1] = slopes[lag - 1, lag - 1 :]
            blocks.append(dtbtrs(band, forcing, uplo="L", diag="U")[0])
        return np.vstack(blocks)

    def _promising(self, fit: NarxFit) -> list[Term]:
        unused = [term for term in self._terms if term not in fit.terms]
        columns = self._sensitivity(fit, [*unused, *fit.terms])
        if not np.isfinite(columns).all():
            return []
        basis, new = np.linalg.qr(columns[:, len(unused) :])[0], columns[:, : len(unused)]
        own = new - basis @ (basis.T @ new)
        power = (own**2).sum(axis=0)
        # A term that the present ones nearly contain, as u^2 of a two-level u, is only noise.
        distinct = power > 1e-3 * (new**2).sum(axis=0)
        gains = np.where(distinct, (fit.errors @ own) ** 2 / power, 0)
        return [unused[index] for index in np.argsort(-gains)[:_TRIALS] if gains[index] > 0]

    def _refine(self, fit: NarxFit, steps: int, kept: "Array | slice" = _ALL) -> NarxFit:
        """Take Levenberg-Marquardt steps, on the `kept` samples."""
        damping = 1e-6
        for _ in range(steps if np.isfinite(fit.loss) else 0):
            columns = self._sensitivity(fit, fit.terms)[kept]
            loss = mean_square(fit.errors[kept])
            lengths = np.linalg.norm(columns, axis=0) + 1e-300
            if not np.isfinite(lengths).all():
                break
            left, values, right = np.linalg.svd(columns / lengths, full_matrices=False)
            while damping < 1e3:
                step = (
                    (values / (values**2 + damping) * (fit.errors[kept] @ left)) @ right / lengths
                )
                weights, states = np.split(step, [len(fit.terms)])
                trial = self._simulate(
                    fit.terms, fit.weights + weights, fit.states + states.reshape(fit.states.shape)
                )
                if (reached := mean_square(trial.errors[kept])) < loss:
                    break
                damping *= 10
            else:
                break
            fit, gain, damping = trial, 1 - reached / loss, damping / 10
            if gain < 1e-4:
                break
        return fit


def difference_matrix(order: int) -> Array:
    """Return the matrix that takes y(k-1) to y(k-order) to y(k-1) and its backward differences."""
    rows = [difference(power) for power in range(order)]
    return np.array([np.r_[row, np.zeros(order - len(row))] for row in rows])


def _product(factors: list[ca.SX]) -> ca.SX:
    return factors[0] * _product(factors[1:]) if factors else ca.SX(1)
