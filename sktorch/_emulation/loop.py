"""The emulator's one loop, at every size: fit, call the model where the fit asks, and validate.

Some of a round's calls are *tests*: plain draws of the emulated posterior. Others may *explore* its
tails. A fit is judged by all the calls that it chose, in however many rounds, and every call is
learned from by the next fit.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from sktorch._core.ensemble import Ensemble
from sktorch._core.setup import LINEAR_BATCH, Setup
from sktorch._core.state import State
from sktorch._emulation import late, repeats, robust, suspicion, training, validation
from sktorch._emulation.calls import REPEAT, TEST, Evaluations, Requests
from sktorch._emulation.fit import NonlinearFit
from sktorch._emulation.phases import Abandoned, Emulation, Learned, Learning, NeedsSearch, Stalled
from sktorch._emulation.samplers.choice import refitted, sampler_of
from sktorch._emulation.samplers.conditioning import ConditioningSampler
from sktorch._emulation.targets import Residuals
from sktorch._emulation.validation import MIN_TESTS, Decision, Validation
from sktorch._problem.space import Frame
from sktorch._types import Rng

_FEWEST = 4  # good calls, by which errors can be measured
_SEARCH_ROUNDS = 20  # that a search takes, as a rule
_SEARCH_STEPS = 50  # likewise, of all its ascents together


def propose(setup: Setup, state: State[Learning], rng: Rng) -> State[Learning | Abandoned]:
    """Fit again, unless the present fit only needs more tests, and choose the next calls."""
    emulation = state.phase.emulation
    n_tested = 0
    if decision(setup, state, emulation) is Decision.TEST:
        n_tested = len(emulation.validations[-1].log_weights)
    else:
        frame, fitted = refitted(setup, state.frame, emulation, rng)
        state = replace(state, frame=frame)
        if isinstance(fitted, Abandoned):
            return state.entering(fitted)
        emulation = fitted
    sampler = sampler_of(setup, state.frame, emulation)
    n = setup.batch_size if setup.fixed_batches else sampler.batch_size()
    n_tests = n // 2
    goal = state.tolerance or validation.WEIGHABLE
    may_pass = bool(n_tested) or sampler.expected_error() < 2 * goal
    if may_pass and setup.fixed_batches:
        n_tests = max(n_tests, min(MIN_TESTS - n_tested, 3 * n // 4))
    elif may_pass:
        n_explored = 0 if n_tested else n // 2
        n_tests = MIN_TESTS - n_tested if n_tested else max(n_tests, MIN_TESTS)
        n = n_explored + n_tests
    else:  # any further test of a fit that may pass would have to be waited for
        n = setup.with_spares(n, np.inf if emulation.is_linear else len(emulation.population))
        n_tests = n // 2
    points, requests = sampler.requests(n, n_tests, rng)
    if not (emulation.validations or emulation.earlier):
        points, requests = repeats.with_repeat(emulation, points, requests)
    phase = Learning(emulation, requests, may_pass and state.tolerance > 0)
    return setup.proposing(state.entering(phase), points)


def absorb(
    setup: Setup, state: State[Learning], evaluated: Ensemble, rng: Rng
) -> State[Learning | NeedsSearch | Learned | Stalled]:
    """Validate the fit on the batch, record that in the history, and decide what follows."""
    emulation = state.phase.emulation
    requests = state.phase.requests
    assert requests is not None
    new = Evaluations(evaluated, requests)
    state = state.noting(repeats.scatter_note(setup.problem, emulation, new))
    if late.are_late(requests).all():
        return state.entering(Learning(late.remembering(setup, emulation, new)))
    emulation = validated(setup, state, emulation, new)
    latest = emulation.validations[-1]
    state = state.opening(
        "learn",
        emulation.beta,
        emulator_error=latest.log_weight_sd,
        expected_acceptance=validation.expected_acceptance(latest.log_weights),
        tail_error=latest.tail_error,
        miss=latest.rmse,
    )
    fit = emulation.fit
    if name := fit.learned.get("chosen") if isinstance(fit, NonlinearFit) else "linear":
        state = state.recording(learner=name)
    is_last = decision(setup, state, emulation) in (Decision.ACCEPT, Decision.STALL)
    if widened := robust.widened(setup, state, emulation, is_last, rng):
        return widened
    return state.entering(following(setup, state, emulation, rng))


def validated(setup: Setup, state: State[Any], emulation: Emulation, new: Evaluations) -> Emulation:
    """With the ``new`` calls in the log, and the present fit validated on all that it chose."""
    is_outdated = late.contradict(setup, state.frame, emulation, new)
    is_late = late.are_late(new.requests)
    arrivals = new.where(is_late)
    new = new.where(~is_late & (new.requests.roles != REPEAT))
    fit_id = int(new.requests.fit_ids[0])
    sampler = sampler_of(setup, state.frame, emulation)
    earlier = (*emulation.log, *emulation.failures)
    made = [new, *(one for one in earlier if one.requests.fit_ids[0] == fit_id)]
    log_weights, tail_error = validation.weight_checks(made, emulation.population)
    good = training.usable(setup, emulation, new.calls)
    emulation = with_errors(setup, state.frame, emulation, new.where(good))
    result = Validation(
        fit_id,
        log_weights,
        tail_error,
        sampler.failure_bound(),
        sampler.is_truncated(),
        emulation.errors.rmse,
        emulation.errors.calibration,
        emulation.is_linear,
        state.tally.calls,
        _misfit(setup, emulation, new.calls),
        is_outdated
        or any(one.is_outdated for one in emulation.validations if one.fit_id == fit_id),
    )
    others = [one for one in emulation.validations if one.fit_id != fit_id]
    emulation = replace(emulation, validations=[*others, result])
    best = max(batch.log_likelihood.max() for batch in emulation.batches)
    if emulation.is_linear:
        emulation = replace(emulation, beta=1 / (1 + result.rmse**2))
    elif new.calls.log_likelihood.max() > best + setup.problem.space.dim / 2:
        emulation = replace(emulation, progress_start=len(others))
    if (tests := good & (new.requests.roles == TEST)).any():
        emulation = replace(emulation, particles=new.where(tests).calls)
    return training.remembering(setup, late.remembering(setup, emulation, arrivals), new)


def learns_on(setup: Setup, state: State[Any], emulation: Emulation, new: Evaluations) -> bool:
    """Whether these calls alone would lead to nothing but another fit."""
    emulation = validated(setup, state, emulation, new)
    is_learning = decision(setup, state, emulation) is Decision.LEARN
    return is_learning and not _should_search(setup, emulation)


def _misfit(setup: Setup, emulation: Emulation, new: Ensemble) -> float:
    """As a ``Validation`` holds it, after the ``new`` calls. NaN for other kinds of fit."""
    fit = emulation.fit
    if not (isinstance(fit, NonlinearFit) and isinstance(fit.targets, Residuals)):
        return np.nan
    batch = max([*emulation.batches, new], key=lambda one: one.log_likelihood.max())
    residuals = setup.problem.residuals(batch.outputs[[batch.log_likelihood.argmax()]])
    return float(np.mean(fit.targets.whitening(setup.problem).whiten(residuals) ** 2))


def with_errors(setup: Setup, frame: Frame, emulation: Emulation, fresh: Evaluations) -> Emulation:
    """With its errors at good calls that the fit has not seen, which calibrate the next fit."""
    if len(fresh) < _FEWEST:
        return emulation
    errors = sampler_of(setup, frame, emulation).fresh_errors(fresh)
    earlier = emulation.earlier
    is_still_better = earlier is not None and earlier.errors.rmse < errors.rmse
    return replace(emulation, errors=errors, earlier=earlier if is_still_better else None)


def decision(setup: Setup, state: State[Any], emulation: Emulation) -> Decision:
    """For the user's present goal. A fit that has not been validated is no reason to stop."""
    progress = emulation.progress
    if not (progress and emulation.fit and progress[-1].fit_id == emulation.fit.id):
        return Decision.LEARN
    is_full = False
    if emulation.is_linear:
        is_full = progress[-1].n_calls + 2 * LINEAR_BATCH > training.kernels(setup).capacity
    return validation.decide(progress, state.tolerance, is_full)


