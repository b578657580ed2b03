"""Open a level: choose the next temperature, fit the preconditioner, and move the ensemble."""

from dataclasses import replace

import numpy as np

from sktorch._ensemble import Ensemble
from sktorch._errors import ArgumentError
from sktorch._numerics.weights import next_beta, refilled, systematic
from sktorch._parts.protocols import Transition
from sktorch._problem.noise import Noise
from sktorch._problem.problem import Problem
from sktorch._stages import jumping, walking
from sktorch._stages.setup import Setup
from sktorch._state import State
from sktorch._types import Array, Rng

_MAX_LEVELS = 2000
_LOST = 100.0  # nats below the worst particle before the move


def propose(setup: Setup, state: State, rng: Rng) -> State:
    if len(state.history) > _MAX_LEVELS:
        return replace(state, halted=f"The annealing has not ended after {_MAX_LEVELS} levels.")
    state = walking.recentred(setup, state)
    particles = state.particles
    beta = next_beta(particles.log_likelihood, state.beta, setup.ess_target)
    state = walking.with_new_map(setup, state.opening("anneal", beta=beta), rng)
    if state.current_walk.separated and setup.tuning.regularize:
        state = replace(state, walk=jumping.with_mixtures(setup, state.current_walk))
    transform, step = setup.transform(state.current_walk.learned), beta - state.beta
    transition = Transition(
        latent=transform.forward(particles.points)[0],
        log_weights=_log_weights(particles, step),
        residuals=_tempered_residuals(setup.problem, particles, step),
        corrected=setup.kernel is not None,
        separated=state.current_walk.separated,
    )
    move = setup.mover.move(transition, rng)
    if move.latent is not None and np.shape(move.latent) == particles.points.shape:
        return setup.proposing(state, transform.inverse(move.latent)[0])
    if move.parents is None or np.shape(move.parents) != (len(particles),):
        raise ArgumentError(
            f"A mover must return a Move with parents of shape ({len(particles)},) "
            f"or latent of shape {particles.points.shape}."
        )
    return _arrive(setup, state, particles[np.asarray(move.parents)], "resample")


def absorb(setup: Setup, state: State, evaluated: Ensemble, rng: Rng) -> State:
    """Replace the particles that the move has thrown where the model fails or blows up."""
    before, beta = state.particles, state.history[-1]["beta"]
    sound = beta * evaluated.log_likelihood > beta * before.log_likelihood.min() - _LOST
    if sound.mean() < 0.5:
        parents = systematic(_log_weights(before, beta - state.beta), rng)
        return _arrive(setup, state, before[parents], "resample")
    return _arrive(setup, state, evaluated[refilled(sound, rng)], "kalman")


def _log_weights(particles: Ensemble, step: float) -> Array:
    return step * (particles.log_likelihood - particles.log_likelihood.max())


def _tempered_residuals(problem: Problem, particles: Ensemble, step: float) -> Array | None:
    if problem.data is None:
        return None
    noise = problem.known_noise or Noise(np.median(particles.noise, axis=0))
    return np.sqrt(step) * noise.whiten(problem.residuals(particles.outputs))


def _arrive(setup: Setup, state: State, ensemble: Ensemble, how: str) -> State:
    beta = state.history[-1]["beta"]
    stage = "mix" if setup.kernel is not None else "move" if beta < 1 else "uncorrected"
    walk = replace(state.current_walk, visited=[ensemble.points])
    return replace(state, ensemble=ensemble, beta=beta, stage=stage, walk=walk).recording(move=how)
