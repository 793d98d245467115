"""Everything that the live parameters decide, built before the loop switches to it."""

import math
from dataclasses import dataclass

import numpy as np

from edlmpc_ros.errors import ConfigError
from edlmpc_ros.model.base import Array
from edlmpc_ros.model.equations.time_formulas import Signal
from edlmpc_ros.problem.settings import per_channel
from edlmpc_ros.scenario.build import build_reference, build_safe_input, input_origins
from edlmpc_ros.scenario.parameter import Values
from edlmpc_ros.scenario.preset import Preset, Quantity, preset_for
from edlmpc_ros.scenario.quantities import measured_outputs, output_quantities
from edlmpc_ros.solve.laws import Law
from edlmpc_ros.units import nanoseconds

_OF_REFERENCE = ("reference.expressions", "horizon")


@dataclass(frozen=True)
class Tuning:
    """A checked set of parameter `values`. Time-outs are nanoseconds, the budget is seconds.

    `origins` takes inputs to the outputs that they start from, and `held` marks the inputs whose
    safe command is their last one. `positions`, `speeds`, `measured` and `unmeasured` are the
    outputs of each kind. It `stops` on the alerts that mean that the loop is lost.
    """

    values: Values
    preset: Preset
    law: Law
    positions: set[int]
    speeds: set[int]
    reference: Signal | None
    idle: "Array | None"
    safe_input: Array
    held: Array
    origins: dict[int, int]
    measured: list[int]
    unmeasured: list[int]
    timeout: int
    usual_timeout: int
    reference_timeout: int
    disturbance_timeout: int
    signal_timeout: int
    frozen_time: int
    max_change: list[float]
    max_error: "Array | None"
    path_tolerance: Array
    goal_tolerance: Array
    checks_readings: bool
    stops: bool
    time_budget: float

    @classmethod
    def build(cls, values: Values, law: Law, k: int = 0, old: "Tuning | None" = None) -> "Tuning":
        """Complete a law, for use from sample k on. An `old` tuning lends its formulas."""
        same = old and all(values[name] == old.values[name] for name in _OF_REFERENCE)
        sample_time, count = values["sample_time"], len(values["outputs"])
        usual_timeout = max(10 * sample_time, 0.25)
        max_change, max_error = (
            _bound(name, values, count) for name in ("measurement.max_change", "safety.max_error")
        )
        origins, idle = input_origins(values), values["reference.idle"]
        measured, timeout = measured_outputs(values), values["safety.timeout"] or usual_timeout
        for output in set(origins.values()) - set(measured):
            raise ConfigError(f"initial_input_from: {values['outputs'][output]} is unmeasured")
        held = np.full(len(values["inputs"]), values["safety.hold"])
        held[list(origins)] |= not values["safety.input"]
        preset, quantities = preset_for(values), output_quantities(values, [*origins.values()])
        return cls(
            values=values,
            preset=preset,
            law=law,
            positions={one for one, kind in quantities.items() if kind is Quantity.POSITION},
            speeds={one for one, kind in quantities.items() if kind is Quantity.SPEED},
            reference=old.reference if old and same else build_reference(values, k),
            idle=per_channel("reference.idle", idle, count) if idle else None,
            safe_input=build_safe_input(values, law.problem),
            held=held,
            origins=origins,
            measured=measured,
            unmeasured=[channel for channel in range(count) if channel not in measured],
            timeout=nanoseconds(timeout),
            usual_timeout=nanoseconds(usual_timeout),
            reference_timeout=nanoseconds(values["reference.timeout"]),
            disturbance_timeout=nanoseconds(values["disturbance.timeout"] or 3 * sample_time),
            signal_timeout=nanoseconds(values["signal.timeout"] or timeout),
            frozen_time=nanoseconds(values["safety.frozen_time"]),
            max_change=max_change.tolist(),
            max_error=max_error if max_error.min() < math.inf else None,
            path_tolerance=_tolerance("action.path_tolerance", values, count),
            goal_tolerance=_tolerance("action.goal_tolerance", values, count),
            checks_readings=bool(values["safety.frozen_time"] or max_change.min() < math.inf),
            stops=values["safety.on_alert"] == "stop"
            or (values["safety.on_alert"] == "auto" and preset.stops),
            time_budget=values["solver.time_budget"] or 0.8 * sample_time,
        )


def _tolerance(name: str, values: Values, count: int) -> Array:
    return np.array([_bound(f"{name}.{part}", values, count) for part in ("position", "velocity")])


def _bound(name: str, values: Values, count: int) -> Array:
    bound = per_channel(name, values[name], count, finite=False)
    if not bound.all():
        raise ConfigError(f"{name}: must be above 0; .inf turns it off")
    return bound
