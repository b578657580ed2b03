"""Running posterior samples through another model."""

import warnings
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from sktorch._core.outcome import NOT_FINITE, RAISED, Failure, Outcome
from sktorch._core.repeats import AGREEMENT, lasting_change
from sktorch._errors import (
    ArgumentError,
    ChangedProblemError,
    MachineryError,
    ModelError,
    ModelOutputError,
    SktorchWarning,
)
from sktorch._evaluation.choice import Evaluation, gave_nothing
from sktorch._interrupts import as_interrupt
from sktorch._problem.data import DataLayout, DataSet
from sktorch._problem.labels import Matching
from sktorch._problem.model import Model
from sktorch._problem.specification import Specification
from sktorch._programs.runner import Program
from sktorch._storage.locks import locked
from sktorch._storage.predictions import ANOTHER_FILE, PredictionFile
from sktorch._storage.sources import fingerprints, sources_of
from sktorch._types import Array, Plain

_FIRST_TRIES = 20
_NOTICEABLE = 1e-4  # a relative change in a prediction, however wide its spread


@dataclass(frozen=True)
class Scenario:
    """A model to call at the samples. Unless they are given, it is called as the run's own was."""

    forward: Callable[[Any], Any]
    named: bool | None = None
    vectorize: bool | None = None
    #: By output, how its rows are matched if they change from call to call.
    matching: Mapping[str | None, Matching] = field(default_factory=dict)
    sources: Mapping[str, Path] = field(default_factory=dict)  #: besides a program's own files
    settings: Mapping[str, str] = field(default_factory=dict)  #: that define it too, as text
    #: Given the form of the outputs after the first call, and may refuse it.
    check: Callable[[list[Plain]], None] = lambda sets: None


@dataclass(frozen=True)
class Calling:
    """Where and how the calls are made. The fields are as for ``Sampler`` and ``Likelihood``."""

    pool: Any
    asynchronous: bool
    retries: int
    stochastic: bool | str

    def evaluation(self, model: Model) -> Evaluation:
        """In which an error only costs its own row."""
        policy = Specification()
        policy._reject = True
        policy._timeout = None
        policy._retries = self.retries
        policy._stochastic = self.stochastic
        return Evaluation(model, policy, self.pool, self.asynchronous)


@dataclass(frozen=True)
class _Unpaired:
    """A model with derived quantities gives its output first."""

    function: Any

    def __call__(self, argument: Any, **seed: Any) -> Any:
        found = self.function(argument, **seed)
        paired = isinstance(found, tuple) and len(found) == 2 and isinstance(found[1], Mapping)
        return found[0] if paired else found


def predict(
    scenario: Scenario,
    model: Model,
    values: Array,
    calling: Calling,
    path: Path | None,
    progress: bool,
) -> tuple[list[Plain], Array]:
    """Call it at ``values`` (n, d). ``model`` has the parameters, but no form of output yet.

    Returns that form, and the outputs (n, width), with a row of NaN for a failed call.
    """
    is_program = isinstance(scenario.forward, Program)
    model = replace(model, vectorize=model.vectorize and not is_program)
    plain = replace(model, forward=_Unpaired(scenario.forward))
    calling.evaluation(plain)  # to refuse a bad pool before any call
    with ExitStack() as stack:
        here, file = plain, None
        if isinstance(scenario.forward, Program):
            program = scenario.forward._for_parameters(model)
            stack.callback(program._folders.clear)
            here = replace(model, forward=program)
        if path:
            path = path.expanduser().resolve()
            stack.enter_context(locked(path, "prediction"))
            sources = fingerprints(sources_of(scenario.forward, scenario.sources), path)
            file = PredictionFile(path, values, sources | dict(scenario.settings))
        first_call = _FirstCall(here, scenario.matching, values)
        shaped, outcome = _continued(file, first_call) if file else first_call.among_all()
        scenario.check([part.described() for part in shaped.data.sets])
        forward = scenario.forward if is_program else plain.forward
        evaluation = calling.evaluation(replace(shaped, forward=forward))
        notes = _fill(evaluation, values, outcome, file, progress)
    if len(failed := np.flatnonzero(_failed(outcome))):
        outcome.outputs[failed] = np.nan
        example = outcome.failure(int(failed[0])).describe(model.describe(values[failed[0]]))
        count = f"{len(failed)} of {len(values)}"
        notes.append(f"{count} calls failed, and their rows are NaN. {example}")
    for note in notes:
        warnings.warn(note, SktorchWarning, stacklevel=4)
    return [part.described() for part in shaped.data.sets], outcome.outputs


