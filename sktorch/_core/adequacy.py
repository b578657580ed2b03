"""What the residuals say of the stated noise."""

from dataclasses import dataclass, field

from sktorch._types import Array

LEVEL = "level"
CORRELATION = "correlation"  #: along the data's own coordinates
TREND = "trend"  #: the same, in the order of the predictions
SPREAD = "spread"
GROWTH = "growth"  #: likewise
TAILS = "tails"


@dataclass(frozen=True)
class Check:
    """One test of one data set's residuals."""

    name: str | None  #: of the data set
    kind: str
    size: float  #: of the departure, in the measure that ``describe`` names
    chance: float  #: that the stated noise would give one so large
    has_failed: bool = False

    def describe(self) -> str:
        """As a clause about the residuals."""
        tails = "heavy tails, with " * self.has_failed
        return {
            LEVEL: f"they are {self.size:.2g} times as large",
            CORRELATION: f"neighbours are correlated by {self.size:.2f}",
            TREND: f"those of like predictions are correlated by {self.size:.2f}",
            SPREAD: f"their spread changes by a factor of {self.size:.2g} along the data",
            GROWTH: f"their spread changes by a factor of {self.size:.2g} with the prediction",
            TAILS: f"they have {tails}an excess kurtosis of {self.size:.2g}",
        }[self.kind]


@dataclass(frozen=True, eq=False)
class Adequacy:
    """Of a run whose residuals could be judged."""

    overconfidence: Array  #: (d,), the factor by which each standard deviation is too small
    residuals: Array  #: (size,), of one sample, whitened; NaN where nothing was measured
    checks: list[Check] = field(default_factory=list)

    @property
    def failed(self) -> list[Check]:
        return [check for check in self.checks if check.has_failed]
