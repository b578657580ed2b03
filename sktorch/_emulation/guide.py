"""An emulator as the guide of the default's final stage, trained only on calls made anyway."""

from dataclasses import replace
from typing import Any

from sktorch._core.ensemble import Ensemble
from sktorch._core.setup import Setup
from sktorch._emulation import accuracy, fitting, training
from sktorch._emulation.kernels import dynamics as kernel
from sktorch._emulation.kernels.choice import settled
from sktorch._emulation.learning import heat, spaced
from sktorch._emulation.phases import Abandoned, Emulation
from sktorch._problem.space import Frame
from sktorch._types import Array, Rng

_ACCURATE = 0.3  # an error at which four steps in five are accepted


def trained(
    setup: Setup, frame: Frame, previous: Any, calls: list[Ensemble], particles: Ensemble, rng: Rng
) -> Emulation | None:
    if previous is None:
        emulation = training.untrained(setup, frame, [particles], rng)
    else:
        emulation = replace(previous, rounds=previous.rounds + 1)
        tests = (training.log_weights(setup, frame, previous, batch) for batch in calls)
        if all(accuracy.error(log_weights) < _ACCURATE for log_weights in tests):
            return emulation
        for batch in calls:
            emulation = training.tested(setup, frame, emulation, batch)
            emulation = training.remembering(setup, emulation, batch)
    points = spaced(particles.points, len(emulation.population))
    fitted = fitting.retrained(setup, frame, replace(emulation, population=points), rng)
    if isinstance(fitted, Abandoned):
        return None
    target = training.emulated(setup, frame, fitted)
    return replace(fitted, dynamics=settled(target, points, fitted.dynamics, None, rng)[1])


def step(setup: Setup, frame: Frame, state: Any, points: Array, rng: Rng) -> tuple[Array, Array]:
    target = training.emulated(setup, frame, state)
    # At first the steps are for a hotter density, whose tails the guide must learn.
    beta = heat(points.shape[1]) if state.rounds in (1, 2) else 1.0
    kinds = state.dynamics, state.dynamics.switched()
    costs = [dynamics.cost(target.likelihood.cost) for dynamics in kinds]
    # They take turns, since each frees points that the other strands; a far dearer one less often.
    dynamics = kinds[int(rng.random() < min(costs[0] / costs[1], 0.5))]
    value = before = target.log_density(points, beta)
    for _ in range(3 if dynamics.lift else 1):  # a lift means that one mass matrix fits poorly
        points, value, _ = kernel.trajectory(target, points, value, beta, dynamics, rng)
    return points, before - value
