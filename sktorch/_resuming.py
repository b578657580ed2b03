"""On resuming, repeating one call to see that the model has not changed."""

from collections.abc import Callable

import numpy as np

from sktorch._emulation.reuse import AGREEMENT
from sktorch._engine.verdict import standing
from sktorch._errors import ChangedProblemError
from sktorch._problem.data import datum_name
from sktorch._run import Run
from sktorch._types import Array

_REPEATS = 4  # at most, to tell a changed model from a stochastic one
_SCATTERS = 30  # of those repeats; chance goes so far about once in ten thousand times


def _witness(run: Run) -> tuple[Array, Array] | None:
    """The values and outputs of a good call."""
    particles, problem = standing(run.state.phase).particles, run.setup.problem
    if particles is not None and particles.alive.any():
        best = particles.log_likelihood.argmax()
        return particles.values[best], particles.outputs[best]
    if run.state.pending is not None:
        for row in np.flatnonzero(~problem.failed(run.outcome.outputs))[:1]:
            return run.values[row], run.outcome.outputs[row]
    return None


@np.errstate(all="ignore")
def check_model(run: Run, call: Callable[[Array], Array]) -> int:
    """Returns the calls that it made. Rounding and a stochastic model's scatter are no change."""
    if (witness := _witness(run)) is None:
        return 0
    (values, outputs), problem = witness, run.setup.problem
    before, repeats = outputs[problem.columns], []
    std = np.broadcast_to(problem.typical_noise(values[None], outputs[None]).std, before.shape)
    for count in range(1, _REPEATS + 1):
        repeats.append(call(values[None])[0, problem.columns])
        if np.all(np.abs(repeats[-1] - before) <= AGREEMENT * std + 1e-9 * np.abs(before)):
            return count
        changes = (np.array(repeats) - before) / std
        good = changes[np.isfinite(changes).all(axis=1)]
        if len(good) > 1 and np.sum(good.mean(axis=0) ** 2) < _SCATTERS**2 * good.var(axis=0).sum():
            return count
    k = np.nan_to_num(np.abs(changes[-1]), nan=np.inf).argmax()
    what = (
        "the log-likelihood"
        if problem.data is None
        else datum_name(problem.sets, problem.columns[k])
    )
    raise ChangedProblemError(
        f"{run.path} holds a run of another model: for {what} it now gives {repeats[-1][k]:.8g}, "
        f"not {before[k]:.8g}, at {problem.model.describe(values)}."
    )
