"""The plain data behind a result."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from sktorch._core.adequacy import Adequacy
from sktorch._core.answer import Answer
from sktorch._core.calls import Calls, Round, finished_rounds, with_outputs
from sktorch._core.description import Description
from sktorch._core.ensemble import Ensemble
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
    best: Array | None = None  #: the values with the highest posterior density seen
    log_prior: Array | None = None  #: of the samples, in natural units and up to a constant
    log: list[Round] = field(default_factory=list)
    answer: Answer | None = None  #: if the draws are the emulator's own
    adequacy: Adequacy | None = None  #: if the residuals could be judged
    discrepancy: Array | None = None  #: (n, 2 P), its scales at each sample, if there is one
    widening: float = 1.0  #: the root of the highest temperature that it has given a data set

    @property
    def verdict(self) -> str:
        if not self.failed_checks:
            return "converged"
        is_usable = self.answer is not None and not self.answer.failed_checks
        return "approximate" if is_usable else "not converged"

    @property
    def calls(self) -> list[Calls]:
        """Those whose outputs are kept."""
        return with_outputs(self.log)

    @property
    def rounds(self) -> list[Round]:
        """The finished ones, as far back as the log goes."""
        return finished_rounds(self.log)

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
    def scales(self) -> dict[str, Array]:
        """Of any discrepancy, by name, each (n,)."""
        columns = () if self.discrepancy is None else self.discrepancy.T
        return dict(zip(self.description.scale_names, columns, strict=True))

    @property
    def derived(self) -> dict[str, Array]:
        width = layout.width(self.description.derived)
        blocks = [d.outputs[:, d.outputs.shape[1] - width :] for d in self.draws]
        return layout.split(
            self.description.derived, np.concatenate([np.empty((0, width)), *blocks])
        )
