"""From the calls in hand to an emulated posterior: the learner, its doubt, and where calls fail.

All three are judged by the *bulk*: the calls that fit about as well as draws of the posterior do,
or while there are too few of those, the d + 5 best.
"""

from dataclasses import replace

import numpy as np

from sktorch._core.ensemble import Ensemble
from sktorch._core.setup import Setup
from sktorch._emulation import training
from sktorch._emulation.doubt import Doubt
from sktorch._emulation.failures import Edge, fit_edge
from sktorch._emulation.learners.learned import Learned, enclosing
from sktorch._emulation.likelihoods import emulated_likelihood
from sktorch._emulation.phases import Abandoned, Emulation, Fit
from sktorch._emulation.posterior import EmulatedPosterior
from sktorch._emulation.targets import LogLikelihood, refreshed
from sktorch._parts.devices import is_device_fault
from sktorch._problem.space import Frame
from sktorch._types import Array, Rng

_IRRELEVANT = 1e-8  # a weight whose square is lost to rounding
_UNEXPLAINED = 10  # times the fall that the learner predicts; and one call in so many of the bulk


def retrained(setup: Setup, frame: Frame, emulation: Emulation, rng: Rng) -> Emulation | Abandoned:
    try:
        return replace(emulation, fit=_fitted(setup, frame, emulation, rng))
    except (ArithmeticError, RuntimeError, np.linalg.LinAlgError) as error:
        if is_device_fault(error) and not setup.retrying:
            raise
        return Abandoned(f"The emulator failed to train ({error})")


def _fitted(setup: Setup, frame: Frame, emulation: Emulation, rng: Rng) -> Fit:
    problem, batches, old = setup.problem, emulation.batches, emulation.fit
    fits, dim = np.concatenate([batch.log_likelihood for batch in batches]), problem.space.dim
    falls, natural = fits.max() - fits, 2.0 * (dim + 2)
    few = np.sort(falls)[min(dim + 4, len(falls) - 1)]
    bulk, ends = max(few, natural), np.cumsum([len(batch) for batch in batches])[:-1]
    pairs = zip(batches, np.split(falls <= few, ends), strict=True)
    elite = Ensemble.concatenate([batch[rows] for batch, rows in pairs])
    targets = refreshed(
        problem, old.targets if old else None, batches, elite, emulation.population, natural / bulk
    )
    points = np.vstack([batch.points for batch in batches])
    inputs = targets.inputs(problem.space.snapped(points))
    values = np.concatenate([targets.of(problem, batch) for batch in batches])
    rows = targets.relevance(values, points, falls / bulk)
    used, weights = rows > _IRRELEVANT, np.outer(rows, targets.sensitivity)
    with setup.training():
        learned = training.learner(setup).fit(
            inputs[used], values[used], weights[used], old.learned if old else None, rng
        )
    known = enclosing(inputs[rows >= np.sort(rows)[-min(4 * dim, len(rows))]])
    built = training.built(setup, learned, known)
    misses = _misses(built, emulation, values[used], rows[used])
    claimed = float(np.linalg.norm(misses * targets.sensitivity) / np.sqrt(len(misses))) + 1e-300
    typical = float(np.median(built.variance(targets.inputs(emulation.population))))
    if isinstance(targets, LogLikelihood):
        doubt = Doubt.of_log_likelihood(claimed * emulation.overconfidence / targets.beta, typical)
    else:
        best, likelihood = [falls.argmin()], emulated_likelihood(problem, targets, frame)
        pull = np.nan_to_num(likelihood.gradients(points[best], values[best])[1][0])
        misses = misses * emulation.overconfidence
        doubt = Doubt.of(misses, typical, targets.sensitivity, values[best][0], pull)
    target = EmulatedPosterior(problem, frame, targets, built, doubt)
    predicted = fits.max() - target.predicted_log_likelihood(points)
    edge = _edge(target, emulation, inputs, falls / bulk, predicted / bulk, rng)
    return Fit(targets, learned, known, doubt, claimed, edge)


def _misses(built: Learned, emulation: Emulation, values: Array, rows: Array) -> Array:
    """The learner's own estimate; or else the last measured; or a part of the outputs' spread."""
    if hasattr(built, "misses"):
        return built.misses
    if emulation.misses is None:
        return (values - np.median(values, axis=0)) * rows[:, None] / 4
    return np.pad(emulation.misses, [(0, 0), (0, values.shape[1] - emulation.misses.shape[1])])


def _edge(
    target: EmulatedPosterior,
    emulation: Emulation,
    inputs: Array,
    falls: Array,
    predicted: Array,
    rng: Rng,
) -> Edge | None:
    """Across a jump the learner goes on predicting a good fit, so those calls count as failures."""
    unexplained = falls > _UNEXPLAINED * np.maximum(predicted, 1)
    belied, to_inputs = unexplained & (predicted < 1), target.targets.inputs
    failed = inputs[belied & (_UNEXPLAINED * belied.sum() > np.sum(falls < 1))]
    if emulation.failed is not None:
        failed = np.vstack([failed, to_inputs(emulation.failed)])
    if not len(failed):
        return None
    return fit_edge(inputs[~unexplained], failed, to_inputs(emulation.population), rng)
