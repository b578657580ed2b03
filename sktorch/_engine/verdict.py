"""Where a run stands: what it can show, whether it is finished, and which checks it fails."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sktorch._core.adequacy import Adequacy
from sktorch._core.answer import Answer
from sktorch._core.calls import PENDING, Calls, Round
from sktorch._core.description import Description
from sktorch._core.ensemble import Ensemble
from sktorch._core.outcome import Outcome
from sktorch._core.record import Record
from sktorch._core.state import State
from sktorch._diagnostics import adequacy, checks, evidence, failures
from sktorch._diagnostics.chain import Chain
from sktorch._diagnostics.predictive import TOO_WIDE, misfit_notes, unmet_ranges, unreached_data
from sktorch._emulation.phases import Answered, Emulation, ExactChain, Recheck, Sampling
from sktorch._engine.prior_draws import PriorDraws
from sktorch._engine.stages import Phase, Tempering
from sktorch._numerics.settings import own_arithmetic
from sktorch._search.phases import Search
from sktorch._stochastic.phases import Simulating
from sktorch._tempering.phases import Annealed, Level, Posterior, RandomnessTest
from sktorch._types import Array

_CHECKED_FLOATS = 1e6  # of the outputs; a few dozen samples show a misfit
_JUDGED_FLOATS = 2e6
_OBSCURING = 0.5  # the emulator's error over the noise, beyond which the residuals are its own
_TOO_MANY_MODES = (
    "The search kept finding new modes, so some are probably missing. Narrow the prior, or widen "
    "the search with Sampler(search=...)."
)
_UNCORRECTED = (
    "With kernel=None nothing corrects the ensemble, so it only approximates the posterior. Drop "
    "that option for samples that can be checked."
)
_LEARNED_THROUGH_SCATTER = (
    "The model is stochastic, so its likelihood was learned from its calls. The intervals allow "
    "for that, and hold only if the model is right."
)
_APPROXIMATE = (
    "The emulator's error is counted as noise, which widens the intervals. They "
    "hold about as often as they claim, and only if the model is right."
)


@dataclass(frozen=True, eq=False)
class Standing:
    """What all phases have in common."""

    beta: float
    particles: Ensemble | None  #: real calls of the model
    chain: Chain | None  #: of draws at the posterior

    @property
    def draws(self) -> list[Ensemble]:
        """The best samples that there are."""
        own = [self.particles] if self.particles else []
        return self.chain.draws if self.chain and self.chain.draws else own


def standing(phase: Phase) -> Standing:
    """That of any phase. An answer whose bias is bounded counts as a chain."""
    match phase:
        case PriorDraws():
            return Standing(0.0, phase.survivors, None)
        case Recheck():
            return Standing(0.0, None, None)
        case Simulating(answer=Answer() as answer) if np.isfinite(answer.bias_bound):
            return Standing(1.0, None, Chain(np.zeros(0, int), draws=answer.draws, ess=answer.ess))
        case Simulating():
            return Standing(0.5 * bool(phase.progress), None, None)
        case Search():
            return Standing(phase.caller.beta, phase.caller.particles, None)
        case RandomnessTest():
            return standing(phase.interrupted)
        case (
            Posterior(chain=chain) | ExactChain(chain=chain) | Sampling(resampled=Chain() as chain)
        ):
            return Standing(1.0, held(phase).particles, chain)
        case Answered(emulation, Answer() as answer) if np.isfinite(answer.bias_bound):
            chain = Chain(np.zeros(0, int), draws=answer.draws, ess=answer.ess)
            return Standing(1.0, emulation.particles, chain)
    return Standing(held(phase).beta, held(phase).particles, None)


def held(phase: Phase) -> Level | Emulation:
    """What a phase of the tempering or of the emulator carries from round to round."""
    assert not isinstance(phase, PriorDraws | Recheck | Search | Simulating)
    return phase.level if isinstance(phase, Tempering) else phase.emulation


def answer_of(state: State[Phase]) -> Answer | None:
    """The emulator's own samples, if they are what the run has to show."""
    own = state.phase.answer if isinstance(state.phase, Answered | Simulating) else None
    answer = state.answer or own
    return answer if answer and answer.draws else None


