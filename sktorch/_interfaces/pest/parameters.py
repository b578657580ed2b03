"""A control file's parameters, and how all of them follow from the adjustable ones."""

from dataclasses import dataclass

import numpy as np

from sktorch._errors import ArgumentError
from sktorch._interfaces.pest.files import number, words_of
from sktorch._interfaces.pest.sections import Row, Sections
from sktorch._problem.fields import MAX_PARAMETERS
from sktorch._types import Array

_COLUMNS = (
    *("label", "partrans", "parchglim", "parval1", "parlbnd", "parubnd"),
    *("pargp", "scale", "offset", "dercom"),
)
_MAX_ROWS = 4 * MAX_PARAMETERS


@dataclass(frozen=True, eq=False)
class Parameters:
    """The arrays are over all of them, in the file's order and untransformed."""

    names: Array
    groups: Array
    initial: Array
    bounds: Array  #: (n, 2)
    scale: Array
    offset: Array
    log: Array
    sources: Array  #: the adjustable one that each follows, counted among those; -1 if fixed
    adjustable: Array  #: their places

    def transformed(self, values: Array) -> Array:
        """Of the adjustable ones, (..., d)."""
        with np.errstate(all="ignore"):
            return np.where(self.log[self.adjustable], np.log10(values), values)

    def every(self, x: Array) -> Array:
        """All of them, from the transformed adjustable ones, which come first in ``x``."""
        own, x = self.adjustable, x[..., : len(self.adjustable)]
        with np.errstate(all="ignore"):
            free = np.where(self.log[own], 10.0**x, x)
            ratios = self.initial / self.initial[own][self.sources]
            ratios[own] = 1
            return np.where(self.sources < 0, self.initial, free[..., self.sources] * ratios)


def parameter_rows(sections: Sections) -> list[Row]:
    rows, ties = sections.external("parameter data"), {}
    for line in sections.lines.get("parameter data", ()):
        words = words_of(line.text)
        if len(words) == 2:
            ties[words[0].lower()] = line, words[1]
        elif len(words) < 9 or "=" in words:
            raise ArgumentError(
                f"{line.where}: expected a parameter's 10 entries, or a tied one and its parent. "
                "Equations are not supported."
            )
        else:
            rows.append(Row(line.where, dict(zip(_COLUMNS, words, strict=False))))
    for row in rows:
        if tie := ties.pop(row["label"].lower(), None):
            row.cells["tied"] = tie[1]
    for name, (line, _) in ties.items():
        raise ArgumentError(f"{line.where}: there is no parameter {name}.")
    if not 0 < len(rows) <= _MAX_ROWS:
        raise ArgumentError(
            f"{sections.path.name} has {len(rows):,} parameters; expected 1 to {_MAX_ROWS:,}."
        )
    return rows


def places_of(rows: list[Row], what: str) -> dict[str, int]:
    """By name, in lower case."""
    places: dict[str, int] = {}
    for k, row in enumerate(rows):
        if places.setdefault(row["label"].lower(), k) != k:
            raise ArgumentError(f"{row.where}: the {what} {row['label']} is listed twice.")
    return places


def column(rows: list[Row], name: str, default: float | None = None) -> Array:
    """A default of NaN also stands for the words by which tables mark an empty cell."""
    return np.array(
        [
            default
            if default is not None and row.cells.get(name, "na").lower() in ("na", "nan", "none")
            else number(row[name], name, row.where)
            for row in rows
        ],
        float,
    )


def read_parameters(rows: list[Row]) -> Parameters:
    places, kinds = places_of(rows, "parameter"), np.array([r["partrans"].lower() for r in rows])
    initial, low, high = (column(rows, name) for name in ("parval1", "parlbnd", "parubnd"))
    free, log = np.isin(kinds, ("log", "none")), kinds == "log"
    for wrong, problem in (
        (~(free | np.isin(kinds, ("fixed", "tied"))), "must be log, none, fixed or tied"),
        (free & ~((low <= initial) & (initial <= high)), "has an initial value outside its bounds"),
        (log & (low <= 0), "is log-transformed, so its lower bound must be above 0"),
    ):
        for k in np.flatnonzero(wrong)[:1]:
            raise ArgumentError(f"{rows[k].where}: {rows[k]['label']} {problem}.")
    if not 0 < free.sum() <= MAX_PARAMETERS:
        raise ArgumentError(
            f"There are {free.sum():,} adjustable parameters; expected 1 to {MAX_PARAMETERS:,}."
        )
    sources = np.where(free, np.cumsum(free) - 1, -1)
    for k in np.flatnonzero(kinds == "tied"):
        name = rows[k].cells.get("tied", "nothing").lower()
        parent = places.get(name, k)
        if kinds[parent] == "tied" or (free[parent] and not initial[parent]):
            raise ArgumentError(
                f"{rows[k].where}: {rows[k]['label']} is tied to {name}, which must be a parameter "
                "that is not tied, and whose initial value is not 0."
            )
        sources[k] = sources[parent]
    return Parameters(
        np.array(list(places)),
        np.array([row["pargp"].lower() for row in rows]),
        initial,
        np.column_stack([low, high]),
        column(rows, "scale", 1.0),
        column(rows, "offset", 0.0),
        log,
        sources,
        np.flatnonzero(free),
    )
