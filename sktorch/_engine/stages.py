"""Every stage, and every transition between them. ``docs/architecture.rst`` draws this file.

A stage proposes a batch and absorbs its outputs. It never calls the model, touches a file or
prints. Where it hands over to another kind of stage, it ends with an event, and ``following``
decides. Each ``match`` ends in ``assert_never``, so mypy rejects a phase that has no place.
"""

from dataclasses import replace
from typing import assert_never

from sktorch._core.ensemble import Ensemble
from sktorch._core.setup import Setup
from sktorch._core.state import State
from sktorch._emulation import exact, fallback, loop, reuse, sampling, surrogate_proposal, training
from sktorch._emulation import phases as e
from sktorch._emulation.calls import Evaluations
from sktorch._engine import prior_draws, reseeding
from sktorch._engine.prior_draws import Drawn, PriorDraws
from sktorch._search import phases as s
from sktorch._search import stage as search
from sktorch._stochastic import answer as simulated_answer
from sktorch._stochastic import stage as simulating
from sktorch._stochastic.phases import Simulating
from sktorch._tempering import mutation, posterior, randomness, starts, transport
from sktorch._tempering import phases as t
from sktorch._types import Rng

Tempering = t.Transport | t.KalmanStep | t.Mutation | t.Annealed | t.Posterior | t.RandomnessTest
Emulating = e.Learning | e.Sampling | e.ExactChain | e.Answered | e.Handover
Phase = PriorDraws | e.Recheck | s.Search | Tempering | Emulating | Simulating
Event = (
    Drawn
    | e.Rechecked
    | s.Searched
    | t.Transported
    | t.Mutated
    | e.NeedsSearch
    | e.Learned
    | e.Stalled
    | e.Abandoned
    | e.HandedOver
)

_HANDOVER_STEP_SIZE = 0.5  # the emulator's draws are only near the target, so start with care
_COVERED = (
    "The search kept finding new modes, though all of them lie among the samples. The likelihood "
    "is probably rough, which does the answer no harm."
)


def following(setup: Setup, state: State[Phase | Event], rng: Rng) -> State[Phase]:
    """The phase that an event leads to."""
    then: Phase | Event
    match event := state.phase:
        case e.Rechecked(calls, covering=True) if setup.start is None:
            then = e.Learning(training.untrained(setup, state.frame, [calls], None, rng))
            state = state.opening("prior", 0.0)
        case e.Rechecked(calls):
            then = PriorDraws(emulated=True, reused=calls)
        case Drawn(particles, _, reused, failed) if setup.problem.stochastic:
            batches = [particles, reused] if reused else [particles]
            then = simulating.begin(setup, state.frame, batches, failed, rng)
        case Drawn(particles, emulated, reused, failed):
            begun: e.Emulation | t.Level
            if emulated:
                batches = [particles, reused] if reused else [particles]
                begun = training.untrained(setup, state.frame, batches, failed, rng)
                begun = begun if setup.linear else replace(begun, particles=particles)
            else:
                begun = t.Level(
                    particles, 0.0, [particles.points], starts=starts.first(setup, particles)
                )
            if setup.start is not None:
                then = reseeding.search_from_start(setup, state, begun, rng)
            else:
                then = e.Learning(begun) if isinstance(begun, e.Emulation) else t.Transport(begun)
        case t.Transported(level, proposals) if setup.kernel is not None:
            then = t.Mutation(level, proposals)
        case t.Transported(level):
            then = t.Transport(level) if level.beta < 1 else t.Annealed(level, is_corrected=False)
        case t.Mutated(level):
            then = t.Transport(level) if level.beta < 1 or level.lagging else t.Annealed(level)
        case e.Learned(emulation):
            return sampling.begin(setup, state, emulation)
        case e.NeedsSearch() as needed:
            then = reseeding.search_for_emulator(setup, needed, state.spread)
        case s.Searched(e.Emulation()) as found:
            then = reseeding.reseeded_emulator(setup, state.frame, found, rng)
        case s.Searched() as found:
            then = reseeding.reseeded_level(found, rng)
            state = replace(state, unresolved=found.endless and isinstance(then, t.Transport))
            state = state.noting(_COVERED if found.endless and not state.unresolved else None)
        case e.Stalled(emulation):
            then = e.Handover(emulation)
        case e.HandedOver(particles, beta, learned, modes):
            level = t.Level(particles, beta, [particles.points], _HANDOVER_STEP_SIZE)
            level = replace(level, starts=starts.first(setup, particles), modes=modes)
            then = t.Mutation(level, t.Proposals(learned))
        case e.Abandoned(reason):
            note = f"{reason}, so the default sampler took over, which needs many more calls."
            state = replace(state, late=None).noting(note + fallback.advice(setup))
            then = PriorDraws(emulated=False)
        case _:
            return state.entering(event)
    return following(setup, state.entering(then), rng)


