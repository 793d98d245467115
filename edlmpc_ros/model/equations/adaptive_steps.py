"""One sample of a flow with adaptive steps, for when accuracy matters more than time."""

import casadi as ca
import numpy as np

from edlmpc_ros.model.base import Array
from edlmpc_ros.model.casadi_call import Buffers
from edlmpc_ros.model.equations.fixed_steps import Integrators
from edlmpc_ros.model.equations.sampled_ode import Piece

_TOLERANCE = 1e-10
_STEPS = 8
_MAX_TRIALS = 20_000
# A state that slides along a jump, as under dry friction, never meets the tolerance. After so
# many trials that cross a kink, such spans are taken at a fixed share of the sample.
_PATIENCE = 80
_SLIDING = 1 / 128


class Precise:
    """Crosses a sample in spans, each by whichever of the two methods meets the tolerance."""

    def __init__(self, integrators: Integrators) -> None:
        self._integrators, self._flow = integrators, integrators.flow
        self._buffers = Buffers()
        self._trials: dict[bool, ca.Function] = {}

    def __call__(self, regressor: Array, k: int, constants: Array) -> Array:
        """Return z(k) from phi(k-1), or NaN if the solution does not get that far."""
        flow = self._flow
        x, start = regressor[flow.places], (k - 1) * flow.sample_time
        for piece in flow.pieces:
            drives = regressor[piece.places]
            x = self._cross(piece, x, drives, start + piece.start, constants)
        end = k * flow.sample_time
        return self._buffers.call(self._integrators.readout, x, drives, end, constants)[0].copy()

    def _cross(self, piece: Piece, x: Array, drives: Array, t: float, constants: Array) -> Array:
        done, span, kinks, stiff, rough = 0.0, piece.length, 0, False, False
        for trial in range(_MAX_TRIALS):
            sliding = rough and kinks > _PATIENCE and span < _SLIDING * piece.length
            span = _SLIDING * piece.length if sliding else span
            last = span >= piece.length - done
            span = piece.length - done if last else span
            arguments = (x, drives, t + done, span, constants)
            end, error, rough = self._try(stiff, arguments)
            if error > (1e3 if rough else 1e-5) or trial % 4 == 3:
                other = self._try(not stiff, arguments)
                if other[1] < error:
                    (end, error, rough), stiff = other, not stiff
            kinks += rough
            if sliding and error == np.inf:
                break
            if error <= _TOLERANCE or (sliding and error < np.inf):
                x, done = end, done + span
                if last:
                    return x
            span *= min(max(0.8 * (_TOLERANCE / max(error, 1e-300)) ** 0.2, 0.1), 4.0)
            if span < 1e-15 * max(done, 1e-6 * piece.length):
                if not rough or kinks > _PATIENCE:
                    break
                kinks += _PATIENCE
        return np.full(len(x), np.nan)

    def _try(self, stiff: bool, arguments: tuple[object, ...]) -> tuple[Array, float, bool]:
        if stiff not in self._trials:
            self._trials[stiff] = self._build(stiff)
        end, error, rough = self._buffers.call(self._trials[stiff], *arguments)
        return end.copy(), float(error[0]), bool(rough[0])

    def _build(self, stiff: bool) -> ca.Function:
        step = self._integrators.step(stiff)
        switches = ca.Function("switches", self._flow.arguments, [self._flow.switches])
        kind = ca.SX if step.n_instructions() < 1000 else ca.MX
        arguments = [kind.sym("argument", step.numel_in(index)) for index in range(5)]
        start, drives, t, span, constants = arguments
        rates, length = self._integrators.rates, span / (2 * _STEPS)
        coarse, x, path = start, start, []
        for index in range(_STEPS):
            coarse = step(coarse, drives, t + 2 * index * length, 2 * length, constants)
        for index in range(2 * _STEPS):
            x = step(x, drives, t + index * length, length, constants)
            path.append((x, drives, t + (index + 1) * length, constants))
        errors, rough = ca.fabs(x - coarse), kind(0)
        if self._flow.switches.numel():
            first = (start, drives, t, constants)
            before, slope, jump = switches(*first), rates(*first), 0 * x
            # A method can stand still beside a jump that only its inner stages cross.
            path.append((x + length * rates(*path[-1]), *path[-1][1:]))
            for point in path:
                crossed = ca.sum1(switches(*point) != before) > 0
                rough = ca.logic_or(rough, crossed)
                jump = ca.fmax(jump, crossed * ca.fabs(rates(*point) - slope))
            # Across a jump both solutions may be equally wrong, but by no more than this.
            errors += 0.1 * length * jump
        move = ca.fmin(ca.fabs(x - start), ca.fabs(coarse - start))
        errors /= ca.fmax(move, ca.fmin(ca.fabs(start), 1)) + 1e-4 * (ca.fabs(start) + 1)
        error = ca.if_else(ca.sum1(errors) < np.inf, ca.mmax(errors), np.inf)
        return ca.Function("trial", arguments, [x, ca.densify(error), ca.densify(rough)])
