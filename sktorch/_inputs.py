"""Reading the sampler's ``reuse`` and ``start``: points from elsewhere, matched by name."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from sktorch._core.calls import Calls
from sktorch._errors import ArgumentError, ArgumentTypeError, ModelOutputError
from sktorch._problem import layout
from sktorch._problem.arrays import as_floats
from sktorch._problem.problem import Problem
from sktorch._problem.space import Space
from sktorch._results.result import Result
from sktorch._types import Array


def _by_name(space: Space, table: Any, what: str, strict: bool) -> Array:
    """Points (n, d), with NaN for the parameters that ``table`` does not name."""
    places = dict(zip(space.names, range(len(space.names)), strict=True))
    places |= layout.split(space.shapes, np.arange(len(space.names)))
    keys = list(table.keys()) if hasattr(table, "keys") else []
    if not isinstance(table, Mapping) and not any(key in places for key in keys):
        points = as_floats(table, what)
        points = (
            points.reshape(-1, 1)
            if len(space.names) == 1 and points.ndim < 2
            else np.atleast_2d(points)
        )
        if points.ndim != 2 or points.shape[1] != len(space.names):
            raise ArgumentError(
                f"{what} must have shape (n, {len(space.names)}), got {points.shape}."
            )
        return points
    unknown = [key for key in keys if key not in places]
    if (strict and unknown) or len(unknown) == len(keys):
        raise ArgumentError(f"{what} names {unknown}; the prior has {list(space.shapes)}.")
    try:
        columns = {
            k: as_floats(table[k], what).reshape(-1, np.size(places[k]))
            for k in keys
            if k in places
        }
        points = np.full((max(map(len, columns.values())), len(space.names)), np.nan)
        for key, column in columns.items():
            points[:, np.atleast_1d(places[key])] = column
    except ValueError as error:
        raise ArgumentError(
            f"The entries of {what} do not fit the prior, or each other: {error}"
        ) from None
    return points


def _padded(problem: Problem, points: Array) -> Array:
    """With NaN for the scales of any discrepancy."""
    return np.pad(
        points, [(0, 0), (0, len(problem.space.names) - problem.prior.dim)], constant_values=np.nan
    )


def read_start(problem: Problem, start: Any) -> Array:
    space = problem.prior._space
    listed = isinstance(start, list | tuple) and start and isinstance(start[0], Mapping)
    points = np.vstack(
        [_by_name(space, one, "start", True) for one in (start if listed else [start])]
    )
    low, high = space.bounds.T
    slack = 1e-9 * np.abs(np.nan_to_num(points, posinf=0, neginf=0))
    outside = (points < low - slack) | (points > high + slack) | np.isinf(points)
    if (outside := outside & (low < high)).any():
        row, k = np.argwhere(outside)[0]
        raise ArgumentError(
            f"start has {space.names[k]} = {points[row, k]:g}, outside its prior's range of "
            f"{low[k]:g} to {high[k]:g}. Is it on the prior's scale?"
        )
    if not len(points):
        raise ArgumentError("start holds no point.")
    return _padded(problem, np.where(low < high, points.clip(low, high), low))


def _is_source(item: Any) -> bool:
    return isinstance(item, Result | str | os.PathLike | tuple)


def read_reuse(problem: Problem, reuse: Any) -> list[Calls]:
    several = isinstance(reuse, list | tuple) and all(map(_is_source, reuse))
    sources = [_source(problem, item) for item in (reuse if several else [reuse])]
    return [Calls(_padded(problem, one.values), one.outputs) for one in sources]


def _source(problem: Problem, source: Any) -> Calls:
    if isinstance(source, str | os.PathLike):
        source = Result.load(source)
    if isinstance(source, Result):
        return _from_result(problem, source)
    if not (isinstance(source, tuple | list) and len(source) == 2):
        raise ArgumentTypeError(
            "reuse must be a checkpoint's path, a Result, a pair (points, outputs), or a list of "
            f"those; got {type(source).__name__}."
        )
    values, model = (
        _by_name(problem.prior._space, source[0], "The points in reuse", False),
        problem.model,
    )
    try:
        rows = model.without_derived().told_rows(source[1], len(values))
    except ModelOutputError as error:
        raise ArgumentError(
            f"The outputs in reuse do not fit its {len(values)} points: {error}"
        ) from None
    return Calls(values, rows)


def _from_result(problem: Problem, result: Result) -> Calls:
    record = result._record
    size = 1 if record.description.data is None else record.description.data.size
    if size != problem.model.n_outputs or (record.description.data is None) != (
        problem.data is None
    ):
        raise ArgumentError(
            f"The run in reuse had {size} outputs, and this model has {problem.model.n_outputs}. "
            "Keep the model's outputs the same, and mark data that are not there yet as NaN."
        )
    batches: list[Any] = [*record.calls, *(record.draws if record.exact else [])]
    if not batches:
        raise ArgumentError("The run in reuse holds no model calls.")
    values = np.concatenate([batch.values for batch in batches])
    distinct = np.sort(np.unique(values, axis=0, return_index=True)[1])
    outputs = np.concatenate([batch.outputs[:, :size] for batch in batches])[distinct]
    table = dict(zip(result.names, values[distinct].T, strict=True))
    return Calls(_by_name(problem.prior._space, table, "The run in reuse", False), outputs)
