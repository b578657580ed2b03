"""What the emulation stages hold, and the events with which they end."""

from dataclasses import dataclass, field

import numpy as np

from sktorch._core.approximation import Approximation
from sktorch._core.ensemble import Ensemble
from sktorch._diagnostics.chain import Chain
from sktorch._emulation.doubt import Doubt
from sktorch._emulation.failures import Edge
from sktorch._emulation.kernels.dynamics import Dynamics
from sktorch._emulation.targets import Targets
from sktorch._numerics.mixture import Mixture
from sktorch._numerics.multivariate_t import MultivariateT
from sktorch._types import Array, Plain


@dataclass(frozen=True, eq=False)
class Fit:
    """All that defines one emulated posterior."""

    targets: Targets
    learned: Plain
    known: MultivariateT  #: around the calls that matter, for a learner with no variance of its own
    doubt: Doubt
    claimed: float  #: the learner's typical miss where its variance is 1, in units of the noise
    edge: Edge | None  #: if the model has failed anywhere


@dataclass(frozen=True, eq=False)
class Emulation:
    """The emulator, what it learns from, and the population that samples it."""

    beta: float  #: the inverse temperature that would widen the posterior as its doubt does
    population: Array  #: (n, d), draws of the emulated density, which cost no calls
    particles: Ensemble  #: the latest of them at which the model was called
    batches: list[Ensemble]  #: the training set
    dynamics: Dynamics
    failed: Array | None = None  #: (n, d), the latest points at which the model failed
    fit: Fit | None = None
    modes: Mixture | None = None  #: the summits of the emulated density
    misses: Array | None = None  #: (n, k), at the latest fresh calls, over the root of its variance
    overconfidence: float = 1.0  #: their size, over what the learner had claimed
    errors: list[float] = field(default_factory=list)  #: of each round since the best fit leapt
    rounds: int = 0
    searched: bool = False
    restarts: int = 0  #: of the exact stage
    bias_bound: float = np.inf  #: if the fit has passed its latest tests
    tests: Array = field(default_factory=lambda: np.zeros(0))  #: their log weights
    swaps: Array | None = None  #: (k, values), exchanges that lead from one mode to another
    miss: float = np.inf  #: at the latest fresh calls, in units of the noise
    surprise: float = np.inf  #: their misses, over what had been allowed for
    earlier: Approximation | None = None  #: the linear emulator's answer, until this misses less

    @property
    def error(self) -> float:
        return self.errors[-1] if self.errors else np.inf


@dataclass(frozen=True, eq=False)
class Recheck:
    """Repeating a few reused calls, to see that the model is still the same."""

    calls: Ensemble  #: the worst fit first
    repeated: Ensemble


@dataclass(frozen=True, eq=False)
class Learning:
    emulation: Emulation
    #: For the probes, which end the pending batch, the log of the mass that each stands for.
    shares: Array = field(default_factory=lambda: np.zeros(0))


@dataclass(frozen=True, eq=False)
class Freezing:
    """About to train for the last time."""

    emulation: Emulation


@dataclass(frozen=True, eq=False)
class Sampling:
    """Drawing from the frozen emulator."""

    emulation: Emulation
    pool: Chain  #: of its draws, with no values or outputs
    flow: Plain = field(default_factory=dict)  #: a density fitted to the pool
    log_evidence: float = np.nan  #: of the emulator itself
    log_evidence_error: float = np.nan
    calls: list[Ensemble] = field(default_factory=list)  #: at draws of the pool, so far


@dataclass(frozen=True, eq=False)
class Weighing:
    sampling: Sampling
    chain: Chain | None = None  #: the calls so far, resampled
    share: float = 1.0  #: of them that count as effective samples

    @property
    def emulation(self) -> Emulation:
        return self.sampling.emulation


@dataclass(frozen=True, eq=False)
class Sampled:
    sampling: Sampling


@dataclass(frozen=True, eq=False)
class Unweighable:
    """The weights are too poor to correct the draws."""

    sampling: Sampling
    calls: Ensemble
    log_weights: Array


@dataclass(frozen=True, eq=False)
class DelayedAcceptance:
    emulation: Emulation
    trajectories: int
    chain: Chain
    acceptance: float  #: the mean so far
    error: float  #: likewise
    tests: int = 0  #: rounds of Metropolis tests, over which those are means


@dataclass(frozen=True, eq=False)
class Approximate:
    """Sampling the emulator itself, whose bias fresh calls have bounded."""

    emulation: Emulation
    bias_bound: float
    chain: Chain
    log_evidence: float
    log_evidence_error: float


@dataclass(frozen=True, eq=False)
class Handover:
    emulation: Emulation


@dataclass(frozen=True, eq=False)
class Rechecked:
    calls: Ensemble
    covering: bool  #: whether they are spread over the prior as a first batch would be


@dataclass(frozen=True, eq=False)
class Accurate:
    """Within the user's tolerance, or good enough for the model to correct."""

    emulation: Emulation


@dataclass(frozen=True, eq=False)
class Rejected:
    """Delayed acceptance has found the frozen emulator wanting."""

    emulation: Emulation


@dataclass(frozen=True, eq=False)
class Lost:
    """Annealing on the emulator cannot be trusted to find the modes."""

    emulation: Emulation
    rivals: Array  #: (k, d), where the emulator itself suspects some
    anywhere: bool  #: whether others may lie where it suspects none


@dataclass(frozen=True, eq=False)
class Stalled:
    """Not good enough at this temperature, and no longer improving."""

    emulation: Emulation


@dataclass(frozen=True, eq=False)
class Abandoned:
    reason: str


@dataclass(frozen=True, eq=False)
class HandedOver:
    particles: Ensemble
    beta: float
    learned: Plain  #: by the preconditioner
    modes: Mixture | None
