"""The plain data behind a result, drawn from a run's state."""

from dataclasses import dataclass, replace

import numpy as np

from sktorch._ensemble import Ensemble
from sktorch._numerics.bridge import log_normalizer
from sktorch._outcome import Outcome
from sktorch._results.description import Description
from sktorch._results.predictive import misfit_notes
from sktorch._stages import verdict
from sktorch._state import State, Tally
from sktorch._types import Array, Plain


@dataclass(frozen=True, eq=False)
class Record:
    """The format of a saved result."""

    description: Description
    draws: list[Ensemble]  #: successive states of the same particles
    ess: Array
    log_evidence: float
    log_evidence_error: float
    beta: float
    doubts: list[str]
    notes: list[str]
    history: list[Plain]
    tally: Tally

    @property
    def samples(self) -> Array:
        return np.concatenate([np.empty((0, len(self.ess))), *(draw.values for draw in self.draws)])


def make_record(description: Description, state: State, outcome: Outcome | None) -> Record:
    """``outcome`` holds any calls already made for the pending batch."""
    tally = replace(state.tally, calls=state.tally.calls + (outcome.n_calls if outcome else 0))
    chain, dim = state.chain, len(description.bounds)
    draws = chain.draws if chain and chain.draws else [state.ensemble] if state.ensemble else []
    log_evidence, error = _evidence(state)
    misfit = misfit_notes(description, draws[-1]) if draws and state.beta == 1 else []
    return Record(
        description=description,
        draws=draws,
        ess=np.full(dim, np.nan) if chain is None or chain.ess is None else chain.ess,
        log_evidence=log_evidence,
        log_evidence_error=error,
        beta=state.beta,
        doubts=verdict.doubts(state),
        notes=[*state.notes, *_failure_notes(tally), *misfit],
        history=state.history,
        tally=tally,
    )


def _evidence(state: State) -> tuple[float, float]:
    chain = state.chain
    if chain is None or chain.ess is None or not chain.bridge.at_posterior or state.halted:
        return np.nan, np.nan
    terms = chain.bridge
    ratio, error = log_normalizer(np.stack(terms.at_posterior), np.concatenate(terms.at_proposals))
    return terms.offset + ratio, float(np.hypot(error, terms.offset_error))


def _failure_notes(tally: Tally) -> list[str]:
    if not tally.failures:
        return []
    causes = ", ".join(f"{count} {cause}" for cause, count in tally.failures.items())
    return [
        f"{sum(tally.failures.values())} of {tally.calls} model calls failed and were given zero "
        f"likelihood: {causes}. The first: {tally.example}"
    ]
