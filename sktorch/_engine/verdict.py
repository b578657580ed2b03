"""Where a run stands: what it can show, whether it is finished, and why to doubt it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sktorch._core.calls import Calls
from sktorch._core.description import Description
from sktorch._core.ensemble import Ensemble
from sktorch._core.outcome import Outcome
from sktorch._core.record import Record
from sktorch._core.state import State, Tally
from sktorch._diagnostics import checks, evidence
from sktorch._diagnostics.chain import Chain
from sktorch._diagnostics.predictive import misfit_notes, unreached_data
from sktorch._emulation.linear.learning import beta_of
from sktorch._emulation.linear.phases import Concluded, Correcting
from sktorch._emulation.phases import Approximate, DelayedAcceptance, Emulation, Recheck, Weighing
from sktorch._engine.prior_draws import PriorDraws
from sktorch._engine.stages import Linear, Phase, Tempering
from sktorch._numerics.settings import own_arithmetic
from sktorch._search.phases import Search
from sktorch._tempering.phases import Annealed, Level, Posterior, RandomnessTest, Uncorrected
from sktorch._types import Array

_TOO_MANY_MODES = (
    "The search kept finding new modes, so some are probably missing. Narrow the prior, or widen "
    "the search with Sampler(search=...)."
)
_WIDENED = "The emulator's miss is counted as noise, so intervals err on the wide side."


@dataclass(frozen=True, eq=False)
class Standing:
    """What all phases have in common."""

    beta: float
    particles: Ensemble | None
    chain: Chain | None

    @property
    def draws(self) -> list[Ensemble]:
        own = [self.particles] if self.particles else []
        return self.chain.draws if self.chain and self.chain.draws else own


def standing(phase: Phase) -> Standing:
    if isinstance(phase, PriorDraws):
        return Standing(0.0, phase.survivors, None)
    if isinstance(phase, Recheck):
        return Standing(0.0, None, None)
    if isinstance(phase, Search):
        return Standing(phase.caller.beta, phase.caller.particles, None)
    if isinstance(phase, Correcting) and phase.particles:
        return Standing(1.0, phase.particles, phase.chain)
    if isinstance(phase, Linear):
        return Standing(beta_of(phase.regression), phase.regression.particles, None)
    if isinstance(phase, RandomnessTest):
        return standing(phase.interrupted)
    chain = (
        phase.chain
        if isinstance(phase, Posterior | Weighing | DelayedAcceptance | Approximate)
        else None
    )
    return Standing(held(phase).beta, held(phase).particles, chain)


def doubts(state: State[Phase], names: Sequence[str] = ()) -> list[str]:
    """Every reason not to call the run converged."""
    now = standing(state.phase)
    if state.halted:
        return [state.halted]
    if isinstance(state.phase, Uncorrected):
        return [
            "With kernel=None nothing corrects the ensemble, so it only approximates the posterior."
        ]
    if isinstance(state.phase, Approximate) and state.phase.bias_bound > state.tolerance:
        return ["The samples are the emulator's own, and not as close as was asked. Run on."]
    if now.chain is not None:
        return (
            checks.failed(now.chain, state.n_effective, names)
            + [_TOO_MANY_MODES] * state.unresolved
        )
    if isinstance(state.phase, Annealed) and not state.n_effective:
        return ["With n_effective=0 the final ensemble is not checked. Raise it for a verdict."]
    if now.beta == 1:
        return ["The run has reached beta = 1, but has not yet drawn checked samples."]
    return [
        f"The run has not reached the posterior: it gives the data only beta = {now.beta:.3g} of "
        "their weight so far."
    ]


@own_arithmetic
def finished(state: State[Phase]) -> bool:
    if state.halted or isinstance(state.phase, Uncorrected):
        return True
    if isinstance(state.phase, Annealed | Posterior) and not state.n_effective:
        return True
    if isinstance(phase := state.phase, Concluded):
        return (phase.n_effective, phase.tolerance) == (state.n_effective, state.tolerance)
    if is_left_behind(state):
        return False
    if isinstance(state.phase, Approximate):
        return doubts(state) in ([], [_TOO_MANY_MODES])
    chain = standing(state.phase).chain
    if chain is None or checks.out_of_patience(chain, state.n_effective):
        return chain is not None
    if checks.failed(chain, state.n_effective):
        return False
    # Only a chain's evidence improves with more steps.
    return not (chain.steps and checks.unsettled_evidence(evidence.log_evidence(chain)[1]))


def is_left_behind(state: State[Phase]) -> bool:
    """Whether checked samples all fit far worse than a call that has not been followed up."""
    chain = standing(state.phase).chain
    if state.revisited or state.best is None or chain is None or chain.ess is None:
        return False
    return bool(checks.left_behind(chain, state.best_log_likelihood))


def held(phase: Phase) -> Level | Emulation:
    assert not isinstance(phase, PriorDraws | Recheck | Search | Linear)
    return phase.level if isinstance(phase, Tempering) else phase.emulation


def calls_made(state: State[Phase], outcome: Outcome | None) -> int:
    tally = state.tally
    return tally.calls + tally.repeats + tally.trials + (outcome.n_calls if outcome else 0)


def make_record(description: Description, state: State[Phase], outcome: Outcome | None) -> Record:
    """``outcome`` holds any calls already made for the pending batch."""
    tally, now = replace(state.tally, calls=calls_made(state, outcome)), standing(state.phase)
    chain, draws = now.chain, now.draws
    estimate = evidence.log_evidence(chain) if chain and not state.halted else (np.nan, np.nan)
    approximate = state.phase if isinstance(state.phase, Approximate) else None
    if approximate:
        estimate = approximate.log_evidence, approximate.log_evidence_error
    elif isinstance(state.phase, Correcting) and chain and chain.ess is not None:
        estimate = state.phase.regression.log_evidence, state.phase.regression.log_evidence_error
    # Particles that are still on their way say nothing of the model.
    misfit, missed = list[str](), list[str]()
    if chain and chain.draws:
        misfit = misfit_notes(description, draws[-1])
        missed = unreached_data(description, draws[-1], state.spread) if misfit else []
        missed += checks.left_behind(chain, state.best_log_likelihood)
    missed += checks.unsettled_evidence(estimate[1])
    owners = (
        np.arange(len(description.bounds)) if description.owners is None else description.owners
    )
    calls = state.calls
    if calls and outcome is not None and outcome.finished.any():
        values = state.batch.values[state.batch.inside]
        calls = [*calls, Calls(values[outcome.finished], outcome.outputs[outcome.finished])]
    record = Record(
        description=description,
        draws=draws,
        ess=_by_parameter(description, owners, chain),
        log_evidence=estimate[0],
        log_evidence_error=float(np.hypot(estimate[1], description.log_mass_error)),
        beta=now.beta,
        failed_checks=doubts(state, np.array(description.labels)[owners].tolist()) + missed,
        notes=[*state.notes, *_failure_notes(tally), *misfit],
        history=state.history,
        tally=tally,
        calls=calls,
        ledger=state.ledger,
        best=state.best,
        log_prior=state.log_prior,
        exact=approximate is None,
        bias_bound=approximate.bias_bound if approximate else 0.0,
    )
    return _approximated(record, state, owners) if state.approximation else record


def _approximated(record: Record, state: State[Phase], owners: Array) -> Record:
    """With the emulator's answer in place of the particles."""
    answer, description = state.approximation, record.description
    assert answer is not None
    if not answer.draws:
        return record
    enough = answer.ess.min() >= state.n_effective and not answer.failed_checks
    converged = (
        isinstance(state.phase, Concluded) and answer.bias_bound < state.tolerance and enough
    )
    ess = np.full(len(description.bounds), answer.ess.min())
    if len(owners) == len(answer.ess):
        ess[owners] = answer.ess
    draws = Ensemble.concatenate([replace(one, values=one.points) for one in answer.draws])
    misfit = [] if answer.failed_checks else misfit_notes(description, draws, 1 + answer.miss**2)
    return replace(
        record,
        draws=answer.draws,
        ess=ess,
        log_evidence=answer.log_evidence,
        log_evidence_error=float(np.hypot(answer.log_evidence_error, description.log_mass_error)),
        beta=1.0,
        failed_checks=[] if converged else answer.failed_checks or [_WIDENED],
        notes=[*state.notes, *_failure_notes(record.tally), *answer.notes, *misfit],
        log_prior=draws.log_prior,
        exact=False,
        bias_bound=answer.bias_bound if converged else np.inf,
        approximation=answer,
    )


def _by_parameter(description: Description, owners: Array, chain: Chain | None) -> Array:
    """Effective sizes. A parameter without a coordinate of its own gets the smallest."""
    ess = np.full(len(description.bounds), np.nan)
    if chain is not None and chain.ess is not None:
        ess[:], ess[owners] = chain.ess.min(), chain.ess
    return ess


def _failure_notes(tally: Tally) -> list[str]:
    if not tally.failures:
        return []
    causes = ", ".join(f"{count} {cause}" for cause, count in tally.failures.items())
    return [
        f"{sum(tally.failures.values())} of {tally.calls} model calls failed and were given zero "
        f"likelihood: {causes}. The first: {tally.example}"
    ]
