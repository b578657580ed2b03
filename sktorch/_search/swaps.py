"""Label switching: the other modes of a model whose components can trade places.

Ascents find such a mode only by luck, yet one call tests it. The parameters of like components
are listed either one component after another, or one kind of parameter after another.
"""

from itertools import product

import numpy as np

from sktorch._numerics.topography import RELEVANT, UNSEEN
from sktorch._problem.space import Frame, Space
from sktorch._types import Array, Rng

_LARGEST = 5  # parameters of a component; and components, where they are listed by kind


def _orders(count: int) -> Array:
    """Every exchange of two neighbouring components, as a permutation of the values."""
    orders = [np.arange(count)]
    for first, size, stride in product(range(count), *[range(1, _LARGEST + 1)] * 2):
        one = first + stride * np.arange(size)
        other = one + (size if stride == 1 else 1)
        if other[-1] < count:
            orders.append(np.arange(count))
            orders[-1][one] = other
            orders[-1][other] = one
    return np.unique(orders, axis=0)


def plausible(
    space: Space, frame: Frame, point: Array, widths: Array, rng: Rng
) -> tuple[Array, Array]:
    """The exchanges of well determined parameters that the prior allows, and where they lead."""
    values, own = space.locate(point[None], frame)
    orders = _orders(values.shape[1])
    points, _, log_prior = space.placed(values[0, orders], frame, rng)
    moved = (orders != orders[0])[:, space.owners]
    distinct = np.any(np.abs(points - point) > RELEVANT * widths, axis=1)
    loose = (2 * widths > UNSEEN) | space.discrete
    kept = distinct & (log_prior > own - 2 * RELEVANT) & ~np.any(moved & loose, axis=1)
    return orders[kept], points[kept]


def orbit(space: Space, frame: Frame, point: Array, orders: Array, most: int, rng: Rng) -> Array:
    """Where any series of these exchanges leads, within the prior. It stops at over ``most``."""
    found = space.locate(point[None], frame)[0]
    while True:
        more = np.unique(np.vstack([found, *found[:, orders]]), axis=0)
        points, _, log_prior = space.placed(more, frame, rng)
        if not len(found) < np.isfinite(log_prior).sum() <= most:
            return points[np.isfinite(log_prior)]
        found = more[np.isfinite(log_prior)]
