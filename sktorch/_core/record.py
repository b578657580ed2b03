"""The plain data behind a result."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from sktorch._core.approximation import Approximation
from sktorch._core.calls import Calls
from sktorch._core.description import Description
from sktorch._core.ensemble import Ensemble
from sktorch._core.ledger import Round
from sktorch._core.state import Tally
from sktorch._problem import layout
from sktorch._types import Array, Plain


@dataclass(frozen=True, eq=False)
class Record:
    description: Description
    draws: list[Ensemble]  #: successive states of the same particles
    ess: Array
    log_evidence: float
    log_evidence_error: float
    beta: float
    failed_checks: list[str]
    notes: list[str]
    history: list[Plain]
    tally: Tally
    exact: bool = True  #: false for the emulator's own draws
    bias_bound: float = 0.0
    calls: list[Calls] = field(default_factory=list)
    best: Array | None = None  #: the values with the highest posterior density seen
    log_prior: Array | None = None  #: of the samples, in natural units and up to a constant
    ledger: list[Round] = field(default_factory=list)
    approximation: Approximation | None = None  #: if the draws are those of one

    @property
    def verdict(self) -> str:
        if not self.failed_checks:
            return "converged"
        return (
            "approximate"
            if self.approximation and not self.approximation.failed_checks
            else "not converged"
        )

    @cached_property
    def samples(self) -> Array:
        return np.concatenate([np.empty((0, len(self.ess))), *(draw.values for draw in self.draws)])

    @cached_property
    def quantiles(self) -> Array:
        """(3, d), as the prior's are."""
        return np.quantile(self.description.unwrapped(self.samples), [0.16, 0.5, 0.84], axis=0)

    @property
    def log_likelihood(self) -> Array:
        return np.concatenate([[], *(draw.log_likelihood for draw in self.draws)])

    @property
    def predictions(self) -> Array:
        """Flattened, (n, size)."""
        size = 0 if self.description.data is None else self.description.data.size
        return np.concatenate([np.empty((0, size)), *(d.outputs[:, :size] for d in self.draws)])

    @property
    def derived(self) -> dict[str, Array]:
        width = layout.width(self.description.derived)
        blocks = [d.outputs[:, d.outputs.shape[1] - width :] for d in self.draws]
        return layout.split(
            self.description.derived, np.concatenate([np.empty((0, width)), *blocks])
        )
