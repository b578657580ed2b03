"""What the one loop asks of either way to sample an emulated posterior."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Protocol

from sktorch._emulation.calls import Evaluations, Requests
from sktorch._emulation.errors import FreshErrors
from sktorch._emulation.phases import Sampling
from sktorch._types import Array, Rng

SAMPLES = 256  # of an approximate answer, at least


@dataclass(frozen=True, eq=False)
class Draws:
    """Of an emulated posterior, in random order."""

    points: Array  #: (n, d)
    predictions: Array  #: (n, m), of the observed data; or of a plain log-likelihood, (n, 1)
    ess: Array  #: (d,)
    seeds: Array  #: (n,), as requests have them
    prior_conflict: float = 1.0  #: the chance that data from the prior would pull them so far
    failed_checks: list[str] = field(default_factory=list)
    influence: dict[str, float] = field(default_factory=dict)  #: on the data, by group

    def __getitem__(self, rows: Array) -> "Draws":
        points = self.points[rows]
        return replace(
            self, points=points, predictions=self.predictions[rows], seeds=self.seeds[rows]
        )


#: From c quantities at the training calls (N, c), and at held-out calls (K, c) for their scale, to
#: their predictions at the held-out calls (K, c) and at some draws (n, c).
Regression = Callable[[Array, Array], tuple[Array, Array]]


class EmulatorSampler(Protocol):
    """For the present fit of one emulation. Nothing here calls the model."""

    def batch_size(self) -> int:
        """The calls of a round of learning, unless the user has fixed them."""

    def expected_error(self) -> float:
        """In the log density at a typical draw, in nats."""

    def requests(self, n: int, n_tests: int, rng: Rng) -> tuple[Array, Requests]:
        """The points (n, d) to call next, of which at least ``n_tests`` are tests."""

    def fresh_errors(self, fresh: Evaluations) -> FreshErrors:
        """At good calls that the fit has not seen."""

    def predicted(self, rng: Rng) -> tuple[Array, Array]:
        """A few hundred rough draws (n, d), and their predictions of the observed data, (n, m)."""

    def is_truncated(self) -> bool:
        """Whether a tail ends where the fit is unsure."""

    def failure_bound(self, points: Array | None = None) -> float:
        """On the bias from draws where the model may fail: typical ones, or these ``points``."""

    def independent(self, phase: Sampling, n: int, rng: Rng) -> tuple[Array, Requests]:
        """Up to ``n`` draws of the frozen emulator for the exact stage, none of them called yet."""

    def accepted(self, phase: Sampling, n_effective: int, rng: Rng) -> Draws:
        """The samples of the very density that was tested."""

    def widened(self, rng: Rng) -> Draws:
        """The samples with the fit's whole error counted as noise."""

    def regression(
        self, log: list[Evaluations], usable: Array, held: Evaluations, draws: Draws, rng: Rng
    ) -> Regression:
        """To learn other outputs from the ``usable`` (N,) calls in ``log``, with this learner."""
