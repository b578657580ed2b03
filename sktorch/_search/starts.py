"""Where ascents start: the promising draws of the prior, and how rough the likelihood is."""

import numpy as np

from sktorch._core.ensemble import Ensemble
from sktorch._numerics.topography import local_maxima
from sktorch._problem.problem import Problem
from sktorch._search.ascent import FIRST_NUDGE
from sktorch._types import Array


def promising(problem: Problem, calls: Ensemble, around: Array, n: int) -> Array:
    """The best ``n`` of some draws, each of which was called at the offsets ``around`` it."""
    draws = calls[:: len(around)]
    if len(around) == 1:
        return draws.points[local_maxima(draws.points, draws.log_density(1), n)]
    log_densities = draws.log_density(1) + _linear_gains(problem, calls, around)
    return draws.points[np.argsort(-log_densities)[:n]]


def roughness(problem: Problem, groups: list[Ensemble], spread: Array) -> Array:
    """How many times over each group's slope would cross the outputs' range, in one prior width."""
    outputs = np.array([group.outputs[:, problem.columns] for group in groups])
    slopes = (outputs[:, 1:] - outputs[:, :1]) / FIRST_NUDGE / spread
    squares = np.nan_to_num(slopes, posinf=0, neginf=0) ** 2
    return np.sqrt(squares.mean(axis=2)).max(axis=1, initial=0)


def _linear_gains(problem: Problem, calls: Ensemble, around: Array) -> Array:
    """The nats that one Gauss-Newton step promises, for each group of calls ``around`` a point."""
    size = len(around)
    alive = calls[calls.alive]
    residuals = problem.residuals(calls.outputs)
    noise = problem.noise.typical(alive.values, alive.outputs) if len(alive) else None
    white = np.nan_to_num(noise.whiten(residuals) if noise else residuals).clip(-1e8, 1e8)
    white = white.reshape(-1, size, white.shape[1])
    free = around.any(axis=0)
    slopes = (white[:, 1:] - white[:, :1]) / around.max()
    gradient = np.einsum("ndm,nm->nd", slopes, white[:, 0]) + calls.points[::size, free]
    curvature = slopes @ slopes.transpose(0, 2, 1) + np.eye(size - 1)
    return 0.5 * np.einsum("ni,nij,nj->n", gradient, np.linalg.pinv(curvature), gradient)
