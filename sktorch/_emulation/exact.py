"""Exact samples: by importance resampling, and where the weights stay poor, by MCMC on the model.

The emulator's draws are nearly independent already, so resampling them by w = p / p̃ spends no call
on mixing. The evidence is the emulator's own times the mean of w. Weights are poor if few of them
matter, or if the largest follow a Pareto tail too heavy to have a reliable mean.

The chain's proposals come from the emulator's sampler, and a Metropolis test against the model
makes it exactly invariant. After HMC on p̃ that test is min(1, w' / w): delayed acceptance.

References: Vehtari, Simpson, Gelman, Yao and Gabry, "Pareto smoothed importance sampling"; Christen
and Fox (2005), J. Comput. Graph. Stat. 14, 795, Algorithm 2; Liu (2001), Monte Carlo Strategies in
Scientific Computing, section 9.4.3.
"""

from dataclasses import replace

import numpy as np

from sktorch._core.ensemble import Ensemble
from sktorch._core.metropolis import metropolis
from sktorch._core.setup import LINEAR_BATCH, Setup
from sktorch._core.state import State
from sktorch._diagnostics import checks, evidence
from sktorch._diagnostics.chain import MIN_DRAWS, Bridge, Chain, extended
from sktorch._emulation import loop, training, validation
from sktorch._emulation.calls import Evaluations
from sktorch._emulation.phases import Emulation, ExactChain, Learning, Sampling, Stalled
from sktorch._emulation.samplers import chains
from sktorch._emulation.samplers.choice import sampler_of
from sktorch._emulation.samplers.conditioning import ConditioningSampler
from sktorch._emulation.samplers.hamiltonian import HamiltonianSampler
from sktorch._emulation.samplers.low_rank import LowRankKernel
from sktorch._numerics.weights import effective_fraction, normalized, pareto_shape, systematic
from sktorch._types import Array, Rng

MAX_RESTARTS = 3
_HEAVY = 0.7  # a Pareto shape, from the reference
_MATERIAL = 10  # times the mean weight, below which no one draw can mislead
_FEWEST = 128  # calls, from which the weights can be judged
_MARGIN = 1.08  # for chance in the weights, since a second round costs more than a few calls


def propose_draws(setup: Setup, state: State[Sampling], rng: Rng) -> State[Sampling]:
    """As many of the emulator's draws as should give the effective samples that are lacking."""
    phase = state.phase
    n_made = sum(map(len, phase.made))
    needed = max(1 / (1 / max(state.n_effective, 1) - chains.shortfall(phase).max()), _FEWEST)
    error = min(phase.emulation.log_weight_sd, 0.5)
    share = phase.effective_share if n_made else 1 / (np.exp(error**2) + 0.8 * error)
    n = 16 * int(np.ceil(max(_MARGIN * needed / share - n_made, 1) / 16))
    sampler = sampler_of(setup, state.frame, phase.emulation)
    points, requests = sampler.independent(
        phase, setup.batch_size if setup.fixed_batches else n, rng
    )
    if not len(points):
        return state.entering(replace(chains.begin(phase.emulation), made=phase.made))
    return setup.proposing(state.entering(replace(phase, requests=requests)), points)


def absorb_draws(
    setup: Setup, state: State[Sampling], evaluated: Ensemble, rng: Rng
) -> State[Sampling | ExactChain | Learning | Stalled]:
    """Resample all the calls so far by their weights, unless those are poor."""
    phase = state.phase
    assert phase.requests is not None
    made = [*phase.made, Evaluations(evaluated, phase.requests)]
    calls = Ensemble.concatenate([one.calls for one in made])
    log_weights = np.concatenate([one.log_weights for one in made])
    state = state if phase.made else state.opening("exact", 1.0)
    state = state.recording(
        steps=len(made),
        acceptance=validation.expected_acceptance(log_weights),
        emulator_error=validation.robust_sd(log_weights),
        pareto_k=pareto_shape(log_weights),
    )
    emulation = training.remembering(setup, phase.emulation, made[-1])
    if are_poor(log_weights):
        # It belongs to no fit's tests, but tells the loop how the error stands.
        result = replace(emulation.validations[-1], fit_id=-1, log_weights=log_weights)
        emulation = replace(emulation, validations=[*emulation.validations, result])
        poor = state.entering(replace(phase, emulation=emulation))
        return state.entering(_after_poor_weights(setup, poor, calls, log_weights, rng))
    chosen = rng.permutation(systematic(log_weights, rng))
    n_independent = len(calls) ** 2 / np.sum(np.bincount(chosen) ** 2)
    bridge = Bridge(
        [0], [log_weights[chosen]], [log_weights], phase.log_evidence, phase.log_evidence_error
    )
    ess = 1 / (1 / n_independent + chains.shortfall(phase)) if len(calls) >= _FEWEST else None
    samples = calls[chosen]
    return state.entering(
        replace(
            phase,
            emulation=replace(emulation, particles=samples),
            requests=None,
            made=made,
            resampled=Chain(np.zeros(len(calls), int), draws=[samples], ess=ess, bridge=bridge),
            effective_share=float(n_independent / len(calls)),
        )
    )


def are_poor(log_weights: Array) -> bool:
    """Whether too few of them count, or the largest have too heavy a tail."""
    if not np.isfinite(log_weights).any() or effective_fraction(log_weights) < validation.USABLE:
        return True
    # The shape takes no account of scale, so weights that are all near 1 can have any.
    largest = len(log_weights) * normalized(log_weights).max()
    return bool(pareto_shape(log_weights) > _HEAVY and largest > _MATERIAL)


