"""Draw from the prior until there are enough points at which the model works."""

from dataclasses import replace

import numpy as np

from sktorch._ensemble import Ensemble
from sktorch._errors import ModelError
from sktorch._stages.setup import Setup
from sktorch._state import State
from sktorch._types import Rng

_MAX_BATCHES = 40
_HOPELESS_AFTER = 1000  # draws without a single survivor


def propose(setup: Setup, state: State, rng: Rng) -> State:
    survivors, drawn = len(state.ensemble or ()), state.turn * setup.n_particles
    if state.turn >= _MAX_BATCHES or (drawn >= _HOPELESS_AFTER and not survivors):
        return _make_do(setup, state, drawn)
    points = setup.problem.prior._draw(setup.n_particles, state.frame, rng)
    return setup.proposing(state, points)


def absorb(setup: Setup, state: State, evaluated: Ensemble, rng: Rng) -> State:
    found = [evaluated[evaluated.alive]]
    survivors = Ensemble.concatenate([state.ensemble, *found] if state.ensemble else found)
    state = replace(state, ensemble=survivors[: setup.n_particles])
    return _begin(state) if len(survivors) >= setup.n_particles else state


def _make_do(setup: Setup, state: State, drawn: int) -> State:
    survivors, n = state.particles, setup.n_particles
    if len(survivors) < max(n / 4, setup.problem.prior.dim + 2):
        cause = state.tally.example or (
            "The model's outputs were finite, but too far from the data for a likelihood above "
            "zero; or else the prior's logpdf is -inf at its own draws."
        )
        raise ModelError(
            f"Only {len(survivors)} of {drawn} draws from the prior have a likelihood above zero. "
            f"Narrow the prior to where the model works. {cause}"
        )
    state = state.noting(
        f"Only {len(survivors)} of {drawn} draws from the prior had a likelihood above zero. "
        "A prior narrowed to where the model works would save calls."
    )
    return _begin(replace(state, ensemble=survivors[np.arange(n) * len(survivors) // n]))


def _begin(state: State) -> State:
    return replace(state.opening("prior"), stage="move")
