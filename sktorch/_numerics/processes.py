"""Cholesky factors of C = N + s² K: noise N, plus a process with K = exp(-distance / length).

Along one axis the process is Markov. Let A take differences, (A r)ᵢ = rᵢ - φᵢ rᵢ₋₁, where φᵢ is the
correlation of two neighbours. Then A C Aᵀ is tridiagonal, so every operation is O(m). Elsewhere
the factor is dense.

Each factor holds n covariances at once. Its methods take arrays (..., n, m).
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from sktorch._types import Array

_JITTER = 1e-13  # of a variance, so that rounding leaves it positive


class Factor(ABC):
    """A lower triangular L, with C = L Lᵀ."""

    @property
    @abstractmethod
    def log_scales(self) -> Array:
        """Of L's diagonal, (n, m). Their sum is half the log of C's determinant."""

    @abstractmethod
    def whiten(self, vectors: Array, transposed: bool = False) -> Array:
        """L⁻¹ or L⁻ᵀ times the ``vectors``, which must be finite."""

    @abstractmethod
    def colour(self, vectors: Array, transposed: bool = False) -> Array:
        """L or Lᵀ times them."""

    @abstractmethod
    def precisions(self) -> Array:
        """The diagonal of C⁻¹, (n, m)."""

    def solve(self, vectors: Array) -> Array:
        """C⁻¹ times them."""
        return self.whiten(self.whiten(vectors), transposed=True)


@dataclass(frozen=True, eq=False)
class MarkovFactor(Factor):
    """L = A⁻¹ B S, where A and B are unit bidiagonal and S is diagonal. All arrays are (n, m)."""

    differencing: Array  #: the subdiagonal of A, which is -φ, beginning with a 0
    coupling: Array  #: that of B
    scales: Array  #: the diagonal of S

    @staticmethod
    def of(gaps: Array, variances: Array, std: Array, length: Array) -> "MarkovFactor":
        """From each datum's distance to the one before, (m,), which is inf where a series begins.

        The noise has the ``variances`` (n, m). The process has the ``std`` and ``length`` (n,).
        """
        distinct, which = np.unique(gaps, return_inverse=True)
        decays = distinct / length[:, None]
        correlations = np.exp(-decays).take(which, axis=1)
        diagonal = (-np.expm1(-2 * decays) * std[:, None] ** 2).take(which, axis=1)
        below = -correlations * np.roll(variances, 1, axis=1)
        diagonal += variances - correlations * below
        diagonal *= 1 + _JITTER
        diagonal += 1e-280
        # Laid end to end, the n matrices are one, since each begins with a new series.
        pivots, lower, _ = lapack.dpttrf(np.r_[1.0, diagonal.ravel()], below.ravel())
        scales = np.sqrt(pivots[1:]).reshape(diagonal.shape)
        return MarkovFactor(-correlations, lower.reshape(scales.shape), scales)

    @property
    def log_scales(self) -> Array:
        return np.log(self.scales)

    def whiten(self, vectors: Array, transposed: bool = False) -> Array:
        if transposed:
            solved = _bidiagonal_solve(self.coupling, vectors / self.scales, True)
            return _bidiagonal_product(self.differencing, solved, True)
        differences = _bidiagonal_product(self.differencing, vectors, False)
        return _bidiagonal_solve(self.coupling, differences, False) / self.scales

    def colour(self, vectors: Array, transposed: bool = False) -> Array:
        if transposed:
            summed = _bidiagonal_solve(self.differencing, vectors, True)
            return _bidiagonal_product(self.coupling, summed, True) * self.scales
        coupled = _bidiagonal_product(self.coupling, vectors * self.scales, False)
        return _bidiagonal_solve(self.differencing, coupled, False)

    def precisions(self) -> Array:
        # The diagonal of (A C Aᵀ)⁻¹ obeys a backward recursion, and gives its next band too.
        inverse = _bidiagonal_solve(-(self.coupling**2), self.scales**-2, True)
        following = self.differencing * (self.differencing - 2 * self.coupling) * inverse
        return inverse + np.roll(following, -1, axis=1)


def _bidiagonal_product(below: Array, vectors: Array, transposed: bool) -> Array:
    """By n unit bidiagonal matrices with these subdiagonals (n, m), or by their transposes."""
    if transposed:
        return vectors + np.roll(below * vectors, -1, axis=-1)
    return vectors + below * np.roll(vectors, 1, axis=-1)


def _bidiagonal_solve(below: Array, vectors: Array, transposed: bool) -> Array:
    """The inverse of that product."""
    vectors = np.broadcast_to(vectors, np.broadcast_shapes(vectors.shape, below.shape))
    bands = np.zeros((2, below.size), order="F")
    bands[1, :-1] = below.ravel()[1:]
    columns = vectors.reshape(-1, below.size).T
    solved = lapack.dtbtrs(bands, columns, uplo="L", trans="T" if transposed else "N", diag="U")[0]
    return solved.T.reshape(vectors.shape)


@dataclass(frozen=True, eq=False)
class DenseFactor(Factor):
    """For points in space, or noise that is correlated itself."""

    lower: Array  #: (n, m, m)

    @staticmethod
    def of(covariances: Array) -> "DenseFactor":
        """From ``covariances`` (n, m, m), whose diagonals it raises by a hair."""
        diagonals = np.einsum("nii->ni", covariances)
        diagonals *= 1 + _JITTER * len(diagonals.T)
        diagonals += 1e-280
        return DenseFactor(np.linalg.cholesky(covariances))

    @property
    def log_scales(self) -> Array:
        return np.log(np.einsum("nii->ni", self.lower))

    def _by_matrix(self, vectors: Array) -> tuple[Array, tuple[int, ...]]:
        """As (n, m, K), with the shape to return to."""
        shape = np.broadcast_shapes(vectors.shape, self.lower.shape[:2])
        rows = np.broadcast_to(vectors, shape).reshape(-1, *shape[-2:])
        return rows.transpose(1, 2, 0), shape

    def whiten(self, vectors: Array, transposed: bool = False) -> Array:
        columns, shape = self._by_matrix(vectors)
        solved = [
            linalg.solve_triangular(lower, own, int(transposed), True, check_finite=False)
            for lower, own in zip(self.lower, columns, strict=True)
        ]
        return np.array(solved).transpose(2, 0, 1).reshape(shape)

    def colour(self, vectors: Array, transposed: bool = False) -> Array:
        columns, shape = self._by_matrix(vectors)
        matrices = self.lower.transpose(0, 2, 1) if transposed else self.lower
        return (matrices @ columns).transpose(2, 0, 1).reshape(shape)

    def precisions(self) -> Array:
        return np.array([np.sum(lapack.dtrtri(one, lower=1)[0] ** 2, axis=0) for one in self.lower])
