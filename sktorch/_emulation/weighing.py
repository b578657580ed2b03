"""Exact samples in one round: call the model at the emulator's draws, and resample by w = p / p̃.

The draws are nearly independent already, so no call is spent on mixing. The evidence is the
emulator's own times the mean of w. Weights are poor if few of them matter, or if the largest follow
a Pareto tail too heavy to have a reliable mean.

Reference: Vehtari, Simpson, Gelman, Yao and Gabry, "Pareto smoothed importance sampling".
"""

from dataclasses import replace

import numpy as np

from sktorch._core.ensemble import Ensemble
from sktorch._core.setup import Setup
from sktorch._core.state import State
from sktorch._diagnostics import checks
from sktorch._diagnostics.chain import Bridge
from sktorch._emulation import accuracy, sampling, training
from sktorch._emulation.phases import Sampling, Unweighable, Weighing
from sktorch._numerics.weights import effective_fraction, normalized, pareto_shape, systematic
from sktorch._types import Array, Rng

_HEAVY = 0.7  # a Pareto shape, from the reference
_MATERIAL = 10  # times the mean weight, below which no one draw can mislead
_FEWEST = 128  # calls, from which the weights can be judged
_MARGIN = 1.08  # for chance in the weights, since a second round costs more than a few calls


def propose(setup: Setup, state: State[Weighing], rng: Rng) -> State[Weighing | Sampling]:
    phase = state.phase.sampling
    pool, made = phase.pool, sum(map(len, phase.calls))
    if checks.failed(pool, sampling.goal(state, phase)):  # the user has raised the goal
        return state.entering(phase)
    needed = max(1 / (1 / max(state.n_effective, 1) - sampling.shortfall(pool).max()), _FEWEST)
    share = state.phase.share if made else _expected_share(phase.emulation.error)
    n = 16 * int(np.ceil(max(_MARGIN * needed / share - made, 1) / 16))
    points = sampling.pooled(pool)
    for calls in phase.calls:
        points = points[~np.isin(points[:, 0], calls.points[:, 0])]
    if not len(points):
        return state.entering(replace(sampling.begin(phase.emulation), calls=phase.calls))
    n = min(setup.batch_size if setup.fixed_batches else n, len(points))
    return setup.proposing(state, sampling.stratified(points, n, rng))


def _expected_share(error: float) -> float:
    """Of the calls that count after resampling, for log weights of this spread."""
    error = min(error, 0.5)
    return float(1 / (np.exp(error**2) + 0.8 * error))


def absorb(
    setup: Setup, state: State[Weighing], evaluated: Ensemble, rng: Rng
) -> State[Weighing | Unweighable]:
    phase = state.phase.sampling
    emulation, calls = phase.emulation, Ensemble.concatenate([*phase.calls, evaluated])
    log_weights = training.log_weights(setup, state.frame, emulation, calls)
    if not phase.calls:
        state = state.opening("exact", 1.0)
    error, shape = accuracy.error(log_weights), pareto_shape(log_weights)
    state = state.recording(
        steps=len(phase.calls) + 1,
        acceptance=accuracy.expected_acceptance(log_weights),
        emulator_error=error,
        pareto_k=shape,
    )
    emulation = replace(
        training.remembering(setup, emulation, evaluated), errors=[*emulation.errors, error]
    )
    if _are_poor(log_weights, shape):
        return state.entering(Unweighable(replace(phase, emulation=emulation), calls, log_weights))
    chosen = rng.permutation(systematic(log_weights, rng))
    independent = len(calls) ** 2 / np.sum(np.bincount(chosen) ** 2)
    bridge = Bridge(
        [0], [log_weights[chosen]], [log_weights], phase.log_evidence, phase.log_evidence_error
    )
    chain = replace(sampling.as_chain(phase.pool, calls[chosen], independent), bridge=bridge)
    if len(calls) < _FEWEST:
        chain = replace(chain, ess=None)
    emulation = replace(emulation, particles=chain.draws[0])
    phase = replace(phase, emulation=emulation, calls=[*phase.calls, evaluated])
    return state.entering(Weighing(phase, chain, float(independent / len(calls))))


def _are_poor(log_weights: Array, shape: float) -> bool:
    if not np.isfinite(log_weights).any() or effective_fraction(log_weights) < accuracy.USABLE:
        return True
    # The shape takes no account of scale, so weights that are all near 1 can have any.
    return bool(shape > _HEAVY and len(log_weights) * normalized(log_weights).max() > _MATERIAL)
