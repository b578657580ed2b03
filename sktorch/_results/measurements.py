"""Draws of new measurements: the model's output, plus its discrepancy, plus noise."""

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from sktorch._core.description import Description
from sktorch._core.ensemble import Ensemble
from sktorch._core.record import Record
from sktorch._errors import ArgumentError, SktorchWarning
from sktorch._problem.arrangement import MOST_IN_SPACE, Arrangement, arrangements, read_points
from sktorch._problem.discrepancy import Process
from sktorch._problem.noise.discrepant import Errors, scales_of
from sktorch._types import Array, Plain, Rng

#: The user's own noise for one data set: from its place among the sets, the values (n, d) and the
#: predictions (n, *shape), to draws of the data. None for a set whose noise is Gaussian.
Drawing = Callable[[int, Array, Array, Rng], Array | None]
_NO_FUNCTION = "a file does not hold the noise function. Use the result that run() returns"


def at_data(record: Record, drawing: Drawing | None = None) -> Array:
    """For each sample and each entry of the data, missing ones included, (n, size)."""
    description = record.description
    assert description.data is not None
    rng = np.random.default_rng(0)
    is_observed = ~np.isnan(description.data).ravel()
    kept = Ensemble.concatenate([replace(d, outputs=d.outputs[:, :0]) for d in record.draws]).noise
    found = record.predictions
    if description.replicates:
        found[:, ~is_observed] = _at_gaps(record, found, drawing, rng)[:, ~is_observed]
        found[:, is_observed] = kept
        return found
    levels = _levels(description, description.noise.std[None] if description.noise else kept)
    white = rng.standard_normal(found.shape)
    if description.noise and description.noise.factor is not None:
        white[:, is_observed] = white[:, is_observed] @ description.noise.factor.T
    for process in description.processes:
        if process.noise_correlation is not None:
            own = process.columns[is_observed[process.columns]]
            white[:, own] = white[:, own] @ np.linalg.cholesky(process.noise_correlation).T
    if description.processes:
        found += _given_data(record, found, kept, rng)
    if description.processes and drawing and not is_observed.all():
        own = _at_gaps(record, record.predictions, drawing, rng) - record.predictions
        is_own = ~is_observed & np.isfinite(own)
        return found + np.where(is_own, own, white * levels)
    white *= levels
    return found + white


def before_noise(record: Record, drawing: Drawing | None) -> tuple[Array, Array]:
    """What a new measurement is of, (n, size): the model and its discrepancy. And its noise.

    That is a variance, (size,). Where a ``noise`` function cannot be asked, it is the one at the
    nearest datum.
    """
    description = record.description
    assert description.data is not None
    rng = np.random.default_rng(0)
    predictions = record.predictions
    kept = np.concatenate([draw.noise for draw in record.draws])
    if description.replicates:
        is_observed = ~np.isnan(description.data).ravel()
        kept = np.std(kept - predictions[:, is_observed], axis=0, keepdims=True)
    levels = _levels(description, description.noise.std[None] if description.noise else kept)
    variances = np.broadcast_to(np.mean(levels**2, axis=0), predictions.shape[1])
    if drawing:
        own = np.mean((_at_gaps(record, predictions, drawing, rng) - predictions) ** 2, axis=0)
        variances = np.where(np.isfinite(own), own, variances)
    if description.processes:
        predictions += _given_data(record, predictions, kept, rng)
    return predictions, variances


def _at_gaps(record: Record, predictions: Array, drawing: Drawing | None, rng: Rng) -> Array:
    """Draws (n, size) by the user's own noise. NaN where there is none to ask."""
    assert record.description.data is not None
    found = np.full(predictions.shape, np.nan)
    is_missing = np.isnan(record.description.data).ravel()
    for k, (part, own) in enumerate(_with_slices(record.description.data_sets)):
        if drawing and is_missing[own].any():
            drawn = drawing(k, record.samples, _shaped(part, predictions[:, own]), rng)
            found[:, own] = np.nan if drawn is None else drawn.reshape(len(found), -1)
    return found


