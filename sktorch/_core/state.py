"""All that a run knows, as plain data. A state is never changed: each step makes a new one."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, Generic, TypeVar, cast

import numpy as np

from sktorch._core.answer import Answer
from sktorch._core.calls import Round
from sktorch._core.outcome import Outcome
from sktorch._problem.noise.widening import Widening
from sktorch._problem.space import Frame
from sktorch._types import Array, Plain

Phase = TypeVar("Phase", covariant=True)
Next = TypeVar("Next")


@dataclass(frozen=True, eq=False)
class Batch:
    """Proposed points. The model is called only on those inside the prior's support."""

    points: Array
    values: Array
    log_prior: Array
    log_ratio: Array  #: the Hastings term of each proposal
    seeds: Array | None = None  #: of a stochastic model, if they do not follow from the round

    def among(self, rows: Array) -> Batch:
        """With only these ``rows``."""
        arrays = self.points[rows], self.values[rows], self.log_prior[rows], self.log_ratio[rows]
        return Batch(*arrays, None if self.seeds is None else self.seeds[rows])

    @property
    def inside(self) -> Array:
        return np.isfinite(self.log_prior)


@dataclass(frozen=True, eq=False)
class Late:
    """The calls that an asynchronous run left out there when it closed a round."""

    batch: Batch
    roles: Array  #: (n,), that they will have in the emulator's next batch
    draws: Array  #: (n,), the seeds of their requests there


@dataclass(frozen=True, eq=False)
class Waiting:
    """What was pending, while the model is called at the samples of an approximate answer."""

    batch: Batch | None
    saved: Plain | None  #: its outputs so far

    @property
    def outcome(self) -> Outcome | None:
        return None if self.saved is None else Outcome.restored([self.saved])


@dataclass(frozen=True, eq=False)
class Tally:
    calls: int = 0
    rounds: int = 0
    failures: dict[str, int] = field(default_factory=dict)  #: by cause
    example: str = ""  #: the first failure
    seconds: dict[str, float] = field(default_factory=dict)
    drawn: int = 0  #: calls at draws of the prior
    ascents: int = 0  #: local ones, in search of modes
    repeats: int = 0  #: calls to check the model on resuming; apart, so that no decision sees them
    #: Calls that only ``max_calls`` sees: trials of the model, and those at an answer's samples.
    aside: int = 0
    next_trial: int = 0  #: the first round whose failures may be repeated, to see if they recur
    retries: int = 0  #: of each failure: the user's, or our own once one of those did not
    asynchronous: bool = False  #: whether any round was


@dataclass(frozen=True, eq=False)
class State(Generic[Phase]):
    """What every stage has, around the ``phase`` that holds the current stage's own data."""

    entropy: int
    frame: Frame
    phase: Phase
    n_effective: int = 500
    tolerance: float = 0.0  #: on the bias of the emulator's own samples; 0 for exact ones
    absorbed: int = 0  #: batches so far; it selects the random streams, with ``turns``
    turns: int = 0  #: steps since then that proposed nothing
    pending: Batch | None = None
    halted: str = ""  #: why the run cannot go on
    unresolved: bool = False  #: whether the search met more modes than it could count
    revisited: bool = False  #: whether a call far better than the samples has been followed up
    spread: Array = field(default_factory=lambda: np.ones(1))  #: of each output over the prior
    best: Array | None = None  #: the values with the highest posterior density so far
    best_density: float = -np.inf
    best_log_likelihood: float = -np.inf
    history: list[Plain] = field(default_factory=list)  #: for people; no decision reads it
    notes: list[str] = field(default_factory=list)
    tally: Tally = field(default_factory=Tally)
    log_prior: Array | None = None  #: of a finished run's samples, in natural units
    log: list[Round] = field(default_factory=list)
    answer: Answer | None = None  #: of a stopped run, until its next step
    waiting: Waiting | None = None
    widening: Widening | None = None  #: of a robust discrepancy; the setup's problem follows it
    late: Late | None = None  #: until they join the next batch

    @property
    def batch(self) -> Batch:
        """The pending batch, for those who absorb it."""
        assert self.pending is not None
        return self.pending

    def entering(self, phase: Next) -> State[Next]:
        return replace(cast(Any, self), phase=phase)

    def noting(self, note: str | None) -> State[Phase]:
        """With a warning for the user, given once."""
        return replace(self, notes=[*self.notes, note]) if note and note not in self.notes else self

    def opening(self, stage: str, beta: float, **entries: object) -> State[Phase]:
        """With a new row of history."""
        row = {"stage": stage, "beta": beta, "n_calls": self.tally.calls, **entries}
        return replace(self, history=[*self.history, row])

    def recording(self, **entries: object) -> State[Phase]:
        """With entries added to the last row of history."""
        row = self.history[-1] | {"n_calls": self.tally.calls, **entries}
        return replace(self, history=[*self.history[:-1], row])
