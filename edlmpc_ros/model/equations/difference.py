"""The model of a system of difference equations."""

from collections.abc import Mapping, Sequence

import casadi as ca

from edlmpc_ros.model.base import Model
from edlmpc_ros.model.channels import checked_shape
from edlmpc_ros.model.equations.linear import LinearEquations, affine_form
from edlmpc_ros.model.equations.substitution import Expansion, Sample, column
from edlmpc_ros.model.equations.symbolic import SymbolicModel, dependence
from edlmpc_ros.model.equations.system import System


def difference_model(
    system: System,
    expansion: Expansion,
    delays: Sequence[tuple[int, float]],
    constants: Mapping[str, float],
) -> Model:
    """Lay the mentioned samples out as a regressor. A late input is interpolated linearly."""
    late = dict(zip(system.drives, delays, strict=True))
    past: dict[Sample, ca.SX] = {}
    old, new = [], []
    for (name, lag), symbol in expansion.samples.items():
        if lag == 0 and name in system.states:
            continue
        whole, fraction = late.get(name, (0, 0.0))
        # The newest signal that the regressor holds stands in for the present one.
        keys = [(name, max(lag + whole + more, 1)) for more in range(1 + (fraction > 0))]
        ends = [past.setdefault(key, ca.SX.sym(f"{name}_{key[1]}")) for key in keys]
        old.append(symbol)
        new.append((1 - fraction) * ends[0] + fraction * ends[1] if fraction else ends[0])
    values = column([expansion.values[name] for name in system.channels])
    if system.definitions:
        following = column([expansion.values[name] for name in system.states])
        values = ca.substitute(values, expansion.symbols(system.states), following)
    values = ca.substitute(values, column(old), column(new))

    groups = (system.channels, system.inputs, system.signals)
    orders = [max((lag for name, lag in past if name in names), default=1) for names in groups]
    shape = checked_shape([len(names) for names in groups], orders, len(system.outputs))
    regressor = column(
        [
            past.get((name, lag), ca.SX.sym("unused"))
            for names, order in zip(groups, orders, strict=True)
            for lag in range(1, order + 1)
            for name in names
        ]
    )
    parts = ca.Function("parts", [expansion.constants], [column(expansion.record.parts)])
    time_varying = bool(ca.depends_on(values, expansion.clock))
    if expansion.record.arithmetic and not time_varying and ca.is_linear(values, regressor):
        coefficients = affine_form(values, regressor, expansion.constants)
        return LinearEquations(coefficients, constants, parts, shape)
    model = SymbolicModel(dependence(values, regressor), constants, parts, **shape)
    arguments = [regressor, expansion.clock, expansion.constants]
    model.function, model.stage = model.functions(arguments, values)
    model.time_varying = time_varying
    return model
