"""Keeping draws at the posterior: the chain after its burn-in, thinned to a bounded size."""

from dataclasses import replace

import numpy as np

from sktorch._problem.prior import Prior
from sktorch._stages import verdict
from sktorch._state import Chain, State
from sktorch._types import Array

_ENOUGH_DRAWS = 32
_OUTPUT_BUDGET = 2e7  # floats; long data vectors get fewer draws
_BRIDGE_TERMS = 32


def _recent(step: int, chain: Chain) -> bool:
    return step > chain.burn_in * chain.steps


def extended(chain: Chain, state: State, moved: Array, prior: Prior) -> Chain:
    """The chain after one more step, which left the particles as they are in ``state``."""
    steps, particles = chain.steps + 1, state.particles
    chain = replace(chain, steps=steps, last_moved=np.where(moved, steps, chain.last_moved))
    if steps % chain.thin:
        return chain
    affordable = min(_ENOUGH_DRAWS, _OUTPUT_BUDGET / particles.outputs.size)
    capacity = max(affordable, 2 * verdict.MIN_DRAWS, 4 * state.n_effective / len(particles))
    pairs = [*zip(chain.kept_steps, chain.draws, strict=True), (steps, particles)]
    pairs = [(step, draw) for step, draw in pairs if _recent(step, chain)]
    thin = chain.thin * (2 if len(pairs) > capacity else 1)
    kept = {step: draw for step, draw in pairs if step % thin == 0}
    chain = replace(chain, thin=thin, kept_steps=list(kept), draws=list(kept.values()))
    return verdict.checked(chain, prior)


def bridged(chain: Chain, at_posterior: Array, at_proposals: Array | None = None) -> Chain:
    """The chain with one more set of terms for the evidence."""
    old = chain.bridge
    recent = sum(_recent(step, chain) for step in old.steps)
    start = len(old.steps) - min(recent, _BRIDGE_TERMS - 1)
    bridge = replace(
        old,
        steps=[*old.steps[start:], chain.steps],
        at_posterior=[*old.at_posterior[start:], at_posterior],
        at_proposals=old.at_proposals
        if at_proposals is None
        else [*old.at_proposals[start:], at_proposals],
    )
    return replace(chain, bridge=bridge)
