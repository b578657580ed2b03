"""The residuals and the predictions of a result's samples, in units in which its noise is white."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special, stats

from sktorch._core.description import Description
from sktorch._core.ensemble import Ensemble
from sktorch._numerics import sandwich
from sktorch._problem.noise.discrepant import Errors, by_datum, scales_of, typical_errors
from sktorch._problem.noise.gaussian import Noise
from sktorch._problem.noise.widening import Widening
from sktorch._types import Array

_VERSIONS = 9  # samples, whose own residuals are tested
_FEWEST_REPLICATES = 32
_CORRELATED = 0.05  # of neighbours, in noise that was stated to be so


@dataclass(frozen=True, eq=False)
class Whitened:
    """Over the m observed data. Residuals are prediction minus datum."""

    versions: Array  #: (D, m), a few samples' residuals, each under its own noise
    mean: Array  #: (m,), the mean residuals, under the typical noise
    predictions: Array  #: (n, m), likewise, up to a constant
    is_tested: Array  #: (m,), false for a limit that has no residual
    log_levels: Array | None = None  #: (n, 1) or (n, m), of plain noise with unknown levels
    typical: Errors | None = None  #: with a discrepancy
    temperatures: Array | float = 1.0  #: (m,), by which that has widened the posterior


def along_slopes(
    predictions: Array, mean: Array, columns: Array, typical: Errors | None = None
) -> tuple[Array, Array]:
    """For the data in ``columns``: where their predictions move, (k, m), and Ω there, (k, k).

    The ``predictions`` (n, m) and the ``mean`` residuals (m,) are whitened, by these ``typical``
    errors if there is a discrepancy.
    """
    own = sandwich.moving_directions(predictions[:, columns])
    directions = np.zeros((len(own), len(mean)))
    directions[:, columns] = own
    unwhitened = None
    if typical and len(own):
        noise = typical.one_gaussian()[0]
        natural = noise.colour(np.vstack([mean, directions])) / typical.levels
        duals = noise.by_residuals(directions) * typical.levels
        unwhitened = np.vstack([natural, duals])[:, columns]
    return directions, sandwich.error_covariance(own, mean[columns], unwhitened)


def excess_variances(
    values: Array, predictions: Array, directions: Array, covariance: Array
) -> Array:
    """What errors of this ``covariance`` add to each parameter's variance, as a share of it, (d,).

    A posterior mean responds to the whitened errors e as cov(θ, F) e, where F are the whitened
    ``predictions`` (n, m) at the ``values`` (n, d). So the variance of its error exceeds what the
    posterior claims by cov(θ, F) (Ω - I) cov(F, θ).

    Under one noise, F varies by at most 1 in any direction. Samples that have strayed further,
    under a larger noise of their own, respond no more strongly for that.
    """
    scores = np.nan_to_num((values - values.mean(axis=0)) / values.std(axis=0), posinf=0, neginf=0)
    along = predictions @ directions.T
    along -= along.mean(axis=0)
    variances, axes = np.linalg.eigh(along.T @ along / len(along))
    along = along @ (axes / np.sqrt(variances.clip(1)) @ axes.T)
    responses = scores.T @ along / len(scores)
    return np.sum(responses @ covariance * responses - responses**2, axis=1)


def whitened(
    description: Description, draws: Ensemble, widening: Widening | None
) -> Whitened | None:
    """None if the noise is correlated in a way that the result cannot undo."""
    assert description.data is not None
    data = description.data.ravel()
    is_observed = ~np.isnan(data)
    residuals = draws.outputs[:, np.flatnonzero(is_observed)] - data[is_observed]
    sides = np.zeros(len(data)) if description.censored is None else description.censored
    sides = sides[is_observed]
    few = np.linspace(0, len(draws) - 1, _VERSIONS).astype(int)
    if description.processes:
        processes = [one.where(is_observed) for one in description.processes]
        temperatures = by_datum(processes, widening) if widening else 1.0
        levels = np.broadcast_to(draws.noise, residuals.shape)
        typical = typical_errors(processes, sides, draws.values, residuals, draws.noise)
        gaussian, mean = typical.one_gaussian()
        own = Errors(
            processes, sides, residuals[few], levels[few], scales_of(processes, draws.values[few])
        )
        # A widened posterior's samples stray further than the noise would take them.
        versions = (
            own.white() if np.all(temperatures == 1) else _drawn_in(own, typical, temperatures)
        )
        white = gaussian.whiten(residuals)
        return Whitened(
            versions, gaussian.whiten(mean), white, sides == 0, None, typical, temperatures
        )
    if description.replicates:
        return _by_ranks(draws.noise - data[is_observed], residuals, sides)
    noise = description.noise or Noise.median_of(draws.noise, len(sides))
    white = noise.whiten(residuals)
    versions = white[few] if description.noise else residuals[few] / draws.noise[few]
    log_levels = None if description.noise else np.log(draws.noise)
    return Whitened(versions, white.mean(axis=0), white, sides == 0, log_levels)


def _drawn_in(own: Errors, typical: Errors, temperatures: Array | float) -> Array:
    """A few samples' whitened residuals, (D, m), as they would be without these temperatures."""
    changes = (own.residuals - typical.residuals) / np.sqrt(temperatures)
    return np.vstack(
        [replace(typical, residuals=typical.residuals + row).white() for row in changes]
    )


def _by_ranks(replicates: Array, residuals: Array, sides: Array) -> Whitened | None:
    """From each datum's rank among draws of it. Both arrays (n, m) have the data subtracted."""
    n, m = replicates.shape
    if (
        n < _FEWEST_REPLICATES
        or not np.isfinite(replicates).all()
        or _is_joint(replicates - residuals)
    ):
        return None
    above = np.sum(replicates > 0, axis=0)
    low = np.where(sides > 0, 0, above)
    high = np.where(sides < 0, n, np.sum(replicates >= 0, axis=0)) + 1
    # A count that ties, or a limit, may stand anywhere in its range of ranks.
    ranks = np.random.default_rng(0).uniform(low, high, (_VERSIONS, m))
    versions = special.ndtri(ranks.clip(0.5, n + 0.5) / (n + 1))
    scatter = replicates - residuals
    widths = stats.iqr(scatter, axis=0, scale="normal")
    widths = np.maximum(widths, np.mean(np.abs(scatter).clip(max=1), axis=0) * (widths == 0))
    is_spare = sides * np.median(residuals, axis=0) > widths  # well past its limit
    white = residuals / np.where((widths > 0) & ~is_spare, widths, np.inf)
    return Whitened(versions, versions[0], white, np.ones(m, bool))


def _is_joint(scatter: Array) -> bool:
    """Whether these draws of the noise (n, m) are correlated from one datum to the next."""
    signs = np.sign(scatter - np.median(scatter, axis=0))
    signs -= signs.mean(axis=0)
    products = signs[:, 1:] * signs[:, :-1]
    return bool(products.size and abs(products.mean()) > _CORRELATED + 3 / products.size**0.5)