def _with_slices(sets: list[Plain]) -> list[tuple[Plain, slice]]:
    """Each described data set, with its columns."""
    ends = np.cumsum([0, *(math.prod(part["shape"]) * (1 + part["complex"]) for part in sets)])
    return list(zip(sets, map(slice, ends[:-1], ends[1:]), strict=True))


def _shaped(part: Plain, rows: Array) -> Array:
    """As the noise function sees them."""
    return rows.reshape(len(rows), *part["shape"], *[2] * part["complex"])


def _levels(description: Description, kept: Array) -> Array:
    """The noise's at every entry, (n or 1, size), from those ``kept`` for the observed data.

    A gap has the level that was stated for it, or else that of the nearest datum of its series or
    its data set. If that has no data at all, as a PEST group of forecasts, it has no noise.
    """
    assert description.data is not None
    is_observed = ~np.isnan(description.data).ravel()
    if is_observed.all() or (kept.shape[1] == 1 and not description.captions.pest):
        return kept
    sources = np.full(len(is_observed), -1)
    for one in description.groups or description.arrangements:
        sources[one.columns] = _nearest(one, is_observed[one.columns])
    places = (np.cumsum(is_observed) - 1)[sources]
    levels = np.broadcast_to(kept, (len(kept), is_observed.sum()))[:, places] * (sources >= 0)
    if description.stated_levels is None:
        return levels
    return np.where(description.stated_levels > 0, description.stated_levels, levels)


def _nearest(places: Arrangement, is_known: Array) -> Array:
    """For each entry, the column of the nearest known one in their order; -1 if there is none."""
    known = np.flatnonzero(is_known)
    if not len(known):
        return np.full(len(is_known), -1)
    order = np.arange(len(is_known))
    after = np.searchsorted(known, order)
    sides = known[np.clip([after - 1, after], 0, len(known) - 1)]
    distances = np.abs(sides - order) + len(order) * (places.series[sides] != places.series)
    return np.asarray(places.columns[sides[distances.argmin(axis=0), order]])


def _given_data(record: Record, predictions: Array, kept: Array, rng: Rng) -> Array:
    """Draws of the discrepancy at every entry, (n, size), by Matheron's rule."""
    description = record.description
    assert description.data is not None and record.discrepancy is not None
    data = description.data.ravel()
    is_observed = ~np.isnan(data)
    sides = np.zeros(len(data)) if description.censored is None else description.censored
    residuals = predictions[:, is_observed] - data[is_observed]
    levels = np.broadcast_to(kept, residuals.shape)
    found = np.zeros(predictions.shape)
    scales = scales_of(description.processes, record.discrepancy)
    for process, (std, length) in zip(description.processes, scales, strict=True):
        observed = process.where(is_observed)
        is_known = is_observed[process.columns]
        for rows in process.in_chunks(len(found)) if process.is_present else ():
            own = [(std[rows], length[rows])]
            errors = Errors([observed], sides[is_observed], residuals[rows], levels[rows], own)
            prior = _unit_factor(process, length[rows])
            drawn = std[rows, None] * prior.colour(rng.standard_normal(prior.log_scales.shape))
            pulls = np.zeros(drawn.shape)
            for _, part, sites, factor in errors.parts():
                noise = observed.factor(sites.variances, 0 * std[rows][part], length[rows][part])
                white = rng.standard_normal(sites.residuals.shape)
                misfits = -sites.residuals - drawn[part][:, is_known] - noise.colour(white)
                pulls[part, is_known] = factor.solve(np.nan_to_num(misfits))
            drawn += std[rows, None] ** 2 * prior.colour(prior.colour(pulls, transposed=True))
            found[rows, process.columns] = drawn * process.amplitudes[process.columns]
    return found


