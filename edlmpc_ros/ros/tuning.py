"""Everything that the live parameters decide, built before the loop switches to it."""

from dataclasses import dataclass

from edlmpc_ros.control.laws import Law
from edlmpc_ros.model.base import Array
from edlmpc_ros.model.signal import Signal
from edlmpc_ros.scenario.build import build_reference, build_safe_input
from edlmpc_ros.scenario.parameter import Values


def nanoseconds(seconds: float) -> int:
    """Return a duration as the nodes count it. Infinity becomes some centuries."""
    return round(min(seconds, 9e9) * 1e9)


@dataclass(frozen=True)
class Tuning:
    """A checked set of parameter `values`. Time-outs are nanoseconds, the budget is seconds."""

    values: Values
    law: Law
    reference: Signal | None
    safe_input: Array
    timeout: int
    disturbance_timeout: int
    time_budget: float

    @classmethod
    def build(cls, values: Values, law: Law, k: int = 0) -> "Tuning":
        """Complete a law, for use from sample k on."""
        sample_time = values["sample_time"]
        return cls(
            values,
            law,
            build_reference(values, k),
            build_safe_input(values, law.problem),
            nanoseconds(values["safety.timeout"] or max(10 * sample_time, 0.25)),
            nanoseconds(values["disturbance.timeout"] or 3 * sample_time),
            values["solver.time_budget"] or 0.8 * sample_time,
        )
