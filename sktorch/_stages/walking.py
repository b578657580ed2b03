"""Preconditioned Metropolis steps, shared by the annealing levels and the final stage.

The particles are cut into folds, and each fold is moved with a reference fitted to the others. A
particle's own position thus has no say in its kernel, which would otherwise shrink the ensemble.
"""

from dataclasses import replace

import numpy as np

from sktorch._ensemble import Ensemble
from sktorch._numerics.angles import rotate
from sktorch._numerics.ellipse import by_particle
from sktorch._numerics.mixture import find_clusters
from sktorch._stages.setup import Setup
from sktorch._state import State, Walk
from sktorch._types import Array, Rng

FOLDS = 4
MEMORY = 32  # states per particle that the fits may use
# One per fold. Full steps alone would strand particles in any tail that the reference misses.
_STEP_CAPS = (1.0, 1.0, 0.5, 0.25)
_SMALLEST_STEP = 0.03


def folds(n: int, count: int) -> list[Array]:
    return np.array_split(np.arange(n), count)


def others(visited: Array) -> list[Array]:
    """For each fold, the states (steps, J, d) without that fold's particles."""
    return [np.delete(visited, fold, axis=1) for fold in folds(visited.shape[1], FOLDS)]


def recentred(setup: Setup, state: State) -> State:
    """Turn the coordinates of angles, so that their wrap lies away from the particles."""
    prior = setup.problem.prior
    frame = prior._centred_on(state.particles.points, state.frame)
    if frame is state.frame:
        return state
    turn = state.frame.turn - frame.turn
    walk = state.walk and replace(state.walk, visited=[rotate(v, turn) for v in state.walk.visited])
    return replace(state, frame=frame, ensemble=state.particles.turned(turn), walk=walk)


def with_new_map(setup: Setup, state: State, rng: Rng) -> State:
    """Fit the preconditioner to the recent states, and start a new walk under it."""
    visited = state.walk.visited if state.walk else [state.particles.points]
    with setup.training():
        learned = setup.preconditioner.fit(np.stack(visited), rng)
    step_size = state.walk.step_size if state.walk and setup.tuning.regularize else 1.0
    separated = len(find_clusters(np.stack(visited))) > 1
    state = replace(state, walk=Walk(learned, step_size, separated=separated, visited=visited))
    if "gain" in learned:
        state = state.recording(flow_gain=float(learned["gain"]))
    return state.noting(learned.get("warning"))


def latent_states(setup: Setup, walk: Walk) -> Array:
    visited = np.stack(walk.visited)
    latent = setup.transform(walk.learned).forward(visited.reshape(-1, visited.shape[2]))[0]
    return latent.reshape(visited.shape)


def with_references(setup: Setup, walk: Walk, samples: list[Array]) -> Walk:
    assert setup.kernel is not None
    return replace(walk, references=[setup.kernel.fit(by_particle(states)) for states in samples])


def propose_step(setup: Setup, state: State, rng: Rng) -> State:
    walk = state.current_walk
    assert setup.kernel is not None
    transform = setup.transform(walk.learned)
    latent, log_det = transform.forward(state.particles.points)
    sizes = np.full(len(walk.references), walk.step_size)
    if len(sizes) == FOLDS:
        sizes = np.minimum(sizes, rng.permutation(_STEP_CAPS))
    proposals = [
        setup.kernel.propose(reference, latent[fold], float(size), rng)
        for reference, fold, size in zip(
            walk.references, folds(len(latent), len(sizes)), sizes, strict=True
        )
    ]
    proposed, log_ratio = (np.concatenate(parts) for parts in zip(*proposals, strict=True))
    points, inverse_log_det = transform.inverse(proposed)
    log_ratio = log_ratio + inverse_log_det + log_det
    if walk.separated and walk.mixtures:
        # One map and reference suit only the heaviest mode, and would leave the others frozen.
        local = rng.random(len(points)) < 0.5
        within, within_ratio = _within_modes(walk, state.particles.points, rng)
        points = np.where(local[:, None], within, points)
        log_ratio = np.where(local, within_ratio, log_ratio)
    return setup.proposing(state, points, log_ratio)


def _within_modes(walk: Walk, current: Array, rng: Rng) -> tuple[Array, Array]:
    """Each mode would need its own step size, so the sizes are drawn from a wide range."""
    points, log_ratio = np.empty_like(current), np.empty(len(current))
    for mixture, fold in zip(walk.mixtures, folds(len(current), FOLDS), strict=True):
        sizes = _SMALLEST_STEP ** rng.random((len(fold), 1))
        points[fold] = mixture.step(current[fold], sizes, rng)
        log_ratio[fold] = mixture.log_density(current[fold]) - mixture.log_density(points[fold])
    return points, log_ratio


def metropolis(state: State, evaluated: Ensemble, rng: Rng) -> tuple[State, Array, float]:
    """Accept or reject the pending proposals. Also gives who moved, and the mean probability."""
    current = state.particles
    log_odds = state.beta * (evaluated.log_likelihood - current.log_likelihood)
    log_odds += evaluated.log_prior - current.log_prior + state.batch.log_ratio
    probability = np.nan_to_num(np.exp(np.minimum(log_odds, 0)))
    accept = rng.random(len(current)) < probability
    ensemble = current.updated(accept, evaluated)
    return replace(state, ensemble=ensemble), accept, float(probability.mean())


def tuned(setup: Setup, step_size: float, acceptance: float, gain: float) -> float:
    change = gain * (acceptance - setup.tuning.target_acceptance)
    return float(np.clip(step_size * np.exp(change), 1e-8, 1.0))
