"""What is known of a closed loop while no limit is active."""

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from edlmpc_ros.design.linearization import Linearization
from edlmpc_ros.design.polynomial import Polynomial
from edlmpc_ros.errors import ConfigError
from edlmpc_ros.model.base import Array
from edlmpc_ros.problem.problem import Problem
from edlmpc_ros.problem.settings import Limits, Settings

Realization: TypeAlias = "tuple[Array, Array, Array, Array]"

SOURCES = ("reference", "setpoint", "disturbance", "compensated", "noise")
# A pole this near the unit circle counts as on it.
_MARGINAL = 1e-9


class LinearLoop(ABC):
    """The controller for `model` under `settings`, around `plant`. `close_loop` builds one.

    Of the `SOURCES`, "reference" is y* known N samples ahead, and "setpoint" is y* held over the
    horizon. "disturbance" is an unknown w, (48); "compensated" is w with its preview, (45).
    "noise" is added to the measurement. The further source "load" is added to the plant's inputs.

    Where there are more inputs than tracked outputs, the spare combinations stay where they are.
    Those `neutral_modes` at z = 1 cannot be excited, and are divided out. `depth` is about how many
    samples the loop looks back.
    """

    depth: int
    neutral_modes = 0

    def __init__(self, model: Linearization, settings: Settings, plant: Linearization) -> None:
        self.model, self.plant = model, plant
        self.problem = Problem(model.model, replace(settings, limits=Limits(), constraints=()))
        self.outputs, self.inputs = model.model.output_count, model.model.input_count

    @property
    def units(self) -> Array:
        """What makes the outputs comparable: the root of each one's mean weight."""
        return np.sqrt(self.problem.output_weight.reshape(-1, self.outputs).mean(axis=0))

    @property
    @abstractmethod
    def poles(self) -> Array:
        """The poles other than zero, the largest first."""

    @cached_property
    def spectral_radius(self) -> float:
        """The size of the largest pole."""
        radius = np.abs(self._eigenvalues()).max(initial=0)
        # Only a small radius can be mere scatter of the poles at the origin.
        return float(radius if radius > 0.8 else np.abs(self.poles).max(initial=0))

    @property
    def stable(self) -> bool:
        """Whether outputs and inputs all stay bounded."""
        return self.spectral_radius < 1 - _MARGINAL

    @abstractmethod
    def frequency_response(self, source: str, angles: Array) -> Array:
        """Return [y; u] over the source at z = exp(j angle), (angles, rows, outputs)."""

    def input_sensitivity(self, angles: Array) -> Array:
        """Return the diagonal of the sensitivity at the plant's inputs, (angles, inputs)."""
        return 1 + np.einsum("aii->ai", self.frequency_response("load", angles)[:, self.outputs :])

    @abstractmethod
    def respond(self, source: str, signal: Array) -> Array:
        """Return [y; u] for a signal, (samples, outputs), that starts at least N samples late."""

    def steady_errors(self) -> tuple[Array, Array]:
        """Return (20) for a unit step and for a ramp of 1 a sample, each (outputs, references)."""
        rate, offset = self._follow_ramp()
        return np.eye(self.outputs) - rate[: self.outputs], -offset[: self.outputs]

    def minimum_variance_polynomial(self) -> Polynomial | None:
        """Return T1 of Performance Analysis 2, (23) and (52), or None where that does not hold.

        It needs an exact model, N equal to every input's dead time, and one lambda. It leaves out
        the filter's poles.
        """
        return None

    def to_control(self, source: str, sample_time: float = 1.0) -> Any:
        """Return a python-control system from a source to [y; u].

        With a preview, its input is the signal N samples ahead. The source "loop" gives the open
        loop at the plant's input, for negative feedback.
        """
        try:
            import control
        except ImportError:
            raise ConfigError("this needs python-control: install the 'control' extra") from None
        first, *inner = (control.ss(*part, sample_time) for part in self._realize(source))
        return first * inner[0] if inner else first

    @abstractmethod
    def _eigenvalues(self) -> Array:
        """Return the poles, among them those that rounding has scattered from zero."""

    @abstractmethod
    def _follow_ramp(self) -> tuple[Array, Array]:
        """Return the rate and the offset of [y; u] under the reference y* = k."""

    @abstractmethod
    def _realize(self, source: str) -> list[Realization]:
        """Return the system from a source, or for "loop" the controller and the plant."""

    @staticmethod
    def _checked(source: str) -> str:
        if source not in (*SOURCES, "load"):
            raise ConfigError(f"source: expected one of {', '.join(SOURCES)}, got {source!r}")
        return source


def spare_directions(pulls: Array) -> tuple[int, Array]:
    """Return how many combinations of the moves some error drives, and all, with those first."""
    scale = np.abs(pulls).max(axis=1, keepdims=True)
    scale[scale == 0] = 1
    scaled = pulls / scale
    directions, values, _ = np.linalg.svd(scaled / np.maximum(np.abs(scaled).max(axis=0), 1e-300))
    return int((values > 1e-10).sum()), (directions / scale).T


def format_radius(radius: float) -> str:
    """Write a spectral radius so that its side of 1 shows, however fast the sampling is."""
    texts = (f"{radius:.{digits}g}" for digits in (4, 6, 8, 10))
    return next((text for text in texts if text != "1"), "1")
