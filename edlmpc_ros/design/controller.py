"""The controller as users import it, which can also be read from a parameter file."""

import os
from collections.abc import Mapping
from typing import Any

from edlmpc_ros.control import controller
from edlmpc_ros.design.settling import load_scenario
from edlmpc_ros.model.base import Model
from edlmpc_ros.model.equations.inequality import check_constants
from edlmpc_ros.problem.settings import Settings


class Controller(controller.Controller):
    """EDLM-MPC for one `model` under `settings`. Call `step` once for each sample."""

    def __init__(self, model: Model, settings: Settings | None = None) -> None:
        super().__init__(model, settings)
        if model.names.in_equations:
            check_constants(model, model.constants, self.settings.constraints)

    @classmethod
    def from_file(
        cls, scenario: str | os.PathLike[str], overrides: Mapping[str, Any] | None = None
    ) -> "Controller":
        """Build the controller of a parameter file or shipped `scenario`.

        `overrides` replaces parameters by name, as in {"weights.move": 0.1}.
        """
        loaded = load_scenario(scenario, overrides)
        return cls(loaded.model(), loaded.settings())
