"""Turn the emulator's swarm into an ensemble for the ordinary kernel."""

from dataclasses import replace

from sktorch._ensemble import Ensemble
from sktorch._numerics.weights import refilled
from sktorch._stages import learn
from sktorch._stages.setup import Setup
from sktorch._state import State, Walk
from sktorch._types import Rng


def propose(setup: Setup, state: State, rng: Rng) -> State:
    learning = state.emulation
    points = learn.spaced(learning.swarm, setup.n_particles)
    if len(points) > len(learning.swarm) and learning.dynamics:  # part the copies
        points = setup.surrogate(state).move(points, state.beta, learning.dynamics, 3, rng)[0]
    return setup.proposing(state, points)


def absorb(setup: Setup, state: State, evaluated: Ensemble, rng: Rng) -> State:
    """The draws are close to the target, and kernel steps finish the job without duplicates."""
    if not evaluated.alive.any():
        return learn.retreat(state)
    ensemble = evaluated[refilled(evaluated.alive, rng)]
    with setup.training():
        learned = setup.preconditioner.fit(state.emulation.swarm[None], rng)
    state = state.noting(
        f"The emulator was too poor for this model, so the ordinary kernel took over at beta = "
        f"{state.beta:.3g}. The answer is as exact, but it took many more calls."
    ).opening("anneal", move="handover")
    walk = Walk(learned, step_size=0.5, visited=[ensemble.points])
    return replace(state, ensemble=ensemble, walk=walk, learning=None, stage="mix")
