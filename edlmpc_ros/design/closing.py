"""Closing the loop in the form that suits a model, a plant and the settings."""

import math

from edlmpc_ros.control.controller import working_form
from edlmpc_ros.design.linear_loop import LinearLoop
from edlmpc_ros.design.linearization import Linearization
from edlmpc_ros.design.polynomial_loop import PolynomialLoop
from edlmpc_ros.design.state_loop import StateLoop
from edlmpc_ros.problem.settings import Settings, numbers

# The paper's prediction matrices lose as many digits as a pole grows by over the horizon.
_MAX_GROWTH = 1e4


def close_loop(
    model: Linearization,
    settings: Settings,
    plant: Linearization | None = None,
    verdict_only: bool = False,
) -> LinearLoop:
    """Return the controller for `model` around `plant`, which by default is the model itself.

    With `verdict_only`, only `stable` and a spectral radius of 1 or more can be relied on.
    """
    model = _accurate(model, settings)
    plant = _accurate(plant, settings) if plant else model
    # A difference equation mixes the signals' own modes in with those that the inputs steer.
    if plant.model.signal_count and len(plant.realized().unreached_poles[1]):
        plant = plant.realized()
    plain = not (
        model.model.estimated
        or plant.model.channel_count > plant.model.output_count
        or settings.terminal_cost
        or numbers("weights.input", settings.input_weight).any()
        or len(plant.unreached_poles[1])
        or settings.horizon * math.log(max(model.radius, 1)) > math.log(_MAX_GROWTH)
    )
    if plain:
        return PolynomialLoop(model, settings, plant)
    return StateLoop(model, settings, plant, verdict_only and plant is model)


def _accurate(slopes: Linearization, settings: Settings) -> Linearization:
    return slopes if working_form(slopes.model, settings) is slopes.model else slopes.realized()
