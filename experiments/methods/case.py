"""One run of the grid, and what a method hands back for it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from experiments.problems.benchmark import Array, Benchmark


@dataclass(frozen=True)
class Case:
    problem: str
    method: str
    seed: int = 0
    size: int | None = None  #: particles per parameter; None for the method's own choice
    steps: str | None = None  #: "fixed" or "adaptive", for the paper's methods
    n_effective: int = 500
    n_particles: int | None = None
    max_calls: int | None = None
    data_seed: int | None = None  #: for fresh data in place of the stored ones


@dataclass(frozen=True)
class Answer:
    samples: Array
    weights: Array | None = None
    details: dict[str, Any] = field(default_factory=dict)


#: The last argument is the time cap in seconds.
Method = Callable[[Benchmark, Case, float], Answer]
