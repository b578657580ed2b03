"""What the search holds, and the event with which it ends."""

from dataclasses import dataclass, field
from typing import Generic, Literal, TypeVar

import numpy as np

from sktorch._core.ensemble import Ensemble
from sktorch._numerics.mixture import Mixture
from sktorch._search.ascent import Ascent
from sktorch._types import Array

Caller = TypeVar("Caller")


@dataclass(frozen=True, eq=False)
class Search(Generic[Caller]):
    """The phase: its ascents, and which kind of batch comes next."""

    caller: Caller  #: what the search interrupted, which it hands back untouched
    starts: Array  #: (n, d), of the next wave
    spread: Array  #: (m,), of each output over the prior
    n_draws: int  #: of the modes that it finds, at the end
    known: Ensemble | None  #: samples that the caller has; only other modes then need draws
    inert: Array  #: (d,), the parameters that the model has been seen to ignore
    step: Literal["screening", "climbing", "swapping", "measuring", "drawing"] = "climbing"
    owed: int = 0  #: calls to screen before the next wave
    screened: int = 0  #: so far
    ascents: list[Ascent] = field(default_factory=list)  #: under way, or ended at a mode
    started: int = 0
    roughness: float = 0.0  #: across the prior, judged by the first slopes
    waves: int = 0  #: after the first
    log_mass: float = -np.inf  #: of the modes known before this wave
    calls: Ensemble | None = None  #: the best of its own, and the latest that failed
    swaps: Array | None = None  #: (k, values), exchanges that leave the best fit as good
    changes: Array | None = None  #: (d, width), the outputs that each parameter can change


@dataclass(frozen=True, eq=False)
class Searched(Generic[Caller]):
    """The event: the modes that were found."""

    caller: Caller
    modes: Mixture | None  #: None if every ascent failed
    log_mass: float  #: of them all
    calls: Ensemble | None  #: the best on the way, and the latest that failed
    draws: Ensemble | None  #: of ``modes``, unless the caller knew them all
    endless: bool = False  #: whether new modes were still turning up
    swaps: Array | None = None
