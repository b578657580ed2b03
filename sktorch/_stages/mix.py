"""Close a level: correct the moved ensemble with kernel steps, adapting as they go."""

from dataclasses import replace

import numpy as np

from sktorch._ensemble import Ensemble
from sktorch._numerics.chains import step_correlation
from sktorch._stages import jumping, probe, walking
from sktorch._stages.setup import Setup
from sktorch._state import State, Walk
from sktorch._types import Rng


def propose(setup: Setup, state: State, rng: Rng) -> State:
    walk = state.walk
    assert walk is not None
    if not walk.references:
        latent = walking.latent_states(setup, walk)
        samples = walking.others(latent) if setup.tuning.regularize else [latent]
        state = replace(state, walk=walking.with_references(setup, walk, samples))
    return (jumping.propose_jump if _jumps_next(walk) else walking.propose_step)(setup, state, rng)


def _jumps_next(walk: Walk) -> bool:
    return bool(walk.mixtures) and len(walk.acceptance) % 3 == 1


def absorb(setup: Setup, state: State, evaluated: Ensemble, rng: Rng) -> State:
    walk, tuning, before = state.walk, setup.tuning, state.particles.points
    assert walk is not None
    state, _, acceptance = walking.metropolis(state, evaluated, rng)
    points, steps = state.particles.points, len(walk.acceptance) + 1
    gain = 0 if _jumps_next(walk) else 2 / np.sqrt(steps) if tuning.regularize else 1 / steps
    walk = replace(
        walk,
        step_size=walking.tuned(setup, walk.step_size, acceptance, gain),
        visited=[*walk.visited, points][-walking.MEMORY :],
        acceptance=[*walk.acceptance, acceptance],
        correlation=walk.correlation * step_correlation(before, points),
    )
    if not tuning.regularize:
        walk = _following(setup, walk, steps)
    state = replace(state, walk=walk).recording(
        steps=steps, acceptance=float(np.mean(walk.acceptance)), step_size=walk.step_size
    )
    decorrelated = tuning.steps is None and np.max(walk.correlation) < tuning.correlation
    if decorrelated or steps >= (tuning.steps or tuning.max_steps):
        # The moved ensemble itself is not yet at this temperature, so later fits leave it out.
        walk = replace(walk, visited=walk.visited[-steps:])
        state = replace(state, walk=walk, stage="move" if state.beta < 1 else "posterior")
    return probe.if_stalled(state)


def _following(setup: Setup, walk: Walk, steps: int) -> Walk:
    """The paper's diminishing adaptation of the reference's mean."""
    if "mean" not in walk.references[0]:
        return walk
    latent = setup.transform(walk.learned).forward(walk.visited[-1])[0]
    offset = latent.mean(axis=0) - walk.references[0]["mean"]
    return replace(walk, shift=walk.shift + (offset - walk.shift) / steps)
