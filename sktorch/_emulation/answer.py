"""The emulator's own samples as an answer, whether its bias is bounded or not.

An approximate answer counts the fit's whole error as noise. The model is then called at its first
samples. Those calls test the very fit that is returned, and its forecasts and misfit rest on them.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from sktorch._core.answer import Answer
from sktorch._core.ensemble import MAX_FLOATS, Ensemble
from sktorch._core.setup import LINEAR_BATCH, Setup
from sktorch._core.state import State
from sktorch._emulation import forecasts, loop, training, validation
from sktorch._emulation.calls import SAMPLE, Evaluations, Requests
from sktorch._emulation.phases import Emulation, Sampling
from sktorch._emulation.samplers.choice import sampler_of
from sktorch._emulation.samplers.protocol import Draws
from sktorch._problem.space import Frame
from sktorch._types import Array, Rng

FEWEST = 8  # calls that can test a fit
_ALIKE = 0.05  # noise levels that no figure could tell apart
_CONFLICT = 1e-4
_IN_CONFLICT = (
    f"The data conflict with the prior: fewer than 1 in {1 / _CONFLICT:,.0f} data sets from it "
    "would pull the parameters so far. Intervals hold the truth only if the prior does. Check its "
    "mean, its spread and its lengths, and the noise."
)
_UNCALLED = (
    "The model has not been called at these samples, so the forecasts and the misfit are the "
    "emulator's, and may be far from the model's own. A run that ends at max_calls calls it there."
)


@dataclass(frozen=True, eq=False)
class Draft:
    """Samples within the prior's support, at which the model has not been called."""

    frame: Frame
    emulation: Emulation
    draws: Draws

    @staticmethod
    def of(setup: Setup, frame: Frame, emulation: Emulation, draws: Draws) -> "Draft":
        """Without those of the ``draws`` that the prior rules out."""
        blocks = _in_blocks(draws.points)
        log_prior = np.concatenate([[], *(setup.problem.space.log_prior(b, frame) for b in blocks)])
        inside = np.isfinite(log_prior)
        return Draft(frame, emulation, draws if inside.all() else draws[inside])


def _in_blocks(rows: Array, size: int = LINEAR_BATCH) -> list[Array]:
    """A few at a time, to save memory."""
    return [rows[start : start + size] for start in range(0, len(rows), size)]


def accepted(setup: Setup, state: State[Sampling], rng: Rng) -> Answer:
    """The samples of a fit that has earned the tolerance, with its bound and its evidence."""
    phase = state.phase
    emulation = phase.emulation
    sampler = sampler_of(setup, state.frame, emulation)
    draft = Draft.of(setup, state.frame, emulation, sampler.accepted(phase, state.n_effective, rng))
    bound = max(emulation.bias_bound, sampler.failure_bound(draft.draws.points))
    log_weights = emulation.validations[-1].log_weights
    log_mean_weight = special.logsumexp(log_weights) - np.log(len(log_weights))
    log_evidence = float(phase.log_evidence + log_mean_weight)
    error = np.hypot(phase.log_evidence_error, bound / np.sqrt(len(log_weights)))
    return replace(
        _completed(setup, draft, None, not emulation.is_linear, rng),
        failed_checks=[],
        bias_bound=bound,
        log_evidence=log_evidence,
        log_evidence_error=float(error + 0 * log_evidence),
    )


def approximate(setup: Setup, draft: Draft, rows: Array, calls: Ensemble, rng: Rng) -> Answer:
    """From widened draws, and any ``calls`` that have been made at these ``rows`` of them."""
    n = len(calls)
    if n < FEWEST:
        found = _completed(setup, draft, None, False, rng)
        return replace(found, notes=[*found.notes, _UNCALLED])
    good = training.usable(setup, draft.emulation, calls)
    if good.sum() < FEWEST / 2:
        found = _completed(setup, draft, None, False, rng)
        failure = f"The model failed at {n - good.sum()} of the {n} samples at which it was called."
        return replace(found, failed_checks=[failure, *found.failed_checks])
    called = Evaluations(calls, Requests.of(SAMPLE, n, seeds=draft.draws.seeds[rows])).where(good)
    emulation = loop.with_errors(setup, draft.frame, draft.emulation, called)
    if not good.all():
        bad = Evaluations.for_training(calls[~good])
        emulation = replace(emulation, failures=[*emulation.failures, bad])
    others = np.setdiff1d(np.arange(len(draft.draws.points)), rows)
    draws = draft.draws[np.r_[rows[good], others]]
    return _completed(setup, Draft(draft.frame, emulation, draws), called, False, rng)


def _completed(
    setup: Setup, draft: Draft, called: Evaluations | None, is_strict: bool, rng: Rng
) -> Answer:
    """With every output and its likelihood. If ``is_strict``, a poorly learned one is NaN."""
    problem = setup.problem
    emulation = draft.emulation
    draws = draft.draws
    outputs, notes = forecasts.outputs_at(
        setup, draft.frame, emulation, draws, called, is_strict, rng
    )
    parts = []
    size = int(np.clip(MAX_FLOATS / 10 / outputs.shape[1], 2 * FEWEST, LINEAR_BATCH))
    for rows in _in_blocks(np.arange(len(outputs)), size):
        points = draws.points[rows]
        values = problem.space.locate(points, draft.frame)[0]
        if called is not None:  # as they were called, even if this is another machine
            own = rows < len(called)
            values[own] = called.calls.values[rows[own]]
        block = outputs[rows[0] : rows[-1] + 1]
        if problem.computed:
            block[:, problem.model.n_outputs :] = problem.computed(values)
        log_likelihood, noise = problem.score(values, block, rng)
        if outputs.size > MAX_FLOATS / 4 and not problem.noise.keeps_replicates:
            noise = _shared(noise)
        log_prior = problem.space.log_natural(points, values, draft.frame)
        parts.append(
            Ensemble(points[:, :0].copy(), values, log_prior, log_likelihood, block, noise)
        )
    return Answer(
        parts,
        np.minimum(draws.ess, len(outputs)),
        emulation.errors.rmse,
        validation.is_improving(emulation.progress),
        emulation.errors.failed_checks + draws.failed_checks,
        [_IN_CONFLICT] * (draws.prior_conflict < _CONFLICT) + notes,
        draws.influence,
        n_called=0 if called is None else len(called),
    )


def _shared(levels: Array) -> Array:
    """Noise levels (n, m) as n views of their mean, if they are alike. Long data make them so."""
    if levels.shape[1] < 2:
        return levels
    are_alike = np.all(levels.max(axis=0) < (1 + _ALIKE) * levels.min(axis=0))
    return np.broadcast_to(levels.mean(axis=0), levels.shape) if are_alike else levels
