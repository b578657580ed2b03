"""Hamiltonian Monte Carlo with one mass matrix.

Reference: Neal (2011), "MCMC using Hamiltonian dynamics", arXiv:1206.1901.
"""

from typing import Protocol

import numpy as np

from sktorch._heartbeat import heartbeat
from sktorch._types import Array, Rng


class Density(Protocol):
    """What the kernels need of their target. Methods take ``points`` (n, d)."""

    def log_density(self, points: Array, beta: float, floor: Array | float = ...) -> Array:
        """It need only be exact where it is above ``floor``."""

    def gradient(self, points: Array, beta: float) -> Array:
        """Of the log density at inverse temperature ``beta``, (n, d)."""

    def graph(self, points: Array, directions: Array) -> tuple[Array, Array]:
        """The outputs along ``directions`` (k, q), (n, q), and their Jacobian, (n, q, d)."""


def trajectory(
    target: Density,
    points: Array,
    value: Array,
    beta: float,
    factor: Array,
    sizes: Array,
    steps: int,
    rng: Rng,
) -> tuple[Array, Array, Array]:
    """The points and their log densities after one trajectory, and which of them moved.

    The outer products of ``factor``'s columns sum to the inverse mass matrix.
    """
    momentum = rng.standard_normal(points.shape)
    new = points
    energy = 0.5 * np.sum(momentum**2, axis=1) - value
    for step in range(steps):
        heartbeat()
        momentum += (sizes if step else sizes / 2) * (target.gradient(new, beta) @ factor)
        new = new + (sizes * momentum) @ factor.T
    momentum += sizes / 2 * (target.gradient(new, beta) @ factor)
    needed = 0.5 * np.sum(momentum**2, axis=1) - energy - rng.exponential(size=len(points))
    new_value = target.log_density(new, beta, needed)
    accept = new_value > needed
    return np.where(accept[:, None], new, points), np.where(accept, new_value, value), accept
