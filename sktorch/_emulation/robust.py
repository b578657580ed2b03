"""Keeping a robust discrepancy's widening up to date, as the emulator learns."""

from dataclasses import replace
from typing import Any

import numpy as np

from sktorch._core.setup import Setup
from sktorch._core.state import State
from sktorch._diagnostics import robust
from sktorch._emulation.calls import Evaluations
from sktorch._emulation.phases import Emulation, Learning
from sktorch._emulation.samplers.choice import sampler_of
from sktorch._types import Rng

_NEAR = 1.0  # nats


def widened(
    setup: Setup, state: State[Any], emulation: Emulation, is_last: bool, rng: Rng
) -> State[Learning] | None:
    """Back to learning under a new widening, if the present fit calls for one."""
    if not (robust.can_change(setup.problem) and (is_last or _is_due(emulation))):
        return None
    problem = setup.problem
    points, predictions = sampler_of(setup, state.frame, emulation).predicted(rng)
    values, log_prior = problem.space.locate(points, state.frame)
    inside = np.isfinite(log_prior)
    outputs = np.repeat(emulation.particles.outputs[:1], inside.sum(), axis=0)
    outputs[:, problem.columns] = predictions[inside]
    if not inside.any() or not (
        widening := robust.changed_widening(problem, values[inside], outputs)
    ):
        return None
    problem = problem.widened(widening)

    def rescored(one: Evaluations) -> Evaluations:
        values = problem.space.locate(one.calls.points, state.frame)[0]
        return replace(one, calls=robust.rescored(problem, one.calls, values))

    assert emulation.fit is not None
    emulation = replace(
        emulation,
        log=list(map(rescored, emulation.log)),
        particles=rescored(Evaluations.for_training(emulation.particles)).calls,
        fit=replace(emulation.fit, id=emulation.n_fits),  # its tests were of another likelihood
        n_fits=emulation.n_fits + 1,
        progress_start=len(emulation.validations) - 1,
        bias_bound=np.inf,
        earlier=None,
    )
    return robust.with_widening(state, widening).entering(Learning(emulation))


def _is_due(emulation: Emulation) -> bool:
    """Once the fit is near enough for its residuals to be the data's own.

    A linear fit may never be that near, so it is asked each time that its rounds have doubled.
    """
    if emulation.is_linear:
        n = len(emulation.validations)
        return n > 1 and not n & (n - 1)
    return emulation.log_weight_sd < _NEAR