def _unit_factor(process: Process, length: Array) -> Any:
    """Of the process alone, with a std of 1."""
    alone = replace(process, noise_correlation=None)
    return alone.factor(np.zeros((len(length), len(process.columns))), np.ones(len(length)), length)


class NewMeasurements:
    """Noise and a fresh discrepancy for another model's outputs, at the samples in ``rows`` (n,).

    It is made before any call, so that a fault in ``points`` costs none.
    """

    def __init__(self, record: Record, rows: Array, points: Any, drawing: Drawing | None) -> None:
        description = record.description
        if description.data is None:
            raise ArgumentError("A plain log-likelihood has no noise to add.")
        if description.replicates and drawing is None:
            raise ArgumentError(f"The noise cannot be drawn, as {_NO_FUNCTION}.")
        if description.groups:
            raise ArgumentError("The groups of an imported problem have no noise for new outputs.")
        self._record = record
        self._rows = rows
        self._drawing = drawing
        self._names = [part["name"] for part in description.data_sets]
        if isinstance(points, Mapping) and (unknown := [k for k in points if k not in self._names]):
            raise ArgumentError(
                f"points has the key {unknown[0]!r}; the data sets are {self._names}."
            )
        given = points if isinstance(points, Mapping) else dict.fromkeys(self._names, points)
        self._points = {name: read_points(own) for name, own in given.items() if own is not None}
        for name, one in zip(self._names, description.processes, strict=False):
            axes = one.arrangement.points.shape[1]
            if one.is_present and name in self._points and self._points[name].shape[1] != axes:
                raise ArgumentError(
                    f"points has {self._points[name].shape[1]} coordinates, but those of the "
                    f"discrepancy have {axes}."
                )

    def check(self, sets: list[Plain]) -> None:
        """Raise unless each of the scenario's described outputs has a place among the data."""
        for part in sets:
            self._arranged(part, self._source(part, len(sets)))

    def measured(self, sets: list[Plain], outputs: Array) -> Array:
        """From the scenario's ``outputs`` (n, width)."""
        rng = np.random.default_rng(0)
        description = self._record.description
        found = outputs.copy()
        for part, own in _with_slices(sets):
            k = self._source(part, len(sets))
            places, sources = self._arranged(part, k)
            found[:, own] = self._with_noise(k, _shaped(part, outputs[:, own]), sources, rng)
            if description.processes and description.processes[k].is_present:
                amplitudes = description.processes[k].amplitudes[sources]
                found[:, own] += amplitudes * self._fresh(k, places, rng)
        return found

    def _source(self, part: Plain, n_sets: int) -> int:
        """Which data set an output is like."""
        if part["name"] in self._names:
            return self._names.index(part["name"])
        if len(self._names) == n_sets == 1:
            return 0
        raise ArgumentError(
            f"To add noise, the scenario must return a dict with keys among the data's, "
            f"{self._names}; got {part['name']!r}."
        )

    def _arranged(self, part: Plain, k: int) -> tuple[Arrangement, Array]:
        """Where an output's entries lie; and for each, the like entry of data set ``k``."""
        description = self._record.description
        measured = description.arrangements[k]
        given = self._points.get(self._names[k])
        form, columns = _with_slices(description.data_sets)[k]
        is_alike = (part["shape"], part["complex"]) == (form["shape"], form["complex"])
        has_process = bool(description.processes) and description.processes[k].is_present
        if given is None and is_alike:
            own = replace(measured, columns=measured.columns - columns.start)
            return own, np.arange(columns.start, columns.stop)
        if has_process and given is None and not measured.is_on_a_line:
            raise ArgumentError("The discrepancy lies in space, so give the scenario's points.")
        own = arrangements([part], [given])[0]
        if has_process and not own.is_on_a_line and len(own.columns) > MOST_IN_SPACE:
            raise ArgumentError(f"points in space are limited to {MOST_IN_SPACE:,}.")
        if given is None:
            own = replace(own, points=own.points * measured.extent / (own.extent or 1))
        if is_alike:
            return own, np.arange(columns.start, columns.stop)
        return own, _alike(own, measured, given is not None)

    def _with_noise(self, k: int, predictions: Array, sources: Array, rng: Rng) -> Array:
        """Of data set ``k``, flattened. ``sources`` are the data whose levels the entries take."""
        record = self._record
        description = record.description
        flat = predictions.reshape(len(predictions), -1)
        if self._drawing:
            drawn = self._drawing(k, record.samples[self._rows], predictions, rng)
            if drawn is not None:
                return drawn.reshape(flat.shape)
        if description.replicates:  # a Gaussian set beside others, whose draws show its levels
            scatter = at_data(record, self._drawing) - record.predictions
            levels = np.nanstd(scatter, axis=0, keepdims=True)[:, sources]
        else:
            kept = np.concatenate([draw.noise for draw in record.draws])[self._rows]
            levels = _levels(
                description, description.noise.std[None] if description.noise else kept
            )
            levels = levels[:, sources] if levels.shape[1] > 1 else levels
        return np.asarray(flat + levels * rng.standard_normal(flat.shape))

    def _seen(self, k: int) -> Array:
        """The size of the error that each sample's residuals show beyond the noise, (n,).

        An error that is smoother than the process is larger than its small steps suggest.
        """
        record = self._record
        description = record.description
        assert description.data is not None
        data = description.data.ravel()
        is_plain = ~np.isnan(data) & (description.censored is None or description.censored == 0)
        process = description.processes[k]
        own = process.columns[is_plain[process.columns]]
        kept = np.concatenate([draw.noise for draw in record.draws])[self._rows]
        levels = np.broadcast_to(_levels(description, kept), (len(kept), len(data)))[:, own]
        excess = (record.predictions[self._rows][:, own] - data[own]) ** 2 - levels**2
        return np.sqrt(
            np.sum(excess / process.amplitudes[own] ** 2, axis=1).clip(0) / max(len(own), 1)
        )

    def _fresh(self, k: int, places: Arrangement, rng: Rng) -> Array:
        """Draws of data set ``k``'s discrepancy at new ``places``, (n, size)."""
        record = self._record
        assert record.discrepancy is not None
        std, length = scales_of(record.description.processes, record.discrepancy[self._rows])[k]
        if record.description.processes[k].is_robust:
            std = np.maximum(std, self._seen(k))
        process = Process(places, np.ones(len(places.columns)))
        found = np.empty((len(std), len(places.columns)))
        for rows in process.in_chunks(len(std)):
            white = rng.standard_normal(found[rows].shape)
            found[rows, places.columns] = _unit_factor(process, length[rows]).colour(white)
        return std[:, None] * found


def _alike(new: Arrangement, old: Arrangement, is_placed: bool) -> Array:
    """For each ``new`` entry, by its column, that of the ``old`` one at the same place."""
    found = np.empty(len(new.columns), int)
    labels = np.unique(old.series)
    for number, label in enumerate(np.unique(new.series)):
        own = new.series == label
        others = old.series == labels[min(number, len(labels) - 1)]
        along = new.points[own, 0] - (
            0 if is_placed else new.points[:, 0].min() - old.points[:, 0].min()
        )
        order = np.argsort(old.points[others, 0])
        nearest = np.interp(along, old.points[others, 0][order], np.arange(others.sum())).round()
        found[new.columns[own]] = old.columns[others][order][nearest.astype(int)]
    return found


def warn_of_gaps(record: Record, drawing: Drawing | None) -> None:
    """If new measurements cannot be drawn where the data are missing."""
    description = record.description
    assert description.data is not None
    if description.replicates and drawing is None and np.isnan(description.data).any():
        message = f"Where the data are missing the draws are NaN, as {_NO_FUNCTION}."
        warnings.warn(message, SktorchWarning, stacklevel=4)
