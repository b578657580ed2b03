"""Predictions arranged for people: which belong on one curve, against what, and by what name."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sktorch._core.record import Record
from sktorch._errors import ArgumentError
from sktorch._problem.captions import Series
from sktorch._problem.data import datum_name, datum_place
from sktorch._problem.times import as_times
from sktorch._types import Array, Plain

_MAX_COLUMNS = 12  # of a table, each with a panel


@dataclass(frozen=True, eq=False)
class Curves:
    sets: list[Plain]
    series: list[Series] = field(default_factory=list)  #: in place of the sets' own labels
    predictions: Array = field(default_factory=lambda: np.zeros((0, 0)))  #: (n, size)
    measured: Array | None = None  #: (n, size), those with noise and any discrepancy

    @staticmethod
    def of(record: Record) -> "Curves":
        description = record.description
        sets = [] if description.data is None else description.data_sets
        return Curves(sets, description.captions.series, record.predictions)

    def names(self) -> list[tuple[str, str]]:
        """Of each column, with its place on its axis."""
        found = []
        for k in range(self.predictions.shape[1]):
            part, index = datum_place(self.sets, k)
            labels = part["labels"][0] if index else None
            found.append((datum_name(self.sets, k), "" if labels is None else labels[index[0]]))
        if self.series and self.sets[0]["dims"] == ["observation"]:  # each has a name of its own
            return [(str(label), str(label)) for _, label in found]
        for one in self.series:
            for k, x in zip(one.columns.tolist(), one.x.tolist(), strict=True):
                place = f"{one.axis}={x:.10g}" if isinstance(x, float) else str(x)
                found[k] = f"{one.title}[{', '.join(filter(None, [one.name, place]))}]", x
        return [(name, f"{x:.15g}" if isinstance(x, float) else str(x)) for name, x in found]

    def panels(self, x: Any = None) -> list[list[Series]]:
        """``x`` replaces the axis, as in ``plot_predictive``."""
        every, start = list(self.series) if x is None else [], 0
        for part in () if every else self.sets:
            size, own = math.prod(part["shape"]) * (1 + part["complex"]), x
            if part["name"] and hasattr(x, "get"):
                own = x.get(part["name"])
            every += _series(part, np.arange(start, start + size), own)
            start += size
        panels: dict[tuple[str, str], list[Series]] = {}
        for one in every:
            panels.setdefault((one.title, one.axis), []).append(one)
        return list(panels.values())


def _series(part: Plain, columns: Array, x: Any) -> list[Series]:
    name, shape = part["name"] or part.get("caption"), part["shape"]
    table = len(shape) == 2 and part["labels"][1] is not None and 1 < shape[1] <= _MAX_COLUMNS
    if part["complex"]:
        titles = [f"{name or 'data'} {kind}" for kind in ("real", "imag")]
    elif table and shape[0] > 1 and (x is None or np.size(x) == shape[0]):
        titles = [f"{name} {label}" if name else str(label) for label in part["labels"][1]]
    else:
        titles = [name or "data"]
    by_title = columns.reshape(-1, len(titles)).T
    axis, places = _abscissa(part, by_title.shape[1], x)
    unit = f" ({part['unit']})" if part["unit"] else ""
    return [Series(t + unit, axis, own, places) for t, own in zip(titles, by_title, strict=True)]


def _abscissa(part: Plain, size: int, x: Any) -> tuple[str, Array]:
    label = "x"
    if x is None:
        shape, labels = part["shape"], part["labels"]
        long = [k for k, n in enumerate(shape) if n == size and labels[k] is not None]
        if not long:
            return "datum", np.arange(size)
        x, label = labels[long[0]], part["dims"][long[0]] or "datum"
        times = as_times(x.tolist()) if x.dtype.kind in "Uf" else None
        if times and times.kind != "numbers":
            x = (1000 * times.values).astype("datetime64[ms]")
    x = np.asarray(
        x.to_timestamp() if type(x).__name__ == "PeriodIndex" else getattr(x, "magnitude", x)
    ).ravel()
    if x.size != size:
        raise ArgumentError(f"x must have one value per datum, {size}; got {x.size}.")
    return label, x
