"""A square root of a spatial covariance, in time and memory that grow as the number of points.

The points are ordered from coarse to fine. The first few hundred get their exact Cholesky factor,
and each later one is conditioned on its nearest predecessors alone: x = B x + D v, with B sparse.
Points that do not depend on one another are solved for together.

References: Vecchia (1988), J. R. Stat. Soc. B 50, 297; Guinness (2018), Technometrics 60, 415.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from sktorch._types import Array

_EXACT, _NEIGHBOURS = 512, 48
_SCATTERED = 3000  # points, up to which all are exact: neighbours screen less well off a grid
_NUGGET = 1e-10  # of the variance; a smooth field's neighbours are otherwise dependent
_CHUNK = 1024  # points at once


class SparseRoot:
    """L, where L Lᵀ is the ``correlation`` of distances. Its methods act on rows, (n, size)."""

    def __init__(self, points: Array, correlation: Callable[[Array], Array]) -> None:
        rng, size = np.random.default_rng(0), len(points)
        # On a grid, rounding would otherwise choose among equally near neighbours.
        shaken = points + 1e-7 * np.ptp(points, axis=0).max() * rng.random(points.shape)
        order = _coarse_to_fine(shaken, rng.permutation(size))
        on_grid = math.prod(len(np.unique(axis)) for axis in points.T) == size
        exact = size if size <= _SCATTERED and not on_grid else _EXACT
        self._head, rest = order[:exact], order[exact:]
        matrix = correlation(cdist(points[self._head], points[self._head]))
        self._factor = np.linalg.cholesky(matrix + _NUGGET * np.eye(len(matrix)))
        parents = order[_predecessors(shaken[order], exact)]
        weights, self._scales, depth = np.empty(parents.shape), np.ones(size), np.zeros(size, int)
        for start in range(0, len(rest), _CHUNK):
            own = slice(start, start + _CHUNK)
            offsets = points[parents[own]] - points[rest[own], None]
            weights[own], self._scales[rest[own]] = _conditionals(offsets, correlation)
        for point, own_parents in zip(rest.tolist(), parents, strict=True):
            depth[point] = depth[own_parents].max() + 1
        places = np.repeat(rest, _NEIGHBOURS), parents.ravel()
        self._weights = sparse.csr_array((weights.ravel(), places), shape=(size, size))
        levels = np.split(np.argsort(depth, kind="stable"), np.cumsum(np.bincount(depth))[:-1])
        children = self._weights.T.tocsr()
        self._down = [(rows, self._weights[rows]) for rows in levels[1:]]
        self._up = [(rows, children[rows]) for rows in levels[-2::-1]]

    def times(self, v: Array) -> Array:
        x = np.ascontiguousarray((v * self._scales).T)
        x[self._head] = self._factor @ x[self._head]
        for rows, weights in self._down:
            x[rows] += weights @ x
        return x.T

    def transposed(self, x: Array) -> Array:
        v = np.array(x.T, order="C")
        for rows, weights in self._up:
            v[rows] += weights @ v
        v[self._head] = self._factor.T @ v[self._head]
        return v.T * self._scales

    def solve(self, x: Array) -> Array:
        v = x.T - self._weights @ x.T
        v[self._head] = linalg.solve_triangular(
            self._factor, v[self._head], lower=True, check_finite=False
        )
        return v.T / self._scales


def _coarse_to_fine(points: Array, left: Array) -> Array:
    """One point from each empty cell, of ever finer grids."""
    unit = (points - points.min(axis=0)) / (np.ptp(points, axis=0).max() or 1)
    order = left[:0]
    for level in range(40):
        if not len(left):
            break
        every = np.r_[order, left]
        first = np.sort(np.unique(np.floor(unit[every] * 2.0**level), axis=0, return_index=True)[1])
        new = first[first >= len(order)] - len(order)
        order, left = np.r_[order, left[new]], np.delete(left, new)
    return np.r_[order, left]


def _predecessors(points: Array, exact: int) -> Array:
    """The nearest earlier points of all but the first ``exact``."""
    found, start = np.zeros((len(points), _NEIGHBOURS), int), exact
    while start < len(points):
        stop = min(int(1.25 * start), len(points))
        tree, rows, count = KDTree(points[:stop]), np.arange(start, stop), 2 * _NEIGHBOURS
        while len(rows):
            near = tree.query(points[rows], min(count, stop))[1]
            earlier = near < rows[:, None]
            first = np.argsort(~earlier, axis=1, kind="stable")[:, :_NEIGHBOURS]
            found[rows] = np.take_along_axis(near, first, axis=1)
            rows, count = rows[earlier.sum(axis=1) < _NEIGHBOURS], 2 * count
        start = stop
    return found[exact:]


def _conditionals(offsets: Array, correlation: Callable[[Array], Array]) -> tuple[Array, Array]:
    """Each point's regression on its parents, and the spread that is left."""
    squares = sum((axis[:, :, None] - axis[:, None]) ** 2 for axis in np.moveaxis(offsets, 2, 0))
    among = correlation(np.sqrt(squares)) + _NUGGET * np.eye(offsets.shape[1])
    toward = correlation(np.linalg.norm(offsets, axis=2))
    weights = np.linalg.solve(among, toward[:, :, None])[:, :, 0]
    return weights, np.sqrt(np.maximum(1 - np.sum(weights * toward, axis=1), 0) + _NUGGET)
