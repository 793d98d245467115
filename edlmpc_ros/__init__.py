"""Predictive control on the equivalent dynamic linearization model (EDLM-MPC)."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from edlmpc_ros.control.controller import Controller
    from edlmpc_ros.control.excitation import Excitation
    from edlmpc_ros.control.result import Status, StepResult
    from edlmpc_ros.control.settings import Limits, Settings
    from edlmpc_ros.design.analysis import analyze
    from edlmpc_ros.design.tuner import Aim, tune
    from edlmpc_ros.errors import ConfigError
    from edlmpc_ros.model.adaptive import Adaptation, AdaptiveModel
    from edlmpc_ros.model.equations import from_equations
    from edlmpc_ros.model.linear import LinearModel
    from edlmpc_ros.model.python import PythonModel
    from edlmpc_ros.model.state_space import from_state_space
    from edlmpc_ros.model.transfer_function import from_transfer_functions
    from edlmpc_ros.scenario.estimate import save_estimate
    from edlmpc_ros.scenario.scenario import load_scenario

__version__ = "0.1.0"

# Loaded on first use: the nodes must limit BLAS threads before NumPy is imported.
_MODULES = {
    "Adaptation": "model.adaptive",
    "AdaptiveModel": "model.adaptive",
    "Excitation": "control.excitation",
    "save_estimate": "scenario.estimate",
    "Aim": "design.tuner",
    "analyze": "design.analysis",
    "load_scenario": "scenario.scenario",
    "tune": "design.tuner",
    "ConfigError": "errors",
    "Controller": "control.controller",
    "Limits": "control.settings",
    "LinearModel": "model.linear",
    "PythonModel": "model.python",
    "Settings": "control.settings",
    "Status": "control.result",
    "StepResult": "control.result",
    "from_equations": "model.equations",
    "from_state_space": "model.state_space",
    "from_transfer_functions": "model.transfer_function",
}
__all__ = [
    "Adaptation",
    "AdaptiveModel",
    "Aim",
    "ConfigError",
    "Controller",
    "Excitation",
    "Limits",
    "LinearModel",
    "PythonModel",
    "Settings",
    "Status",
    "StepResult",
    "analyze",
    "from_equations",
    "from_state_space",
    "from_transfer_functions",
    "load_scenario",
    "save_estimate",
    "tune",
]


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
