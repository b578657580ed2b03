"""All the outputs at the emulator's samples, made to agree with real calls of the model.

Predictions at missing data and derived quantities are learned once, from the calls in hand. Some
calls are held out: those at the samples themselves, or else the latest tests. With f the learned
function, y = a + b f + r is fitted to those, and each other sample takes one of their residuals r.
So a forecast has the model's own mean and spread there, however poorly it was learned.
"""

from dataclasses import replace

import numpy as np

from sktorch._core.setup import Setup
from sktorch._emulation.calls import Evaluations
from sktorch._emulation.phases import Emulation
from sktorch._emulation.samplers.choice import sampler_of
from sktorch._emulation.samplers.protocol import Draws, Regression
from sktorch._numerics.outliers import wild
from sktorch._problem.space import Frame
from sktorch._types import Array, Rng

_LEARNED = 0.5  # an error, over the quantity's spread, beyond which a converged result has NaN
_ACCURATE = 0.1  # likewise, within which the learned function may go beyond all the calls
_FLOATS_AT_ONCE = 4_000_000


def outputs_at(
    setup: Setup,
    frame: Frame,
    emulation: Emulation,
    draws: Draws,
    called: Evaluations | None,
    is_strict: bool,
    rng: Rng,
) -> tuple[Array, list[str]]:
    """The outputs (n, width) at the ``draws``, of which the first were ``called``; and warnings."""
    problem = setup.problem
    if called is None and len(problem.columns) == problem.model.width:  # a copy could be gigabytes
        return draws.predictions, _spoiled_notes(emulation, 0)
    outputs = np.full((len(draws.points), problem.model.width), np.nan)
    if not len(outputs):
        return outputs, []
    held = called or Evaluations.for_training(emulation.particles)
    n_called = len(called or ())
    log = _training_set(emulation, held, problem.model.width)
    rounds = [one.calls.outputs for one in (*log, held)]
    donors = np.resize(rng.permutation(len(held)), len(outputs))
    outputs[:, problem.columns] = draws.predictions
    for columns in _blocks(problem.columns, rounds) if called else ():
        learned = outputs[:, columns]
        found, errors = calibrated(learned, learned[:n_called], rounds[-1][:, columns], donors)
        outputs[:, columns] = _possible(found, errors, np.vstack([r[:, columns] for r in rounds]))
        outputs[:n_called, columns] = rounds[-1][:, columns]
    width = problem.model.n_outputs if problem.computed else problem.model.width
    blocks = _blocks(np.setdiff1d(np.arange(width), problem.columns), rounds)
    spoiled = np.zeros(sum(map(len, rounds)), bool)
    for columns in blocks:
        missing = np.isnan(_screened(rounds, columns))
        spoiled |= missing[:, _are_mostly_given(missing[-len(held) :])].any(axis=1)
    if blocks and log:
        usable = ~spoiled[: -len(held)] | (spoiled.mean() > 0.5)
        starts = draws if called else replace(draws, seeds=np.full(len(outputs), -1))
        regress = sampler_of(setup, frame, emulation).regression(log, usable, held, starts, rng)
    else:
        regress = _constant(len(outputs))
    for columns in blocks:
        known = _screened(rounds, columns)
        found = _forecast(regress, known, len(held), donors, is_strict)
        own = known[-len(held) :][:n_called]
        found[:n_called] = np.where(np.isnan(own), found[:n_called], own)
        outputs[:, columns] = found
    return outputs, _spoiled_notes(emulation, spoiled.sum())


def _spoiled_notes(emulation: Emulation, n_forecasts: int) -> list[str]:
    """One that counts the calls with a bad forecast, and those that were wild at a datum."""
    n_spoiled = n_forecasts + sum(one.calls.alive.sum() for one in emulation.failures)
    note = (
        f"{n_spoiled} of the model's calls gave a wild or missing value, such as -1e30 or NaN, "
        "among outputs that are usually sound. The forecasts leave them out."
    )
    return [note] * bool(n_spoiled)


def _training_set(emulation: Emulation, held: Evaluations, width: int) -> list[Evaluations]:
    """The rounds that have kept their forecasts, without the ``held`` calls."""
    keys = held.calls.points[:, 0]
    whole = (one for one in emulation.log if one.calls.outputs.shape[1] == width)
    parts = (one.where(~np.isin(one.calls.points[:, 0], keys)) for one in whole)
    return [one for one in parts if len(one)]


