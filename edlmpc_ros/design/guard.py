"""Keeping a live change from making a stable loop unstable."""

from dataclasses import replace

import numpy as np

from edlmpc_ros.control.controller import Controller
from edlmpc_ros.design.linear_loop import close_loop, format_radius
from edlmpc_ros.design.linearization import Linearization
from edlmpc_ros.errors import ConfigError
from edlmpc_ros.model.base import Model
from edlmpc_ros.model.linear.model import LinearModel
from edlmpc_ros.problem.settings import Settings

TUNING_HINT = "set settling_time, in seconds, to have one chosen for this plant"
_RELEVANT = (
    *("horizon", "control_horizon", "output_weight", "move_weight", "noise_filter"),
    *("input_weight", "terminal_cost"),
)


def instability(
    controller: Controller, settings: Settings, model: Model | None = None
) -> float | None:
    """Return the spectral radius at the present operating point, if it is known to be too large.

    Before the first measurement, that point is the initial state and input, and unknown if it
    depends on signals. `model` stands in for the controller's own.
    """
    model, regressor = model or controller.problem.model, controller.regressor
    if regressor is None:
        if model.signal_count and not isinstance(model, LinearModel):
            return None
        regressor = model.at_rest(model.initial_state, controller.problem.initial_input)
    try:
        slopes = Linearization.of(model, regressor, controller.k)
        loop = close_loop(slopes, settings, verdict_only=True)
        # A base that stands cannot move sideways, which is a pole at 1 under any tuning.
        parked = settings.planar and loop.spectral_radius < 1.001
        return None if loop.stable or parked else loop.spectral_radius
    except (ConfigError, np.linalg.LinAlgError):
        return None


def instability_warning(radius: float, at_defaults: bool) -> str:
    """Return what to tell a user whose loop is unstable from the start."""
    advice = (
        f"the tuning is the default one: {TUNING_HINT}" if at_defaults else "see edlmpc analyze"
    )
    return f"the loop is unstable here: spectral radius {format_radius(radius)}; {advice}"


def check_change(
    controller: Controller, old: Settings, new: Settings, new_model: Model | None = None
) -> None:
    """Refuse new settings, or a model with new constants, that are unstable unlike the old."""
    same_model = new_model is None or new_model.original is controller.model
    if same_model and replace(old, **{name: getattr(new, name) for name in _RELEVANT}) == old:
        return
    radius = instability(controller, new, new_model)
    if radius is not None and instability(controller, old) is None:
        raise ConfigError(
            f"the loop would be unstable at the present operating point: spectral radius "
            f"{format_radius(radius)}; set stability_guard to false to allow it"
        )
