"""Importance weights: their effective size, the next temperature, and resampling."""

import numpy as np
from scipy import optimize, stats

from sktorch._types import Array, Rng


def normalized(log_weights: Array) -> Array:
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def effective_fraction(log_weights: Array) -> float:
    """The effective sample size as a fraction of the number of weights.

    >>> effective_fraction(np.array([0.0, 0.0, -np.inf, -np.inf]))
    0.5
    """
    return float(1 / (len(log_weights) * np.sum(normalized(log_weights) ** 2)))


def pareto_shape(log_weights: Array) -> float:
    """Of the largest weights. Their variance is finite below 1/2, and their mean below 1."""
    n = len(log_weights)
    largest = np.sort(normalized(log_weights))[-int(min(n / 5, 3 * np.sqrt(n))) - 1 :]
    excess = largest[largest > largest[0]] - largest[0]
    return float(stats.genpareto.fit(excess / excess.mean(), floc=0)[0]) if len(excess) > 4 else 0.0


def next_beta(log_likelihood: Array, beta: float, target: float) -> float:
    """The largest inverse temperature up to 1 whose weights keep the effective fraction ``target``.

    The search runs over the logarithm of the step, which may be as small as 1e-300.
    """
    relative = log_likelihood - log_likelihood.max()

    def surplus(log_step: float) -> float:
        return effective_fraction(np.exp(log_step) * relative) - target

    largest, smallest = np.log1p(-beta), -730.0
    if surplus(largest) >= 0:
        return 1.0
    log_step = optimize.brentq(surplus, smallest, largest) if surplus(smallest) > 0 else smallest
    return float(min(max(beta + np.exp(log_step), np.nextafter(beta, 1)), 1.0))


def systematic(log_weights: Array, rng: Rng, n: int | None = None) -> Array:
    """Indices of ``n`` resampled particles. They are sorted, so that copies stay neighbours."""
    n = len(log_weights) if n is None else n
    edges = np.cumsum(normalized(log_weights))
    positions = np.minimum((rng.random() + np.arange(n)) / n, 1 - 2e-16)
    return np.searchsorted(edges / edges[-1], positions, side="right")


def refilled(kept: Array, rng: Rng) -> Array:
    """Indices of the rows where ``kept`` is true, with copies of them in place of the others."""
    return systematic(np.where(kept, 0.0, -np.inf), rng)
