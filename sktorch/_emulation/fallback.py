"""When the emulator stops short of the posterior: hand its draws over to the ordinary kernel."""

from sktorch._core.ensemble import Ensemble
from sktorch._core.setup import Setup
from sktorch._core.state import State
from sktorch._emulation.phases import Abandoned, HandedOver, Handover
from sktorch._emulation.samplers.hamiltonian import HamiltonianSampler, spaced
from sktorch._numerics.weights import refilled
from sktorch._types import Rng


def advice(setup: Setup) -> str:
    """A sentence for the user on why learning may have failed, or nothing."""
    if setup.problem.data is not None:
        return ""
    return (
        " A plain log-likelihood is hard to learn: giving the model's outputs would help, as in "
        "Likelihood(forward, data, noise=...)."
    )


def propose(setup: Setup, state: State[Handover], rng: Rng) -> State[Handover]:
    """A whole ensemble of the emulator's draws."""
    emulation = state.phase.emulation
    points = spaced(emulation.population, setup.n_particles)
    return setup.proposing(
        state, HamiltonianSampler(setup, state.frame, emulation).moved(points, rng)
    )


def absorb(
    setup: Setup, state: State[Handover], evaluated: Ensemble, rng: Rng
) -> State[HandedOver | Abandoned]:
    """Its error has widened the draws about as a temperature would; kernel steps do the rest."""
    emulation = state.phase.emulation
    if not (evaluated.alive.any() and emulation.beta > 0):
        return state.entering(Abandoned("The emulator could not learn this model"))
    particles = evaluated[refilled(evaluated.alive, rng)]
    with setup.training():
        learned = setup.preconditioner.fit(evaluated.points[None], rng)
    state = state.noting(
        "The emulator was too poor for this model, so the default sampler took over. The answer is "
        "as good, but needs many more calls: set max_calls if you cannot afford them."
        + advice(setup)
    ).opening("anneal", emulation.beta, move="handover")
    return state.entering(HandedOver(particles, emulation.beta, learned, emulation.modes))
