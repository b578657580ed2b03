"""Anneal a swarm on the emulator, and call the model on some of it to test and teach the emulator.

A round retrains, anneals a few levels, and proposes a batch: half to test the emulator, and half
to teach it about the edges of the swarm. At β = 1, rounds go on until the emulator is worth
freezing for the exact stage. If it stops improving before that, the swarm is reheated to where the
emulator is accurate, and the ordinary kernel anneals on from there.
"""

from dataclasses import replace

import numpy as np

from sktorch._emulator import judgement
from sktorch._emulator.surrogate import Dynamics, Surrogate
from sktorch._ensemble import Ensemble
from sktorch._numerics.chains import standardized
from sktorch._numerics.mixture import find_clusters, fit_mixture
from sktorch._numerics.weights import next_beta, systematic
from sktorch._stages import teaching
from sktorch._stages.setup import Setup
from sktorch._state import Learning, State
from sktorch._types import Array, Rng

_MAX_ROUNDS = 100
_MAX_RETREATS = 3
_STRETCH = 0.3  # the most that a scout goes past the edge, as a share of its distance
_MANY = 2048  # particles, for a posterior with separate modes


def propose(setup: Setup, state: State, rng: Rng) -> State:
    state = annealed(setup, state, rng)
    if state.learning is None:
        return state
    points = spaced(state.learning.swarm, setup.batch_size)
    points[1::2] = _scouts(state.learning, len(points) // 2, rng)
    return setup.proposing(state, points)


def _scouts(learning: Learning, n: int, rng: Rng) -> Array:
    """Points at and past the swarm's edges, where a wrong emulator would hold it back unseen."""
    assert learning.learned is not None and learning.dynamics is not None
    offsets = learning.swarm - learning.swarm.mean(axis=0)
    remoteness = np.sum((standardized(offsets) * learning.learned.get("relevance", 1)) ** 2, axis=1)
    edge = np.argsort(-remoteness)[:n]
    stretch = 0.0 if learning.dynamics.jumps else rng.uniform(0, _STRETCH, (n, 1))
    return learning.swarm[edge] + stretch * offsets[edge]


def annealed(setup: Setup, state: State, rng: Rng, lessons: int = 1) -> State:
    """With the emulator retrained, and its swarm in equilibrium a few levels further on."""
    try:
        for _ in range(lessons):
            state = teaching.retrained(setup, state, rng)
    except (ArithmeticError, RuntimeError, np.linalg.LinAlgError) as error:
        return _start_over(state, f"The emulator failed to train ({error})")
    learning, beta = state.emulation, state.beta
    surrogate = setup.surrogate(state)
    step_size = learning.dynamics.step_size if learning.dynamics else 0.3
    swarm, dynamics = _equilibrated(surrogate, learning.swarm, beta, step_size, 2, rng)
    for _ in range(0 if learning.retreats else judgement.levels_per_round(learning.error)):
        log_likelihood = surrogate.log_likelihood(swarm)
        if beta == 1 or np.isfinite(log_likelihood).mean() < 0.9:
            break
        log_likelihood = np.maximum(log_likelihood, -1e300) - log_likelihood.max()
        beta, previous = next_beta(log_likelihood, beta, setup.ess_target), beta
        swarm = swarm[systematic((beta - previous) * log_likelihood, rng)]
        swarm, dynamics = _equilibrated(surrogate, swarm, beta, dynamics.step_size, 2, rng)
        if dynamics.jumps:  # an error in a light mode could empty it before the next lesson
            break
    swarm, dynamics = surrogate.settle(swarm, beta, dynamics, 3 if beta == 1 else 1, rng)
    return replace(state, beta=beta, learning=replace(learning, swarm=swarm, dynamics=dynamics))


def spaced(swarm: Array, n: int) -> Array:
    """Relatives are neighbours, so evenly spaced particles are the least related."""
    return swarm[np.arange(n) * len(swarm) // n]


def _equilibrated(
    surrogate: Surrogate, swarm: Array, beta: float, step_size: float, moves: int, rng: Rng
) -> tuple[Array, Dynamics]:
    jumps = fit_mixture(swarm[None]) if len(find_clusters(swarm[None])) > 1 else None
    if jumps and len(swarm) < _MANY:  # resampling would otherwise lose the lighter modes
        swarm = spaced(swarm, _MANY)
    dynamics = Dynamics(surrogate.axes(swarm, beta, rng), step_size, jumps)
    return surrogate.settle(swarm, beta, dynamics, moves, rng)


def log_weights(setup: Setup, state: State, evaluated: Ensemble) -> Array:
    emulated = setup.surrogate(state).log_density(evaluated.points, state.beta)
    ratio = evaluated.log_density(state.beta) - emulated
    return np.where(np.isfinite(ratio), ratio, -np.inf)


def absorb(setup: Setup, state: State, evaluated: Ensemble, rng: Rng) -> State:
    tested = evaluated[::2]
    error, acceptance = _judged(setup, state, evaluated)
    state = state.opening("learn", emulator_error=error, expected_acceptance=acceptance)
    learning = replace(teaching.remembering(setup, state.emulation, evaluated), error=error)
    if tested.alive.any():
        state = replace(state, ensemble=tested[tested.alive])
    if learning.retreats:
        trusted = error <= judgement.TRUSTED_ERROR and tested.alive.mean() >= judgement.USABLE
        state = replace(state, learning=learning)
        return replace(state, stage="handover") if trusted else retreat(state)
    if state.beta == 1:
        learning = replace(
            learning,
            errors=[*learning.errors, error],
            acceptances=[*learning.acceptances, acceptance],
        )
        if judgement.should_freeze(learning.errors, acceptance, state.n_effective):
            return replace(state, learning=learning, stage="exact")
    state = replace(state, learning=learning)
    stalled = judgement.has_stalled(learning.errors, learning.acceptances)
    return retreat(state) if stalled or len(state.history) > _MAX_ROUNDS else state


def _judged(setup: Setup, state: State, evaluated: Ensemble) -> tuple[float, float]:
    """The emulator's error, and the acceptance that the exact stage can expect."""
    ratios, dynamics = log_weights(setup, state, evaluated), state.emulation.dynamics
    error, acceptance = judgement.error(ratios[::2]), judgement.expected_acceptance(ratios[::2])
    if dynamics is None or dynamics.jumps is None:
        return error, acceptance
    # A mode that the emulator has made too light may hold only scouts.
    imbalance = judgement.imbalance(ratios, dynamics.jumps.labels(evaluated.points))
    return max(error, imbalance), min(acceptance, float(np.exp(-imbalance)))


def retreat(state: State) -> State:
    """Reheat. The error in the tempered density falls in proportion to β."""
    learning = state.emulation
    beta = state.beta * min(0.5, 0.6 * judgement.TRUSTED_ERROR / max(learning.error, 1e-9))
    if learning.retreats >= _MAX_RETREATS or not beta:
        return _start_over(state, "The emulator could not learn this model")
    learning = replace(learning, retreats=learning.retreats + 1)
    return replace(state, learning=learning, beta=beta, stage="learn", chain=None)


def _start_over(state: State, reason: str) -> State:
    state = state.noting(f"{reason}, so the ordinary kernel annealed from the prior instead.")
    return replace(
        state, learning=None, beta=0.0, stage="prior", ensemble=None, chain=None, drawn=0
    )
