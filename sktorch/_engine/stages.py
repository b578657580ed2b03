"""Every stage, and every transition between them. ``docs/architecture.rst`` draws this file.

A stage proposes a batch and absorbs its outputs. It never calls the model, touches a file or
prints, and it never names its successor: it ends with an event, and ``following`` decides. Each
``match`` ends in ``assert_never``, so mypy rejects a phase or event that has no place.
"""

from dataclasses import replace
from typing import assert_never

from sktorch._core.ensemble import Ensemble
from sktorch._core.setup import Setup
from sktorch._core.state import State
from sktorch._emulation import (
    delayed_acceptance,
    fallback,
    guide,
    learning,
    reuse,
    sampling,
    training,
    weighing,
)
from sktorch._emulation import phases as e
from sktorch._emulation.linear import answer, correction
from sktorch._emulation.linear import learning as regressing
from sktorch._emulation.linear import phases as lin
from sktorch._engine import prior_draws, reseeding
from sktorch._engine.prior_draws import Drawn, PriorDraws
from sktorch._search import phases as s
from sktorch._search import stage as search
from sktorch._tempering import mutation, posterior, randomness, starts, transport
from sktorch._tempering import phases as t
from sktorch._types import Rng

Tempering = (
    t.Transport
    | t.KalmanStep
    | t.Mutation
    | t.Annealed
    | t.Posterior
    | t.Uncorrected
    | t.RandomnessTest
)
Emulating = (
    e.Learning
    | e.Freezing
    | e.Sampling
    | e.Weighing
    | e.DelayedAcceptance
    | e.Approximate
    | e.Handover
)
Linear = lin.Regressing | lin.Concluded | lin.Correcting
Phase = PriorDraws | e.Recheck | s.Search | Tempering | Emulating | Linear
Event = (
    Drawn
    | e.Rechecked
    | s.Searched
    | t.Transported
    | t.Mutated
    | e.Lost
    | e.Sampled
    | e.Unweighable
    | e.Accurate
    | e.Rejected
    | e.Stalled
    | e.Abandoned
    | e.HandedOver
    | lin.Learned
    | lin.Outgrown
)

_HANDOVER_STEP_SIZE = 0.5  # the emulator's draws are only near the target, so start with care
_COVERED = "The search kept finding new modes, though all of them lie where the particles are."


