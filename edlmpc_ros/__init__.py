"""Predictive control on the equivalent dynamic linearization model (EDLM-MPC)."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from edlmpc_ros.control.result import StepResult as StepResult
    from edlmpc_ros.design.analysis import analyze as analyze
    from edlmpc_ros.design.controller import Controller as Controller
    from edlmpc_ros.design.settling import load_scenario as load_scenario
    from edlmpc_ros.design.tuner import Aim as Aim
    from edlmpc_ros.design.tuner import tune as tune
    from edlmpc_ros.errors import ConfigError as ConfigError
    from edlmpc_ros.model.adaptive import Adaptation as Adaptation
    from edlmpc_ros.model.adaptive import AdaptiveModel as AdaptiveModel
    from edlmpc_ros.model.equations.from_text import from_equations as from_equations
    from edlmpc_ros.model.linear.model import LinearModel as LinearModel
    from edlmpc_ros.model.linear.state_space import from_state_space as from_state_space
    from edlmpc_ros.model.linear.transfer_function import (
        from_transfer_functions as from_transfer_functions,
    )
    from edlmpc_ros.model.python_function import PythonModel as PythonModel
    from edlmpc_ros.problem.settings import Excitation as Excitation
    from edlmpc_ros.problem.settings import Limits as Limits
    from edlmpc_ros.problem.settings import Settings as Settings
    from edlmpc_ros.scenario.estimate import save_estimate as save_estimate
    from edlmpc_ros.solve.status import Status as Status

__version__ = "0.1.0"

# Loaded on first use: the nodes must limit BLAS threads before NumPy is imported.
_MODULES = {
    "Adaptation": "model.adaptive",
    "AdaptiveModel": "model.adaptive",
    "Aim": "design.tuner",
    "ConfigError": "errors",
    "Controller": "design.controller",
    "Excitation": "problem.settings",
    "Limits": "problem.settings",
    "LinearModel": "model.linear.model",
    "PythonModel": "model.python_function",
    "Settings": "problem.settings",
    "Status": "solve.status",
    "StepResult": "control.result",
    "analyze": "design.analysis",
    "from_equations": "model.equations.from_text",
    "from_state_space": "model.linear.state_space",
    "from_transfer_functions": "model.linear.transfer_function",
    "load_scenario": "design.settling",
    "save_estimate": "scenario.estimate",
    "tune": "design.tuner",
}
__all__ = list(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
