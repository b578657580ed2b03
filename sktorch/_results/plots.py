"""Figures of a result, drawn with corner and matplotlib."""

import re
from contextlib import suppress
from typing import Any

import numpy as np

from sktorch._core.description import Description
from sktorch._errors import import_extra
from sktorch._types import Array, Plain

COLOUR = "#1f5fa8"


def pyplot() -> Any:
    return import_extra("matplotlib.pyplot", "plot")


def as_text(label: str) -> str:
    """For matplotlib: mathematics between dollars is typeset, and all else is shown as typed."""
    parts = re.split(r"(?<!\\)\$", label)
    if len(parts) == 1:
        return label
    pairs = zip(parts[1::2], parts[2::2], strict=False)
    if len(parts) % 2 and all(_is_mathematics(inner, after) for inner, after in pairs):
        with suppress(ValueError, RecursionError):
            import_extra("matplotlib.mathtext", "plot").MathTextParser("path").parse(label)
            return label
    return label.replace("$", r"\$")


def _is_mathematics(inner: str, after: str) -> bool:
    """Whether the text between two dollars is TeX, and not the words between two prices."""
    if "\\" in inner:
        return True
    is_price = inner != inner.strip() or after[:1].isdigit() or inner.startswith("/")
    return not is_price and bool(re.search(r"[\^_=]", inner) or not re.search(r"[a-z]{2} ", inner))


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
        "color": COLOUR,
        "truth_color": "#d1495b",
        "levels": (0.68, 0.95),
        "quantiles": (0.16, 0.5, 0.84),
        "smooth": 1.0,
        "fill_contours": True,
        "plot_datapoints": False,
        "max_n_ticks": 4,
    }
    return import_extra("corner", "plot").corner(samples, **defaults | options)


def marginals(description: Description, samples: Array, columns: list[int]) -> Any:
    """Each posterior against its prior, both scaled to the same height."""
    across = min(len(columns), 4)
    down = -(-len(columns) // across)
    figure, axes = pyplot().subplots(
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
            (posterior, posterior.min(), posterior.max(), COLOUR, "posterior"),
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
            xlabel=as_text(description.with_unit(k)),
            yticks=[],
            xscale="log" if logarithmic else "linear",
        )
        axis.spines[["left", "right", "top"]].set_visible(False)
    figure.legend(
        *axes[0, 0].get_legend_handles_labels(), loc="outside upper right", ncols=2, frameon=False
    )
    return figure


def close(figure: Any) -> None:
    pyplot().close(figure)


def progress(history: list[Plain]) -> Any:
    panels = {
        "beta": "weight of the data",
        "acceptance": "acceptance",
        "flow_gain": "flow's gain in\nlog density",
        "emulator_error": "emulator's error in\nlog-likelihood",
        "miss": "prediction error\nover the noise",
    }
    panels = {
        k: label for k, label in panels.items() if k == "beta" or any(k in r for r in history)
    }
    figure, axes = pyplot().subplots(
        len(panels),
        sharex=True,
        squeeze=False,
        figsize=(6, 0.6 + 1.6 * len(panels)),
        layout="constrained",
    )
    for axis, (key, label) in zip(axes[:, 0], panels.items(), strict=True):
        logarithmic = key in ("beta", "emulator_error", "miss")
        rows = [row for row in history if key in row and (row[key] > 0 or not logarithmic)]
        axis.plot([row["n_calls"] for row in rows], [row[key] for row in rows], ".-", color=COLOUR)
        axis.set(ylabel=label, yscale="log" if logarithmic and rows else "linear")
        if key == "acceptance":
            axis.set_ylim(0, 1.05)
    axes[-1, 0].set_xlabel("model calls")
    return figure
