"""Peak sensitivity, margins and noise gain of a stable loop."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.integrate import trapezoid
from scipy.optimize import brentq, minimize_scalar

from edlmpc_ros.design.linear_loop import LinearLoop
from edlmpc_ros.model.base import Array

# What a loop has to bear: the plant's gain times each of these, with commands a sample late.
WRONG_GAINS = (1.2, 0.8)


def opposing(load: Array, held: Array, gain: float) -> Array:
    """Return a load of the worse sign: like a low gain, it asks for more of the `held` input."""
    return np.where((held > 0) & (gain < 1), -load, load)


@dataclass(frozen=True)
class Margins:
    """How far one input's loop is from instability while the others stay closed; the worst input.

    The gain may grow by the factor `gain` or shrink to `gain_reduction`. `phase` is in degrees and
    `delay` in samples.
    """

    gain: float
    gain_reduction: float
    phase: float
    delay: float


class Robustness:
    """The loop's frequency responses, on `angles` in radians a sample. More `points` are slower."""

    def __init__(self, loop: LinearLoop, points: int = 1500) -> None:
        self._loop = loop
        even = np.linspace(0, math.pi, points // 3 + 8 * loop.depth)[1:]
        slowest = min(max(1 - loop.spectral_radius, 1e-7), 0.1)
        self.angles = np.union1d(np.geomspace(1e-2 * slowest, 3.0, points), even)
        measured = loop.model.model.measured[: loop.outputs]
        self._tracked = np.flatnonzero(loop.units * measured)
        # No loop passes through an output with no sensor, so the inputs have to speak for it.
        self._at_inputs = bool(loop.units[~measured].any())
        self._units = loop.units[self._tracked]

    @cached_property
    def _from_noise(self) -> Array:
        return self._loop.frequency_response("noise", self.angles)

    @cached_property
    def _from_load(self) -> Array:
        return self._loop.frequency_response("load", self.angles)[:, self._loop.outputs :]

    def loop_peaks(self) -> tuple[Array, Array]:
        """Return the peak sensitivity at each output and each input, the other loops closed."""
        parts = self._from_noise[:, : self._loop.outputs], self._from_load
        outputs, inputs = (np.abs(1 + np.einsum("aii->ai", part)).max(axis=0) for part in parts)
        return outputs, inputs

    def reserve(self) -> float:
        """Return the least share of its distance from instability that the loop keeps, or 0.

        That is under `WRONG_GAINS` on all inputs at once, on time or a sample late.
        """
        modes, least = np.linalg.eigvals(self._from_load), math.inf
        for gain in WRONG_GAINS:
            for late in (0, 1):
                factors = 1 - (gain * np.exp(-1j * late * self.angles)[:, None] - 1) * modes
                # Nyquist: the loop stays stable if their product does not go round the origin.
                turn = np.unwrap(np.angle(factors.prod(axis=1)))[-1]
                least = min(least, float(np.abs(factors).min()) * (abs(turn) < 1))
        return least

    @cached_property
    def sensitivity(self) -> Array:
        """The output sensitivity's largest singular value, with outputs in the units of Q."""
        return self._size(self.angles, self._from_noise)

    def peak_sensitivity(self) -> float:
        """Return the sensitivity's maximum, found between the grid's points too."""
        best = int(self.sensitivity.argmax())
        near = self.angles[max(best - 1, 0) : best + 2]
        found = minimize_scalar(
            lambda angle: -self._size(np.array([angle]))[0],
            bounds=(near[0], near[-1]),
            method="bounded",
            options={"xatol": 1e-5 * near[0]},
        )
        return float(max(-found.fun, self.sensitivity[best]))

    def noise_gains(self, noise: "Array | float" = 1.0) -> tuple[Array, Array]:
        """Return the standard deviation of each input and of its moves under the sensors' noise."""
        power = (np.abs(self._from_noise[:, self._loop.outputs :] * noise) ** 2).sum(axis=2)
        difference = 2 - 2 * np.cos(self.angles)[:, None]
        inputs, moves = (trapezoid(p, self.angles, axis=0) for p in (power, power * difference))
        return np.sqrt(inputs / math.pi), np.sqrt(moves / math.pi)

    def margins(self) -> Margins:
        """Return the margins at the plant's inputs."""
        # S = 1 / (1 + L) stays bounded. L is real where S is, and |L| = 1 at Re S = 1/2.
        gains, phases, delays = [0.0, math.inf], [math.inf], [math.inf]
        on_grid = self._loop.input_sensitivity(self.angles)
        for channel, values in enumerate(on_grid.T):
            real = [value for _, value in self._crossings(channel, values, np.imag)]
            ends = self._loop.input_sensitivity(np.array([0, math.pi]))[:, channel]
            gains += [s.real / (s.real - 1) for s in (*real, *ends) if abs(s * (s - 1)) > 1e-9]
            for angle, value in self._crossings(channel, values, lambda s: np.real(s) - 0.5):
                phase = float(np.angle(1 - 1 / value))
                phases.append(abs(math.degrees(phase)))
                delays.append(phase % math.tau / angle)
        return Margins(
            min(gain for gain in gains if gain > 1),
            max(gain for gain in gains if gain < 1),
            min(phases),
            min(delays),
        )

    def _size(self, angles: Array, from_noise: "Array | None" = None) -> Array:
        size = np.zeros(len(angles))
        if len(self._tracked):
            if from_noise is None:
                from_noise = self._loop.frequency_response("noise", angles)
            size = self._size_at_outputs(from_noise)
        if self._at_inputs:
            size = np.maximum(size, np.abs(self._loop.input_sensitivity(angles)).max(axis=1))
        return size

    def _size_at_outputs(self, from_noise: Array) -> Array:
        count, tracked = self._loop.outputs, self._tracked
        matrix = (np.eye(count) + from_noise[:, :count])[:, tracked][:, :, tracked]
        if len(tracked) == 1:
            return np.abs(matrix[:, 0, 0])
        return np.linalg.norm(self._units[:, None] * matrix / self._units, 2, axis=(1, 2))

    def _crossings(
        self, channel: int, values: Array, measure: Callable[[Array], Array]
    ) -> Iterator[tuple[float, complex]]:
        def value(angle: float) -> Array:
            return self._loop.input_sensitivity(np.array([angle]))[0, channel]

        signs = np.sign(measure(values))
        for index in np.flatnonzero(signs[:-1] * signs[1:] < 0):
            low, high = self.angles[index : index + 2]
            if measure(value(low)) * measure(value(high)) < 0:
                angle = brentq(lambda at: measure(value(at)), low, high, xtol=1e-14)
                yield angle, complex(value(angle))
