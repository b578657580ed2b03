"""The posterior of a linear emulator, with its miss counted as noise.

The data see u and the miss e only through z = offset + J u + e, which has few components. So z is
drawn first, with any parameters θ that the likelihood or the prior needs directly. A draw (u, e) of
the prior is then moved to agree with it, by Matheron's rule. That is exact, and leaves the full
spread of the prior in every direction that the data do not reach.

A draw may start from the same u as a call did, and with what the fit leaves of it as e. It ends
near the call, where the model is known, and fits the data as well as the emulator says.

Reference: Wilson, Borovitskiy, Terenin, Mostowsky and Deisenroth (2021), JMLR 22, 105.
"""

from dataclasses import dataclass

import numpy as np

from sktorch._core.ensemble import Ensemble
from sktorch._core.setup import Setup
from sktorch._emulation.linear import direct
from sktorch._emulation.linear.fitting import Fit
from sktorch._emulation.linear.slopes import product
from sktorch._problem.space import Frame
from sktorch._types import Array, Rng


def prior_draws(seeds: Array, dim: int) -> Array:
    points = np.empty((len(seeds), dim))
    for row, seed in zip(points, seeds.tolist(), strict=True):
        np.random.default_rng(seed).standard_normal(out=row)
    return points


@dataclass(frozen=True, eq=False)
class Draws:
    points: Array
    z: Array
    pulls: Array  #: (n, k); times a quantity's covariance with z, they give its shift


class Conditioned:
    """``inflation`` multiplies the covariance of the miss."""

    def __init__(
        self, setup: Setup, frame: Frame, fit: Fit, latest: Ensemble, inflation: float = 1.0
    ) -> None:
        self.problem, self.frame, self.fit, self.latest = setup.problem, frame, fit, latest
        found = setup.built("direct", lambda _: direct.find(setup.problem, frame, latest), frame)
        #: Whether the noise depends on too many parameters to follow, and is held fixed.
        self.crowded = found is None
        self.own = np.flatnonzero(~setup.problem.space.standard) if found is None else found
        self.gaussian = setup.problem.noise.known is not None and not len(self.own)
        self.covariance, self.slopes = inflation * fit.covariance, fit.slopes
        if len(self.own):
            self.slopes = fit.slopes.copy()
            self.slopes[:, self.own] = 0
        self.signal = product(fit.kernels.device, self.slopes, self.slopes.T)
        variances, self.axes = np.linalg.eigh(self.signal + self.covariance)
        #: Of z along ``axes``, under the prior.
        self.scales = np.sqrt(np.maximum(variances, 1e-14 * variances[-1] + 1e-30))
        self.offset = fit.offset + self.slopes @ fit.tilt
        self.wanted = -fit.centre @ fit.basis - self.offset  #: the data, as z less its offset

    def draw(self, points: Array, misses: Array, rng: Rng, centred: bool = False) -> Draws:
        """Move draws of the prior to the posterior. ``centred`` removes their mean first."""
        fit, scales, noise = self.fit, self.scales, rng.standard_normal(misses.shape)
        if centred:
            points = points - points.mean(axis=0)
            misses, noise = misses - misses.mean(axis=0), noise - noise.mean(axis=0)
        before = (product(fit.kernels.device, points, self.slopes.T) + misses) @ self.axes / scales
        after = (before + scales * (self.wanted @ self.axes + noise)) / (1 + scales**2)
        to_z, by_own = (self.axes * scales).T, fit.slopes[:, self.own].T
        theta = points[:, self.own]
        if not self.gaussian:
            outputs = direct.Outputs(
                fit.centre + fit.basis @ self.offset, by_own @ fit.basis.T, to_z @ fit.basis.T
            )
            target = direct.Target(self.problem, self.frame, self.own, self.latest, fit.noise)
            theta, after = direct.sample(target, outputs, len(points), rng)
        pulls = (after - before) / scales @ self.axes.T
        moved = product(fit.kernels.device, pulls, self.slopes)
        moved += points
        moved += fit.tilt
        moved[:, self.own] = theta
        return Draws(moved, self.offset + theta @ by_own + after @ to_z, pulls)

    def log_ratio(self, points: Array, z: Array) -> Array:
        """Of the prior to this posterior, at ``points`` where the emulator predicts ``z``."""
        if not self.gaussian:
            return np.full(len(z), np.nan)

        def log_normal(rows: Array, covariance: Array) -> Array:
            lower = np.linalg.cholesky(np.eye(len(covariance)) + covariance)
            squares = np.sum(np.linalg.solve(lower, rows.T) ** 2, axis=0)
            return -squares / 2 - np.log(np.diag(lower)).sum()

        evidence = log_normal(self.wanted[None], self.signal + self.covariance)
        fits = log_normal(self.wanted + self.offset - z, self.covariance)
        tilted = (points - self.fit.tilt / 2) @ self.fit.tilt
        return evidence - fits - tilted - self.problem.space.log_mass

    def informed(self) -> tuple[Array, Array]:
        """Orthonormal directions (r, d), with the precision that the data add along each."""
        lower = np.linalg.cholesky(np.eye(len(self.signal)) + self.covariance)
        white = np.linalg.solve(lower, self.slopes)
        gains, vectors = np.linalg.eigh(product(self.fit.kernels.device, white, white.T))
        kept = gains > max(1e-3, 1e-12 * gains[-1])
        turn = (vectors[:, kept] / np.sqrt(gains[kept])).T
        return product(self.fit.kernels.device, turn, white), gains[kept]
