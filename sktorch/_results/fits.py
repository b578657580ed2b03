"""Drawing predictions against data, each panel against its own axis."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from sktorch._errors import import_extra
from sktorch._problem.captions import Series
from sktorch._results.plots import COLOUR, as_text, pyplot
from sktorch._types import Array

_MAX_DATA = 2000  # beyond this, evenly spaced data are shown
_MAX_NAMES = 8  # of curves in a legend, or along an axis


@dataclass(frozen=True, eq=False)
class Observed:
    """All are over the flattened data."""

    data: Array
    replicated: Array  #: (n, size)
    sides: Array  #: -1 or 1 where a datum is a limit


def draw(
    panels: list[list[Series]],
    predictions: Array,
    observed: Observed | None,
    new: Array | None = None,
) -> Any:
    """A panel with data has its residuals below it. ``new`` are draws of new measurements."""
    new = observed.replicated if observed else new
    across, heights = 1 + (len(panels) > 1), [3] if observed is None else [3, 1]
    down = -(-len(panels) // across)
    size = (7, 10)[across - 1], (0.5 + 0.85 * sum(heights)) * down
    figure = pyplot().figure(figsize=size, layout="constrained")
    grid = figure.add_gridspec(down * len(heights), across, height_ratios=heights * down)
    for k, panel in enumerate(panels):
        first, column = k // across * len(heights), k % across
        measured = observed and any(np.isfinite(observed.data[one.columns]).any() for one in panel)
        rows = [first, first + 1] if measured else [slice(first, first + len(heights))]
        axes = [figure.add_subplot(grid[row, column]) for row in rows]
        if measured:
            axes[1].sharex(axes[0])
            axes[0].tick_params(labelbottom=False)
            axes[1].axhspan(-2, 2, color="0.9", lw=0)
            axes[1].set_ylabel("residual / σ")
        for place, one in enumerate(panel):
            with warnings.catch_warnings(action="ignore"):  # a column may be all NaN
                own = f"C{place}" if panel[1:] else None
                _curve(axes, one, predictions, new, observed if measured else None, own)
        axes[0].set_ylabel(as_text(panel[0].title), wrap=True)
        label_axis(axes[-1], panel[0])
        if len(panel) <= _MAX_NAMES and axes[0].get_legend_handles_labels()[0]:
            axes[0].legend(framealpha=0.8, edgecolor="none", fontsize="small")
    return figure


def label_axis(axis: Any, series: Series) -> None:
    """For dates and names too."""
    axis.set_xlabel(as_text(series.axis))
    if series.x.dtype.kind == "M":
        dates = import_extra("matplotlib.dates", "plot")
        axis.xaxis.set_major_formatter(dates.ConciseDateFormatter(axis.xaxis.get_major_locator()))
    elif series.x.dtype.kind == "U":
        axis.set_xticks(axis.get_xticks()[:: -(-len(set(series.x)) // _MAX_NAMES) or 1])
        pyplot().setp(axis.get_xticklabels(), rotation=25, ha="right", fontsize="x-small")


def _curve(
    axes: list[Any],
    series: Series,
    predictions: Array,
    new: Array | None,
    observed: Observed | None,
    own: str | None,
) -> None:
    """``own`` is its colour, among several."""
    shown, x = np.flatnonzero(np.isfinite(predictions[:, series.columns]).any(axis=0)), series.x
    words = x.dtype.kind == "U"
    shown = shown if words else shown[np.argsort(x[shown], kind="stable")]
    shown = shown[:: -(-len(shown) // _MAX_DATA) or 1]
    x, columns = np.array([as_text(t) for t in x[shown]]) if words else x[shown], series.columns
    columns = columns[shown]
    bands = [(predictions[:, columns], 0.5, as_text(series.name) if own else "model, 95%")]
    if new is not None and not own:
        bands.insert(0, (new[:, columns], 0.2, "a new measurement, 95%"))
    for draws, alpha, label in bands:
        known = np.isfinite(draws).any(axis=0)
        low, high = np.nanquantile(draws[:, known], [0.025, 0.975], axis=0).reshape(2, -1)
        style = {"color": own or COLOUR, "alpha": alpha, "label": label}
        if words or len(set(x[known])) < 2 or (alpha < 0.5 and known.mean() < 0.7):
            axes[0].vlines(x[known], low, high, lw=4, **style)
        else:
            axes[0].fill_between(x[known], low, high, lw=0, **style)
    if observed is None:
        return
    data, sides = observed.data[columns], observed.sides[columns]
    residuals = data - predictions[:, columns].mean(axis=0)
    residuals = np.where(sides * residuals < 0, 0, residuals)  # anything beyond a limit fits it
    residuals /= observed.replicated[:, columns].std(axis=0)
    for side, marker, label in (0, ".", "data"), (-1, "v", "upper limit"), (1, "^", "lower limit"):
        if (chosen := sides == side).any():
            style = {"color": own or "k", "markersize": 5, "label": None if own else label}
            axes[0].plot(x[chosen], data[chosen], marker, **style)
            axes[1].plot(x[chosen], residuals[chosen], marker, **style)
