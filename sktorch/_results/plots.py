"""Figures of a result, drawn with corner and matplotlib."""

from typing import Any

import numpy as np

from sktorch._errors import import_extra
from sktorch._types import Array, Plain

_COLOUR = "#1f5fa8"
_MAX_DATA = 2000  # beyond this, evenly spaced data are shown


def _pyplot() -> Any:
    return import_extra("matplotlib.pyplot", "plot")


def corner(samples: Array, labels: list[str], options: Plain) -> Any:
    defaults = {
        "labels": labels,
        "color": _COLOUR,
        "truth_color": "#d1495b",
        "levels": (0.68, 0.95),
        "quantiles": (0.16, 0.5, 0.84),
        "smooth": 1.0,
        "fill_contours": True,
        "plot_datapoints": False,
        "max_n_ticks": 4,
    }
    return import_extra("corner", "plot").corner(samples, **defaults | options)


def predictive(data: Array, predictions: Array, replicated: Array, x: Array | None) -> Any:
    """All arrays have the flattened data as their last axis."""
    figure, (top, bottom) = _pyplot().subplots(
        2, sharex=True, figsize=(7, 4.5), height_ratios=[3, 1], layout="constrained"
    )
    bottom.set_xlabel("datum" if x is None else "x")
    x = np.arange(len(data)) if x is None else x
    shown = np.flatnonzero(~np.isnan(data))
    shown = shown[np.argsort(x[shown], kind="stable")][:: -(-len(shown) // _MAX_DATA)]
    x, data, predictions, replicated = (a[..., shown] for a in (x, data, predictions, replicated))
    for draws, alpha, label in (replicated, 0.2, "with noise"), (predictions, 0.5, "model"):
        low, high = np.quantile(draws, [0.025, 0.975], axis=0)
        top.fill_between(x, low, high, color=_COLOUR, alpha=alpha, lw=0, label=f"{label}, 95%")
    top.plot(x, data, "k.", markersize=4, label="data")
    top.set_ylabel("value")
    top.legend(frameon=False, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
    bottom.axhspan(-2, 2, color=_COLOUR, alpha=0.2, lw=0)
    bottom.plot(x, (data - predictions.mean(axis=0)) / replicated.std(axis=0), "k.", markersize=4)
    bottom.set_ylabel("residual / σ")
    return figure


def progress(history: list[Plain]) -> Any:
    panels = {
        "beta": "inverse temperature",
        "acceptance": "acceptance",
        "flow_gain": "flow's gain (nats)",
        "emulator_error": "emulator's error",
    }
    panels = {
        k: label for k, label in panels.items() if k == "beta" or any(k in r for r in history)
    }
    figure, axes = _pyplot().subplots(
        len(panels),
        sharex=True,
        squeeze=False,
        figsize=(6, 0.6 + 1.6 * len(panels)),
        layout="constrained",
    )
    for axis, (key, label) in zip(axes[:, 0], panels.items(), strict=True):
        logarithmic = key in ("beta", "emulator_error")
        rows = [row for row in history if key in row and (row[key] > 0 or not logarithmic)]
        axis.plot([row["n_calls"] for row in rows], [row[key] for row in rows], ".-", color=_COLOUR)
        axis.set(ylabel=label, yscale="log" if logarithmic and rows else "linear")
        if key == "acceptance":
            axis.set_ylim(0, 1.05)
    axes[-1, 0].set_xlabel("model calls")
    return figure
