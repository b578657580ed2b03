"""Sparse regression on correlated rows, keeping only what stands out from its noise."""

import numpy as np

from sktorch._types import Array

_GROUPS = 16  # of neighbouring rows, whose scatter gives each coefficient's noise
_SIGNIFICANT = 3.5  # standard errors
_PASSES = 3


def sparse_regression(features: Array, targets: Array, allowed: Array, families: Array) -> Array:
    """Coefficients (p, k) for ``features`` (n, p) and ``targets`` (n, k).

    Args:
        allowed: (p, k), which features each target may use.
        families: (p,) labels. A family's coefficients can be significant together though none is
            alone. Family 0 is never tested, and is fitted along with anything else that is.
    """
    gram, moments = features.T @ features, features.T @ targets
    size = np.diag(gram)[:, None] + 1e-300
    blocks = np.array_split(features, _GROUPS)
    coefficients = np.zeros(allowed.shape)
    for _ in range(_PASSES):
        residuals = np.array_split(targets - features @ coefficients, _GROUPS)
        shares = np.array([x.T @ r for x, r in zip(blocks, residuals, strict=True)]) / size
        estimate = (coefficients + shares.sum(axis=0)) * np.sqrt(size)
        noise = _GROUPS * shares.var(axis=0, ddof=1) * size
        trust = _trust(estimate**2, noise, allowed, families)
        coefficients = np.zeros(allowed.shape)
        for k in np.flatnonzero(trust.any(axis=0)):
            weight = np.where(families == 0, allowed[:, k], trust[:, k])
            used = np.flatnonzero(weight)
            ridge = np.diag(size[used, 0] * (1 / weight[used] - 1 + 1e-10))
            coefficients[used, k] = np.linalg.solve(
                gram[np.ix_(used, used)] + ridge, moments[used, k]
            )
        if not trust.any():
            break
    return coefficients


def _trust(power: Array, noise: Array, allowed: Array, families: Array) -> Array:
    """From 0 for a coefficient that is all noise, to 1 for one that needs no shrinking."""
    trust = np.zeros(allowed.shape)
    for family in np.unique(families[families > 0]):
        rows = families == family
        count = np.maximum(allowed[rows].sum(axis=0), 1)
        signal, scatter = power[rows] * allowed[rows], noise[rows] * allowed[rows]
        alone = signal > _SIGNIFICANT**2 * np.maximum(scatter, scatter.sum(axis=0) / count)
        rest, rest_scatter = (np.sum(a * ~alone, axis=0) for a in (signal, scatter))
        together = rest > (1 + _SIGNIFICANT * np.sqrt(2 / count) + 6 / count) * rest_scatter
        shared = np.where(together, 1 - rest_scatter / np.maximum(rest, 1e-300), 0)
        trust[rows] = np.where(alone, 1, shared) * allowed[rows]
    return trust
