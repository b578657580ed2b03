"""The seam between the algorithm and the world: propose a batch, then absorb its outputs."""

from collections import Counter
from dataclasses import replace
from types import ModuleType

import numpy as np

from sktorch._ensemble import Ensemble
from sktorch._outcome import Outcome
from sktorch._stages import exact, handover, learn, mix, move, posterior, probe, start, verdict
from sktorch._stages.setup import Setup
from sktorch._state import Learning, State
from sktorch._types import Array, Rng

_STAGES: dict[str, ModuleType] = {
    "prior": start,
    "move": move,
    "mix": mix,
    "posterior": posterior,
    "probe": probe,
    "learn": learn,
    "exact": exact,
    "handover": handover,
}


def _stream(entropy: int, turn: int, purpose: int) -> Rng:
    return np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=(turn, purpose)))


def first_state(setup: Setup, entropy: int) -> State:
    frame = setup.problem.prior._first_frame(_stream(entropy, 0, 2))
    return propose(setup, State(entropy, frame, learning=Learning() if setup.emulator else None))


def trains_next(state: State) -> bool:
    """Whether the next proposal may take long."""
    if state.stage == "posterior":
        return posterior.opens_window(state)
    return state.stage in ("move", "learn", "exact")


@np.errstate(all="ignore")
def propose(setup: Setup, state: State) -> State:
    """Advance until there are points for the model, or the run is finished."""
    rng = _stream(state.entropy, state.turn, 0)
    while state.pending is None and not verdict.finished(state):
        state = _STAGES[state.stage].propose(setup, state, rng)
        if state.pending is not None and not state.pending.inside.any():
            state = absorb(setup, state, Outcome.waiting(0, setup.problem.model.width))
            rng = _stream(state.entropy, state.turn, 0)
    return state


@np.errstate(all="ignore")
def absorb(setup: Setup, state: State, outcome: Outcome) -> State:
    """Take in the model's outputs at the pending points."""
    batch, problem = state.batch, setup.problem
    inside = batch.inside
    if inside.any():
        log_likelihood, noise = problem.score(batch.values[inside], outcome.outputs)
        state = _counted(setup, state, outcome, batch.values[inside])
    else:
        log_likelihood, noise = np.zeros(0), np.zeros((0, 0))
        noise = state.ensemble.noise[:0] if state.ensemble is not None else noise
    evaluated = Ensemble(
        batch.points,
        batch.values,
        batch.log_prior,
        _spread(log_likelihood, inside, -np.inf),
        _spread(outcome.outputs, inside, np.nan),
        _spread(noise, inside, np.nan),
    )
    rng = _stream(state.entropy, state.turn, 1)
    state = _STAGES[state.stage].absorb(setup, state, evaluated, rng)
    return replace(state, pending=None, turn=state.turn + 1)


def _spread(rows: Array, inside: Array, filler: float) -> Array:
    """One row per proposal, from one per call."""
    if inside.all():
        return rows
    full = np.full((len(inside), *rows.shape[1:]), filler)
    full[inside] = rows
    return full


def _counted(setup: Setup, state: State, outcome: Outcome, values: Array) -> State:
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
    return replace(state, tally=tally)
