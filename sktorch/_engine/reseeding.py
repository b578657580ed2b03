"""Into the search for modes, and back from it with what it found."""

from dataclasses import replace
from typing import Any

import numpy as np

from sktorch._core.ensemble import Ensemble
from sktorch._core.setup import Setup
from sktorch._core.state import State
from sktorch._emulation import fitting, training
from sktorch._emulation.calls import Evaluations
from sktorch._emulation.phases import Abandoned, Emulation, Learned, Learning, NeedsSearch
from sktorch._numerics.mixture import Mixture, fit_mixture
from sktorch._numerics.multivariate_t import fit_gaussian
from sktorch._numerics.topography import RELEVANT, local_maxima
from sktorch._numerics.weights import next_beta, systematic
from sktorch._problem.space import Frame
from sktorch._search import stage
from sktorch._search.phases import Search, Searched
from sktorch._tempering.phases import Annealed, Level, Transport
from sktorch._types import Array, Rng

_SHARE = 0.08
_STEPS = 8  # of the calls so far, for the first wave; and an ascent's usual steps
_OUTWEIGHED = 2.0  # nats; jumps would be slow to empty a region that is so much too full
_UNCOVERED = 3.0  # nats by which the particles' own density falls short at a mode
_ON_BOUND = 7.5
_INSIDE = 3.0  # in the standard normal coordinates
_FEWEST_ASCENTS = 3  # two may then agree although one goes astray


def search_from_start(
    setup: Setup, state: State[Any], begun: Emulation | Level, rng: Rng
) -> Search[Any]:
    """In place of the annealing. Draws of the prior climb too, in case the start is a poor one."""
    assert setup.start is not None
    space = setup.problem.space
    draws = begun.particles
    given = space.points_of(
        np.where(np.isnan(setup.start), np.median(draws.values, axis=0), setup.start), state.frame
    )
    # An optimizer often ends on a bound, which is infinitely far away here.
    given = np.where(
        np.isfinite(given) & ((np.abs(given) < _ON_BOUND) | space.gaussian),
        given,
        _INSIDE * np.sign(np.nan_to_num(given)),
    )
    tops = draws.points[local_maxima(draws.points, draws.log_density(1), _FEWEST_ASCENTS)]
    caller = replace(begun, searched=True) if isinstance(begun, Emulation) else begun
    return stage.begin(setup, caller, np.vstack([given, tops]), state.spread, len(draws))


def search_for_emulator(setup: Setup, needed: NeedsSearch, spread: Array) -> Search[Emulation]:
    """From the emulator's rival modes, its best calls, and the best draws of the prior."""
    emulation = needed.emulation
    calls = Ensemble.concatenate([batch.without_outputs() for batch in emulation.batches])
    first = emulation.batches[0]
    starts = [needed.rivals]
    if needed.anywhere or len(needed.rivals):  # the best call confirms the emulator's own mode
        starts.append(
            calls.points[local_maxima(calls.points, calls.log_density(1), 1 + needed.anywhere)]
        )
    if needed.anywhere:
        starts.append(
            first.points[local_maxima(first.points, first.log_density(1), _FEWEST_ASCENTS)]
        )
    # A few draws of a wide prior may all give the same output.
    outputs = np.vstack([batch.outputs[:, setup.problem.columns] for batch in emulation.batches])
    spread = np.fmax(spread, outputs.clip(-1e100, 1e100).std(axis=0))
    return stage.begin(
        setup,
        replace(emulation, searched=True),
        np.unique(np.vstack(starts), axis=0),
        spread,
        setup.first_batch_size,
        emulation.particles if emulation.beta == 1 or np.isfinite(emulation.bias_bound) else None,
    )


def search_from_best(setup: Setup, state: State[Any], caller: Emulation | Level) -> Search[Any]:
    """The samples all fit far worse than one call did."""
    assert state.best is not None
    points = setup.problem.space.points_of(state.best[None], state.frame)
    starts = np.vstack(
        [np.nan_to_num(points).clip(-_ON_BOUND, _ON_BOUND), caller.particles.points[:1]]
    )
    n = setup.first_batch_size if isinstance(caller, Emulation) else len(caller.particles)
    return stage.begin(setup, caller, starts, state.spread, n)


