"""Telling a code such as -1e30 from the far end of a long tail."""

import numpy as np

from sktorch._types import Array

_GAP = 1e3  # from one distance to the next; the tail of a lognormal with sigma 3 rarely has one


def wild(distances: Array, least: Array | float = 0.0, gap: float = _GAP) -> Array:
    """Which ``distances`` (n, c) from a centre lie beyond a ``gap`` in their column, as a ratio.

    A distance counts as at least ``least``. Under half of those above 0 can be wild, since a
    quantity that is mostly zero is no fault; and no NaN is.
    """
    ordered = np.sort(np.fmax(distances, least), axis=0)
    below = ordered[:-1]
    middle = (len(ordered) + np.sum(ordered == 0, axis=0)) // 2
    is_gap = (ordered[1:] > gap * below) & (np.arange(len(below))[:, None] >= middle)
    return np.asarray(distances > np.where(is_gap, below, np.inf).min(axis=0, initial=np.inf))
