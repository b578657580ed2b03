"""The learning loop: retrain, sample the emulated posterior, and call the model on some draws.

Half of a batch are plain draws, which test the emulator. The others are probes: the most doubtful
draws of a somewhat hotter density, which teach it most and test its tails.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from sktorch._core.ensemble import Ensemble
from sktorch._core.setup import Setup
from sktorch._core.state import State
from sktorch._emulation import accuracy, suspicion, training
from sktorch._emulation.annealing import annealed
from sktorch._emulation.kernels import dynamics as kernel
from sktorch._emulation.phases import (
    Abandoned,
    Accurate,
    Emulation,
    Learning,
    Lost,
    Stalled,
)
from sktorch._emulation.posterior import EmulatedPosterior
from sktorch._types import Array, Rng

_GROWTH = 1.15  # of the batch, with each round since the best fit last leapt


def propose(setup: Setup, state: State[Learning], rng: Rng) -> State[Learning | Abandoned]:
    frame, emulation = annealed(setup, state.frame, state.phase.emulation, rng)
    state = replace(state, frame=frame)
    if isinstance(emulation, Abandoned):
        return state.entering(emulation)
    target, population = training.emulated(setup, frame, emulation), emulation.population
    n = _batch_size(setup, emulation)
    n_tests = n // 2
    if np.median(target.expected_error(population)) < 2 * (state.tolerance or accuracy.WEIGHABLE):
        # This round may be the last, so it must be able to give a bound.
        n_tests = max(n_tests, accuracy.MIN_TESTS)
        n = n if setup.fixed_batches else n // 2 + n_tests
    probes, shares = _probes(target, emulation, max(n - n_tests, 0), rng)
    points = np.vstack([spaced(population, n - len(probes)), probes])
    return setup.proposing(state.entering(Learning(emulation, shares)), points)


def teaching(
    setup: Setup, state: State[Any], emulation: Emulation, draws: Array
) -> State[Learning]:
    """A batch of the most doubtful of many draws. Its tests are too few to pass the old fit."""
    doubt = training.emulated(setup, state.frame, emulation).expected_error(draws)
    n = _batch_size(setup, emulation)
    tests = spaced(emulation.population, min(n, accuracy.MIN_TESTS) // 2)
    probes = draws[np.argsort(-doubt)[: 2 * (n - len(tests)) : 2]]
    phase = Learning(emulation, np.full(len(probes), -np.log(len(draws))))
    return setup.proposing(state.entering(phase), np.vstack([tests, probes]))


def _probes(
    target: EmulatedPosterior, emulation: Emulation, n: int, rng: Rng
) -> tuple[Array, Array]:
    """With the log of the share of the emulated posterior that each stands for."""
    beta = heat(emulation.population.shape[1])
    soft = replace(target, edge=target.edge and target.edge.softened(beta))
    hot = kernel.tune(soft, emulation.population, beta, emulation.dynamics, 3, rng)[0]
    shares = special.log_softmax(target.log_density(hot, 1.0) - soft.log_density(hot, beta))
    doubt = target.expected_error(hot) + 2 * special.entr(np.exp(soft.log_chance(hot)))
    chosen = np.argsort(-2 * np.log(doubt) - shares)[:n]  # by their share of the squared error
    return hot[chosen], shares[chosen]


def heat(dim: int) -> float:
    """The β at which the log-likelihood typically lies about two of its own spreads lower."""
    return float(1 / (1 + 3 / np.sqrt(dim)))


def spaced(population: Array, n: int) -> Array:
    """Relatives are neighbours, so evenly spaced draws are the least related."""
    return population[np.arange(n) * len(population) // n]


def _batch_size(setup: Setup, emulation: Emulation) -> int:
    """Small batches waste the fewest calls, and large ones the fewest rounds."""
    first = max(accuracy.MIN_TESTS, 3 * setup.problem.space.dim)
    wanted = 4 * int(np.ceil(first * _GROWTH ** max(len(emulation.errors) - 1, 0) / 4))
    return setup.batch_size if setup.fixed_batches else min(wanted, setup.batch_size)


def absorb(
    setup: Setup, state: State[Learning], evaluated: Ensemble, rng: Rng
) -> State[Learning | Lost | Accurate | Stalled]:
    """The one decision: learn on, search, or stop learning."""
    state = _measured(setup, state, evaluated)
    emulation = state.phase.emulation
    good = np.isfinite(emulation.bias_bound)
    stuck = not good and not accuracy.is_improving(emulation.errors)
    if setup.can_search and not emulation.searched:
        if setup.search or stuck:
            return state.entering(Lost(emulation, evaluated.points[:0], anywhere=True))
        if good:
            return state.entering(suspicion.raised(setup, state.frame, emulation, rng))
    if good or (stuck and accuracy.expected_acceptance(emulation.tests) > accuracy.USABLE):
        return state.entering(Accurate(emulation))
    return state.entering(Stalled(emulation) if stuck else Learning(emulation))


def _bound(target: EmulatedPosterior, emulation: Emulation, tests: Array) -> float:
    """On the bias."""
    population = emulation.population
    if np.median(tests) < -accuracy.INVENTED:  # a plateau of its own invention has no spread
        return np.inf
    if accuracy.ends_in_doubt(population, target.expected_error(population)):
        return np.inf
    at_edge = edge_bound(target, emulation, population)
    return max(accuracy.bias_bound(tests), accuracy.error(tests), at_edge)


def edge_bound(target: EmulatedPosterior, emulation: Emulation, draws: Array) -> float:
    """A few tests can miss an edge. Draws that are nearer to it than any good call may all fail."""
    chance = target.log_chance(draws)
    nearest = min(target.log_chance(batch.points).min() for batch in emulation.batches)
    return float(np.mean(np.where(chance < nearest, 1, -np.expm1(chance))) ** 0.5)


def _measured(setup: Setup, state: State[Learning], evaluated: Ensemble) -> State[Learning]:
    """With the batch taken in."""
    emulation, shares = state.phase.emulation, state.phase.shares
    log_weights = training.log_weights(setup, state.frame, emulation, evaluated)
    n = len(evaluated) - len(shares)
    tests, tested, error = log_weights[:n], evaluated[:n], accuracy.error(log_weights[:n])
    excess = log_weights[n:] - np.median(tests)
    tail_error = accuracy.tail_error(emulation.population, evaluated.points[n:], shares, excess)
    state = state.opening(
        "learn",
        emulation.beta,
        emulator_error=error,
        expected_acceptance=accuracy.expected_acceptance(tests),
        tail_error=tail_error,
    )
    if emulation.fit and "chosen" in emulation.fit.learned:
        state = state.recording(learner=emulation.fit.learned["chosen"])
    bound = _bound(training.emulated(setup, state.frame, emulation), emulation, tests)
    passed = bound < (state.tolerance or accuracy.WEIGHABLE)
    passed &= tail_error < accuracy.tail_allowance(state.tolerance)
    best = max(batch.log_likelihood.max() for batch in emulation.batches)
    leapt = evaluated.log_likelihood.max() > best + setup.problem.space.dim / 2
    emulation = replace(
        training.tested(setup, state.frame, emulation, evaluated),
        particles=tested[tested.alive] if tested.alive.any() else emulation.particles,
        rounds=emulation.rounds + 1,
        errors=[error] if leapt else [*emulation.errors, error],
        bias_bound=bound if passed else np.inf,
        tests=tests,
    )
    emulation = training.remembering(setup, emulation, evaluated)
    return state.entering(Learning(emulation))
