"""All that a run knows, as plain data. A state is never changed: each step makes a new one.

These classes and their fields are the checkpoint format. A change to them needs a new format
version and a migration.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from sktorch._emulator.surrogate import Dynamics
from sktorch._emulator.targets import Targets
from sktorch._ensemble import Ensemble
from sktorch._numerics.mixture import Mixture
from sktorch._problem.prior import Frame
from sktorch._types import Array, Plain


@dataclass(frozen=True, eq=False)
class Batch:
    """Proposed points. The model is called only on those inside the prior's support."""

    points: Array
    values: Array
    log_prior: Array
    log_ratio: Array  #: the Hastings term of each proposal

    @property
    def inside(self) -> Array:
        return np.isfinite(self.log_prior)


@dataclass(frozen=True, eq=False)
class Walk:
    """The Metropolis steps at one temperature."""

    learned: Plain  #: by the preconditioner
    step_size: float = 1.0
    references: list[Plain] = field(default_factory=list)  #: by the kernel, one per fold
    separated: bool = False  #: whether the particles form separate clusters
    mixtures: list[Mixture] = field(default_factory=list)  #: for jumps, one per fold
    visited: list[Array] = field(default_factory=list)  #: recent positions, each (J, d)
    acceptance: list[float] = field(default_factory=list)  #: of each step since the last restart
    correlation: Array | float = 1.0  #: the product of the steps' autocorrelations


@dataclass(frozen=True, eq=False)
class Bridge:
    """Log ratios of the posterior to a density whose log normalizer is ``offset``."""

    steps: list[int] = field(default_factory=list)
    at_posterior: list[Array] = field(default_factory=list)
    at_proposals: list[Array] = field(default_factory=list)
    offset: float = 0.0
    offset_error: float = 0.0


@dataclass(frozen=True, eq=False)
class Chain:
    """The draws at the posterior, and what the checks made of them."""

    last_moved: Array  #: the step at which each particle last moved
    min_steps: int = 0  #: before the checks begin
    mixing: float = 0.0  #: the effective samples that each particle must give
    burn_in: float = 0.0  #: the share of the steps that is discarded
    steps: int = 0
    thin: int = 1
    kept_steps: list[int] = field(default_factory=list)
    draws: list[Ensemble] = field(default_factory=list)
    ess: Array | None = None  #: (d,)
    doubts: list[str] = field(default_factory=list)
    bridge: Bridge = field(default_factory=Bridge)
    next_jump: int = 0


@dataclass(frozen=True, eq=False)
class Learning:
    """The emulator, what it learns from, and the particles that live on it."""

    swarm: Array = field(default_factory=lambda: np.zeros((0, 0)))
    batches: list[Ensemble] = field(default_factory=list)
    targets: Targets | None = None
    learned: Plain | None = None
    dynamics: Dynamics | None = None
    error: float = np.inf  #: on the latest batch
    errors: list[float] = field(default_factory=list)  #: on each batch at beta = 1
    acceptances: list[float] = field(default_factory=list)  #: expected from each of those
    evidence: tuple[float, float] = (np.nan, np.nan)  #: the frozen emulator's own, and its error
    moves: int = 0  #: trajectories between two calls of the exact stage
    thaws: int = 0
    retreats: int = 0


@dataclass(frozen=True, eq=False)
class Tally:
    calls: int = 0
    rounds: int = 0
    failures: dict[str, int] = field(default_factory=dict)  #: by cause
    example: str = ""  #: the first failure
    seconds: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class State:
    entropy: int
    frame: Frame
    n_effective: int = 500
    stage: str = "prior"
    turn: int = 0  #: batches absorbed; it selects the random streams
    beta: float = 0.0
    ensemble: Ensemble | None = None
    pending: Batch | None = None
    walk: Walk | None = None
    chain: Chain | None = None
    learning: Learning | None = None  #: while an emulator is in use
    drawn: int = 0  #: from the prior
    probed: str = ""  #: the stage that the test for a stochastic model interrupted
    halted: str = ""  #: why the run cannot go on
    history: list[Plain] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    tally: Tally = field(default_factory=Tally)

    # For the stages, each of which knows which of the optional fields are there.

    @property
    def particles(self) -> Ensemble:
        assert self.ensemble is not None
        return self.ensemble

    @property
    def current_walk(self) -> Walk:
        assert self.walk is not None
        return self.walk

    @property
    def current_chain(self) -> Chain:
        assert self.chain is not None
        return self.chain

    @property
    def batch(self) -> Batch:
        assert self.pending is not None
        return self.pending

    @property
    def emulation(self) -> Learning:
        assert self.learning is not None
        return self.learning

    def noting(self, note: str | None) -> State:
        """With a warning for the user, given once."""
        return replace(self, notes=[*self.notes, note]) if note and note not in self.notes else self

    def opening(self, stage: str, **entries: object) -> State:
        """With a new row of history."""
        row = {"stage": stage, "beta": self.beta, "n_calls": self.tally.calls, **entries}
        return replace(self, history=[*self.history, row])

    def recording(self, **entries: object) -> State:
        """With entries added to the last row of history."""
        row = self.history[-1] | {"n_calls": self.tally.calls, **entries}
        return replace(self, history=[*self.history[:-1], row])
