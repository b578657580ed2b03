"""Delayed acceptance: chains that are exactly invariant, for when the weights stay poor.

The emulator is frozen. A kernel that is reversible for the emulated posterior p̃ takes x to x', the
model is called once, and x' is accepted with probability min(1, w(x') / w(x)), where w = p / p̃.
The evidence is the emulator's own, which costs no calls, times the mean of w under p̃.

References: Christen and Fox (2005), J. Comput. Graph. Stat. 14, 795, Algorithm 2; with several
steps on p̃ it is the surrogate transition method of Liu (2001), Monte Carlo Strategies in
Scientific Computing, section 9.4.3.
"""

from dataclasses import replace

import numpy as np

from sktorch._core.ensemble import Ensemble
from sktorch._core.metropolis import metropolis
from sktorch._core.setup import Setup
from sktorch._core.state import State
from sktorch._diagnostics import checks, evidence
from sktorch._diagnostics.chain import MIN_DRAWS, Bridge, Chain
from sktorch._emulation import accuracy, sampling, training
from sktorch._emulation.kernels import dynamics as kernel
from sktorch._emulation.phases import (
    DelayedAcceptance,
    Emulation,
    Learning,
    Rejected,
    Stalled,
    Unweighable,
)
from sktorch._numerics.weights import systematic
from sktorch._types import Rng

_MIXING, _BURN_IN = 1.5, 0.15  # the chains start from the emulated posterior, which is close


def begin(setup: Setup, state: State[Unweighable], rng: Rng) -> DelayedAcceptance | Rejected:
    phase, calls, ratios = state.phase.sampling, state.phase.calls, state.phase.log_weights
    if phase.emulation.restarts < sampling.MAX_RESTARTS or not calls.alive.any():
        return Rejected(phase.emulation)
    # A chain that began in a mode of the emulator's own invention could never leave it.
    real = ratios > np.median(ratios[calls.alive]) - accuracy.INVENTED
    if real.mean() < accuracy.USABLE / 2:
        return Rejected(phase.emulation)
    n = setup.batch_size
    particles = calls[systematic(np.where(real, 0.0, -np.inf), rng, n)]
    bridge = Bridge([], [], [ratios], phase.log_evidence, phase.log_evidence_error)
    chain = Chain(np.zeros(n, int), mixing=_MIXING, burn_in=_BURN_IN, bridge=bridge)
    emulation = replace(phase.emulation, particles=particles)
    return DelayedAcceptance(emulation, 3, chain, 0.0, emulation.error)


def propose(setup: Setup, state: State[DelayedAcceptance], rng: Rng) -> State[DelayedAcceptance]:
    emulation, current = state.phase.emulation, state.phase.emulation.particles.points
    target = training.emulated(setup, state.frame, emulation)
    points = kernel.sample(target, current, 1.0, emulation.dynamics, state.phase.trajectories, rng)
    log_ratio = target.log_density(current, 1.0) - target.log_density(points, 1.0)
    return setup.proposing(state, points, log_ratio)


def absorb(
    setup: Setup, state: State[DelayedAcceptance], evaluated: Ensemble, rng: Rng
) -> State[DelayedAcceptance | Rejected]:
    phase, emulation, log_ratio = state.phase, state.phase.emulation, state.batch.log_ratio
    error = accuracy.error(training.log_weights(setup, state.frame, emulation, evaluated))
    particles, moved, acceptance = metropolis(emulation.particles, evaluated, log_ratio, 1.0, rng)
    ratios = training.log_weights(setup, state.frame, emulation, particles)
    chain = evidence.with_terms(phase.chain, ratios)
    chain = checks.stepped(
        chain, particles, moved, state.n_effective, setup.problem.space, emulation.modes
    )
    emulation, tests = training.remembering(setup, emulation, evaluated), phase.tests + 1
    phase = replace(
        phase,
        tests=tests,
        emulation=replace(emulation, particles=particles),
        chain=chain,
        acceptance=phase.acceptance + (acceptance - phase.acceptance) / tests,
        error=phase.error + (error - phase.error) / tests,
    )
    state = state.recording(steps=tests, acceptance=phase.acceptance, emulator_error=phase.error)
    return state.entering(Rejected(phase.emulation) if _is_failing(phase) else phase)


def unfrozen(emulation: Emulation) -> Learning | Stalled:
    """Learn from the calls made since, or give up."""
    if emulation.restarts >= sampling.MAX_RESTARTS:
        return Stalled(emulation)
    return Learning(replace(emulation, restarts=emulation.restarts + 1))


def _is_failing(phase: DelayedAcceptance) -> bool:
    """Rare acceptance, or particles held so long by large weights that the chain gets nowhere."""
    chain = phase.chain
    if chain.steps >= MIN_DRAWS and phase.acceptance < accuracy.USABLE / 1.5:
        return True
    return chain.steps >= 8 * MIN_DRAWS and bool(np.mean(chain.last_moved < chain.steps / 4) > 0.05)
