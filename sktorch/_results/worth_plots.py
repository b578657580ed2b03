"""Figures of the shares in a target's variance."""

from typing import Any

import numpy as np

from sktorch._results.curves import Curves
from sktorch._results.fits import label_axis
from sktorch._results.plots import COLOUR, as_text, pyplot
from sktorch._results.worth import Shares

_BARS = 12
_PANELS = 4
_GREY = "0.75"


def bars(shares: Shares, label: str) -> Any:
    """The largest shares, with those that are within chance error in grey."""
    shown = shares.largest(_BARS)
    size = 6, 1 + 0.28 * len(shown.names)
    figure, axis = pyplot().subplots(figsize=size, layout="constrained")
    places = -np.arange(len(shown.names))
    axis.barh(places, 100 * shown.values, color=np.where(shown.is_chance, _GREY, COLOUR).tolist())
    axis.set_yticks(places, [as_text(name) for name in shown.names])
    axis.set_xlabel(as_text(label) + "\ngrey: within chance error" * bool(shown.is_chance.any()))
    axis.set_xlim(0, 100)
    axis.spines[["right", "top"]].set_visible(False)
    return figure


def along_the_data(shares: Shares, curves: Curves, label: str) -> Any:
    """Each candidate's worth against its own axis, for the panels with the best. Else as bars."""
    known = np.nan_to_num(shares.values, nan=-1)
    panels = [own for own in curves.panels() if any(known[s.columns].max() >= 0 for s in own)]
    if any(series.x.dtype.kind == "U" for own in panels for series in own) or not panels:
        return bars(shares, label)
    panels.sort(key=lambda own: -max(known[series.columns].max() for series in own))
    panels = panels[:_PANELS]
    figure, axes = pyplot().subplots(
        len(panels), figsize=(6, 0.6 + 1.9 * len(panels)), squeeze=False, layout="constrained"
    )
    for axis, own in zip(axes[:, 0], panels, strict=True):
        for series in own:
            values = 100 * shares.values[series.columns]
            is_chance = shares.is_chance[series.columns]
            axis.plot(series.x[is_chance], values[is_chance], ".", color=_GREY)
            axis.plot(series.x[~is_chance], values[~is_chance], ".", color=COLOUR)
        axis.set_ylim(0, max(105 * known.max(), 1))
        axis.set_ylabel(as_text(f"{own[0].title}: worth (%)"))
        label_axis(axis, own[0])
    figure.suptitle(f"{as_text(label)}\ngrey: within chance error", fontsize="medium")
    return figure


def sensitivity(shares: Shares, name: str) -> Any:
    """For the target of this ``name``."""
    return bars(shares, f"% of the variance of {name} that knowing it would remove")


def data_worth(shares: Shares, curves: Curves, name: str) -> Any:
    """Likewise."""
    label = f"% of the variance of {name} that one measurement would remove"
    return along_the_data(shares, curves, label)