def failed_checks(state: State[Phase], names: Sequence[str] = ()) -> list[str]:
    """Every reason not to call the run converged, apart from what its misfit shows."""
    now = standing(state.phase)
    if state.halted:
        return [state.halted]
    if isinstance(state.phase, Annealed) and not state.phase.is_corrected:
        return [_UNCORRECTED]
    answer = answer_of(state)
    if answer and isinstance(state.phase, Simulating):
        if answer.bias_bound < state.tolerance:
            chain = Chain(np.zeros(0, int), draws=answer.draws, ess=answer.ess)
            return answer.failed_checks or checks.failed(chain, state.n_effective, names)
        return answer.failed_checks or [_LEARNED_THROUGH_SCATTER]
    if answer and not answer.bias_bound < state.tolerance:
        return answer.failed_checks or [_APPROXIMATE]
    if now.chain is not None:
        unresolved = [_TOO_MANY_MODES] * state.unresolved
        return checks.failed(now.chain, state.n_effective, names) + unresolved
    if isinstance(state.phase, Annealed) and not state.n_effective:
        return ["With n_effective=0 the samples are not checked. Raise it for a verdict."]
    if now.beta == 1:
        return ["The run is near the posterior, but has no checked samples yet. Let it go on."]
    return [
        "The run has not reached the posterior: its samples still lie between that and the prior, "
        "so do not use them. Let it go on."
    ]


@own_arithmetic
def finished(state: State[Phase]) -> bool:
    """Whether more work toward the user's present goal would gain nothing."""
    phase = state.phase
    if state.waiting:
        return False
    if state.halted or (isinstance(phase, Annealed) and not phase.is_corrected):
        return True
    if isinstance(phase, Annealed | Posterior) and not state.n_effective:
        return True
    if isinstance(phase, Simulating):
        return phase.answer is not None and phase.final_for == [state.n_effective, state.tolerance]
    if is_left_behind(state):
        return False
    if isinstance(phase, Answered):
        is_final = phase.final_for == [state.n_effective, state.tolerance]
        return phase.answer is not None and (is_final or not failed_checks(state))
    chain = standing(phase).chain
    if chain is None or checks.out_of_patience(chain, state.n_effective):
        return chain is not None
    if checks.failed(chain, state.n_effective):
        return False
    # Only a chain's evidence improves with more steps.
    return not (chain.steps and checks.unsettled_evidence(evidence.log_evidence(chain)[1]))


def is_left_behind(state: State[Phase]) -> bool:
    """Whether checked samples all fit far worse than a call that has not been followed up."""
    chain = standing(state.phase).chain
    if isinstance(state.phase, Simulating):  # a call may fit better by chance
        return False
    if state.revisited or state.best is None or chain is None or chain.ess is None:
        return False
    return bool(checks.left_behind(chain, state.best_log_likelihood))


def calls_toward_goal(state: State[Phase], outcome: Outcome | None) -> int:
    """Those of the run's own rounds. ``outcome`` is that of the pending batch."""
    own = state.waiting.outcome if state.waiting else outcome
    return state.tally.calls + (own.n_calls if own else 0)


def calls_made(state: State[Phase], outcome: Outcome | None) -> int:
    """Every call of the model, for whatever purpose."""
    aside = state.tally.aside + (outcome.n_calls if outcome and state.waiting else 0)
    return calls_toward_goal(state, outcome) + aside + state.tally.repeats


def make_record(description: Description, state: State[Phase], outcome: Outcome | None) -> Record:
    """All that a result holds. ``outcome`` has any calls already made for the pending batch."""
    now = standing(state.phase)
    answer = answer_of(state)
    chain = None if state.answer and answer else now.chain
    tally = replace(state.tally, calls=calls_made(state, outcome))
    draws = answer.draws if answer else now.draws
    estimate = evidence.log_evidence(chain) if chain and not state.halted else (np.nan, np.nan)
    estimate = (answer.log_evidence, answer.log_evidence_error) if answer else estimate
    misfit, also_failed = _fit_checks(description, state, chain, answer)
    also_failed += checks.unsettled_evidence(estimate[1])
    widening = float(state.widening.temperatures.max() ** 0.5) if state.widening else 1.0
    if widening > 1:  # the likelihood is no longer a density of the data
        estimate = np.nan, np.nan
    dim = len(description.bounds)
    owners = np.arange(dim) if description.owners is None else description.owners
    log_prior = np.concatenate([d.log_prior for d in draws]) if answer else state.log_prior
    ess = answer.ess if answer else chain.ess if chain else None
    names = np.array(description.labels)[owners].tolist()
    if ess is not None and len(ess) > len(names):
        free = np.ptp(np.vstack([draw.values[:, dim:] for draw in draws]), axis=0) > 0
        names += np.array(description.scale_names)[free].tolist()
        names += ["the discrepancy"] * (len(ess) - len(names))
    judged = _judged(description, state, draws, chain, answer)
    record = Record(
        description=description,
        draws=draws,
        ess=_by_parameter(dim, owners, None if ess is None else ess[: len(owners)]),
        log_evidence=estimate[0],
        log_evidence_error=float(np.hypot(estimate[1], description.log_mass_error)),
        beta=1.0 if answer else now.beta,
        failed_checks=failed_checks(state, names) + also_failed,
        notes=[],
        history=state.history,
        tally=tally,
        log=_whole_log(state, outcome),
        best=None if description.stochastic else state.best,
        log_prior=None if log_prior is None or np.isnan(log_prior).all() else log_prior,
        exact=answer is None,
        bias_bound=answer.bias_bound if answer else 0.0,
        answer=answer and replace(answer, failed_checks=answer.failed_checks + also_failed),
        adequacy=judged,
        widening=widening,
    )
    record = _with_scales_apart(record)
    notes = [*state.notes, *failures.counted(tally)]
    if tally.failures and record.verdict != "not converged":
        notes += failures.cutting(description, record.rounds, description.unwrapped(record.samples))
    of_residuals = adequacy.notes(description, judged)
    if of_residuals:  # they have measured the intervals' width, which the misfit only suggests
        misfit = [note.replace(TOO_WIDE, "") for note in misfit]
    notes += [*(answer.notes if answer else ()), *misfit, *of_residuals]
    return replace(record, notes=notes)


