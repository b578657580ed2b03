"""The draws kept at the posterior: the chain after its burn-in, thinned to a bounded size."""

from dataclasses import dataclass, field, replace

import numpy as np

from sktorch._core.ensemble import MAX_FLOATS, Ensemble
from sktorch._types import Array

MIN_DRAWS = 4  # per particle; fewer show no autocorrelation and no drift
_ENOUGH_DRAWS = 32


@dataclass(frozen=True, eq=False)
class Bridge:
    """Log ratios of the posterior to a density whose log normalizer is ``offset``."""

    steps: list[int] = field(default_factory=list)
    at_posterior: list[Array] = field(default_factory=list)
    at_proposals: list[Array] = field(default_factory=list)
    offset: float = 0.0
    offset_error: float = 0.0


@dataclass(frozen=True, eq=False)
class Chain:
    """The draws at the posterior, and what the checks made of them."""

    last_moved: Array  #: the step at which each particle last moved
    min_steps: int = 0  #: before the checks begin
    mixing: float = 0.0  #: the effective samples that each particle must give
    burn_in: float = 0.0  #: the share of the steps that is discarded
    steps: int = 0
    thin: int = 1
    kept_steps: list[int] = field(default_factory=list)
    draws: list[Ensemble] = field(default_factory=list)
    ess: Array | None = None  #: (d,), once there are enough draws
    failed_checks: list[str] = field(default_factory=list)
    bridge: Bridge = field(default_factory=Bridge)

    def is_recent(self, step: int) -> bool:
        return step > self.burn_in * self.steps


def extended(chain: Chain, particles: Ensemble, moved: Array, n_effective: int) -> Chain:
    """The chain after one more step, which ended at ``particles``."""
    steps = chain.steps + 1
    chain = replace(chain, steps=steps, last_moved=np.where(moved, steps, chain.last_moved))
    if steps % chain.thin:
        return chain
    affordable = min(_ENOUGH_DRAWS, MAX_FLOATS / (particles.outputs.size or 1))
    capacity = max(affordable, 2 * MIN_DRAWS, 4 * n_effective / len(particles))
    pairs = [*zip(chain.kept_steps, chain.draws, strict=True), (steps, particles)]
    pairs = [(step, draw) for step, draw in pairs if chain.is_recent(step)]
    thin = chain.thin * (2 if len(pairs) > capacity else 1)
    kept = {step: draw for step, draw in pairs if step % thin == 0}
    return replace(chain, thin=thin, kept_steps=list(kept), draws=list(kept.values()))
