"""A ratio of polynomials kept in its factors, and the chain of sections that realizes it.

Multiplied out in floating point, (z - 0.9999)^5 has lost its poles. So denominators stay as they
were written, and numerators are worked out with many digits.
"""

from collections import Counter
from decimal import Decimal, localcontext
from functools import reduce
from typing import NamedTuple, TypeAlias

import numpy as np

from edlmpc_ros.model.base import Array

# A polynomial with the highest power first, whose first coefficient is 1.
Factor: TypeAlias = tuple[Decimal, ...]
VARIABLE: Factor = (Decimal(1), Decimal(0))
_DIGITS = 150


class Factored(NamedTuple):
    """gain * product of `tops` / product of `bottoms`, each factor counted by its power."""

    gain: Decimal
    tops: "Counter[Factor]"
    bottoms: "Counter[Factor]"

    def times(self, other: "Factored") -> "Factored":
        """Return the product, in which equal factors cancel."""
        tops, bottoms = self.tops + other.tops, self.bottoms + other.bottoms
        with localcontext() as context:
            context.prec, context.traps = _DIGITS, dict.fromkeys(context.traps, False)
            return Factored(self.gain * other.gain, tops - bottoms, bottoms - tops)

    def inverse(self) -> "Factored":
        """Return 1 over this."""
        with localcontext() as context:
            context.prec, context.traps = _DIGITS, dict.fromkeys(context.traps, False)
            return Factored(1 / self.gain, self.bottoms, self.tops)

    def plus(self, other: "Factored") -> "Factored":
        """Return the sum, over the least common denominator."""
        bottoms, shared = self.bottoms | other.bottoms, self.tops & other.tops
        with localcontext() as context:
            context.prec, context.traps = _DIGITS, dict.fromkeys(context.traps, False)
            first, second = (
                _expand(term.gain, (term.tops - shared) + (bottoms - term.bottoms))
                for term in (self, other)
            )
            total = np.polyadd(first, second)
            used = np.flatnonzero(total != 0)
            if not len(used):
                return constant(0.0)
            gain = total[used[0]]
            tops = Counter({VARIABLE: len(total) - 1 - int(used[-1])})
            if len(used) > 1:
                tops[tuple(total[used[0] : used[-1] + 1] / gain)] += 1
        return Factored(gain, tops, Counter()).times(Factored(Decimal(1), shared, bottoms))


def constant(value: float) -> Factored:
    """Return a number, with the digits that were most likely written for it."""
    return Factored(Decimal(repr(value)), Counter(), Counter())


def variable() -> Factored:
    """Return s or z itself."""
    return Factored(Decimal(1), Counter([VARIABLE]), Counter())


def _expand(gain: Decimal, factors: "Counter[Factor]") -> Array:
    others = (np.array(factor, object) for factor in factors.elements() if factor != VARIABLE)
    product = reduce(np.convolve, others, np.array([gain], object))
    return np.append(product, np.full(factors[VARIABLE], Decimal(0), object))


def _divide(polynomial: Array, factor: Factor) -> tuple[Array, Array]:
    """Return the quotient and the remainder."""
    order, tail = len(factor) - 1, np.array(factor[1:], object)
    work = np.append(np.full(max(order - len(polynomial), 0), Decimal(0), object), polynomial)
    for place in range(len(work) - order):
        work[place + 1 : place + 1 + order] -= tail * work[place]
    return work[:-order], work[-order:]


def _about(polynomial: Array, centre: int) -> Array:
    """Return the coefficients in powers of the variable minus `centre`, which is 0 or 1."""
    work = polynomial.copy()
    for end in range(len(work) * centre, 1, -1):
        work[:end] = np.cumsum(work[:end])
    return work.astype(float)


class _Section(NamedTuple):
    factor: Factor
    centre: int
    coefficients: Array
    rates: Array


def _section(factor: Factor, continuous: bool) -> _Section:
    """Write a factor of z in z or in z - 1, whichever cancels less along the unit circle."""
    forms = [_about(np.array(factor, object), centre) for centre in range(1 if continuous else 2)]
    circle = np.exp(np.geomspace(1e-5, np.pi, 40) * (1j + 0.01))
    terms = np.array([np.polyval(np.abs(form), np.abs(circle - i)) for i, form in enumerate(forms)])
    centre = 0 if continuous else int((terms / terms.min(axis=0)).max(axis=1).argmin())
    roots = np.roots(forms[centre])
    rates = np.abs(roots)
    if not continuous:
        rates = np.maximum(rates, np.abs(1 - np.abs(roots + centre)))
    return _Section(factor, centre, forms[centre], np.sort(rates)[::-1])


class Chain:
    """States x, of which the first is the output, with (s or z) x = `a` x + b u.

    Each factor of the denominator is a section in observer form, driven by the next slower one.
    Each state drives the one before at the rate of a pole, so all are about as large as the output.
    """

    def __init__(self, bottoms: "Counter[Factor]", continuous: bool) -> None:
        with localcontext() as context:
            context.prec = _DIGITS
            sections = {factor: _section(factor, continuous) for factor in bottoms}
        self._sections = sorted(map(sections.__getitem__, bottoms.elements()), key=_slowness)
        rates = np.concatenate([np.empty(0), *(section.rates for section in self._sections)])
        moving = rates > 1e-12 * rates.max(initial=0)
        links = np.where(moving, rates, rates[moving].min() if moving.any() else 1.0)[:-1]
        self._scale = np.cumprod(np.r_[1.0, links])[: len(rates)]
        self.a = np.diag(links, 1)[: len(rates), : len(rates)]
        start = 0
        for _, centre, coefficients, _ in self._sections:
            own = np.arange(start, start + len(coefficients) - 1)
            self.a[own, start] -= coefficients[1:] / np.cumprod(np.r_[1.0, links[own[:-1]]])
            self.a[own, own] += centre
            start += len(own)

    def split(self, ratio: Factored) -> tuple[Array, Array]:
        """Return b for a ratio's numerator, and the polynomial that bypasses the states."""
        parts = [np.empty(0)]
        with localcontext() as context:
            context.prec = _DIGITS
            rest = _expand(ratio.gain, ratio.tops)
            for section in reversed(self._sections):
                rest, remainder = _divide(rest, section.factor)
                parts.insert(0, _about(remainder, section.centre))
        return np.concatenate(parts) / self._scale, rest.astype(float)


def _slowness(section: _Section) -> float:
    return -float(section.rates[0])
