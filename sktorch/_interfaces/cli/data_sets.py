"""A project's ``[data]``: each set's values, labels, limits and noise."""

import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

import sktorch
from sktorch._interfaces.cli.data_files import read_data_file
from sktorch._interfaces.cli.discrepancy import discrepancy_of
from sktorch._interfaces.cli.noise import FAMILIES, NoiseModel
from sktorch._interfaces.cli.sections import NUMBER, Section, nearest
from sktorch._problem.data import DataLayout, DataSet
from sktorch._problem.discrepancy import read_discrepancy
from sktorch._problem.labels import Axis, Matching
from sktorch._problem.matching import times_of, with_forecasts
from sktorch._types import Array

_KEYS = (
    "file",
    "column",
    "labels",
    "interpolate",
    "decimal",
    "unit",
    "noise",
    "dof",
    "discrepancy",
)
_LEVELS = ("noise_std", "noise_column", "noise_relative")
_CODE = re.compile(r"-?9{3,}(\.9+)?|-?(1|9\.9+\d*)e\+[23]\d")  # as archives mark a gap


@dataclass(frozen=True, eq=False)
class Measured:
    """One data set. Its arrays are (rows, columns)."""

    name: str | None
    path: Path
    columns: list[str]
    values: Array
    sides: Array
    noise: NoiseModel
    label: str | None
    labels: list[Any] | None
    interpolate: bool
    unit: str
    discrepancy: dict[str, Any] | None = None  #: the arguments of its ``Discrepancy``

    @property
    def axis(self) -> Axis:
        gaps = tuple(np.flatnonzero(np.isnan(self.values).all(axis=1)).tolist())
        matching = Matching(self.interpolate, gaps) if self.labels else None
        return Axis(self.label, self.labels, matching=matching)

    @property
    def form(self) -> DataSet:
        single = len(self.columns) == 1
        return DataSet(
            self.name,
            self.shaped(self.values).shape,
            axes=[self.axis] if single else [self.axis, Axis("column", self.columns)],
            caption=self.columns[0] * single,
            shown_unit=self.unit,
        )

    def shaped(self, table: Any) -> Any:
        return table[:, 0] if np.ndim(table) and len(self.columns) == 1 else table

    def among(self, labels: list[Any] | None) -> "Measured":
        """With a gap for each of an output's ``labels`` that has no datum."""
        found = with_forecasts(labels, self.axis) if labels and self.labels else None
        if found is None or "points" in (self.discrepancy or {}):  # other rows have no points
            return self
        rows, level = found[1], self.noise.level
        return replace(
            self,
            labels=found[0],
            values=np.where(rows[:, None] < 0, np.nan, self.values[rows]),
            sides=self.sides[rows] * (rows[:, None] >= 0),
            noise=replace(self.noise, level=level[rows] if np.ndim(level) else level),
        )


def likelihood_of(
    forward: Callable[[Any], Any], sets: list[Measured], **options: Any
) -> sktorch.Likelihood:
    given: dict[str, dict[str | None, Any]] = {}
    for one in sets:
        noise = replace(one.noise, level=one.shaped(one.noise.level))
        own = {"data": one.shaped(one.values)}
        own |= {"noise_std": noise.level} if noise.is_plain else {"noise": noise}
        own |= {"censored": one.shaped(one.sides)} if one.sides.any() else {}
        for argument, value in own.items():
            given.setdefault(argument, {})[one.name] = value
    arguments = {argument: own.get(None, own) for argument, own in given.items()}
    likelihood = sktorch.Likelihood(forward, named=True, **arguments, **options)
    likelihood._layout = DataLayout([one.form for one in sets])
    chosen = {
        one.name: one.discrepancy is not None and sktorch.Discrepancy(**one.discrepancy)
        for one in sets
    }
    assert likelihood._data is not None
    if stated := read_discrepancy(
        chosen.get(None, chosen), likelihood._layout, likelihood._data.ravel()
    ):
        likelihood._allow_for(stated)
    return likelihood