def _with_scales_apart(record: Record) -> Record:
    """With a discrepancy's scales apart, so that the values are the user's parameters alone."""
    if not record.description.processes:
        return record
    dim = len(record.description.bounds)
    width = len(record.description.scale_names)
    draws = [replace(draw, values=draw.values[:, :dim]) for draw in record.draws]
    return replace(
        record,
        draws=draws,
        discrepancy=np.vstack([np.zeros((0, width)), *(d.values[:, dim:] for d in record.draws)]),
        log=[replace(one, values=one.values[:, :dim]) for one in record.log],
        best=None if record.best is None else record.best[:dim],
        answer=record.answer and replace(record.answer, draws=draws),
    )


def _judged(
    description: Description,
    state: State[Phase],
    draws: list[Ensemble],
    chain: Chain | None,
    answer: Answer | None,
) -> Adequacy | None:
    """The residuals of samples that are at the posterior, and are not the emulator's own error."""
    if description.stochastic is True or (answer is None and (chain is None or chain.ess is None)):
        return None
    if (
        answer
        and np.isinf(answer.bias_bound)
        and (answer.failed_checks or answer.rmse > _OBSCURING)
    ):
        return None
    floats = draws[0].outputs.shape[1] + draws[0].values.shape[1]
    wanted = np.clip(_JUDGED_FLOATS / floats, 64, 1024)
    count = int(np.ceil(wanted / len(draws[0])))
    chosen = np.unique(np.linspace(len(draws) - 1, 0, count).astype(int))
    samples = Ensemble.concatenate(
        [replace(draws[k], points=draws[k].points[:, :0]) for k in chosen]
    )
    return adequacy.judged(description, samples, state.widening)


def _fit_checks(
    description: Description, state: State[Phase], chain: Chain | None, answer: Answer | None
) -> tuple[list[str], list[str]]:
    """Notes on how the samples fit the data, and the checks that they fail by that."""
    if description.stochastic is True:
        return [], []
    if answer is not None and not answer.failed_checks:
        n_blocks = max(int(_CHECKED_FLOATS / answer.draws[0].outputs.size), 1)
        blocks = [replace(one, values=one.points) for one in answer.draws[:n_blocks]]
        samples = Ensemble.concatenate(blocks)
        # The error widens the samples, and at real calls it adds to their residuals as well.
        notes = misfit_notes(description, samples, 1 + (1 + bool(answer.n_called)) * answer.rmse**2)
    elif chain and chain.draws:
        samples = chain.draws[-1]
        notes = misfit_notes(description, samples)
    else:  # particles that are still on their way say nothing of the model
        return [], []
    if chain is None or description.stochastic:
        return notes, []
    unreached = unreached_data(description, samples, state.spread) if notes else []
    unreached += unmet_ranges(description, samples)
    return notes, unreached + checks.left_behind(chain, state.best_log_likelihood)


def _whole_log(state: State[Phase], outcome: Outcome | None) -> list[Round]:
    """With the finished calls of any unfinished round, if the run keeps outputs."""
    batches = [(state.pending, outcome)]
    batches += [(state.waiting.batch, state.waiting.outcome)] if state.waiting else []
    log = list(state.log)
    for batch, made in batches if any(one.outputs is not None for one in log) else ():
        if batch and made and made.finished.any():
            calls = Calls(batch.values[batch.inside][made.finished], made.outputs[made.finished])
            log.append(Round.of(calls, PENDING))
    return log


def _by_parameter(dim: int, owners: Array, by_coordinate: Array | None) -> Array:
    """Effective sizes (dim,). A parameter without a coordinate of its own gets the smallest."""
    if by_coordinate is None:
        return np.full(dim, np.nan)
    ess = np.full(dim, by_coordinate.min())
    if len(owners) == len(by_coordinate):
        ess[owners] = by_coordinate
    return ess