def reseeded_emulator(
    setup: Setup, frame: Frame, found: Searched[Emulation], rng: Rng
) -> Learning | Learned | Abandoned:
    """It keeps all that it knew, and moves only if the search has found something new."""
    emulation = found.caller
    modes = found.modes
    if found.endless:
        return Abandoned("The posterior has too many modes for the emulator")
    if _is_slight(setup, frame, found):  # calls there would only lure the emulator's draws
        return Learned(emulation)
    if found.calls:
        emulation = training.remembering(setup, emulation, Evaluations.for_training(found.calls))
    if not (modes and found.draws):
        return Learned(emulation) if np.isfinite(emulation.bias_bound) else Learning(emulation)
    gaussian = Mixture(modes.weights, [replace(mode, dof=np.inf) for mode in modes.components])
    return Learning(
        replace(
            training.remembering(setup, emulation, Evaluations.for_training(found.draws)),
            population=gaussian.draw(len(emulation.population), rng),
            modes=modes,
            swaps=found.swaps,
            fit=emulation.fit if emulation.beta == 1 else None,  # a poor one is no place to start
            progress_start=len(emulation.validations),
            errors=replace(emulation.errors, standardized=None, scale=1.0),
        )
    )


def _is_slight(setup: Setup, frame: Frame, found: Searched[Emulation]) -> bool:
    """Whether the only mode holds almost none of the mass, as the top of a funnel does."""
    emulation = found.caller
    points = found.caller.population
    if not (found.modes and len(found.modes.weights) == 1 and np.isfinite(emulation.bias_bound)):
        return False
    density = fitting.posterior(setup, frame, emulation).log_density(points, 1.0)
    own = np.mean(density - fit_gaussian(points).log_density(points))
    return bool(found.log_mass < own - 2 * RELEVANT)  # for the errors of both estimates


def search_for_level(setup: Setup, level: Level, calls: int, spread: Array) -> Search[Level]:
    """From the best particles and the levels' local maxima, for a share of the ``calls``."""
    assert level.starts is not None
    wave = max(_FEWEST_ASCENTS, int(_SHARE * calls / (_STEPS * setup.calls_per_step)))
    points = level.starts.points[np.argsort(level.starts.ranks, kind="stable")]
    best = level.particles.points[np.argsort(-level.particles.log_density(1))[:2]]
    if level.modes:  # from a search for the emulator
        best = np.vstack([best, *(mode.mean for mode in level.modes.components)])
    caller = replace(level, starts=None)
    wave = max(wave, len(best))
    return stage.begin(
        setup, caller, np.vstack([best, points])[:wave], spread, len(level.particles)
    )


def reseeded_level(found: Searched[Level], rng: Rng) -> Annealed | Transport:
    """The particles stay, jump to the new modes, or are drawn there if those far outweigh them."""
    level = found.caller
    modes = found.modes
    draws = found.draws
    if modes is None or draws is None or not draws.alive.any():
        return Annealed(level) if level.beta else Transport(level)
    particles = level.particles
    fitted = fit_mixture(np.stack(level.visited))
    if not level.beta or found.log_mass > _log_mass(particles, fitted) + _OUTWEIGHED:
        draws = draws[draws.alive]
        log_weights = draws.log_density(1) - modes.flattened().log_density(draws.points)
        softened = next_beta(log_weights, 0.0, 0.3) * log_weights
        particles = draws[systematic(softened, rng, len(particles))]
        visited = [particles.points]
        return Transport(
            replace(
                level,
                beta=1.0,
                starts=None,
                particles=particles,
                visited=visited,
                step_size=0.5,
                modes=modes,
            )
        )
    if (len(modes.weights) == 1 or found.endless) and _covers(particles, fitted, found):
        return Annealed(level)
    return Transport(replace(level, modes=modes))


def _log_mass(particles: Ensemble, fitted: Mixture) -> float:
    """Where the particles are. It errs upward, since no density fits them perfectly."""
    return float(np.mean(particles.log_density(1) - fitted.log_density(particles.points)))


def _covers(particles: Ensemble, fitted: Mixture, found: Searched[Any]) -> bool:
    """Whether the density fitted to the particles already has its share at every mode."""
    assert found.modes is not None
    centres = np.array([mode.mean for mode in found.modes.components])
    needed = found.modes.log_density(centres) + found.log_mass - _log_mass(particles, fitted)
    return bool(np.max(needed - fitted.log_density(centres)) < _UNCOVERED)
