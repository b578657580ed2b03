"""The seeds of a stochastic model's calls. Each follows from the run's seed and its place."""

import inspect
from typing import Any

import numpy as np

from sktorch._types import Array

_MASK = 2**31 - 1
_ROUND = 2**17  # places, which no round's calls exceed


def seeds_of(entropy: int, round_number: int, n: int) -> Array:
    """For the ``n`` calls of one round, (n,). No two places of a run share one."""
    offset = np.random.SeedSequence(entropy).generate_state(1)[0]
    seeds = (int(offset) + round_number * _ROUND + np.arange(n, dtype=np.int64)) & _MASK
    # Each step can be undone, so seeds stay distinct. A simple generator needs them unalike too.
    for multiplier in 0x2C9277B5, 0x5851F42D:
        seeds = ((seeds ^ (seeds >> 15)) * multiplier) & _MASK
    return np.asarray(seeds ^ (seeds >> 15))


def takes_seed(forward: Any) -> bool:
    """Whether a model has a parameter called ``seed``, after its first."""
    try:
        parameters = list(inspect.signature(forward).parameters.values())[1:]
    except (TypeError, ValueError):
        return False
    return any(one.name == "seed" and one.kind is not one.POSITIONAL_ONLY for one in parameters)
