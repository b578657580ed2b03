"""Reading format 2. Its emulator comes back untrained with its calls, and its search restarts."""

from collections.abc import Callable
from types import SimpleNamespace as Old
from typing import Any

import numpy as np

from sktorch._search.phases import Search
from sktorch._storage import version3
from sktorch._types import Plain


def _search(items: Plain) -> Search[Any]:
    """Whatever batch is pending gets screened, and ascents then go on from where they were."""
    old = Old(**items)
    starts = np.vstack([old.starts, *(ascent.peak.mean for ascent in old.ascents)])
    inert = np.zeros_like(old.inert)
    return Search(
        old.caller, starts, old.spread, old.n_draws, None, inert, "screening", max(old.owed, 1)
    )


RECORDS: dict[str, Callable[[Plain], Any]] = {
    **version3.RECORDS,
    **dict.fromkeys(["Ascent", "Dynamics", "LogLikelihood"], version3.as_is),
    "FirstDraws": version3.learning,
    "Search": _search,
}
