"""Reading format 3, which had one sampler for up to 256 parameters and another beyond.

Its emulator comes back untrained, with all its calls. Its samples and answers stay as they are.
"""

from collections.abc import Callable
from dataclasses import replace
from types import SimpleNamespace as Old
from typing import Any

import numpy as np

from sktorch._core.answer import Answer
from sktorch._core.calls import REUSED, Round
from sktorch._core.ensemble import Ensemble
from sktorch._core.record import Record
from sktorch._core.state import State
from sktorch._diagnostics.chain import Bridge
from sktorch._emulation import phases as e
from sktorch._emulation.calls import TRAIN, Evaluations, Requests
from sktorch._emulation.kernels.dynamics import Dynamics
from sktorch._emulation.samplers.low_rank import LowRankKernel
from sktorch._emulation.training import failures_at
from sktorch._storage import schema
from sktorch._tempering.phases import Annealed, Posterior
from sktorch._types import Array, Plain


def untrained(
    batches: list[Ensemble], particles: Ensemble, population: Array, beta: float
) -> e.Emulation:
    """For a nonlinear learner, from what every earlier format has."""
    log = [Evaluations.for_training(batch) for batch in batches]
    dynamics = Dynamics(np.eye(population.shape[1]))
    return e.Emulation(log, particles, population, beta=beta, dynamics=dynamics)


def _emulation(items: Plain) -> e.Emulation:
    old = Old(**items)
    return replace(
        untrained(old.batches, old.particles, old.population, old.beta),
        failures=failures_at(old.failed),
        modes=old.modes,
        swaps=items.get("swaps"),
        searched=bool(items.get("searched") or items.get("searches")),
    )


def _linear(old: Old) -> e.Emulation:
    """From the linear sampler's own record of its calls."""
    log = [
        Evaluations(batch, Requests.of(TRAIN, len(batch), seeds=seeds))
        for batch, seeds in zip(old.batches, old.seeds, strict=True)
    ]
    beta = 1 / (1 + old.misses[-1] ** 2) if old.misses else 0.0
    return e.Emulation(log, old.particles, old.particles.points[:0], is_linear=True, beta=beta)


def _correcting(items: Plain) -> e.ExactChain | e.Learning:
    old = Old(**items)
    emulation = _linear(old.regression)
    if old.chain is None:
        return e.Learning(emulation)
    # Weights of 1 leave the evidence as the linear emulator had it.
    ones = [np.zeros(len(old.particles))]
    evidence = old.regression.log_evidence, old.regression.log_evidence_error
    return e.ExactChain(
        replace(emulation, particles=old.particles),
        replace(old.chain, bridge=Bridge([0], ones, ones, *evidence)),
        LowRankKernel(old.directions, old.reference, old.step_size),
        old.acceptance,
    )


def _approximate(items: Plain) -> e.Answered:
    """Its prior densities were not in natural units. ``_state`` puts in those that are."""
    old = Old(**items)
    draws = [
        replace(one, points=one.points[:, :0], log_prior=one.log_prior * np.nan)
        for one in old.chain.draws
    ]
    evidence = old.log_evidence, old.log_evidence_error
    answer = Answer(draws, old.chain.ess, 0.0, False, [], [], {}, old.bias_bound, *evidence)
    return e.Answered(old.emulation, answer)


def _with_log(items: Plain) -> Plain:
    """With one log, in place of the list of rounds and that of the calls with outputs."""
    items = dict(items)
    kept = [Round.of(calls, REUSED) for calls in items.pop("calls", [])]
    return items | {"log": kept + items.pop("ledger", [])}


def _state(items: Plain) -> State[Any]:
    state: State[Any] = schema.RECORDS["State"](_with_log(items))
    phase = state.phase
    if isinstance(phase, e.Answered) and phase.answer is None:  # the state held it
        answer = state.answer
        if answer is not None and not answer.bias_bound < state.tolerance:
            answer = replace(answer, bias_bound=np.inf)
        return replace(state, answer=None).entering(replace(phase, answer=answer))
    if isinstance(phase, e.Answered) and phase.answer and state.log_prior is not None:
        draws = phase.answer.draws
        parts = np.split(state.log_prior, np.cumsum([len(one) for one in draws])[:-1])
        draws = [replace(one, log_prior=part) for one, part in zip(draws, parts, strict=True)]
        state = state.entering(replace(phase, answer=replace(phase.answer, draws=draws)))
    if state.answer is not None:  # a bound from before its last fit says nothing of it
        state = replace(state, answer=replace(state.answer, bias_bound=np.inf))
    return state


def _record(items: Plain) -> Record:
    return schema.RECORDS["Record"](_with_log(items))


def _posterior(items: Plain) -> Posterior:
    return schema.RECORDS["Posterior"](items | {"guide": None, "guided": [], "calls": []})


def as_is(items: Plain) -> Old:
    """For a record that is only read by another's reader, or not at all."""
    return Old(**items)


def learning(items: Plain) -> e.Learning:
    """For any phase that held no samples."""
    return e.Learning(items["emulation"])


RECORDS: dict[str, Callable[[Plain], Any]] = {
    **schema.RECORDS,
    **dict.fromkeys(["Claim", "Doubt", "Edge", "Fit", "Regression", "Residuals"], as_is),
    **dict.fromkeys(["Learning", "Freezing", "Sampling"], learning),
    "Approximate": _approximate,
    "Concluded": lambda i: e.Answered(
        _linear(i["regression"]), None, [i["n_effective"], i["tolerance"]]
    ),
    "Correcting": _correcting,
    "DelayedAcceptance": lambda i: e.ExactChain(i["emulation"], i["chain"], None, i["acceptance"]),
    "Emulation": _emulation,
    "Posterior": _posterior,
    "Record": _record,
    "Regressing": lambda i: e.Learning(_linear(i["regression"])),
    "State": _state,
    "Uncorrected": lambda i: Annealed(i["level"], is_corrected=False),
    "Weighing": lambda i: e.Sampling(i["sampling"].emulation, resampled=i["chain"]),
}
