"""Matrix polynomials in the shift operator."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from edlmpc_ros.model.base import Array

# Up to this many states, poles at the origin are removed exactly before the rest are found.
_DEFLATE_STATES = 120


@dataclass(frozen=True)
class Polynomial:
    """The sum of `terms[i]` z^(lead - i). `terms` is (count, rows, columns)."""

    terms: Array
    lead: int = 0

    @classmethod
    def scalar(cls, coefficients: "Array | list[float]", size: int) -> "Polynomial":
        """Return a polynomial in 1/z times the identity."""
        return cls(np.multiply.outer(coefficients, np.eye(size)))

    def __add__(self, other: "Polynomial") -> "Polynomial":
        first, second = _align(self, other)
        return Polynomial(first + second, max(self.lead, other.lead))

    def __matmul__(self, other: "Polynomial") -> "Polynomial":
        left, right = self.terms, other.terms
        terms = np.zeros((len(left) + len(right) - 1, left.shape[1], right.shape[2]))
        if len(left) <= len(right):
            for lag, term in enumerate(left):
                terms[lag : lag + len(right)] += term @ right
        else:
            for lag, term in enumerate(right):
                terms[lag : lag + len(left)] += left @ term
        return Polynomial(terms, self.lead + other.lead)

    @property
    def powers(self) -> Array:
        """The power of z of each term."""
        return self.lead - np.arange(len(self.terms))

    def at(self, angles: Array) -> Array:
        """Evaluate at z = exp(j angle), (angles, rows, columns)."""
        used = self.terms.any(axis=(1, 2))
        phases = np.exp(1j * np.multiply.outer(angles, self.powers[used]))
        return np.tensordot(phases, self.terms[used], 1)

    def companion(self) -> Array:
        """Return a matrix whose eigenvalues, other than zeros, are the determinant's roots."""
        size = self.terms.shape[1]
        recursion = -np.linalg.solve(
            self.terms[0], np.hstack([*self.terms[1:], np.zeros((size, size))])
        )
        # The state holds each signal only as far back as it is used.
        used = recursion.any(axis=0).reshape(-1, size)
        kept = np.logical_or.accumulate(used[::-1])[::-1].ravel()
        matrix = np.eye(len(kept), k=-size)
        matrix[:size] = recursion
        return matrix[np.ix_(kept, kept)]

    def roots(self) -> Array:
        """Return the determinant's roots other than zero, the largest first."""
        matrix = self.companion()
        if len(matrix):
            matrix = linalg.matrix_balance(matrix, permute=False)[0]
        # Rounding scatters n poles at the origin over a circle of radius eps^(1/n).
        tolerance = 1e-14 * np.linalg.norm(matrix) * len(matrix) ** 0.5
        while 0 < len(matrix) <= _DEFLATE_STATES:
            _, values, directions = np.linalg.svd(matrix)
            if values[-1] > tolerance:
                break
            basis = directions[values > tolerance]
            matrix = basis @ matrix @ basis.T
        roots = np.linalg.eigvals(matrix).astype(complex)
        return roots[np.argsort(-np.abs(roots), kind="stable")]

    def follow_ramp(self, forcing: "Polynomial") -> tuple[Array, Array]:
        """Return the rate and offset of the x = rate k + offset that solves self x = forcing k."""
        matrix, slope = self.terms.sum(axis=0), np.tensordot(self.powers, self.terms, 1)
        rate = np.linalg.solve(matrix, forcing.terms.sum(axis=0))
        ahead = np.tensordot(forcing.powers, forcing.terms, 1)
        return rate, np.linalg.solve(matrix, ahead - slope @ rate)


def _align(*parts: Polynomial) -> list[Array]:
    """Return the terms padded so that equal indices are equal powers."""
    lead = max(part.lead for part in parts)
    count = max(lead - part.lead + len(part.terms) for part in parts)
    padded = [np.zeros((count, *part.terms.shape[1:])) for part in parts]
    for terms, part in zip(padded, parts, strict=True):
        terms[lead - part.lead : lead - part.lead + len(part.terms)] = part.terms
    return padded
