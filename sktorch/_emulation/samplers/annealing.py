"""Bringing the population to a newly trained emulator's posterior. This calls no model."""

from dataclasses import replace

import numpy as np

from sktorch._core.ensemble import Ensemble
from sktorch._core.setup import Setup
from sktorch._emulation import fitting, training, validation
from sktorch._emulation.fit import NonlinearFit
from sktorch._emulation.kernels.choice import equilibrated, settled
from sktorch._emulation.phases import Abandoned, Emulation
from sktorch._emulation.posterior import EmulatedPosterior
from sktorch._emulation.samplers.modes import find_modes
from sktorch._numerics.mixture import Mixture
from sktorch._numerics.topography import local_maxima
from sktorch._numerics.weights import next_beta, systematic
from sktorch._problem.space import Frame
from sktorch._types import Array, Rng

_MAX_LEVELS = 20
_COMPARE_EVERY = 3  # fits, a kind of trajectory that was slow is tried again
_KEPT = 0.6  # of the effective size, as the population is weighed from one fit to the next
_STARTS = 6  # of each kind, for ascents


def refitted(
    setup: Setup, frame: Frame, emulation: Emulation, rng: Rng
) -> tuple[Frame, Emulation | Abandoned]:
    """With the emulator retrained, and its population in equilibrium."""
    frame, emulation = training.recentred(setup, frame, emulation)
    before = None
    if isinstance(emulation.fit, NonlinearFit):
        before = fitting.posterior(setup, frame, emulation).log_density(emulation.population, 1.0)
    trained = fitting.retrained(setup, frame, emulation, rng)
    if isinstance(trained, Abandoned):
        return frame, trained
    target = fitting.posterior(setup, frame, trained)
    if not np.isfinite(target.log_likelihood(trained.population)).any():
        return frame, Abandoned("The emulator could not learn this model")
    calls = Ensemble.concatenate([batch.without_outputs() for batch in trained.batches])
    trained = replace(trained, modes=_modes(setup, target, trained, calls, rng))
    emulation, ceiling = _cooled(target, calls, trained, before, rng)
    if ceiling < 1:
        assert isinstance(emulation.fit, NonlinearFit)
        hotter = replace(target.error, temperature=target.error.temperature / ceiling)
        emulation = replace(emulation, fit=replace(emulation.fit, error=hotter))
    emulation = fitting.retabulated(setup, frame, emulation)
    target = fitting.posterior(setup, frame, emulation)
    assert emulation.dynamics is not None
    setting = emulation.population, emulation.dynamics, emulation.modes
    points, dynamics = settled(target, *setting, rng, hurry=bool(emulation.n_fits % _COMPARE_EVERY))
    error = np.median(target.expected_error(points))
    beta = float(min(ceiling, (validation.USABLE_ERROR / (error + 1e-300)) ** 2))
    return frame, replace(emulation, beta=beta, population=points, dynamics=dynamics)


def _cooled(
    target: EmulatedPosterior, calls: Ensemble, emulation: Emulation, before: Array | None, rng: Rng
) -> tuple[Emulation, float]:
    """By sequential Monte Carlo, to β = 1 or until the data pull it over a failing edge.

    ``before`` (n,) is the population's log density under the last fit, if there was one.
    """
    n, dim = emulation.population.shape
    dynamics = emulation.dynamics
    ceiling = 1.0
    assert dynamics is not None
    best = calls.points[np.argsort(-calls.log_likelihood)[: n // 8]]
    points = np.vstack([emulation.population, best])
    log_likelihood = np.maximum(target.log_likelihood(points), -1e300)
    # At this temperature the population would fall about as far short of the best as it does.
    beta = min(1.0, dim / (log_likelihood.max() - np.median(log_likelihood) + 1e-300))
    if beta < 1:
        points = points[systematic(beta * log_likelihood / dim, rng, n)]
    else:  # weights keep the mixing of earlier rounds, which slow directions need
        points = points[:n]
        ratios = np.zeros(n) if before is None else target.log_density(points, 1.0) - before
        ratios = np.nan_to_num(ratios, nan=-1e100, posinf=0, neginf=-1e100)
        points = points[systematic(next_beta(ratios, 0.0, _KEPT) * ratios, rng)]
    for _ in range(_MAX_LEVELS):
        if beta == 1 and target.feasibility is None:
            break
        points, dynamics = equilibrated(target, points, beta, dynamics, emulation.modes, 1, rng)
        if _chance(target, points) < _chance(target, best) / 2:
            beta = ceiling = beta / 2
            continue
        if beta == ceiling:
            break
        log_likelihood = np.maximum(target.log_likelihood(points), -1e300)
        last = beta
        beta = min(next_beta(log_likelihood, beta, validation.USABLE), ceiling)
        points = points[systematic((beta - last) * log_likelihood, rng)]
    return replace(emulation, population=points, dynamics=dynamics), ceiling


def _chance(target: EmulatedPosterior, points: Array) -> float:
    """The mean probability that the model works at these ``points``."""
    return float(np.exp(target.log_feasible(points)).mean())


def _modes(
    setup: Setup, target: EmulatedPosterior, emulation: Emulation, calls: Ensemble, rng: Rng
) -> Mixture | None:
    """Ascents start from the last modes, local maxima among the calls, and draws of the prior."""
    if not setup.can_search:
        return None
    known = [mode.mean for mode in emulation.modes.components] if emulation.modes else []
    tops = calls.points[local_maxima(calls.points, calls.log_density(1), _STARTS)]
    starts = np.vstack([*known[: 4 * _STARTS], tops])
    if not emulation.searched:
        draws = setup.problem.space.draw(_STARTS, target.frame, rng)
        return find_modes(target, np.vstack([starts, draws]))
    # Far from its calls a learner returns to their mean, which is a good fit. The width of such a
    # false mode can outweigh any penalty, and the search has already looked for true ones.
    usual = np.median(target.expected_error(emulation.population))
    most = max(validation.USABLE_ERROR, 3 * usual)
    return find_modes(target, starts, lambda points: target.expected_error(points) < most)
