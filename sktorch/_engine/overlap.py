"""Closing a round before its slow calls are back, which is what makes a run asynchronous.

One rule keeps that right: **a round is closed early only if it leads to nothing but another fit.**
Its unfinished calls are then *late*. They join the next batch, and are learned from once they are
back. Any round that passes a fit, weighs draws or moves a chain is waited for whole, with all the
late calls in it. So no test, bound or weight ever rests on the quick calls alone.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from sktorch._core.ensemble import Ensemble
from sktorch._core.outcome import Need, Outcome
from sktorch._core.setup import OVERSIZE, Setup
from sktorch._core.state import Batch, Late, State
from sktorch._emulation import late, loop
from sktorch._emulation.calls import LATE, LATE_DRAW, REPEAT, Evaluations, Requests
from sktorch._emulation.phases import Learning
from sktorch._engine import prior_draws
from sktorch._engine.prior_draws import PriorDraws
from sktorch._engine.stages import Phase
from sktorch._numerics.angles import rotate
from sktorch._problem.seeds import seeds_of
from sktorch._stochastic import stage as simulating
from sktorch._stochastic.phases import Simulating
from sktorch._types import Array

_FEWEST = 16  # of a round's own calls, by which it can be judged


def seeds(state: State[Phase]) -> Array:
    """Of the pending calls, (n,), for a stochastic model."""
    batch = state.batch
    if batch.seeds is not None:
        return batch.seeds[batch.inside]
    return seeds_of(state.entropy, state.absorbed, int(batch.inside.sum()))


def _with_seeds(state: State[Phase]) -> Batch:
    """The pending batch, whose rows keep their seeds wherever they are moved."""
    own = np.zeros(len(state.batch.points), np.int64)
    own[state.batch.inside] = seeds(state)
    return replace(state.batch, seeds=own)


def _roles(state: State[Phase]) -> tuple[Array, Array]:
    """What each pending row would be if it were late, as ``Late`` holds that."""
    phase = state.phase
    n = len(state.batch.points)
    if isinstance(phase, Learning) and phase.requests:
        roles = phase.requests.roles
        return np.where(np.isin(roles, (LATE_DRAW, REPEAT)), roles, LATE), phase.requests.seeds
    return np.full(n, LATE_DRAW if isinstance(phase, PriorDraws) else LATE), np.full(n, -1)


def is_due(setup: Setup, state: State[Phase], outcome: Outcome) -> Need:
    """``NO_MORE`` once the round has so many calls back that it might be closed."""
    is_own = np.ones(len(outcome.finished), bool)
    match None if state.waiting else state.phase:
        case Learning(requests=Requests() as requests):
            is_own = ~late.are_late(requests)[state.batch.inside]
        case Simulating(progress=[_, *_] as progress) if simulating.learns_on(
            progress, state.tolerance
        ):
            pass
        case PriorDraws(emulated=True) if setup.start is None and not setup.problem.screening:
            pass
        case _:
            return Need.ALL
    n = int(is_own.sum())
    if n < _FEWEST:
        return Need.ALL
    # Before then, the calls that have not been sent would keep the workers busy.
    quorum = max(n - setup.n_out + 1, n // OVERSIZE)
    has_quorum = outcome.finished.sum() >= quorum and outcome.finished[is_own].sum() >= _FEWEST
    return Need.NO_MORE if has_quorum else Need.UNKNOWN


def learns_on(setup: Setup, state: State[Phase], finished: Ensemble) -> bool:
    """For a state that is ``closed``: whether its ``finished`` calls lead only to another fit."""
    match phase := state.phase:
        case PriorDraws():
            absorbed = prior_draws.absorb(setup, state.entering(phase), finished).phase
            return absorbed.penalty is None and prior_draws.has_enough(setup, absorbed)
        case Learning(emulation, Requests() as requests):
            return loop.learns_on(setup, state, emulation, Evaluations(finished, requests))
    return True


def closed(state: State[Phase], outcome: Outcome, n_kept: int) -> tuple[State[Phase], Outcome]:
    """With only the finished calls pending. Of the others, those among the first rows are late.

    The rest have not been sent, and are dropped: the next fit will choose better ones.
    """
    batch = _with_seeds(state)
    called = np.flatnonzero(batch.inside)
    unfinished = called[~outcome.finished]
    kept = np.setdiff1d(np.arange(len(batch.points)), unfinished)
    out = np.intersect1d(unfinished, called[:n_kept])
    roles, draws = _roles(state)
    tally = state.tally
    state = replace(
        _among(state, batch, kept),
        late=Late(batch.among(out), roles[out], draws[out]) if len(out) else None,
        tally=replace(tally, aside=tally.aside + int(outcome.calls[~outcome.finished].sum())),
    )
    return state, outcome.among(np.flatnonzero(outcome.finished))


def _among(state: State[Phase], batch: Batch, rows: Array) -> State[Phase]:
    """With these ``rows`` of the ``batch`` pending, and what the phase knows of them."""
    phase = state.phase
    if isinstance(phase, Learning) and phase.requests:
        phase = replace(phase, requests=phase.requests[rows])
    elif isinstance(phase, Simulating):
        n = len(phase.relevance) - len(batch.points)
        phase = replace(phase, relevance=np.r_[phase.relevance[:n], phase.relevance[n + rows]])
    return replace(state, pending=batch.among(rows), phase=phase)


def joined(before: State[Phase], state: State[Phase]) -> State[Phase]:
    """A ``state`` that has just proposed a batch, in the order in which that should be called.

    The late calls come first. The batch's own roles take turns, so that its first calls hold each.
    """
    phase = state.phase
    batch = _with_seeds(state)
    if isinstance(phase, Learning) and phase.requests:
        state = _among(state, batch, _in_turns(phase.requests.roles))
        batch = state.batch
    if state.late is None:
        return state
    rotation = before.frame.rotation - state.frame.rotation
    points = state.late.batch.points
    moved = rotate(points, rotation) if rotation.any() else points
    log_prior = state.late.batch.log_prior - 0.5 * np.sum(moved**2 - points**2, axis=1)
    first = replace(state.late.batch, points=moved, log_prior=log_prior)
    columns = zip(vars(first).values(), vars(batch).values(), strict=True)
    return _with_late(state, Batch(*map(np.concatenate, columns)))


def only_late(state: State[Phase]) -> State[Phase]:
    """With the late calls alone as the pending batch, so that a run can wait for them and stop."""
    assert state.late is not None
    phase = state.phase
    if isinstance(phase, Simulating):
        typical = np.full(len(state.late.roles), np.median(phase.relevance))
        phase = replace(phase, relevance=np.r_[phase.relevance, typical])
    return _with_late(state.entering(phase), state.late.batch)


def _with_late(state: State[Any], batch: Batch) -> State[Phase]:
    """With this pending ``batch``, which begins with the late calls."""
    phase = state.phase
    assert state.late is not None
    if isinstance(phase, Learning):
        fit_id = phase.emulation.fit.id if phase.emulation.fit else -1
        requests = Requests.of(LATE, len(state.late.roles), fit_id)
        requests = replace(requests, roles=state.late.roles, seeds=state.late.draws)
        own = [phase.requests] if phase.requests else []
        phase = replace(phase, requests=Requests.concatenate([requests, *own]))
    return replace(state, pending=batch, phase=phase, late=None)


def _in_turns(roles: Array) -> Array:
    """An order (n,) that keeps each role's own, and spreads it evenly over the batch."""
    shares = np.zeros(len(roles))
    for role in np.unique(roles):
        is_own = roles == role
        shares[is_own] = np.arange(is_own.sum()) / is_own.sum()
    return np.argsort(shares, kind="stable")
