"""Drawing what the tests of the residuals have seen."""

from typing import Any

import numpy as np
from scipy import signal, special

from sktorch._core.record import Record
from sktorch._results.plots import COLOUR, as_text, pyplot
from sktorch._types import Array

_MOST_SETS = 4
_MOST_POINTS = 2000
_MOST_LAGS = 60


def draw(record: Record) -> Any:
    """A row for each of the first few data sets that have failed a test."""
    judged = record.adequacy
    assert judged is not None
    failed = {check.name for check in judged.failed}
    every = record.description.arrangements
    sets = {one.name: one.columns for one in every if one.name in failed}
    sets = sets or {None: np.concatenate([one.columns for one in every])}
    shown = list(sets.items())[:_MOST_SETS]
    size = 10, 2.7 * len(shown)
    figure, rows = pyplot().subplots(
        len(shown), 3, figsize=size, squeeze=False, layout="constrained"
    )
    predictions = record.draws[-1].outputs[0]
    for axes, (name, columns) in zip(rows, shown, strict=True):
        columns = columns[np.isfinite(judged.residuals[columns])]
        white = judged.residuals[columns]
        _correlation(axes[0], white)
        thinned = slice(None, None, len(white) // _MOST_POINTS + 1)
        axes[1].axhspan(-2, 2, color="0.9", lw=0)
        axes[1].plot(predictions[columns][thinned], white[thinned], ".", color=COLOUR, markersize=3)
        axes[1].set(xlabel="prediction", ylabel="residual / σ")
        expected = special.ndtri((np.arange(len(white)) + 0.5) / len(white))
        axes[2].axline((0, 0), slope=1, color="0.7")
        axes[2].plot(expected, np.sort(white), ".", color=COLOUR, markersize=3)
        axes[2].set(xlabel="quantile of normal noise", ylabel="residual / σ")
        axes[1].set_title(as_text(name or ""))
    return figure


def _correlation(axis: Any, white: Array) -> None:
    """By lag, over the band within which independent noise would mostly stay."""
    lags = np.arange(1, min(_MOST_LAGS, len(white) // 2) + 1)
    products = signal.correlate(white, white)[len(white) - 1 :]
    axis.axhspan(-2 / len(white) ** 0.5, 2 / len(white) ** 0.5, color="0.9", lw=0)
    axis.vlines(lags, 0, products[lags] / products[0], color=COLOUR)
    axis.set(xlabel="lag, in data", ylabel="correlation")
