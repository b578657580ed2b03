"""Jumps: independent proposals from a mixture fitted to the particles of the other folds.

Separate modes are clearest before the flow has squeezed the gaps between them, so they get their
mixture in the plain coordinates. A single mode gets it in latent space, where it is most Gaussian.
Some jumps go to the modes that the search has found, whether or not any particle is there.
"""

from dataclasses import replace

import numpy as np

from sktorch._core.setup import Setup
from sktorch._numerics.mixture import fit_mixture
from sktorch._tempering.phases import Level, Proposals
from sktorch._tempering.proposals import folds, latent_states, others
from sktorch._types import Array, Rng

_TO_MODES = 0.4


def with_mixtures(setup: Setup, level: Level, proposals: Proposals) -> Proposals:
    """With a mixture for each fold, fitted to the others."""
    plain = proposals.separated
    states = np.stack(level.visited) if plain else latent_states(setup, proposals, level.visited)
    return replace(proposals, mixtures=[fit_mixture(sample) for sample in others(states)])


def log_density(setup: Setup, level: Level, proposals: Proposals, points: Array) -> Array:
    """At each particle's point, under its own fold's mixture."""
    latent = points
    log_det = np.zeros(len(points))
    if not proposals.separated:
        latent, log_det = setup.transform(proposals.learned).forward(points)
    pairs = zip(proposals.mixtures, folds(len(points)), strict=True)
    fitted = log_det + np.concatenate([q.log_density(latent[fold]) for q, fold in pairs])
    if level.modes is None:
        return fitted
    found = level.modes.flattened().log_density(points)
    return np.logaddexp(np.log(1 - _TO_MODES) + fitted, np.log(_TO_MODES) + found)


def jump(setup: Setup, level: Level, proposals: Proposals, rng: Rng) -> tuple[Array, Array]:
    """Proposed points, and their Hastings terms."""
    current = level.particles.points
    pairs = zip(proposals.mixtures, folds(len(current)), strict=True)
    points = np.concatenate([q.draw(len(fold), rng) for q, fold in pairs])
    if not proposals.separated:
        points = setup.transform(proposals.learned).inverse(points)[0]
    if level.modes is not None:
        found = level.modes.flattened().draw(len(points), rng)
        points = np.where(rng.random((len(points), 1)) < _TO_MODES, found, points)
    here, there = (log_density(setup, level, proposals, u) for u in (current, points))
    return points, here - there
