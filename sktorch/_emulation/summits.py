"""The summits of the emulated posterior, found by Newton ascents that cost no calls.

Annealing can lose a mode, or never meet one. Jumps to these summits bring it back.
"""

import numpy as np
from scipy import special

from sktorch._emulation.kernels.hmc import Density
from sktorch._heartbeat import heartbeat
from sktorch._numerics import newton
from sktorch._numerics.mixture import Mixture
from sktorch._numerics.multivariate_t import MultivariateT
from sktorch._numerics.topography import RELEVANT
from sktorch._types import Array

_STEPS = 12
_RADII = np.geomspace(1.0, 0.001, 6)


def climbed(target: Density, starts: Array) -> tuple[Array, Array, list[MultivariateT]]:
    """Where each ascent ends, with its log density and Laplace's approximation."""
    points, (n, dim) = starts, starts.shape
    heights, around = target.log_density(points, 1.0), 1e-6 * np.eye(dim + 1, dim, -1)
    for _ in range(_STEPS):
        heartbeat()
        forces = target.gradient((points[:, None] + around).reshape(-1, dim), 1.0).reshape(
            n, -1, dim
        )
        forces = np.nan_to_num(forces).clip(-1e100, 1e100)
        curvature = (forces[:, :1] - forces[:, 1:]) / around.max()
        axes, widths = newton.principal_axes((curvature + curvature.transpose(0, 2, 1)) / 2)
        steps = [
            newton.trust_steps(*one, _RADII) for one in zip(forces[:, 0], axes, widths, strict=True)
        ]
        trials = points[:, None] + np.array(steps)
        found = target.log_density(
            trials.reshape(-1, dim), 1.0, heights.repeat(len(_RADII))
        ).reshape(n, -1)
        best, gains = trials[np.arange(n), found.argmax(axis=1)], found.max(axis=1) - heights
        points, heights = np.where(gains[:, None] > 0, best, points), np.fmax(heights, found.max(1))
        if not np.any(gains > 0.1):
            break
    peaks = zip(points, axes, widths, strict=True)
    return (
        points,
        heights,
        [MultivariateT(a.copy(), b.copy(), c.copy(), dim + 4.0) for a, b, c in peaks],
    )


def summits(target: Density, starts: Array) -> Mixture | None:
    """The distinct ones that may hold mass."""
    points, heights, peaks = climbed(target, starts)
    masses, kept = heights + np.log([peak.scales for peak in peaks]).sum(axis=1), list[int]()
    for k in np.argsort(-heights):
        distance = min((np.sum(peaks[j].whiten(points[k]) ** 2) for j in kept), default=np.inf)
        if masses[k] > masses[heights.argmax()] - RELEVANT and distance > 4 * points.shape[1]:
            kept.append(k)
    return Mixture(special.softmax(masses[kept]), [peaks[k] for k in kept]) if kept else None
