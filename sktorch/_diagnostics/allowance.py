"""Whether counting the emulator's miss as noise has made its samples safe to use."""

import numpy as np

from sktorch._core.ensemble import Ensemble
from sktorch._core.setup import Setup
from sktorch._problem.space import Frame
from sktorch._types import Array, Rng

_SURPRISE = 2.0  # times the allowance; a miss beyond it will not stop at the widened one either
_CONFLICT = 1e-4


def doubts(surprise: float) -> list[str]:
    """``surprise`` is the miss at fresh calls, over what had been allowed for them."""
    if not np.isfinite(surprise):
        return ["No fresh calls have tested the emulator yet."]
    if surprise < _SURPRISE:
        return []
    return [
        f"The latest calls missed the emulator by {surprise:.2g} times what it allowed for, so "
        "its samples may be wrong."
    ]


def conflict(chance: float) -> list[str]:
    """``chance`` is that of data from the prior pulling the parameters as far as these do."""
    if not chance < _CONFLICT:
        return []
    return [
        f"The data conflict with the prior: fewer than 1 in {1 / _CONFLICT:,.0f} data sets from it "
        "would pull the parameters so far. Intervals hold the truth only if the prior does. Check "
        "its mean, its spread and its lengths, and the noise."
    ]


def scored(
    setup: Setup, frame: Frame, points: Array, values: Array, outputs: Array, rng: Rng
) -> Ensemble:
    """Samples as an ``Approximation`` holds them."""
    problem = setup.problem
    if problem.computed:
        outputs[:, problem.model.n_outputs :] = problem.computed(values)
    log_likelihood, noise = problem.score(values, outputs, rng)
    log_prior = problem.space.log_natural(points, values, frame)
    return Ensemble(np.zeros((len(points), 0)), values, log_prior, log_likelihood, outputs, noise)