def read_data_sets(
    section: Section, prior: sktorch.Prior, folder: Path, is_noise_optional: bool = False
) -> list[Measured]:
    tables: dict[str | None, Section] = {None: section}
    if section.entries and all(isinstance(entry, dict) for entry in section.entries.values()):
        tables = {name: section.section(name, None) for name in section.entries}
    return [_data_set(name, one, prior, folder, is_noise_optional) for name, one in tables.items()]


def _level(section: Section, key: str, prior: sktorch.Prior) -> Any:
    level = section.get(key, *NUMBER, str)
    if isinstance(level, str) and level not in prior.names:
        section.refuse_quoted(key)
        raise section.error(key, f"got {level!r}; {nearest(level, prior.names)}")
    return level if isinstance(level, str) else section.positive(key)


def _noise(section: Section, prior: sktorch.Prior, is_optional: bool) -> NoiseModel:
    if is_optional and not section.entries.keys() & {"noise", *_LEVELS}:
        return NoiseModel("normal", 0, None, 4)
    family = section.choice("noise", FAMILIES, "normal")
    level, relative = (_level(section, key, prior) for key in ("noise_std", "noise_relative"))
    given = (level is not None) + ("noise_column" in section.entries)
    if relative and family in ("poisson", "lognormal"):
        raise section.error("noise_relative", f"{family} noise grows with the prediction already.")
    if given != (family != "poisson") and not (relative and not given):
        wanted = "none for Poisson noise" if family == "poisson" else "either it or noise_column"
        raise section.error("noise_std", f"expected {wanted}.")
    return NoiseModel(family, level or 0, relative, section.positive("dof") or 4)


def _data_set(
    name: str | None, section: Section, prior: sktorch.Prior, folder: Path, is_noise_optional: bool
) -> Measured:
    section.allow([*_KEYS, *_LEVELS])
    columns = section.get("column", str, list, required=True)
    columns = [columns] if isinstance(columns, str) else [str(column) for column in columns]
    label, errors = section.get("labels", str), section.get("noise_column", str)
    noise = _noise(section, prior, is_noise_optional)
    interpolate = section.get("interpolate", bool, default=False)
    if interpolate and not label:
        raise section.error("interpolate", "needs labels, the column of times or dates.")
    decimal = section.choice("decimal", (".", ",")) if "decimal" in section.entries else None
    path = folder / section.get("file", str, required=True)
    discrepancy, coordinates = discrepancy_of(section)
    with section.naming("file"):
        file = read_data_file(path, [*columns, *filter(None, [errors])], label, decimal)
        (values, rest), (sides, wrong) = (
            np.hsplit(table, [len(columns)]) for table in (file.numbers(), file.sides())
        )
        labels = file.labels() if label else None
        if interpolate and labels:
            times_of(labels, str(path))
    lines = np.array(file.lines)
    if wrong.any():
        raise section.error("noise_column", f"line {lines[wrong.any(axis=1)][0]} is a limit.")
    if (absent := np.any(np.isnan(rest), axis=1) & ~np.isnan(values).all(axis=1)).any():
        raise section.error("noise_column", f"line {lines[absent][0]} has a datum but no noise.")
    _warn_of_codes(values, lines, path)
    noise, unit = replace(noise, level=rest) if errors else noise, section.get("unit", str) or ""
    if discrepancy is not None:
        with section.naming("discrepancy"):
            if coordinates:
                placed = read_data_file(path, coordinates, label, decimal)
                discrepancy["points"] = placed.numbers()
            sktorch.Discrepancy(**discrepancy)  # which checks it
    return Measured(
        name, path, columns, values, sides, noise, label, labels, interpolate, unit, discrepancy
    )


def _warn_of_codes(values: Array, lines: Array, path: Path) -> None:
    """A code for a gap is the least or the greatest value, and far from all the others."""
    for column in values.T:
        known = column[~np.isnan(column)]
        for end in {known.min(), known.max()} if len(known) else ():
            rest = known[known != end]
            far = len(rest) and np.abs(rest - end).min() > np.ptp(rest)
            if far and _CODE.fullmatch(f"{end:.10g}"):
                warnings.warn(
                    f"{path}, line {lines[column == end][0]}: {end:g} looks like a code for a "
                    "missing value, but is taken as a datum. If it is one, leave the cell empty.",
                    sktorch.SktorchWarning,
                    stacklevel=1,
                )
