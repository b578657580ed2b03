"""The answer of an emulator that is still learning: its posterior, with all its miss as noise."""

from dataclasses import replace

import numpy as np
from scipy import special

from sktorch._core.approximation import SAMPLES, Approximation
from sktorch._core.setup import Setup
from sktorch._diagnostics import allowance
from sktorch._emulation import accuracy, sampling, training
from sktorch._emulation.kernels import dynamics as kernel
from sktorch._emulation.kernels.choice import equilibrated, settled
from sktorch._emulation.phases import Emulation
from sktorch._numerics.chains import effective_size
from sktorch._problem.space import Frame
from sktorch._types import Rng

_WIDENINGS = 3  # the miss grows away from the calls, so a wider population has a larger one
_STEPS = 2 * SAMPLES // 64


def approximated(setup: Setup, frame: Frame, emulation: Emulation, rng: Rng) -> Approximation:
    target, space = training.emulated(setup, frame, emulation), setup.problem.space
    points, dynamics = emulation.population, emulation.dynamics
    for _ in range(_WIDENINGS):
        typical = max(float(np.median(target.variance(points))), target.doubt.typical)
        target = replace(target, doubt=target.doubt.in_full(typical))
        points, dynamics = equilibrated(target, points, 1.0, dynamics, emulation.modes, 2, rng)
    points, dynamics = settled(target, points, dynamics, emulation.modes, rng)
    steps = []
    for _ in range(_STEPS):
        steps.append(points := kernel.sample(target, points, 1.0, dynamics, 1, rng))
    points = rng.permutation(np.concatenate(steps[1::2]))
    values, outputs = (
        space.locate(points, frame)[0],
        sampling.outputs(setup, target, emulation, points, rng, True),
    )
    mean = points.mean(axis=0)[space.standard & ~space.periodic]
    return Approximation(
        [allowance.scored(setup, frame, points, values, outputs, rng)],
        effective_size(np.stack(steps[1::2])),
        emulation.miss,
        accuracy.is_improving(emulation.errors),
        allowance.doubts(emulation.surprise),
        allowance.conflict(special.chdtrc(max(len(mean), 1), mean @ mean)),
    )
