"""A control file's parameters, and how all of them follow from the adjustable ones."""

from dataclasses import dataclass, replace

import numpy as np

from sktorch._errors import ArgumentError
from sktorch._interfaces.pest.files import listed, number, words_of
from sktorch._interfaces.pest.matrices import MAX_CELLS, Matrix
from sktorch._interfaces.pest.sections import Row, Sections
from sktorch._problem.fields import MAX_PARAMETERS
from sktorch._types import Array

_COLUMNS = (
    *("label", "partrans", "parchglim", "parval1", "parlbnd", "parubnd"),
    *("pargp", "scale", "offset", "dercom"),
)
_MAX_ROWS = 4 * MAX_PARAMETERS
_REACH = 6  # standard deviations, at which a fixed parameter's ensemble is cut if it has no bounds
#: The group of the fixed parameters that vary, which no field can be given to.
VARIED = "(fixed)"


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
            return self._from_adjustable(np.where(self.log[own], 10.0**x, x))

    def following(self, values: Array) -> Array:
        """``values`` (n,), with the tied ones following the adjustable ones among them."""
        return self._from_adjustable(values[self.adjustable])

    def _from_adjustable(self, free: Array) -> Array:
        parents = self.initial[self.adjustable][self.sources]
        # As in PEST++, a parameter that is tied to one that starts at 0 is equal to it.
        ratios = np.divide(self.initial, parents, out=np.ones(len(parents)), where=parents != 0)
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
        if kinds[parent] == "tied":
            raise ArgumentError(
                f"{rows[k].where}: {rows[k]['label']} is tied to {name}, which must be a parameter "
                "that is not tied."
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


def tie_by_group(rows: list[Row]) -> list[str]:
    """Tie each group's adjustable parameters to its first, in ``rows``. Returns what to say of it.

    As in PEST++, one that others are tied to already stays free, and stands for no group.
    """
    tied = (row for row in rows if row["partrans"].lower() == "tied")
    parents = {row.cells.get("tied", "").lower() for row in tied}
    firsts: dict[str, Row] = {}
    count = 0
    for row in rows:
        if row["partrans"].lower() not in ("log", "none") or row["label"].lower() in parents:
            continue
        first = firsts.setdefault(row["pargp"].lower(), row)
        if first is row:
            continue
        own, leading = column([row, first], "parval1")
        if own and not leading:
            raise ArgumentError(
                f"{row.where}: tie_by_group ties {row['label']} to {first['label']}, whose initial "
                "value of 0 gives no ratio. Change that value, or the order of the two."
            )
        row.cells.update(partrans="tied", tied=first["label"])
        count += 1
    return [f"By tie_by_group, {count:,} parameters follow the first of their group."]


def with_ensemble(
    parameters: Parameters, rows: list[Row], ensemble: Matrix, source: str
) -> tuple[Parameters, list[str]]:
    """With the fixed parameters as the ensemble has them, and what to say of that.

    PEST++ gives each member its own values of those. So one that varies is uncertain, and joins
    the adjustable ones.
    """
    places = {name: k for k, name in enumerate(ensemble.columns)}
    names = parameters.names.tolist()
    is_fixed = [row["partrans"].lower() == "fixed" for row in rows]
    fixed = np.flatnonzero([is_fixed[k] and name in places for k, name in enumerate(names)])
    if not 0 < len(fixed) * len(ensemble.rows) <= MAX_CELLS:
        return parameters, []
    members = ensemble.dense(np.array([places[names[k]] for k in fixed]))
    is_given = np.isfinite(members).all(axis=0)  # pyemu may leave their cells empty
    fixed, members = fixed[is_given], members[:, is_given]
    # A file's few digits, or a base member's many, are no spread and no other value.
    rounding = 1e-5 * np.abs(members).max(axis=0)
    varies = np.ptp(members, axis=0) > rounding
    moved = ~varies & (np.abs(members[0] - parameters.initial[fixed]) > rounding)
    initial = parameters.initial.copy()
    initial[fixed[moved]] = members[0, moved]
    varied = fixed[varies]
    bounds = parameters.bounds.copy()
    bounds[varied] = _bounds_about(members[:, varies], bounds[varied])
    adjustable = np.union1d(parameters.adjustable, varied)
    parents = np.where(parameters.sources < 0, -1, parameters.adjustable[parameters.sources])
    parents[varied] = varied
    notes = {
        f"These are fixed, yet vary in {source}: {listed(parameters.names[varied].tolist())}. They "
        "are sampled like the rest, so their spread reaches the forecasts. Unlike in PEST++, the "
        "data can narrow it.": varies.any(),
        f"These are fixed at their values in {source}, not at their initial values: "
        f"{listed(parameters.names[fixed[moved]].tolist())}.": moved.any(),
    }
    changed = replace(
        parameters,
        groups=np.where(np.isin(np.arange(len(names)), varied), VARIED, parameters.groups),
        initial=initial,
        bounds=bounds,
        sources=np.where(parents < 0, -1, np.searchsorted(adjustable, parents)),
        adjustable=adjustable,
    )
    return changed, [note for note, applies in notes.items() if applies]


def _bounds_about(members: Array, stated: Array) -> Array:
    """Bounds (k, 2) for fixed parameters' ``members`` (n, k), which PEST++ does not enforce.

    The stated ones are kept if they lie beyond every member. Others are far out, and keep a sign.
    """
    lowest, highest = members.min(axis=0), members.max(axis=0)
    reach = _REACH * members.std(axis=0)
    low = np.where(lowest > 0, np.maximum(lowest - reach, lowest / 1e3), lowest - reach)
    high = np.where(highest < 0, np.minimum(highest + reach, highest / 1e3), highest + reach)
    holds = (stated[:, 0] < lowest) & (highest < stated[:, 1])
    return np.where(holds[:, None], stated, np.column_stack([low, high]))
