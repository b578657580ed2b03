"""On resuming, repeating one call to see that the model has not changed."""

import warnings

import numpy as np

from sktorch._core.outcome import MISSHAPEN, Outcome
from sktorch._core.repeats import lasting_change
from sktorch._engine.verdict import standing
from sktorch._errors import ChangedProblemError, ModelError, ModelOutputError, SktorchWarning
from sktorch._evaluation.evaluator import Evaluator
from sktorch._run import Run
from sktorch._types import Array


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
        raise ChangedProblemError(
            f"{run.path} holds a run of another model: {change.describe(problem, values)}."
        )
    return len(made)
