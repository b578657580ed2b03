"""Gaussian noise on the observed data. Diagonal noise is never expanded to a matrix."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from sktorch._errors import ArgumentError
from sktorch._problem.noise.protocol import NoiseModel, Observed
from sktorch._types import Array, Rng


class IndefiniteError(ArgumentError):
    """A covariance is not positive definite."""


@dataclass(frozen=True, eq=False)
class Noise:
    std: Array  #: (m,) if known; (n, 1) or (n, m) if it depends on the parameters
    factor: Array | None = None  #: the Cholesky factor of the correlation matrix, (m, m)

    def whiten(self, residuals: Array) -> Array:
        scaled = residuals / self.std
        if self.factor is None:
            return scaled
        return linalg.solve_triangular(self.factor, scaled.T, lower=True, check_finite=False).T

    def colour(self, white: Array) -> Array:
        return self.std * (white if self.factor is None else white @ self.factor.T)

    def log_normalizer(self, m: int) -> Array:
        """Minus the log of the Gaussian density's peak, for ``m`` data."""
        correlation = 0.0 if self.factor is None else np.log(np.diag(self.factor)).sum()
        return m * (np.log(self.std).mean(axis=-1) + 0.5 * np.log(2 * np.pi)) + correlation

    def log_likelihood(self, residuals: Array) -> Array:
        white = self.whiten(residuals)
        return -0.5 * np.einsum("ij,ij->i", white, white) - self.log_normalizer(white.shape[1])

    def chi_squared(self, log_likelihood: Array, m: int) -> Array:
        """The sum of the ``m`` squared, whitened residuals that give this log-likelihood."""
        return np.asarray(-2 * (log_likelihood + self.log_normalizer(m)))

    def fingerprint(self, m: int) -> list[Array]:
        """The levels, and what whitening makes of one fixed pattern of ``m`` residuals."""
        ripple = 2 + np.sin(np.arange(m))
        return [self.std, self.whiten(ripple * np.atleast_2d(self.std))]

    @staticmethod
    def median_of(levels: Array, m: int) -> "Noise":
        """From ``levels`` that broadcast to (n, m). An unusable median takes the least other."""
        std = np.broadcast_to(np.median(levels, axis=0), m)
        usable = np.isfinite(std) & (std > 0)
        return Noise(np.where(usable, std, std[usable].min() if usable.any() else 1.0))


class KnownNoise(NoiseModel):
    """Gaussian noise that depends on no parameter."""

    known: Noise

    def __init__(self, observed: Observed, known: Noise) -> None:
        super().__init__(observed)
        self.known = known

    def score(self, values: Array, outputs: Array, rng: Rng | None) -> tuple[Array, Array]:
        log_likelihood = self.known.log_likelihood(self.observed.residuals(outputs))
        return log_likelihood, np.zeros((len(values), 0))

    def levels(self, values: Array, outputs: Array) -> Array:
        return self.known.std[None]

    def typical(self, values: Array, outputs: Array) -> Noise:
        return self.known

    def chi_squared(self, log_likelihood: Array, kept: Array) -> Array:
        return self.known.chi_squared(log_likelihood, len(self.observed.data))

    def fingerprint(self, values: Array, width: int) -> list[Array]:
        return self.known.fingerprint(len(self.observed.data))


def diagonal_noise(std: Array, observed: Array) -> Noise:
    bad = std[~(np.isfinite(std) & (std > 0))]
    if len(bad):
        raise ArgumentError(f"noise_std must be positive and finite, got {bad[0]}.")
    return Noise(np.broadcast_to(std, observed.sum()).copy())


def dense_noise(cov: Array, observed: Array) -> Noise:
    cov = cov[np.ix_(observed.ravel(), observed.ravel())]
    if not np.isfinite(cov).all():
        raise IndefiniteError("noise_cov must be finite, but holds NaN or infinity.")
    if np.diag(cov).min() <= 0:
        raise IndefiniteError(
            f"noise_cov must be positive definite, but has {np.diag(cov).min()} on its diagonal."
        )
    std = np.sqrt(np.diag(cov))
    correlation = cov / std / std[:, None]
    if not np.allclose(correlation, correlation.T, atol=1e-6):
        raise ArgumentError("noise_cov must be symmetric. Is it a Cholesky factor?")
    try:
        return Noise(std, np.ascontiguousarray(np.linalg.cholesky(correlation)))
    except np.linalg.LinAlgError:
        raise IndefiniteError(
            "noise_cov must be positive definite, but its correlation matrix has the eigenvalue "
            f"{np.linalg.eigvalsh(correlation)[0]:.3g}."
        ) from None