def _after_poor_weights(
    setup: Setup, state: State[Sampling], calls: Ensemble, log_weights: Array, rng: Rng
) -> ExactChain | Learning | Stalled:
    """Learn from those calls a few times over, and then start a chain from them."""
    phase = state.phase
    emulation = phase.emulation
    if emulation.restarts < MAX_RESTARTS:
        return loop.restarted(emulation)
    if emulation.is_linear:
        return low_rank_chain(setup, ConditioningSampler(setup, state.frame, emulation), rng)
    # A chain that began in a mode of the emulator's own invention could never leave it.
    is_real = log_weights > np.median(log_weights[calls.alive]) - validation.SPURIOUS
    if is_real.mean() < validation.USABLE / 2:
        return Stalled(emulation)
    n = setup.batch_size
    particles = calls[systematic(np.where(is_real, 0.0, -np.inf), rng, n)]
    bridge = Bridge([], [], [log_weights], phase.log_evidence, phase.log_evidence_error)
    # The chains start from the emulated posterior, which is close.
    chain = Chain(np.zeros(n, int), mixing=1.5, burn_in=0.15, bridge=bridge)
    return ExactChain(replace(emulation, particles=particles), chain)


def low_rank_chain(setup: Setup, sampler: ConditioningSampler, rng: Rng) -> ExactChain:
    """Chains that start from the latest calls, with a kernel about the linear posterior."""
    posterior = sampler.posterior
    direct = np.arange(setup.problem.space.dim) == posterior.direct[:, None]
    directions = np.vstack([posterior.informed()[0], direct])
    draws = sampler.feasible(8 * LINEAR_BATCH, rng, centred=True).points
    n = setup.batch_size if setup.fixed_batches else LINEAR_BATCH
    latest = sampler.emulation.particles
    emulation = replace(sampler.emulation, particles=latest[np.arange(n) * len(latest) // n])
    chain = Chain(np.zeros(n, int), mixing=4.0, burn_in=0.2)
    return ExactChain(emulation, chain, LowRankKernel.about(directions, draws))


def propose_step(setup: Setup, state: State[ExactChain], rng: Rng) -> State[ExactChain]:
    """One proposal for each particle."""
    emulation = state.phase.emulation
    current = emulation.particles.points
    if kernel := state.phase.kernel:
        return setup.proposing(state, *kernel.propose(current, training.kernels(setup).device, rng))
    sampler = HamiltonianSampler(setup, state.frame, emulation)
    points = sampler.moved(current, rng)
    log_ratio = sampler.target.log_density(current, 1.0) - sampler.target.log_density(points, 1.0)
    return setup.proposing(state, points, log_ratio)


def absorb_step(
    setup: Setup, state: State[ExactChain], evaluated: Ensemble, rng: Rng
) -> State[ExactChain | Learning | Stalled]:
    """The Metropolis test against the model, and the checks on the chain."""
    phase = state.phase
    emulation = phase.emulation
    if phase.kernel is None:
        emulation = training.remembering(setup, emulation, Evaluations.for_training(evaluated))
    particles, moved, accepted = metropolis(
        emulation.particles, evaluated, state.batch.log_ratio, 1.0, rng
    )
    emulation = replace(emulation, particles=particles)
    steps = phase.chain.steps + 1
    acceptance = phase.acceptance + (accepted - phase.acceptance) / steps
    phase = replace(phase, emulation=emulation, acceptance=acceptance)
    state = state.recording(steps=steps, acceptance=acceptance)
    if phase.kernel:
        # The tuning dies away, so that the chains' target is the posterior itself.
        gain = np.exp(4 * (accepted - setup.tuning.target_acceptance) / (steps + 2))
        kernel = replace(phase.kernel, step_size=min(float(phase.kernel.step_size * gain), 1.0))
        phase = replace(phase, kernel=kernel)
        state = state.recording(step_size=kernel.step_size)
    else:
        phase = _with_weights(setup, state.entering(phase), evaluated)
        state = state.recording(emulator_error=phase.log_weight_sd)
    chain = extended(phase.chain, particles, moved, state.n_effective)
    if chain.draws is not phase.chain.draws:
        chain = checks.checked(chain, setup.problem.space, emulation.modes, not emulation.is_linear)
    phase = replace(phase, chain=chain)
    return state.entering(_given_up(emulation) if is_failing(phase) else phase)


def _with_weights(setup: Setup, state: State[ExactChain], evaluated: Ensemble) -> ExactChain:
    """With the weights at the particles, for the evidence, and their spread at the proposals."""
    phase = state.phase
    sampler = HamiltonianSampler(setup, state.frame, phase.emulation)
    error = validation.robust_sd(sampler.log_weights(evaluated))
    mean = phase.log_weight_sd + (error - phase.log_weight_sd) / (phase.chain.steps + 1)
    chain = evidence.with_terms(phase.chain, sampler.log_weights(phase.emulation.particles))
    return replace(phase, chain=chain, log_weight_sd=mean)


def is_failing(phase: ExactChain) -> bool:
    """Whether delayed acceptance is rare, or large weights hold the particles for too long."""
    chain = phase.chain
    if phase.kernel is not None:  # it tunes its own step
        return False
    if chain.steps >= MIN_DRAWS and phase.acceptance < validation.USABLE / 1.5:
        return True
    return chain.steps >= 8 * MIN_DRAWS and bool(np.mean(chain.last_moved < chain.steps / 4) > 0.05)


def _given_up(emulation: Emulation) -> Learning | Stalled:
    """Learn from the chain's calls, if that has not been tried often enough."""
    return loop.restarted(emulation) if emulation.restarts < MAX_RESTARTS else Stalled(emulation)
