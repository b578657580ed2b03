"""What the stage holds from round to round. Its fit is made afresh each time, and is not kept."""

from dataclasses import dataclass, field

from sktorch._core.answer import Answer
from sktorch._types import Array


@dataclass(frozen=True, eq=False)
class Runs:
    """One round's calls of a stochastic model."""

    points: Array  #: (n, d)
    outputs: Array  #: (n, width), NaN where a call failed
    measured: Array  #: (n, m), at the observed data and with a draw of their noise; or (n, 0)


@dataclass(frozen=True, eq=False)
class Progress:
    """The posterior that one fit gave."""

    n_calls: int
    mean: Array  #: (d,)
    std: Array  #: (d,)
    bias_bound: float  #: of a model's average; inf for a model whose run the data are


@dataclass(frozen=True, eq=False)
class Simulating:
    """Calling a stochastic model ever nearer to the posterior."""

    runs: list[Runs]
    relevance: Array  #: of each of their calls, and then of each pending one, from 0 to 1
    population: Array  #: (J, d), from which the calls are drawn: somewhat wider than the posterior
    progress: list[Progress] = field(default_factory=list)
    answer: Answer | None = None  #: once more calls would not serve the user's goal
    final_for: list[float] = field(default_factory=list)  #: that n_effective and tolerance
