"""The closed loop of Performance Analysis 1, (18) and (45), in the paper's polynomials."""

from functools import cached_property

import numpy as np

from edlmpc_ros.design.linear_loop import LinearLoop, Realization, spare_directions
from edlmpc_ros.design.linearization import Linearization
from edlmpc_ros.design.polynomial import Polynomial
from edlmpc_ros.estimate.noise_filter import FILTER_DEGREE, filter_polynomial
from edlmpc_ros.model.base import Array
from edlmpc_ros.problem.settings import Settings
from edlmpc_ros.solve.gain import move_gain


class PolynomialLoop(LinearLoop):
    """The loop where every channel is measured and the cost is the paper's.

    With the plant A y = B u + w and the law R u = -S y + (terms in y* and the estimate of w), the
    loop is `matrix`(z) [y; u] = forcing. Its determinant is T of (19) and (46), and its roots
    include the modes that show only in u.
    """

    def __init__(self, model: Linearization, settings: Settings, plant: Linearization) -> None:
        super().__init__(model, settings, plant)
        problem, outputs, inputs = self.problem, self.outputs, self.inputs
        state, move, disturbance = model.matrices(problem.horizon)
        free = problem.variables.step * inputs + problem.variables.channel
        gain = move_gain(move[:, free], problem.output_weight, problem.move_weight)[:inputs]

        def by_step(matrix: Array, width: int) -> Array:
            return matrix.reshape(inputs, -1, width).swapaxes(0, 1)

        feedback, start = gain @ state, model.model.input_start
        on_reference, on_disturbance = by_step(gain, outputs), by_step(gain @ disturbance, outputs)
        on_output = on_reference.sum(axis=0)
        dy, du = (Polynomial.scalar([1, -1], size) for size in (outputs, inputs))
        filter_terms = filter_polynomial(model.model, settings.noise_filter)
        t = Polynomial.scalar(np.r_[1, filter_terms], inputs)
        # The error expected at k+i is (t_i + t_(i+1)/z + ...) / T times the present one.
        on_error = Polynomial(np.zeros((1, inputs, outputs)))
        for step, block in enumerate(on_disturbance[:FILTER_DEGREE]):
            on_error += Polynomial(np.multiply.outer(filter_terms[step:], block))
        a, b = model.polynomials()
        past_moves = np.concatenate((np.eye(inputs)[None], by_step(feedback[:, start:], inputs)))
        past_outputs = Polynomial(by_step(feedback[:, :start], outputs)) @ dy
        law = [
            t @ (Polynomial(on_output[None]) + past_outputs) + on_error @ a @ dy,
            (t @ Polynomial(past_moves) - on_error @ b) @ du,
            t @ Polynomial(on_reference[::-1], problem.horizon),
            t @ Polynomial(on_output[None]),
            (on_error - t @ Polynomial(on_disturbance[::-1], problem.horizon)) @ dy,
        ]
        # S(1) is T(1) times the gain on the error, but its large terms cancel with rounding, which
        # would show as a steady error.
        law[0].terms[0] += law[3].terms.sum(axis=0) - law[0].terms.sum(axis=0)
        self.neutral_modes, law = _without_neutral_modes(on_output, law)
        self.s, self.r, self._preview, self._setpoint, self._estimate = law
        self.a, self.b = self.plant.polynomials()
        self.matrix = Polynomial.blocks([[self.a, -self.b], [self.s, self.r]])
        self.depth = len(self.matrix.terms)

    @cached_property
    def poles(self) -> Array:
        return self.matrix.roots()

    def _eigenvalues(self) -> Array:
        return np.linalg.eigvals(self.matrix.companion())

    def forcing(self, source: str) -> Polynomial:
        """Return the right-hand side for a source."""
        identity = Polynomial.scalar([1.0], self.outputs)
        no_plant = Polynomial(np.zeros((1, self.outputs, self.outputs)))
        sides = {
            "reference": (no_plant, self._preview),
            "setpoint": (no_plant, self._setpoint),
            "disturbance": (identity, Polynomial(np.zeros((1, self.inputs, self.outputs)))),
            "compensated": (identity, self._estimate),
            "noise": (no_plant, -self.s),
            "load": (self.b, Polynomial(np.zeros((1, self.inputs, self.inputs)))),
        }
        return Polynomial.blocks([[side] for side in sides[self._checked(source)]])

    def frequency_response(self, source: str, angles: Array) -> Array:
        return np.linalg.solve(self.matrix.at(angles), self.forcing(source).at(angles))

    def respond(self, source: str, signal: Array) -> Array:
        return self.matrix.respond(self.forcing(source), np.asarray(signal, float))

    def _follow_ramp(self) -> tuple[Array, Array]:
        return self.matrix.follow_ramp(self.forcing("reference"))

    def minimum_variance_polynomial(self) -> Polynomial | None:
        problem, model = self.problem, self.model.model
        weights = problem.move_weight
        if self.plant is not self.model or (model.delays.min(axis=0) != problem.horizon).any():
            return None
        if (weights != weights[0]).any() or (not weights[0] and self.inputs != self.outputs):
            return None
        first = self.b.terms[problem.horizon - 1 :]
        gain = first[0].T * problem.output_weight[-self.outputs :]
        moved = Polynomial.scalar([weights[0], -weights[0]], self.outputs) @ self.a
        return moved + Polynomial(first @ gain)

    def _realize(self, source: str) -> list[Realization]:
        if source == "loop":
            return [self.r.realize(self.s), self.a.realize(self.b)]
        return [self.matrix.realize(self.forcing(source))]


def _without_neutral_modes(on_output: Array, law: list[Polynomial]) -> tuple[int, list[Polynomial]]:
    """Divide 1 - 1/z out of the combinations of the law's rows that no tracking error drives."""
    rank, combinations = spare_directions(on_output)
    if rank == len(on_output):
        return 0, law
    divided = []
    for part in law:
        terms = combinations @ part.terms
        terms[:, rank:] = terms[:, rank:].cumsum(axis=0)
        terms[-1, rank:] = 0
        divided.append(Polynomial(terms, part.lead))
    return len(on_output) - rank, divided
