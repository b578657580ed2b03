"""Matching an array to the data by the labels that pandas and xarray carry."""

import unicodedata
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from datetime import date, datetime
from itertools import permutations, product
from typing import Any

import numpy as np

from sktorch._errors import ArgumentError, SktorchWarning
from sktorch._problem.arrays import is_plain_list
from sktorch._types import Array

_collected: ContextVar[list[str] | None] = ContextVar("mismatches", default=None)


@contextmanager
def mismatches() -> Iterator[list[str]]:
    """Collect the warnings about labels, so that a worker can pass them back."""
    notes: list[str] = []
    token = _collected.set(notes)
    try:
        yield notes
    finally:
        _collected.reset(token)


@dataclass(frozen=True)
class Matching:
    """Lets an output have other rows than the data."""

    interpolate: bool = False
    optional: tuple[int, ...] = ()  #: the rows without a datum, which an output may lack


@dataclass(frozen=True)
class Axis:
    name: str | None = None
    labels: list[Any] | None = None
    binding: bool = False  #: whether the name says which axis this is, as in xarray
    matching: Matching | None = None


@dataclass(frozen=True, eq=False)
class Labelled:
    """An array with labels from a file."""

    values: Array
    axes: list[Axis]

    def __array__(self, *_: Any, **__: Any) -> Array:
        return self.values


def axes_of(value: Any) -> list[Axis] | None:
    """None for an object that carries no labels."""
    if isinstance(value, Labelled):
        return value.axes
    if hasattr(value, "dims") and hasattr(value, "indexes"):
        return [Axis(str(dim), _labels(value.indexes.get(dim)), True) for dim in value.dims]
    if hasattr(value, "isna") and hasattr(value, "axes"):
        return [Axis(None if i.name is None else str(i.name), _labels(i)) for i in value.axes]
    listed = isinstance(value, list | tuple) and not is_plain_list(value)
    if listed and (inner := next(filter(None, map(axes_of, value)), None)):
        names = [getattr(item, "name", None) for item in value]  # as the rows of a table have
        distinct = None not in names and len(set(names)) == len(names) > 1
        return [Axis(None, names if distinct else None), *inner]
    return None


def _labels(index: Any) -> list[Any] | None:
    """A plain 0, 1, 2 is no label, unless it has a name."""
    if index is None:
        return None
    counting = index.dtype.kind in "iu" and np.array_equal(index, range(len(index)))
    return None if counting and index.name is None else list(index.tolist())


def _key(label: Any) -> Any:
    """The same for each way to write one time, number or word."""
    if isinstance(label, tuple):
        return tuple(map(_key, label))
    if isinstance(label, float):
        return float(f"{label:.6g}") if abs(label) < 1e5 else label
    if isinstance(label, date) or (isinstance(label, str) and label[4:5] in ("-", "/")):
        with suppress(ValueError):
            return datetime.fromisoformat(str(label).replace("/", "-"))
    return (
        unicodedata.normalize("NFKC", label).strip().casefold() if isinstance(label, str) else label
    )


def comparable(first: list[Any], second: list[Any]) -> tuple[list[Any], list[Any]]:
    if set(first) == set(second):
        return first, second
    keys = [_key(label) for label in first], [_key(label) for label in second]
    return keys if len(set(keys[0])) == len(set(first)) else (first, second)


def _cells(axes: list[Axis]) -> list[tuple[Any, ...]]:
    """The labels of each entry, row by row."""
    levels = [[k if isinstance(k, tuple) else (k,) for k in axis.labels or ()] for axis in axes]
    return [sum(cell, ()) for cell in product(*levels)]


def _restacked(array: Array, own: list[Axis], data: list[Axis], batched: bool) -> Array | None:
    """Where one has as levels of an index what the other has as axes."""
    if not any(axis.labels and isinstance(axis.labels[0], tuple) for axis in (*own, *data)):
        return None
    if [axis.labels for axis in own] == [axis.labels for axis in data]:
        return None
    ours, theirs = _cells(own), _cells(data)
    if not ours or len(set(ours)) != len(ours) or len(ours) != len(theirs):
        return None
    for levels in permutations(range(len(ours[0]))):
        places = {tuple(cell[k] for k in levels): place for place, cell in enumerate(ours)}
        if places.keys() == set(theirs):
            flat = array.reshape(*array.shape[:batched], -1)[..., [places[c] for c in theirs]]
            return flat.reshape(*array.shape[:batched], *(len(a.labels or ()) for a in data))
    return None


