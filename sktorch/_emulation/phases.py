"""What the emulator's stages hold, and the events with which they end."""

from dataclasses import dataclass, field

import numpy as np

from sktorch._core.answer import Answer
from sktorch._core.ensemble import Ensemble
from sktorch._diagnostics.chain import Chain
from sktorch._emulation.calls import Evaluations, Requests
from sktorch._emulation.errors import FreshErrors
from sktorch._emulation.fit import Fit
from sktorch._emulation.kernels.dynamics import Dynamics
from sktorch._emulation.samplers.low_rank import LowRankKernel
from sktorch._emulation.umbrella import Umbrella
from sktorch._emulation.validation import Validation
from sktorch._numerics.mixture import Mixture
from sktorch._types import Array, Plain


@dataclass(frozen=True, eq=False)
class Emulation:
    """The emulator at any size: its calls, its fit, and how its fits have done."""

    log: list[Evaluations]  #: the calls that worked, round by round: the training set
    particles: Ensemble  #: the latest draws at which the model was called, and worked
    population: Array  #: (n, d), draws that follow a nonlinear fit, which cost no calls
    is_linear: bool = False  #: whether the linear learner is in use
    failures: list[Evaluations] = field(default_factory=list)  #: without values or outputs
    fit: Fit | None = None
    n_fits: int = 0
    validations: list[Validation] = field(default_factory=list)
    progress_start: int = 0  #: the first of those that count; a far better fit starts them anew
    errors: FreshErrors = field(default_factory=FreshErrors)
    bias_bound: float = np.inf  #: if the present fit has been accepted
    beta: float = 0.0  #: the inverse temperature that would widen the posterior as its error does
    dynamics: Dynamics | None = None  #: of the population's HMC
    modes: Mixture | None = None  #: of the emulated posterior
    swaps: Array | None = None  #: (k, values), exchanges that lead from one mode to another
    searched: bool = False
    restarts: int = 0  #: of learning, after it had seemed to be over
    earlier: "Emulation | None" = None  #: the linear one that this replaced, until this errs less

    @property
    def batches(self) -> list[Ensemble]:
        """The training set, without the requests."""
        return [one.calls for one in self.log]

    @property
    def progress(self) -> list[Validation]:
        """The validations by which it is judged whether learning still gains."""
        return self.validations[self.progress_start :]

    @property
    def log_weight_sd(self) -> float:
        """The latest measured error in the log density, in nats."""
        return self.progress[-1].log_weight_sd if self.progress else np.inf


@dataclass(frozen=True, eq=False)
class Recheck:
    """Repeating a few reused calls, to see that the model is still the same."""

    calls: Ensemble  #: the worst fit first
    repeated: Ensemble


@dataclass(frozen=True, eq=False)
class Learning:
    """Fitting, and testing each fit on the calls that it chooses."""

    emulation: Emulation
    requests: Requests | None = None  #: for the pending batch, if a fit chose it
    may_be_last: bool = False  #: whether that batch is expected to earn the tolerance


@dataclass(frozen=True, eq=False)
class Sampling:
    """Drawing from the frozen emulator; and for exact samples, resampling calls at those draws."""

    emulation: Emulation
    chains: Chain | None = None  #: of HMC on the emulator, with no values or outputs
    flow: Plain = field(default_factory=dict)  #: a density fitted to their draws
    is_mixed: bool = False  #: whether the draws have passed their checks
    log_evidence: float = np.nan  #: of the emulator itself
    log_evidence_error: float = np.nan
    requests: Requests | None = None  #: for the pending batch
    made: list[Evaluations] = field(default_factory=list)  #: at its draws, so far
    resampled: Chain | None = None  #: those calls, by their weights
    effective_share: float = 1.0  #: of them
    umbrella: Umbrella | None = None  #: under which the chains run
    states: Array | None = None  #: (J, d), where they stand, once they have begun


@dataclass(frozen=True, eq=False)
class ExactChain:
    """MCMC on the model itself, from the emulator's proposals. Its state is the particles."""

    emulation: Emulation
    chain: Chain
    kernel: LowRankKernel | None = None  #: for the linear emulator; any other proposes by HMC
    acceptance: float = 0.0  #: the mean so far
    log_weight_sd: float = 0.0  #: likewise


@dataclass(frozen=True, eq=False)
class Answered:
    """The emulator's own samples are the result."""

    emulation: Emulation
    answer: Answer | None  #: None while the model is being called at an approximate one's samples
    #: The n_effective and tolerance for which no better can be had, if the answer falls short.
    final_for: list[float] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class Handover:
    """Calling the model at draws of a poor emulator, for the ordinary kernel to go on from."""

    emulation: Emulation


@dataclass(frozen=True, eq=False)
class Rechecked:
    """The reused calls are still right."""

    calls: Ensemble
    covering: bool  #: whether they are spread over the prior as a first batch would be


@dataclass(frozen=True, eq=False)
class Learned:
    """The fit is within the user's tolerance, or as good as it will get and usable."""

    emulation: Emulation


@dataclass(frozen=True, eq=False)
class NeedsSearch:
    """Annealing on the emulator cannot be trusted to find the modes."""

    emulation: Emulation
    rivals: Array  #: (k, d), where the emulator itself suspects some
    anywhere: bool  #: whether others may lie where it suspects none


@dataclass(frozen=True, eq=False)
class Stalled:
    """Too poor to use, and no longer improving."""

    emulation: Emulation


@dataclass(frozen=True, eq=False)
class Abandoned:
    """Nothing could be learned."""

    reason: str


@dataclass(frozen=True, eq=False)
class HandedOver:
    """The ordinary kernel can go on from these particles."""

    particles: Ensemble
    beta: float
    learned: Plain  #: by the preconditioner
    modes: Mixture | None
