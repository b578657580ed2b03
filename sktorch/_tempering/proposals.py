"""Preconditioned Metropolis proposals, shared by the annealing levels and the final stage.

The particles are cut into folds, and each fold is moved with a reference fitted to the others. A
particle's own position thus has no say in its kernel, which would otherwise shrink the ensemble.

Reference: Grumitt, Karamanis and Seljak (2024); the ratio in latent space is their (12).
"""

from dataclasses import replace

import numpy as np

from sktorch._core.setup import Setup
from sktorch._core.state import Next, State
from sktorch._numerics.angles import rotate
from sktorch._numerics.mixture import Mixture, find_clusters
from sktorch._numerics.multivariate_t import by_particle
from sktorch._tempering.phases import Level, Proposals
from sktorch._types import Array, Rng

FOLDS = 4
MEMORY = 32  # states per particle that the fits may use
# One per fold. Full steps alone would strand particles in any tail that the reference misses.
_STEP_CAPS = (1.0, 1.0, 0.5, 0.25)
_SMALLEST_STEP = 0.03


def folds(n: int, count: int = FOLDS) -> list[Array]:
    """The rows of ``n`` particles, in ``count`` parts."""
    return np.array_split(np.arange(n), count)


def others(visited: Array) -> list[Array]:
    """For each fold, the states (steps, J, d) without that fold's particles."""
    return [np.delete(visited, fold, axis=1) for fold in folds(visited.shape[1])]


def recentred(setup: Setup, state: State[Next], level: Level) -> tuple[State[Next], Level]:
    """Rotate the coordinates of angles, so that their wrap lies away from the particles."""
    frame = setup.problem.space.centred_on(level.particles.points, state.frame)
    if frame is state.frame:
        return state, level
    rotation = state.frame.rotation - frame.rotation
    visited = [rotate(points, rotation) for points in level.visited]
    level = replace(level, particles=level.particles.rotated(rotation), visited=visited)
    level = replace(level, modes=level.modes and level.modes.rotated(rotation))
    if starts := level.starts:
        level = replace(
            level, starts=replace(starts, points=rotate(starts.points, rotation), recent=[])
        )
    return replace(state, frame=frame), level


def preconditioned(
    setup: Setup, state: State[Next], level: Level, rng: Rng
) -> tuple[State[Next], Level, Proposals]:
    """Fit the preconditioner to the recent states."""
    visited = np.stack(level.visited)
    with setup.training():
        learned = setup.preconditioner.fit(visited, rng)
    if "gain" in learned:
        state = state.recording(flow_gain=float(learned["gain"]))
    level = level if setup.tuning.regularize else replace(level, step_size=1.0)
    proposals = Proposals(learned, separated=len(find_clusters(visited)) > 1)
    return state.noting(learned.get("warning")), level, proposals


def latent_states(setup: Setup, proposals: Proposals, visited: list[Array]) -> Array:
    """The ``visited`` positions in the preconditioner's latent space, (steps, J, d)."""
    states = np.stack(visited)
    latent = setup.transform(proposals.learned).forward(states.reshape(-1, states.shape[2]))[0]
    return latent.reshape(states.shape)


def with_references(setup: Setup, proposals: Proposals, samples: list[Array]) -> Proposals:
    """With the kernel's reference fitted to each of the ``samples`` (steps, J, d)."""
    assert setup.kernel is not None
    references = [setup.kernel.fit(by_particle(states)) for states in samples]
    return replace(proposals, references=references)


def kernel_step(setup: Setup, level: Level, proposals: Proposals, rng: Rng) -> tuple[Array, Array]:
    """Proposed points, and their Hastings terms."""
    assert setup.kernel is not None
    transform = setup.transform(proposals.learned)
    current = level.particles.points
    latent, log_det = transform.forward(current)
    sizes = np.full(len(proposals.references), level.step_size)
    if len(sizes) == FOLDS:
        sizes = np.minimum(sizes, rng.permutation(_STEP_CAPS))
    by_fold = [
        setup.kernel.propose(reference, latent[fold], float(size), rng)
        for reference, fold, size in zip(
            proposals.references, folds(len(latent), len(sizes)), sizes, strict=True
        )
    ]
    proposed, log_ratio = (np.concatenate(parts) for parts in zip(*by_fold, strict=True))
    points, inverse_log_det = transform.inverse(proposed)
    log_ratio = log_ratio + inverse_log_det + log_det
    if proposals.separated and proposals.mixtures:
        # One map and reference suit only the heaviest mode, and would leave the others frozen.
        local = rng.random(len(points)) < 0.5
        within, within_ratio = _within_modes(proposals.mixtures, current, rng)
        points = np.where(local[:, None], within, points)
        log_ratio = np.where(local, within_ratio, log_ratio)
    return points, log_ratio


def _within_modes(mixtures: list[Mixture], current: Array, rng: Rng) -> tuple[Array, Array]:
    """Each mode would need its own step size, so the sizes are drawn from a wide range."""
    points = np.empty_like(current)
    log_ratio = np.empty(len(current))
    for mixture, fold in zip(mixtures, folds(len(current)), strict=True):
        sizes = _SMALLEST_STEP ** rng.random((len(fold), 1))
        points[fold] = mixture.step(current[fold], sizes, rng)
        log_ratio[fold] = mixture.log_density(current[fold]) - mixture.log_density(points[fold])
    return points, log_ratio


def tuned(setup: Setup, level: Level, acceptance: float, gain: float) -> Level:
    """With the step size brought nearer to the target acceptance."""
    change = gain * (acceptance - setup.tuning.target_acceptance)
    return replace(level, step_size=float(np.clip(level.step_size * np.exp(change), 1e-8, 1.0)))
