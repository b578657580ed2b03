"""From the calls in hand to a nonlinear fit: the learned function, its error, and where calls fail.

All three are judged by the *bulk*: the calls that fit about as well as draws of the posterior do,
or while there are too few of those, the d + 5 best. A call's *fall* is its log-likelihood's
distance below the best.
"""

from dataclasses import replace

import numpy as np

from sktorch._core.ensemble import Ensemble
from sktorch._core.setup import Setup
from sktorch._emulation import training
from sktorch._emulation.errors import PredictiveError
from sktorch._emulation.feasibility import Feasibility, fit_feasibility
from sktorch._emulation.fit import NonlinearFit, as_regressor
from sktorch._emulation.learners.regressor import Regressor, enclosing
from sktorch._emulation.likelihoods import EmulatedLikelihood, at_predictions, emulated_likelihood
from sktorch._emulation.noise_table import NoiseTable
from sktorch._emulation.phases import Abandoned, Emulation
from sktorch._emulation.posterior import EmulatedPosterior
from sktorch._emulation.process_table import ProcessTable
from sktorch._emulation.targets import LogLikelihood, Residuals, Targets, refreshed
from sktorch._parts.devices import is_device_fault
from sktorch._problem.space import Frame
from sktorch._types import Array, Rng

CALIBRATION_RANGE = 0.5, 1e6  # of the factor by which fresh calls scale the learner's own error
_IRRELEVANT = 1e-8  # a weight whose square is lost to rounding
_CHECKED = 16  # draws, at which a table of the noise is compared with the noise itself
_HARMLESS = 0.03  # nats
_UNEXPLAINED = 10  # times the fall that the learner predicts; and one call in so many of the bulk


def posterior(setup: Setup, frame: Frame, emulation: Emulation) -> EmulatedPosterior:
    """That of its present fit, which is built only once."""

    def build(fit: NonlinearFit) -> EmulatedPosterior:
        likelihood = _likelihood(setup, frame, fit.targets)
        return fit.posterior(training.learner(setup), setup.problem, frame, likelihood)

    return setup.built("emulator", build, emulation.fit)


def _likelihood(setup: Setup, frame: Frame, targets: Targets) -> EmulatedLikelihood:
    """For these targets, which is built only once."""
    return setup.built(
        "likelihood", lambda own: emulated_likelihood(setup.problem, own, frame), targets
    )


