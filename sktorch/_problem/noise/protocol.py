"""What the sampler asks of any kind of noise."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from sktorch._types import Array, Rng

if TYPE_CHECKING:
    from sktorch._problem.noise.gaussian import Noise


@dataclass(frozen=True, eq=False)
class Observed:
    """The m data that are not missing."""

    columns: Array  #: (m,), their places among the model's outputs
    data: Array  #: (m,)
    n_outputs: int  #: with the missing data, but without derived quantities

    def residuals(self, outputs: Array) -> Array:
        """Prediction minus data, (n, m), from ``outputs`` (n, width)."""
        if len(self.columns) == outputs.shape[1]:
            return outputs - self.data
        residuals = outputs.take(self.columns, axis=1)
        residuals -= self.data
        return residuals

    def failed(self, outputs: Array) -> Array:
        """Whether each row of ``outputs`` lacks a finite prediction of some datum, (n,)."""
        return np.asarray(~np.isfinite(outputs)[:, self.columns].all(axis=1))


class NoiseModel(ABC):
    """Methods take natural ``values`` (n, d) and the model's ``outputs`` (n, width).

    The defaults are those of Gaussian noise about the prediction.
    """

    #: The noise itself, if it is Gaussian and depends on no parameter.
    known: "Noise | None" = None
    #: Whether a sample keeps a draw of the data, since a result cannot hold the user's function.
    keeps_replicates = False
    #: Whether the likelihood may depend on the predictions at missing data.
    sees_missing = False

    def __init__(self, observed: Observed) -> None:
        self.observed = observed

    def check(self, values: Array) -> None:  # noqa: B027
        """Let a faulty noise function raise before the first model call."""

    @abstractmethod
    def score(self, values: Array, outputs: Array, rng: Rng | None) -> tuple[Array, Array]:
        """The log-likelihood (n,); and with ``rng``, the noise as an ``Ensemble`` keeps it."""

    def log_likelihood(self, values: Array, outputs: Array) -> Array:
        """Just as it was stated, (n,). ``score`` may put a steep wall in place of a zero."""
        return self.score(values, outputs, None)[0]

    @abstractmethod
    def levels(self, values: Array, outputs: Array) -> Array:
        """The standard deviations, as an array that broadcasts to (n, m)."""

    @abstractmethod
    def typical(self, values: Array, outputs: Array) -> "Noise":
        """One Gaussian of about the size that the noise has at these points, to whiten by."""

    def standardized(self, values: Array, outputs: Array) -> tuple[Array, Array]:
        """The residuals of K ``outputs``, whitened by the noise at each of n ``values``, (n, K, m).

        Also the logs of the scales that whiten them, (n, m). Both are NaN unless the noise is
        Gaussian there, with parameters to learn, and with scales that the outputs do not change.
        """
        white = np.full((len(values), len(outputs), len(self.observed.data)), np.nan)
        return white, white[:, 0]

    def chi_squared(self, log_likelihood: Array, kept: Array) -> Array | None:
        """From what ``score`` gave, (n,). None unless the noise is Gaussian and that tells it."""
        return None

    def mean_residuals(self, values: Array, outputs: Array) -> Array | None:
        """Expected minus observed data, (n, m). None if the noise has no mean or variance."""
        return self.observed.residuals(outputs)

    def moments(self, values: Array, outputs: Array) -> tuple[Array, Array]:
        """Of each datum alone: its expected residual (n, m), and its level, (n or 1, m or 1)."""
        return self.observed.residuals(outputs), self.levels(values, outputs)

    def check_moments(self, values: Array) -> None:  # noqa: B027
        """Raise or warn, before the first model call, unless those describe the noise."""

    def measured(self, values: Array, outputs: Array, rng: Rng) -> Array:
        """One draw of the data at each point, (n, m)."""
        kept = self.score(values, outputs, rng)[1]
        if self.keeps_replicates:
            return kept
        predictions = outputs[:, self.observed.columns]
        white = rng.standard_normal(predictions.shape)
        return predictions + (self.known.colour(white) if self.known else kept * white)

    def has_ranges(self, values: Array) -> bool:
        """Whether some data are targets that a prediction must lie within."""
        return False

    def drawn(self, place: int, values: Array, predictions: Array, rng: Rng) -> Array | None:
        """Data like those of the set at this ``place``, for ``predictions`` (n, ...) of any shape.

        None unless the user has given that set's noise as a distribution.
        """
        return None

    def fingerprint(self, values: Array, width: int) -> list[Array]:
        """Numbers by which a checkpoint tells this noise from another."""
        observed = self.observed
        ripple = 2 + np.sin(np.arange(len(observed.data)))
        outputs = np.zeros((len(values), width))
        outputs[:, observed.columns] = observed.data * (1 - ripple / 30) + ripple / 300
        return [np.fmax(self.log_likelihood(values, outputs), -1e100)]
