"""Reading a formula as a ratio of polynomials in s or z."""

import ast
from functools import reduce
from typing import NamedTuple

import numpy as np

from edlmpc_ros.errors import ConfigError
from edlmpc_ros.model.base import MAX_ORDER, Array
from edlmpc_ros.model.equations import formula
from edlmpc_ros.model.linear import factored_form

_ONE = np.ones(1)


class Ratio(NamedTuple):
    """A ratio in factors, and multiplied out with the highest power first.

    `delay` is the seconds of an exp(-T*s).
    """

    factored: factored_form.Factored
    numerator: Array
    denominator: Array = _ONE
    delay: float = 0.0


def _number(value: float) -> Ratio:
    if not np.isfinite(value):
        raise ConfigError("a coefficient is too large or undefined")
    return Ratio(factored_form.constant(value), np.array([value]))


def read_ratio(node: ast.expr, depth: int = 0) -> Ratio:
    """Return the ratio that a parsed formula stands for."""
    if depth > formula.MAX_NESTING:
        raise ConfigError(f"is nested more than {formula.MAX_NESTING} deep")
    if not any(isinstance(part, ast.Name) and part.id in ("s", "z") for part in ast.walk(node)):
        return _number(float(formula.Translator({})(node)))
    match node:
        case ast.Name():
            return Ratio(factored_form.variable(), np.array([1.0, 0.0]))
        case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
            return _product(
                _number(-1.0 if isinstance(sign, ast.USub) else 1.0), read_ratio(operand, depth + 1)
            )
        case ast.Call(ast.Name("exp"), [argument], []):
            _, top, bottom, _ = read_ratio(argument, depth + 1)
            if len(top) != 2 or len(bottom) != 1 or top[1] or top[0] / bottom[0] > 0:
                raise ConfigError("exp is for a dead time, as in exp(-0.5*s)")
            return _number(1.0)._replace(delay=-top[0] / bottom[0])
        case ast.BinOp(first, symbol, second):
            return _combine(symbol, read_ratio(first, depth + 1), read_ratio(second, depth + 1))
    raise ConfigError("must be a ratio of polynomials in s or z; a product needs '*'")


def _combine(symbol: ast.operator, left: Ratio, right: Ratio) -> Ratio:
    match symbol:
        case ast.Mult():
            return _product(left, right)
        case ast.Div():
            return _product(left, _inverse(right))
        case ast.Pow() if len(right.numerator) == len(right.denominator) == 1:
            power = float(right.numerator[0] / right.denominator[0])
            if not power.is_integer() or abs(power) > MAX_ORDER:
                raise ConfigError(f"a power must be a whole number up to {MAX_ORDER}")
            factor = left if power > 0 else _inverse(left)
            return reduce(_product, [factor] * abs(int(power)), _number(1.0))
        case ast.Add() | ast.Sub() if left.delay == right.delay:
            sign = 1 if isinstance(symbol, ast.Add) else -1
            if np.array_equal(left.denominator, right.denominator):
                top, bottom = np.polyadd(left.numerator, sign * right.numerator), left.denominator
            else:
                top = np.polyadd(
                    np.convolve(left.numerator, right.denominator),
                    sign * np.convolve(right.numerator, left.denominator),
                )
                bottom = np.convolve(left.denominator, right.denominator)
            total = left.factored.plus(right.factored.times(factored_form.constant(sign)))
            return _tidy(total, top, bottom, left.delay)
    raise ConfigError("must be a ratio of polynomials in s or z, with one dead time")


def _inverse(ratio: Ratio) -> Ratio:
    if not ratio.numerator.any():
        raise ConfigError("divides by zero")
    return Ratio(ratio.factored.inverse(), ratio.denominator, ratio.numerator, -ratio.delay)


def _product(left: Ratio, right: Ratio) -> Ratio:
    if left.numerator[0] and right.numerator[0] and not left.numerator[0] * right.numerator[0]:
        raise ConfigError("a coefficient is too small")
    return _tidy(
        left.factored.times(right.factored),
        np.convolve(left.numerator, right.numerator),
        np.convolve(left.denominator, right.denominator),
        left.delay + right.delay,
    )


def _tidy(
    factored: factored_form.Factored, numerator: Array, denominator: Array, delay: float
) -> Ratio:
    """Drop leading zeros and cancel common powers of the variable."""
    if not numerator.any():
        return _number(0.0)._replace(delay=delay)
    if not denominator.any():
        raise ConfigError("divides by zero")
    numerator, denominator = np.trim_zeros(numerator, "f"), np.trim_zeros(denominator, "f")
    while numerator[-1] == 0 and denominator[-1] == 0:
        numerator, denominator = numerator[:-1], denominator[:-1]
    if max(len(numerator), len(denominator)) > MAX_ORDER + 1:
        raise ConfigError(f"has an order above the limit of {MAX_ORDER}")
    return Ratio(factored, numerator, denominator, delay)
