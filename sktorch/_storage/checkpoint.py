"""A run on disk: what problem it is, its state, and the outputs so far for its pending batch."""

import itertools
import time
import uuid
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from sktorch._core.description import Description
from sktorch._core.outcome import Outcome
from sktorch._core.state import State
from sktorch._errors import CheckpointError, SktorchWarning
from sktorch._own_files import APPLICATION_ID, application_id
from sktorch._storage import database
from sktorch._storage.codec import Encoder
from sktorch._storage.locks import locked
from sktorch._types import Array, Plain

_INTERVAL = 0.9  # seconds between commits for a fast model, leaving a tenth for the write
_SLOW_CALL = 0.04  # seconds; a commit takes a few thousandths


@dataclass(frozen=True, eq=False)
class _OnDisk:
    state: State
    finished: Array
    seconds: float

    @staticmethod
    def of(state: State, outcome: Outcome | None) -> "_OnDisk":
        if outcome is not None:
            return _OnDisk(state, outcome.finished.copy(), outcome.seconds)
        waiting = 0 if state.pending is None else state.pending.inside.sum()
        return _OnDisk(state, np.zeros(waiting, bool), 0.0)

    @property
    def count(self) -> int:
        return int(np.count_nonzero(self.finished))


@dataclass(frozen=True, eq=False)
class Saved:
    description: Description
    signature: Plain
    state: State
    outcome: Outcome | None


def saved_run(documents: dict[str, Any], path: Path) -> Saved:
    if not {"problem", "state", "writer"} <= set(documents):
        what = "a saved result, not a checkpoint" if "result" in documents else "damaged or empty"
        raise CheckpointError(f"{path} is {what}.")
    return Saved(**documents["problem"], state=documents["state"], outcome=outcome_of(documents))


def outcome_of(documents: dict[str, Any]) -> Outcome | None:
    parts = [documents[name] for name in sorted(documents) if name.startswith("outputs")]
    return Outcome.restored(parts) if parts else None


class Checkpoint:
    def __init__(self, path: Path) -> None:
        self.path = path.expanduser().resolve()
        self._encoder, self._name = Encoder(), uuid.uuid4().hex
        self._last_writer: str | None = None
        self._saved: _OnDisk | None = None
        self._signature: Plain = {}
        self._due = 0.0
        self.workers = 0, 0  #: busy, and in all, for whoever reads the file while the run goes on
        self._saved_workers = self.workers
        if not database.has_locks(self.path.parent):
            warnings.warn(
                f"The file system of {self.path} has no POSIX locks, so it is used without them. "
                "Make sure that only one run at a time has this checkpoint.",
                SktorchWarning,
                stacklevel=5,
            )

    def load(self) -> Saved | None:
        documents = database.read(self.path) if self.path.exists() else {}
        if not documents:
            return None
        saved = saved_run(documents, self.path)
        self._last_writer, self._saved = documents["writer"], _OnDisk.of(saved.state, saved.outcome)
        self._signature = saved.signature
        return saved

    def create(self, description: Description, signature: Plain, state: State) -> None:
        with locked(self.path):
            if self.path.exists() and database.read(self.path):
                raise self._overtaken()
            with database.replacing(self.path) as transaction:
                transaction.put("writer", self._name)
                transaction.put("problem", {"description": description, "signature": signature})
                transaction.put("state", state, self._encoder)
        self._saved, self._signature = _OnDisk.of(state, None), signature

    @contextmanager
    def _writing(self) -> Iterator[database.Transaction]:
        with database.writing(self.path) as transaction:
            if transaction.get("writer") not in (self._last_writer, self._name):
                raise self._overtaken()
            transaction.put("writer", self._name)
            yield transaction

    def _overtaken(self) -> CheckpointError:
        return CheckpointError(
            f"Another sampler has written to {self.path} since this one opened it. "
            "Make a new Sampler to continue from there."
        )

    def claim(self) -> None:
        """Find out now, rather than after costly calls, whether the file can be written."""
        with self._writing():
            pass

    def describe(self, description: Description) -> None:
        """Replace the description of the problem, and keep its signature."""
        with self._writing() as transaction:
            transaction.put("problem", {"description": description, "signature": self._signature})

    def offer(self, state: State, outcome: Outcome | None) -> None:
        """Save at once after a slow call, and otherwise about once a second."""
        saved, slow = self._saved if self._saved and self._saved.state is state else None, False
        if outcome is not None:
            calls = int(np.count_nonzero(outcome.finished)) - (saved.count if saved else 0)
            slow = outcome.seconds - (saved.seconds if saved else 0) > _SLOW_CALL * calls > 0
        if slow or time.monotonic() >= self._due:
            self.save(state, outcome)

    def save(self, state: State, outcome: Outcome | None) -> None:
        start, now = time.monotonic(), _OnDisk.of(state, outcome)
        before = self._saved if self._saved and self._saved.state is state else None
        rows = np.flatnonzero(now.finished & ~before.finished if before else now.finished)
        if before and not len(rows) and self.workers == self._saved_workers:
            return
        self._saved = None  # if this write is interrupted, the next one starts afresh
        with self._writing() as transaction:
            if before is None:
                transaction.drop("outputs")
                transaction.put("state", state, self._encoder)
            if self.workers != self._saved_workers:
                transaction.put("workers", list(self.workers))
            if outcome is not None and len(rows):
                transaction.put(f"outputs {now.count:09d}", outcome.saved(rows))
        self._saved, self._due = now, start + _INTERVAL
        self._saved_workers = self.workers


def set_aside(path: Path) -> Path:
    """Rename a checkpoint that no run is using, with the journal of an interrupted write."""
    names = (path.with_stem(f"{path.stem}-{number}") for number in itertools.count(1))
    free = next(name for name in names if not name.exists())
    if application_id(path) not in (None, APPLICATION_ID):
        raise CheckpointError(f"{path} is another program's database. Give another --checkpoint.")
    with locked(path):
        with suppress(FileNotFoundError):
            Path(f"{path}-journal").rename(f"{free}-journal")
        return path.rename(free)
