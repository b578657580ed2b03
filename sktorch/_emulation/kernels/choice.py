"""Fitting the kernels to a population, and choosing between them."""

from dataclasses import replace

import numpy as np

from sktorch._emulation.kernels import dynamics as kernel
from sktorch._emulation.kernels.dynamics import Dynamics
from sktorch._emulation.posterior import EmulatedPosterior
from sktorch._numerics.mixture import Mixture, find_clusters, fit_mixture, fit_patches
from sktorch._types import Array, Rng


def equilibrated(
    target: EmulatedPosterior,
    points: Array,
    beta: float,
    dynamics: Dynamics,
    modes: Mixture | None,
    trajectories: int,
    rng: Rng,
) -> tuple[Array, Dynamics]:
    """After some trajectories of a kernel that is fitted to the points."""
    clusters = find_clusters(points[None])
    jumps = None
    if beta == 1 and modes:
        jumps = fit_mixture(points[None]) if clusters[1:] else fit_patches(points)
        jumps = jumps.joined(modes.flattened(), 0.5)
    dynamics = replace(dynamics, jumps=jumps, separated=len(clusters) > 1)
    if dynamics.kind == "lifted":
        dynamics = replace(dynamics, lift=target.lift(points, beta, rng))
    else:
        dynamics = _with_mass(target, points, clusters, beta, dynamics, rng)
    return kernel.tune(target, points, beta, dynamics, trajectories, rng)


def _with_mass(
    target: EmulatedPosterior,
    points: Array,
    clusters: list[Array],
    beta: float,
    dynamics: Dynamics,
    rng: Rng,
) -> Dynamics:
    """With the plain kind's mass matrix and length fitted to the ``points`` (n, d)."""
    factor = target.mass_factor(points, beta, rng)
    width = _width(max(clusters, key=len), factor)  # trajectories need not cross between modes
    width = width if beta == 1 else min(width, 5 * dynamics.step_size)  # on the way, hurry
    return replace(dynamics, factor=factor, width=width)


def _width(points: Array, factor: Array) -> float:
    """In units of the mass, along any axis or any one parameter."""
    white = np.linalg.solve(factor, (points - points.mean(axis=0)).T)
    # Less what chance alone adds to the largest singular value.
    widest = np.linalg.norm(white, 2) / np.sum(np.sqrt(white.shape))
    return float(max(1, widest, *(points.std(axis=0) / np.linalg.norm(factor, axis=1))))


def settled(
    target: EmulatedPosterior,
    points: Array,
    dynamics: Dynamics,
    modes: Mixture | None,
    rng: Rng,
    hurry: bool = False,
) -> tuple[Array, Dynamics]:
    """At β = 1, with the kind of trajectory that takes the slowest parameter furthest for its cost.

    The lifted kind is tried only if one of its steps costs less than a whole plain trajectory. In a
    ``hurry``, the other kind is not tried again if it was slow.
    """
    gradient = target.likelihood.cost
    count = dynamics.affordable(gradient)
    points, dynamics = equilibrated(target, points, 1.0, dynamics, modes, count, rng)
    dim = points.shape[1]
    solving = kernel.solving_cost(min(len(target.error.anchor), dim), dim)
    is_skipped = hurry and dynamics.others_pace(gradient) < kernel.SLOW
    if dynamics.kind == "plain":
        is_tried = not is_skipped and solving < dynamics.steps * gradient
        dynamics = replace(dynamics, lift=target.lift(points, 1.0, rng) if is_tried else None)
    if is_skipped or dynamics.lift is None:
        return points, dynamics
    dynamics = dynamics.switched()
    if dynamics.kind == "plain":
        dynamics = _with_mass(target, points, find_clusters(points[None]), 1.0, dynamics, rng)
    points, dynamics = kernel.tune(target, points, 1.0, dynamics, 1 if hurry else 2, rng)
    return points, dynamics.switched() if dynamics.others_pace(gradient) > 1 else dynamics
