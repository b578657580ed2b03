"""Where the data lie: which of them form a series, and how far apart they are."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from sktorch._errors import ArgumentError
from sktorch._problem.arrays import as_floats
from sktorch._problem.times import as_times
from sktorch._types import Array, Plain

MOST_IN_SPACE = 3000  # points, whose covariance takes a second to factor
DAY = 86_400.0  # seconds; dates are counted in days
_MOST_SERIES = 12  # a second axis with more entries is a direction in space


@dataclass(frozen=True, eq=False)
class Arrangement:
    """Of the m entries of one data set, in an order that keeps neighbours together."""

    name: str | None
    columns: Array  #: (m,), their places in the flattened data
    points: Array  #: (m, k)
    series: Array  #: (m,); entries of different series are unrelated

    @staticmethod
    def of(name: str | None, columns: Array, points: Array, series: Array) -> "Arrangement":
        """From entries in any order."""
        along = points[:, 0]
        if points.shape[1] > 1:  # the leaves of a k-d tree run through space in small steps
            along = np.argsort(KDTree(points, leafsize=1).indices)
        order = np.lexsort((along, series))
        return Arrangement(name, columns[order], points[order], series[order])

    def where(self, chosen: Array) -> "Arrangement":
        """The entries that a mask over the flattened data chooses, numbered among those."""
        kept = chosen[self.columns]
        columns = (np.cumsum(chosen) - 1)[self.columns[kept]]
        return replace(self, columns=columns, points=self.points[kept], series=self.series[kept])

    @property
    def is_on_a_line(self) -> bool:
        return bool(self.points.shape[1] == 1)

    @cached_property
    def gaps(self) -> Array:
        """Each entry's distance from the one before, (m,); inf where a series begins."""
        steps = np.linalg.norm(np.diff(self.points, axis=0), axis=1)
        return np.r_[np.inf, np.where(np.diff(self.series) == 0, steps, np.inf)]

    @cached_property
    def distances(self) -> Array:
        """Between all pairs, (m, m); inf from one series to another."""
        is_related = self.series[:, None] == self.series
        return np.where(is_related, cdist(self.points, self.points), np.inf)

    @property
    def spacing(self) -> float:
        """The usual distance from an entry to the next; 0 if none has a neighbour."""
        gaps = self.gaps[np.isfinite(self.gaps) & (self.gaps > 0)]
        return float(np.median(gaps)) if len(gaps) else 0.0

    @property
    def extent(self) -> float:
        """The diagonal of the box that holds the points."""
        return float(np.linalg.norm(np.ptp(self.points, axis=0)))


def arrangements(sets: list[Plain], points: list[Array | None] | None = None) -> list[Arrangement]:
    """For each described data set: along its ``points``, or else its labels, or else its order."""
    found = []
    start = 0
    for part, given in zip(sets, points or [None] * len(sets), strict=True):
        own, series = _by_labels(part) if given is None else _by_points(part, given)
        if part["complex"]:
            own = own.repeat(2, axis=0)
            series = np.ravel(2 * series[:, None] + [0, 1])
        found.append(Arrangement.of(part["name"], start + np.arange(len(own)), own, series))
        start += len(own)
    return found


def _by_labels(part: Plain) -> tuple[Array, Array]:
    """The points (size, k) and series (size,) of a data set's entries."""
    shape = part["shape"] or [1]
    labelled = [positions(labels) for labels in part["labels"]] or [None]
    axes = [np.arange(float(n)) if x is None else x for n, x in zip(shape, labelled, strict=True)]
    is_named = [
        labels is not None and x is None
        for labels, x in zip(part["labels"] or [None], labelled, strict=True)
    ]
    ranks = [
        (n > 1, x is not None and n > 2, not named, n)
        for n, x, named in zip(shape, labelled, is_named, strict=True)
    ]
    first = max(range(len(shape)), key=ranks.__getitem__)
    long = [k for k, n in enumerate(shape) if n > _MOST_SERIES and not is_named[k]]
    is_grid = first in long and math.prod(shape) <= MOST_IN_SPACE
    along = long if is_grid else [first]
    # Axes may differ in their units, so each is given the range of the first.
    scaled = [axes[k] * (np.ptp(axes[along[0]]) or 1) / (np.ptp(axes[k]) or 1) for k in along]
    indices = np.indices(shape).reshape(len(shape), -1)
    points = np.column_stack([x[indices[k]] for x, k in zip(scaled, along, strict=True)])
    indices[along] = 0
    return points, np.ravel_multi_index(tuple(indices), shape)


def _by_points(part: Plain, points: Array) -> tuple[Array, Array]:
    """The same, from a point for each entry, or for each entry of one axis."""
    shape = part["shape"] or [1]
    size = math.prod(shape)
    if len(points) == size:
        return points, np.zeros(size, int)
    if len(points) not in shape:
        which = f" of {part['name']!r}" if part["name"] else ""
        raise ArgumentError(
            f"points must have one row for each of the {size} entries{which}, missing ones "
            f"included, or for each along one axis of {tuple(shape)}; got {len(points)}."
        )
    indices = np.indices(shape).reshape(len(shape), -1)
    axis = shape.index(len(points))
    own = points[indices[axis]]
    indices[axis] = 0
    return own, np.ravel_multi_index(tuple(indices), shape)


def positions(labels: Array | None) -> Array | None:
    """Numbers as they are, and dates or durations in days. None for words, or with any gap."""
    if labels is None:
        return None
    if labels.dtype.kind in "Mm":
        origin = np.datetime64(0, "s") if labels.dtype.kind == "M" else np.timedelta64(0, "s")
        unit = "datetime64[us]" if labels.dtype.kind == "M" else "timedelta64[us]"
        found = (labels.astype(unit) - origin) / np.timedelta64(1, "D")
    elif labels.dtype.kind in "iuf" and not np.all((labels > 1.9e7) & (labels < 2.1e7)):
        found = labels.astype(float)
    elif times := as_times(labels.tolist()):  # text, or dates written as 20200131
        found = times.values / (1 if times.kind == "numbers" else DAY)
    else:
        return None
    return found if np.isfinite(found).all() else None


def read_points(given: Any) -> Array:
    """A user's numbers or dates, as (m, k)."""
    raw = (
        given.to_timestamp() if hasattr(given, "to_timestamp") and hasattr(given, "freq") else given
    )
    try:
        with_units = (hasattr(raw, "unit") and hasattr(raw, "value")) or hasattr(raw, "magnitude")
        array = as_floats(raw, "points") if with_units else np.asarray(raw)
    except ValueError:
        raise ArgumentError("The rows of points differ in length.") from None
    if array.dtype == object and array.size and all(hasattr(x, "days") for x in array.flat):
        array = array.astype("timedelta64[us]")
    is_times = array.dtype.kind in "MmUO" and array.ndim == 1 and array.size
    points = positions(array) if is_times else None
    if is_times and points is None and array.dtype != object:
        raise ArgumentError(
            f"points must be numbers or dates, with none missing; got {str(array[0])!r} first."
        )
    points = as_floats(raw, "points") if points is None else points
    if points.ndim not in (1, 2) or not points.size:
        raise ArgumentError(f"points must have shape (m,) or (m, k), got {points.shape}.")
    points = points.reshape(len(points), -1)
    if len(bad := np.flatnonzero(~np.isfinite(points).all(axis=1))):
        raise ArgumentError(f"points must be finite, but row {bad[0]} is {points[bad[0]]}.")
    if len(points) > 1 and not np.ptp(points, axis=0).any():
        raise ArgumentError("All the points are the same, so they have no distances.")
    return points
