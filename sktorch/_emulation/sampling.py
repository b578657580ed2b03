"""After learning: draw from the frozen emulator, for its own samples or for the exact stage."""

from dataclasses import replace
from typing import Any

import numpy as np

from sktorch._core.setup import Setup
from sktorch._core.state import State
from sktorch._emulation import answer, exact, loop, validation
from sktorch._emulation.phases import (
    Abandoned,
    Answered,
    Emulation,
    ExactChain,
    Learned,
    Learning,
    NeedsSearch,
    Sampling,
    Stalled,
)
from sktorch._emulation.samplers import chains
from sktorch._emulation.samplers.choice import refitted
from sktorch._emulation.samplers.conditioning import ConditioningSampler
from sktorch._emulation.samplers.hamiltonian import HamiltonianSampler, spaced
from sktorch._numerics.weights import systematic
from sktorch._types import Rng

MAX_EXACT = 20_000  # parameters; the chains' draws take about a gigabyte there
_TOO_LARGE = f"Exact samples are limited to {MAX_EXACT:,} parameters, so the run ended without."


def begin(setup: Setup, state: State[Any], emulation: Emulation) -> State[Sampling | Answered]:
    """Sampling; or an approximate answer, where a large problem can have nothing better."""
    is_too_large = not state.tolerance and setup.problem.space.n_free > MAX_EXACT
    has_earned = emulation.bias_bound < state.tolerance
    if is_too_large or (emulation.is_linear and state.tolerance and not has_earned):
        goal = [state.n_effective, state.tolerance]
        return state.noting(_TOO_LARGE * is_too_large).entering(Answered(emulation, None, goal))
    is_frozen = has_earned and not emulation.is_linear
    return state.entering(chains.begin(emulation) if is_frozen else Sampling(emulation))


def propose(
    setup: Setup, state: State[Sampling], rng: Rng
) -> State[Sampling | Answered | ExactChain | Learning | Stalled | Abandoned]:
    """Take the next of these steps: freeze a fit, mix its chains, and then use their draws."""
    phase = state.phase
    if phase.chains is None and not phase.is_mixed:
        return _frozen(setup, state, rng)
    if phase.chains and not (phase.is_mixed and _are_mixed(state)):
        return _mixing(setup, state.entering(replace(phase, is_mixed=False, resampled=None)), rng)
    if phase.emulation.bias_bound < state.tolerance:
        found = answer.accepted(setup, state, rng)
        emulation = replace(phase.emulation, bias_bound=found.bias_bound)
        # Memory may allow a large problem fewer samples than were asked for.
        goal = [state.n_effective, state.tolerance] if emulation.is_linear else []
        return state.entering(Answered(emulation, found, goal))
    return exact.propose_draws(setup, state, rng)


def _frozen(
    setup: Setup, state: State[Sampling], rng: Rng
) -> State[Sampling | ExactChain | Abandoned]:
    """A bound belongs to the fit that earned it. Any other fit first learns from its tests."""
    emulation = state.phase.emulation
    is_weighable = np.isfinite(emulation.bias_bound)
    if not emulation.bias_bound < state.tolerance:
        frame, fitted = refitted(setup, state.frame, emulation, rng)
        state = replace(state, frame=frame)
        if isinstance(fitted, Abandoned):
            return state.entering(fitted)
        emulation = fitted
    if not emulation.is_linear:
        return state.entering(chains.begin(emulation))
    sampler = ConditioningSampler(setup, state.frame, emulation)
    if np.isfinite(emulation.bias_bound) or (is_weighable and sampler.posterior.is_gaussian):
        return state.entering(Sampling(emulation, None, {}, True, *sampler.log_evidence()))
    return state.opening("exact", 1.0).entering(exact.low_rank_chain(setup, sampler, rng))


def _goal(state: State[Sampling]) -> int:
    """The effective size of the chains. What they lack, the exact stage must make up with calls.

    So chains for that stage are longer, unless they are slow to mix.
    """
    phase = state.phase
    steps = phase.chains.steps if phase.chains else 0
    is_exact = phase.emulation.bias_bound >= state.tolerance
    return int(state.n_effective * (1.25 + is_exact * 2 * min(32 / (steps + 1), 1)))


def _are_mixed(state: State[Sampling]) -> bool:
    """Whether the chains will do for the user's present goal."""
    return chains.are_mixed(state.phase, _goal(state), state.n_effective)


def _mixing(setup: Setup, state: State[Sampling], rng: Rng) -> State[Sampling | Learning | Stalled]:
    """Check the chains, and unless they will do, take one more stretch of draws."""
    phase = state.phase
    assert phase.chains is not None
    emulation = phase.emulation
    target = HamiltonianSampler(setup, state.frame, emulation).target
    goal = _goal(state)
    is_mixed = _are_mixed(state)
    if (is_mixed or chains.is_due_for_tuning(phase)) and chains.have_strayed(target, phase):
        if emulation.restarts < exact.MAX_RESTARTS:
            return _learning_from_strays(setup, state, rng)
        phase = replace(phase, emulation=replace(emulation, bias_bound=np.inf))
    if is_mixed:
        phase = chains.with_evidence(setup, target, phase, rng)
        if phase.is_mixed:
            return state.entering(phase)
    if chains.are_hopeless(phase, goal):
        return state.entering(Stalled(phase.emulation))
    return state.entering(chains.stretched(setup, target, phase, goal, rng))


def _learning_from_strays(setup: Setup, state: State[Sampling], rng: Rng) -> State[Learning]:
    """Call the chains' draws of the largest predictive variance, and learn from them."""
    emulation = state.phase.emulation
    draws, weights = chains.all_draws(state.phase)
    population = draws[systematic(np.log(weights), rng, len(emulation.population))]
    unused_id = emulation.n_fits  # so that these calls can never pass the present fit
    assert emulation.dynamics is not None
    dynamics = replace(emulation.dynamics, patience=1)
    emulation = replace(emulation, population=population, dynamics=dynamics, n_fits=unused_id + 1)
    if np.isfinite(emulation.bias_bound):  # its errors had merely reached their floor
        emulation = replace(emulation, progress_start=len(emulation.validations))
    sampler = HamiltonianSampler(setup, state.frame, emulation)
    n = setup.batch_size if setup.fixed_batches else sampler.batch_size()
    tests = spaced(population, min(n, validation.MIN_TESTS) // 2)
    distinct = np.unique(draws, axis=0, return_index=True)[1]
    errors = sampler.target.expected_error(draws[distinct])
    strays = distinct[np.argsort(-errors)[: 2 * (n - len(tests)) : 2]]
    points, requests = sampler.labelled(
        tests, draws[strays], np.log(weights[strays] / weights.sum())
    )
    requests = replace(requests, fit_ids=np.full(len(points), unused_id))
    return setup.proposing(state.entering(loop.restarted(emulation, requests)), points)


def reopened(
    setup: Setup, state: State[Answered], rng: Rng
) -> Learning | NeedsSearch | Learned | Stalled:
    """The user now wants more than the answer gives."""
    emulation = state.phase.emulation
    if emulation.is_linear:
        return loop.following(setup, state, emulation, rng)
    return (
        Learning(emulation) if 0 < state.tolerance <= emulation.bias_bound else Learned(emulation)
    )
