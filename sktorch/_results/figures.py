"""From a record to the arrays that its figures draw."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sktorch._core.record import Record
from sktorch._errors import ArgumentError
from sktorch._problem import layout
from sktorch._results import fits, measurements, plots
from sktorch._results.curves import Curves
from sktorch._types import Array, Plain


def corner(record: Record, chosen: Mapping[str, Array], options: Plain) -> Any:
    description = record.description
    names = layout.labels({name: array.shape[1:] for name, array in chosen.items()})
    table = np.hstack([array.reshape(len(array), -1) for array in chosen.values()])
    unwrapped = dict(zip(description.names, description.unwrapped(record.samples).T, strict=True))
    columns = [unwrapped.get(name, column) for name, column in zip(names, table.T, strict=True)]
    return plots.corner(np.column_stack(columns), list(map(description.shown, names)), options)


def observed(record: Record, drawing: measurements.Drawing | None = None) -> fits.Observed:
    description = record.description
    if description.data is None:
        raise ArgumentError("A plain log-likelihood has no data to predict.")
    data, sides = description.data.ravel(), description.censored
    replicated = measurements.at_data(record, drawing)
    return fits.Observed(data, replicated, np.zeros(len(data)) if sides is None else sides)


def predictive(record: Record, x: Any, drawing: measurements.Drawing | None) -> Any:
    data, curves = observed(record, drawing), Curves.of(record)
    return fits.draw(curves.panels(x), curves.predictions, data)
