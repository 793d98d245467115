"""Linear systems in state space, driven through a polynomial that may look ahead."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from edlmpc_ros.design.polynomial import Polynomial
from edlmpc_ros.model.base import Array

# Samples or angles that are worked on at once.
_BLOCK = 512
_SPARSE_STATES = 150


class StateSystem:
    """x(k) = `a` x(k-1) + `forcing[source]`(z) s(k). Its outputs are the states at `shown`."""

    def __init__(self, a: Array, forcing: Mapping[str, Polynomial], shown: Array) -> None:
        kept = np.ones(len(a), bool)
        while True:
            used = (a[kept] != 0).any(axis=0)
            used[shown] = True
            if (used == kept).all():
                break
            kept = used
        # The outputs go first. Balancing makes the states' units moot.
        order = np.r_[shown, np.setdiff1d(np.flatnonzero(kept), shown)]
        with np.errstate(all="ignore"):
            self.a, (scale, _) = linalg.matrix_balance(
                a[np.ix_(order, order)], permute=False, separate=True
            )
        self.forcing = {
            source: Polynomial(part.terms[:, order] / scale[:, None], part.lead)
            for source, part in forcing.items()
        }
        self._count, self._scale = len(shown), scale[: len(shown), None]

    @property
    def matrix(self) -> Polynomial:
        """I - A / z."""
        return Polynomial(np.array((np.eye(len(self.a)), -self.a)))

    def without_sums(self, count: int) -> "StateSystem | None":
        """Divide out so many modes at z = 1 that only sum increments, if it has them."""
        left, values, right = np.linalg.svd(np.eye(len(self.a)) - self.a)
        left, right = left[:, -count:].T, right[-count:].T
        # Where they drive another mode at 1, that one grows.
        if values[-count] > 1e-11 * values[0] or linalg.svdvals(left @ right)[-1] < 1e-9:
            return None
        share, forcing = np.linalg.solve(left @ right, left), {}
        for source, part in self.forcing.items():
            steps = share @ part.terms
            sums = steps.cumsum(axis=0)
            sums[-1] = 0
            forcing[source] = Polynomial(part.terms + right @ (sums - steps), part.lead)
        divided = StateSystem(self.a - right @ share, forcing, np.arange(self._count))
        divided._scale = divided._scale * self._scale
        return divided

    @cached_property
    def _schur(self) -> tuple[Array, Array]:
        return linalg.rsf2csf(*linalg.schur(self.a))

    def at(self, source: str, angles: Array) -> Array:
        """Return the outputs over the source at z = exp(j angle), (angles, outputs, columns)."""
        triangle, basis = self._schur
        forcing, size, blocks = self.forcing[source], len(triangle), []
        turned = Polynomial(basis.conj().T @ forcing.terms, forcing.lead + 1)
        for part in np.split(angles, range(_BLOCK, len(angles), _BLOCK)):
            z, sides = np.exp(1j * part), turned.at(part)
            if len(part) == 1:
                states = linalg.solve_triangular(z * np.eye(size) - triangle, sides[0])[:, None]
            else:
                states = np.ascontiguousarray(sides.swapaxes(0, 1))
                flat = states.reshape(size, -1)
                for row in range(size - 1, -1, -1):
                    flat[row] += triangle[row, row + 1 :] @ flat[row + 1 :]
                    states[row] /= (z - triangle[row, row])[:, None]
            blocks.append(np.tensordot(basis[: self._count], states, 1).swapaxes(0, 1))
        return self._scale * np.concatenate(blocks)

    def respond(self, source: str, signal: Array) -> Array:
        """Return the outputs from rest, with the signal held after its end.

        `signal` is (samples, channels), or (samples, channels, cases) for several at once.
        """
        forcing, count = self.forcing[source], len(signal)
        cases = signal.reshape(count, signal.shape[1], -1)
        before = len(forcing.terms)
        held = cases[-1:].repeat(max(forcing.lead, 0), axis=0)
        padded = np.concatenate((np.zeros((before, *cases.shape[1:])), cases, held))
        a = sparse.csr_matrix(self.a) if len(self.a) > _SPARSE_STATES else self.a
        state, blocks = np.zeros((len(self.a), cases.shape[2])), []
        with np.errstate(all="ignore"):
            for start in range(before, before + count, _BLOCK):
                end = min(start + _BLOCK, before + count)
                states = np.zeros((end - start, *state.shape))
                for power, term in zip(forcing.powers, forcing.terms, strict=True):
                    states += term @ padded[start + power : end + power]
                for row in states:
                    row += a.dot(state)
                    state = row
                blocks.append(self._scale * states[:, : self._count])
        return np.concatenate(blocks).reshape(count, self._count, *signal.shape[2:])

    def follow_ramp(self, source: str) -> tuple[Array, Array]:
        """Return what `Polynomial.follow_ramp` does, for the outputs."""
        rate, offset = self.matrix.follow_ramp(self.forcing[source])
        return self._scale * rate[: self._count], self._scale * offset[: self._count]

    def realize(self, source: str) -> tuple[Array, Array, Array, Array]:
        """Return A, B, C, D from the source, delayed by its lead, to the outputs."""
        terms, size = self.forcing[source].terms, len(self.a)
        width = terms.shape[2]
        # The state is x(k-1) and the source's past.
        top = np.hstack((self.a, *terms[1:]))
        a = np.vstack((top, np.eye(top.shape[1] - size, top.shape[1], size - width)))
        a[size : size + width] = 0
        b = np.vstack((terms[0], np.eye(len(a) - size, width)))
        return a, b, self._scale * a[: self._count], self._scale * b[: self._count]
