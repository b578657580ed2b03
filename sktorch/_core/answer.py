"""The emulator's own samples, with all that the verdict needs to know of them."""

from dataclasses import dataclass, field

import numpy as np

from sktorch._core.ensemble import Ensemble
from sktorch._types import Array


@dataclass(frozen=True, eq=False)
class Answer:
    """With a finite ``bias_bound`` it may be converged. Otherwise it is at best approximate."""

    draws: list[Ensemble]  #: without points, and with ``log_prior`` in natural units
    ess: Array  #: (d,)
    rmse: float  #: at fresh calls, in units of the noise; in nats if there are no data
    improving: bool  #: whether more calls would lessen that
    failed_checks: list[str]
    notes: list[str]
    influence: dict[str, float] = field(default_factory=dict)  #: by group of parameters
    bias_bound: float = np.inf
    log_evidence: float = np.nan
    log_evidence_error: float = np.nan
    n_called: int = 0  #: the first samples, whose outputs are the model's own
    made_at: int = -1  #: the calls that the run had made toward its goal
    coverage: float = np.nan  #: of 90% intervals, where a stochastic model's calls were the data
    widening: float = 1.0  #: the factor by which such a model's samples have been widened
