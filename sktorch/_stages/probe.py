"""When the kernel stalls, call the model again at a few particles to see if it is stochastic."""

from dataclasses import replace

import numpy as np

from sktorch._ensemble import Ensemble
from sktorch._stages.setup import Setup
from sktorch._state import State
from sktorch._types import Rng

_POINTS = 8
_STALLED = 0.03  # a step size
_TOLERABLE = 0.5  # scatter of the log-likelihood


def if_stalled(state: State) -> State:
    if state.probed or state.walk is None or state.walk.step_size > _STALLED:
        return state
    return replace(state, probed=state.stage, stage="probe")


def propose(setup: Setup, state: State, rng: Rng) -> State:
    return setup.proposing(state, state.particles.points[:_POINTS])


def absorb(setup: Setup, state: State, evaluated: Ensemble, rng: Rng) -> State:
    change = evaluated.log_likelihood - state.particles.log_likelihood[:_POINTS]
    scatter = float(np.sqrt(np.mean(change**2)))
    state = replace(state, stage=state.probed)
    if scatter < _TOLERABLE:
        return state
    return replace(
        state,
        halted="The sampler has stalled because the model is stochastic: repeating a call changes "
        f"the log-likelihood by {scatter:.3g}. Fix the model's random seed, or average it over "
        "more runs, and add its scatter to the noise.",
    )
