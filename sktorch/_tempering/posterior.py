"""The final stage: sample at β = 1 with kernels that are exactly invariant.

The map, references and step size stay frozen within a window, and windows grow geometrically. Now
and then a step is a jump, an independent draw from a mixture fitted to other particles. Jumps
balance the weights of separate modes, and their log ratios give the evidence at no further cost.
"""

from dataclasses import replace

import numpy as np

from sktorch._core.ensemble import Ensemble
from sktorch._core.metropolis import metropolis
from sktorch._core.setup import Setup
from sktorch._core.state import State
from sktorch._diagnostics import checks, evidence
from sktorch._diagnostics.chain import Chain
from sktorch._tempering import jumps, surrogate_steps
from sktorch._tempering.phases import Annealed, Posterior, Proposals
from sktorch._tempering.proposals import (
    MEMORY,
    kernel_step,
    latent_states,
    others,
    preconditioned,
    recentred,
    tuned,
    with_references,
)
from sktorch._tempering.surrogate_steps import Surrogate
from sktorch._types import Array, Rng

_FIRST_WINDOW = 16
# Chains that never mixed would still count as one effective sample each, whatever their bias. With
# two each and this burn-in, a tenth of the bias that the annealing left is still in the draws.
_MIXING = 2.0
_BURN_IN = 1 / 3
_JUMP_OFTEN = 2
_JUMP_WITH_SURROGATE = 4
_JUMP_RARELY = 10  # steps from one jump to the next
_USEFUL_JUMPS = 0.1  # the acceptance at which a jump beats a kernel step
_LEVELS_TO_DRIFT = 5  # a kernel that needed many steps per level also needs many to reveal a drift
_WINDOW_GAIN = 3.0  # a window's mean acceptance is precise enough for a large correction


def begin(setup: Setup, state: State[Annealed]) -> State[Posterior]:
    """With an empty chain."""
    state, level = recentred(setup, state, state.phase.level)
    min_steps = min(_LEVELS_TO_DRIFT * level.most_steps, 4 * _FIRST_WINDOW)
    unmoved = np.zeros(len(level.particles), int)
    chain = Chain(unmoved, min_steps=min_steps, mixing=_MIXING, burn_in=_BURN_IN)
    return state.entering(Posterior(level, Proposals({}), chain))


def propose(
    setup: Setup, state: State[Posterior], surrogate: Surrogate, rng: Rng
) -> State[Posterior]:
    """A jump, a surrogate step or a kernel step for each particle, whichever is due."""
    if opens_window(state.phase):
        state = _new_window(setup, state, rng)
    phase = state.phase
    if phase.chain.steps >= phase.next_jump:
        phase = replace(phase, step="jump")
        return setup.proposing(
            state.entering(phase), *jumps.jump(setup, phase.level, phase.proposals, rng)
        )
    if surrogate_steps.is_due(setup, phase):
        phase, proposal = surrogate_steps.propose(setup, state.frame, phase, surrogate, rng)
        if proposal:
            return setup.proposing(state.entering(replace(phase, step="guided")), *proposal)
    proposal = kernel_step(setup, phase.level, phase.proposals, rng)
    return setup.proposing(state.entering(replace(phase, step="kernel")), *proposal)


def absorb(
    setup: Setup, state: State[Posterior], evaluated: Ensemble, rng: Rng
) -> State[Posterior]:
    """Accept or reject, keep the draw, and check the chain."""
    phase = state.phase
    level = state.phase.level
    log_ratio = state.batch.log_ratio
    particles, moved, acceptance = metropolis(level.particles, evaluated, log_ratio, 1.0, rng)
    if phase.step == "jump":
        phase = _after_jump(setup, phase, evaluated, log_ratio, acceptance)
    elif phase.step == "guided":
        phase = surrogate_steps.after_step(phase, acceptance)
        state = state.recording(guided_acceptance=acceptance)
    else:
        phase = replace(phase, acceptance=[*phase.acceptance, acceptance])
        state = state.recording(acceptance=float(np.mean(phase.acceptance)))
    phase = surrogate_steps.remembering(setup, phase, evaluated)
    space = setup.problem.space
    modes = level.modes
    chain = checks.stepped(phase.chain, particles, moved, state.n_effective, space, modes)
    level = replace(level, particles=particles)
    # Spaced so that the memory spans the latter half of the chain.
    if chain.steps % max(1, chain.steps // (2 * MEMORY)) == 0:
        level = replace(level, visited=[*level.visited, particles.points][-MEMORY:])
    if _window_ends(chain.steps) and phase.acceptance:
        level = tuned(setup, level, float(np.mean(phase.acceptance)), _WINDOW_GAIN)
    state = state.recording(steps=chain.steps - phase.window_start)
    return state.entering(replace(phase, level=level, chain=chain))


def opens_window(phase: Posterior) -> bool:
    """Whether the proposals are fitted again before the next step."""
    return not phase.chain.steps or _window_ends(phase.chain.steps)


def _window_ends(steps: int) -> bool:
    """At 16, 32, 48, 64, 96, 128, 192 and so on."""
    odd_part = steps // (steps & -steps)
    return steps % _FIRST_WINDOW == 0 and odd_part <= 3


def _new_window(setup: Setup, state: State[Posterior], rng: Rng) -> State[Posterior]:
    """With the map, the references and the mixtures fitted to the recent states."""
    phase = state.phase
    state = state.opening("posterior", 1.0, steps=0)
    state, level, proposals = preconditioned(setup, state, phase.level, rng)
    samples = others(latent_states(setup, proposals, level.visited))
    proposals = jumps.with_mixtures(setup, level, with_references(setup, proposals, samples))
    phase = replace(
        phase, level=level, proposals=proposals, acceptance=[], window_start=phase.chain.steps
    )
    return state.entering(phase).recording(step_size=level.step_size)


def _after_jump(
    setup: Setup, phase: Posterior, evaluated: Ensemble, log_ratio: Array, acceptance: float
) -> Posterior:
    """With the jump's terms of the evidence, and the next jump scheduled."""
    before = phase.level.particles
    log_jump = jumps.log_density(setup, phase.level, phase.proposals, before.points)
    at_proposals = evaluated.log_density(1) - (log_jump - log_ratio)
    at_proposals[~evaluated.alive] = -np.inf
    chain = evidence.with_terms(phase.chain, before.log_density(1) - log_jump, at_proposals)
    useful = acceptance > _USEFUL_JUMPS or chain.steps < _FIRST_WINDOW // 2
    wait = _JUMP_OFTEN if useful or phase.level.modes else _JUMP_RARELY
    wait = _JUMP_WITH_SURROGATE if phase.surrogate else wait
    first = [*phase.jump_acceptance, acceptance][: surrogate_steps.JUMPS_TO_JUDGE]
    return replace(phase, chain=chain, next_jump=chain.steps + wait, jump_acceptance=first)