def following(
    setup: Setup, state: State[Any], emulation: Emulation, rng: Rng
) -> Learning | NeedsSearch | Learned | Stalled:
    """Act on the decision: learn on, change the learner, search, or stop learning."""
    decided = decision(setup, state, emulation)
    latest = emulation.validations[-1]
    is_accepted = decided is Decision.ACCEPT
    is_stalled = decided is Decision.STALL
    emulation = replace(emulation, bias_bound=latest.bias_bound if is_accepted else np.inf)
    if (
        emulation.is_linear
        and not setup.is_large
        and _is_outgrown(setup, state, emulation, decided)
    ):
        return Learning(_handed_on(setup, state.frame, emulation, rng))
    if _should_search(setup, emulation, is_stalled):
        return NeedsSearch(emulation, emulation.population[:0], anywhere=True)
    if is_accepted and setup.can_search and not emulation.searched:
        return suspicion.raised(setup, state.frame, emulation, rng)
    if not (is_accepted or is_stalled):
        return Learning(emulation)
    is_usable = validation.expected_acceptance(latest.log_weights) > validation.USABLE
    return Learned(emulation) if is_accepted or is_usable or setup.is_large else Stalled(emulation)


def _should_search(setup: Setup, emulation: Emulation, is_stalled: bool = False) -> bool:
    """Whether learning should give way to the run's one search of the whole prior."""
    may_search = setup.can_search and not emulation.searched
    return may_search and bool(setup.search or is_stalled or _is_wandering(setup, emulation))


