"""What a run hands back."""

import os
from functools import cached_property
from pathlib import Path

import numpy as np

from sktorch._problem import layout
from sktorch._results import summary
from sktorch._results.record import Record
from sktorch._storage.results import load_record, save_record
from sktorch._types import Array, Plain


class Result:
    """Posterior samples, with the run's verdict on them. ``result[name]`` selects by name."""

    def __init__(self, record: Record) -> None:
        self._record = record
        #: Equally weighted samples in natural units, ``(n, d)``.
        self.samples: Array = record.samples
        #: The label of each column of ``samples``.
        self.names: list[str] = record.description.names
        #: At each sample, ``(n,)``, with the Gaussian's normalizing constant.
        self.log_likelihood: Array = record.log_likelihood
        #: Each parameter's effective sample size, ``(d,)``; NaN if the run made no checks.
        self.ess: Array = record.ess
        #: The log of the marginal likelihood; NaN where no valid estimate exists.
        self.log_evidence: float = record.log_evidence
        #: Its standard error.
        self.log_evidence_error: float = record.log_evidence_error
        #: Whether the run reached the posterior and passed its checks.
        self.converged: bool = not record.doubts
        #: Why it has not converged, and anything else that its user should know.
        self.warnings: list[str] = [*record.doubts, *record.notes]
        #: Every call of the model, whatever for.
        self.n_calls: int = record.tally.calls
        #: The batches of calls that had to follow one another.
        self.n_rounds: int = record.tally.rounds
        #: The calls that failed, and were given zero likelihood.
        self.n_failed: int = sum(record.tally.failures.values())
        #: Wall time spent on the ``"model"``, on ``"training"`` and on ``"other"`` work.
        self.seconds: dict[str, float] = {
            kind: record.tally.seconds.get(kind, 0.0) for kind in ("model", "training", "other")
        }
        #: One dict per level, and per window of the final stage.
        self.history: list[Plain] = [dict(row) for row in record.history]

    @cached_property
    def predictions(self) -> Array | None:
        """The model's output at each sample, ``(n, *data.shape)``; None without data."""
        data = self._record.description.data
        if data is None:
            return None
        blocks = [outputs[:, : data.size] for outputs in self._record.outputs]
        return np.concatenate([np.empty((0, data.size)), *blocks]).reshape(-1, *data.shape)

    @cached_property
    def derived(self) -> dict[str, Array]:
        """The model's derived quantities at each sample, by name."""
        shapes = self._record.description.derived
        width = layout.width(shapes)
        blocks = [outputs[:, outputs.shape[1] - width :] for outputs in self._record.outputs]
        return layout.split(shapes, np.concatenate([np.empty((0, width)), *blocks]))

    def __getitem__(self, name: str) -> Array:
        """Samples of a parameter ``(n,)``, a block ``(n, size)`` or a derived quantity."""
        named = layout.split(self._record.description.parameters, self.samples) | self.derived
        if name in named:
            return named[name]
        if name in self.names:
            return self.samples[:, self.names.index(name)]
        raise KeyError(f"No parameter is named {name!r}; there are {list(named)}.")

    def summary(self, *, max_rows: int | None = 20) -> str:
        """The verdict, the cost, and a table of estimates. Long blocks are cut to ``max_rows``."""
        return summary.summarize(self._record, self.derived, max_rows)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write everything to one file of plain data."""
        save_record(self._record, Path(path).expanduser())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Result":
        """Open a saved result, or the checkpoint of a live or stopped run. No model is needed."""
        return cls(load_record(Path(path).expanduser()))

    def __repr__(self) -> str:
        verdict = "converged" if self.converged else "not converged"
        return f"<Result: {len(self.samples)} samples of {len(self.names)} parameters, {verdict}>"
