"""How much the errors along a model's slopes exceed what independent unit noise would give.

Let the rows of U be orthonormal directions in which the whitened predictions can move. The fit's
error is U e, for the whitened errors e, and its covariance Ω is the identity if the noise is as
stated. Otherwise Ω is the middle of the sandwich H⁻¹ S H⁻¹. It is estimated from the sums of the
scores Uᵢ eᵢ over windows of neighbouring data, which hold the correlation within each window.
"""

import numpy as np
from scipy import special

from sktorch._types import Array

_LEAST_MOVED = 0.02  # the variance of the whitened predictions along a direction; 1 if well fitted
_GROWTH = 3  # of the window
_FEWEST_WINDOWS = 6
_MOST_LEVERAGE = 0.75
_BLOCKS = 96
_RATIOS = np.geomspace(0.1, 100, 19)  # of a slow error's size to the noise of a block
_LENGTHS = 6
_SLOW_CHANCE = 0.25  # before the data
_MARGIN = 0.5  # standard errors, beyond the largest eigenvalue that chance is expected to give


def moving_directions(white: Array) -> Array:
    """Orthonormal rows (k, m), along which the draws of whitened predictions (n, m) vary."""
    centred = (white - white.mean(axis=0)) / np.sqrt(len(white))
    variances, mixtures = np.linalg.eigh(centred @ centred.T)  # cheaper than an SVD of long data
    kept = np.flatnonzero(variances > max(_LEAST_MOVED, 1e-12 * variances[-1]))
    kept = kept[::-1][: min(white.shape) // 2]
    return (mixtures[:, kept] / np.sqrt(variances[kept])).T @ centred


def error_covariance(directions: Array, residuals: Array, unwhitened: Array | None = None) -> Array:
    """Ω, (k, k), which is at least the identity. Neighbours in ``residuals`` (m,) lie together.

    Longer windows see longer correlations, but less precisely. So each window only adds what is
    significant beside the estimate of the shorter ones.

    A smooth error is no longer so once a correlation has been whitened away. ``unwhitened`` then
    has the residuals and the directions as they were, and the directions' duals, (1 + 2k, m).
    """
    k, m = directions.shape
    scores = directions * (residuals - directions.T @ (directions @ residuals))
    root = np.eye(k)
    window = 1
    while k and window * _FEWEST_WINDOWS <= m:
        root = root @ _excess(directions, scores, root, window)
        window *= _GROWTH
    if 0 < k <= min(m, _BLOCKS) / 4:
        rows = np.vstack([residuals, directions, directions]) if unwhitened is None else unwhitened
        slow = np.linalg.solve(root, _slow_root(rows))
        values, vectors = np.linalg.eigh(slow @ slow.T)
        root = root @ vectors * np.sqrt(values.clip(1))
    return root @ root.T


def _excess(directions: Array, scores: Array, root: Array, window: int) -> Array:
    """A root (k, k) of what one length of window adds, in units of the estimate's ``root``."""
    k, m = directions.shape
    # Two sets of windows, since a correlation is lost where one ends.
    starts = [np.unique(np.r_[0, np.arange(first, m, window)]) for first in {0, window // 2}]

    def summed(rows: Array) -> Array:
        return np.hstack([np.add.reduceat(rows, own, axis=1) for own in starts])

    sums = np.linalg.solve(root, summed(scores))
    values, vectors = np.linalg.eigh(sums @ sums.T / len(starts))
    slopes = np.linalg.solve(root.T, vectors).T @ directions
    shares = summed(slopes**2) / np.sum(slopes**2, axis=1, keepdims=True)
    # The fit has removed this much of each sum.
    leverages = np.minimum(summed(np.sum(directions**2, axis=0, keepdims=True)), 1)
    left = 1 - np.minimum(np.sum(shares * leverages, axis=1) / len(starts), _MOST_LEVERAGE)
    values = values.clip(0) / left
    dof = left * len(starts) / np.sum(shares**2, axis=1)
    common_error = np.sqrt(2 * np.sum(1 / dof)) / k
    common = values.mean() if values.mean() > 1 + 4 * _MARGIN * common_error else 1.0
    by_chance = (1 + np.sqrt((k - 1) / dof)) ** 2 + _MARGIN * np.sqrt(2 / dof)
    return vectors * np.sqrt(np.where(values > common * by_chance, values, common))


def _slow_root(rows: Array) -> Array:
    """A root of Ω, (k, k), if the means of blocks of data are noise plus a smooth process.

    The fit takes up most of a slow error, and leaves too few windows to measure it by. So its size
    and its length are inferred, by the restricted likelihood, and the roots are averaged over both.
    The ``rows`` are as ``unwhitened``.
    """
    m = rows.shape[1]
    n = min(m, _BLOCKS)
    starts = np.arange(n) * m // n
    rows = np.add.reduceat(rows, starts, axis=1) / np.sqrt(np.diff(starts, append=m))
    slopes, duals = np.split(rows[1:], 2)
    free = np.linalg.svd(slopes)[2][len(slopes) :]  # which no fit has touched
    lags = np.subtract.outer(np.arange(n), np.arange(n))
    ratios = np.r_[0, _RATIOS]
    log_prior = np.log(np.r_[1 - _SLOW_CHANCE, np.full(len(_RATIOS), _SLOW_CHANCE / len(_RATIOS))])
    log_weights = []
    covariances = []
    for length in np.geomspace(1, n / 6, _LENGTHS):
        kernel = np.exp(-((lags / length) ** 2) / 2)
        eigenvalues, vectors = np.linalg.eigh(free @ kernel @ free.T)
        variances = 1 + np.outer(ratios**2, eigenvalues.clip(0))
        levels = np.mean((free @ rows[0] @ vectors) ** 2 / variances, axis=1) + 1e-300
        log_weights.append(log_prior - np.sum(np.log(variances * levels[:, None]), axis=1) / 2)
        shapes = duals @ duals.T + ratios[:, None, None] ** 2 * (duals @ kernel @ duals.T)
        covariances.append(levels[:, None, None] * shapes)
    values, vectors = np.linalg.eigh(np.concatenate(covariances))
    roots = vectors * np.sqrt(values.clip(0))[:, None] @ vectors.transpose(0, 2, 1)
    return np.tensordot(special.softmax(np.concatenate(log_weights)), roots, 1)
