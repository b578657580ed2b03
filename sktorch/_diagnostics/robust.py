"""Widening a run for the errors that its discrepancy leaves unexplained. This calls no model."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from sktorch._core.ensemble import Ensemble
from sktorch._core.state import State
from sktorch._diagnostics.whitening import along_slopes, excess_variances
from sktorch._problem.noise.discrepant import DiscrepantNoise
from sktorch._problem.noise.widening import Widening
from sktorch._problem.problem import Problem
from sktorch._types import Array

Phase = TypeVar("Phase")
_CHANGES = 1.3, 2.0  # of a temperature, worth a further round: the first time, and later
_UNCOVERED = 0.02  # of very many parameters, since chance inflates the largest factor
_MOST_UPDATES = 3
_MOST_FLOATS = 2e7


def can_change(problem: Problem) -> bool:
    """Whether its widening should be estimated again."""
    noise = problem.noise
    if not isinstance(noise, DiscrepantNoise):
        return False
    is_robust = any(process.is_robust for process in noise.processes)
    return is_robust and noise.widening.n_updates < _MOST_UPDATES


@np.errstate(all="ignore")
def changed_widening(problem: Problem, values: Array, outputs: Array) -> Widening | None:
    """What these draws of the posterior call for. None if the present one is about the same.

    A data set's temperature is the least that covers its errors in every parameter.
    """
    noise = problem.noise
    assert isinstance(noise, DiscrepantNoise)
    most = max(int(_MOST_FLOATS / outputs.shape[1]), 32)
    typical = noise.typical_errors(values[:most], outputs[:most])
    gaussian, mean = typical.one_gaussian()
    white = gaussian.whiten(noise.mean_residuals(values[:most], outputs[:most]))
    is_finite = np.isfinite(white).all(axis=1)
    if is_finite.sum() < 4:
        return None
    parameters = values[:most][is_finite, : problem.prior.dim]
    before = noise.widening.temperatures
    after = before.copy()
    for k, process in enumerate(noise.processes):
        if process.is_robust and len(process.columns):
            tempered = white[is_finite] / np.sqrt(before[k])
            along = along_slopes(tempered, gaussian.whiten(mean), process.columns, typical)
            excess = np.sort(excess_variances(parameters, tempered, *along))[::-1]
            after[k] = 1 + max(excess[int(_UNCOVERED * len(excess))], 0)
    least = _CHANGES[bool(noise.widening.n_updates)]
    if np.all((after < least * before) & (after > before / least)):
        return None
    return Widening(after, noise.widening.n_updates + 1, outputs[:most][is_finite].mean(axis=0))


def with_widening(state: State[Phase], widening: Widening) -> State[Phase]:
    """The best call so far was judged by another likelihood, so the next one replaces it."""
    return replace(state, widening=widening, best_density=-np.inf, best_log_likelihood=-np.inf)


def rescored(problem: Problem, calls: Ensemble, values: Array) -> Ensemble:
    """With this problem's log-likelihood. The ``calls`` may have lost their values or forecasts."""
    outputs = calls.outputs
    if outputs.shape[1] < problem.model.width:
        outputs = np.full((len(calls), problem.model.width), np.nan)
        outputs[:, problem.columns] = calls.outputs
    return replace(calls, log_likelihood=problem.score(values, outputs)[0])
