"""One repeated call in the first round of learning, by which a stochastic model is noticed."""

from dataclasses import replace

import numpy as np

from sktorch._core.ensemble import Ensemble
from sktorch._core.repeats import HOW_TO_DECLARE
from sktorch._emulation.calls import REPEAT, Evaluations, Requests
from sktorch._emulation.phases import Emulation
from sktorch._problem.problem import Problem
from sktorch._types import Array

_HARMLESS = 0.02  # of the noise; or for a plain log-likelihood, nats


def _best(emulation: Emulation) -> Ensemble:
    """Of the latest calls. A poor one may be a run that always ends at once."""
    particles = emulation.particles
    return particles[np.array([particles.log_likelihood.argmax()])]


def with_repeat(emulation: Emulation, points: Array, requests: Requests) -> tuple[Array, Requests]:
    """With that call in the last place of a batch."""
    repeat = Requests.of(REPEAT, 1, int(requests.fit_ids[0]))
    others = np.arange(len(points) - 1)
    return np.vstack([points[:-1], _best(emulation).points]), Requests.concatenate(
        [requests[others], repeat]
    )


def _original(emulation: Emulation, again: Ensemble) -> Ensemble | None:
    """The call that was repeated. In an asynchronous run that may be several rounds ago."""
    for batch in (emulation.particles, *emulation.batches):
        own, repeated = (
            (batch.values, again.values) if batch.values.size else (batch.points, again.points)
        )
        same = np.isclose(own, repeated, rtol=1e-10, atol=0).all(axis=1)
        if same.any():
            return batch[np.flatnonzero(same)[:1]]
    return None


def scatter_note(problem: Problem, emulation: Emulation, new: Evaluations) -> str | None:
    """A warning, if the ``new`` calls hold that repeat and it gave other outputs."""
    again = new.calls[new.requests.roles == REPEAT]
    if not (len(again) and again.alive[0]):
        return None
    first = _original(emulation, again)
    if first is None:
        return None
    first = replace(first, values=again.values)  # a large problem's log keeps none
    change = (again.outputs - first.outputs)[0, problem.columns]
    if problem.noise.known or problem.data is None:
        scale = problem.noise.typical(first.values, first.outputs).std
        unit = "in the log-likelihood" if problem.data is None else "times the noise"
    else:  # an early call's noise level says nothing yet, and the data's own roughness does
        steps = np.diff(problem.observations) if len(change) > 2 else problem.observations
        scale = np.minimum(
            problem.noise.typical(first.values, first.outputs).std, np.std(steps) or np.inf
        )
        unit = "times the noise, by a rough estimate of that"
    size = float(np.sqrt(np.mean((change / scale) ** 2) / 2))
    if not size > _HARMLESS:
        return None
    return (
        f"The model is stochastic: a repeated call shows a scatter of {size:.2g} {unit}. That can "
        f"stall the run, or make its intervals too narrow. {HOW_TO_DECLARE}"
    )
