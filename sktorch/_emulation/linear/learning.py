"""The learning loop for many parameters: refit, draw the emulated posterior, and call the model."""

from dataclasses import replace

import numpy as np
from scipy import special

from sktorch._core.calls import MAX_BYTES
from sktorch._core.ensemble import Ensemble
from sktorch._core.setup import Setup
from sktorch._core.state import State
from sktorch._emulation import accuracy, training
from sktorch._emulation.linear.drawing import Conditioned, prior_draws
from sktorch._emulation.linear.fitting import BATCH, fitted, kernels_of
from sktorch._emulation.linear.phases import Claim, Learned, Outgrown, Regressing, Regression
from sktorch._emulation.phases import Emulation
from sktorch._problem.space import Frame
from sktorch._types import Array, Rng

_EARLY = 6  # rounds, after which the posterior moves little and batches can double
_FEWEST = 20 * BATCH  # calls; until then the slopes gain, though the miss no longer shows it


def begin(setup: Setup, batches: list[Ensemble]) -> Regressing:
    """The best of the calls come last."""
    regression = Regression([], [], batches[-1])
    for batch in batches:
        for rows in np.array_split(np.arange(len(batch)), max(len(batch) // BATCH, 1)):
            regression = _remembering(setup, regression, batch[rows], np.full(len(rows), -1))
    return Regressing(regression)


def _remembering(setup: Setup, regression: Regression, calls: Ensemble, seeds: Array) -> Regression:
    if not calls.alive.all():
        calls, seeds = calls[calls.alive], seeds[calls.alive]
    if not len(calls):
        return regression
    batches = [*regression.batches, replace(calls, values=np.zeros((len(calls), 0)))]
    while len(batches) > 1 and sum(map(len, batches)) > kernels_of(setup).capacity:
        batches.pop(0)
    if setup.is_large:
        batches = _within_memory(setup, batches)
    seeds_kept = [*regression.seeds, seeds][-len(batches) :]
    return replace(regression, batches=batches, seeds=seeds_kept, particles=calls)


def _within_memory(setup: Setup, batches: list[Ensemble]) -> list[Ensemble]:
    """Past the limit on kept calls, the older batches hold only their outputs at the data."""
    columns, width = setup.problem.columns, setup.problem.model.width
    row_bytes = 8 * (width + setup.problem.space.dim)
    held = row_bytes * np.cumsum([len(batch) for batch in batches[::-1]])[::-1]
    return [
        replace(batch, outputs=batch.outputs[:, columns])
        if size > MAX_BYTES and batch is not batches[-1] and batch.outputs.shape[1] > len(columns)
        else batch
        for batch, size in zip(batches, held, strict=True)
    ]


def _has_levelled(setup: Setup, regression: Regression) -> bool:
    """Whether doubling the calls took under a twentieth off the miss, or memory is full."""
    calls, capacity = regression.calls[-1], kernels_of(setup).capacity
    return calls + 2 * BATCH > capacity or (calls >= _FEWEST and not is_improving(regression))


def is_improving(regression: Regression) -> bool:
    calls, squares = np.array(regression.calls), np.square(regression.misses)
    now, before = squares[calls > 0.75 * calls[-1]], squares[calls <= calls[-1] / 2][-3:]
    return not len(before) or bool(np.mean(now) < 0.95**2 * np.mean(before))


def propose(
    setup: Setup, state: State[Regressing], rng: Rng
) -> State[Regressing | Learned | Outgrown]:
    """The one decision: learn on, stop learning, or give way to a learner that is not linear."""
    regression, dim = state.phase.regression, setup.problem.space.dim
    if regression.calls:
        good = regression.bias_bound < (state.tolerance or accuracy.WEIGHABLE)
        if not setup.is_large and (good or sum(map(len, regression.batches)) > 2 * dim):
            return state.entering(Outgrown(regression))
        if good or _has_levelled(setup, regression):
            return state.entering(Learned(regression) if setup.is_large else Outgrown(regression))
    fit = fitted(setup, regression)
    posterior = Conditioned(setup, state.frame, fit, regression.particles)
    n = setup.batch_size if setup.fixed_batches else BATCH * (1 + (state.tally.rounds >= _EARLY))
    seeds = rng.integers(2**62, size=n)
    misses = rng.multivariate_normal(0 * fit.offset, fit.covariance, n, "ignore", method="eigh")
    points = posterior.draw(prior_draws(seeds, dim), misses, rng).points
    z, (variances, axes) = fit.predict(points), np.linalg.eigh(fit.covariance)
    claim = Claim(
        seeds,
        fit.residuals(z),
        fit.basis @ axes / np.sqrt(1 + variances.clip(0)),
        float(np.sum(variances / (1 + variances.clip(0)))),
        posterior.log_ratio(points, z),
    )
    phase = Regressing(replace(regression, weights=fit.weights), claim)
    return setup.proposing(state.entering(phase), points)


def handed_on(setup: Setup, frame: Frame, regression: Regression, rng: Rng) -> Emulation:
    """The same calls, for the other learners, whose population starts at this posterior."""
    space, fit = setup.problem.space, fitted(setup, regression)
    batches = [replace(b, values=space.locate(b.points, frame)[0]) for b in regression.batches]
    emulation = training.untrained(setup, frame, batches, rng)
    misses = fit.misses[rng.integers(len(fit.misses), size=len(emulation.population))]
    posterior = Conditioned(setup, frame, fit, regression.particles)
    points = posterior.draw(rng.standard_normal(emulation.population.shape), misses, rng).points
    allowed = np.isfinite(space.log_prior(points, frame))[:, None]
    return replace(emulation, population=np.where(allowed, points, emulation.population))


def absorb(setup: Setup, state: State[Regressing], evaluated: Ensemble) -> State[Regressing]:
    regression = tested(setup, state.phase, evaluated, np.arange(len(evaluated)))
    regression = replace(regression, calls=[*regression.calls[:-1], state.tally.calls])
    state = state.opening(
        "learn", beta_of(regression), miss=regression.misses[-1], learner="linear"
    )
    return state.entering(Regressing(regression))


def beta_of(regression: Regression) -> float:
    """The inverse temperature that would widen the posterior as the miss does."""
    return 1 / (1 + regression.misses[-1] ** 2) if regression.misses else 0.0


def tested(setup: Setup, phase: Regressing, fresh: Ensemble, rows: Array) -> Regression:
    """With the calls at these ``rows`` of the pending batch taken in."""
    problem, regression, claim = setup.problem, phase.regression, phase.claim
    assert claim is not None
    miss = surprise = np.inf
    if fresh.alive.any():
        noise = problem.noise.typical(regression.particles.values, regression.particles.outputs)
        errors = noise.whiten(problem.residuals(fresh.outputs) - claim.predictions[rows])
        errors = errors[fresh.alive].clip(-1e100, 1e100)
        miss = np.sqrt(_typical(errors**2) / errors.shape[1])
        # A miss of a tenth of a noise width in all is no surprise, whatever was allowed.
        surprise = np.sqrt(_typical((errors @ claim.scaling) ** 2) / (claim.allowed + 0.01))
    log_weights = fresh.log_likelihood + claim.log_ratio[rows]
    bound, evidence = np.inf, np.nan
    if not np.isnan(log_weights).any():
        bound = max(accuracy.bias_bound(log_weights), accuracy.error(log_weights))
    if bound < accuracy.WEIGHABLE:
        evidence = special.logsumexp(log_weights) - np.log(len(fresh))
    return replace(
        _remembering(setup, regression, fresh, claim.seeds[rows]),
        misses=[*regression.misses, float(miss)],
        calls=[*regression.calls, max(regression.calls, default=BATCH) + len(fresh)],
        surprise=float(surprise),
        failing=float(1 - fresh.alive.mean()),
        bias_bound=bound,
        log_evidence=float(evidence),
        log_evidence_error=float(0 * evidence + bound / np.sqrt(len(fresh))),
    )


def _typical(squares: Array) -> float:
    """The mean of the rows' sums, which no one wild row can set."""
    sums = squares.sum(axis=1)
    return float(np.minimum(sums, 9 * np.median(sums)).mean())
