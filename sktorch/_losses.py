"""Telling calls that are lost at random from a region in which the model fails.

The emulator learns where calls fail, and keeps away. So a few failures are repeated now and then.
Once one of them works, every failure is repeated.
"""

import numpy as np

from sktorch._core.outcome import LOST, STARVED
from sktorch._evaluation.evaluator import Evaluator
from sktorch._problem.problem import Problem
from sktorch._run import Run
from sktorch._types import Array

_TRIED = 3  # failures of one round
_GROWTH = 3  # of the rounds from one trial to the next, since each holds its round up
_RETRIES = 2
_LOST_AT_RANDOM = (
    "A call that had failed worked when it was repeated, so some calls are lost by chance. Each "
    f"failure is now repeated up to {_RETRIES} times. Set that with Likelihood(..., retries=...)."
)


def may_be_lost(problem: Problem, outputs: Array) -> Array:
    """Whether each call failed, (n,). A log-likelihood of -inf is an answer, and no failure."""
    has_failed = problem.failed(outputs)
    return has_failed if problem.data is not None else has_failed & (outputs[:, 0] != -np.inf)


def follow(run: Run, evaluator: Evaluator) -> None:
    """Have both know the retries: the user's, or else those that the run has found it needs."""
    evaluator.retries = evaluator.policy.retries or run.state.tally.retries
    if evaluator.retries != run.state.tally.retries and not run.finished:
        run.amend_tally(retries=evaluator.retries)


def reopen_some(run: Run, evaluator: Evaluator, max_calls: float) -> bool:
    """Make failed calls of the pending batch unfinished again, if that is due. True if any are.

    The choice follows from the round and its rows, so it is the same on any pool. A stochastic
    model's failures are outcomes like any other, and are never repeated unasked.
    """
    problem = run.setup.problem
    outcome = run.outcome
    tally = run.state.tally
    if evaluator.retries or problem.stochastic:
        return False
    rows = np.flatnonzero(outcome.finished & may_be_lost(problem, outcome.outputs))
    # A call that loses its worker has been tried several times already.
    rows = rows[[outcome.failure(row).cause not in (LOST, STARVED) for row in rows.tolist()]]
    room = run.room(max_calls) - np.sum(~outcome.finished)
    if evaluator.has_recovered:
        run.amend_tally(retries=_RETRIES)
        run.note([_LOST_AT_RANDOM])
        follow(run, evaluator)
    elif len(rows) and tally.rounds >= tally.next_trial and room >= _TRIED:
        rows = rows[:_TRIED]
        run.amend_tally(next_trial=_GROWTH * (tally.rounds + 1) - 1)
        evaluator.repeated = {values.tobytes() for values in run.values[rows]}
    else:
        return False
    if not 0 < len(rows) <= room:
        return False
    run.reopen(rows)
    return True