def aligned(array: Array, own: list[Axis], data: list[Axis], batched: bool, what: str) -> Array:
    """With its axes and entries in the data's order, wherever the labels say what that is.

    An axis of the data that the array lacks gets length one, so that it broadcasts.
    """
    places = [_place(axis, data) for axis in own]
    if batched:
        lead = places.index(None) if None in places and own[0].binding else 0
        array = np.moveaxis(array, lead, 0)
        own, places = own[:lead] + own[lead + 1 :], places[:lead] + places[lead + 1 :]
    if (restacked := _restacked(array, own, data, batched)) is not None:
        return restacked
    for k in reversed(range(len(own))):  # as in a table of one column
        if len(own) > len(data) and array.shape[k + batched] == 1:
            array, own = array.squeeze(k + batched), own[:k] + own[k + 1 :]
            del places[k]
    taken = [place for place in places if place is not None]
    free = [k for k in range(len(data)) if k not in taken]
    if len(set(taken)) < len(taken) or len(own) > len(data):  # as in a square table
        order = list(range(len(data) - len(own), len(data)))
    else:
        rest = iter(free[len(free) - places.count(None) :])
        order = [next(rest) if place is None else place for place in places]
    for k, (axis, place) in enumerate(zip(own, order, strict=True)):
        if place >= 0:
            array = reordered(array, k + batched, axis, data[place], what)
    if not taken or min(order) < 0:
        return array
    array = array.transpose([0] * batched + [k + batched for k in np.argsort(order)])
    return np.expand_dims(array, [k + batched for k in range(len(data)) if k not in order])


def _place(axis: Axis, data: list[Axis]) -> int | None:
    named = [k for k, other in enumerate(data) if other.name == axis.name and axis.binding]
    if named:
        return named[0]
    same = (k for k, other in enumerate(data) if _share(axis, other) == 1)
    return next(same, None)


def _share(axis: Axis, other: Axis) -> float:
    """Of the labels of either that both have."""
    if not (axis.labels and other.labels):
        return 0.0
    if axis.labels == other.labels:
        return 1.0
    first, second = map(set, comparable(axis.labels, other.labels))
    return len(first & second) / len(first | second)


def _opposed(*axes: Axis) -> bool:
    """Whether the labels of one rise and those of the other fall."""
    with suppress(TypeError):
        ends = [(_key(axis.labels[0]), _key(axis.labels[-1])) for axis in axes if axis.labels]
        return len({first < last for first, last in ends if not isinstance(first, str)}) > 1
    return False


def reordered(array: Array, along: int, axis: Axis, data: Axis, what: str) -> Array:
    share = _share(axis, data)
    if not (axis.labels and data.labels) or axis.labels == data.labels:
        return array
    if not share and not (axis.name and axis.name == data.name and _opposed(axis, data)):
        return array
    own, wanted = comparable(axis.labels, data.labels)
    if own == wanted:
        return array
    positions = {label: k for k, label in enumerate(own)}
    if share == 1 and len(positions) == len(own) == len(wanted):
        return array.take([positions[label] for label in wanted], axis=along)
    pairs = zip(axis.labels, data.labels, strict=False)
    ours, theirs = next((pair for pair in pairs if pair[0] != pair[1]), ("its last", "theirs"))
    if share == 1 and len(own) == len(wanted):
        raise ArgumentError(
            f"{what} has the data's labels in another order, such as {ours!r} against {theirs!r}, "
            "and some repeat, so they cannot be matched. Put both in the same order."
        )
    note = (
        f"{what} has labels that {'only partly' if share else 'do not'} match the data's, such as "
        f"{ours!r} against {theirs!r}, so they were matched by position."
    )
    if (notes := _collected.get()) is None:
        warnings.warn(note, SktorchWarning, stacklevel=2)
    else:
        notes.append(note)
    return array
