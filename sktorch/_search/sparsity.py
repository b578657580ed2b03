"""Slopes for fewer calls: parameters that act on separate outputs are nudged in the same call.

That is so for the groups of a hierarchy, and for the conditions of an experiment. The ascents'
first slopes show it together, and all their later steps gain by it.
"""

import numpy as np

from sktorch._core.ensemble import Ensemble
from sktorch._problem.problem import Problem
from sktorch._types import Array

_WITNESSES = 3  # distant points, at which a parameter must act on the very same outputs


def pattern(problem: Problem, groups: list[Ensemble]) -> Array | None:
    """A mask (d, width) of the outputs that each parameter can change. None if that is unknown.

    Each of the ``groups`` is a call, and then one with each parameter nudged. A narrow peak also
    leaves most outputs alone, but not the same ones at each point, so it counts as changing all.
    """
    changes = np.array([g.outputs[1:] != g.outputs[0] for g in groups if g.alive.all()])
    if len(changes) < _WITNESSES:
        return None
    is_scored = np.isin(np.arange(changes.shape[2]), np.r_[problem.columns, problem.gaps])
    changes &= is_scored
    is_steady = np.all(changes == changes[0], axis=(0, 2)) & changes[0].any(axis=1)
    return np.where(is_steady[:, None], changes[0], is_scored)


def nudged_together(free: Array, changes: Array | None) -> Array:
    """Rows (k, d) of 0 and 1, with each of the ``free`` (d,) parameters in one.

    No two in a row change the same output, by the mask ``changes`` (d, width).
    """
    if changes is None:
        return np.eye(len(free))[free]
    rows = np.zeros((0, len(free)))
    for k in np.flatnonzero(free):
        clashes = rows @ changes[:, changes[k]].any(axis=1)
        if clashes.all():
            rows = np.vstack([rows, np.zeros(len(free))])
        rows[np.r_[clashes, 0].argmin(), k] = 1
    return rows


def slopes(calls: Ensemble, changes: Array | None) -> Array:
    """(d, width), from a call and others with parameters nudged. The rest have zeros."""
    steps = calls.points[1:] - calls.points[0]
    rows, nudged = np.nonzero(steps)
    found = np.zeros((steps.shape[1], calls.outputs.shape[1]))
    found[nudged] = (calls.outputs[1:] - calls.outputs[0])[rows] / steps[rows, nudged, None]
    return np.nan_to_num(found if changes is None else found * changes, posinf=0, neginf=0)
