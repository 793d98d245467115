"""The closed loop in state space, for all that polynomials cannot hold."""

from functools import cached_property

import numpy as np

from edlmpc_ros.design.linear_loop import LinearLoop, Realization, spare_directions
from edlmpc_ros.design.linearization import Linearization
from edlmpc_ros.design.polynomial import Polynomial
from edlmpc_ros.design.state_law import state_law
from edlmpc_ros.design.state_system import StateSystem
from edlmpc_ros.model.base import Array
from edlmpc_ros.problem.settings import Settings

# Only these sources move the channels that no input reaches.
_AT_PLANT = ("disturbance", "compensated")


class StateLoop(LinearLoop):
    """The state is the plant's regressor, then the controller's own.

    A constant or another lasting mode that no input reaches is a signal from outside, and no pole
    of the loop. With `all_known` the controller reads the plant's channels, which must be the
    model's; that leaves out the estimator's poles, which are stable by design.
    """

    def __init__(
        self,
        model: Linearization,
        settings: Settings,
        plant: Linearization,
        all_known: bool = False,
    ) -> None:
        super().__init__(model, settings, plant)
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
        spare = inputs - spare_directions(law.pulls)[0]
        if spare and (divided := self._steered.without_sums(spare)):
            self._steered, self.neutral_modes = divided, spare

    @cached_property
    def poles(self) -> Array:
        poles = np.r_[self._steered.matrix.roots(), self.plant.unreached_poles[0]]
        return poles[np.argsort(-np.abs(poles), kind="stable")]

    def _eigenvalues(self) -> Array:
        return np.r_[np.linalg.eigvals(self._steered.a), self.plant.unreached_poles[0]]

    def frequency_response(self, source: str, angles: Array) -> Array:
        system = self._whole if self._checked(source) in _AT_PLANT else self._steered
        return system.at(source, angles)

    def respond(self, source: str, signal: Array) -> Array:
        return self._whole.respond(self._checked(source), np.asarray(signal, float))

    def _follow_ramp(self) -> tuple[Array, Array]:
        return self._steered.follow_ramp("reference")

    def _realize(self, source: str) -> list[Realization]:
        if source != "loop":
            return [self._whole.realize(self._checked(source))]
        law, a, outputs = self._law, self._open, self.outputs
        b = law.by_reading[:, :outputs]
        by_input = np.eye(len(a), self.inputs, -self.plant.model.input_start)
        return [
            (law.a, b, -law.a[law.command], -b[law.command]),
            (a, by_input, a[:outputs], by_input[:outputs]),
        ]
