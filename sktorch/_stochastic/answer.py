"""The samples of a stochastic model's fit, with their outputs and their measured coverage."""

from dataclasses import replace

import numpy as np

from sktorch._core.answer import Answer
from sktorch._core.ensemble import Ensemble
from sktorch._core.setup import Setup
from sktorch._core.state import State
from sktorch._numerics.chains import effective_size
from sktorch._stochastic import calibration, forecasts, population, stage
from sktorch._stochastic.average import AverageLikelihood
from sktorch._stochastic.phases import Simulating
from sktorch._stochastic.stage import Fit
from sktorch._stochastic.synthetic import SyntheticLikelihood
from sktorch._types import Array, Rng

_SAMPLES = 10_000
_MOST_FLOATS = 5e6  # of their outputs
_THINNING = 3  # steps
_FAILING = 0.8  # a coverage, below which the samples are not to be used
_UNLIKE = (
    "The data are unlike anything that the model produced near the best parameters, so the samples "
    "only say where it comes nearest, and their intervals may not hold. Check the model, the "
    "prior's range and the data's units, or state the measurement noise."
)
_UNCOVERED = (
    "Where held-out calls stood in for the data, the 90% intervals held only {:.0%} of their "
    "parameters, even when widened. Give more calls."
)
_TOO_SCATTERED = (
    f"The posterior was still changing at {stage.MOST_CALLS:,} calls, the most that are learned "
    "from. If the model can average more within each call, as over more particles, let it."
)
_UNINFORMED = (
    "No summary of the outputs was found that tells the parameters apart, so the samples are the "
    "prior's. Give more calls, or outputs that average over the scatter."
)


def propose(setup: Setup, state: State[Simulating], rng: Rng) -> State[Simulating]:
    """The next calls; or if they would not help, the answer."""
    if state.phase.answer is None:
        state = stage.following(setup, state, rng)
    state = state.entering(replace(state.phase, answer=None))
    latest = state.phase.progress[-1]
    has_room = latest.n_calls < stage.MOST_CALLS
    # Runs that end early come back first, so no answer is made while any is out.
    if state.late or stage.learns_on(state.phase.progress, state.tolerance):
        return stage.with_batch(setup, state)
    found = answer_of(setup, state, rng)
    # The round's bound may be within the tolerance by chance, where the answer's is not.
    is_short = not setup.problem.is_one_run and 0 < state.tolerance <= found.bias_bound
    if has_room and is_short:
        return stage.with_batch(setup, state)
    if not has_room and (found.improving or is_short):
        found = replace(found, notes=[*found.notes, _TOO_SCATTERED], improving=False)
    goal = [state.n_effective, state.tolerance]
    return state.entering(replace(state.phase, answer=found, final_for=goal))


def answer_of(setup: Setup, state: State[Simulating], rng: Rng) -> Answer:
    """From a fit to all the calls that the phase holds."""
    phase = state.phase
    fit = stage.fitted(setup, state.frame, phase, True, rng)
    if isinstance(fit.likelihood, SyntheticLikelihood):
        found = _of_one_run(setup, state, fit, fit.likelihood, rng)
    else:
        found = _of_the_average(setup, state, fit, fit.likelihood, rng)
    return replace(
        found, improving=not phase.progress or stage.is_improving(phase.progress, state.tolerance)
    )


def _of_one_run(
    setup: Setup, state: State[Simulating], fit: Fit, likelihood: SyntheticLikelihood, rng: Rng
) -> Answer:
    factor, coverage = calibration.calibrated(likelihood, rng)
    points, ess = _drawn(setup, state, fit, factor, rng)
    inputs = setup.problem.space.snapped(points)
    outputs = forecasts.runs_at(likelihood, fit.outputs, setup.problem.columns, inputs, rng)
    failed = [_UNCOVERED.format(coverage)] * (coverage < _FAILING)
    notes = [_UNINFORMED] * (likelihood.mean is None)
    notes += [_UNLIKE] * calibration.are_data_unlike(likelihood)
    draws = _completed(setup, state, fit, points, outputs, rng)
    return Answer([draws], ess, np.nan, True, failed, notes, coverage=coverage, widening=factor)


def _of_the_average(
    setup: Setup, state: State[Simulating], fit: Fit, likelihood: AverageLikelihood, rng: Rng
) -> Answer:
    """Unless the bound is within the tolerance, the regression's own error widens it."""
    points, ess = _drawn(setup, state, fit, 1.0, rng)
    bound = likelihood.bias_bound(points, rng)
    temperature = 1.0
    if not bound < state.tolerance:
        temperature += float(np.mean(likelihood.shifts(points, rng) ** 2, axis=0).max())
        points, ess = _drawn(setup, state, fit, temperature**0.5, rng)
    outputs = likelihood.predictions(setup.problem.space.snapped(points))
    draws = _completed(setup, state, fit, points, outputs, rng)
    is_untested = not state.phase.progress
    failed = ["No calls have been made near the posterior yet."] * is_untested
    earned = bound if bound < state.tolerance and not is_untested else np.inf
    rmse = float(np.sqrt((temperature - 1) * points.shape[1] / len(setup.problem.columns)))
    return Answer(
        [draws], ess, rmse, True, failed, [], bias_bound=earned, widening=temperature**0.5
    )


def _drawn(
    setup: Setup, state: State[Simulating], fit: Fit, factor: float, rng: Rng
) -> tuple[Array, Array]:
    """Shuffled samples (n, d), widened by this ``factor``; and their effective size, (d,)."""
    target, points = fit.posterior(factor, rng)
    points = population.moved(target, points, 2 * _THINNING, rng)
    wanted = max(min(_SAMPLES, _MOST_FLOATS / setup.problem.model.width), 3 * state.n_effective)
    steps = _THINNING * max(int(np.ceil(wanted / len(points))), 4)
    states = population.moved(target, points, steps, rng, _THINNING)
    return rng.permutation(np.concatenate(states)), effective_size(states)


def _completed(
    setup: Setup, state: State[Simulating], fit: Fit, points: Array, outputs: Array, rng: Rng
) -> Ensemble:
    """As an answer holds its samples."""
    problem = setup.problem
    values = problem.space.locate(points, state.frame)[0]
    noise = problem.score(values, outputs, rng)[1]
    log_prior = problem.space.log_natural(points, values, state.frame)
    log_likelihood = fit.likelihood(problem.space.snapped(points))
    return Ensemble(points[:, :0], values, log_prior, log_likelihood, outputs, noise)