def following(setup: Setup, state: State[Phase | Event], rng: Rng) -> State[Phase]:
    """The phase that an event leads to."""
    then: Phase | Event
    match event := state.phase:
        case e.Rechecked(calls, covering=True) if setup.linear:
            state, then = state.opening("prior", 0.0), regressing.begin(setup, [calls])
        case Drawn(particles, True, reused) if setup.linear:
            then = regressing.begin(setup, [particles, reused] if reused else [particles])
        case e.Rechecked(calls, covering=True) if setup.start is None:
            then = e.Learning(training.untrained(setup, state.frame, [calls], rng))
            state = state.opening("prior", 0.0)
        case e.Rechecked(calls):
            then = PriorDraws(emulated=True, reused=calls)
        case Drawn(particles, emulated, reused, failed):
            begun: e.Emulation | t.Level
            if emulated:
                batches = [particles, reused] if reused else [particles]
                begun = replace(
                    training.untrained(setup, state.frame, batches, rng),
                    particles=particles,
                    failed=failed,
                )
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
            then = t.Transport(level) if level.beta < 1 else t.Uncorrected(level)
        case t.Mutated(level):
            then = t.Transport(level) if level.beta < 1 or level.lagging else t.Annealed(level)
        case e.Accurate(emulation) if emulation.bias_bound < state.tolerance:
            then = sampling.begin(emulation)
        case e.Accurate(emulation):
            then = e.Freezing(emulation)
        case e.Sampled(drawn) as sampled if drawn.emulation.bias_bound < state.tolerance:
            then = sampling.approximate(setup, state.entering(sampled), rng)
        case e.Sampled(drawn):
            then = e.Weighing(drawn)
        case e.Unweighable() as poor:
            then = delayed_acceptance.begin(setup, state.entering(poor), rng)
        case e.Lost() as lost:
            then = reseeding.search_for_emulator(setup, lost, state.spread)
        case s.Searched(e.Emulation()) as found:
            then = reseeding.reseeded_emulator(setup, state.frame, found, rng)
        case s.Searched() as found:
            then = reseeding.reseeded_level(found, rng)
            state = replace(state, unresolved=found.endless and isinstance(then, t.Transport))
            state = state.noting(_COVERED if found.endless and not state.unresolved else None)
        case e.Rejected(emulation):
            then = delayed_acceptance.unfrozen(emulation)
        case e.Stalled(emulation):
            then = e.Handover(emulation)
        case e.HandedOver(particles, beta, learned, modes):
            level = t.Level(particles, beta, [particles.points], _HANDOVER_STEP_SIZE)
            level = replace(level, starts=starts.first(setup, particles), modes=modes)
            then = t.Mutation(level, t.Proposals(learned))
        case e.Abandoned(reason):
            note = f"{reason}, so the ordinary kernel annealed from the prior instead."
            state, then = state.noting(note + fallback.advice(setup)), PriorDraws(emulated=False)
        case lin.Outgrown(regression):
            emulation = regressing.handed_on(setup, state.frame, regression, rng)
            earlier = answer.approximated(setup, state, regression, rng)
            then = e.Learning(
                replace(emulation, earlier=None if earlier.failed_checks else earlier)
            )
        case lin.Learned(regression) if state.tolerance or correction.is_beyond(setup):
            state = state.noting(None if state.tolerance else correction.BEYOND)
            state = replace(state, approximation=answer.approximated(setup, state, regression, rng))
            then = lin.Concluded(regression, state.n_effective, state.tolerance)
        case lin.Learned() as linearized:
            return correction.begin(setup, state.entering(linearized), rng)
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
            return posterior.begin(setup, state.entering(phase))
        case t.Posterior():
            return posterior.propose(setup, state.entering(phase), guide, rng)
        case e.DelayedAcceptance() | e.Approximate() | e.Handover() if not phase.emulation.fit:
            return state.entering(e.Learning(phase.emulation))  # as an older format leaves it
        case e.Learning():
            return learning.propose(setup, state.entering(phase), rng)
        case e.Freezing():
            return sampling.freeze(setup, state.entering(phase), rng)
        case e.DelayedAcceptance():
            return delayed_acceptance.propose(setup, state.entering(phase), rng)
        case e.Approximate():
            return state.entering(sampling.reopened(state.entering(phase)))
        case e.Sampling():
            return sampling.advance(setup, state.entering(phase), rng)
        case e.Weighing():
            return weighing.propose(setup, state.entering(phase), rng)
        case e.Handover():
            return fallback.propose(setup, state.entering(phase), rng)
        case lin.Regressing():
            return regressing.propose(setup, state.entering(phase), rng)
        case lin.Concluded(regression):
            return state.entering(lin.Regressing(regression))
        case lin.Correcting():
            return correction.propose(setup, state.entering(phase), rng)
        case t.KalmanStep() | t.RandomnessTest() | t.Uncorrected():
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
        case e.Learning() | e.DelayedAcceptance() if not phase.emulation.fit:
            return state.entering(e.Learning(training.remembering(setup, phase.emulation, batch)))
        case e.Learning():
            return learning.absorb(setup, state.entering(phase), batch, rng)
        case e.Weighing():
            return weighing.absorb(setup, state.entering(phase), batch, rng)
        case e.DelayedAcceptance():
            return delayed_acceptance.absorb(setup, state.entering(phase), batch, rng)
        case e.Handover():
            return fallback.absorb(setup, state.entering(phase), batch, rng)
        case lin.Regressing():
            return regressing.absorb(setup, state.entering(phase), batch)
        case lin.Correcting():
            return correction.absorb(setup, state.entering(phase), batch, rng)
        case (
            lin.Concluded()
            | t.Transport()
            | t.Annealed()
            | t.Uncorrected()
            | e.Freezing()
            | e.Sampling()
            | e.Approximate()
        ):
            raise AssertionError(f"{type(phase).__name__} has no pending batch.")
        case _:
            assert_never(phase)


def trains_next(phase: Phase) -> bool:
    """Whether the next proposal may take long."""
    if isinstance(phase, t.Posterior):
        return posterior.opens_window(phase) or phase.surrogate is not None
    return not isinstance(phase, PriorDraws | t.Mutation | s.Search | e.Sampling | lin.Correcting)
