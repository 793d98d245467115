"""What the diagnostics say of a loop."""

from enum import Enum
from typing import NamedTuple

from edlmpc_ros.estimate.estimator import filter_for
from edlmpc_ros.loop.control_loop import ControlLoop
from edlmpc_ros.loop.real_time import RealTime
from edlmpc_ros.loop.states import State
from edlmpc_ros.solve.status import Status

_COUNTS = (
    "steps",
    "overruns",
    "bridged",
    "late samples",
    "skipped samples",
    "timeouts",
    "dropped messages",
    "clock steps",
    "outliers",
    "jumps",
    "frozen",
    "overridden",
    "reference timeouts",
)


class Level(Enum):
    """As diagnostic_msgs names them."""

    OK = 0
    WARN = 1
    ERROR = 2


class Health(NamedTuple):
    """One entry of the diagnostics."""

    level: Level
    message: str
    values: dict[str, str]


def health(loop: ControlLoop | None) -> Health:
    """Return the present state, and what has gone wrong since the last call."""
    if loop is None:
        return Health(Level.OK, "inactive", {})
    stepper = loop.stepper
    result, state = stepper.result, stepper.state
    if result is None:
        pace = loop.pace
        reason = stepper.awaited(loop.clock.now()) if isinstance(pace, RealTime) else pace.awaited()
        values = {"state": state.value, "reason": reason or stepper.gate.explain()}
        what = "signals" if reason.startswith("the signal ") else "first measurement"
        return Health(Level.WARN, f"waiting for the {what}", values)
    troubles, stepper.notes.troubles = stepper.notes.troubles, {}
    if stepper.preview.aborted:
        troubles["trajectory aborted"] = None
    level = Level.WARN if troubles or state is State.RESTARTING else Level.OK
    if state.safe or Status.FAILED.value in troubles:
        level = Level.ERROR
    status = str(result.status) if state is State.RUNNING else state.value
    status = State.TIMED_OUT.value if state is State.PAUSED else status
    message = ", ".join(troubles) or status
    if state.safe:
        message = f"{status}: sending the safe command: {stepper.reason}"
    errors = zip(stepper.tuning.values["outputs"], stepper.errors, strict=True)
    values = {
        "status": status,
        "state": state.value,
        "reason": stepper.reason or "none",
        "reference": stepper.preview.state,
        "solver": stepper.controller.law.name,
        "estimator": filter_for(stepper.controller.problem).name,
        "alerts": "; ".join(f"{name}: {text}" for name, text in result.alerts.items()) or "none",
        "solve time": f"{stepper.solve_time:.6f}",
        "longest solve time": f"{stepper.longest_solve:.6f}",
        "sample age": f"{(loop.clock.now() - min(loop.pace.heard)) / 1e9:.6f}",
        "active limits": ", ".join(result.active_limits) or "none",
        **{f"tracking error {name}": f"{error:.6g}" for name, error in errors},
        **_clocks(loop),
        **{name: str(stepper.notes.counts[name]) for name in _COUNTS},
    }
    stepper.longest_solve = stepper.solve_time
    return Health(level, message, values)


def _clocks(loop: ControlLoop) -> dict[str, str]:
    if not isinstance(loop.pace, RealTime):
        return {}
    values = {}
    for source in loop.pace.sources.all:
        name, clock = loop.stepper.tuning.values["outputs"][source.channels[0]], source.clock
        values[f"clock offset {name}"] = f"{clock.trail / 1e9:.6f}"
        values[f"latency {name}"] = f"{clock.lag * loop.stepper.period / 1e9:.6f}"
    return values | loop.stepper.signals.diagnostics(loop.clock.now())
