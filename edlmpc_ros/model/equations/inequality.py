"""Inequalities in the equations' language, over the names of any model."""

import ast
import logging
from collections.abc import Collection, Iterator, Sequence
from functools import cache
from itertools import pairwise

import casadi as ca
import numpy as np

from edlmpc_ros.errors import ConfigError, excerpt, suggestion
from edlmpc_ros.model.base import Array, Model
from edlmpc_ros.model.equations import formula
from edlmpc_ros.model.equations.substitution import column

MAX_CONSTRAINTS = 100
CHANNELS, INPUTS, SIGNALS, CLOCK = range(4)
# One of those four, the number of a channel in it, and how many samples back.
Use = tuple[int, int, int]
_SIGNS = str.maketrans({"\u2264": "<=", "\u2265": ">="})


class Inequality:
    """`excess` <= 0, in `symbols` that stand for the `uses`. The constants are put in.

    If it is `linear`, that is a and b of a' symbols <= b.
    """

    def __init__(self, name: str, text: str, excess: ca.SX, symbols: dict[Use, ca.SX]) -> None:
        self.name, self.text, self.label = name, text, f"{name} {excerpt(text)}"
        self.uses = [use for use, symbol in symbols.items() if ca.depends_on(excess, symbol)]
        self.excess, self.symbols = excess, column([symbols[use] for use in self.uses])
        self.linear: tuple[Array, float] | None = None
        slope = ca.jacobian(excess, self.symbols)
        steered = [n for n, (line, _, _) in enumerate(self.uses) if line in (CHANNELS, INPUTS)]
        if not any(not slope[n].is_zero() for n in steered):
            raise ConfigError("does not change smoothly with any output, state or input")
        # A step such as sign(u) has no Jacobian to show that it is not linear.
        function = ca.Function("excess", [self.symbols], [excess])
        operations = set(map(function.instruction_id, range(function.n_instructions())))
        if operations <= _ARITHMETIC and slope.is_constant():
            self.linear = np.array(ca.evalf(slope)).ravel(), -float(function(0))


_ARITHMETIC = {
    getattr(ca, f"OP_{name}")
    for name in ("INPUT", "OUTPUT", "CONST", "ADD", "SUB", "MUL", "DIV", "NEG", "TWICE")
}


def check_constants(model: Model, names: Collection[str], texts: Sequence[str]) -> None:
    """Refuse a constant that seems misspelt. Other unused ones may wait for a live constraint."""
    nodes = (node for _, _, tree in _trees(texts) for node in ast.walk(tree))
    used = model.names.in_equations | {node.id for node in nodes if isinstance(node, ast.Name)}
    for name in sorted(set(names) - used):
        message = f"model.constants.{name}: no equation or constraint uses it"
        if hint := suggestion(name, used & set(names)):
            raise ConfigError(message + hint)
        _warn_once(message)


@cache
def _warn_once(message: str) -> None:
    logging.getLogger("edlmpc_ros").warning(message)


def read_inequalities(texts: Sequence[str], model: Model) -> list[Inequality]:
    """Return one inequality for each comparison, and two for a bound on an absolute value."""
    found = []
    for name, text, tree in _trees(texts):
        scope = _Scope(model)
        try:
            for small, large in _comparisons(tree):
                excess = scope.value(small) - scope.value(large)
                found.append(Inequality(name, text, excess, scope.symbols))
        except ConfigError as error:
            raise ConfigError(f"{name}: {excerpt(text)}: {error}") from None
    return found


def _trees(texts: Sequence[str]) -> Iterator[tuple[str, str, ast.expr]]:
    texts = [texts] if isinstance(texts, str) else texts
    if not isinstance(texts, Sequence) or not all(isinstance(text, str) for text in texts):
        raise ConfigError(f"constraints: expected a list of texts, got {excerpt(texts)}")
    if len(texts) > MAX_CONSTRAINTS:
        raise ConfigError(f"constraints: has {len(texts)} entries; the limit is {MAX_CONSTRAINTS}")
    for number, text in enumerate(texts):
        name = f"constraints[{number}]"
        try:
            tree = formula.parse(text.translate(_SIGNS))
        except ConfigError as error:
            raise ConfigError(f"{name}: {error}") from None
        yield name, text, tree


def _comparisons(tree: ast.expr) -> Iterator[tuple[ast.expr, ast.expr]]:
    """Yield the smaller and the larger side of each."""
    match tree:
        case ast.BoolOp(ast.And(), parts):
            for part in parts:
                yield from _comparisons(part)
        case ast.Compare(first, relations, others) if all(
            isinstance(one, ast.Lt | ast.LtE | ast.Gt | ast.GtE) for one in relations
        ):
            for relation, sides in zip(relations, pairwise([first, *others]), strict=True):
                small, large = sides if isinstance(relation, ast.Lt | ast.LtE) else sides[::-1]
                match small:
                    # The two halves have no kink, and may be linear.
                    case ast.Call(ast.Name("abs"), [inner], []):
                        yield from ((inner, large), (ast.UnaryOp(ast.USub(), inner), large))
                    case _:
                        yield small, large
        case _:
            raise ConfigError(
                "expected an inequality with <= or >=; write an equality as two, and 'a or b' "
                "with min or max"
            )


class _Scope:
    """What the names mean at some samples before the one at which a constraint holds."""

    def __init__(self, model: Model) -> None:
        names = self._names = model.names
        lines = ([*names.outputs, *model.hidden_names], names.inputs, names.signals)
        self._places = {name: (n, i) for n, line in enumerate(lines) for i, name in enumerate(line)}
        self._known = list(dict.fromkeys([*self._places, *names.definitions]))
        self._constants = {name: ca.SX(value) for name, value in model.constants.items()}
        self.symbols: dict[Use, ca.SX] = {(CLOCK, 0, 0): ca.SX.sym("k")}
        self._defined: dict[tuple[str, int], ca.SX] = {}

    def value(self, tree: ast.expr, lag: int = 0, inside: bool = False) -> ca.SX:
        """Only `inside` a definition may a name have an index."""

        def sample(name: str, shift: int) -> ca.SX:
            if shift and not inside:
                raise ConfigError(
                    f"write plain '{name}', since it holds at every sample; for a change in one "
                    "sample there are limits.move_max and limits.output_move_max"
                )
            return self._sample(name, lag - shift)

        k, period = self.symbols[CLOCK, 0, 0] - lag, self._names.sample_time
        time = {"k": k, "t": k * period, "sample_time": ca.SX(period)}
        fixed = {name: time[name] for name in time if name not in self._known} | self._constants
        translate = formula.Translator(fixed, self._known, sample, bare=self._known)
        translate.record = formula.Record(finite_roots=True)
        return translate(tree)

    def _sample(self, name: str, lag: int) -> ca.SX:
        if lag < 0:
            raise ConfigError(f"a definition in it looks ahead, to a later {name}")
        if name in self._places:
            return self.symbols.setdefault((*self._places[name], lag), ca.SX.sym(name))
        if (name, lag) not in self._defined:
            try:
                self._defined[name, lag] = self.value(self._names.definitions[name], lag, True)
            except RecursionError:
                raise ConfigError(f"the definition of '{name}' is nested too deep") from None
        return self._defined[name, lag]
