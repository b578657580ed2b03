"""Guided steps, for a posterior that the flow cannot make Gaussian.

A Crank-Nicolson step follows its reference, which is fitted to where the particles already are. It
cannot enter the neck of a funnel, where a scale parameter and many others must change together.
Gradients can, and the calls in hand are enough to learn them. A guide proposes with those, and the
model accepts or rejects as for any other step.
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
_TRAINING = 4  # the first guided steps, before each of which the guide learns from the last
_USELESS = 0.1  # an acceptance, once it has
_MIN_STEPS = 44  # of the chain, so that the burn-in covers the training and the way into a neck
_FEWEST_PARAMETERS = 3


class Guide(Protocol):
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
    problem, jumps = setup.problem, phase.jump_acceptance
    allowed = (
        isinstance(setup.preconditioner, FlowPreconditioner)
        and setup.emulator is None
        and setup.tuning.regularize
        and problem.data is not None
        and problem.space.dim >= _FEWEST_PARAMETERS
        and problem.model.width * setup.n_particles < MAX_FLOATS
    )
    useless = len(phase.guided) >= _TRAINING and max(phase.guided[-2:]) < _USELESS
    poor = len(jumps) < JUMPS_TO_JUDGE or float(np.mean(jumps)) < _POOR_FIT
    return allowed and poor and not useless


def is_due(setup: Setup, phase: Posterior) -> bool:
    judged = len(phase.jump_acceptance) >= JUMPS_TO_JUDGE
    return judged and phase.step != "guided" and _is_wanted(setup, phase)


def remembering(setup: Setup, phase: Posterior, evaluated: Ensemble) -> Posterior:
    if not _is_wanted(setup, phase):
        return replace(phase, calls=[], guide=None)
    # Only its own proposals reach the tails, so once it has made some they are all that it needs.
    if (phase.guide and phase.step != "guided") or not evaluated.alive.any():
        return phase
    return replace(phase, calls=[*phase.calls[-1:], evaluated[evaluated.alive]])


def propose(
    setup: Setup, frame: Frame, phase: Posterior, guide: Guide, rng: Rng
) -> tuple[Posterior, tuple[Array, Array] | None]:
    count, particles = len(phase.guided), phase.level.particles
    if count < _TRAINING or not count & (count - 1):  # and later ever more rarely
        calls = phase.calls if phase.guide else [*phase.calls, particles]
        state = guide.trained(setup, frame, phase.guide, calls, particles, rng)
        phase = replace(phase, guide=state, calls=[])
    if phase.guide is None:
        return replace(phase, guided=[0.0] * _TRAINING), None
    return phase, guide.step(setup, frame, phase.guide, particles.points, rng)


def after_step(phase: Posterior, acceptance: float) -> Posterior:
    """Steps that are mostly accepted reveal a drift at once."""
    chain = phase.chain
    if len(phase.guided) == _TRAINING:
        good = acceptance > 0.5
        chain = replace(chain, min_steps=_MIN_STEPS if good else max(chain.min_steps, _MIN_STEPS))
    elif not phase.guided:
        chain = replace(chain, min_steps=max(chain.min_steps, _MIN_STEPS))
    return replace(phase, chain=chain, guided=[*phase.guided, acceptance])
