"""``ies_drop_conflicts``: the data that no draw of the prior comes near."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from sktorch._types import Array


@dataclass(frozen=True, eq=False)
class Conflicts:
    """As in PEST++, a datum conflicts if its range with noise misses the range of the outputs.

    The arrays are over the outputs.
    """

    values: Array  #: NaN where there is no datum to drop
    std: Array  #: of the noise; 0 where PEST++ adds none
    sides: Array  #: -1 or 1 for an inequality
    sigmas: float  #: if above 0, each range is so many standard deviations about its mean

    def __call__(self, outputs: Array) -> Array:
        """The conflicting data's places, from the ``outputs`` (n, size) at draws of the prior."""
        if self.sigmas > 0:
            mean, spread = outputs.mean(axis=0), self.sigmas * outputs.std(axis=0, ddof=1)
            lowest, highest = mean - spread, mean + spread
            reach = self.sigmas * self.std
        else:
            lowest, highest = outputs.min(axis=0), outputs.max(axis=0)
            # In place of n random draws of the noise, the usual size of the largest.
            reach = special.ndtri(0.5 ** (1 / len(outputs))) * self.std
        too_high = (lowest > self.values + reach) & (self.sides <= 0)
        too_low = (highest < self.values - reach) & (self.sides >= 0)
        return np.flatnonzero(too_high | too_low)
