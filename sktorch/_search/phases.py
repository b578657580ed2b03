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
    caller: Caller  #: what the search interrupted, which it hands back untouched
    starts: Array  #: (n, d), of the next wave
    spread: Array  #: (m,), of each output over the prior
    n_draws: int  #: of the modes that it finds, at the end
    known: float  #: a log density; unless a mode is higher, the caller needs no draws
    inert: Array  #: (d,), the parameters that the model has been seen to ignore
    step: Literal["screening", "climbing", "measuring", "drawing"] = "climbing"
    owed: int = 0  #: calls to screen before the next wave
    screened: int = 0  #: so far
    ascents: list[Ascent] = field(default_factory=list)  #: under way, or ended at a summit
    started: int = 0
    hills: float = 0.0  #: across the prior, judged by the first slopes
    waves: int = 0  #: after the first
    log_mass: float = -np.inf  #: of the modes known before this wave
    calls: Ensemble | None = None  #: the best of its own, and the latest that failed


@dataclass(frozen=True, eq=False)
class Searched(Generic[Caller]):
    caller: Caller
    modes: Mixture | None  #: None if every ascent failed
    log_mass: float  #: of them all
    calls: Ensemble  #: the best on the way, and the latest that failed
    draws: Ensemble | None  #: of ``modes``, unless the caller knew one as high
    endless: bool = False  #: whether new modes were still turning up
