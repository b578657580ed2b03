"""A field's mean, its spread and a few draws, each as a map."""

from typing import Any

import numpy as np

from sktorch._core.description import Field
from sktorch._results.plots import COLOUR, as_text, pyplot
from sktorch._types import Array

_DRAWS = 3
_LAYERS = 50  # of a grid, along its third axis


def draw(field: Field, samples: Array) -> Any:
    """In three dimensions, a slice through the middle. Without places, a line."""
    places = np.arange(len(field.columns))[:, None] if field.places is None else field.places
    places = places[:, np.ptp(places, axis=0) > 0] if np.ptp(places, axis=0).any() else places
    shown, title = np.arange(len(places)), field.name
    while places.shape[1] > 2:
        axis = int(np.argmin([len(np.unique(one)) for one in places.T]))
        levels = np.unique(places[:, axis])
        distances = np.abs(places[:, axis] - (middle := levels[len(levels) // 2]))
        near = distances <= (0 if len(levels) <= _LAYERS else np.quantile(distances, 0.1))
        places, shown = np.delete(places[near], axis, axis=1), shown[near]
        title += f", at {middle:g} on axis {axis}"
    values = samples[:, field.columns[shown]]
    draws = values[np.arange(_DRAWS) * len(values) // _DRAWS]
    figure = (_maps if places.shape[1] == 2 else _line)(places, values, draws)
    figure.suptitle(as_text(title), x=0.01, ha="left")
    return figure


def _line(places: Array, values: Array, draws: Array) -> Any:
    figure, axis = pyplot().subplots(figsize=(10, 2.6), layout="constrained")
    order = np.argsort(places[:, 0])
    x, (low, high) = places[order, 0], np.quantile(values[:, order], [0.025, 0.975], axis=0)
    axis.fill_between(x, low, high, color=COLOUR, alpha=0.25, lw=0, label="95%")
    axis.plot(x, draws[:, order].T, color="0.4", lw=0.4, label=["draws", *["_"] * (_DRAWS - 1)])
    axis.plot(x, values[:, order].mean(axis=0), color=COLOUR, label="mean")
    figure.legend(loc="outside upper right", ncols=3, frameon=False)
    return figure


def _maps(places: Array, values: Array, draws: Array) -> Any:
    (xs, across), (ys, up) = (np.unique(axis, return_inverse=True) for axis in places.T)
    shape = float(np.clip(np.ptp(ys) / (np.ptp(xs) or 1), 0.3, 2))
    figure, axes = pyplot().subplots(
        1, 2 + _DRAWS, figsize=(11, 1.5 + 2 * shape), sharex=True, sharey=True, layout="constrained"
    )
    low, high = np.quantile(draws, [0.005, 0.995])
    panels = {"spread (std)": values.std(axis=0), "mean": values.mean(axis=0)}
    panels |= {f"draw {k}": one for k, one in enumerate(draws, 1)}
    images: list[Any] = []
    for axis, (title, cells) in zip(axes, panels.items(), strict=True):
        style = {"vmin": low, "vmax": high} if images else {"cmap": "magma"}
        if len(xs) * len(ys) < 4 * len(places):  # a grid, perhaps with inactive cells
            grid = np.full((len(ys), len(xs)), np.nan)
            grid[up, across] = cells
            images.append(axis.pcolormesh(xs, ys, grid, rasterized=True, **style))
        else:
            size = 12_000 * shape / len(cells)
            images.append(axis.scatter(*places.T, c=cells, s=size, lw=0, rasterized=True, **style))
        axis.set(title=title, box_aspect=shape)
        axis.tick_params(labelsize="small")
    figure.colorbar(images[0], ax=axes[0], location="bottom", aspect=12)
    figure.colorbar(images[1], ax=axes[1:], location="bottom", aspect=50)
    return figure
