"""Surrogate steps, for a posterior that the flow cannot make Gaussian.

A Crank-Nicolson step follows its reference, which is fitted to where the particles already are. It
cannot enter the neck of a funnel, where a scale parameter and many others must change together.
Gradients can, and the calls in hand are enough to learn them. A surrogate proposes with those,
and the model accepts or rejects as for any other step.
"""

from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from sktorch._core.ensemble import MAX_FLOATS, Ensemble
from sktorch._core.setup import Setup
from sktorch._parts.flow.preconditioner import FlowPreconditioner
from sktorch._problem.space import Frame
from sktorch._tempering.phases import Posterior
from sktorch._types import Array, Rng

JUMPS_TO_JUDGE = 2
_POOR_FIT = 0.4  # an acceptance of jumps; a Gaussian of any size gets about twice that
_TRAINING = 4  # the first of these steps, before each of which the surrogate learns from the last
_USELESS = 0.1  # an acceptance, once it has
_MIN_STEPS = 44  # of the chain, so that the burn-in covers the training and the way into a neck
_FEWEST_PARAMETERS = 3


class Surrogate(Protocol):
    """A learned density with gradients, which proposes steps."""

    def trained(
        self,
        setup: Setup,
        frame: Frame,
        previous: Any,
        calls: list[Ensemble],
        particles: Ensemble,
        rng: Rng,
    ) -> Any:
        """Its new state, or None if it cannot learn."""

    def step(
        self, setup: Setup, frame: Frame, state: Any, points: Array, rng: Rng
    ) -> tuple[Array, Array]:
        """Proposals, and their Hastings terms."""


def _is_wanted(setup: Setup, phase: Posterior) -> bool:
    """Users who have chosen other parts get just those."""
    problem = setup.problem
    jumps = phase.jump_acceptance
    allowed = (
        isinstance(setup.preconditioner, FlowPreconditioner)
        and setup.emulator is None
        and setup.tuning.regularize
        and problem.data is not None
        and problem.space.dim >= _FEWEST_PARAMETERS
        and problem.model.width * setup.n_particles < MAX_FLOATS
    )
    useless = (
        len(phase.surrogate_acceptance) >= _TRAINING
        and max(phase.surrogate_acceptance[-2:]) < _USELESS
    )
    poor = len(jumps) < JUMPS_TO_JUDGE or float(np.mean(jumps)) < _POOR_FIT
    return allowed and poor and not useless


def is_due(setup: Setup, phase: Posterior) -> bool:
    """Whether the next step is the surrogate's. They alternate with the others."""
    judged = len(phase.jump_acceptance) >= JUMPS_TO_JUDGE
    return judged and phase.step != "guided" and _is_wanted(setup, phase)


def remembering(setup: Setup, phase: Posterior, evaluated: Ensemble) -> Posterior:
    """With the latest calls kept for its next training."""
    if not _is_wanted(setup, phase):
        return replace(phase, calls=[], surrogate=None)
    # Only its own proposals reach the tails, so once it has made some they are all that it needs.
    if (phase.surrogate and phase.step != "guided") or not evaluated.alive.any():
        return phase
    return replace(phase, calls=[*phase.calls[-1:], evaluated[evaluated.alive]])


def propose(
    setup: Setup, frame: Frame, phase: Posterior, surrogate: Surrogate, rng: Rng
) -> tuple[Posterior, tuple[Array, Array] | None]:
    """The phase, with the surrogate trained if due; and its proposals, if it can make any."""
    count = len(phase.surrogate_acceptance)
    particles = phase.level.particles
    if count < _TRAINING or not count & (count - 1):  # and later ever more rarely
        calls = phase.calls if phase.surrogate else [*phase.calls, particles]
        state = surrogate.trained(setup, frame, phase.surrogate, calls, particles, rng)
        phase = replace(phase, surrogate=state, calls=[])
    if phase.surrogate is None:
        return replace(phase, surrogate_acceptance=[0.0] * _TRAINING), None
    return phase, surrogate.step(setup, frame, phase.surrogate, particles.points, rng)


def after_step(phase: Posterior, acceptance: float) -> Posterior:
    """Steps that are mostly accepted reveal a drift at once."""
    chain = phase.chain
    if len(phase.surrogate_acceptance) == _TRAINING:
        good = acceptance > 0.5
        chain = replace(chain, min_steps=_MIN_STEPS if good else max(chain.min_steps, _MIN_STEPS))
    elif not phase.surrogate_acceptance:
        chain = replace(chain, min_steps=max(chain.min_steps, _MIN_STEPS))
    return replace(
        phase, chain=chain, surrogate_acceptance=[*phase.surrogate_acceptance, acceptance]
    )
