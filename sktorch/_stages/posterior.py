"""The final stage: sample at β = 1 with kernels that are exactly invariant.

The map, references and step size stay frozen within a window, and windows grow geometrically. Now
and then a step is a jump, an independent draw from a mixture fitted to other particles. Jumps
balance the weights of separate modes, and their log ratios give the evidence at no further cost.
"""

from dataclasses import replace

import numpy as np

from sktorch._ensemble import Ensemble
from sktorch._stages import draws, jumping, probe, walking
from sktorch._stages.setup import Setup
from sktorch._state import Chain, State
from sktorch._types import Rng

_FIRST_WINDOW = 16
# Chains that never mixed would still count as one effective sample each, whatever their bias. With
# two each and this burn-in, a tenth of the bias that the annealing left is still in the draws.
_MIXING, _BURN_IN = 2.0, 1 / 3
_JUMP_OFTEN, _JUMP_RARELY = 2, 10  # steps from one jump to the next


def propose(setup: Setup, state: State, rng: Rng) -> State:
    if state.chain is None:
        # A kernel that needed many steps per level also needs many to reveal a drift.
        min_steps = min(5 * max(row.get("steps", 0) for row in state.history), 4 * _FIRST_WINDOW)
        unmoved = np.zeros(len(state.particles), int)
        chain = Chain(unmoved, min_steps=min_steps, mixing=_MIXING, burn_in=_BURN_IN)
        state = replace(walking.recentred(setup, state), chain=chain)
    if opens_window(state):
        state = _open_window(setup, state, rng)
    jump = state.current_chain.steps >= state.current_chain.next_jump
    return (jumping.propose_jump if jump else walking.propose_step)(setup, state, rng)


def absorb(setup: Setup, state: State, evaluated: Ensemble, rng: Rng) -> State:
    chain, walk, before = state.current_chain, state.current_walk, state.particles
    state, moved, acceptance = walking.metropolis(state, evaluated, rng)
    if chain.steps < chain.next_jump:
        walk = replace(walk, acceptance=[*walk.acceptance, acceptance])
        state = state.recording(acceptance=float(np.mean(walk.acceptance)))
    else:
        chain = _after_jump(setup, state, before, evaluated, acceptance)
    chain = draws.extended(chain, state, moved, setup.problem.prior)
    # Spaced so that the memory spans the latter half of the chain.
    if chain.steps % max(1, chain.steps // (2 * walking.MEMORY)) == 0:
        walk = replace(walk, visited=[*walk.visited, state.particles.points][-walking.MEMORY :])
    state = state.recording(steps=state.history[-1]["steps"] + 1)
    if _window_ends(chain.steps):
        step_size = walking.tuned(setup, walk.step_size, float(np.mean(walk.acceptance)), 3.0)
        walk = replace(walk, step_size=step_size)
    return probe.if_stalled(replace(state, chain=chain, walk=walk))


def opens_window(state: State) -> bool:
    return state.chain is None or not state.chain.steps or _window_ends(state.chain.steps)


def _window_ends(steps: int) -> bool:
    """At 16, 32, 48, 64, 96, 128, 192 and so on."""
    odd_part = steps // (steps & -steps)
    return steps % _FIRST_WINDOW == 0 and odd_part <= 3


def _open_window(setup: Setup, state: State, rng: Rng) -> State:
    state = walking.with_new_map(setup, state.opening("posterior", steps=0), rng)
    samples = walking.others(walking.latent_states(setup, state.current_walk))
    walk = jumping.with_mixtures(setup, walking.with_references(setup, state.current_walk, samples))
    return replace(state, walk=walk).recording(step_size=walk.step_size)


def _after_jump(
    setup: Setup, state: State, before: Ensemble, evaluated: Ensemble, acceptance: float
) -> Chain:
    chain = state.current_chain
    log_jump = jumping.log_density(setup, state.current_walk, before.points)
    at_proposals = evaluated.log_density(1) - (log_jump - state.batch.log_ratio)
    at_proposals[~evaluated.alive] = -np.inf
    chain = draws.bridged(chain, before.log_density(1) - log_jump, at_proposals)
    useful = acceptance > 0.1 or chain.steps < _FIRST_WINDOW // 2
    return replace(chain, next_jump=chain.steps + (_JUMP_OFTEN if useful else _JUMP_RARELY))