def _fill(
    evaluation: Evaluation,
    values: Array,
    outcome: Outcome,
    file: PredictionFile | None,
    progress: bool,
) -> list[str]:
    """Make the calls that ``outcome`` lacks, and save them. Returns what the user should know."""
    bar = tqdm(total=len(values), unit="call", disable=None if progress else True)

    def on_progress() -> None:
        bar.update(int(outcome.finished.sum()) - bar.n)
        if file:
            file.offer(outcome)

    with bar, evaluation.opened() as evaluator, as_interrupt("SIGTERM"):
        try:
            evaluator.control = values[_failed(outcome).argmin()]
            on_progress()
            evaluator.fill(values, outcome, np.inf, on_progress)
        finally:
            if file:
                file.save(outcome)
    return evaluator.notes


def _failed(outcome: Outcome) -> Array:
    return gave_nothing(outcome.outputs)


@dataclass(frozen=True, eq=False)
class _FirstCall:
    """Calls the model in this process until it works, to learn the form of its output."""

    model: Model
    matching: Mapping[str | None, Matching]
    values: Array

    def among_all(self) -> tuple[Model, Outcome]:
        return self.among(np.arange(len(self.values)))

    def among(self, rows: Array) -> tuple[Model, Outcome]:
        """The model with that form in the place of the data's, and the calls that were made."""
        model, failures = self.model, dict[int, Failure]()
        for row in rows[:_FIRST_TRIES].tolist():
            point = self.values[[row]] if model.vectorize else self.values[row]
            try:
                returned = model.called(point)
            except MachineryError:
                raise
            except Exception as error:
                failures[row] = Failure(RAISED, f"{type(error).__name__}: {error}")
                continue
            parts = returned if isinstance(returned, Mapping) else {None: returned}
            forms = [self._form(name, value) for name, value in parts.items()]
            shaped = replace(model, data=DataLayout(forms))
            outputs = shaped.rows(returned, 1 if model.vectorize else None)
            if not np.isfinite(outputs).any():
                failures[row] = Failure(NOT_FINITE)
                continue
            outcome = Outcome.waiting(len(self.values), shaped.width)
            outcome.record(np.array([row]), outputs)
            for place, failure in failures.items():
                outcome.record(np.array([place]), failure)
            return shaped, outcome
        row, failure = next(iter(failures.items()))
        example = failure.describe(model.describe(self.values[row]))
        message = f"All of the first {len(failures)} calls failed. {example}"
        raise ModelError(message, self.values[row])

    def _form(self, name: str | None, value: Any) -> DataSet:
        """Of one output, to whose rows those of later calls are matched as they are to data."""
        try:
            form = DataSet.of(name, value, "The model's output")[0]
        except ArgumentError as error:
            raise ModelOutputError(str(error)) from None
        if self.model.vectorize:
            return DataSet(
                name, form.shape[1:], form.complex, form.unit, form.axes and form.axes[1:]
            )
        matching = self.matching.get(name)
        if not (matching and form.axes and form.axes[0].labels):
            return form
        # A series that ends sooner in some call is NaN from there on.
        optional = tuple(range(form.shape[0])) if matching.interpolate else ()
        rows = replace(form.axes[0], matching=Matching(matching.interpolate, optional))
        return replace(form, axes=[rows, *form.axes[1:]])


def _continued(file: PredictionFile, first_call: _FirstCall) -> tuple[Model, Outcome]:
    """The file's calls, once a good one has been repeated."""
    if (saved := file.outcome) is None:
        return first_call.among_all()
    order = np.argsort(_failed(saved), kind="stable")
    shaped, fresh = first_call.among(order)
    made = [fresh]

    def repeat() -> Array:
        outcome = made.pop() if made else first_call.among(order)[1]
        if outcome.outputs.shape != saved.outputs.shape:
            raise changed
        return outcome.outputs[order[0]]

    changed = ChangedProblemError(f"{file.path} holds another model's predictions.", ANOTHER_FILE)
    if lasting_change(saved.outputs[order[0]], repeat, _scale(saved.outputs[~_failed(saved)])):
        raise changed
    return shaped, saved


def _scale(outputs: Array) -> Array:
    """In place of the noise that predictions lack: their spread, or a small share of their size."""
    with warnings.catch_warnings(action="ignore"):  # a column may be all NaN
        sizes = np.abs(outputs[0])
        largest = sizes[np.isfinite(sizes)].max(initial=0)
        spread = np.nanstd(outputs, axis=0)
    scale = np.fmin(np.where(spread > 0, spread, np.inf), _NOTICEABLE / AGREEMENT * sizes)
    return np.nan_to_num(scale, posinf=0) + 1e-9 / AGREEMENT * largest
