"""The closed loop of Performance Analysis 1, (18) and (45), while no limit is active."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from edlmpc_ros.control.controller import working_form
from edlmpc_ros.design.linearization import Linearization
from edlmpc_ros.design.polynomial import Polynomial
from edlmpc_ros.design.state_law import state_law
from edlmpc_ros.design.state_system import StateSystem
from edlmpc_ros.errors import ConfigError
from edlmpc_ros.model.base import Array
from edlmpc_ros.problem.problem import Problem
from edlmpc_ros.problem.settings import Limits, Settings

SOURCES = ("reference", "setpoint", "disturbance", "compensated", "noise")
# Only these sources move the channels that no input reaches.
_AT_PLANT = ("disturbance", "compensated")
# A pole this near the unit circle counts as on it.
_MARGINAL = 1e-9


class LinearLoop:
    """The controller for `model` under `settings`, around `plant`. `close_loop` builds one.

    Of the `SOURCES`, "reference" is y* known N samples ahead, and "setpoint" is y* held over the
    horizon. "disturbance" is an unknown w, (48); "compensated" is w with its preview, (45).
    "noise" is added to the measurement. The further source "load" is added to the plant's inputs.

    Where there are more inputs than tracked outputs, the spare combinations stay where they are.
    Those `neutral_modes` at z = 1 cannot be excited, and are divided out. `depth` is about how many
    samples the loop looks back.

    The state is the plant's regressor, then the controller's own. A constant or another lasting
    mode that no input reaches is a signal from outside, and no pole of the loop. With `all_known`
    the controller reads the plant's channels, which must be the model's; that leaves out the
    estimator's poles, which are stable by design.
    """

    neutral_modes = 0

    def __init__(
        self, model: Linearization, settings: Settings, plant: Linearization, all_known: bool
    ) -> None:
        self.model, self.plant = model, plant
        self.problem = Problem(model.model, replace(settings, limits=Limits(), constraints=()))
        self.outputs, self.inputs = model.model.output_count, model.model.input_count
        law = self._law = state_law(self.problem, model, all_known)
        form, outputs, inputs = plant.model, self.outputs, self.inputs
        channels, start, size = form.channel_count, form.input_start, form.signal_start
        self.depth = sum(
            max(one.model.output_order, one.model.input_order) for one in (model, plant)
        )

        a = self._open = np.zeros((size, size))
        a[:start, :start] = np.eye(start, k=-channels)
        a[start:, start:] = np.eye(size - start, k=-inputs)
        a[:channels] = plant.jacobian[:, :size]
        # Within a sample the plant moves, the controller reads it, and the plant gets the command.
        total, read = size + len(law.a), channels if all_known else outputs
        by_law = np.eye(total, len(law.a), -size)
        by_law[start + np.arange(inputs), law.command] = 1
        by_plant = np.eye(total, size)
        by_plant[:, :read] += by_law @ law.by_reading[:, :read]
        closed = np.hstack((by_plant @ a, by_law @ law.a))

        reference, estimate = (
            Polynomial(by_law @ part.terms, part.lead)
            for part in (law.by_reference, law.by_estimate)
        )
        disturbance = Polynomial(by_plant[None, :, :outputs])
        forcing = {
            "reference": reference,
            "setpoint": Polynomial(reference.terms.sum(axis=0)[None]),
            "disturbance": disturbance,
            "compensated": disturbance + estimate,
            "noise": Polynomial((by_law @ law.by_reading[:, :outputs])[None]),
            "load": Polynomial(np.eye(total, inputs, -start)[None]),
        }
        shown = np.r_[:outputs, size + law.command]
        self._whole = self._steered = StateSystem(closed, forcing, shown)
        if plant.unreached.any():
            closed[:, np.flatnonzero(np.resize(plant.unreached, start))] = 0
            self._steered = StateSystem(closed, forcing, shown)
        spare = inputs - _driven(law.pulls)
        if spare and (divided := self._steered.without_sums(spare)):
            self._steered, self.neutral_modes = divided, spare

    @property
    def units(self) -> Array:
        """What makes the outputs comparable: the root of each one's mean weight."""
        return np.sqrt(self.problem.output_weight.reshape(-1, self.outputs).mean(axis=0))

    @cached_property
    def poles(self) -> Array:
        """The poles other than zero, the largest first."""
        poles = np.r_[self._steered.matrix.roots(), self.plant.unreached_poles[0]]
        return poles[np.argsort(-np.abs(poles), kind="stable")]

    @cached_property
    def spectral_radius(self) -> float:
        """The size of the largest pole."""
        poles = np.r_[np.linalg.eigvals(self._steered.a), self.plant.unreached_poles[0]]
        radius = np.abs(poles).max(initial=0)
        # Only a small radius can be mere scatter of the poles at the origin.
        return float(radius if radius > 0.8 else np.abs(self.poles).max(initial=0))

    @property
    def stable(self) -> bool:
        """Whether outputs and inputs all stay bounded."""
        return self.spectral_radius < 1 - _MARGINAL

    def frequency_response(self, source: str, angles: Array) -> Array:
        """Return [y; u] over the source at z = exp(j angle), (angles, rows, outputs)."""
        system = self._whole if self._checked(source) in _AT_PLANT else self._steered
        return system.at(source, angles)

    def input_sensitivity(self, angles: Array) -> Array:
        """Return the diagonal of the sensitivity at the plant's inputs, (angles, inputs)."""
        return 1 + np.einsum("aii->ai", self.frequency_response("load", angles)[:, self.outputs :])

    def respond(self, source: str, signal: Array) -> Array:
        """Return [y; u] for a signal, (samples, outputs), that starts at least N samples late."""
        return self._whole.respond(self._checked(source), np.asarray(signal, float))

    def steady_errors(self) -> tuple[Array, Array]:
        """Return (20) for a unit step and for a ramp of 1 a sample, each (outputs, references)."""
        rate, offset = self._steered.follow_ramp("reference")
        return np.eye(self.outputs) - rate[: self.outputs], -offset[: self.outputs]

    def minimum_variance_polynomial(self) -> Polynomial | None:
        """Return T1 of Performance Analysis 2, (23) and (52), or None where that does not hold.

        It needs an exact model, N equal to every input's dead time, and one lambda. It leaves out
        the filter's poles.
        """
        problem, model = self.problem, self.model.model
        weights, extended = problem.move_weight, problem.settings.terminal_cost or model.estimated
        if self.plant is not self.model or (model.delays.min(axis=0) != problem.horizon).any():
            return None
        if extended or problem.input_weight.any() or (weights != weights[0]).any():
            return None
        if not weights[0] and self.inputs != self.outputs:
            return None
        a, b = self.model.polynomials()
        first = b.terms[problem.horizon - 1 :]
        gain = first[0].T * problem.output_weight[-self.outputs :]
        moved = Polynomial.scalar([weights[0], -weights[0]], self.outputs) @ a
        return moved + Polynomial(first @ gain)

    def to_control(self, source: str, sample_time: float = 1.0) -> Any:
        """Return a python-control system from a source to [y; u].

        With a preview, its input is the signal N samples ahead. The source "loop" gives the open
        loop at the plant's input, for negative feedback.
        """
        try:
            import control
        except ImportError:
            raise ConfigError("this needs python-control: install the 'control' extra") from None
        if source != "loop":
            return control.ss(*self._whole.realize(self._checked(source)), sample_time)
        law, a, outputs = self._law, self._open, self.outputs
        b = law.by_reading[:, :outputs]
        by_input = np.eye(len(a), self.inputs, -self.plant.model.input_start)
        controller = control.ss(law.a, b, -law.a[law.command], -b[law.command], sample_time)
        return controller * control.ss(a, by_input, a[:outputs], by_input[:outputs], sample_time)

    @staticmethod
    def _checked(source: str) -> str:
        if source not in (*SOURCES, "load"):
            raise ConfigError(f"source: expected one of {', '.join(SOURCES)}, got {source!r}")
        return source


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
    return LinearLoop(model, settings, plant, verdict_only and plant is model)


def _accurate(slopes: Linearization, settings: Settings) -> Linearization:
    return slopes if working_form(slopes.model, settings) is slopes.model else slopes.realized()


def _driven(pulls: Array) -> int:
    """Return how many combinations of the moves some error drives."""
    scaled = pulls / np.maximum(np.abs(pulls).max(axis=1, keepdims=True), 1e-300)
    scaled /= np.maximum(np.abs(scaled).max(axis=0), 1e-300)
    return int((np.linalg.svd(scaled, compute_uv=False) > 1e-10).sum())


def format_radius(radius: float) -> str:
    """Write a spectral radius so that its side of 1 shows, however fast the sampling is."""
    texts = (f"{radius:.{digits}g}" for digits in (4, 6, 8, 10))
    return next((text for text in texts if text != "1"), "1")
