"""Darcy flow: -div(k grad p) = 100 on 18 by 18 nodes, with log k in 32 modes."""

import numpy as np
from scipy import linalg, stats

from experiments.problems.benchmark import Array, Benchmark, load, stored

INTERIOR = 16


def _pressure(k: Array) -> Array:
    across_rows = (k[1:, 1:-1] + k[:-1, 1:-1]) / 2
    across_columns = (k[1:-1, 1:] + k[1:-1, :-1]) / 2
    bands = np.zeros((INTERIOR + 1, INTERIOR, INTERIOR))
    bands[0] = across_rows[1:] + across_rows[:-1] + across_columns[:, 1:] + across_columns[:, :-1]
    bands[1, :, :-1] = -across_columns[:, 1:-1]
    bands[INTERIOR, :-1] = -across_rows[1:-1]
    source = np.full(INTERIOR**2, 100 / (INTERIOR + 1) ** 2)
    p = linalg.solveh_banded(
        bands.reshape(INTERIOR + 1, -1), source, lower=True, check_finite=False
    )
    return p.reshape(INTERIOR, INTERIOR)[::2, ::2].ravel()


def darcy() -> Benchmark:
    modes = load("darcy")["modes"]

    def forward(x: Array) -> Array:
        return np.array([_pressure(k) for k in np.exp(np.tensordot(x, modes, axes=1))])

    return stored("darcy", {"theta": (stats.norm(), 32)}, forward)
