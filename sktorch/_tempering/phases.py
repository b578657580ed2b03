"""What the tempering stages hold, and the events with which they end."""

from dataclasses import dataclass, field
from typing import Any

from sktorch._core.ensemble import Ensemble
from sktorch._diagnostics.chain import Chain
from sktorch._numerics.mixture import Mixture
from sktorch._types import Array, Plain


@dataclass(frozen=True, eq=False)
class Starts:
    """Calls from which a search could climb."""

    points: Array  #: (n, d), the local maxima of the levels so far
    ranks: Array  #: (n,), of each within its level
    recent: list[Ensemble]  #: this level's calls, without their outputs


@dataclass(frozen=True, eq=False)
class Level:
    """The particles at one temperature, with what carries over to the next."""

    particles: Ensemble
    beta: float
    visited: list[Array]  #: recent positions, each (J, d), to which proposals are fitted
    step_size: float = 1.0
    number: int = 0  #: of levels so far
    most_steps: int = 0  #: that any level has needed
    is_tested: bool = False  #: whether the model has been tested for randomness
    lagging: int = 0  #: levels in a row that ended before the particles had arrived
    starts: Starts | None = None  #: for the search, until it has been made
    modes: Mixture | None = None  #: that the search has found


@dataclass(frozen=True, eq=False)
class Proposals:
    """The fits from which Metropolis steps are proposed."""

    learned: Plain  #: by the preconditioner
    separated: bool = False  #: whether the particles form separate clusters
    references: list[Plain] = field(default_factory=list)  #: by the kernel, one per fold
    mixtures: list[Mixture] = field(default_factory=list)  #: for jumps, one per fold


@dataclass(frozen=True, eq=False)
class Transport:
    """About to choose the next temperature."""

    level: Level


@dataclass(frozen=True, eq=False)
class KalmanStep:
    """Waiting for the model at the transported particles."""

    level: Level
    proposals: Proposals
    next_beta: float


@dataclass(frozen=True, eq=False)
class Mutation:
    """Correcting the particles of one level by MCMC."""

    level: Level
    proposals: Proposals
    acceptance: list[float] = field(default_factory=list)  #: of each step
    correlation: Array | float = 1.0  #: the product of the steps' autocorrelations
    log_densities: list[Array] = field(default_factory=list)  #: the log densities after each step


@dataclass(frozen=True, eq=False)
class Annealed:
    """At β = 1, with no draws kept yet. The paper's method ends here."""

    level: Level
    is_corrected: bool = True  #: by a kernel; without one the run ends here too


@dataclass(frozen=True, eq=False)
class Posterior:
    """Sampling at β = 1, and keeping the draws."""

    level: Level
    proposals: Proposals
    chain: Chain
    acceptance: list[float] = field(default_factory=list)  #: of this window's kernel steps
    window_start: int = 0
    next_jump: int = 0
    jump_acceptance: list[float] = field(default_factory=list)  #: of the first few
    surrogate: Any = None  #: the state of the ``Surrogate``, while it is in use
    surrogate_acceptance: list[float] = field(default_factory=list)  #: the acceptance of its steps
    calls: list[Ensemble] = field(default_factory=list)  #: the latest, for it to learn from
    step: str = "kernel"  #: the kind that is pending: "kernel", "jump" or "guided"


@dataclass(frozen=True, eq=False)
class RandomnessTest:
    """Repeating a few calls, to see whether the model is stochastic."""

    interrupted: Transport | Mutation | Annealed | Posterior

    @property
    def level(self) -> Level:
        """That of the phase which it interrupted."""
        return self.interrupted.level


@dataclass(frozen=True, eq=False)
class Transported:
    """The particles have been carried to the next temperature."""

    level: Level
    proposals: Proposals


@dataclass(frozen=True, eq=False)
class Mutated:
    """The level is finished."""

    level: Level
