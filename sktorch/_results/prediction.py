"""Running posterior samples through another model."""

import signal
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from sktorch._core.outcome import NOT_FINITE, RAISED, Failure, Outcome
from sktorch._errors import (
    ArgumentError,
    ChangedProblemError,
    MachineryError,
    ModelError,
    ModelOutputError,
    SktorchWarning,
)
from sktorch._evaluation.choice import Evaluation
from sktorch._interrupts import as_interrupt
from sktorch._problem.data import DataLayout, DataSet
from sktorch._problem.model import Model
from sktorch._problem.specification import Specification
from sktorch._programs.command import CommandModel
from sktorch._storage.predictions import ANOTHER_FILE, PredictionFile
from sktorch._types import Array, Plain

_FIRST_TRIES = 20


@dataclass(frozen=True)
class _Unpaired:
    """A model with derived quantities gives its output first."""

    function: Any

    def __call__(self, argument: Any) -> Any:
        found = self.function(argument)
        paired = isinstance(found, tuple) and len(found) == 2 and isinstance(found[1], Mapping)
        return found[0] if paired else found


def _shaped(model: Model, returned: Any) -> Model:
    """With the form of one call's output in the place of the data's."""
    sets = []
    for name, value in returned.items() if isinstance(returned, Mapping) else [(None, returned)]:
        try:
            form = DataSet.of(name, value, "The model's output")[0]
        except ArgumentError as error:
            raise ModelOutputError(str(error)) from None
        if model.vectorize:
            form = DataSet(
                name, form.shape[1:], form.complex, form.unit, form.axes and form.axes[1:]
            )
        sets.append(form)
    return replace(model, data=DataLayout(sets))


def _first(model: Model, values: Array, order: Array) -> tuple[Model, Outcome]:
    """Call it here until it works, to learn the form of its output."""
    failures = dict[int, Failure]()
    for row in order[:_FIRST_TRIES].tolist():
        point = values[[row]] if model.vectorize else values[row]
        try:
            returned = model.forward(model.argument(point))
        except MachineryError:
            raise
        except Exception as error:
            failures[row] = Failure(RAISED, f"{type(error).__name__}: {error}")
            continue
        shaped = _shaped(model, returned)
        outputs = shaped.rows(returned, 1 if model.vectorize else None)
        if not np.isfinite(outputs).any():
            failures[row] = Failure(NOT_FINITE)
            continue
        outcome = Outcome.waiting(len(values), shaped.width)
        outcome.record(np.array([row]), outputs)
        for place, failure in failures.items():
            outcome.record(np.array([place]), failure)
        return shaped, outcome
    row, failure = next(iter(failures.items()))
    example = failure.describe(model.describe(values[row]))
    raise ModelError(f"All of the first {len(failures)} calls failed. {example}", values[row])


def _continued(file: PredictionFile, model: Model, values: Array) -> tuple[Model, Outcome]:
    """One good call is repeated. A model that does not even agree with itself is stochastic."""
    if (saved := file.outcome) is None:
        return _first(model, values, np.arange(len(values)))
    order = np.argsort(_failed(saved), kind="stable")
    shaped, fresh = _first(model, values, order)

    def agrees(other: Outcome) -> bool:
        old, new = other.outputs[order[0]], fresh.outputs[order[0]]
        size = np.abs(new[np.isfinite(new)]).max(initial=0)
        return bool(np.allclose(old, new, rtol=1e-4, atol=1e-9 * size, equal_nan=True))

    if saved.outputs.shape != fresh.outputs.shape or (
        not agrees(saved) and agrees(_first(model, values, order)[1])
    ):
        raise ChangedProblemError(f"{file.path} holds another model's predictions.", ANOTHER_FILE)
    return shaped, saved


def _failed(outcome: Outcome) -> Array:
    return np.asarray(~np.isfinite(outcome.outputs).any(axis=1))


def predict(
    model: Model, values: Array, pool: Any, path: Path | None, progress: bool
) -> tuple[list[Plain], Array]:
    """The form of the outputs, which ``model`` does not yet have, and their rows."""
    policy, function = Specification(), model.forward
    policy._reject, policy._timeout = True, None
    if isinstance(function, CommandModel):
        model = replace(model, vectorize=False)
        here = replace(model, forward=function._for_parameters(model))
    else:
        model = here = replace(model, forward=_Unpaired(function))
    Evaluation(replace(model, forward=_Unpaired(function)), policy, pool)  # checks the pool first
    file = PredictionFile(path, values) if path else None
    shaped, outcome = (
        _continued(file, here, values) if file else _first(here, values, np.arange(len(values)))
    )
    evaluation = Evaluation(replace(shaped, forward=model.forward), policy, pool)
    bar = tqdm(total=len(values), unit="call", disable=None if progress else True)

    def on_progress() -> None:
        bar.update(int(outcome.finished.sum()) - bar.n)
        if file:
            file.offer(outcome)

    with bar, evaluation.opened() as evaluator, as_interrupt(signal.SIGTERM):
        try:
            evaluator.control = values[_failed(outcome).argmin()]
            on_progress()
            evaluator.fill(values, outcome, np.inf, on_progress)
        finally:
            if file:
                file.save(outcome)
    if len(failed := np.flatnonzero(_failed(outcome))):
        outcome.outputs[failed] = np.nan
        example = outcome.failure(int(failed[0])).describe(model.describe(values[failed[0]]))
        message = f"{len(failed)} of {len(values)} calls failed, and their rows are NaN. {example}"
        warnings.warn(message, SktorchWarning, stacklevel=4)
    return [part.described() for part in shaped.data.sets], outcome.outputs
