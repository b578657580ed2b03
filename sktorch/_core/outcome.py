"""What has come back from the model for one batch."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import Enum, auto

import numpy as np

from sktorch._types import Array, Plain

NOT_FINITE = "returned NaN or infinity"
RAISED = "raised an error"
TIMED_OUT = "timed out"
LOST = "lost its worker"
MISSHAPEN = "returned an output that does not match the data"
STARVED = "ran out of memory"


class Need(Enum):
    """Which of a batch's unfinished calls the run must wait for."""

    ALL = auto()
    UNKNOWN = auto()  #: too few are back to tell
    NO_MORE = auto()


@dataclass(frozen=True)
class Failure:
    cause: str
    detail: str = ""

    def describe(self, point: str) -> str:
        return f"The model {self.cause} at {point}.\n{self.detail}".strip()


@dataclass(eq=False)
class Outcome:
    """Filled in row by row, in any order, as calls finish."""

    outputs: Array  #: (n, width); NaN for a failed call
    calls: Array  #: (n,), the calls spent on each row, retries included
    finished: Array  #: (n,)
    failures: dict[int, Failure] = field(default_factory=dict)
    seconds: float = 0.0  #: of the model's own time, summed over workers

    @staticmethod
    def waiting(n: int, width: int) -> Outcome:
        return Outcome(np.full((n, width), np.nan), np.zeros(n, np.int64), np.zeros(n, bool))

    @property
    def n_calls(self) -> int:
        return int(self.calls.sum())

    def record(self, rows: Array, outputs: Array | Failure, seconds: float = 0.0) -> None:
        if isinstance(outputs, Failure):
            self.failures |= dict.fromkeys(rows.tolist(), outputs)
        else:
            self.outputs[rows] = outputs
        self.calls[rows] += 1
        self.seconds += seconds
        self.finished[rows] = True  # last, so that an interrupt leaves no half-written row

    def failure(self, row: int) -> Failure:
        return self.failures.get(row, Failure(NOT_FINITE))

    def among(self, rows: Array) -> Outcome:
        """That of a batch which has only these ``rows``."""
        places = enumerate(rows.tolist())
        failures = {k: self.failures[row] for k, row in places if row in self.failures}
        arrays = self.outputs[rows], self.calls[rows], self.finished[rows]
        return Outcome(*arrays, failures, self.seconds)

    def saved(self, rows: Array | None = None) -> Plain:
        """Some finished ``rows``, or all of them, as plain data."""
        rows = np.flatnonzero(self.finished) if rows is None else rows
        failed = {row: self.failures[row] for row in rows.tolist() if row in self.failures}
        return {
            "rows": rows,
            "outputs": self.outputs[rows],
            "calls": self.calls.copy(),
            "failures": [[row, failure.cause, failure.detail] for row, failure in failed.items()],
        }

    @staticmethod
    def restored(parts: list[Plain]) -> Outcome:
        """From all that was ``saved`` of it, in order."""
        outcome = Outcome.waiting(len(parts[0]["calls"]), parts[0]["outputs"].shape[1])
        for part in parts:
            outcome.record(part["rows"], part["outputs"])
            outcome.calls = part["calls"].copy()
            outcome.failures |= {row: Failure(*failure) for row, *failure in part["failures"]}
        return outcome
