"""The likelihood of correlated Gaussian data, of which some are only known to pass a limit.

That is an integral over an orthant, with no closed form. Assumed density filtering takes the plain
data first, and then the limits one at a time. Each contributes its probability given all before it,
and is then replaced by the Gaussian *site*, a pseudo-datum with a variance, that has the same
effect on the mean and the variance. It is exact for a lone limit, and for independent data.

Residuals r are prediction minus datum. A side of -1 or 1 says that the true measurement lies below
or above the datum, so side * (r + error) > 0.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from sktorch._types import Array

_WEAKEST = 1e-6  # the share of a variance that a site removes; a weaker one would cost digits


@dataclass(frozen=True, eq=False)
class Sites:
    """Gaussian data (n, m) in place of those with limits."""

    residuals: Array
    variances: Array
    log_factors: Array  #: (n,), the limits' log probability less the sites' log density


def _site(
    residual: Array, mean: Array, spread: Array, noise: Array, side: float
) -> tuple[Array, Array, Array]:
    """As the fields of ``Sites``, all (n,), for one limit.

    So far, the process takes up ``mean`` of the residual, with the variance ``spread``.
    """
    total = spread + noise
    z = side * (residual - mean) / np.sqrt(total)
    hazard = np.sqrt(2 / np.pi) / special.erfcx(-z / np.sqrt(2))
    removed = np.clip(hazard * (hazard + np.maximum(z, -1e4)), _WEAKEST, 1)
    removed = np.where(z < -1e3, 1, removed)
    innovation = -side * np.sqrt(total) * hazard / removed
    variance = total / removed
    log_density = -(innovation**2 / variance + np.log(2 * np.pi * variance)) / 2
    return mean + innovation, variance - spread, special.log_ndtr(z) - log_density


def markov_sites(
    residuals: Array, variances: Array, sides: Array, gaps: Array, std: Array, length: Array
) -> Sites:
    """By a Kalman filter each way. The other arguments are those of ``MarkovFactor.of``."""
    residuals = residuals.T.copy()
    variances = variances.T.copy()
    limits = np.flatnonzero(sides)
    correlations = np.exp(-gaps[:, None] / length)
    renewals = std**2 * (1 - correlations**2)
    # What the later plain data say of the process at each limit, in information form.
    later = {}
    precision, pull = np.zeros((2, len(std)))
    for k in range(len(sides) - 1, limits[0] - 1, -1):
        if sides[k]:
            later[k] = precision, pull
        else:
            precision = precision + 1 / variances[k]
            pull = pull + residuals[k] / variances[k]
        passed = correlations[k] / (1 + renewals[k] * precision)
        precision = passed * correlations[k] * precision
        pull = passed * pull
    mean, spread, log_factors = np.zeros((3, len(std)))
    for k in range(limits[-1] + 1):
        mean = correlations[k] * mean
        spread = correlations[k] ** 2 * spread + renewals[k]
        if sides[k]:
            precision, pull = later[k]
            kept = 1 / (1 + spread * precision)
            residuals[k], variances[k], log_factor = _site(
                residuals[k], kept * (mean + spread * pull), kept * spread, variances[k], sides[k]
            )
            log_factors += log_factor
        gain = spread / (spread + variances[k])
        mean += gain * (residuals[k] - mean)
        spread = gain * variances[k]
    return Sites(residuals.T, variances.T, log_factors)


def dense_sites(residuals: Array, variances: Array, sides: Array, covariances: Array) -> Sites:
    """For a process with these ``covariances`` (n, m, m)."""
    residuals = residuals.copy()
    variances = variances.copy()
    plain = np.flatnonzero(sides == 0)
    limits = np.flatnonzero(sides)
    among_plain = covariances[:, plain][:, :, plain] + variances[:, plain, None] * np.eye(
        len(plain)
    )
    crossed = covariances[:, plain][:, :, limits]
    gains = np.linalg.solve(among_plain, crossed)
    means = np.einsum("ni,nij->nj", residuals[:, plain], gains)
    spreads = covariances[:, limits][:, :, limits] - crossed.transpose(0, 2, 1) @ gains
    log_factors = np.zeros(len(residuals))
    for k in limits:
        spread = np.maximum(spreads[:, 0, 0], 0)
        residuals[:, k], variances[:, k], log_factor = _site(
            residuals[:, k], means[:, 0], spread, variances[:, k], sides[k]
        )
        log_factors += log_factor
        gain = spreads[:, 1:, 0] / (spread + variances[:, k])[:, None]
        means = means[:, 1:] + gain * (residuals[:, [k]] - means[:, :1])
        spreads = spreads[:, 1:, 1:] - gain[:, :, None] * spreads[:, None, 0, 1:]
    return Sites(residuals, variances, log_factors)
