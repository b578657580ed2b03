"""When the kernel stalls, call the model again at a few particles to see if it is stochastic."""

from dataclasses import replace

import numpy as np

from sktorch._core.ensemble import Ensemble
from sktorch._core.repeats import HOW_TO_DECLARE
from sktorch._core.setup import Setup
from sktorch._core.state import State
from sktorch._tempering.phases import (
    Annealed,
    Level,
    Mutation,
    Posterior,
    RandomnessTest,
    Transport,
)

_POINTS = 8
_STALLED = 0.03  # a step size
_TOLERABLE = 0.5  # scatter of the log-likelihood


def is_due(level: Level) -> bool:
    """Whether the kernel has stalled, and the model has not been tested yet."""
    return not level.is_tested and level.step_size <= _STALLED


def propose(setup: Setup, state: State[RandomnessTest]) -> State[RandomnessTest]:
    """The first few particles again."""
    return setup.proposing(state, state.phase.level.particles.points[:_POINTS])


def absorb(
    state: State[RandomnessTest], evaluated: Ensemble
) -> State[Transport | Mutation | Annealed | Posterior]:
    """Return to the interrupted phase; halted, if the repeats scatter."""
    level = state.phase.level
    change = evaluated.log_likelihood - level.particles.log_likelihood[:_POINTS]
    scatter = float(np.sqrt(np.mean(change**2)))
    resumed = state.entering(replace(state.phase.interrupted, level=replace(level, is_tested=True)))
    if scatter < _TOLERABLE:
        return resumed
    return replace(
        resumed,
        halted="The sampler has stalled because the model is stochastic: repeating a call changes "
        f"the log-likelihood by {scatter:.3g}. {HOW_TO_DECLARE}",
    )
