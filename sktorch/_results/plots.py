"""Figures of a result, drawn with corner and matplotlib."""

from typing import Any

import numpy as np

from sktorch._core.description import Description
from sktorch._errors import ArgumentError, import_extra
from sktorch._types import Array, Plain

_COLOUR = "#1f5fa8"
_MAX_DATA = 2000  # beyond this, evenly spaced data are shown


def _pyplot() -> Any:
    return import_extra("matplotlib.pyplot", "plot")


def as_text(label: str) -> str:
    """Mathematics between dollars is typeset, and anything else is shown as it is."""
    parser = import_extra("matplotlib.mathtext", "plot").MathTextParser("path")
    try:
        parser.parse(label) if "$" in label else None
    except (ValueError, RecursionError):
        return label.replace("$", r"\$")
    return label


def _drawable(samples: Array) -> tuple[Array, list[tuple[float, float]]]:
    """With NaN for what is not finite, and a range for each column."""
    ranges = []
    for column in samples.T:
        finite = column[np.isfinite(column)]
        low, high = (finite.min(), finite.max()) if len(finite) else (0.0, 0.0)
        pad = 0.0 if high - low > 1e-13 * abs(high) else max(abs(high), 1.0) / 20
        ranges.append((low - pad, high + pad))
    return np.where(np.isfinite(samples), samples, np.nan), ranges


def corner(samples: Array, labels: list[str], options: Plain) -> Any:
    samples, ranges = _drawable(samples)
    complete = ~np.isnan(samples).any(axis=1)
    if complete.sum() > 10 * samples.shape[1]:
        samples = samples[complete]
    else:  # too little would be left, so such a column is drawn as a constant
        samples = np.where(np.isnan(samples).any(axis=0), np.mean(ranges, axis=1), samples)
    defaults = {
        "labels": [as_text(label) for label in labels],
        "range": ranges,
        "quiet": True,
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


def predictive(sets: list[Plain], arrays: list[dict[Any, Array]], x: Any) -> Any:
    """``arrays`` has the data, the predictions and the replicated data, each by data set."""
    parts = [
        (part, f) for part in sets for f in ((np.real, np.imag) if part["complex"] else (np.real,))
    ]
    figure, axes = _pyplot().subplots(
        2 * len(parts),
        figsize=(7, 4.5 * len(parts)),
        height_ratios=[3, 1] * len(parts),
        layout="constrained",
    )
    for (part, take), top, bottom in zip(parts, axes[::2], axes[1::2], strict=True):
        name, size = part["name"], int(np.prod(part["shape"]))
        data, predictions, replicated = (take(found[name]).reshape(-1, size) for found in arrays)
        label, places = _abscissa(part, x.get(name) if name and hasattr(x, "get") else x)
        bottom.sharex(top)
        top.tick_params(labelbottom=False)
        bottom.set_xlabel(as_text(label))
        words = [
            name or "value",
            take.__name__ * part["complex"],
            f"({part['unit']})" if part["unit"] else "",
        ]
        top.set_ylabel(as_text(" ".join(filter(None, words))))
        _draw_fit(top, bottom, places, data[0], predictions, replicated)
    return figure


def _abscissa(part: Plain, x: Any) -> tuple[str, Array]:
    size, label = int(np.prod(part["shape"])), "x"
    if x is None:
        long = [
            k for k, n in enumerate(part["shape"]) if n == size and part["labels"][k] is not None
        ]
        if not long:
            return "datum", np.arange(size)
        x, label = part["labels"][long[0]], part["dims"][long[0]] or "datum"
    x = np.asarray(
        x.to_timestamp() if type(x).__name__ == "PeriodIndex" else getattr(x, "magnitude", x)
    ).ravel()
    if x.size != size:
        raise ArgumentError(f"x must have one value per datum, {size}; got {x.size}.")
    return label, np.array([as_text(text) for text in x]) if x.dtype.kind == "U" else x


def _draw_fit(
    top: Any, bottom: Any, x: Array, data: Array, predictions: Array, replicated: Array
) -> None:
    shown = np.flatnonzero(np.isfinite(predictions).all(axis=0))  # forecasts too
    shown = shown if x.dtype.kind == "U" else shown[np.argsort(x[shown], kind="stable")]
    shown = shown[:: -(-len(shown) // _MAX_DATA)]
    x, data, predictions, replicated = (a[..., shown] for a in (x, data, predictions, replicated))
    for draws, alpha, label in (replicated, 0.2, "with noise"), (predictions, 0.5, "model"):
        known = ~np.isnan(draws[0])
        low, high = np.quantile(draws[:, known], [0.025, 0.975], axis=0)
        top.fill_between(
            x[known], low, high, color=_COLOUR, alpha=alpha, lw=0, label=f"{label}, 95%"
        )
    top.plot(x, data, "k.", markersize=4, label="data")
    top.legend(frameon=False, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
    bottom.axhspan(-2, 2, color=_COLOUR, alpha=0.2, lw=0)
    bottom.plot(x, (data - predictions.mean(axis=0)) / replicated.std(axis=0), "k.", markersize=4)
    bottom.set_ylabel("residual / σ")


def marginals(description: Description, samples: Array, columns: list[int]) -> Any:
    """Each posterior against its prior, both scaled to the same height."""
    across = min(len(columns), 4)
    down = -(-len(columns) // across)
    figure, axes = _pyplot().subplots(
        down, across, figsize=(2.6 * across, 1.9 * down), squeeze=False, layout="constrained"
    )
    for axis in axes.flat[len(columns) :]:
        axis.set_axis_off()
    for axis, k in zip(axes.flat, columns, strict=False):
        prior, posterior = description.prior_quantiles[:, k], samples[:, k]
        if description.prior_draws is not None:
            prior = description.prior_draws[:, k]
        low, high = np.nanquantile(prior, [0.02, 0.98])
        low, high = min(low, posterior.min()), max(high, posterior.max())
        logarithmic = low > 0 and high > 300 * low
        space = np.geomspace if logarithmic else np.linspace
        layers = [
            (prior, low, high, "0.8", "prior"),
            (posterior, posterior.min(), posterior.max(), _COLOUR, "posterior"),
        ]
        if description.prior_draws is None:  # format 1 kept only the middle two thirds
            axis.axvspan(prior[0], prior[-1], color="0.8", label="prior")
        for values, start, stop, colour, label in layers[description.prior_draws is None :]:
            counts, edges = np.histogram(
                values, space(start, stop if stop > start else start + 1e-9 + abs(start) * 1e-9, 25)
            )
            axis.stairs(
                counts / max(counts.max(), 1),
                edges,
                fill=True,
                facecolor=colour,
                edgecolor=colour,
                lw=0.8,
                label=label,
            )
        axis.set(
            xlabel=as_text(description.labels[k]),
            yticks=[],
            xscale="log" if logarithmic else "linear",
        )
        axis.spines[["left", "right", "top"]].set_visible(False)
    figure.legend(
        *axes[0, 0].get_legend_handles_labels(), loc="outside upper right", ncols=2, frameon=False
    )
    return figure


def close(figure: Any) -> None:
    _pyplot().close(figure)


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
