"""The seam between the algorithm and the world: propose a batch, then absorb its outputs."""

from collections import Counter
from dataclasses import replace

import numpy as np

from sktorch._core import calls as call_log
from sktorch._core.calls import Calls, Round
from sktorch._core.ensemble import Ensemble
from sktorch._core.outcome import Outcome
from sktorch._core.setup import Setup
from sktorch._core.state import State, Waiting
from sktorch._emulation import answer, reuse
from sktorch._emulation.answer import Draft
from sktorch._emulation.phases import Answered
from sktorch._engine import interim, overlap, reseeding, stages, verdict
from sktorch._engine.prior_draws import PriorDraws
from sktorch._engine.stages import Phase
from sktorch._stochastic.phases import Simulating
from sktorch._types import Array, Rng

_PROPOSING, _ABSORBING, _FRAMING, _REPLICATING, _PLACING, _PURPOSES = range(6)
_NO_SAMPLES = "The emulator has no draws at which the model is likely to work. Narrow the prior."


def _stream(entropy: int, absorbed: int, purpose: int, turns: int = 0) -> Rng:
    """The random numbers of one step, which no other step's use of its own can change."""
    key = absorbed, purpose + _PURPOSES * turns
    return np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=key))


def first_state(setup: Setup, entropy: int, reused: list[Calls]) -> State[Phase]:
    """With the first batch pending."""
    frame = setup.problem.space.first_frame(_stream(entropy, 0, _FRAMING))
    if not reused:
        return propose(setup, State(entropy, frame, PriorDraws(setup.emulator is not None)))
    phase: Phase
    phase = earlier = reuse.begin(setup, frame, reused, _stream(entropy, 0, _PLACING))
    if setup.problem.stochastic:  # a repeated call would tell nothing
        phase = PriorDraws(emulated=True, reused=earlier.calls)
    # They are handed on, so that a chain of runs needs only its last checkpoint.
    log = [Round.of(Calls(earlier.calls.values, earlier.calls.outputs), call_log.REUSED)]
    return propose(setup, State(entropy, frame, phase, log=log))


@np.errstate(all="ignore")
def propose(setup: Setup, state: State[Phase]) -> State[Phase]:
    """Take one step toward the next batch. It may take several before one is pending."""
    rng = _stream(state.entropy, state.absorbed, _PROPOSING, state.turns)
    state = replace(state, answer=None)
    if isinstance(state.phase, Answered) and state.phase.answer is None:
        return propose_at_samples(setup, state, None, interim.calls_at_samples(np.inf))
    if verdict.is_left_behind(state):
        state = replace(state, revisited=True)
        if setup.can_search:
            state = state.entering(
                reseeding.search_from_best(setup, state, verdict.held(state.phase))
            )
        return replace(state, turns=state.turns + 1)
    before = state
    state = stages.following(setup, stages.propose(setup, state, rng), rng)
    if state.pending is None:
        return replace(state, turns=state.turns + 1)
    if setup.asynchronous or state.late:
        state = overlap.joined(before, state)
    if not state.batch.inside.any():
        return absorb(setup, state, Outcome.waiting(0, setup.problem.model.width))
    return state


@np.errstate(all="ignore")
def absorb(setup: Setup, state: State[Phase], outcome: Outcome) -> State[Phase]:
    """Take in the model's outputs at the pending points."""
    if state.waiting:
        return _absorb_at_samples(setup, state, outcome)
    state = replace(state, answer=None)
    evaluated = _evaluated(setup, state, outcome)
    if (inside := state.batch.inside).any():
        calls = evaluated if inside.all() else evaluated[inside]
        state = _logged(setup, state, outcome, calls.values, calls.log_likelihood, calls.noise)
    state = _with_best(setup, state, evaluated)
    rng = _stream(state.entropy, state.absorbed, _ABSORBING)
    state = stages.following(setup, stages.absorb(setup, state, evaluated, rng), rng)
    return replace(state, pending=None, absorbed=state.absorbed + 1, turns=0)


def _evaluated(setup: Setup, state: State[Phase], outcome: Outcome) -> Ensemble:
    """The pending batch with its outputs, and with no likelihood outside the prior's support."""
    batch = state.batch
    inside = batch.inside
    if inside.any():
        rng = _stream(state.entropy, state.absorbed, _REPLICATING)
        values = batch.values if inside.all() else batch.values[inside]
        log_likelihood, noise = setup.problem.score(values, outcome.outputs, rng)
    else:
        particles = verdict.standing(state.phase).particles
        log_likelihood = np.zeros(0)
        noise = np.zeros((0, 0)) if particles is None else particles.noise[:0]
    return Ensemble(
        batch.points,
        batch.values,
        batch.log_prior,
        _spread(log_likelihood, inside, -np.inf),
        _spread(outcome.outputs, inside, np.nan),
        _spread(noise, inside, np.nan),
    )


@np.errstate(all="ignore")
def can_close(setup: Setup, state: State[Phase], outcome: Outcome) -> bool:
    """Whether the calls that are back would lead to nothing but another fit."""
    state, outcome = overlap.closed(state, outcome, 0)
    state = replace(state, tally=replace(state.tally, calls=state.tally.calls + outcome.n_calls))
    return overlap.learns_on(setup, state, _evaluated(setup, state, outcome))


