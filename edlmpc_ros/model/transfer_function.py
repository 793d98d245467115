"""Transfer functions in s or z, with dead time."""

import ast
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from edlmpc_ros.errors import ConfigError
from edlmpc_ros.model import expression
from edlmpc_ros.model.base import MAX_ORDER, Array, check_size
from edlmpc_ros.model.linear import LinearModel
from edlmpc_ros.model.state_space import discretize, split_delay

MAX_CONTINUOUS_ORDER = 20
_ONE = np.ones(1)


class _Ratio(NamedTuple):
    """Polynomials with the highest power first, and the seconds of an exp(-T*s)."""

    numerator: Array
    denominator: Array = _ONE
    delay: float = 0.0


def from_transfer_functions(
    texts: Sequence[str], shape: tuple[int, int], sample_time: float, dead_time: ArrayLike = 0.0
) -> LinearModel:
    """Build a model from formulas such as "20/(s^2 + 2*s)" or "0.1/(z - 0.9)".

    `texts` has one for each of `shape` = (outputs, inputs), row by row. `dead_time` is in seconds:
    one value, one for each input, or one for each formula. A formula in s may hold exp(-T*s) too,
    and is sampled under a zero-order hold.
    """
    outputs, inputs = shape
    check_size(outputs, inputs, 1, 1)
    if len(texts) != outputs * inputs:
        raise ConfigError(
            f"model.transfer_functions: expected {outputs * inputs}, one for each output and "
            f"input, got {len(texts)}"
        )
    if np.size(dead_time) not in (1, inputs, len(texts)):
        raise ConfigError(
            f"model.dead_time: expected one value, {inputs} (one for each input) or {len(texts)} "
            f"(one for each transfer function), got {np.size(dead_time)}"
        )
    sampled = []
    for number, (text, seconds) in enumerate(
        zip(texts, np.resize(dead_time, len(texts)), strict=True)
    ):
        try:
            with np.errstate(all="ignore"):
                sampled.append(_sample(text, sample_time, float(seconds)))
        except ConfigError as error:
            raise ConfigError(f"model.transfer_functions[{number}]: {error}") from None

    rows = [_common_denominator(sampled[i * inputs : (i + 1) * inputs]) for i in range(outputs)]
    output_order = max(max(len(denominator) - 1 for denominator, _ in rows), 1)
    input_order = max(max(len(term) - 1 for _, terms in rows for term in terms), 1)
    check_size(outputs, inputs, output_order, input_order)
    a, b = np.zeros((output_order, outputs, outputs)), np.zeros((input_order, outputs, inputs))
    for row, (denominator, numerators) in enumerate(rows):
        a[: len(denominator) - 1, row, row] = -denominator[1:]
        for column, numerator in enumerate(numerators):
            b[: len(numerator) - 1, row, column] = numerator[1:]
    return LinearModel(a, b)


def _sample(text: str, sample_time: float, seconds: float) -> tuple[Array, Array]:
    """Return the numerator in rising powers of 1/z, and the poles."""
    tree = expression.parse(text)
    names = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
    if {"s", "z"} <= names:
        raise ConfigError("uses both s and z")
    numerator, denominator, delay = _read(tree, 0)
    if not numerator.any():
        return np.zeros(1), np.empty(0)
    numerator, denominator = numerator / denominator[0], denominator / denominator[0]
    if not np.isfinite(np.r_[numerator, denominator]).all():
        raise ConfigError("a coefficient is too large or undefined")
    whole, fraction = split_delay(seconds + delay, sample_time)
    excess = len(denominator) - len(numerator)
    if "z" in names:
        if fraction:
            raise ConfigError("the dead time of a function of z must be whole samples")
        whole += excess
        poles = np.roots(denominator)
    else:
        if excess < 0:
            raise ConfigError("is not causal: it has more zeros than poles")
        numerator, poles = _hold(numerator, denominator, sample_time, fraction)
    if whole < 0 or (whole == 0 and numerator[0] != 0):
        raise ConfigError(
            "is not causal: the output reacts within the sample of its input; "
            "give it one sample of model.dead_time"
        )
    return np.r_[np.zeros(whole), np.trim_zeros(numerator, "b")], poles[poles != 0]


