"""Draw from the prior until there are enough points at which the model works."""

from dataclasses import dataclass, replace

import numpy as np

from sktorch._core.ensemble import Ensemble
from sktorch._core.setup import Setup
from sktorch._core.state import State
from sktorch._diagnostics.predictive import prior_notes
from sktorch._errors import ModelError
from sktorch._problem.data import datum_name
from sktorch._types import Array, Rng

_MAX_BATCHES = 40
_PENALIZED = 10  # times as many, for a model that answers everywhere and so is surely searching
_HOPELESS_AFTER = 1000  # draws without a single survivor
_ABSURD = -1e30  # a log-likelihood that can only be a penalty
_SUSPICIOUS = -999.0
_GAP = 700.0  # a plateau so low may be one, as is any so far below the rest


@dataclass(frozen=True, eq=False)
class PriorDraws:
    """The phase: what has been drawn so far."""

    emulated: bool  #: whether the draws are for an emulator
    survivors: Ensemble | None = None
    drawn: int = 0
    never_finite: Array | None = None  #: (m,), over the calls that gave any finite output
    penalty: float | None = None  #: a log-likelihood that stands for "not here"
    reused: Ensemble | None = None  #: for the emulator to learn from as well
    failed: Array | None = None  #: (k, d), the latest draws at which the model failed, likewise


@dataclass(frozen=True, eq=False)
class Drawn:
    """The event: there are enough good draws."""

    particles: Ensemble
    emulated: bool
    reused: Ensemble | None
    failed: Array | None


def _size(setup: Setup, phase: PriorDraws) -> int:
    """The draws in one batch."""
    return setup.first_batch_size if phase.emulated else setup.n_particles


def _enough(setup: Setup, phase: PriorDraws) -> int:
    """The fewest good draws with which the run can go on."""
    needed = 0 if phase.emulated and setup.linear else setup.problem.space.dim + 2
    return max(_size(setup, phase) // 4, needed)


def _wanted(setup: Setup, phase: PriorDraws) -> int:
    """A regression learns from any number, so a few failures need no second batch."""
    is_regressed = (phase.emulated and setup.linear) or setup.problem.stochastic
    return _size(setup, phase) // (2 if is_regressed else 1)


def propose(setup: Setup, state: State[PriorDraws], rng: Rng) -> State[PriorDraws | Drawn]:
    """Another batch; or the event, if there are enough good draws or no hope of more."""
    phase = state.phase
    n = _size(setup, state.phase)
    found = len(state.phase.survivors or ())
    if phase.survivors and has_enough(setup, phase):
        return state.entering(Drawn(phase.survivors, phase.emulated, phase.reused, phase.failed))
    limit = _MAX_BATCHES * (setup.batch_size if phase.emulated and not setup.linear else n)
    if phase.penalty is not None:
        limit = max(limit, 10 * _HOPELESS_AFTER) * (
            _PENALIZED if 0 < found < _enough(setup, phase) else 1
        )
    elif not found:
        limit = min(limit, _HOPELESS_AFTER)
    if phase.drawn < limit:
        n = setup.with_spares(n) if phase.emulated else n
        return setup.proposing(state, setup.problem.space.draw(n, state.frame, rng))
    if not found and phase.penalty is not None and phase.penalty > _ABSURD:
        state = state.entering(replace(phase, penalty=-np.inf, drawn=0))  # it is simply flat
        return setup.proposing(state, setup.problem.space.draw(n, state.frame, rng))
    return _make_do(setup, state)


def absorb(setup: Setup, state: State[PriorDraws], evaluated: Ensemble) -> State[PriorDraws]:
    """Keep the good draws, and what the failed ones say of the cause."""
    phase = state.phase
    n = _size(setup, state.phase)
    problem = setup.problem
    penalty = _penalty(evaluated.log_likelihood) if phase.penalty is None else phase.penalty
    found = [evaluated[evaluated.log_likelihood > (-np.inf if penalty is None else penalty)]]
    survivors = Ensemble.concatenate([phase.survivors, *found] if phase.survivors else found)
    finite = np.isfinite(evaluated.outputs[:, problem.columns])
    never = phase.never_finite
    if finite.any():
        never = np.asarray(~finite.any(axis=0) & (True if never is None else never))
    state = replace(state, tally=replace(state.tally, drawn=state.tally.drawn + len(evaluated)))
    if len(survivors):
        outputs = survivors.outputs[:, problem.columns].clip(-1e100, 1e100)
        state = replace(state, spread=outputs.std(axis=0))
    drawn = phase.drawn + len(evaluated)
    failed = phase.failed
    if phase.emulated and not evaluated.alive.all():
        new = evaluated.points[~evaluated.alive]
        failed = new if failed is None else np.vstack([failed[-_HOPELESS_AFTER:], new])
    kept = survivors if setup.asynchronous and phase.emulated else survivors[:n]
    state = state.entering(
        PriorDraws(phase.emulated, kept, drawn, never, penalty, phase.reused, failed)
    )
    if not has_enough(setup, state.phase):
        return state
    note = None if problem.is_one_run else prior_notes(problem, survivors)
    return state.noting(note).opening("prior", 0.0)


def has_enough(setup: Setup, phase: PriorDraws) -> bool:
    """Whether the run can go on from its good draws."""
    return len(phase.survivors or ()) >= _wanted(setup, phase)


def _penalty(log_likelihood: Array) -> float | None:
    """The value, if most draws share a hopeless one. Annealing cannot leave a plateau."""
    finite = log_likelihood[np.isfinite(log_likelihood)]
    if 2 * np.sum(finite < _ABSURD) > len(finite):
        return _ABSURD
    if len(finite) < 2 or np.mean(finite == finite.min()) <= 0.5:
        return None
    hopeless = np.ptp(finite) > _GAP or (not np.ptp(finite) and finite[0] <= _SUSPICIOUS)
    return float(finite.min()) if hopeless else None


def _make_do(setup: Setup, state: State[PriorDraws]) -> State[Drawn]:
    """Go on with copies of too few good draws, or raise an error that says why not."""
    phase = state.phase
    problem = setup.problem
    survivors = phase.survivors
    n = _size(setup, phase)
    if phase.never_finite is not None and phase.never_finite.any():
        columns = problem.columns[phase.never_finite]
        raise ModelError(
            "The model's output for "
            f"{', '.join(datum_name(problem.sets, k) for k in columns[:5])} was NaN or infinite "
            f"in all {phase.drawn} calls. Mend that entry, or mark the datum as missing with NaN."
        )
    if survivors is None or len(survivors) < _enough(setup, phase):
        cause = state.tally.example or (
            "The model's outputs were finite, but too far from the data for a likelihood above "
            "zero; or else the prior's logpdf is -inf at its own draws."
        )
        raise ModelError(
            f"Only {len(survivors or ())} of {phase.drawn} draws from the prior have a likelihood "
            f"above zero. Narrow the prior to where the model works. {cause}"
        )
    state = state.noting(
        f"Only {len(survivors)} of {phase.drawn} draws from the prior had a likelihood above zero. "
        "A prior narrowed to where the model works would save calls."
    ).opening("prior", 0.0)
    n = len(survivors) if (phase.emulated and setup.linear) or problem.stochastic else n
    copies = survivors[np.arange(n) * len(survivors) // n]
    return state.entering(Drawn(copies, phase.emulated, phase.reused, phase.failed))
