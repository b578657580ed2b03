"""Reading format 2. Its emulator comes back untrained with its calls, and its search restarts."""

from collections.abc import Callable
from types import SimpleNamespace as Old
from typing import Any

import numpy as np

from sktorch._emulation import phases as e
from sktorch._emulation.kernels.dynamics import Dynamics
from sktorch._search.phases import Search
from sktorch._storage import schema
from sktorch._tempering.phases import Posterior
from sktorch._types import Plain


def _emulation(items: Plain) -> e.Emulation:
    old = Old(**items)
    return e.Emulation(
        old.beta,
        old.population,
        old.particles,
        old.batches,
        Dynamics(np.eye(old.population.shape[1])),
        old.failed,
        modes=old.modes,
        rounds=old.rounds,
        searched=old.searches > 0,
    )


def _search(items: Plain) -> Search[Any]:
    """Whatever batch is pending gets screened, and ascents then go on from where they were."""
    old = Old(**items)
    starts = np.vstack([old.starts, *(ascent.peak.mean for ascent in old.ascents)])
    inert = np.zeros_like(old.inert)
    return Search(
        old.caller, starts, old.spread, old.n_draws, None, inert, "screening", max(old.owed, 1)
    )


def _posterior(items: Plain) -> Posterior:
    return schema.RECORDS["Posterior"](items | {"guide": None, "guided": []})


def _learning(items: Plain) -> e.Learning:
    return e.Learning(items["emulation"])


RECORDS: dict[str, Callable[[Plain], Any]] = {
    **schema.RECORDS,
    **dict.fromkeys(["Ascent", "Dynamics", "LogLikelihood", "Residuals"], lambda i: Old(**i)),
    **dict.fromkeys(["FirstDraws", "Learning"], _learning),
    "Emulation": _emulation,
    "Posterior": _posterior,
    "Search": _search,
}
