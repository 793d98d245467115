"""A model given as a Python function."""

import importlib
import re
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from edlmpc_ros.errors import ConfigError, RunError, excerpt
from edlmpc_ros.model.base import Array, Model

ModelFunction = Callable[[Array, Array], ArrayLike]


def import_function(path: str) -> ModelFunction:
    """Return the function at "package.module:function"."""
    match = re.fullmatch(r"(\w+(?:\.\w+)*)[:.](\w+)", path)
    if not match:
        raise ConfigError(f"model.function: expected package.module:function, got {excerpt(path)}")
    try:
        return getattr(importlib.import_module(match[1]), match[2])
    except Exception as error:
        raise ConfigError(f"model.function: cannot import '{path}': {error}") from None


class PythonModel(Model):
    """y(k+1) = function(y, u), differentiated numerically.

    `y` is (output_order, outputs) and `u` is (input_order, inputs), newest first, so `y[0]` is y(k)
    and `u[0]` is u(k). The function must depend on nothing else. Its dead time is found by probing.
    """

    def __init__(
        self,
        function: ModelFunction,
        output_count: int,
        input_count: int,
        output_order: int = 1,
        input_order: int = 1,
    ) -> None:
        self._function = function
        sizes = (output_count, input_count, output_order, input_order)
        super().__init__(*sizes)
        try:
            used = self._probe()
        except RunError as error:
            raise ConfigError(str(error)) from None
        # Only whole leading input blocks count as unused: a branch may hide any single entry.
        structure = np.ones((output_count, self.size), bool)
        blocks = used[self.input_start :].reshape(input_order, input_count).any(axis=1)
        structure[:, self.input_start : self.input_start + blocks.argmax() * input_count] = False
        super().__init__(*sizes, structure)

    def evaluate(self, regressor: Array, k: int) -> Array:
        outputs, inputs = np.split(regressor.copy(), [self.input_start])
        try:
            value = self._function(
                outputs.reshape(self.output_order, -1), inputs.reshape(self.input_order, -1)
            )
        except Exception as error:
            if isinstance(error, ArithmeticError) or "domain" in str(error):
                return np.full(self.output_count, np.nan)
            raise RunError(f"model.function: raised {type(error).__name__}: {error}") from None
        try:
            return np.array(value, float).reshape(self.output_count)
        except (TypeError, ValueError):
            raise RunError(
                f"model.function: must return {self.output_count} number(s), got {excerpt(value)}"
            ) from None

    def linearize(self, regressors: Array, samples: Array) -> tuple[Array, Array]:
        values = np.array([self.evaluate(regressor, 0) for regressor in regressors])
        slopes = np.zeros((len(regressors), self.output_count, self.size))
        for point, regressor in enumerate(regressors):
            for column in np.unique(self.columns):
                step = np.zeros(self.size)
                step[column] = 1e-5 * max(abs(regressor[column]), 0.01)
                ahead, behind = (
                    self.evaluate(regressor + step, 0),
                    self.evaluate(regressor - step, 0),
                )
                # At the edge of the function's domain, one side has to do.
                sides = np.array((ahead - values[point], values[point] - behind)) / step[column]
                finite = np.isfinite(sides)
                slope = np.where(finite, sides, 0).sum(axis=0) / np.maximum(finite.sum(axis=0), 1)
                slopes[point, :, column] = slope
        return values, slopes[:, self.rows, self.columns]

    def _probe(self) -> Array:
        """Return which entries of the regressor change the result somewhere."""
        generator = np.random.default_rng(0)
        used = np.zeros(self.size, bool)
        with np.errstate(all="ignore"):
            for scale in (0.01, 1.0, -1.0, 100.0):
                point = scale * generator.uniform(0.2, 1.0, self.size)
                value = self.evaluate(point, 0)
                for column in range(self.input_start, self.size):
                    other = point.copy()
                    other[column] *= 0.1
                    used[column] |= (np.abs(self.evaluate(other, 0) - value) > 0).any()
        return used
