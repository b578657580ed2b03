"""Learning from earlier calls, once a few of them have been repeated.

They only train the emulator. Its tests, the samples and the evidence all come from fresh calls,
so old ones cannot bias the answer, wherever they lie.
"""

from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist

from sktorch._core.calls import Calls
from sktorch._core.ensemble import Ensemble
from sktorch._core.repeats import find_change
from sktorch._core.setup import Setup
from sktorch._core.state import Batch, State
from sktorch._emulation.phases import Recheck, Rechecked
from sktorch._errors import ArgumentError, ChangedModelError
from sktorch._problem.space import Frame
from sktorch._types import Rng

_REPEATS = 3  # for each source
_ROUNDING = 1e-4  # relative, as earlier calls may come from a table of five digits
_MOST = 1800  # calls to learn from, which leaves the training set room for new ones
_COVERING = 1.6  # times the distance from a draw of the prior to the nearest of a first batch


def begin(setup: Setup, frame: Frame, sources: list[Calls], rng: Rng) -> Recheck:
    """Place the calls under this run's prior and likelihood."""
    problem = setup.problem
    placed = []
    repeats = []
    for source in sources:
        points, values, log_prior = problem.space.placed(source.values, frame, rng)
        kept = np.isfinite(log_prior)
        if not kept.any():
            continue
        outputs = np.full((kept.sum(), problem.model.width), np.nan)
        outputs[:, : source.outputs.shape[1]] = source.outputs[kept]
        log_likelihood, noise = problem.score(values[kept], outputs, rng)
        calls = Ensemble(
            points[kept], values[kept], log_prior[kept], log_likelihood, outputs, noise
        )
        placed.append(calls[np.argsort(calls.log_likelihood)[np.sum(~calls.alive) :]])
        n = len(placed[-1])
        repeats.append(
            placed[-1][np.unique(np.linspace(n // 4, n - 1, min(_REPEATS, n)).astype(int))]
        )
    if not sum(map(len, placed)):
        raise ArgumentError(
            "None of the calls in reuse can serve: each failed, lies outside this prior, or has "
            "another value for a fixed parameter."
        )
    calls = Ensemble.concatenate(placed)
    order = np.argsort(calls.log_likelihood)
    if len(order) > _MOST:  # the best, and an even share of the rest
        rest = np.linspace(0, len(order) - _MOST // 2 - 1, _MOST // 2).astype(int)
        order = np.r_[order[rest], order[-(_MOST // 2) :]]
    return Recheck(calls[order], Ensemble.concatenate(repeats))


def propose(state: State[Recheck]) -> State[Recheck]:
    """With the calls to repeat as the pending batch."""
    old = state.phase.repeated
    return replace(state, pending=Batch(old.points, old.values, old.log_prior, np.zeros(len(old))))


def absorb(setup: Setup, state: State[Recheck], fresh: Ensemble, rng: Rng) -> State[Rechecked]:
    """Refuse a model that has changed, and judge whether the old calls cover the prior."""
    problem = setup.problem
    calls = state.phase.calls
    old = state.phase.repeated
    before, now = (batch.outputs[:, problem.columns] for batch in (old, fresh))
    std = problem.noise.typical(old.values[-1:], old.outputs[-1:]).std
    rounding = 0.0 if problem.data is None else _ROUNDING
    for values, outputs, repeated in zip(old.values, before, now, strict=True):
        if change := find_change(outputs, repeated, std, rounding):
            raise ChangedModelError(
                "The model has changed since the calls in reuse were made, or is stochastic: "
                f"{change.describe(problem, values)}. Leave reuse out."
            )
    draws, first = (problem.space.draw(n, state.frame, rng) for n in (128, setup.first_batch_size))
    reach = [cdist(draws, points).min(axis=1).mean() for points in (calls.points, first)]
    covering = len(calls) >= len(first) and reach[0] < _COVERING * reach[1]
    spread = calls.outputs[:, problem.columns].clip(-1e100, 1e100).std(axis=0)
    return replace(state, spread=spread).entering(Rechecked(calls, bool(covering)))
