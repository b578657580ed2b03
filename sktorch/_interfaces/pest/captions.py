"""What a summary and a report say of a PEST problem."""

import os
import re

import numpy as np

from sktorch._interfaces.pest.control import Control
from sktorch._interfaces.pest.files import lines_of, listed, located
from sktorch._interfaces.pest.model import PestModel
from sktorch._interfaces.pest.observations import Observations, sides_of
from sktorch._problem.captions import Series
from sktorch._problem.discrepancy import Stated
from sktorch._problem.times import as_times
from sktorch._types import Array

_COARSE = 1e-3  # of a parameter's range; rounding beyond it makes the model a staircase


def assumed(control: Control, model: PestModel, unknown_noise: bool) -> list[str]:
    observations, options = control.observations, control.options
    weighted = observations.weights[: observations.count] > 0
    stated = int(np.sum(weighted & ~np.isnan(observations.stated[: observations.count])))
    limits = int(np.sum(weighted & (sides_of(observations.groups)[: observations.count] != 0)))
    sources = [f"1 / weight for {weighted.sum() - stated:,}"] * bool(stated < weighted.sum())
    sources += [f"the standard_deviation column for {stated:,}"] * bool(stated)
    equations = observations.equations.shape[0]
    notes = {
        f"The noise is taken to be normal and independent. Its standard deviation is "
        f"{' and '.join(sources)} observations"
        f"{', times an unknown factor for each group' * unknown_noise}.": weighted.any(),
        f"Observations of zero weight are forecasts ({np.sum(~weighted):,}).": not weighted.all(),
        f"Inequalities ({limits:,}) count only where they are broken.": limits,
        f"Equations of prior information ({equations:,}) count as data.": equations,
        f"Prior information is ignored ({observations.left_out:,}) where it has no weight, or is "
        "regularisation, which the prior replaces.": observations.left_out,
        "By ies_drop_conflicts, data that the first draws of the prior do not reach are left "
        "out.": options.is_on("ies_drop_conflicts"),
        "The data's noise is counted in spite of ies_no_noise, without which the intervals would "
        "be too narrow.": options.is_on("ies_no_noise"),
        f"Ignored: {', '.join(options.harmless)}.": options.harmless,
        "These options are not applied, and are not known to be harmless, so PEST++ may solve "
        f"another problem: {', '.join(options.unapplied)}.": options.unapplied,
    }
    said = [note for note, applies in notes.items() if applies]
    return [*control.notes, *said, *_of_templates(model)]


def of_discrepancy(discrepancy: Stated) -> str:
    """Which observations were taken to form series."""
    parts = []
    for own in (process.arrangement for process in discrepancy.processes if process.is_present):
        count = len(np.unique(own.series))
        parts.append(f"{own.name} ({f'{count} series' if own.is_on_a_line else 'in space'})")
    return f"The model's own error is allowed for, as a Gaussian process in {listed(parts)}."


def _of_templates(model: PestModel) -> list[str]:
    parameters, templates, notes = model.parameters, model.templates, []
    own, written = parameters.adjustable, np.isfinite(templates.widths)
    if unused := np.setdiff1d(np.arange(len(own)), parameters.sources[written]).tolist():
        notes.append(f"No template has {listed(parameters.names[own[unused]].tolist())}.")
    low, high = parameters.transformed(parameters.bounds[own].T)
    shares = np.array([[0.0], [0.3183099], [0.7071068], [1.0]])
    values = model.given(parameters.every(low + shares * (high - low)))
    read = np.array([[float(text or "inf") for text in templates.texts(row)] for row in values])
    span = np.where(parameters.log, np.abs(values), np.ptp(values, axis=0))
    coarse = written & (np.abs(read - values) > _COARSE * np.where(span, span, abs(values))).any(0)
    for k in np.flatnonzero(coarse)[:1]:
        notes.append(
            f"The fields of {listed(parameters.names[coarse].tolist())} are too narrow for their "
            f"values' first digits, as in {templates.place(k)}. Widen them."
        )
    return notes


def series_of(observations: Observations) -> list[Series]:
    """One for each group, the weighted ones first."""
    found, order = [], np.argsort(observations.groups, kind="stable")
    starts = np.unique(observations.groups[order], return_index=True)[1]
    for own in np.split(order, starts[1:]):
        axis, x = _axis(observations.names[own].tolist())
        found.append(Series(str(observations.groups[own[0]]), axis, own, x))
    return sorted(
        found, key=lambda one: (not observations.weights[one.columns].any(), one.columns[0])
    )


def _axis(names: list[str]) -> tuple[str, Array]:
    """Names that differ only in a last number or date are set against that."""
    parts = [re.fullmatch(r"(.*?)(\d{4}-\d\d-\d\d|\d+(?:\.\d+)?)", name[-80:]) for name in names]
    ends = [part[2] for part in parts if part]
    if len(ends) == len(names) > 1 and len({part[1] for part in parts if part}) == 1:
        times = as_times(ends if "-" in "".join(ends) else [float(end) for end in ends])
        if times and times.kind == "numbers":
            return "number in the name", times.values
        if times:
            return "date", (1000 * times.values).astype("datetime64[ms]")
    return "observation", np.array(names)


def forecasts_of(control: Control) -> list[int]:
    """The places of the observations in ``++forecasts``, or in the file that it names."""
    text = control.options.text("forecasts")
    if text and os.path.isfile(path := located(control.path.parent, text)):
        text = " ".join(lines_of(path))
    wanted = re.split(r"[\s,]+", text.lower())
    return np.flatnonzero(np.isin(control.observations.names, wanted)).tolist()
