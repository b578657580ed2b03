"""The best answer that an emulated run can give when it is stopped. The run goes on unchanged."""

from dataclasses import replace

import numpy as np

from sktorch._core.approximation import Approximation
from sktorch._core.ensemble import Ensemble
from sktorch._core.outcome import Outcome
from sktorch._core.setup import Setup
from sktorch._core.state import State
from sktorch._emulation import accuracy, training, widening
from sktorch._emulation import phases as e
from sktorch._emulation.annealing import annealed
from sktorch._emulation.linear import answer, learning
from sktorch._emulation.linear import phases as lin
from sktorch._engine import verdict
from sktorch._engine.stages import Emulating, Linear, Phase
from sktorch._search.phases import Search
from sktorch._types import Array, Rng

FEWEST = 8  # calls of an unfinished round, that can test the emulator
_ENOUGH = 100  # effective samples, with which exact draws are the better answer


def takes_part_of_a_round(setup: Setup, phase: Phase) -> bool:
    """A vectorized model's rounding depends on its batch, so a cut would change the run."""
    whole = setup.fixed_batches or setup.problem.model.vectorize
    return isinstance(phase, e.Learning | lin.Regressing) and not whole


def approximation(
    setup: Setup, state: State[Phase], outcome: Outcome | None, rng: Rng
) -> Approximation | None:
    phase, chain = state.phase, verdict.standing(state.phase).chain
    if chain and chain.ess is not None and chain.ess.min() >= _ENOUGH and not chain.failed_checks:
        return None
    rows, fresh = _finished(setup, state, outcome, rng)
    if isinstance(phase, Linear):
        regression = phase.regression
        if isinstance(phase, lin.Regressing) and fresh:
            regression = learning.tested(setup, phase, fresh, rows)
        return answer.approximated(setup, state, regression, rng)
    held = phase.caller if isinstance(phase, Search) else None
    emulation, frame = phase.emulation if isinstance(phase, Emulating) else held, state.frame
    if not isinstance(emulation, e.Emulation):
        return None
    if emulation.earlier and not (emulation.searched or held):
        return emulation.earlier
    if not (emulation.fit or emulation.rounds):
        return None
    if isinstance(phase, e.Learning) and fresh:
        tests = fresh[rows < len(state.batch.points) - len(phase.shares)]
        if len(tests) >= FEWEST:
            error = accuracy.error(training.log_weights(setup, frame, emulation, tests))
            emulation = replace(emulation, errors=[*emulation.errors, error])
        emulation = training.tested(setup, frame, emulation, fresh)
        emulation = replace(emulation, particles=tests[tests.alive] or emulation.particles)
        emulation = training.remembering(setup, emulation, fresh)
    elif isinstance(phase, Search):
        emulation = replace(emulation, searched=False)
        emulation = (
            training.remembering(setup, emulation, phase.calls) if phase.calls else emulation
        )
    # A search's calls, or those of the round just absorbed, have not been learned from.
    if fresh or state.pending is None or isinstance(phase, Search) or not emulation.fit:
        frame, emulation = annealed(setup, frame, emulation, rng)
    if isinstance(emulation, e.Abandoned):
        return None
    return widening.approximated(setup, frame, emulation, rng)


def _finished(
    setup: Setup, state: State[Phase], outcome: Outcome | None, rng: Rng
) -> tuple[Array, Ensemble | None]:
    """The rows of the pending batch that have been called, if they are enough."""
    if outcome is None or outcome.finished.sum() < FEWEST:
        return np.zeros(0, int), None
    batch, outputs = state.batch, outcome.outputs[outcome.finished]
    rows = np.flatnonzero(batch.inside)[outcome.finished]
    log_likelihood, noise = setup.problem.score(batch.values[rows], outputs, rng)
    arrays = batch.points[rows], batch.values[rows], batch.log_prior[rows]
    return rows, Ensemble(*arrays, log_likelihood, outputs, noise)