def _blocks(columns: Array, rounds: list[Array]) -> list[Array]:
    """The ``columns``, so few at a time that their values in all ``rounds`` take little memory."""
    size = max(_FLOATS_AT_ONCE // sum(map(len, rounds)), 1)
    return [columns[start : start + size] for start in range(0, len(columns), size)]


def _screened(rounds: list[Array], columns: Array) -> Array:
    """These ``columns`` of all the rounds, with NaN for a value that is wild in its own round."""
    parts = []
    for outputs in rounds:
        values = outputs[:, columns]
        values[~np.isfinite(values)] = np.nan
        counts = np.sum(~np.isnan(values), axis=0)
        middle = np.take_along_axis(np.sort(values, axis=0), counts[None] // 2, axis=0)
        values[wild(np.abs(values - middle), 1e-6 * np.abs(middle))] = np.nan
        parts.append(values)
    return np.vstack(parts)


def _are_mostly_given(missing: Array) -> Array:
    """Whether each column has a value at all but a few calls, from a mask (K, c)."""
    return np.asarray(missing.sum(axis=0) < min(max(2, len(missing) / 5), len(missing)))


def _constant(n: int) -> Regression:
    """For when there is nothing to learn from."""
    return lambda _, at_held: (0 * at_held, np.zeros((n, at_held.shape[1])))


def _forecast(
    regress: Regression, known: Array, n_held: int, donors: Array, is_strict: bool
) -> Array:
    """At the draws, (n, c), from the values ``known`` at all calls, the held-out ones last."""
    found = np.full((len(donors), known.shape[1]), np.nan)
    is_missing = np.isnan(known)
    given = np.flatnonzero(_are_mostly_given(is_missing[-n_held:]))
    known[:, given] = np.where(
        is_missing[:, given], np.nanmedian(known[-n_held:, given], axis=0), known[:, given]
    )
    truth = known[-n_held:]
    is_constant = np.ptp(truth[:, given], axis=0) <= 1e-12 * np.abs(truth[0, given])
    found[:, given[is_constant]] = truth[0, given[is_constant]]
    errors = np.full(known.shape[1], np.inf)

    def learn(columns: Array, in_logs: bool = False) -> None:
        """Keep what this attempt finds for the ``columns`` in which it errs least so far."""
        values = np.log(np.abs(known[:, columns])) if in_logs else known[:, columns]
        at_held, at_draws = regress(values[:-n_held], values[-n_held:])
        actual = np.where(is_missing[-n_held:, columns], np.nan, values[-n_held:])
        drawn, error = calibrated(at_draws, at_held, actual, donors)
        drawn = _possible(drawn, error, values, in_logs)
        if in_logs:
            drawn = np.sign(truth[0, columns]) * np.exp(drawn)
        is_better = error < np.minimum(errors[columns], _LEARNED if is_strict else np.inf)
        found[:, columns[is_better]] = drawn[:, is_better]
        errors[columns[is_better]] = error[is_better]

    if not len(varying := given[~is_constant]):
        return found
    learn(varying)
    is_learned = errors[varying] < _LEARNED
    if is_learned.any() and not is_learned.all():  # one kernel cannot suit both
        learn(varying[is_learned])
        learn(varying[~is_learned])
    # A flow or a concentration is often nearer to linear in its log, and then keeps its sign.
    has_one_sign = np.all(known * truth[0] > 0, axis=0)
    if len(rough := varying[has_one_sign[varying] & (errors[varying] > _ACCURATE)]):
        learn(rough, in_logs=True)
    return found


def calibrated(at_draws: Array, at_held: Array, truth: Array, donors: Array) -> tuple[Array, Array]:
    """Draws (n, c) of a + b f + r, and the size of r over the spread of y, (c,).

    f is given ``at_draws`` (n, c) and ``at_held`` (K, c), where y is the ``truth`` or NaN. Each
    draw takes the residuals of one of the ``donors`` (n,), so that the columns stay correlated.
    """
    n = len(truth)
    truth = np.where(np.isnan(truth), at_held + np.nanmedian(truth - at_held, axis=0), truth)
    learned = at_held - at_held.mean(axis=0)
    actual = truth - truth.mean(axis=0)
    slope = np.sum(learned * actual, axis=0) / (np.sum(learned**2, axis=0) + 1e-300)
    slope = slope.clip(0, 2)
    # a and b have errors of their own, which widen a prediction.
    residuals = (actual - slope * learned) * np.sqrt((n + 1) / max(n - 2, 1))
    drawn = truth.mean(axis=0) + slope * (at_draws - at_held.mean(axis=0)) + residuals[donors]
    return drawn, residuals.std(axis=0) / (actual.std(axis=0) + 1e-300)


def _possible(drawn: Array, errors: Array, seen: Array, in_logs: bool = False) -> Array:
    """Within the range ``seen`` (N, c) in calls; or where ``errors`` are small, with their sign."""
    low = seen.min(axis=0)
    high = seen.max(axis=0)
    is_accurate = errors < _ACCURATE
    floor = np.where(is_accurate, np.where((low < 0) | in_logs, -np.inf, low / 2), low)
    ceiling = np.where(is_accurate, np.where((high > 0) | in_logs, np.inf, high / 2), high)
    return drawn.clip(floor, ceiling)
