"""The modes of the emulated posterior, found by Newton ascents that cost no calls.

Annealing can lose a mode, or never meet one. Jumps to these modes bring it back.
"""

from collections.abc import Callable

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
_NUDGE = 1e-6
_FORESIGHT = 2  # times its last gain, at each step that is left: the most that an ascent may expect
_RADII = np.geomspace(1.0, 0.001, 6)


def _derivatives(target: Density, points: Array) -> tuple[Array, Array, Array]:
    """The gradients (n, d), and the curvature's axes (n, d, d) and widths (n, d)."""
    n, dim = points.shape
    around = points[:, None] + _NUDGE * np.eye(dim + 1, dim, -1)
    gradients = target.gradient(around.reshape(-1, dim), 1.0).reshape(n, -1, dim)
    gradients = np.nan_to_num(gradients).clip(-1e100, 1e100)
    curvature = (gradients[:, :1] - gradients[:, 1:]) / _NUDGE
    return gradients[:, 0], *newton.principal_axes((curvature + curvature.transpose(0, 2, 1)) / 2)


def climbed(target: Density, starts: Array) -> tuple[Array, Array, list[MultivariateT]]:
    """Where each ascent ends, with its log density and Laplace's approximation."""
    points = starts.copy()
    n, dim = starts.shape
    log_densities = target.log_density(points, 1.0)
    axes = np.zeros((n, dim, dim))
    widths = np.zeros((n, dim))
    going = np.arange(n)
    for left in reversed(range(_STEPS)):
        heartbeat()
        gradients, axes[going], widths[going] = _derivatives(target, points[going])
        steps = newton.trust_steps(gradients, axes[going], widths[going], _RADII)
        trials = points[going, None] + steps
        floor = log_densities[going].repeat(len(_RADII))
        found = target.log_density(trials.reshape(-1, dim), 1.0, floor).reshape(len(going), -1)
        gains = found.max(axis=1) - log_densities[going]
        best = trials[np.arange(len(going)), found.argmax(axis=1)]
        points[going] = np.where(gains[:, None] > 0, best, points[going])
        log_densities[going] = np.fmax(log_densities[going], found.max(axis=1))
        behind = log_densities.max() - log_densities[going]
        going = going[(gains > 0.1) & (behind < _FORESIGHT * left * gains + 3 * RELEVANT)]
        if not len(going):
            break
    peaks = zip(points, axes, widths, strict=True)
    return (
        points,
        log_densities,
        [MultivariateT(a.copy(), b.copy(), c.copy(), dim + 4.0) for a, b, c in peaks],
    )


def find_modes(
    target: Density, starts: Array, are_credible: Callable[[Array], Array] | None = None
) -> Mixture | None:
    """The distinct modes that ascents from ``starts`` (n, d) reach, and that may hold mass."""
    points, log_densities, peaks = climbed(target, starts)
    if are_credible:
        log_densities = np.where(are_credible(points), log_densities, -np.inf)
    masses = log_densities + np.log([peak.scales for peak in peaks]).sum(axis=1)
    kept = list[int]()
    for k in np.argsort(-log_densities):
        distance = min((np.sum(peaks[j].whiten(points[k]) ** 2) for j in kept), default=np.inf)
        if masses[k] > masses[log_densities.argmax()] - RELEVANT and distance > 4 * points.shape[1]:
            kept.append(k)
    return Mixture(special.softmax(masses[kept]), [peaks[k] for k in kept]) if kept else None
