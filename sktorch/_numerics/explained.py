"""The share of a variance that knowing something else would remove, from posterior samples.

That is Var(E[f | x]) / Var(f): the R² of a regression of f on x. A few hundred samples show an R²
of about 1 / n for each regressor by chance alone. So each estimate has that taken off, and comes
with the largest figure that chance would give.
"""

import numpy as np
from scipy import optimize, special, stats

from sktorch._types import Array

_CHANCE = 0.05  # that any of a set of figures passes its limit by luck
_FLOATS = 2e5  # of the columns that are regressed at once
_DEGREE = 6  # of the polynomial in a column's ranks, at most
_ROWS_PER_DEGREE = 60
_ROWS_EACH = 5  # effective samples for each regressor, below which least squares is too noisy
_MOST_ROWS = 1000  # for the restricted likelihood, which costs their cube


def by_each(
    columns: Array, target: Array, n_effective: float, noise: Array | float = 0.0
) -> tuple[Array, Array]:
    """The share of ``target`` (n,) for each of the ``columns`` (n, k), and its limit by chance.

    A column is known only up to Gaussian noise with the variance ``noise`` (k,). Both results are
    (k,), and NaN for a column that is not finite.
    """
    n, k = columns.shape
    noise = np.broadcast_to(noise, k)
    rng = np.random.default_rng(0)
    step = max(int(_FLOATS / n), 1)
    shares = np.empty(k)
    limits = np.empty(k)
    for own in (slice(start, start + step) for start in range(0, k, step)):
        shares[own], limits[own] = _by_each(
            columns[:, own].T, _standardized(target), n_effective, noise[own], _CHANCE / k, rng
        )
    return shares, limits


def _by_each(
    rows: Array, f: Array, n: float, noise: Array, chance: float, rng: np.random.Generator
) -> tuple[Array, Array]:
    """For regressors as ``rows`` (k, n). A curve is used only where it beats a line for sure."""
    is_known = np.isfinite(rows).all(axis=1) & np.isfinite(noise)
    rows = np.where(is_known[:, None], rows, 0)
    noise = np.where(is_known, noise, 0)
    variances = rows.var(axis=1) * (np.ptp(rows, axis=1) > 0)
    signal = variances / (variances + noise + 1e-300)
    squares = (_standardized(rows) @ f / len(f)) ** 2
    linear = signal * _adjusted(squares, n, 1)
    measured = rows + np.sqrt(noise)[:, None] * rng.standard_normal(rows.shape)
    ranks = stats.rankdata(measured, axis=1) / (len(f) + 1)
    degree = int(np.clip(n / _ROWS_PER_DEGREE, 2, _DEGREE))
    # Ranks follow a curve through the bulk, and normal scores follow it into the tails.
    scores = special.ndtri(ranks)
    bends = np.moveaxis(np.polynomial.legendre.legvander(2 * ranks - 1, degree), 2, 0)[1:]
    design = _standardized(np.stack([measured, scores, scores**2, *bends], axis=1))
    k = design.shape[1]
    pulls = design @ f / len(f)
    gram = design @ design.transpose(0, 2, 1) / len(f) + 1e-9 * np.eye(k)
    curved = np.sum(pulls * np.linalg.solve(gram, pulls[..., None])[..., 0], axis=1)
    is_curved = n * (curved - pulls[:, 0] ** 2) > special.chdtri(k - 1, chance) * (1 - curved)
    gains = _adjusted(curved, n, k) - _adjusted(pulls[:, 0] ** 2, n, 1)
    shares = (linear + is_curved * gains).clip(0, 1)
    limits = signal * special.chdtri(1, chance) / n
    return np.where(is_known, shares, np.nan), np.where(is_known, limits, np.nan)


def by_all(columns: Array, target: Array, n_effective: float) -> tuple[float, float]:
    """The share of ``target`` (n,) for the ``columns`` (n, k) together, and its limit by chance."""
    f = _standardized(target)
    if not is_few(columns.shape[1], n_effective):
        return _by_many(columns, f, n_effective)
    design = _standardized(columns.T).T
    share, limit = _by_least_squares(design, f, n_effective)
    if is_few(2 * design.shape[1], n_effective):
        curved = _by_least_squares(np.hstack([design, design**2 - 1]), f, n_effective)[0]
        share = curved if curved > share + limit * (1 - curved) else share
    return share, limit


def is_few(n_columns: int, n_effective: float) -> bool:
    """Whether least squares can take so many regressors."""
    return _ROWS_EACH * n_columns <= n_effective


def _by_least_squares(design: Array, f: Array, n: float) -> tuple[float, float]:
    slopes, _, rank, _ = np.linalg.lstsq(design, f, rcond=1e-10)
    share = _adjusted(float(np.var(design @ slopes)), n, int(rank))
    return float(share.clip(0, 1)), float((special.chdtri(max(rank, 1), _CHANCE) - rank) / n)


def _by_many(columns: Array, f: Array, n_effective: float) -> tuple[float, float]:
    """With slopes that are taken to be random, by the restricted likelihood of their variance.

    That needs no slope to be known, so it works with more columns than samples.
    """
    # Samples that are copies of one another would seem to predict one another.
    distinct = np.unique(np.c_[f, columns[:, :3]], axis=0, return_index=True)[1]
    rows = np.random.default_rng(0).permutation(distinct)[: int(min(n_effective, _MOST_ROWS))]
    if len(rows) < 4:
        return 0.0, 1.0
    kernel = np.zeros((len(rows), len(rows)))
    step = max(int(_FLOATS / len(rows)), 1)
    for start in range(0, columns.shape[1], step):
        part = _standardized(columns[rows, start : start + step].T)
        kernel += part.T @ part
    # The constant is given the largest eigenvalue, and then left out.
    sizes, axes = np.linalg.eigh(kernel + np.trace(kernel) + 1)
    sizes = sizes[:-1].clip(0) / (sizes[:-1].mean() + 1e-300)
    squares = (f[rows] @ axes[:, :-1]) ** 2

    def deviance(share: float) -> float:
        variances = share * sizes + 1 - share
        return float(np.log(variances).sum() + len(sizes) * np.log(np.mean(squares / variances)))

    best = optimize.minimize_scalar(deviance, bounds=(0, 1 - 1e-9), method="bounded").x
    error = np.sqrt(2 / (np.sum((sizes - 1) ** 2) + 1e-300))
    return float(best), float(min(special.ndtri(1 - _CHANCE) * error, 1))


def _adjusted(squares: Array | float, n: float, k: int) -> Array:
    """An R² of ``k`` regressors and ``n`` independent samples, less its mean by chance."""
    return np.asarray(1 - (1 - squares) * (n - 1) / max(n - k - 1, 1))


def _standardized(rows: Array) -> Array:
    """Along the last axis. A constant becomes zero."""
    centred = rows - rows.mean(axis=-1, keepdims=True)
    varies = np.ptp(rows, axis=-1, keepdims=True) > 0
    return np.asarray(centred / np.where(varies, centred.std(axis=-1, keepdims=True), np.inf))
