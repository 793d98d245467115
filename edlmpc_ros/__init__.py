"""Predictive control on the equivalent dynamic linearization model (EDLM-MPC)."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from edlmpc_ros.control.controller import Controller
    from edlmpc_ros.control.result import Status, StepResult
    from edlmpc_ros.control.settings import Limits, Settings
    from edlmpc_ros.errors import ConfigError
    from edlmpc_ros.model.equations import from_equations
    from edlmpc_ros.model.linear import LinearModel

__version__ = "0.1.0"

# Loaded on first use: the nodes must limit BLAS threads before NumPy is imported.
_MODULES = {
    "ConfigError": "errors",
    "Controller": "control.controller",
    "Limits": "control.settings",
    "LinearModel": "model.linear",
    "Settings": "control.settings",
    "Status": "control.result",
    "StepResult": "control.result",
    "from_equations": "model.equations",
}
__all__ = [
    "ConfigError",
    "Controller",
    "Limits",
    "LinearModel",
    "Settings",
    "Status",
    "StepResult",
    "from_equations",
]


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
