"""Open a level: choose the next temperature, fit the preconditioner, and carry the particles there.

Reference: Grumitt, Karamanis and Seljak (2024), the first half of each level of Algorithm 3.
"""

from dataclasses import replace

import numpy as np

from sktorch._core.ensemble import Ensemble
from sktorch._core.setup import Setup
from sktorch._core.state import State
from sktorch._diagnostics import robust
from sktorch._errors import ArgumentError
from sktorch._numerics.weights import next_beta, refilled, systematic
from sktorch._parts.protocols import Transition
from sktorch._problem.problem import Problem
from sktorch._tempering import jumps
from sktorch._tempering.phases import Annealed, KalmanStep, Transport, Transported
from sktorch._tempering.proposals import preconditioned, recentred
from sktorch._types import Array, Rng

_MAX_LEVELS = 2000  # a beta of 1e-300 needs about half as many
_LOST = 100.0  # nats below the worst particle before the step


def propose(
    setup: Setup, state: State[Transport], rng: Rng
) -> State[Transport | KalmanStep | Transported]:
    """Resample at once, or propose the particles that a Kalman step has moved."""
    if state.phase.level.number >= _MAX_LEVELS:
        halted = (
            f"The run has not reached the posterior in {_MAX_LEVELS} levels, and has given up. "
            "Check that the noise level is not far too small, or give start."
        )
        return replace(state, halted=halted)
    state, level = recentred(setup, state, state.phase.level)
    particles = level.particles
    # A level that the particles have not reached is repeated, with new fits.
    beta = (
        level.beta
        if level.lagging or level.beta == 1
        else next_beta(particles.log_likelihood, level.beta, setup.ess_target)
    )
    state, level, proposals = preconditioned(setup, state.opening("anneal", beta), level, rng)
    if (proposals.separated or level.modes) and setup.tuning.regularize:
        proposals = jumps.with_mixtures(setup, level, proposals)
    if beta == level.beta:
        return state.entering(Transported(replace(level, number=level.number + 1), proposals))
    transform = setup.transform(proposals.learned)
    step = beta - level.beta
    transition = Transition(
        latent=transform.forward(particles.points)[0],
        log_weights=_log_weights(particles, step),
        residuals=_tempered_residuals(setup.problem, particles, step),
        corrected=setup.kernel is not None,
        separated=proposals.separated,
    )
    move = setup.mover.move(transition, rng)
    waiting = state.entering(KalmanStep(level, proposals, beta))
    if move.latent is not None and np.shape(move.latent) == particles.points.shape:
        return setup.proposing(waiting, transform.inverse(move.latent)[0])
    if move.parents is None or np.shape(move.parents) != (len(particles),):
        raise ArgumentError(
            f"A mover must return a Move with parents of shape ({len(particles)},) "
            f"or latent of shape {particles.points.shape}."
        )
    return _arrived(waiting, particles[np.asarray(move.parents)], "resample")


def absorb(state: State[KalmanStep], evaluated: Ensemble, rng: Rng) -> State[Transported]:
    """Replace the particles that the step has thrown where the model fails or blows up."""
    level = state.phase.level
    beta = state.phase.next_beta
    before = level.particles
    sound = beta * evaluated.log_likelihood > beta * before.log_likelihood.min() - _LOST
    if sound.mean() < 0.5:
        parents = systematic(_log_weights(before, beta - level.beta), rng)
        return _arrived(state, before[parents], "resample")
    return _arrived(state, evaluated[refilled(sound, rng)], "kalman")


def widened(setup: Setup, state: State[Annealed]) -> State[Transport] | None:
    """Repeat the last level under a new widening, if a robust discrepancy calls for one."""
    level = state.phase.level
    particles = level.particles
    if not robust.can_change(setup.problem):
        return None
    if not (
        widening := robust.changed_widening(setup.problem, particles.values, particles.outputs)
    ):
        return None
    particles = robust.rescored(setup.problem.widened(widening), particles, particles.values)
    level = replace(level, particles=particles, visited=[particles.points])
    return robust.with_widening(state, widening).entering(Transport(level))


def _log_weights(particles: Ensemble, step: float) -> Array:
    """The importance weights (J,) of raising β by ``step``, as logs."""
    return step * (particles.log_likelihood - particles.log_likelihood.max())


def _tempered_residuals(problem: Problem, particles: Ensemble, step: float) -> Array | None:
    """(J, m), in units of the noise that this ``step`` in β implies. None without data."""
    residuals = problem.whitened_residuals(particles.values, particles.outputs)
    return None if residuals is None else np.sqrt(step) * residuals


def _arrived(state: State[KalmanStep], particles: Ensemble, how: str) -> State[Transported]:
    """The event, with these ``particles`` at the next temperature."""
    phase = state.phase
    level = replace(
        phase.level,
        particles=particles,
        beta=phase.next_beta,
        visited=[particles.points],
        number=phase.level.number + 1,
    )
    return state.entering(Transported(level, phase.proposals)).recording(move=how)
