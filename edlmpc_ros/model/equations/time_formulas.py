"""References and disturbances given as formulas of time."""

from collections.abc import Sequence

import casadi as ca
import numpy as np

from edlmpc_ros.errors import ConfigError
from edlmpc_ros.model.base import Array
from edlmpc_ros.model.casadi_call import Compiled
from edlmpc_ros.model.equations import formula

_BLOCK = 64


class Signal:
    """One formula of `k` and `t` for each of `channels`, or one for all.

    `parameter` names it in errors. With a `seed`, `rand()` and `randn()` are allowed, and a sample
    keeps its draw however often and in whatever order it is read.
    """

    def __init__(
        self,
        parameter: str,
        formulas: Sequence[str],
        channels: int,
        sample_time: float,
        seed: int | None = None,
    ) -> None:
        if len(formulas) not in (1, channels):
            raise ConfigError(
                f"{parameter}: expected {channels}, one for each output, got {len(formulas)}"
            )
        k = ca.SX.sym("k")
        draws: list[ca.SX] = []
        self._normal: list[bool] = []

        def draw(name: str) -> ca.SX:
            self._normal.append(name == "randn")
            draws.append(ca.SX.sym(name))
            return draws[-1]

        translate = formula.Translator(
            {"k": k, "t": k * sample_time}, random=None if seed is None else draw
        )
        values = []
        for channel in range(channels):
            number = channel % len(formulas)
            try:
                values.append(translate(formula.parse(formulas[number])))
            except ConfigError as error:
                raise ConfigError(f"{parameter}[{number}]: {error}") from None
        function = ca.Function("signal", [ca.vertcat(k, *draws)], [ca.vertcat(*values)])
        self._compiled = Compiled(function.map(_BLOCK))
        self._seed = seed or 0
        self._first = 0
        self._rows = np.empty((0, channels))

    def rows(self, k: int, count: int) -> Array:
        """Return samples k to k + count - 1, (count, channels)."""
        if not self._first <= k <= self._first + len(self._rows) - count:
            blocks = range(k // _BLOCK, (k + count - 1) // _BLOCK + 1)
            self._first = blocks[0] * _BLOCK
            self._rows = np.concatenate([self._block(number) for number in blocks])
        return self._rows[k - self._first : k - self._first + count]

    def _block(self, number: int) -> Array:
        arguments = self._compiled.inputs[0].reshape(_BLOCK, -1)
        arguments[:, 0] = np.arange(number * _BLOCK, (number + 1) * _BLOCK)
        if self._normal:
            generator = np.random.default_rng([self._seed, number])
            shape = (_BLOCK, len(self._normal))
            uniform, normal = generator.random(shape), generator.standard_normal(shape)
            arguments[:, 1:] = np.where(self._normal, normal, uniform)
        self._compiled.run()
        return self._compiled.outputs[0].reshape(_BLOCK, -1).copy()
