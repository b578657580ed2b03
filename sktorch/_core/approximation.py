"""The emulator's answer for now, with its measured miss counted as noise."""

from dataclasses import dataclass, field

import numpy as np

from sktorch._core.ensemble import Ensemble
from sktorch._types import Array

SAMPLES = 256


@dataclass(frozen=True, eq=False)
class Approximation:
    draws: list[Ensemble]  #: without points, and with ``log_prior`` in natural units
    ess: Array  #: (d,)
    miss: float  #: at the latest fresh calls, in units of the noise; in nats if there are no data
    improving: bool  #: whether more calls would lessen it
    failed_checks: list[str]  #: that the allowance holds
    notes: list[str]
    influence: dict[str, float] = field(default_factory=dict)  #: by group of parameters
    bias_bound: float = np.inf
    log_evidence: float = np.nan
    log_evidence_error: float = np.nan
