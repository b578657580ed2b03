"""Whether the mode that the emulator has found may not be the only one that matters.

The emulator knows little of the rest of the prior, but the calls in hand can still show that other
fits are possible. Only then is a search on the model itself worth its calls.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from sktorch._core.ensemble import Ensemble
from sktorch._core.setup import Setup
from sktorch._emulation import fitting
from sktorch._emulation.phases import Emulation, NeedsSearch
from sktorch._emulation.posterior import EmulatedPosterior
from sktorch._emulation.samplers.modes import climbed
from sktorch._emulation.targets import Residuals
from sktorch._numerics.topography import is_apart, is_plateau, local_maxima
from sktorch._problem.space import Frame
from sktorch._types import Array, Rng

_CHANCE = 0.01
_STEEP = 12.0  # times that the slope would cross the outputs' range in one width of the prior
_CONTENDING = 25.0  # nats below the population


def raised(setup: Setup, frame: Frame, emulation: Emulation, rng: Rng) -> NeedsSearch:
    """What a search should look at, before an accepted fit is used."""
    target = fitting.posterior(setup, frame, emulation)
    starts = setup.problem.space.draw(len(emulation.population) // 4, frame, rng)
    others = rivals(target, emulation.population, starts)
    suspect = is_suspect(target, emulation)
    return NeedsSearch(emulation, others, suspect)


def is_suspect(target: EmulatedPosterior, emulation: Emulation) -> bool:
    """On a plateau, at a narrow peak, or with a misfit that other parameters might remove."""
    problem = target.problem
    targets = target.targets
    batches = emulation.batches
    points = emulation.population
    of_noise = np.any(
        target.likelihood.gradients(points, target.predict(points))[0] + 0 * points, 0
    )
    if is_plateau(points.std(axis=0) * ~(of_noise & isinstance(targets, Residuals))):
        return True
    if not isinstance(targets, Residuals):
        return False
    parts = [*batches[:3], emulation.particles]
    calls = Ensemble.concatenate([part.without_outputs() for part in parts])
    noise = problem.noise.typical(emulation.particles.values, emulation.particles.outputs)
    offsets = np.vstack([noise.whiten(problem.residuals(part.outputs)) for part in parts])
    best = calls.log_likelihood.argmax()
    residual = offsets[best].copy()
    offsets -= residual
    offsets.clip(-1e100, 1e100, out=offsets)
    jacobian = target.graph(calls.points[[best]], np.diag(targets.sensitivity))[1][0]
    distance = np.median(np.linalg.norm(offsets[: len(batches[0])], axis=1))
    steep = np.linalg.norm(jacobian, axis=0).max() > _STEEP * distance
    return bool(steep or _chance_of_noise(residual, offsets, problem.space.dim) < _CHANCE)


def _chance_of_noise(residual: Array, offsets: Array, dim: int) -> float:
    """That noise would leave so large a residual, or so much of it where the outputs can move."""
    m = len(residual)
    total = residual @ residual
    offsets = offsets / (np.sqrt(np.einsum("ij,ij->i", offsets, offsets))[:, None] + 1e-300)
    squares, mixtures = np.linalg.eigh(offsets @ offsets.T)  # far cheaper than an SVD of long data
    k = min(3 * dim, (m + dim) // 2, int(np.sum(squares > 1e-13)))
    largest = np.argsort(-squares)[:k]
    within = np.sum((offsets @ residual @ mixtures[:, largest]) ** 2 / squares[largest])
    ratio = within / k / (total - within) * (m - k) if 0 < k < m else 0.0
    return float(np.fmin(special.chdtrc(m, total), special.fdtrc(k, m - k, ratio)))


def rivals(target: EmulatedPosterior, population: Array, starts: Array) -> Array:
    """Other modes (k, d) of the emulator's prediction, unpenalized, that may be as high."""
    unpenalized = replace(target, error=replace(target.error, typical=np.inf))
    points, log_densities, _ = climbed(unpenalized, starts)
    own = target.log_density(population, 1.0)
    typical = population[[np.argsort(own)[len(own) // 2]]]
    # A larger noise level would excuse any fit, so each is also judged by the population's own.
    z = target.predict(np.vstack([typical, points]))
    fits = target.likelihood.value(typical.repeat(len(z), axis=0), z)
    falls = np.maximum(np.median(own) - log_densities, fits[0] - fits[1:])
    found = np.flatnonzero(is_apart(points, population) & (falls < _CONTENDING))
    return points[found[local_maxima(points[found], log_densities[found], 3)]]
