"""The answer of an emulator that is still learning: its posterior, with all its miss as noise.

Two things are added, since an emulator that has not settled also errs where no call has been. Its
measured error in the log density acts as a temperature. And an unknown noise level is only known to
be no higher than the present fit implies, as a better fit may yet be found.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from sktorch._core.approximation import SAMPLES, Approximation
from sktorch._core.setup import Setup
from sktorch._diagnostics import allowance
from sktorch._diagnostics.predictive import MISFIT_CHANCE
from sktorch._emulation import accuracy, sampling, training
from sktorch._emulation.kernels import dynamics as kernel
from sktorch._emulation.kernels.choice import equilibrated, settled
from sktorch._emulation.linear import direct
from sktorch._emulation.phases import Emulation
from sktorch._emulation.posterior import EmulatedPosterior
from sktorch._numerics.chains import effective_size
from sktorch._problem.space import Frame
from sktorch._types import Array, Rng

_WIDENINGS = 3  # the miss grows away from the calls, so a wider population has a larger one
_UNSEARCHED = "No call fits the data, and other modes have not been searched for yet."


def approximated(setup: Setup, frame: Frame, emulation: Emulation, rng: Rng) -> Approximation:
    target, space = training.emulated(setup, frame, emulation), setup.problem.space
    heat = 1 + min(emulation.error, 1e6) / accuracy.USABLE_ERROR
    target, steps = _sampled(target, emulation, heat, rng)
    points = rng.permutation(np.concatenate(steps))
    outputs = sampling.outputs(setup, target, emulation, points, rng, rough=True)
    mean = points.mean(axis=0)[space.standard & ~space.periodic]
    if heat > 2:
        points = _with_less_noise(target, emulation, points, outputs, rng)
    values = space.locate(points, frame)[0]
    return Approximation(
        [allowance.scored(setup, frame, points, values, outputs, rng)],
        effective_size(steps),
        emulation.miss,
        accuracy.is_improving(emulation.errors),
        allowance.doubts(emulation.surprise)
        + [_UNSEARCHED] * _is_astray(setup, target, emulation, points),
        allowance.conflict(special.chdtrc(max(len(mean), 1), mean @ mean)),
    )


def _sampled(
    target: EmulatedPosterior, emulation: Emulation, heat: float, rng: Rng
) -> tuple[EmulatedPosterior, Array]:
    """The widened density, and states of its chains, (steps, J, d)."""
    points, dynamics, doubt = emulation.population, emulation.dynamics, target.doubt
    measured = max(float(np.median(target.variance(points))), doubt.typical)
    for _ in range(_WIDENINGS):
        typical = float(np.clip(np.median(target.variance(points)), measured, 4 * measured))
        target = replace(target, doubt=doubt.in_full(typical, heat))
        points, dynamics = equilibrated(target, points, 1.0, dynamics, emulation.modes, 2, rng)
    points, dynamics = settled(target, points, dynamics, emulation.modes, rng)
    steps = []
    for _ in range(max(2 * SAMPLES // len(points), 4)):
        points = kernel.sample(target, points, 1.0, dynamics, 2, rng)
        if emulation.swaps is not None:
            value = target.log_density(points, 1.0)
            points = sampling.swapped(target, points, value, emulation.swaps, rng)[0]
        steps.append(points)
    return target, np.stack(steps)


def _with_less_noise(
    target: EmulatedPosterior, emulation: Emulation, points: Array, outputs: Array, rng: Rng
) -> Array:
    """A third of the samples draw the noise's parameters from the prior, and keep a lower level."""
    problem, space, frame = target.problem, target.problem.space, target.frame
    own = direct.find(problem, frame, emulation.batches[-1])
    if own is None or problem.data is None:
        return points
    own = own[space.standard[own]]

    def level(at: Array) -> Array:
        values, log_prior = space.locate(at, frame)
        values[~np.isfinite(log_prior)] = emulation.batches[-1].values[0]
        levels = np.log(problem.noise.levels(values, outputs)).mean(axis=1)
        return np.where(np.isfinite(log_prior), levels, np.inf)

    before, waiting = level(points), np.arange(len(points)) % 3 == 0
    for _ in range(8 * bool(len(own))):
        other = points.copy()
        other[:, own] = rng.standard_normal((len(points), len(own)))
        lower = waiting & (level(other) < before)
        points, waiting = np.where(lower[:, None], other, points), waiting & ~lower
    return points


def _is_astray(
    setup: Setup, target: EmulatedPosterior, emulation: Emulation, points: Array
) -> bool:
    """Whether it has settled on a fit far worse than the noise allows, maybe in a wrong mode."""
    problem = setup.problem
    if emulation.searched or not setup.can_search or problem.noise.known is None:
        return False
    best = max(batch.log_likelihood.max() for batch in emulation.batches)
    best = np.fmax.reduce(target.predicted_log_likelihood(points), initial=best)
    misfit = problem.misfit(np.array([best]), np.zeros((1, 0)))[0] / (1 + emulation.miss**2)
    return bool(special.chdtrc(len(problem.columns), misfit) < MISFIT_CHANCE)
