"""Exact samples of many parameters, by tpCN about a reference of low rank.

Along the directions that the data inform, the reference is a t with the emulator's mean and spread.
Across them it is the prior, so the acceptance does not fall as the parameters grow.

Reference: Cui, Law and Marzouk (2016), J. Comput. Phys. 304, 109.
"""

from dataclasses import replace

import numpy as np

from sktorch._core.ensemble import Ensemble
from sktorch._core.metropolis import metropolis
from sktorch._core.setup import Setup
from sktorch._core.state import State
from sktorch._diagnostics import checks
from sktorch._diagnostics.chain import Chain, extended
from sktorch._emulation.linear.drawing import Conditioned
from sktorch._emulation.linear.fitting import BATCH, fitted, kernels_of
from sktorch._emulation.linear.phases import Correcting, Learned
from sktorch._emulation.linear.slopes import product
from sktorch._numerics.multivariate_t import MultivariateT
from sktorch._numerics.weights import refilled
from sktorch._types import Array, Rng

MAX_PARAMETERS = 20_000  # the chains' draws take about a gigabyte there
BEYOND = f"Exact samples are limited to {MAX_PARAMETERS:,} parameters, so the run ended without."


def is_beyond(setup: Setup) -> bool:
    return setup.problem.space.n_free > MAX_PARAMETERS


def begin(setup: Setup, state: State[Learned], rng: Rng) -> State[Correcting]:
    regression, dim = state.phase.regression, setup.problem.space.dim
    fit = fitted(setup, regression)
    posterior = Conditioned(setup, state.frame, fit, regression.particles)
    misses = fit.misses[rng.integers(len(fit.misses), size=8 * BATCH)]
    points = posterior.draw(rng.standard_normal((len(misses), dim)), misses, rng, True).points
    informed = posterior.informed()[0]
    directions = np.vstack([informed, np.arange(dim) == posterior.own[:, None]])
    along = points @ directions.T
    # With more freedom in more dimensions, the t widens its radius by the same modest factor.
    reference = MultivariateT(
        along.mean(axis=0), np.eye(len(along.T)), along.std(axis=0), 8.0 + 4 * len(along.T)
    )
    state = state.opening("exact", 1.0)
    return state.entering(Correcting(regression, directions, reference))


def propose(setup: Setup, state: State[Correcting], rng: Rng) -> State[Correcting]:
    phase, device = state.phase, kernels_of(setup).device
    directions, reference, size = phase.directions, phase.reference, phase.step_size
    if phase.particles is None:
        n = setup.batch_size if setup.fixed_batches else BATCH
        points, size = np.zeros((n, directions.shape[1])), 1.0
        before, after = np.zeros((n, len(directions))), reference.draw(n, rng)
    else:
        points = phase.particles.points
        before = product(device, points, directions.T)
        after = reference.step(before, size, rng)
    new = np.sqrt(1 - size**2) * points + size * rng.standard_normal(points.shape)
    new = new + product(device, after - product(device, new, directions.T), directions)

    def log_density(whole: Array, along: Array) -> Array:
        return reference.log_density(along) + (np.sum(along**2, 1) - np.sum(whole**2, 1)) / 2

    return setup.proposing(state, new, log_density(points, before) - log_density(new, after))


def absorb(
    setup: Setup, state: State[Correcting], evaluated: Ensemble, rng: Rng
) -> State[Correcting]:
    phase = state.phase
    if phase.particles is None or phase.chain is None:
        first = evaluated if evaluated.alive.any() else phase.regression.particles
        particles = first[np.resize(refilled(first.alive, rng), len(evaluated))]
        chain = Chain(np.zeros(len(particles), int), mixing=4.0, burn_in=0.2)
        return state.entering(replace(phase, particles=particles, chain=chain))
    particles, moved, accepted = metropolis(
        phase.particles, evaluated, state.batch.log_ratio, 1, rng
    )
    chain = extended(phase.chain, particles, moved, state.n_effective)
    if chain.draws is not phase.chain.draws:
        chain = checks.checked(chain, setup.problem.space, clustering=False)
    # The tuning dies away, so that the chains' target is the posterior itself.
    size = phase.step_size * np.exp(
        4 * (accepted - setup.tuning.target_acceptance) / (chain.steps + 2)
    )
    acceptance = phase.acceptance + (accepted - phase.acceptance) / chain.steps
    phase = Correcting(
        phase.regression,
        phase.directions,
        phase.reference,
        particles,
        chain,
        min(float(size), 1.0),
        acceptance,
    )
    state = state.recording(steps=chain.steps, acceptance=acceptance, step_size=phase.step_size)
    return state.entering(phase)
