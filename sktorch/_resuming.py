"""Repeating a good call: on resuming, to see that the model is the same, and in an outage."""

import warnings

import numpy as np

from sktorch._core.outcome import MISSHAPEN, Outcome
from sktorch._core.repeats import lasting_change
from sktorch._engine.verdict import standing
from sktorch._errors import ChangedProblemError, ModelError, ModelOutputError, SktorchWarning
from sktorch._evaluation.evaluator import Evaluator
from sktorch._run import Run
from sktorch._types import Array

_UNLIKELY = 0.02  # the chance of a run of failures, below which the model itself is tried
_TRIES = 3  # since a call may also be lost at random


def _witness(run: Run) -> tuple[Array, Array] | None:
    """The values (d,) and outputs (width,) of a good call."""
    particles, problem = standing(run.state.phase).particles, run.setup.problem
    if particles is not None and particles.alive.any():
        best = particles.log_likelihood.argmax()
        return particles.values[best], particles.outputs[best]
    if run.state.pending is not None:
        for row in np.flatnonzero(~problem.failed(run.outcome.outputs))[:1]:
            return run.values[row], run.outcome.outputs[row]
    return None


def check_model(run: Run, evaluator: Evaluator) -> int:
    """Raise if the model has changed. Returns the calls that this took.

    A finished run needs no model, so there one that cannot run only gets a warning.
    """
    if (witness := _witness(run)) is None:
        return 0
    (values, outputs), problem = witness, run.setup.problem
    before = outputs[problem.columns]
    with np.errstate(all="ignore"):
        std = problem.noise.typical(values[None], outputs[None]).std
    made: list[Outcome] = []

    def repeat() -> Array:
        made.append(outcome := evaluator.outcome(values[None]))
        if run.finished and outcome.failures and outcome.failure(0).cause != MISSHAPEN:
            raise ModelError(outcome.failure(0).describe(problem.model.describe(values)))
        return outcome.outputs[0, problem.columns]

    try:
        change = lasting_change(before, repeat, np.broadcast_to(std, before.shape))
    except ModelError as error:
        if not run.finished or isinstance(error, ModelOutputError):
            raise
        warnings.warn(
            f"{run.path} holds a finished run, which is returned as it is. Its model could not be "
            f"run here to see that it is still the same. {str(error).splitlines()[0]}",
            SktorchWarning,
            stacklevel=5,
        )
        return len(made)
    if change:
        broken = " If the model cannot run here for now, mend that and run again."
        raise ChangedProblemError(
            f"{run.path} holds a run of another model: {change.describe(problem, values)}."
            + broken * bool(np.isnan(change.now))
        )
    return len(made)


def is_outage(run: Run, evaluator: Evaluator, max_calls: float) -> bool:
    """Whether the latest calls failed because the model has stopped working everywhere.

    If so they say nothing of their points, and are made again when the run goes on.
    """
    problem, outcome, tally = run.setup.problem, run.outcome, run.state.tally
    rows = np.flatnonzero(outcome.finished)
    has_failed = problem.failed(outcome.outputs)[rows]
    in_a_row = int(np.argmin(np.r_[has_failed[::-1], False]))
    n_before = tally.calls + len(rows) - in_a_row
    rate = (sum(tally.failures.values()) + has_failed.sum() - in_a_row + 1) / (n_before + 2)
    if not in_a_row or rate**in_a_row > _UNLIKELY or (witness := _witness(run)) is None:
        return False
    tries = int(min(_TRIES, run.calls_left(max_calls)))
    for _ in range(tries):
        repeated = evaluator.outcome(witness[0][None])
        run.count(aside=repeated.n_calls)
        if not problem.failed(repeated.outputs)[0]:
            return False
    if tries > 0:
        run.reopen(rows[has_failed])
    return tries > 0
