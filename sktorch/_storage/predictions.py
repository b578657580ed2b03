"""The finished calls of ``Result.predict``, kept as they arrive so that it can be resumed."""

import time
from pathlib import Path

import numpy as np

from sktorch._core.outcome import Outcome
from sktorch._errors import ChangedProblemError, CheckpointError
from sktorch._storage import database
from sktorch._storage.checkpoint import outcome_of
from sktorch._storage.sources import check_sources
from sktorch._types import Array

ANOTHER_FILE = "Choose another checkpoint file."
_INTERVAL = 1.0  # seconds


class PredictionFile:
    """``values`` (n, d) are the samples, and ``sources`` the fingerprints of the model's files."""

    def __init__(self, path: Path, values: Array, sources: dict[str, str]) -> None:
        self.path, self._due = path, 0.0
        documents = database.read(self.path) if self.path.exists() else {}
        if documents and "samples" not in documents:
            raise CheckpointError(f"{path} holds a run or a result. {ANOTHER_FILE}")
        if documents and not np.array_equal(documents["samples"], values):
            raise ChangedProblemError(f"{path} holds predictions at other samples.", ANOTHER_FILE)
        self.outcome = outcome_of(documents)
        if self.outcome is None:
            with database.replacing(self.path) as transaction:
                transaction.put("samples", values)
                transaction.put("sources", sources)
        else:  # format 3 has no sources
            check_sources(documents.get("sources", {}), sources, path, "predictions", ANOTHER_FILE)
        self._saved = self.outcome.finished.copy() if self.outcome else np.zeros(len(values), bool)

    def offer(self, outcome: Outcome) -> None:
        if time.monotonic() > self._due:
            self.save(outcome)

    def save(self, outcome: Outcome) -> None:
        finished = outcome.finished.copy()
        if len(rows := np.flatnonzero(finished & ~self._saved)):
            with database.writing(self.path) as transaction:
                transaction.put(f"outputs {finished.sum():09d}", outcome.saved(rows))
            self._saved, self._due = finished, time.monotonic() + _INTERVAL
