"""The gravity survey: a density field at depth 0.1, seen by 10 by 10 sensors at the surface."""

from dataclasses import replace
from functools import cache

import numpy as np
from scipy import stats
from scipy.spatial.distance import cdist

from experiments.problems.benchmark import Array, Benchmark, cell_centres, load, stored

DEPTH = 0.1
PRIOR = {"mean": stats.norm(), "scale": stats.halfnorm(scale=0.2), "theta": (stats.norm(), 60)}


@cache
def _basis() -> Array:
    """A constant field and the 60 Matérn modes, (61, 4096)."""
    return np.vstack([np.ones(64 * 64), load("gravity-modes")["modes"].T])


@cache
def _response() -> Array:
    distance_squared = cdist(cell_centres(64), cell_centres(10), "sqeuclidean") + DEPTH**2
    return _basis() @ (DEPTH / distance_squared**1.5 / 64**2)


def _amplitudes(x: Array) -> Array:
    return np.column_stack([x[:, 0], x[:, 1:2] * x[:, 2:]])


def field(x: Array) -> Array:
    return (_amplitudes(x) @ _basis()).reshape(-1, 64, 64)


def forward(x: Array) -> Array:
    return _amplitudes(x) @ _response()


def gravity() -> Benchmark:
    return stored("gravity", PRIOR, forward)


def rough() -> Benchmark:
    """The same survey through a discontinuous model, which no smooth emulator fits.

    The reference in ``rough.npz`` came from SMC and is too narrow; it is kept for comparison.
    The one in use holds the moments of ``experiments.reference.long_chains``.
    """
    problem = stored(
        "rough", PRIOR, lambda x: forward(np.hstack([x[:, :8], np.round(2 * x[:, 8:]) / 2]))
    )
    return replace(problem, reference=load("rough-chains") | {"from_smc": problem.reference})
