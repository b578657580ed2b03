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


def _size(setup: Setup, state: State) -> int:
    return setup.n_particles if state.learning is None else setup.batch_size


def propose(setup: Setup, state: State, rng: Rng) -> State:
    n = _size(setup, state)
    if state.drawn >= _MAX_BATCHES * n or (state.drawn >= _HOPELESS_AFTER and not state.ensemble):
        return _make_do(setup, state)
    return setup.proposing(state, setup.problem.prior._draw(n, state.frame, rng))


def absorb(setup: Setup, state: State, evaluated: Ensemble, rng: Rng) -> State:
    found, n = [evaluated[evaluated.alive]], _size(setup, state)
    survivors = Ensemble.concatenate([state.ensemble, *found] if state.ensemble else found)
    state = replace(state, ensemble=survivors[:n], drawn=state.drawn + n)
    return _begin(state) if len(survivors) >= n else state


def _make_do(setup: Setup, state: State) -> State:
    survivors, n, drawn = state.particles, _size(setup, state), state.drawn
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
    return replace(state.opening("prior"), stage="move" if state.learning is None else "learn")
