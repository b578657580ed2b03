"""What the stages of the linear emulator hold, and the events with which they end."""

from dataclasses import dataclass, field

import numpy as np

from sktorch._core.ensemble import Ensemble
from sktorch._diagnostics.chain import Chain
from sktorch._numerics.multivariate_t import MultivariateT
from sktorch._types import Array


@dataclass(frozen=True, eq=False)
class Regression:
    """The calls that it learns from, and how it did on the latest before it saw them."""

    #: Without their values, which would double the memory. The oldest may lack their forecasts.
    batches: list[Ensemble]
    seeds: list[Array]  #: of the draw of the prior that each call was moved from; -1 if none
    particles: Ensemble  #: the latest batch, whole
    weights: Array | None = None  #: of the kernels, where their tuning last stopped
    misses: list[float] = field(default_factory=list)  #: of each round, in units of the noise
    calls: list[int] = field(default_factory=list)  #: made by the end of each
    surprise: float = np.inf  #: the latest miss, over what had been allowed for
    failing: float = 0.0  #: the share of the latest calls that failed
    bias_bound: float = np.inf
    log_evidence: float = np.nan
    log_evidence_error: float = np.nan


@dataclass(frozen=True, eq=False)
class Claim:
    """What the emulator says of the pending batch."""

    seeds: Array
    predictions: Array  #: (n, m)
    scaling: Array  #: (m, k), from a miss to the axes on which noise and allowance sum to 1
    allowed: float  #: the mean square that the allowance gives on those axes
    log_ratio: Array  #: of the prior to the density drawn from; NaN if that has no formula


@dataclass(frozen=True, eq=False)
class Regressing:
    regression: Regression
    claim: Claim | None = None


@dataclass(frozen=True, eq=False)
class Concluded:
    """The state's approximation is the answer, for as long as the user's goal stays the same."""

    regression: Regression
    n_effective: int
    tolerance: float


@dataclass(frozen=True, eq=False)
class Correcting:
    """Exact samples, by tpCN about the emulator's posterior."""

    regression: Regression
    directions: Array  #: (r, d), orthonormal; across them the reference is the prior
    reference: MultivariateT  #: along them
    particles: Ensemble | None = None
    chain: Chain | None = None
    step_size: float = 0.7
    acceptance: float = 0.0  #: the mean so far


@dataclass(frozen=True, eq=False)
class Learned:
    """More calls would not improve it, or need not."""

    regression: Regression


@dataclass(frozen=True, eq=False)
class Outgrown:
    """There are now calls enough for a learner that is not linear."""

    regression: Regression
