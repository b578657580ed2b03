"""The calls that the emulator has asked for, each with its role and the fit that chose it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sktorch._core.ensemble import Ensemble
from sktorch._types import Array

TEST = "test"  #: a plain draw of the emulated posterior, by which its bias is measured
EXPLORE = "explore"  #: a point in its tails, chosen for a large predictive variance
EXACT = "exact"  #: a draw that importance resampling may make an exact sample
SAMPLE = "sample"  #: one of an approximate answer's own samples
REPEAT = "repeat"  #: of the best call, to see that the model is not stochastic
LATE = "late"  #: one that an earlier fit chose, and that was still out when its round was closed
LATE_DRAW = "late draw"  #: likewise, a draw of the prior
TRAIN = "train"  #: any other, which is only learned from


@dataclass(frozen=True, eq=False)
class Requests:
    """Why each of n points is called. All the arrays are (n,)."""

    roles: Array
    fit_ids: Array  #: of the fit that chose it, or -1
    log_emulated: Array  #: that fit's log-likelihood there; NaN if its draws cannot be weighed
    log_shares: Array  #: of the emulated posterior's mass, which an exploring call stands for
    seeds: Array  #: of the draw of the prior that the linear emulator moved there, or -1

    @staticmethod
    def of(
        role: str,
        n: int,
        fit_id: int = -1,
        log_emulated: Array | float = np.nan,
        log_shares: Array | float = np.nan,
        seeds: Array | int = -1,
    ) -> "Requests":
        """For ``n`` points with one role."""
        columns = role, fit_id, log_emulated, log_shares, seeds
        return Requests(*(np.full(n, column) for column in columns))

    def __getitem__(self, rows: Array) -> "Requests":
        return Requests(*(array[rows] for array in vars(self).values()))

    @staticmethod
    def concatenate(parts: Sequence["Requests"]) -> "Requests":
        """One after another."""
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        return Requests(*map(np.concatenate, columns))


@dataclass(frozen=True, eq=False)
class Evaluations:
    """Calls that have been made, beside the requests for them."""

    calls: Ensemble
    requests: Requests

    @staticmethod
    def for_training(calls: Ensemble) -> "Evaluations":
        """For calls that no fit chose."""
        return Evaluations(calls, Requests.of(TRAIN, len(calls)))

    def __len__(self) -> int:
        return len(self.calls)

    def where(self, chosen: Array) -> "Evaluations":
        """By a mask (n,). If it takes every row the arrays are shared, and so are saved once."""
        return self if chosen.all() else Evaluations(self.calls[chosen], self.requests[chosen])

    @property
    def log_weights(self) -> Array:
        """The log of the true likelihood over the emulated one, (n,). -inf where unknown."""
        ratios = self.calls.log_likelihood - self.requests.log_emulated
        return np.where(np.isfinite(ratios), ratios, -np.inf)
