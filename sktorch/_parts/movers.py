"""Two ways to carry the ensemble to the next temperature."""

from dataclasses import dataclass

import numpy as np

from sktorch._errors import ArgumentError
from sktorch._numerics.kalman import kalman_update, linear_part
from sktorch._numerics.weights import effective_fraction, systematic
from sktorch._parts.protocols import Move, Transition
from sktorch._types import Array, Rng

# A particle this far below the best has no weight, and its outputs would swamp the covariances.
_NEGLIGIBLE = 500.0
_AMPLE = 16  # particles per parameter


@dataclass(frozen=True)
class SystematicResampler:
    """Importance resampling, as in sequential Monte Carlo."""

    def move(self, transition: Transition, rng: Rng) -> Move:
        return Move(parents=systematic(transition.log_weights, rng))


@dataclass(frozen=True, kw_only=True)
class EKIMover:
    """An ensemble Kalman step, or resampling where that step would be unsound.

    With unknown noise, the weights factor into a Gaussian part at the ensemble's typical noise
    and a remainder. The particles are resampled by the remainder, and then take the Kalman step.

    Args:
        min_linearity: Resample at any level where a linear model explains less than this share of
            the variance of the log weights, or where the particles form separate modes.
            Less is asked below 16 particles per parameter, where
            resampling collapses the ensemble. 0 always takes the Kalman step, as the paper does,
            and so does a run with ``kernel=None``.
    """

    min_linearity: float = 0.9

    def __post_init__(self) -> None:
        if not 0 <= self.min_linearity <= 1:
            raise ArgumentError(f"min_linearity must be from 0 to 1, got {self.min_linearity}.")

    def move(self, transition: Transition, rng: Rng) -> Move:
        log_weights = transition.log_weights
        resampled = SystematicResampler().move(transition, rng)
        if transition.residuals is None:
            return resampled
        kept = log_weights > log_weights.max() - _NEGLIGIBLE
        latent, residuals = transition.latent[kept], transition.residuals[kept]
        if len(latent) <= latent.shape[1] + 1 or not _spread_is_tame(residuals):
            return resampled
        remainder = log_weights[kept] - _log_gaussian(residuals)
        if effective_fraction(remainder) < effective_fraction(log_weights[kept]):
            return resampled
        if transition.corrected and self.min_linearity > 0:
            unexplained = log_weights[kept] - _log_gaussian(linear_part(latent, residuals))
            if transition.separated:
                return resampled
            needed = self.min_linearity * min(1, len(latent) / (_AMPLE * latent.shape[1])) ** 2
            if unexplained.var() >= (1 - needed) * log_weights[kept].var():
                return resampled
        parents = systematic(remainder, rng, len(log_weights))
        return Move(latent=kalman_update(latent[parents], residuals[parents], rng))


def _log_gaussian(residuals: Array) -> Array:
    return -0.5 * np.einsum("ij,ij->i", residuals, residuals)


def _spread_is_tame(residuals: Array) -> bool:
    """Beyond this, adding the identity to the residuals' covariance is lost to rounding."""
    return bool(np.ptp(residuals, axis=0).max() < 1e4 and np.abs(residuals).max() < 1e100)
