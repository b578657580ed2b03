"""A PEtab problem's rows as curves: those that it measured, and new ones to predict."""

import copy
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from sktorch._errors import ArgumentError, import_extra
from sktorch._interfaces.petab.measurements import Measurements
from sktorch._interfaces.petab.simulator import Solver
from sktorch._problem.arrangement import Arrangement
from sktorch._problem.captions import Series
from sktorch._types import Array

_CONDITION, _BEFORE = "simulationConditionId", "preequilibrationConditionId"
_CURVE = ("observableId", _BEFORE, _CONDITION, "observableParameters")


def series_of(problem: Any, scales: dict[str, str]) -> list[Series]:
    """Against time; or for conditions with one time each, against the input that they vary."""
    table, found = problem.measurement_df.reset_index(drop=True), []
    keys = table.reindex(columns=list(_CURVE)).fillna("").astype(str)
    for name, own in keys.groupby("observableId", sort=False):
        title = f"{scales[name]}({name})" if scales.get(name, "lin") != "lin" else str(name)
        single = []
        curves = own.groupby(list(_CURVE[1:]), sort=False)
        distinct = [int(own.groupby(_CONDITION)[key].nunique().max() > 1) for key in _CURVE[1::2]]
        for (before, condition, scaling), rows in curves.groups.items():
            times = table["time"].to_numpy(float)[rows]
            finite = np.isfinite(times) & (len(set(times[np.isfinite(times)])) > 1)
            single += list(rows[~finite])
            words = [condition, f"after {before}" * distinct[0], scaling * distinct[1]]
            if finite.any():
                label = " ".join(filter(None, words))
                found.append(Series(title, "time", np.array(rows[finite]), times[finite], label))
        if single:
            found.append(_across_conditions(problem, table.iloc[single], title))
    return found


def arranged(series: list[Series]) -> list[Arrangement]:
    """One for each observable. Data that lie on no numeric axis are unrelated to one another."""
    by_title: dict[str, list[Series]] = {}
    for one in series:
        by_title.setdefault(one.title, []).append(one)
    found = []
    for title, own in by_title.items():
        columns = np.concatenate([one.columns for one in own])
        is_placed = [one.x.dtype.kind == "f" and np.isfinite(one.x).all() for one in own]
        pairs = list(zip(own, is_placed, strict=True))
        points = np.concatenate([one.x if placed else 0.0 * one.columns for one, placed in pairs])
        labels = [
            0 * one.columns + one.columns[0] if placed else one.columns for one, placed in pairs
        ]
        found.append(Arrangement.of(title, columns, points[:, None], np.concatenate(labels)))
    return found


def _across_conditions(problem: Any, rows: Any, title: str) -> Series:
    inputs = problem.condition_df.drop(columns="conditionName", errors="ignore")
    inputs, times = inputs.loc[rows[_CONDITION]], rows["time"].to_numpy(float)
    varied = inputs.loc[:, inputs.nunique() > 1].select_dtypes("number").dropna(axis=1)
    columns = rows.index.to_numpy()
    if varied.shape[1] == 1 and len(set(times)) == 1:
        axis = f"{varied.columns[0]}, at time {times[0]:g}"
        return Series(title, axis, columns, varied.to_numpy(float)[:, 0])
    names = [f"{name}, t={time:g}" for name, time in zip(rows[_CONDITION], times, strict=True)]
    return Series(title, "condition", columns, np.array(names))


@dataclass(frozen=True, eq=False)
class Observables:
    """A model that gives each row's observable on its linear scale."""

    measurements: Measurements
    series: list[Series]

    def __call__(self, x: Array) -> Array:
        return self.measurements.observables(x)


def predicting(
    problem: Any, solver: Solver, times: Array | None, condition: str | None, file: Path | None
) -> Observables:
    """Every measured curve, at ``times`` or else its own; for another condition if one is given."""
    pandas = import_extra("pandas", "petab")
    problem, table = copy.copy(problem), problem.measurement_df
    known, new = problem.condition_df, [condition] if condition else []
    if file is not None:
        given = _conditions(problem, file)
        known = pandas.concat([known.drop(given.index, errors="ignore"), given])
        new = new or list(given.index)
    if condition and condition not in known.index:
        raise ArgumentError(f"There is no condition {condition!r}, only {list(known.index)[:20]}.")
    if times is not None:
        table = pandas.concat([table.assign(time=time) for time in times.tolist()])
    if new and condition in set(table[_CONDITION]):
        table = table[table[_CONDITION] == condition]
    elif new:
        table = pandas.concat([table.assign(**{_CONDITION: name}) for name in new])
    keys = [key for key in (*_CURVE, "time") if key in table]
    table = table.drop_duplicates(keys).sort_values(["observableId", _CONDITION, "time"])
    problem.condition_df, problem.measurement_df = known, table.reset_index(drop=True)
    return Observables(Measurements(problem, solver), series_of(problem, {}))


def _conditions(problem: Any, file: Path) -> Any:
    """A name that means nothing to the problem would leave the prediction as it was."""
    try:
        given = import_extra("petab.v1", "petab").get_condition_df(str(file))
    except Exception as error:  # the library raises many kinds
        raise ArgumentError(f"{file} is not a PEtab condition table: {error}") from None
    given = given.drop(columns="conditionName", errors="ignore")
    own = {*problem.model.get_valid_ids_for_condition_table(), *problem.condition_df}
    if stray := [name for name in given if name not in own]:
        raise ArgumentError(f"{file} sets {stray[0]!r}, which is not in the model.")
    names = {*problem.parameter_df.index, *own}
    for cell in given.to_numpy().ravel():
        if isinstance(cell, str) and cell.isidentifier() and cell not in names:
            raise ArgumentError(f"{file} has the value {cell!r}, which is no parameter.")
    if given.empty or given.index.has_duplicates:
        raise ArgumentError(f"{file} needs one row for each conditionId, and a column to set.")
    return given
