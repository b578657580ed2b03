"""An emulator that proposes steps in the default's final stage, trained on calls made anyway."""

from dataclasses import replace
from typing import Any

from sktorch._core.ensemble import Ensemble
from sktorch._core.setup import Setup
from sktorch._emulation import fitting, loop, training, validation
from sktorch._emulation.calls import Evaluations
from sktorch._emulation.kernels import dynamics as kernel
from sktorch._emulation.kernels.choice import settled
from sktorch._emulation.phases import Abandoned, Emulation
from sktorch._emulation.samplers.hamiltonian import HamiltonianSampler, exploring_beta, spaced
from sktorch._problem.space import Frame
from sktorch._types import Array, Rng

_ACCURATE = 0.3  # nats of error, at which four steps in five are accepted


def trained(
    setup: Setup, frame: Frame, previous: Any, calls: list[Ensemble], particles: Ensemble, rng: Rng
) -> Emulation | None:
    """Fitted again with the new ``calls``, unless it predicted them well. None if it cannot be."""
    if previous is None:
        emulation = training.untrained(setup, frame, [particles], None, rng)
    else:
        emulation = replace(previous, restarts=previous.restarts + 1)
        sampler = HamiltonianSampler(setup, frame, previous)
        if all(validation.robust_sd(sampler.log_weights(batch)) < _ACCURATE for batch in calls):
            return emulation
        for fresh in map(Evaluations.for_training, calls):
            emulation = loop.with_errors(setup, frame, emulation, fresh)
            emulation = training.remembering(setup, emulation, fresh)
    points = spaced(particles.points, len(emulation.population))
    fitted = fitting.retrained(setup, frame, replace(emulation, population=points), rng)
    if isinstance(fitted, Abandoned):
        return None
    fitted = fitting.retabulated(setup, frame, fitted)
    sampler = HamiltonianSampler(setup, frame, fitted)
    return replace(fitted, dynamics=settled(sampler.target, points, sampler.dynamics, None, rng)[1])


def step(setup: Setup, frame: Frame, state: Any, points: Array, rng: Rng) -> tuple[Array, Array]:
    """Proposals (n, d) from ``points`` by HMC on the emulator, and their Hastings terms (n,)."""
    target = fitting.posterior(setup, frame, state)
    # At first the steps are for a hotter density, whose tails the emulator must learn.
    beta = exploring_beta(points.shape[1]) if state.restarts in (1, 2) else 1.0
    dynamics = state.dynamics.in_turn(target.likelihood.cost, 0.5, rng)
    value = before = target.log_density(points, beta)
    for _ in range(3 if dynamics.lift else 1):  # a lift means that one mass matrix fits poorly
        points, value, _ = kernel.trajectory(target, points, value, beta, dynamics, rng)
    return points, before - value