def _draft(setup: Setup, state: State[Phase], outcome: Outcome | None) -> Draft | None:
    """That of the run as it stands. It follows from the state, so no checkpoint need hold it."""
    if state.waiting:
        outcome = state.waiting.outcome
        state = replace(state, pending=state.waiting.batch, waiting=None)
    rng = _stream(state.entropy, state.absorbed, _REPLICATING, 1)
    place = state.absorbed, state.turns, int(outcome.finished.sum()) if outcome else 0
    try:
        return setup.cached("draft", lambda: interim.draft(setup, state, outcome, rng), place)
    except np.linalg.LinAlgError:  # the particles are still an answer, and the run can go on
        return None


@np.errstate(all="ignore")
def with_answer(setup: Setup, state: State[Phase], outcome: Outcome | None) -> State[Phase]:
    """With an approximate answer, from any calls that have been made at its samples."""
    if isinstance(state.phase, Simulating):
        rng = _stream(state.entropy, state.absorbed, _REPLICATING, 2)
        found = interim.stochastic_answer(setup, state.entering(state.phase), outcome, rng)
        return replace(
            state, answer=replace(found, made_at=verdict.calls_toward_goal(state, outcome))
        )
    if (draft := _draft(setup, state, outcome)) is None:
        return replace(state, answer=None)
    rng = _stream(state.entropy, state.absorbed, _REPLICATING, 2)
    rows, calls = interim.finished_calls(setup, state, outcome if state.waiting else None, rng)
    found = answer.approximate(setup, draft, rows, calls, rng)
    return replace(state, answer=replace(found, made_at=verdict.calls_toward_goal(state, outcome)))


@np.errstate(all="ignore")
def propose_at_samples(
    setup: Setup, state: State[Phase], outcome: Outcome | None, n: int
) -> State[Phase]:
    """With ``n`` samples of an approximate answer pending, if it has any. Another batch waits."""
    draft = _draft(setup, state, outcome)
    if draft is None or not len(draft.draws.points):
        is_final = isinstance(state.phase, Answered) and state.phase.answer is None
        return replace(state, halted=_NO_SAMPLES) if is_final else state
    aside = setup.proposing(replace(state, frame=draft.frame), draft.draws.points[:n].copy())
    waiting = Waiting(state.pending, outcome.saved() if outcome else None)
    return replace(state, pending=aside.pending, waiting=waiting, answer=None)


def _absorb_at_samples(setup: Setup, state: State[Phase], outcome: Outcome) -> State[Phase]:
    """Complete the answer with these calls, and return to the batch that waited."""
    assert state.waiting is not None
    waited = state.waiting.batch
    state = with_answer(setup, state, outcome)
    rng = _stream(state.entropy, state.absorbed, _REPLICATING, 3)
    calls = interim.finished_calls(setup, state, outcome, rng)[1]
    state = _logged(setup, state, outcome, calls.values, calls.log_likelihood, calls.noise)
    state = replace(state, pending=waited, waiting=None)
    if isinstance(state.phase, Answered) and state.phase.answer is None:
        return replace(state, answer=None).entering(replace(state.phase, answer=state.answer))
    return state


def _with_best(setup: Setup, state: State[Phase], evaluated: Ensemble) -> State[Phase]:
    """With the call of the highest posterior density so far."""
    if not evaluated.alive.any():
        return state
    good = evaluated if evaluated.alive.all() else evaluated[evaluated.alive]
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


def _logged(
    setup: Setup, state: State[Phase], outcome: Outcome, values: Array, scores: Array, noise: Array
) -> State[Phase]:
    """With a finished round in the tally and in the call log."""
    tally = state.tally
    failed = np.flatnonzero(setup.problem.failed(outcome.outputs))
    failures = [outcome.failure(row) for row in failed.tolist()]
    example = tally.example
    if failures and not example:
        example = failures[0].describe(setup.problem.model.describe(values[failed[0]]))
    tally = replace(
        tally,
        calls=tally.calls + (0 if state.waiting else outcome.n_calls),
        aside=tally.aside + (outcome.n_calls if state.waiting else 0),
        rounds=tally.rounds + 1,
        failures=dict(Counter(tally.failures) + Counter(failure.cause for failure in failures)),
        example=example,
    )
    causes = np.array([failure.cause for failure in failures])
    by_cause = {cause: failed[causes == cause] for cause in dict.fromkeys(causes.tolist())}
    role = call_log.PRIOR if isinstance(state.phase, PriorDraws) else call_log.SAMPLING
    is_good = np.isfinite(scores)
    outputs = None
    if setup.emulator is not None and is_good.any():
        outputs = outcome.outputs if is_good.all() else outcome.outputs[is_good]
    misfit = setup.problem.misfit(scores, noise)
    role = call_log.AT_SAMPLES if state.waiting else role
    seeds = overlap.seeds(state) if setup.problem.stochastic else None
    made = Round(values, scores, misfit, by_cause, role, outputs, seeds)
    return replace(state, tally=tally, log=call_log.logged(state.log, made))
