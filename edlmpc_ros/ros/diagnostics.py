"""The controller's entry in /diagnostics."""

import math
from collections import Counter

import numpy as np
from diagnostic_msgs.msg import DiagnosticStatus, KeyValue

from edlmpc_ros.control.result import Status, StepResult
from edlmpc_ros.ros.loop import ControlLoop

_COUNTS = ("steps", "overruns", "bridged", "late samples", "skipped samples", "timeouts")


def describe(name: str, loop: ControlLoop | None, now: int, seen: Counter[str]) -> DiagnosticStatus:
    """Return the present state. `seen` holds the counts at the last report, and is updated."""
    status = DiagnosticStatus(name=name, hardware_id=name, level=DiagnosticStatus.OK)
    if loop is None:
        status.message = "inactive"
        seen.clear()
        return status
    result = loop.result
    if result is None:
        status.level, status.message = DiagnosticStatus.WARN, "waiting for the first measurement"
        return status
    recent = loop.counts - seen
    seen.update(recent)
    troubles = [name for name in (*Status, "overruns") if recent[str(name)]]
    status.message = ", ".join(map(str, troubles)) or str(result.status)
    if loop.timed_out:
        status.message = "timeout: sending the safe command"
    if loop.timed_out or Status.FAILED in troubles:
        status.level = DiagnosticStatus.ERROR
    elif troubles:
        status.level = DiagnosticStatus.WARN

    errors = loop.reference - loop.measurement
    angles = list(loop.controller.settings.angles)
    errors[angles] = (errors[angles] + math.pi) % math.tau - math.pi
    outputs = loop.tuning.values["outputs"]
    values = {
        "status": "timeout" if loop.timed_out else str(result.status),
        "solve time": f"{loop.solve_time:.6f}",
        "longest solve time": f"{loop.longest_solve:.6f}",
        "sample age": f"{(now - min(loop.sampler.arrivals)) / 1e9:.6f}",
        "active limits": ", ".join(_active_limits(loop, result)) or "none",
        **{f"tracking error {name}": f"{e:.6g}" for name, e in zip(outputs, errors, strict=True)},
        **{name: str(loop.counts[name]) for name in _COUNTS},
        "dropped messages": str(loop.sampler.dropped),
    }
    loop.longest_solve = loop.solve_time
    status.values = [KeyValue(key=key, value=value) for key, value in values.items()]
    return status


def _active_limits(loop: ControlLoop, result: StepResult) -> list[str]:
    """Name the limits that the last command, or for energy and outputs its plan, touches."""
    problem, values = loop.controller.problem, loop.tuning.values
    limits, prediction = problem.limits, result.prediction
    count = prediction.shape[1]
    touching = {
        "input_min": (result.u, limits.input_min, -1),
        "input_max": (result.u, limits.input_max, 1),
        "move_max": (np.abs(result.move), limits.move_max, 1),
        "output_min": (prediction.min(axis=0), problem.output_min[:count], -1),
        "output_max": (prediction.max(axis=0), problem.output_max[:count], 1),
    }
    active = []
    for name, (value, limit, side) in touching.items():
        names = values["outputs" if name.startswith("output") else "inputs"]
        with np.errstate(invalid="ignore"):
            reached = np.isfinite(limit) & (side * (value - limit) >= -1e-7 * np.abs(limit) - 1e-14)
        active += [f"{name} {names[channel]}" for channel in np.flatnonzero(reached)]
    if (result.plan**2).sum() >= (1 - 1e-7) * problem.settings.limits.input_energy:
        active.append("input_energy")
    return active
