"""The plant y(k) = f(phi(k-1)) of equations (2) and (28)."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from edlmpc_ros.errors import ConfigError

Array: TypeAlias = "np.ndarray[Any, Any]"

MAX_CHANNELS = 64
MAX_ORDER = 500
MAX_REGRESSOR = 4000


def check_size(outputs: int, inputs: int, output_order: int, input_order: int) -> None:
    """Refuse a model beyond the stated limits, before anything of its size is built."""
    for name, count in (("outputs", outputs), ("inputs", inputs)):
        if not 1 <= count <= MAX_CHANNELS:
            raise ConfigError(f"{name}: needs 1 to {MAX_CHANNELS} channels, got {count}")
    for order in (output_order, input_order):
        if not 1 <= order <= MAX_ORDER:
            raise ConfigError(
                f"model: an order, dead time included, must be 1 to {MAX_ORDER} samples, "
                f"got {order}"
            )
    size = outputs * output_order + inputs * input_order
    if size > MAX_REGRESSOR:
        raise ConfigError(f"model: orders times channels is {size}; the limit is {MAX_REGRESSOR}")


class Model(ABC):
    """A difference equation.

    The regressor is the paper's phi(k) = [y(k), ..., y(k-Ly+1), u(k), ..., u(k-Lu+1)], flat,
    with Ly = `output_order` and Lu = `input_order`. `structure`, (outputs, regressor size), marks
    the entries that each output depends on; the default is all of them.
    """

    time_varying = False

    def __init__(
        self,
        output_count: int,
        input_count: int,
        output_order: int,
        input_order: int,
        structure: "Array | None" = None,
    ) -> None:
        check_size(output_count, input_count, output_order, input_order)
        self.output_count = output_count
        self.input_count = input_count
        self.output_order = output_order
        self.input_order = input_order
        self.input_start = output_count * output_order
        self.size = self.input_start + input_count * input_order
        self.structure = (
            np.ones((output_count, self.size), bool) if structure is None else structure
        )
        self.rows, self.columns = np.nonzero(self.structure)

    @abstractmethod
    def evaluate(self, regressor: Array, k: int) -> Array:
        """Return y(k), (outputs,), from phi(k-1)."""

    @abstractmethod
    def linearize(self, regressors: Array, samples: Array) -> tuple[Array, Array]:
        """Evaluate m regressors, each for its own sample number k.

        Returns the values, (m, outputs), and the derivatives at `rows` and `columns`, (m, entries).
        """

    def jacobian(self, regressor: Array, k: int = 0) -> Array:
        """Return df/dphi, (outputs, size)."""
        return self.dense(self.linearize(regressor[None], np.array([k]))[1][0])

    def pjm(self, previous: Array, current: Array, k: int = 0) -> Array:
        """Return the exact PJM of Theorems 1 and 2, (outputs, size).

        It is a secant: f(current) - f(previous) = PJM (current - previous). Walking from one point
        to the other an entry at a time makes the differences telescope, cross terms included, and
        gives (70) and (71) where f is a sum of one-variable terms.
        """
        used, leg, walked = self._walk
        corners = np.tile(previous, (len(used) + 1, 1))
        corners[:, used] = np.where(walked, current[used], previous[used])
        points = np.concatenate((corners, 0.5 * (corners[:-1] + corners[1:])))
        values, slopes = self.linearize(points, np.full(len(points), k))
        before, after = values[leg, self.rows], values[leg + 1, self.rows]
        slope = slopes[len(corners) + leg, np.arange(len(leg))]
        change = (current - previous)[self.columns]
        with np.errstate(all="ignore"):
            # Over a short leg the quotient is rounding noise, and the midpoint's slope is exact.
            terms = np.bincount(self.rows, np.abs(slope * current[self.columns]))[self.rows]
            rounding = 4 * np.finfo(float).eps * (np.abs(before) + np.abs(after) + terms)
            exact = np.isfinite(slope) & (np.abs(slope * change - (after - before)) <= rounding)
            quotient = np.where(change == 0, 0.0, (after - before) / change)
        return self.dense(np.where(exact, slope, quotient))

    @cached_property
    def _walk(self) -> tuple[Array, Array, Array]:
        used, leg = np.unique(self.columns, return_inverse=True)
        return used, leg, np.tri(len(used) + 1, len(used), -1, dtype=bool)

    def dense(self, entries: Array) -> Array:
        """Spread values at `rows` and `columns` into a matrix, (outputs, size)."""
        matrix = np.zeros(self.structure.shape)
        matrix[self.rows, self.columns] = entries
        return matrix

    def blocks(self, matrix: Array) -> tuple[Array, Array]:
        """Split a PJM into its blocks: (Ly, outputs, outputs) and (Lu, outputs, inputs)."""
        count = self.output_count
        return (
            matrix[:, : self.input_start].reshape(count, self.output_order, -1).swapaxes(0, 1),
            matrix[:, self.input_start :].reshape(count, self.input_order, -1).swapaxes(0, 1),
        )

    def at_rest(self, outputs: Array, inputs: Array) -> Array:
        """Return the regressor of a plant that has stood at these values."""
        return np.concatenate(
            (np.tile(outputs, self.output_order), np.tile(inputs, self.input_order))
        )

    def labels(self, outputs: Sequence[str], inputs: Sequence[str]) -> list[str]:
        """Name the entries of phi(k-1) as equations do."""
        return [
            f"{name}[k-{lag}]"
            for names, order in ((outputs, self.output_order), (inputs, self.input_order))
            for lag in range(1, order + 1)
            for name in names
        ]

    def shifted(self, regressor: Array, y: Array, u: Array) -> Array:
        """Return phi(k) from phi(k-1), y(k) and u(k)."""
        start = self.input_start
        return np.concatenate((y, regressor[: start - len(y)], u, regressor[start : -len(u)]))

    @cached_property
    def delays(self) -> Array:
        """Samples until each input first reaches each output, (outputs, inputs); inf if never."""
        between, delays = (
            np.where(used.any(axis=0), used.argmax(axis=0) + 1.0, np.inf)
            for used in self.blocks(self.structure)
        )
        for _ in range(self.output_count - 1):
            delays = np.minimum(delays, (between[:, :, None] + delays[None]).min(axis=1))
        return delays

    @property
    def longest_delay(self) -> int:
        """Samples until every output that any input reaches has been reached; at least 1."""
        first = self.delays.min(axis=1)
        return int(first.max(where=np.isfinite(first), initial=1))