def retabulated(setup: Setup, frame: Frame, emulation: Emulation) -> Emulation:
    """With a table of the noise that holds where the population now is, or else without one."""
    for is_tabulated in True, False:
        target = posterior(setup, frame, emulation)
        if not isinstance(target.likelihood, NoiseTable | ProcessTable):
            break
        assert isinstance(target.targets, Residuals) and isinstance(emulation.fit, NonlinearFit)
        points = emulation.population[:: len(emulation.population) // _CHECKED]
        z = target.predict(points)
        own = at_predictions(setup.problem, target.targets, frame, points, z)
        misses = target.likelihood.value(points, z) - own
        # Only differences between draws matter, and only beside the learner's own error.
        if np.std(misses) < _HARMLESS * max(1, np.median(target.expected_error(points))):
            break
        targets = replace(
            target.targets,
            draws=emulation.population,
            typical=z[own.argmax()],
            is_tabulated=is_tabulated,
        )
        emulation = replace(emulation, fit=replace(emulation.fit, targets=targets))
    return emulation


def retrained(setup: Setup, frame: Frame, emulation: Emulation, rng: Rng) -> Emulation | Abandoned:
    """With a new fit. The population stays where it is."""
    try:
        fit = _fitted(setup, frame, emulation, rng)
    except (ArithmeticError, RuntimeError, np.linalg.LinAlgError) as error:
        if is_device_fault(error) and not setup.retrying:
            raise
        return Abandoned(f"The emulator failed to train ({error})")
    return replace(emulation, fit=fit, n_fits=emulation.n_fits + 1, bias_bound=np.inf)


def _fitted(setup: Setup, frame: Frame, emulation: Emulation, rng: Rng) -> NonlinearFit:
    """Train the learner on every call that is relevant, starting from the last fit."""
    problem = setup.problem
    dim = problem.space.dim
    batches = [batch.without_noise() for batch in emulation.batches]
    old = emulation.fit if isinstance(emulation.fit, NonlinearFit) else None
    log_likelihood = np.concatenate([batch.log_likelihood for batch in batches])
    falls = log_likelihood.max() - log_likelihood
    posterior_fall = 2.0 * (dim + 2)
    elite_fall = np.sort(falls)[min(dim + 4, len(falls) - 1)]
    bulk = max(elite_fall, posterior_fall)
    is_elite = np.split(falls <= elite_fall, np.cumsum([len(batch) for batch in batches])[:-1])
    elite = Ensemble.concatenate([b[rows] for b, rows in zip(batches, is_elite, strict=True)])
    beta = posterior_fall / bulk
    old_targets = old.targets if old else None
    targets = refreshed(problem, old_targets, batches, elite, emulation.population, beta)
    points = np.vstack([batch.points for batch in batches])
    inputs = targets.inputs(problem.space.snapped(points))
    z = np.concatenate([targets.of(problem, batch) for batch in batches])
    relevance = targets.relevance(z, points, falls / bulk)
    used = relevance > _IRRELEVANT
    weights = np.outer(relevance[used], targets.sensitivity)
    learner = training.learner(setup)
    with setup.training():
        learned = learner.fit(inputs[used], z[used], weights, old.learned if old else None, rng)
    region = enclosing(inputs[relevance >= np.sort(relevance)[-min(4 * dim, len(relevance))]])
    regressor = as_regressor(learner, learned, region)
    errors = _own_errors(regressor, emulation, z[used], relevance[used])
    claimed = float(np.linalg.norm(errors * targets.sensitivity) / np.sqrt(len(errors))) + 1e-300
    scale = emulation.errors.scale
    typical = float(np.median(regressor.variance(targets.inputs(emulation.population))))
    likelihood = _likelihood(setup, frame, targets)
    if isinstance(targets, LogLikelihood):
        error = PredictiveError.of_log_likelihood(claimed * scale / targets.beta, typical)
    else:
        best = [falls.argmin()]
        by_z = likelihood.gradients(points[best], z[best])[1]
        pull = np.nan_to_num(by_z[0])
        error = PredictiveError.of(errors * scale, typical, targets.sensitivity, z[best][0], pull)
    target = EmulatedPosterior(problem, frame, targets, likelihood, regressor, error)
    predicted = log_likelihood.max() - target.predicted_log_likelihood(points)
    feasibility = _feasibility(target, emulation, inputs, falls / bulk, predicted / bulk, rng)
    return NonlinearFit(
        emulation.n_fits, targets, learned, region, error, claimed, claimed * scale, feasibility
    )


def _own_errors(regressor: Regressor, emulation: Emulation, z: Array, relevance: Array) -> Array:
    """Rows (n, k) whose second moment is the error's covariance, where the variance is 1.

    They are the learner's own estimate; or else the last measured; or a part of the spread of z.
    """
    if hasattr(regressor, "errors"):
        return regressor.errors
    if (measured := emulation.errors.standardized) is None:
        return (z - np.median(z, axis=0)) * relevance[:, None] / 4
    return np.pad(measured, [(0, 0), (0, z.shape[1] - measured.shape[1])])


def _feasibility(
    target: EmulatedPosterior,
    emulation: Emulation,
    inputs: Array,
    falls: Array,
    predicted: Array,
    rng: Rng,
) -> Feasibility | None:
    """From each call's actual and ``predicted`` fall, in units of the bulk's. None if none failed.

    Across a jump the learner goes on predicting a good fit, so those calls count as failures.
    """
    unexplained = falls > _UNEXPLAINED * np.maximum(predicted, 1)
    belied = unexplained & (predicted < 1)
    jumped = inputs[belied & (_UNEXPLAINED * belied.sum() > np.sum(falls < 1))]
    failed = np.vstack([jumped, target.targets.inputs(training.failed_points(emulation))])
    if not len(failed):
        return None
    population = target.targets.inputs(emulation.population)
    return fit_feasibility(inputs[~unexplained], failed, population, rng)
