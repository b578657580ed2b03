"""The best answer that an emulated run can give when it is stopped. The run goes on unchanged.

The calls at that answer's samples are a round aside: the pending batch waits until they are made,
and no later decision or fit sees them.
"""

from dataclasses import replace

import numpy as np

from sktorch._core.answer import Answer
from sktorch._core.ensemble import Ensemble
from sktorch._core.outcome import Outcome
from sktorch._core.setup import LINEAR_BATCH, Setup
from sktorch._core.state import State
from sktorch._emulation import late, loop, training
from sktorch._emulation import phases as e
from sktorch._emulation.answer import FEWEST, Draft
from sktorch._emulation.calls import Evaluations
from sktorch._emulation.samplers.choice import refitted, sampler_of
from sktorch._engine import verdict
from sktorch._engine.stages import Emulating, Phase
from sktorch._search.phases import Search
from sktorch._stochastic import stage
from sktorch._stochastic.answer import answer_of
from sktorch._stochastic.phases import Simulating
from sktorch._types import Array, Rng

_ENOUGH = 100  # effective samples, with which exact draws are the better answer
_SHARE_AT_SAMPLES = 1 / 8  # of max_calls


def takes_part_of_a_round(setup: Setup, state: State[Phase]) -> bool:
    """Whether a limit may cut the pending batch. That would change a vectorized model's sums."""
    is_whole = setup.fixed_batches or setup.problem.model.vectorize
    is_learning = isinstance(state.phase, e.Learning) and (setup.asynchronous or not is_whole)
    return bool(state.waiting) or is_learning or isinstance(state.phase, Simulating)


def calls_at_samples(max_calls: float) -> int:
    """How many an approximate answer makes. The model's spread needs a few dozen."""
    return int(np.clip(_SHARE_AT_SAMPLES * max_calls, 2 * FEWEST, LINEAR_BATCH))


def reserve(setup: Setup, state: State[Phase], max_calls: float, left: float) -> int:
    """The calls to keep back for those, when ``left`` remained before the pending batch."""
    phase = state.phase
    emulation = _emulation(phase)
    is_learning = isinstance(phase, e.Learning) and not phase.may_be_last
    if emulation is None or state.waiting or not (is_learning or isinstance(phase, Search)):
        return 0
    can_cut = takes_part_of_a_round(setup, state)
    if emulation.validations or emulation.earlier:
        # A whole round of learning is worth more than the last of those calls.
        return calls_at_samples(max_calls) if can_cut else 2 * FEWEST
    # A first fit should be tested before its error widens anything.
    can_do_both = can_cut and left >= 2 * FEWEST
    return int(min(calls_at_samples(max_calls), left - FEWEST)) if can_do_both else 0


def _emulation(phase: Phase) -> e.Emulation | None:
    """The one that could give an answer."""
    held = phase.caller if isinstance(phase, Search) else None
    held = phase.emulation if isinstance(phase, Emulating) else held
    return held if isinstance(held, e.Emulation) and (held.fit or held.validations) else None


def draft(setup: Setup, state: State[Phase], outcome: Outcome | None, rng: Rng) -> Draft | None:
    """Widened draws of a fit to every call so far, with the ``outcome`` of the pending batch.

    None if there is no emulator to ask, or if the run has better samples.
    """
    phase = state.phase
    emulation = _emulation(phase)
    chain = verdict.standing(phase).chain
    if chain and chain.ess is not None and chain.ess.min() >= _ENOUGH and not chain.failed_checks:
        return None
    if emulation is None:
        return None
    rows, fresh = finished_calls(setup, state, outcome, rng)
    is_stale = state.pending is None or emulation.fit is None or isinstance(phase, Search)
    if isinstance(phase, e.Learning) and phase.requests and len(rows):
        new = Evaluations(fresh, phase.requests[rows])
        is_late = late.are_late(new.requests)
        counted = replace(state, tally=replace(state.tally, calls=state.tally.calls + len(rows)))
        if np.sum(~is_late) >= FEWEST:
            emulation = loop.validated(setup, counted, emulation, new)
            is_stale = True
        elif is_late.any():
            emulation = late.remembering(setup, emulation, new)
            is_stale = True
    elif isinstance(phase, Search):
        emulation = replace(emulation, searched=False)
        if phase.calls:
            emulation = training.remembering(
                setup, emulation, Evaluations.for_training(phase.calls)
            )
    frame = state.frame
    if emulation.earlier:
        emulation = emulation.earlier
    elif is_stale:
        frame, fitted = refitted(setup, frame, emulation, rng)
        if isinstance(fitted, e.Abandoned):
            return None
        emulation = fitted
    return Draft.of(setup, frame, emulation, sampler_of(setup, frame, emulation).widened(rng))


def stochastic_answer(
    setup: Setup, state: State[Simulating], outcome: Outcome | None, rng: Rng
) -> Answer:
    """From a fit to every call so far, with the ``outcome`` of the pending batch."""
    phase = state.phase
    rows, fresh = finished_calls(setup, state, outcome, rng)
    if len(rows):
        n = sum(len(one.points) for one in phase.runs)
        relevance = np.r_[phase.relevance[:n], phase.relevance[n + rows]]
        phase = replace(
            phase, runs=[*phase.runs, stage.runs_of(setup, fresh, rng)], relevance=relevance
        )
    return answer_of(setup, state.entering(phase), rng)


def finished_calls(
    setup: Setup, state: State[Phase], outcome: Outcome | None, rng: Rng
) -> tuple[Array, Ensemble]:
    """The rows of the pending batch that have been called, and those calls."""
    if outcome is None or not outcome.finished.any():
        return np.zeros(0, int), Ensemble(*np.zeros((6, 0)))
    batch = state.batch
    outputs = outcome.outputs[outcome.finished]
    rows = np.flatnonzero(batch.inside)[outcome.finished]
    log_likelihood, noise = setup.problem.score(batch.values[rows], outputs, rng)
    arrays = batch.points[rows], batch.values[rows], batch.log_prior[rows]
    return rows, Ensemble(*arrays, log_likelihood, outputs, noise)