def _is_wandering(setup: Setup, emulation: Emulation) -> bool:
    """Whether ascents would arrive in fewer calls and rounds than learning at its present pace."""
    calls, rounds = validation.cost_to_settle(emulation.validations)
    return rounds > _SEARCH_ROUNDS and calls > _SEARCH_STEPS * setup.calls_per_step


def _is_outgrown(setup: Setup, state: State[Any], emulation: Emulation, decided: Decision) -> bool:
    """Whether a nonlinear learner should take over from the linear one."""
    if decided is Decision.ACCEPT:  # only Gaussian draws can be weighed into exact samples
        is_gaussian = ConditioningSampler(setup, state.frame, emulation).posterior.is_gaussian
        return not (state.tolerance or is_gaussian)
    has_enough = sum(map(len, emulation.log)) > 2 * setup.problem.space.dim
    return decided is Decision.STALL or (decided is Decision.LEARN and has_enough)


def _handed_on(setup: Setup, frame: Frame, emulation: Emulation, rng: Rng) -> Emulation:
    """The same calls for the nonlinear learner, whose population starts at the linear posterior."""
    linear = refitted(setup, frame, emulation, rng)[1]
    assert isinstance(linear, Emulation)
    nonlinear = training.for_nonlinear_learner(setup, frame, linear, rng)
    points = (
        ConditioningSampler(setup, frame, linear).feasible(len(nonlinear.population), rng).points
    )
    allowed = np.isfinite(setup.problem.space.log_prior(points, frame))[:, None]
    return replace(
        nonlinear,
        population=np.where(allowed, points, nonlinear.population),
        earlier=linear if linear.errors.is_calibrated else None,
    )


def restarted(emulation: Emulation, requests: Requests | None = None) -> Learning:
    """Back to learning, after the frozen emulator has been found wanting."""
    return Learning(replace(emulation, restarts=emulation.restarts + 1), requests)
