"""Which observations form a series, from their further columns or else from their names."""

import re

import numpy as np

from sktorch._interfaces.pest.files import as_number
from sktorch._interfaces.pest.observations import SITE_COLUMNS, TIME_COLUMNS, Observations
from sktorch._problem.arrangement import MOST_IN_SPACE, Arrangement, positions
from sktorch._types import Array

_TIME = r"\d{4}-\d\d-\d\d(?:t\d\d:\d\d(?::\d\d)?)?|\d+(?:\.\d+)?(?:e[-+]\d+)?"
_TAGGED = re.compile(rf"(.*(?:^|_)(?:{'|'.join(TIME_COLUMNS)}):)({_TIME})(.*)")  # as pyemu writes
_LAST = re.compile(rf"(.*?)({_TIME})(\D*)")


def arranged(observations: Observations) -> list[Arrangement]:
    """One for each group with any weight, and one for all the other observations."""
    weighted = dict.fromkeys(observations.groups[observations.weights > 0].tolist())
    order = np.argsort(observations.groups, kind="stable")
    names, starts = np.unique(observations.groups[order], return_index=True)
    members = dict(zip(names.tolist(), np.split(order, starts[1:]), strict=True))
    found = [_of_group(observations, name, members[name]) for name in weighted]
    if len(rest := np.flatnonzero(~np.isin(observations.groups, list(weighted)))):
        found.append(Arrangement("forecasts", rest, np.zeros((len(rest), 1)), np.arange(len(rest))))
    return found


def _of_group(observations: Observations, name: str, own: Array) -> Arrangement:
    columns = {key: cells[own].tolist() for key, cells in observations.columns.items()}
    stems, times = _split(observations.names[own].tolist())
    sites = [columns[key] for key in SITE_COLUMNS if key in columns]
    for key in TIME_COLUMNS:
        if key in columns and (stated := _as_positions(columns[key])) is not None:
            times = stated
            stems = list(map(str, zip(*sites, strict=True))) if sites else stems
            break
    series = np.unique(stems, return_inverse=True)[1]
    places = [_as_positions(columns[key]) for key in ("x", "y") if key in columns]
    if len(places) == 2 and all(one is not None for one in places) and len(own) <= MOST_IN_SPACE:
        points = np.column_stack([one for one in places if one is not None])
        if len(np.unique(points, axis=0)) == len(own):  # one datum at each place
            return Arrangement.of(name, own, points, 0 * own)
    if times is None or series.max() + 1 == len(own):
        return Arrangement.of(name, own, np.arange(float(len(own)))[:, None], 0 * own)
    return Arrangement.of(name, own, times[:, None], series)


def _split(names: list[str]) -> tuple[list[str], Array | None]:
    """Each name without its time, and those times. Without them all, the names are one series."""
    parts = [_TAGGED.fullmatch(name) or _LAST.fullmatch(name[-80:]) for name in names]
    if not all(parts):
        return [""] * len(names), None
    stems = [
        name[: -len(part[0])] + part[1] + part[3]
        for name, part in zip(names, parts, strict=True)
        if part
    ]
    return stems, _as_positions([part[2] for part in parts if part])


def _as_positions(texts: list[str]) -> Array | None:
    """Numbers, or dates in days. None if any is neither."""
    numbers = np.array([as_number(text) for text in texts])
    return positions(numbers if np.isfinite(numbers).all() else np.char.upper(texts))
