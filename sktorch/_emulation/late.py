"""The late calls of an asynchronous run. They test no fit, but they can show that one is outdated.

Slow calls are often slow because of their parameters. So a fit may know nothing of a whole region
whose calls were still out, and would pass tests that are drawn only where it has put its mass.
"""

from dataclasses import replace

import numpy as np

from sktorch._core.setup import Setup
from sktorch._emulation import training, validation
from sktorch._emulation.calls import LATE, LATE_DRAW, TEST, Evaluations, Requests
from sktorch._emulation.phases import Emulation
from sktorch._emulation.samplers.hamiltonian import HamiltonianSampler
from sktorch._problem.space import Frame
from sktorch._types import Array

_PROMISING = 0.9  # a quantile of the prior's draws, above which one may lead to another mode


def are_late(requests: Requests) -> Array:
    """A mask, (n,)."""
    return np.isin(requests.roles, (LATE, LATE_DRAW))


def remembering(setup: Setup, emulation: Emulation, new: Evaluations) -> Emulation:
    """With the ``new`` calls in the log, as belonging to no fit.

    The calls of one entry there are taken to be alike, so draws of the prior get their own.
    """
    is_draw = new.requests.roles == LATE_DRAW
    for part in filter(len, (new.where(is_draw), new.where(~is_draw))):
        requests = replace(Evaluations.for_training(part.calls).requests, seeds=part.requests.seeds)
        emulation = training.remembering(setup, emulation, Evaluations(part.calls, requests))
    return emulation


def contradict(setup: Setup, frame: Frame, emulation: Emulation, new: Evaluations) -> bool:
    """Whether any late call among the ``new`` ones points to mass that the present fit lacks."""
    late = new.where(are_late(new.requests))
    tests = new.where((new.requests.roles == TEST) & new.calls.alive)
    if emulation.is_linear or not (len(late) and len(tests)):  # a line has only one mode
        return False
    draws = late.calls.log_likelihood[late.requests.roles == LATE_DRAW]
    if np.any(draws > np.quantile(emulation.batches[0].log_likelihood, _PROMISING)):
        return True
    excess = HamiltonianSampler(setup, frame, emulation).log_weights(late.calls)
    excess -= np.median(tests.log_weights)
    is_probable = late.calls.log_density(1) > tests.calls.log_density(1).min()
    return bool(np.any(is_probable & (excess > validation.USABLE_ERROR)))
