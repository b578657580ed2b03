"""The temperatures by which a robust discrepancy widens the posterior."""

from dataclasses import dataclass

import numpy as np

from sktorch._types import Array


@dataclass(frozen=True, eq=False)
class Widening:
    """Each data set's log-likelihood ℓ(outputs) becomes ℓ(outputs) / T + (1 - 1 / T) ℓ(anchor).

    So the temperature T widens the model's parameters, while the scales of the noise and of the
    discrepancy stay as well known as they were. Freed too, those would widen it tenfold more.

    Adding covariance along the model's slopes alone would be tighter for a linear model. But it
    leaves the terms of second order at full weight, and on real data those then bend the posterior
    and cut it short.
    """

    temperatures: Array  #: (P,), at least 1, for each process
    n_updates: int = 0
    anchor: Array | None = None  #: (width,), the mean outputs

    @staticmethod
    def none(n_processes: int) -> "Widening":
        """That leaves the likelihood as it is."""
        return Widening(np.ones(n_processes))
