"""The seam between the algorithm and the world: propose a batch, then absorb its outputs."""

from collections import Counter
from dataclasses import replace

import numpy as np

from sktorch._core.calls import Calls, keeping
from sktorch._core.ensemble import Ensemble
from sktorch._core.ledger import Round, entered
from sktorch._core.outcome import Outcome
from sktorch._core.setup import Setup
from sktorch._core.state import State
from sktorch._emulation import reuse
from sktorch._engine import interim, reseeding, stages, verdict
from sktorch._engine.prior_draws import PriorDraws
from sktorch._engine.stages import Phase
from sktorch._types import Array, Rng

_PROPOSING, _ABSORBING, _FRAMING, _REPLICATING, _PLACING, _PURPOSES = range(6)


def _stream(entropy: int, absorbed: int, purpose: int, turns: int = 0) -> Rng:
    key = absorbed, purpose + _PURPOSES * turns
    return np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=key))


def first_state(setup: Setup, entropy: int, reused: list[Calls]) -> State[Phase]:
    frame = setup.problem.space.first_frame(_stream(entropy, 0, _FRAMING))
    if not reused:
        return propose(setup, State(entropy, frame, PriorDraws(setup.emulator is not None)))
    phase = reuse.begin(setup, frame, reused, _stream(entropy, 0, _PLACING))
    # They are handed on, so that a chain of runs needs only its last checkpoint.
    kept = [Calls(phase.calls.values, phase.calls.outputs)]
    return propose(setup, State(entropy, frame, phase, calls=kept))


@np.errstate(all="ignore")
def propose(setup: Setup, state: State[Phase]) -> State[Phase]:
    """Take one step toward the next batch. It may take several before one is pending."""
    rng = _stream(state.entropy, state.absorbed, _PROPOSING, state.turns)
    state = replace(state, approximation=None)
    if verdict.is_left_behind(state):
        state = replace(state, revisited=True)
        if setup.can_search:
            state = state.entering(
                reseeding.search_from_best(setup, state, verdict.held(state.phase))
            )
        return replace(state, turns=state.turns + 1)
    state = stages.following(setup, stages.propose(setup, state, rng), rng)
    if state.pending is None:
        return replace(state, turns=state.turns + 1)
    if not state.pending.inside.any():
        return absorb(setup, state, Outcome.waiting(0, setup.problem.model.width))
    return state


@np.errstate(all="ignore")
def absorb(setup: Setup, state: State[Phase], outcome: Outcome) -> State[Phase]:
    """Take in the model's outputs at the pending points."""
    batch, problem, state = state.batch, setup.problem, replace(state, approximation=None)
    inside = batch.inside
    if inside.any():
        rng = _stream(state.entropy, state.absorbed, _REPLICATING)
        values = batch.values if inside.all() else batch.values[inside]
        log_likelihood, noise = problem.score(values, outcome.outputs, rng)
        state = _counted(setup, state, outcome, values, log_likelihood, noise)
    else:
        particles = verdict.standing(state.phase).particles
        log_likelihood = np.zeros(0)
        noise = np.zeros((0, 0)) if particles is None else particles.noise[:0]
    evaluated = Ensemble(
        batch.points,
        batch.values,
        batch.log_prior,
        _spread(log_likelihood, inside, -np.inf),
        _spread(outcome.outputs, inside, np.nan),
        _spread(noise, inside, np.nan),
    )
    state = _remembering(setup, state, evaluated)
    rng = _stream(state.entropy, state.absorbed, _ABSORBING)
    state = stages.following(setup, stages.absorb(setup, state, evaluated, rng), rng)
    return replace(state, pending=None, absorbed=state.absorbed + 1, turns=0)


@np.errstate(all="ignore")
def approximated(setup: Setup, state: State[Phase], outcome: Outcome | None) -> State[Phase]:
    rng = _stream(state.entropy, state.absorbed, _REPLICATING, 1)
    try:
        return replace(state, approximation=interim.approximation(setup, state, outcome, rng))
    except np.linalg.LinAlgError:  # the particles are still an answer, and the run can go on
        return replace(state, approximation=None)


def _remembering(setup: Setup, state: State[Phase], evaluated: Ensemble) -> State[Phase]:
    if not evaluated.alive.any():
        return state
    good = evaluated if evaluated.alive.all() else evaluated[evaluated.alive]
    if setup.emulator is not None:
        state = replace(state, calls=keeping(state.calls, Calls(good.values, good.outputs)))
    density = good.log_likelihood + setup.problem.space.log_natural(
        good.points, good.values, state.frame
    )
    best = int(np.argmax(np.nan_to_num(density, nan=-np.inf)))
    if not density[best] > state.best_density:
        return state
    return replace(
        state,
        best=good.values[best].copy(),
        best_density=float(density[best]),
        best_log_likelihood=float(good.log_likelihood[best]),
    )


def _spread(rows: Array, inside: Array, filler: float) -> Array:
    """One row per proposal, from one per call."""
    if inside.all():
        return rows
    full = np.full((len(inside), *rows.shape[1:]), filler)
    full[inside] = rows
    return full


def _counted(
    setup: Setup, state: State[Phase], outcome: Outcome, values: Array, scores: Array, noise: Array
) -> State[Phase]:
    tally, failed = state.tally, np.flatnonzero(setup.problem.failed(outcome.outputs))
    failures = [outcome.failure(row) for row in failed.tolist()]
    example = tally.example
    if failures and not example:
        example = failures[0].describe(setup.problem.model.describe(values[failed[0]]))
    tally = replace(
        tally,
        calls=tally.calls + outcome.n_calls,
        rounds=tally.rounds + 1,
        failures=dict(Counter(tally.failures) + Counter(failure.cause for failure in failures)),
        example=example,
    )
    causes = np.array([failure.cause for failure in failures])
    by_cause = {cause: failed[causes == cause] for cause in dict.fromkeys(causes.tolist())}
    made = Round(values, scores, setup.problem.misfit(scores, noise), by_cause)
    return replace(state, tally=tally, ledger=entered(state.ledger, made))
