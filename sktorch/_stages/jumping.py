"""Jumps: independent proposals from a mixture fitted to the particles of the other folds.

Separate modes are clearest before the flow has squeezed the gaps between them, so they get their
mixture in the plain coordinates. A single mode gets it in latent space, where it is most Gaussian.
"""

from dataclasses import replace

import numpy as np

from sktorch._numerics.mixture import fit_mixture
from sktorch._stages import walking
from sktorch._stages.setup import Setup
from sktorch._state import State, Walk
from sktorch._types import Array, Rng


def with_mixtures(setup: Setup, walk: Walk) -> Walk:
    states = np.stack(walk.visited) if walk.separated else walking.latent_states(setup, walk)
    return replace(walk, mixtures=[fit_mixture(sample) for sample in walking.others(states)])


def log_density(setup: Setup, walk: Walk, points: Array) -> Array:
    """At each particle's point, under its own fold's mixture."""
    log_det = np.zeros(len(points))
    if not walk.separated:
        points, log_det = setup.transform(walk.learned).forward(points)
    pairs = zip(walk.mixtures, walking.folds(len(points), walking.FOLDS), strict=True)
    return log_det + np.concatenate([q.log_density(points[fold]) for q, fold in pairs])


def propose_jump(setup: Setup, state: State, rng: Rng) -> State:
    walk, current = state.current_walk, state.particles.points
    pairs = zip(walk.mixtures, walking.folds(len(current), walking.FOLDS), strict=True)
    points = np.concatenate([q.draw(len(fold), rng) for q, fold in pairs])
    if not walk.separated:
        points = setup.transform(walk.learned).inverse(points)[0]
    log_ratio = log_density(setup, walk, current) - log_density(setup, walk, points)
    return setup.proposing(state, points, log_ratio)
