"""Pinocchio's algorithms for an arm with mimic joints, in the coordinates of its driven joints."""

from types import SimpleNamespace
from typing import Any

import numpy as np

from edlmpc_ros.model.base import Array


class Coupled:
    """Stands in for both the module and its model, so the methods have Pinocchio's names.

    All joints are at `spread` q, (all, driven), and their efforts add up by its transpose.
    """

    def __init__(self, pin: Any, body: Any, spread: Array) -> None:
        self._pin, self._body, self._spread = pin, body, spread
        self.nv = spread.shape[1]
        self.armature = np.zeros(self.nv)

    def createData(self) -> Any:  # noqa: N802
        return SimpleNamespace(whole=self._body.createData(), ddq=np.zeros(self.nv))

    def computeGeneralizedGravity(self, body: "Coupled", data: Any, q: Array) -> Array:  # noqa: N802
        return body.rnea(body, data, q, 0 * q, 0 * q)

    def rnea(self, body: "Coupled", data: Any, q: Array, v: Array, a: Array) -> Array:
        motion = (self._spread @ part for part in (q, v, a))
        return self._pin.rnea(self._body, data.whole, *motion) @ self._spread + self.armature * a

    def crba(self, body: "Coupled", data: Any, q: Array) -> Array:
        upper = np.triu(self._pin.crba(self._body, data.whole, self._spread @ q))
        return self._reduced(upper + np.triu(upper, 1).T) + np.diag(self.armature)

    def aba(self, body: "Coupled", data: Any, q: Array, v: Array, effort: Array) -> Array:
        return self._lightness(data, q) @ (effort - self.rnea(body, data, q, v, 0 * v))

    def computeABADerivatives(  # noqa: N802
        self, body: "Coupled", data: Any, q: Array, v: Array, effort: Array
    ) -> tuple[Array, Array, Array]:
        lightness = self._lightness(data, q)
        data.ddq = lightness @ (effort - self.rnea(body, data, q, v, 0 * v))
        motion = (self._spread @ part for part in (q, v, data.ddq))
        by_q, by_v, _ = self._pin.computeRNEADerivatives(self._body, data.whole, *motion)
        return -lightness @ self._reduced(by_q), -lightness @ self._reduced(by_v), lightness

    def _lightness(self, data: Any, q: Array) -> Array:
        return np.linalg.inv(self.crba(self, data, q))

    def _reduced(self, matrix: Array) -> Array:
        return self._spread.T @ matrix @ self._spread
