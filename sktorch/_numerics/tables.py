"""A cheap stand-in, with slopes, for functions of one coordinate each."""

from collections.abc import Callable

import numpy as np

from sktorch._types import Array


class Lookup:
    """B functions with c outputs each, linear between evenly spaced knots and beyond them.

    Args:
        columns: (B,), the coordinate that each depends on.
        low: (B,), the first knot of each.
        high: (B,), the last.
        table: (B, K, c), the outputs at the knots.
    """

    def __init__(self, columns: Array, low: Array, high: Array, table: Array) -> None:
        self.columns = columns
        self._low = low
        self._last = table.shape[1] - 2
        self._spacing = (high - low) / (table.shape[1] - 1)
        self._table = table.reshape(-1, table.shape[2])
        self._firsts = table.shape[1] * np.arange(len(table))

    def __call__(self, points: Array) -> tuple[Array, Array]:
        """The outputs at ``points`` (n, d), and their slopes, both (n, B, c)."""
        place = (points[:, self.columns] - self._low) / self._spacing
        below = np.fmin(np.fmax(place, 0), self._last).astype(int)
        start = self._table[below + self._firsts]
        rise = self._table[below + self._firsts + 1] - start
        return start + (place - below)[..., None] * rise, rise / self._spacing[:, None]


class AdditiveTable:
    """f(u) ≈ f(a) + Σ_j [f(a with u_j in place of a_j) - f(a)], each term by a ``Lookup``.

    It is exact, up to the spacing, for outputs that each depend on one coordinate.

    Args:
        function: From points (n, d) to outputs (n, k).
        knots: (K, d), evenly spaced, whose middle row is the anchor a.
    """

    def __init__(self, function: Callable[[Array], Array], knots: Array) -> None:
        n_knots, dim = knots.shape
        anchor = knots[n_knots // 2]
        self._base = function(anchor[None])
        lines = np.where(np.eye(dim, dtype=bool)[:, None], knots, anchor)
        table = function(lines.reshape(-1, dim)).reshape(dim, n_knots, -1) - self._base
        table = np.nan_to_num(table, posinf=0, neginf=0)
        self._lookup = Lookup(np.arange(dim), knots[0], knots[-1], table)

    def __call__(self, points: Array) -> tuple[Array, Callable[[Array], Array]]:
        """The outputs (n, k), and the map from a gradient by them to one by the points."""
        terms, slopes = self._lookup(points)
        return self._base + terms.sum(axis=1), lambda by: np.einsum("nk,ndk->nd", by, slopes)
