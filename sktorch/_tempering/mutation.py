"""Close a level: correct the transported particles with kernel steps, adapting as they go.

Reference: Grumitt, Karamanis and Seljak (2024), the inner loop of Algorithm 3.
"""

from dataclasses import replace

import numpy as np

from sktorch._core.ensemble import Ensemble
from sktorch._core.metropolis import metropolis
from sktorch._core.setup import Setup
from sktorch._core.state import State
from sktorch._numerics.chains import drifting, step_correlation
from sktorch._parts.kernels import Tuning
from sktorch._tempering import starts
from sktorch._tempering.jumps import jump
from sktorch._tempering.phases import Mutated, Mutation, Proposals
from sktorch._tempering.proposals import (
    MEMORY,
    kernel_step,
    latent_states,
    others,
    tuned,
    with_references,
)
from sktorch._types import Array, Rng

_JUMP_EVERY = 3  # steps, with separate modes; the rest are needed within them
_MAX_REPEATS = 4  # of one level; the search mends what they do not
_LAG = 0.5  # of the log density's own spread, gained over the last half of a level
_DRIFT_STEPS = 4  # the fewest in which travel can be told from scatter


def propose(setup: Setup, state: State[Mutation], rng: Rng) -> State[Mutation]:
    """One kernel step or jump for each particle."""
    phase = state.phase
    if not phase.proposals.references:
        samples = _samples(setup, phase.proposals, phase.level.visited)
        phase = replace(phase, proposals=with_references(setup, phase.proposals, samples))
    step = jump if _jumps_next(phase) else kernel_step
    return setup.proposing(state.entering(phase), *step(setup, phase.level, phase.proposals, rng))


def absorb(
    setup: Setup, state: State[Mutation], evaluated: Ensemble, rng: Rng
) -> State[Mutation | Mutated]:
    """Accept or reject, adapt the kernel, and end the level once the particles have mixed."""
    phase = state.phase
    level = state.phase.level
    steps = len(state.phase.acceptance) + 1
    before = level.particles
    particles, _, acceptance = metropolis(before, evaluated, state.batch.log_ratio, level.beta, rng)
    gain = 0 if _jumps_next(phase) else 2 / np.sqrt(steps) if setup.tuning.regularize else 1 / steps
    level = replace(
        tuned(setup, level, acceptance, gain),
        particles=particles,
        visited=[*level.visited, particles.points][-MEMORY:],
        most_steps=max(level.most_steps, steps),
        starts=level.starts and starts.remembering(level.starts, evaluated),
    )
    phase = Mutation(
        level,
        _following(setup, phase.proposals, particles.points, steps),
        [*phase.acceptance, acceptance],
        phase.correlation * step_correlation(before.points, particles.points),
        [*phase.log_densities, particles.log_density(level.beta)],
    )
    state = state.recording(
        steps=steps, acceptance=float(np.mean(phase.acceptance)), step_size=level.step_size
    )
    if not _is_done(setup.tuning, phase):
        return state.entering(phase)
    # The transported particles were not yet at this temperature, so later fits leave them out.
    lags = _is_lagging(setup.tuning, phase) and level.lagging < _MAX_REPEATS
    level = replace(
        level,
        visited=level.visited[-(steps // 2 if lags else steps) :],
        lagging=level.lagging + 1 if lags else 0,
        starts=level.starts and starts.sifted(level.starts, level.beta),
    )
    return state.entering(Mutated(level))


def _jumps_next(phase: Mutation) -> bool:
    """Whether the next step is a jump."""
    return bool(phase.proposals.mixtures) and len(phase.acceptance) % _JUMP_EVERY == 1


def _samples(setup: Setup, proposals: Proposals, visited: list[Array]) -> list[Array]:
    """The latent states that each reference is fitted to."""
    latent = latent_states(setup, proposals, visited)
    return others(latent) if setup.tuning.regularize else [latent]


def _following(setup: Setup, proposals: Proposals, points: Array, steps: int) -> Proposals:
    """Diminishing adaptation of each reference's mean, toward the particles it was fitted to."""
    if "mean" not in proposals.references[0]:
        return proposals
    rate = 1 / np.sqrt(steps) if setup.tuning.regularize else 1 / steps
    pairs = zip(proposals.references, _samples(setup, proposals, [points]), strict=True)
    references = [
        reference | {"mean": (1 - rate) * reference["mean"] + rate * sample.mean(axis=(0, 1))}
        for reference, sample in pairs
    ]
    return replace(proposals, references=references)


def _is_done(tuning: Tuning, phase: Mutation) -> bool:
    """Whether the level has had its steps, or the particles have forgotten their start."""
    steps = len(phase.acceptance)
    if tuning.steps is not None or steps >= tuning.max_steps:
        return steps >= (tuning.steps or tuning.max_steps)
    # Particles can forget where they were while all travelling the same way.
    travelling = tuning.regularize and drifting(np.stack(phase.level.visited[-_DRIFT_STEPS:])).any()
    return bool(np.max(phase.correlation) < tuning.correlation and not travelling)


def _is_lagging(tuning: Tuning, phase: Mutation) -> bool:
    """Whether the level ran out of steps while the particles were still climbing."""
    if (
        tuning.steps is not None
        or not tuning.regularize
        or len(phase.log_densities) < max(tuning.max_steps, 2)
    ):
        return False
    before = phase.log_densities[(len(phase.log_densities) - 1) // 2]
    after = phase.log_densities[-1]
    rise = after - before
    spread = np.sqrt(phase.level.particles.points.shape[1] / 2)
    return bool(rise.mean() > max(_LAG * spread, 3 * rise.std() / np.sqrt(len(rise))))
