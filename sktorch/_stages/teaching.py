"""The emulator's training set: recent calls, rejected ones too, weighted by their relevance."""

from dataclasses import replace

import numpy as np

from sktorch._emulator.targets import Targets
from sktorch._ensemble import Ensemble
from sktorch._numerics.angles import rotate
from sktorch._numerics.weights import next_beta
from sktorch._stages.setup import Setup
from sktorch._state import Learning, State
from sktorch._types import Array, Rng

_MEMORY = 2048  # calls, or 8 per parameter if that is more
_IRRELEVANT = 1e-4


def remembering(setup: Setup, learning: Learning, evaluated: Ensemble) -> Learning:
    if not evaluated.alive.any():
        return learning
    batches = [*learning.batches, evaluated[evaluated.alive]]
    while sum(map(len, batches[1:])) >= max(_MEMORY, 8 * setup.problem.prior.dim):
        batches.pop(0)
    return replace(learning, batches=batches)


def retrained(setup: Setup, state: State, rng: Rng) -> State:
    assert setup.emulator is not None
    problem = setup.problem
    if state.emulation.targets is None:
        state = _first_lesson(setup, state, rng)
    state = _recentred(setup, state)
    learning, latest = state.emulation, state.emulation.batches[-1]
    assert learning.targets is not None
    # The next levels will be colder, and see finer detail.
    beta = min(1.0, 10 * next_beta(latest.log_likelihood, min(state.beta, 0.5), setup.ess_target))
    targets = learning.targets.grown(problem, latest, beta)
    values = np.concatenate([targets.of(problem, batch) for batch in learning.batches])
    points = np.concatenate([batch.points for batch in learning.batches])
    columns = np.median(targets.sensitivity(values[-len(latest) :]), axis=0)
    columns[0] = 1 / np.sqrt(beta)  # the prior is not tempered
    rows = _relevance(values * columns, len(latest))
    used = rows > _IRRELEVANT
    with setup.training():
        learned = setup.emulator.fit(
            points[used], values[used], np.outer(rows[used], columns), learning.learned, rng
        )
    return replace(state, learning=replace(learning, targets=targets, learned=learned))


def _relevance(values: Array, n_latest: int) -> Array:
    """Far from the latest batch, only the relative error matters."""
    distance = np.linalg.norm(values - np.median(values[-n_latest:], axis=0), axis=1)
    typical = np.quantile(distance[-n_latest:], 0.5) + 1e-9
    return np.nan_to_num(1 / np.maximum(1, distance / (1.5 * typical)))


def _first_lesson(setup: Setup, state: State, rng: Rng) -> State:
    prior, batch = setup.problem.prior, state.particles
    swarm = prior._draw(setup.swarm_size, state.frame, rng)
    learning = Learning(
        swarm=swarm, batches=[batch], targets=Targets.for_batch(setup.problem, batch)
    )
    return replace(state, learning=learning)


def _recentred(setup: Setup, state: State) -> State:
    learning = state.emulation
    frame = setup.problem.prior._centred_on(learning.swarm, state.frame)
    if frame is state.frame:
        return state
    turn = state.frame.turn - frame.turn
    batches = [batch.turned(turn) for batch in learning.batches]
    learning = replace(learning, swarm=rotate(learning.swarm, turn), batches=batches, learned=None)
    return replace(state, frame=frame, learning=learning, ensemble=state.particles.turned(turn))
