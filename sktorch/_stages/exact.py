"""Delayed acceptance: chains that are exactly invariant for the true posterior.

The emulator is frozen. A kernel that is reversible for the emulated posterior p̃ takes x to x', the
model is called once, and x' is accepted with probability min(1, w(x') / w(x)), where w = p / p̃.
The evidence is the emulator's own, which costs no calls, times the mean of w under p̃.
"""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from sktorch._emulator import judgement
from sktorch._ensemble import Ensemble
from sktorch._numerics.bridge import log_normalizer
from sktorch._numerics.chains import step_correlation
from sktorch._numerics.mixture import fit_mixture
from sktorch._numerics.weights import refilled
from sktorch._parts.affine import AffinePreconditioner
from sktorch._stages import draws, learn, teaching, verdict, walking
from sktorch._stages.setup import Setup
from sktorch._state import Bridge, Chain, State
from sktorch._types import Array, Rng

_MOVES = (4, 40)  # the fewest and most trajectories between two calls
_DECORRELATED = 0.1
_EVIDENCE_DRAWS, _EVIDENCE_BATCHES = 8, 32  # in swarms
_MAX_THAWS = 2
_MIXING, _BURN_IN = 1.5, 0.15  # the chains start from the emulated posterior, which is close


def propose(setup: Setup, state: State, rng: Rng) -> State:
    if state.chain is None:
        state = learn.annealed(setup, state, rng, lessons=2)
        if state.learning is None:
            return state
        state = _frozen(setup, state, rng)
        return setup.proposing(state, learn.spaced(state.emulation.swarm, _n_chains(setup, state)))
    learning, current = state.emulation, state.particles.points
    assert learning.dynamics is not None
    surrogate = setup.surrogate(state)
    points = surrogate.move(current, 1.0, learning.dynamics, learning.moves, rng)[0]
    log_ratio = surrogate.log_density(current, 1.0) - surrogate.log_density(points, 1.0)
    return setup.proposing(state, points, log_ratio)


def absorb(setup: Setup, state: State, evaluated: Ensemble, rng: Rng) -> State:
    if state.chain is None:
        return _started(setup, state, evaluated, rng)
    error = judgement.error(learn.log_weights(setup, state, evaluated))
    state, moved, acceptance = walking.metropolis(state, evaluated, rng)
    chain = draws.bridged(state.current_chain, learn.log_weights(setup, state, state.particles))
    chain = draws.extended(chain, state, moved, setup.problem.prior)
    row, steps = state.history[-1], chain.steps
    state = state.recording(
        steps=steps,
        acceptance=row["acceptance"] + (acceptance - row["acceptance"]) / steps,
        emulator_error=row["emulator_error"] + (error - row["emulator_error"]) / steps,
    )
    learning = replace(teaching.remembering(setup, state.emulation, evaluated), error=error)
    state = replace(state, chain=chain, learning=learning)
    return _thawed(state) if _is_failing(state) else state


def _n_chains(setup: Setup, state: State) -> int:
    """A larger goal is reached in fewer rounds with more chains."""
    if setup.fixed_batches:
        return setup.batch_size
    return int(np.clip(64 * round(state.n_effective / 128), setup.batch_size, setup.swarm_size))


def _started(setup: Setup, state: State, evaluated: Ensemble, rng: Rng) -> State:
    """The first batch is drawn from the emulated posterior itself, and is its last test."""
    ratios = learn.log_weights(setup, state, evaluated)
    state = state.opening("exact", steps=0, acceptance=0.0, emulator_error=judgement.error(ratios))
    state = replace(state, learning=teaching.remembering(setup, state.emulation, evaluated))
    if evaluated.alive.mean() < judgement.USABLE / 2:
        return _thawed(state)
    ensemble = evaluated[refilled(evaluated.alive, rng)]
    bridge = Bridge([], [], [ratios], *state.emulation.evidence)
    chain = Chain(np.zeros(len(ensemble), int), mixing=_MIXING, burn_in=_BURN_IN, bridge=bridge)
    return replace(state, ensemble=ensemble, chain=chain)


def _is_failing(state: State) -> bool:
    """Rare acceptance, or particles held so long by large weights that the chain gets nowhere."""
    chain, acceptance = state.current_chain, state.history[-1]["acceptance"]
    if chain.steps >= verdict.MIN_DRAWS and acceptance < judgement.USABLE / 1.5:
        return True
    # With nearly all accepted, slow mixing is the posterior's doing, and a thaw would not help.
    if chain.ess is None or chain.steps < 30 or acceptance > 0.85:
        return False
    held = np.mean(chain.steps - chain.last_moved >= 25)
    return bool(held > 0.05 or chain.ess.min() < _MIXING * len(state.particles))


def _thawed(state: State) -> State:
    """Learn from the calls made since, or give up on the emulator."""
    learning = state.emulation
    if learning.thaws >= _MAX_THAWS:
        return learn.retreat(state)
    return replace(
        state, stage="learn", chain=None, learning=replace(learning, thaws=learning.thaws + 1)
    )


def _frozen(setup: Setup, state: State, rng: Rng) -> State:
    """Run the swarm on, to see how fast it mixes and to estimate the emulator's evidence."""
    learning = state.emulation
    assert learning.dynamics is not None
    surrogate, visited = setup.surrogate(state), [learning.swarm]
    for _ in range(_EVIDENCE_DRAWS):
        visited.append(surrogate.move(visited[-1], 1.0, learning.dynamics, 2, rng)[0])
    slowest = np.mean([step_correlation(*pair) for pair in pairwise(visited)], axis=0).max()
    needed = np.ceil(2 * np.log(_DECORRELATED) / np.log(np.clip(slowest, 0.01, 0.99)))
    evidence = _emulated_evidence(setup, state, np.stack(visited), rng)
    moves = int(np.clip(needed, *_MOVES))
    learning = replace(learning, swarm=visited[-1], moves=moves, evidence=evidence)
    return replace(state, learning=learning)


def _emulated_evidence(setup: Setup, state: State, states: Array, rng: Rng) -> tuple[float, float]:
    """From a density fitted to two thirds of the swarm, bridged to the other third."""
    surrogate, (steps, n, dim) = setup.surrogate(state), states.shape
    fitted, held_out = states[:, : 2 * n // 3], states[:, 2 * n // 3 :].reshape(-1, dim)
    separated = state.emulation.dynamics is not None and state.emulation.dynamics.jumps is not None
    preconditioner = AffinePreconditioner() if separated else setup.preconditioner
    with setup.training():
        transform = preconditioner.transform(preconditioner.fit(fitted, rng))
    density = fit_mixture(transform.forward(fitted.reshape(-1, dim))[0].reshape(fitted.shape))

    def log_ratio(points: Array) -> Array:
        latent, log_det = transform.forward(points)
        ratio = surrogate.log_density(points, 1.0) - density.log_density(latent) - log_det
        return np.where(np.isnan(ratio), -np.inf, ratio)

    proposals = [
        log_ratio(transform.inverse(density.draw(n, rng))[0]) for _ in range(_EVIDENCE_BATCHES)
    ]
    return log_normalizer(log_ratio(held_out).reshape(steps, -1), np.concatenate(proposals))
