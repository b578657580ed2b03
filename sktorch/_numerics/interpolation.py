"""Kernel interpolation between scattered nodes, as weights that serve any function.

The kernel is Matérn 9/2, which is so smooth that a tight cluster of nodes acts as a Taylor
expansion. So a few dozen nodes can be rough over a wide range, and precise in one small part of it.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy import stats

from sktorch._types import Array

_RATE = 0.75  # of the kernel's decay, for functions that bend over a distance of about 1
_NUGGET = 1e-14


@cache
def low_discrepancy(n: int, dim: int) -> Array:
    """The same ``n`` points each time, (n, dim). Any run of them fills the unit cube evenly."""
    return stats.qmc.Halton(dim, seed=0).random(n) if dim else np.zeros((n, 0))


class Interpolation:
    """For B functions at once, of which each depends on its own few coordinates.

    Args:
        nodes: (R, p), at which the functions are known.
        masks: (B, p), the coordinates of each function.
    """

    def __init__(self, nodes: Array, masks: Array) -> None:
        self.range = nodes.min(axis=0), nodes.max(axis=0)
        self._scales = _RATE * masks[:, None]
        self._nodes = nodes * self._scales
        self._squares = np.sum(self._nodes**2, axis=2)[:, None]
        values, vectors = np.linalg.eigh(self._kernel(self._nodes)[0])
        # The inverse itself would be lost to rounding, so it is applied as two roots.
        self._root = vectors / np.sqrt(values.clip(0) + _NUGGET * len(nodes))[:, None]

    def _kernel(self, scaled: Array) -> tuple[Array, Array]:
        """Between ``scaled`` points (B, n, p) and the nodes; and its slope over the distance."""
        squares = -2 * scaled @ self._nodes.transpose(0, 2, 1)
        squares += np.einsum("bnp,bnp->bn", scaled, scaled)[..., None]
        squares += self._squares
        r = np.sqrt(np.abs(squares))
        decay = np.exp(-r)
        slope = (-1 / 7 - r * (1 / 7 + r * (2 / 35 + r / 105))) * decay
        value = (1 + r * (1 + r * (3 / 7 + r * (2 / 21 + r / 105)))) * decay
        return value, slope

    def _solved(self, rows: Array) -> Array:
        """``rows`` (B, n, R) times the inverse of the nodes' kernel matrix."""
        return rows @ self._root @ self._root.transpose(0, 2, 1)

    def __call__(self, points: Array) -> tuple[Array, Callable[[Array], Array]]:
        """The nodes' weights (B, n, R) at ``points`` (n, p), and their vector-Jacobian product.

        The weights sum to 1. Beyond the nodes' range they stay as they are at its edge.
        """
        inside = points.clip(*self.range)
        scaled = inside * self._scales
        kernel, slope = self._kernel(scaled)
        weights = self._solved(kernel)
        weights += (1 - weights.sum(axis=2, keepdims=True)) / weights.shape[2]

        def pull_back(gradient: Array) -> Array:
            pull = slope * self._solved(gradient - gradient.mean(axis=2, keepdims=True))
            by_scaled = scaled * pull.sum(axis=2, keepdims=True) - pull @ self._nodes
            return np.sum(by_scaled * self._scales, axis=0) * (inside == points)

        return weights, pull_back