def propose(setup: Setup, state: State[Phase], rng: Rng) -> State[Phase | Event]:
    """Set the pending batch, or pass on without one."""
    match phase := state.phase:
        case PriorDraws():
            return prior_draws.propose(setup, state.entering(phase), rng)
        case t.Transport() | t.Mutation() | t.Annealed() | t.Posterior() if randomness.is_due(
            phase.level
        ):
            return randomness.propose(setup, state.entering(t.RandomnessTest(phase)))
        case e.Recheck():
            return reuse.propose(state.entering(phase))
        case s.Search():
            return search.propose(setup, state.entering(phase), rng)
        case t.Transport():
            return transport.propose(setup, state.entering(phase), rng)
        case t.Mutation():
            return mutation.propose(setup, state.entering(phase), rng)
        case t.Annealed(level) if level.starts:
            return state.entering(
                reseeding.search_for_level(setup, level, state.tally.calls, state.spread)
            )
        case t.Annealed():
            annealed = state.entering(phase)
            return transport.widened(setup, annealed) or posterior.begin(setup, annealed)
        case t.Posterior():
            return posterior.propose(setup, state.entering(phase), surrogate_proposal, rng)
        case e.Sampling() | e.ExactChain() | e.Answered() | e.Handover() if _lacks_fit(phase):
            return state.entering(e.Learning(phase.emulation))
        case e.Learning():
            return loop.propose(setup, state.entering(phase), rng)
        case e.Sampling():
            return sampling.propose(setup, state.entering(phase), rng)
        case e.ExactChain():
            return exact.propose_step(setup, state.entering(phase), rng)
        case e.Answered():
            return state.entering(sampling.reopened(setup, state.entering(phase), rng))
        case e.Handover():
            return fallback.propose(setup, state.entering(phase), rng)
        case Simulating():
            return simulated_answer.propose(setup, state.entering(phase), rng)
        case t.KalmanStep() | t.RandomnessTest():
            raise AssertionError(f"{type(phase).__name__} has nothing to propose.")
        case _:
            assert_never(phase)


def absorb(setup: Setup, state: State[Phase], batch: Ensemble, rng: Rng) -> State[Phase | Event]:
    """Take in the pending batch, now evaluated."""
    match phase := state.phase:
        case PriorDraws():
            return prior_draws.absorb(setup, state.entering(phase), batch)
        case e.Recheck():
            return reuse.absorb(setup, state.entering(phase), batch, rng)
        case s.Search():
            return search.absorb(setup, state.entering(phase), batch, rng)
        case t.KalmanStep():
            return transport.absorb(state.entering(phase), batch, rng)
        case t.Mutation():
            return mutation.absorb(setup, state.entering(phase), batch, rng)
        case t.Posterior():
            return posterior.absorb(setup, state.entering(phase), batch, rng)
        case t.RandomnessTest():
            return randomness.absorb(state.entering(phase), batch)
        case e.Learning() | e.Sampling() | e.ExactChain() if _lacks_fit(phase):
            calls = Evaluations.for_training(batch)
            return state.entering(e.Learning(training.remembering(setup, phase.emulation, calls)))
        case e.Learning():
            return loop.absorb(setup, state.entering(phase), batch, rng)
        case e.Sampling():
            return exact.absorb_draws(setup, state.entering(phase), batch, rng)
        case e.ExactChain():
            return exact.absorb_step(setup, state.entering(phase), batch, rng)
        case e.Handover():
            return fallback.absorb(setup, state.entering(phase), batch, rng)
        case Simulating():
            return simulating.absorb(setup, state.entering(phase), batch, rng)
        case t.Transport() | t.Annealed() | e.Answered():
            raise AssertionError(f"{type(phase).__name__} has no pending batch.")
        case _:
            assert_never(phase)


def _lacks_fit(phase: Emulating) -> bool:
    """Whether it needs one that an older format did not keep, so that it must learn again."""
    return phase.emulation.fit is None and not (isinstance(phase, e.ExactChain) and phase.kernel)


def trains_next(phase: Phase) -> bool:
    """Whether the next proposal may take long."""
    if isinstance(phase, t.Posterior):
        return posterior.opens_window(phase) or phase.surrogate is not None
    if isinstance(phase, e.Sampling):
        return phase.chains is None
    return not isinstance(phase, PriorDraws | t.Mutation | s.Search | e.ExactChain)
