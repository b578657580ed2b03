"""The one place that tells the linear learner and its sampler from the others."""

from sktorch._core.setup import Setup
from sktorch._emulation.phases import Abandoned, Emulation
from sktorch._emulation.samplers import annealing, conditioning
from sktorch._emulation.samplers.hamiltonian import HamiltonianSampler
from sktorch._emulation.samplers.protocol import EmulatorSampler
from sktorch._problem.space import Frame
from sktorch._types import Rng


def refitted(
    setup: Setup, frame: Frame, emulation: Emulation, rng: Rng
) -> tuple[Frame, Emulation | Abandoned]:
    """With a fit to all its calls, ready to be sampled. The frame of any angles may change."""
    if emulation.is_linear:
        return frame, conditioning.refitted(setup, frame, emulation, rng)
    return annealing.refitted(setup, frame, emulation, rng)


def sampler_of(setup: Setup, frame: Frame, emulation: Emulation) -> EmulatorSampler:
    """For its present fit."""
    if emulation.is_linear:
        return conditioning.ConditioningSampler(setup, frame, emulation)
    return HamiltonianSampler(setup, frame, emulation)
