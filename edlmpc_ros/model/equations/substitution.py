"""From a system's text to CasADi expressions, with the definitions put in."""

import ast
from collections.abc import Callable, Mapping
from graphlib import CycleError, TopologicalSorter

import casadi as ca
import numpy as np

from edlmpc_ros.errors import ConfigError
from edlmpc_ros.model.base import MAX_ORDER, Array, Names
from edlmpc_ros.model.equations import formula
from edlmpc_ros.model.equations.statement import Form, Statement
from edlmpc_ros.model.equations.system import System

MAX_EXPANDED = 200_000
Sample = tuple[str, int]


class Expansion:
    """The right side of each channel's equation, in `values`.

    They are written in `samples`, a symbol for each (name, lag) that is mentioned, in `constants`
    and in `clock`, which is k or, in differential equations, t. All lags are 0 there. Otherwise
    only an output's definition holds lag 0. With `finite_roots`, a root has the slope 0 at 0.
    """

    def __init__(self, system: System, sample_time: float, finite_roots: bool) -> None:
        self._system, self._sample_time = system, sample_time
        self.clock = ca.SX.sym("clock")
        self.constants = ca.SX.sym("constants", len(system.constants))
        self.samples: dict[Sample, ca.SX] = {}
        self._names = [*system.states, *system.drives, *system.definitions]
        self._fixed = {name: self.constants[i] for i, name in enumerate(system.constants)}
        self._trees: dict[str, ast.expr] = {}
        self._uses = {name: self._survey(one) for name, one in system.statements.items()}
        nodes = (node for tree in self._trees.values() for node in ast.walk(tree))
        self.names = Names(
            *(system.outputs, system.inputs, system.signals, sample_time),
            definitions={name: self._trees[name] for name in system.definitions},
            in_equations=frozenset(node.id for node in nodes if isinstance(node, ast.Name)),
        )
        order = self._order()
        self.record = formula.Record(self._fixed.values(), finite_roots)
        self._expanded: dict[Sample, ca.SX] = {}
        self._check_causal(order)
        lags = self._lags(order)
        for name in (*order, *system.states):
            for lag in sorted(lags[name]):
                self._expanded[name, lag] = self._expand(system.statements[name], lag)
        self.values = {name: self._expanded[name, 0] for name in system.channels}

    def _translate(
        self,
        statement: Statement,
        lag: int,
        sample: Callable[[str, int], ca.SX],
        record: formula.Record | None = None,
    ) -> ca.SX:
        k = self.clock - (statement.lead + lag)
        differential = self._system.differential
        time = {"t": self.clock} if differential else {"k": k, "t": k * self._sample_time}
        if "sample_time" not in self._names:
            time["sample_time"] = ca.SX(self._sample_time)
        bare = self._names if statement.form is not Form.DIFFERENCE else self._system.definitions
        translate = formula.Translator(
            time | self._fixed, self._names, sample, bare=bare, indices=not differential
        )
        translate.record = record or translate.record
        try:
            if statement.name not in self._trees:
                known = {*self._names, *self._fixed}
                self._trees[statement.name] = statement.tree(set(self._system.states), known)
            return translate(self._trees[statement.name])
        except ConfigError as error:
            raise statement.error(error) from None

    def _survey(self, statement: Statement) -> list[Sample]:
        """Check an equation by itself, and return what it mentions, each with its shift."""
        uses: dict[Sample, ca.SX] = {}
        self._translate(statement, 0, lambda *use: uses.setdefault(use, ca.SX.sym("use")))
        return list(uses)

    def _order(self) -> list[str]:
        """Return the definitions, each after those that it uses."""
        names = self._system.definitions
        graph = {name: [used for used, _ in self._uses[name] if used in names] for name in names}
        try:
            return list(TopologicalSorter(graph).static_order())
        except CycleError as error:
            loop = error.args[1][::-1]
            path = " -> ".join(loop if len(loop) < 8 else [*loop[:5], "...", loop[-1]])
            raise self._system.statements[loop[0]].error(
                f"algebraic loop {path}; solve it for '{loop[0]}', "
                f"or make that a state with {self._system.form.spell(loop[0])}"
            ) from None

    def _check_causal(self, order: list[str]) -> None:
        system = self._system
        if system.differential:
            return
        # For each equation, the latest shift at which it uses each state and drive.
        latest: dict[str, dict[str, int]] = {}
        for name in (*order, *system.states):
            found = latest[name] = {}
            for used, shift in self._uses[name]:
                for source, more in (latest[used] if used in order else {used: 0}).items():
                    found[source] = max(shift + more, found.get(source, shift + more))
        for name in system.channels:
            statement = system.statements[name]
            for source, shift in latest[name].items():
                present = name in order and source not in system.inputs
                last = statement.lead - (not present)
                if shift > last:
                    static = shift == statement.lead and source != name and source in system.states
                    raise statement.error(
                        f"not causal: {_label(name, statement.lead)} cannot depend on "
                        f"{_label(source, shift)}, only on {_label(source, last)} and earlier"
                        + (f"; a definition is {Form.DEFINITION.spell(name)}" if static else "")
                    )

    def _lags(self, order: list[str]) -> dict[str, set[int]]:
        """Return the lags at which each equation is needed, within the limit on size."""
        system, size = self._system, 0
        lags = {name: {0} if name in system.channels else set() for name in system.statements}
        for name in (*system.states, *reversed(order)):
            statement = system.statements[name]
            nodes = ast.walk(self._trees[name])
            size += len(lags[name]) * sum(isinstance(node, ast.expr) for node in nodes)
            # Without definitions, the limits on each formula are enough.
            if order and size > MAX_EXPANDED:
                raise ConfigError(
                    f"model.equations: with the definitions written out for each shift, they "
                    f"have more than the limit of {MAX_EXPANDED} terms"
                )
            for used, shift in self._uses[name]:
                needed = {lag + statement.lead - shift for lag in lags[name]}
                if max(needed, default=0) > MAX_ORDER:
                    raise statement.error(
                        f"'{used}' lags by more than the limit of {MAX_ORDER} samples"
                    )
                if used in order:
                    lags[used] |= needed
        return lags

    def _expand(self, statement: Statement, lag: int) -> ca.SX:
        def sample(name: str, shift: int) -> ca.SX:
            key = (name, lag + statement.lead - shift)
            if name in self._system.definitions:
                return self._expanded[key]
            return self.samples.setdefault(key, ca.SX.sym(f"{name}_{key[1]}"))

        return self._translate(statement, lag, sample, self.record)

    def at_rest(self, state: Mapping[str, float], constants: Mapping[str, float]) -> Array:
        """Return `values` at time 0 for a constant state, with all that it leaves out at 0."""
        symbols = [column(list(self.samples.values())), self.clock, self.constants]
        function = ca.Function("rest", symbols, [column(list(self.values.values()))])
        samples = np.array([state.get(name, 0.0) for name, _ in self.samples], float)
        return np.array(function(samples, 0, np.array(list(constants.values())))).ravel()

    def symbols(self, names: list[str], lag: int = 0) -> ca.SX:
        """Return a column with the symbol of each name at this lag."""
        return column([self.samples.get((name, lag), ca.SX.sym("unused")) for name in names])


def column(entries: list[ca.SX]) -> ca.SX:
    """Stack expressions, of which there may be none."""
    return ca.densify(ca.vertcat(ca.SX(0, 1), *entries))


def _label(name: str, shift: int) -> str:
    return f"{name}[k{shift:+d}]" if shift else f"{name}[k]"
