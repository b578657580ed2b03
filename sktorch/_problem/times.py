"""Labels as points on an axis: numbers as they are, and dates as seconds."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from typing import Any

import numpy as np

from sktorch._types import Array

_EPOCH = datetime(1970, 1, 1)
_DAYS = (
    *("%Y-%m-%d", "%Y/%m/%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%m-%d-%Y"),
    *("%d-%b-%Y", "%d %b %Y", "%b %d, %Y", "%Y-%m"),
)
_CLOCKS = ("", " %H:%M", " %H:%M:%S", " %H:%M:%S.%f")


@dataclass(frozen=True, eq=False)
class Times:
    values: Array
    kind: str  #: "numbers", "dates" or "dates with a time zone"; only the same kind compare

    def labels(self) -> list[Any]:
        """In one spelling."""
        if self.kind == "numbers":
            return list(self.values.tolist())
        dates = [_EPOCH + timedelta(seconds=value) for value in self.values.tolist()]
        if self.kind != "dates":
            return [str(date.replace(tzinfo=UTC)) for date in dates]
        return [str(date if np.any(self.values % 86400) else date.date()) for date in dates]


def as_times(labels: Sequence[Any]) -> Times | None:
    """None for words, and for dates such as 01/02/2020 that could be read in two ways."""
    return _as_times(tuple(labels))


@lru_cache(8)
def _as_times(labels: tuple[Any, ...]) -> Times | None:
    if all(isinstance(label, int | float) for label in labels):
        texts = [f"{label:.10g}" for label in labels]
        compact = all(re.fullmatch(r"(19|20)\d{6}", text) for text in texts)  # as 20200131
        dates = _dates(texts) if compact else None
        if dates is None:
            return Times(np.array(labels, float), "numbers")
    else:
        dates = _dates([str(label).strip() for label in labels])
    if dates is None or len(zoned := {date.tzinfo is not None for date in dates}) > 1:
        return None
    epoch = _EPOCH.replace(tzinfo=UTC) if True in zoned else _EPOCH
    seconds = np.array([(date - epoch).total_seconds() for date in dates])
    return Times(seconds, "dates with a time zone" if True in zoned else "dates")


def _dates(texts: list[str]) -> list[datetime] | None:
    with suppress(ValueError):
        return [datetime.fromisoformat(text) for text in texts]
    readings = [[_date(text, day) for text in texts] for day in _DAYS if _date(texts[0], day)]
    whole = {tuple(filter(None, dates)) for dates in readings if all(dates)}
    return list(whole.pop()) if len(whole) == 1 else None


def _date(text: str, day: str) -> datetime | None:
    for clock in _CLOCKS if ":" in text else _CLOCKS[:1]:
        with suppress(ValueError):
            return datetime.strptime(text, day + clock)
    return None
