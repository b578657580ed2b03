"""Finding each datum's row in an output that has other rows, by its label or by interpolation."""

from typing import Any

import numpy as np

from sktorch._errors import ArgumentError
from sktorch._problem.labels import Axis, comparable
from sktorch._problem.times import Times, as_times
from sktorch._types import Array

_MAX_FORECASTS = 1000  # rows; a solver may print every step


def _places(own: list[Any], wanted: list[Any]) -> Array:
    """Of each wanted label among ``own``; -1 if it is not there, and -2 if it is there twice."""

    def find(own: list[Any], wanted: list[Any]) -> Array:
        positions: dict[Any, int] = {}
        for k, label in enumerate(own):
            positions[label] = -2 if label in positions else k
        return np.array([positions.get(label, -1) for label in wanted])

    places = find(*comparable(own, wanted))
    if np.any(places == -1):  # two ways to write a date
        first, second = as_times(own), as_times(wanted)
        if first and second and first.kind == second.kind != "numbers":
            return find(first.values.tolist(), second.values.tolist())
    return places


def times_of(labels: list[Any], what: str) -> Times:
    times = as_times(labels)
    if times is None or not np.isfinite(times.values).all():
        raise ArgumentError(
            f"{what} has labels such as {labels[0]!r}, which are not all numbers, or dates that "
            "can be read in only one way. To interpolate, write dates as 2020-01-31."
        )
    return times


def matched(array: Array, own: list[Any], data: Axis, what: str) -> Array | None:
    """One row for each of the data's. None if the rows can only go by their positions."""
    assert data.matching and data.labels
    if own == data.labels:
        return array
    needed = np.ones(len(data.labels), bool)
    needed[list(data.matching.optional)] = False
    if data.matching.interpolate:
        return _interpolated(array, own, data, needed, what)
    places = _places(own, data.labels)
    if not len(lacking := np.flatnonzero((places < 0) & needed)):
        return np.where((places >= 0).reshape(-1, *[1] * (array.ndim - 1)), array[places], np.nan)
    if len(own) == len(data.labels):
        return None
    where = f"{data.name} = {data.labels[lacking[0]]!r}"
    if places[lacking[0]] == -2:
        raise ArgumentError(f"{what} has several rows for {where}, so it cannot be matched.")
    raise ArgumentError(
        f"{what} has no row for {where}: its {len(own)} rows run from {own[0]!r} to {own[-1]!r}. "
        "To read between rows, set interpolate = true beside labels."
    )


def _interpolated(array: Array, own: list[Any], data: Axis, needed: Array, what: str) -> Array:
    assert data.labels
    given, wanted = times_of(own, what), times_of(data.labels, "The data file")
    if given.kind != wanted.kind:
        raise ArgumentError(f"{what} is labelled by {given.kind}, and the data by {wanted.kind}.")
    times, first, which = np.unique(given.values, return_index=True, return_inverse=True)
    table = array.reshape(len(own), -1)
    if not np.array_equal(table[first][which], table, equal_nan=True):
        raise ArgumentError(f"{what} has different rows for one {data.name}, so it is no series.")
    slack = 1e-6 * np.ptp(times)  # for a last step that is printed as 9.999999
    outside = (wanted.values < times[0] - slack) | (wanted.values > times[-1] + slack)
    if (lacking := outside & needed).any():
        raise ArgumentError(
            f"{what} runs from {own[first[0]]!r} to {own[first[-1]]!r}, and so does not reach "
            f"{data.name} = {data.labels[lacking.argmax()]!r}. Nothing is extrapolated."
        )
    found = np.column_stack([np.interp(wanted.values, times, column) for column in table[first].T])
    found[outside] = np.nan
    return found.reshape(len(found), *array.shape[1:])


def with_forecasts(own: list[Any], data: Axis) -> tuple[list[Any], Array] | None:
    """The data's rows among an output's others: each one's label, and its datum's row or -1.

    None if the output has no others. Given the labels that it returned, it returns the same.
    """
    assert data.matching and data.labels
    own = list(dict.fromkeys(own))
    if data.matching.interpolate:
        given, wanted = times_of(own, "The output"), times_of(data.labels, "The data file")
        times = np.r_[wanted.values, _thinned(np.setdiff1d(given.values, wanted.values))]
        order = np.argsort(times, kind="stable")
        labels = Times(times[order], wanted.kind).labels()
        rows = np.where(order < len(data.labels), order, -1)
    else:
        places = _places(own, data.labels)
        if np.any(np.delete(places, list(data.matching.optional)) < 0):
            return None
        others, found = _thinned(np.setdiff1d(np.arange(len(own)), places)), places >= 0
        order = np.argsort(places := np.r_[places[found], others], kind="stable")
        labels = [own[k] for k in places[order]]
        rows = np.r_[np.flatnonzero(found), np.full(len(others), -1)][order]
    return (labels, rows) if np.any(rows < 0) else None


def _thinned(rows: Array) -> Array:
    count = min(len(rows), _MAX_FORECASTS)
    return rows[np.linspace(len(rows) - 1, 0, count).round().astype(int)[::-1]]