def _hold(
    numerator: Array, denominator: Array, sample_time: float, fraction: float
) -> tuple[Array, Array]:
    order = len(denominator) - 1
    if order > MAX_CONTINUOUS_ORDER:
        raise ConfigError(f"has order {order}; the limit is {MAX_CONTINUOUS_ORDER}")
    # Time is counted in samples, which keeps the companion form well scaled.
    powers = sample_time ** np.arange(order + 1)
    numerator = np.r_[np.zeros(order + 1 - len(numerator)), numerator] * powers
    denominator = denominator * powers
    response = np.zeros(order + 2)
    response[int(fraction > 0)] = numerator[0]
    if not order:
        return response, np.empty(0)
    companion = np.vstack((-denominator[1:], np.eye(order - 1, order)))
    a, state, late = discretize(companion, np.eye(order, 1), 1.0, fraction)
    output = (numerator - numerator[0] * denominator)[1:]
    for step in range(1, order + 2):
        response[step] += (output @ state)[0]
        state = a @ state + (late if step == 1 else 0)
    poles = np.exp(np.roots(denominator))
    return np.convolve(_expand(poles), response)[: order + 1 + (fraction > 0)], poles


def _common_denominator(row: list[tuple[Array, Array]]) -> tuple[Array, list[Array]]:
    """Put a row over one denominator in which a shared pole, such as an integrator, counts once."""
    common = np.empty(0)
    for _, poles in row:
        common = np.r_[common, _without(poles, common)]
    return _expand(common), [np.convolve(top, _expand(_without(common, own))) for top, own in row]


def _without(poles: Array, others: Array) -> Array:
    for other in others:
        # Sampled poles crowd at 1, so nearness is judged against their distance from it.
        same = np.flatnonzero(np.abs(poles - other) <= 1e-6 * abs(1 - other) + 3e-8)
        poles = np.delete(poles, same[:1])
    return poles


def _expand(poles: Array) -> Array:
    return np.atleast_1d(np.poly(poles)).real


def _read(node: ast.expr, depth: int) -> _Ratio:
    if depth > expression.MAX_NESTING:
        raise ConfigError(f"is nested more than {expression.MAX_NESTING} deep")
    if not any(isinstance(part, ast.Name) and part.id in ("s", "z") for part in ast.walk(node)):
        return _Ratio(np.array([float(expression.Translator({})(node))]))
    match node:
        case ast.Name():
            return _Ratio(np.array([1.0, 0.0]))
        case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
            return _product(
                _Ratio(-_ONE if isinstance(sign, ast.USub) else _ONE), _read(operand, depth + 1)
            )
        case ast.Call(ast.Name("exp"), [argument], []):
            top, bottom, _ = _read(argument, depth + 1)
            if len(top) != 2 or len(bottom) != 1 or top[1] or top[0] / bottom[0] > 0:
                raise ConfigError("exp is for a dead time, as in exp(-0.5*s)")
            return _Ratio(_ONE, _ONE, -top[0] / bottom[0])
        case ast.BinOp(first, symbol, second):
            return _combine(symbol, _read(first, depth + 1), _read(second, depth + 1))
    raise ConfigError("must be a ratio of polynomials in s or z; a product needs '*'")


def _combine(symbol: ast.operator, left: _Ratio, right: _Ratio) -> _Ratio:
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
            return reduce(_product, [factor] * abs(int(power)), _Ratio(_ONE))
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
            return _tidy(top, bottom, left.delay)
    raise ConfigError("must be a ratio of polynomials in s or z, with one dead time")


def _inverse(ratio: _Ratio) -> _Ratio:
    if not ratio.numerator.any():
        raise ConfigError("divides by zero")
    return _Ratio(ratio.denominator, ratio.numerator, -ratio.delay)


def _product(left: _Ratio, right: _Ratio) -> _Ratio:
    return _tidy(
        np.convolve(left.numerator, right.numerator),
        np.convolve(left.denominator, right.denominator),
        left.delay + right.delay,
    )


def _tidy(numerator: Array, denominator: Array, delay: float) -> _Ratio:
    """Drop leading zeros and cancel common powers of the variable."""
    if not numerator.any():
        return _Ratio(np.zeros(1), _ONE, delay)
    if not denominator.any():
        raise ConfigError("divides by zero")
    numerator, denominator = np.trim_zeros(numerator, "f"), np.trim_zeros(denominator, "f")
    while numerator[-1] == 0 and denominator[-1] == 0:
        numerator, denominator = numerator[:-1], denominator[:-1]
    if max(len(numerator), len(denominator)) > MAX_ORDER + 1:
        raise ConfigError(f"has an order above the limit of {MAX_ORDER}")
    return _Ratio(numerator, denominator, delay)
