"""The modes of the emulated posterior, found by Newton ascents that cost no calls.

Annealing can lose a mode, or never meet one. Jumps to these modes bring it back.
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
    points = starts
    n, dim = starts.shape
    log_densities = target.log_density(points, 1.0)
    around = 1e-6 * np.eye(dim + 1, dim, -1)
    for _ in range(_STEPS):
        heartbeat()
        gradients = target.gradient((points[:, None] + around).reshape(-1, dim), 1.0).reshape(
            n, -1, dim
        )
        gradients = np.nan_to_num(gradients).clip(-1e100, 1e100)
        curvature = (gradients[:, :1] - gradients[:, 1:]) / around.max()
        axes, widths = newton.principal_axes((curvature + curvature.transpose(0, 2, 1)) / 2)
        steps = [
            newton.trust_steps(*one, _RADII)
            for one in zip(gradients[:, 0], axes, widths, strict=True)
        ]
        trials = points[:, None] + np.array(steps)
        found = target.log_density(
            trials.reshape(-1, dim), 1.0, log_densities.repeat(len(_RADII))
        ).reshape(n, -1)
        best = trials[np.arange(n), found.argmax(axis=1)]
        gains = found.max(axis=1) - log_densities
        points = np.where(gains[:, None] > 0, best, points)
        log_densities = np.fmax(log_densities, found.max(1))
        if not np.any(gains > 0.1):
            break
    peaks = zip(points, axes, widths, strict=True)
    return (
        points,
        log_densities,
        [MultivariateT(a.copy(), b.copy(), c.copy(), dim + 4.0) for a, b, c in peaks],
    )


def find_modes(target: Density, starts: Array) -> Mixture | None:
    """The distinct modes that ascents from ``starts`` (n, d) reach, and that may hold mass."""
    points, log_densities, peaks = climbed(target, starts)
    masses = log_densities + np.log([peak.scales for peak in peaks]).sum(axis=1)
    kept = list[int]()
    for k in np.argsort(-log_densities):
        distance = min((np.sum(peaks[j].whiten(points[k]) ** 2) for j in kept), default=np.inf)
        if masses[k] > masses[log_densities.argmax()] - RELEVANT and distance > 4 * points.shape[1]:
            kept.append(k)
    return Mixture(special.softmax(masses[kept]), [peaks[k] for k in kept]) if kept else None
