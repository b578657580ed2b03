"""``sktorch predict``: a run's samples through another model, kept beside the run."""

import glob
import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

import sktorch
from sktorch._errors import ArgumentError, CheckpointError
from sktorch._interfaces.cli.models import OWN_MODEL
from sktorch._interfaces.cli.project import Project
from sktorch._interfaces.cli.sections import nearest
from sktorch._own_files import APPLICATION_ID, application_id
from sktorch._problem.arrangement import positions
from sktorch._problem.captions import Series
from sktorch._results.curves import Curves
from sktorch._results.prediction import Scenario
from sktorch._storage import database
from sktorch._storage.checkpoint import outcome_of
from sktorch._storage.locks import locked
from sktorch._types import Array, Plain

_ENDING, _MAX_TIMES = ".predicted.db", 10_000


def chosen(
    project: Project, name: str | None, times: str | None, conditions: Path | None
) -> tuple[str, Scenario]:
    """The scenario's name, and the scenario."""
    if project.predicting:
        model = project.predicting(None if times is None else _times(times), name, conditions)
        sources = project.likelihood._sources | (
            {conditions.name: conditions} if conditions else {}
        )
        name = re.sub(r"[^\w-]", "_", name or (conditions.stem if conditions else "times"))
        return name, Scenario(model, project.likelihood._named, sources=sources)
    if times or conditions:
        raise ArgumentError("--times and --conditions are only for PEtab problems.")
    others = [one for one in project.scenarios if one != OWN_MODEL]
    if name is None and len(others) < 2:
        name = others[0] if others else OWN_MODEL
    if name is None or name not in project.scenarios:
        raise ArgumentError(f"For the scenario, {nearest(name or '', project.scenarios)}")
    return name, project.scenarios[name]()


def _times(text: str) -> Array:
    found: list[float] = []
    try:
        for item in re.split(r"[,\s]+", text.strip()):
            start, *rest = map(float, item.split(":"))
            stop, step = rest or (start, 1.0)
            count = int((stop - start) / step + 1 + 1e-9) if rest else 1
            if not (start >= 0 and step > 0 and 0 < count <= _MAX_TIMES - len(found)):
                raise ValueError
            found += (start + step * np.arange(count)).tolist()
    except (ValueError, ArithmeticError):
        raise ArgumentError(
            f"--times takes up to {_MAX_TIMES:,} times from 0 on, as in 0,5,inf, or "
            f"start:stop:step as in 0:100:5; got {text!r}."
        ) from None
    return np.unique(found)


def file_of(run: Path, name: str) -> Path:
    return run.with_name(f"{run.stem}-{name}{_ENDING}")


def discard(path: Path) -> None:
    """Delete a file of predictions, unless it is in use or is not ours."""
    if path.exists() and path.stat().st_size and application_id(path) != APPLICATION_ID:
        raise ArgumentError(f"{path} is not from sktorch, so it is kept. Move it.")
    with locked(path, "prediction"):
        path.unlink(missing_ok=True)


def captioned(project: Project, sets: list[Plain], series: list[Series], rows: Array) -> Curves:
    """An output that is read as a data set's is has its caption and its unit."""
    forms = {one.name: one.form.described() for one in project.sets}
    for part in sets:
        form = forms.get(part["name"])
        alike = form and (form["dims"], form["shape"][1:]) == (part["dims"], part["shape"][1:])
        part |= {key: form[key] for key in ("caption", "unit")} if form and alike else {}
        part["caption"] = part["caption"] or "output"
    return Curves(sets, series, rows)


def measured(result: sktorch.Result, curves: Curves) -> Array | None:
    """New measurements of a scenario, along its own labels. None unless it is like the data."""
    points = {part["name"]: positions(part["labels"][0]) for part in curves.sets if part["labels"]}
    try:
        measuring = result._measuring(len(curves.predictions), points.get(None, points))
        return measuring.measured(curves.sets, curves.predictions)
    except ArgumentError:
        return None


def finish(path: Path, curves: Curves) -> None:
    """Say what the outputs are, by which a report knows that it may show them."""
    with database.writing(path) as transaction:
        transaction.put("form", {"sets": curves.sets, "series": curves.series})


def finished(run: Path, result: sktorch.Result) -> dict[str, Curves]:
    """Those at this result's own samples, by name."""
    width = min(result.samples.shape[1], 8)  # a seed may follow the parameters
    found, own = {}, {row.tobytes() for row in result.samples[:, :width]}
    for path in sorted(run.parent.glob(f"{glob.escape(run.stem)}-*{_ENDING}")):
        with suppress(CheckpointError):
            kept = database.read(path)
            outcome = outcome_of(kept)
            if (
                "form" in kept
                and outcome
                and all(r.tobytes() in own for r in kept["samples"][:, :width])
            ):
                name = path.name[len(run.stem) + 1 : -len(_ENDING)]
                curves = Curves(**kept["form"], predictions=outcome.outputs)
                found[name] = replace(curves, measured=measured(result, curves))
    return found
