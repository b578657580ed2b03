"""Close a level: correct the moved ensemble with kernel steps, adapting as they go."""

from dataclasses import replace

import numpy as np

from sktorch._ensemble import Ensemble
from sktorch._numerics.chains import drifting, step_correlation
from sktorch._parts.kernels import Tuning
from sktorch._stages import jumping, probe, walking
from sktorch._stages.setup import Setup
from sktorch._state import State, Walk
from sktorch._types import Rng


def propose(setup: Setup, state: State, rng: Rng) -> State:
    walk = state.current_walk
    if not walk.references:
        latent = walking.latent_states(setup, walk)
        samples = walking.others(latent) if setup.tuning.regularize else [latent]
        state = replace(state, walk=walking.with_references(setup, walk, samples))
    return (jumping.propose_jump if _jumps_next(walk) else walking.propose_step)(setup, state, rng)


def _jumps_next(walk: Walk) -> bool:
    return bool(walk.mixtures) and len(walk.acceptance) % 3 == 1


def absorb(setup: Setup, state: State, evaluated: Ensemble, rng: Rng) -> State:
    walk, tuning, before = state.current_walk, setup.tuning, state.particles.points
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
    walk = _following(setup, walk, steps)
    state = replace(state, walk=walk).recording(
        steps=steps, acceptance=float(np.mean(walk.acceptance)), step_size=walk.step_size
    )
    if _level_is_done(tuning, walk):
        # The moved ensemble itself is not yet at this temperature, so later fits leave it out.
        walk = replace(walk, visited=walk.visited[-steps:])
        state = replace(state, walk=walk, stage="move" if state.beta < 1 else "posterior")
    return probe.if_stalled(state)


def _following(setup: Setup, walk: Walk, steps: int) -> Walk:
    """Diminishing adaptation of each reference's mean, toward the particles it was fitted to."""
    if "mean" not in walk.references[0]:
        return walk
    latent = setup.transform(walk.learned).forward(walk.visited[-1])[0][None]
    samples = walking.others(latent) if setup.tuning.regularize else [latent]
    rate = 1 / np.sqrt(steps) if setup.tuning.regularize else 1 / steps
    references = [
        reference | {"mean": (1 - rate) * reference["mean"] + rate * sample.mean(axis=(0, 1))}
        for reference, sample in zip(walk.references, samples, strict=True)
    ]
    return replace(walk, references=references)


def _level_is_done(tuning: Tuning, walk: Walk) -> bool:
    steps = len(walk.acceptance)
    if tuning.steps is not None or steps >= tuning.max_steps:
        return steps >= (tuning.steps or tuning.max_steps)
    # Particles can forget where they were while all travelling the same way.
    travelling = tuning.regularize and drifting(np.stack(walk.visited[-4:])).any()
    return bool(np.max(walk.correlation) < tuning.correlation and not travelling)
