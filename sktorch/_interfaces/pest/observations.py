"""A control file's observations, followed by its equations of prior information."""

import re
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from sktorch._errors import ArgumentError
from sktorch._interfaces.pest.files import as_number, number, words_of
from sktorch._interfaces.pest.parameters import Parameters, column, places_of
from sktorch._interfaces.pest.sections import Line, Row, Sections
from sktorch._types import Array

_MAX_ROWS = 1_000_000
_COLUMNS = ("label", "obsval", "weight", "obgnme")
TIME_COLUMNS = ("datetime", "date", "time", "totim")
SITE_COLUMNS = ("oname", "usecol", "site", "well", "station")
_UNSUPPORTED = ("less_than", "greater_than", "drop_violations", "link_to")
_TERM = re.compile(
    r"\s*([-+]?)\s*([-+]?[\d.]+(?:[de][-+]?\d+)?)\s*\*\s*(?:log\s*\(\s*(\S+?)\s*\)|(\S+))"
)


@dataclass(frozen=True, eq=False)
class Observations:
    names: Array
    groups: Array
    values: Array
    weights: Array
    stated: Array  #: the standard deviations that the file gives, or else NaN
    equations: sparse.csr_array  #: the last rows, from the transformed adjustable parameters
    left_out: int  #: equations that only regularize
    columns: dict[str, Array] = field(default_factory=dict)  #: that say where and when, as text
    inflation: Array | float = 1.0  #: of the noise, for the groups that are trusted less

    @property
    def count(self) -> int:
        """Of those that the model gives."""
        return int(len(self.names) - self.equations.shape[0])

    def measured(self) -> "Observations":
        """Without the prior information."""
        arrays = self.names, self.groups, self.values, self.weights, self.stated
        names, groups, values, weights, stated = (array[: self.count] for array in arrays)
        return Observations(names, groups, values, weights, stated, self.equations[:0], 0)

    @property
    def std(self) -> Array:
        """Infinite where the weight is zero."""
        with np.errstate(divide="ignore"):
            is_unstated = np.isnan(self.stated) | (self.weights == 0)
            return self.inflation * np.where(is_unstated, 1 / self.weights, self.stated)


def sides_of(groups: Array) -> Array:
    """-1 where an output should be less than its datum, 1 where greater, and otherwise 0."""
    # PEST++ reads ">@" as "the datum is greater than the output".
    less, greater = ("l_", "less", ">@"), ("g_", "greater", "<@")
    return np.array([name.startswith(greater) - name.startswith(less) for name in groups], float)


def read_observations(
    sections: Sections, parameters: Parameters, regularizing: bool
) -> Observations:
    for line in sections.lines.get("observation groups", ()):
        if files := [word for word in words_of(line.text)[1:] if np.isnan(as_number(word))]:
            raise ArgumentError(f"{line.where}: the covariance file {files[0]} is not supported.")
    rows = sections.external("observation data") + [
        Row(line.where, dict(zip(_COLUMNS, words_of(line.text), strict=False)))
        for line in sections.lines.get("observation data", ())
    ]
    if not 0 < len(rows) <= _MAX_ROWS:
        raise ArgumentError(
            f"{sections.path.name} has {len(rows):,} observations; expected 1 to {_MAX_ROWS:,}."
        )
    given = sections.external("prior information") + _equation_rows(sections)
    # PEST finds the weights of these as it goes, in place of a prior.
    kept = [r for r in given if not (regularizing and r["obgnme"].lower().startswith("regul"))]
    kept = [row for row, weight in zip(kept, column(kept, "weight"), strict=True) if weight]
    equations = _equations(kept, parameters)
    rows += kept
    weights, stated = column(rows, "weight"), column(rows, "standard_deviation", np.nan)
    for k in np.flatnonzero((weights < 0) | ((weights > 0) & (stated <= 0)))[:1]:
        what = "a negative weight" if weights[k] < 0 else "a standard_deviation that is not above 0"
        raise ArgumentError(f"{rows[k].where}: {rows[k]['label']} has {what}.")
    for row in (rows[k] for k in np.flatnonzero(weights)):
        for name in _UNSUPPORTED:
            if row.cells.get(name, "na").lower() not in ("na", "nan", "none", "false"):
                raise ArgumentError(f"{row.where}: the column {name} is not supported.")
    return Observations(
        np.array(list(places_of(rows, "observation"))),
        np.array([row["obgnme"].lower() for row in rows]),
        column(rows, "obsval"),
        weights,
        stated,
        equations,
        len(given) - len(kept),
        {
            key: np.array([row.cells.get(key, "") for row in rows])
            for key in (*TIME_COLUMNS, *SITE_COLUMNS, "x", "y")
            if any(key in row.cells for row in rows)
        },
    )


def _equation_rows(sections: Sections) -> list[Row]:
    lines: list[Line] = []
    for line in sections.lines.get("prior information", ()):
        if line.text.startswith("&") and lines:
            lines[-1] = Line(lines[-1].where, f"{lines[-1].text} {line.text[1:]}")
        else:
            lines.append(Line(line.where, " ".join(words_of(line.text))))
    rows = []
    for line in lines:
        left, _, right = (part.split() for part in line.text.partition("="))
        if len(left) < 2 or len(right) < 3:
            raise ArgumentError(f"{line.where}: expected name, terms = value, weight and group.")
        cells = {"label": left[0], "weight": right[1], "obgnme": right[2]}
        rows.append(Row(line.where, cells | {"equation": f"{' '.join(left[1:])} = {right[0]}"}))
    return rows


def _equations(rows: list[Row], parameters: Parameters) -> sparse.csr_array:
    """Each row gains its right-hand side as its ``obsval``."""
    own = parameters.adjustable
    places = {name: k for k, name in enumerate(parameters.names[own].tolist())}
    matrix = sparse.dok_array((len(rows), len(own)))
    for k, row in enumerate(rows):
        left, _, row.cells["obsval"] = row["equation"].lower().partition("=")
        place = 0
        while not place or left[place:].strip():
            if not (term := _TERM.match(left, place)):
                raise ArgumentError(
                    f"{row.where}: expected factor * name, at {left[place:][:40]!r}."
                )
            name, place = term[3] or term[4], term.end()
            if name not in places or parameters.log[own[places[name]]] != bool(term[3]):
                raise ArgumentError(
                    f"{row.where}: {name} must be an adjustable parameter, within log() if and "
                    "only if it is log-transformed."
                )
            factor = number(term[2], "a factor", row.where)
            matrix[k, places[name]] += -factor if term[1] == "-" else factor
    return matrix.tocsr()
