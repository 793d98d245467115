"""Differential equations over one sample: what drives them when, and what is read out."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import linalg

from edlmpc_ros.errors import ConfigError
from edlmpc_ros.model.base import Array
from edlmpc_ros.model.channels import checked_shape
from edlmpc_ros.model.equations.substitution import Expansion, column
from edlmpc_ros.model.equations.symbolic import dependence
from edlmpc_ros.model.equations.system import System


@dataclass(frozen=True)
class Piece:
    """Seconds of a sample in which the drives are the regressor's entries at `places`."""

    start: float
    length: float
    places: list[int]


class Flow:
    """dx/dt = `rates` and z = `readout`, both of the `arguments` (x, drives, t, constants).

    x lies at `places` in the regressor. Dead times cut the sample into `pieces`. `reach` marks the
    entries of the regressor on which each of x comes to depend.
    """

    def __init__(
        self,
        system: System,
        expansion: Expansion,
        delays: Sequence[tuple[int, float]],
        sample_time: float,
    ) -> None:
        self.sample_time = sample_time
        state, drives = expansion.symbols(system.states), expansion.symbols(system.drives)
        self.arguments = [state, drives, expansion.clock, expansion.constants]
        self.places = [system.channels.index(name) for name in system.states]
        channels = [expansion.values[name] for name in system.channels]
        self.rates = column([channels[place] for place in self.places])
        for index, place in enumerate(self.places):
            channels[place] = state[index]
        self.readout = column(channels)
        self.switches = column(expansion.record.switches)

        counts = (len(channels), len(system.inputs), len(system.signals))
        lags = [1 + whole + (fraction > 0) for whole, fraction in delays]
        orders = (1, max(lags[: counts[1]]), max(lags[counts[1] :], default=1))
        self.shape = checked_shape(counts, orders, len(system.outputs))
        signal_start = counts[0] + counts[1] * orders[1]
        self.size = signal_start + counts[2] * orders[2]
        newest = [*range(counts[0], counts[0] + counts[1]), *range(signal_start, self.size)]
        strides = [counts[1]] * counts[1] + [counts[2]] * counts[2]
        fractions = [round(fraction, 12) for _, fraction in delays]
        self.pieces = [
            Piece(
                start * sample_time,
                (end - start) * sample_time,
                [
                    newest[drive] + strides[drive] * (whole + (start < fractions[drive]))
                    for drive, (whole, _) in enumerate(delays)
                ],
            )
            for start, end in pairwise(sorted({0.0, 1.0, *fractions}))
        ]
        self.structure = self._structure()

    def _structure(self) -> Array:
        """Mark what the exact solution depends on, which covers every way of sampling it."""
        state, drives = self.arguments[:2]
        reach = dependence(self.rates, state) | np.eye(len(self.places), dtype=bool)
        for _ in range(len(reach).bit_length()):
            reach = reach @ reach
        marks = np.zeros((len(reach), self.size), bool)
        marks[:, self.places] = reach
        for piece in self.pieces:
            marks[:, piece.places] |= reach @ dependence(self.rates, drives)
        self.reach = marks
        structure = dependence(self.readout, state) @ marks
        structure[:, self.pieces[-1].places] |= dependence(self.readout, drives)
        return structure

    def sample_linear(self, matrix: Array) -> Array:
        """Turn the M of [rates, readout] = M [x, drives, 1] into that of z(k) = M [phi(k-1), 1]."""
        if not np.isfinite(matrix).all():
            raise ConfigError("model: a coefficient is not finite")
        count, width = len(self.places), matrix.shape[1]
        generator = np.zeros((width, width))
        generator[:count] = matrix[:count]
        # Units that are far apart would cost the exponential its digits.
        balanced, (scale, _) = linalg.matrix_balance(generator, permute=False, separate=True)
        point = np.zeros((width, self.size + 1))
        point[range(count), self.places] = 1.0
        with np.errstate(all="ignore"):
            for piece in self.pieces:
                point[count:] = 0.0
                point[range(count, width), [*piece.places, self.size]] = 1.0
                transition = linalg.expm(balanced * piece.length) * scale[:, None] / scale
                point[:count] = transition[:count] @ point
            sampled = matrix[count:] @ point
        if not np.isfinite(sampled).all():
            raise ConfigError("model: grows too fast to be sampled at this sample_time")
        sampled[:, :-1] *= self.structure
        return sampled
