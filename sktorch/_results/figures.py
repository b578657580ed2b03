"""From a record to the arrays that its figures draw."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sktorch._core.record import Record
from sktorch._diagnostics.predictive import replicated_data
from sktorch._errors import ArgumentError
from sktorch._problem import layout
from sktorch._problem.data import split
from sktorch._results import plots
from sktorch._types import Array, Plain


def corner(record: Record, chosen: Mapping[str, Array], options: Plain) -> Any:
    description = record.description
    names = layout.labels({name: array.shape[1:] for name, array in chosen.items()})
    table = np.hstack([array.reshape(len(array), -1) for array in chosen.values()])
    unwrapped = dict(zip(description.names, description.unwrapped(record.samples).T, strict=True))
    columns = [unwrapped.get(name, column) for name, column in zip(names, table.T, strict=True)]
    return plots.corner(np.column_stack(columns), list(map(description.shown, names)), options)


def predictive(record: Record, x: Any = None) -> Any:
    description, sets = record.description, record.description.data_sets
    if description.data is None:
        raise ArgumentError("A plain log-likelihood has no data to predict.")
    arrays = (
        description.data.ravel(),
        record.predictions,
        replicated_data(description, record.draws),
    )
    return plots.predictive(sets, [split(sets, array) for array in arrays], x)
