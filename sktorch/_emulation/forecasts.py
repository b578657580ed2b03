"""Under a tolerance: emulating what the likelihood does not need.

Predictions at missing data and derived quantities are learned once, from the calls in hand. The
last fresh draws are held out, and the misses there are added to the samples' values.
"""

import numpy as np

from sktorch._core.ensemble import Ensemble
from sktorch._core.setup import Setup
from sktorch._emulation import training
from sktorch._emulation.phases import Emulation
from sktorch._types import Array, Rng

_LEARNED = 0.5  # a miss, over the quantity's spread; it then widens that by under a quarter
_BULK = 3.0  # spreads, within which all calls count alike


def forecast(
    setup: Setup, emulation: Emulation, points: Array, columns: Array, rng: Rng, rough: bool = False
) -> Array:
    """The outputs in ``columns`` at ``points``. Unless ``rough``, a poorly learned one is NaN."""
    tests, calls = emulation.particles, Ensemble.concatenate(emulation.batches)
    held_out = {row.tobytes() for row in tests.points}
    calls = calls[np.array([row.tobytes() not in held_out for row in calls.points])]
    found, truth = np.full((len(points), len(columns)), np.nan), tests.outputs[:, columns]
    known = np.isfinite(truth).all(axis=0)
    constant = known & (np.ptp(truth, axis=0) <= 1e-12 * np.abs(truth[0]))
    found[:, constant] = truth[0, constant]
    misses = np.full(len(columns), np.inf)

    def learn(chosen: Array) -> None:
        values, missed = _learned(setup, emulation, calls, points, columns[chosen], rng)
        better = missed < np.minimum(misses[chosen], np.inf if rough else _LEARNED)
        found[:, chosen[better]], misses[chosen[better]] = values[:, better], missed[better]

    if len(varying := np.flatnonzero(known & ~constant)):
        learn(varying)
        good = misses[varying] < _LEARNED
        if good.any() and not good.all():  # one kernel cannot suit both
            learn(varying[good])
            learn(varying[~good])
    return found


def _learned(
    setup: Setup, emulation: Emulation, calls: Ensemble, points: Array, columns: Array, rng: Rng
) -> tuple[Array, Array]:
    """With each column's miss, in units of its spread."""
    assert emulation.fit is not None
    tests, space, targets = emulation.particles, setup.problem.space, emulation.fit.targets
    centre, spread = (f(tests.outputs[:, columns], axis=0) for f in (np.mean, np.std))
    values, truth = ((c.outputs[:, columns] - centre) / spread for c in (calls, tests))
    usable = np.all(np.abs(values) < 1e8, axis=1)
    if usable.sum() <= space.dim:
        return np.empty((len(points), len(columns))), np.full(len(columns), np.inf)
    values = values[usable]
    rows = 1 / np.maximum(1, np.sqrt(np.mean(values**2, axis=1)) / _BULK)
    # A forecast can look ordinary at a call that is far from the posterior.
    falls = np.median(tests.log_likelihood) - calls.log_likelihood[usable]
    rows /= np.sqrt(np.maximum(1, falls / (_BULK**2 * space.dim)))
    basis = np.linalg.svd(values * rows[:, None], full_matrices=False)[2].T
    inputs, *others = (
        targets.inputs(space.snapped(at)) for at in (calls.points[usable], tests.points, points)
    )
    learner, weights = training.learner(setup), np.outer(rows, np.ones(basis.shape[1]))
    with setup.training():
        predictor = learner.predictor(learner.fit(inputs, values @ basis, weights, None, rng))
    tested, drawn = (predictor(at)[0] @ basis.T for at in others)
    misses = tested - truth
    drawn += rng.choice([-1, 1], (len(drawn), 1)) * rng.choice(misses, len(drawn))
    return centre + spread * drawn, np.sqrt(np.mean(misses**2, axis=0))
