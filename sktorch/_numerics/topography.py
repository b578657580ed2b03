"""Which of many evaluated points look like local maxima.

Reference: Törn and Viitanen (1994), "Topographical global optimization using pre-sampled points",
Journal of Global Optimization 5, 267.
"""

import numpy as np
from scipy.spatial.distance import cdist

from sktorch._types import Array

RELEVANT = 8.0  # nats of mass below the best, allowing for the error of Laplace's approximation
_BLOCK = 512
UNSEEN, _FEW = 0.8, 20  # a share of the prior's width; parameters


def prominence(points: Array, log_densities: Array) -> Array:
    """For each point, how many others are nearer to it than the nearest higher one."""
    scaled = ((points - points.mean(axis=0)) / (points.std(axis=0) + 1e-300)).astype(np.float32)
    squares, counts = np.sum(scaled**2, axis=1), np.empty(len(points), int)
    for start in range(0, len(points), _BLOCK):
        rows = slice(start, start + _BLOCK)
        distance = squares - 2 * scaled[rows] @ scaled.T
        nearest = np.where(log_densities > log_densities[rows, None], distance, np.inf).min(axis=1)
        counts[rows] = np.sum(distance < nearest[:, None], axis=1) - 1
    return counts


def local_maxima(points: Array, log_densities: Array, n: int) -> Array:
    """The indices of up to ``n`` distinct points, the most prominent first."""
    distinct = np.unique(points, axis=0, return_index=True)[1]
    distinct = distinct[np.isfinite(log_densities[distinct])]
    if not len(distinct):
        return distinct
    counts = prominence(points[distinct], log_densities[distinct])
    return distinct[np.lexsort((-log_densities[distinct], -counts))[:n]]


def is_apart(points: Array, samples: Array) -> Array:
    """Whether each point is far from all the samples, in the widths that their parameters have."""
    distance = cdist(points, samples, "seuclidean", V=samples.var(axis=0) + 1e-300)
    return distance.min(axis=1) ** 2 > 2 * (points.shape[1] + RELEVANT)


def is_plateau(widths: Array) -> bool:
    """Whether the data leave a parameter as wide as its prior. Among many, some always are.

    It may be switching off a part of the model, which elsewhere gives a better fit.
    """
    return len(widths) <= _FEW and bool(np.any(widths > UNSEEN))
