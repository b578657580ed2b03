"""Keeping the calls, rejected ones too, from which the search for modes could climb.

A particle in a narrow mode is easily lost to resampling, but the call that found it is not.
"""

from dataclasses import replace

import numpy as np

from sktorch._core.ensemble import Ensemble
from sktorch._core.setup import Setup
from sktorch._numerics.topography import local_maxima
from sktorch._tempering.phases import Starts

_RANKED = 2048  # calls of a level, since ranking costs their square
_PER_LEVEL = 24
_KEPT = 192


def first(setup: Setup, particles: Ensemble) -> Starts | None:
    """None if there will be no search, as in the paper's own method."""
    if setup.kernel is None or not (setup.can_search and (setup.tuning.regularize or setup.search)):
        return None
    return remembering(Starts(particles.points[:0], np.zeros(0), []), particles)


def remembering(starts: Starts, calls: Ensemble) -> Starts:
    """With the good ``calls`` among those of this level, while there is room."""
    if sum(map(len, starts.recent)) >= _RANKED or not calls.alive.any():
        return starts
    return replace(starts, recent=[*starts.recent, calls[calls.alive][:_RANKED].without_outputs()])


def sifted(starts: Starts, beta: float) -> Starts:
    """At the end of a level, keep only its local maxima."""
    if not starts.recent:
        return starts
    calls = Ensemble.concatenate(starts.recent)
    tops = calls.points[local_maxima(calls.points, calls.log_density(beta), _PER_LEVEL)]
    # The highest of each level mostly leads where the particles went, and so goes last.
    new = np.roll(np.arange(len(tops)), 1) + beta
    points = np.vstack([starts.points, tops])
    ranks = np.r_[starts.ranks, new]
    kept = np.argsort(ranks, kind="stable")[:_KEPT]
    return Starts(points[kept], ranks[kept], [])
