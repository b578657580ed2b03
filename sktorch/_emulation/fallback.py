"""When the emulator stops short of the posterior: hand its draws over to the ordinary kernel."""

from sktorch._core.ensemble import Ensemble
from sktorch._core.setup import Setup
from sktorch._core.state import State
from sktorch._emulation import training
from sktorch._emulation.kernels import dynamics as kernel
from sktorch._emulation.learning import spaced
from sktorch._emulation.phases import Abandoned, HandedOver, Handover
from sktorch._numerics.weights import refilled
from sktorch._types import Rng


def advice(setup: Setup) -> str:
    if setup.problem.data is not None:
        return ""
    return (
        " A plain log-likelihood is hard to learn: giving the model's outputs would help, as in "
        "Likelihood(forward, data, noise=...)."
    )


def propose(setup: Setup, state: State[Handover], rng: Rng) -> State[Handover]:
    emulation = state.phase.emulation
    points = spaced(emulation.population, setup.n_particles)
    target = training.emulated(setup, state.frame, emulation)
    return setup.proposing(state, kernel.sample(target, points, 1.0, emulation.dynamics, 3, rng))


def absorb(
    setup: Setup, state: State[Handover], evaluated: Ensemble, rng: Rng
) -> State[HandedOver | Abandoned]:
    """Doubt has widened the draws about as a temperature would, and kernel steps do the rest."""
    emulation = state.phase.emulation
    if not (evaluated.alive.any() and emulation.beta > 0):
        return state.entering(Abandoned("The emulator could not learn this model"))
    particles = evaluated[refilled(evaluated.alive, rng)]
    with setup.training():
        learned = setup.preconditioner.fit(evaluated.points[None], rng)
    state = state.noting(
        f"The emulator was too poor for this model, so the ordinary kernel took over at beta = "
        f"{emulation.beta:.3g}. It needs many more calls.{advice(setup)}"
    ).opening("anneal", emulation.beta, move="handover")
    return state.entering(HandedOver(particles, emulation.beta, learned, emulation.modes))
