"""The posterior of a linear fit, with its error counted as noise.

The data see u and the error e only through z = offset + J u + e, which has few components. So z is
drawn first, with any parameters θ that the likelihood or the prior needs directly. A draw (u, e) of
the prior is then moved to agree with it, by Matheron's rule. That is exact, and leaves the full
spread of the prior in every direction that the data do not reach.

Reference: Wilson, Borovitskiy, Terenin, Mostowsky and Deisenroth (2021), JMLR 22, 105.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sktorch._core.ensemble import Ensemble
from sktorch._core.setup import Setup
from sktorch._emulation import training
from sktorch._emulation.fit import LinearFit
from sktorch._emulation.learners.ridge import product
from sktorch._emulation.samplers import latent
from sktorch._problem.space import Frame
from sktorch._types import Array, Rng


@dataclass(frozen=True, eq=False)
class Conditioned:
    """n draws of the posterior."""

    points: Array  #: (n, d)
    z: Array  #: (n, k), with the error
    seeds: Array  #: (n,), of the draws of the prior that they were moved from
    can_be_weighed: Array  #: (n,), false where they are not known to follow the stated density

    def __getitem__(self, rows: Array) -> "Conditioned":
        return Conditioned(*(array[rows] for array in vars(self).values()))

    @staticmethod
    def concatenate(parts: Sequence["Conditioned"]) -> "Conditioned":
        """One after another."""
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        return Conditioned(*map(np.concatenate, columns))


class LinearPosterior:
    """``inflation`` multiplies the covariance of the error. ``latest`` are recent good calls."""

    def __init__(
        self, setup: Setup, frame: Frame, fit: LinearFit, latest: Ensemble, inflation: float = 1.0
    ) -> None:
        self.problem = problem = setup.problem
        self.frame = frame
        self.fit = fit
        self.latest = latest
        self.device = training.kernels(setup).device
        found = setup.built(
            "direct", lambda _: latent.direct_coordinates(problem, frame, latest), frame
        )
        #: Whether the noise depends on too many parameters to follow, and is held fixed.
        self.is_crowded = found is None
        #: The coordinates of θ.
        self.direct = np.flatnonzero(~problem.space.standard) if found is None else found
        self.is_gaussian = problem.noise.known is not None and not len(self.direct)
        self.covariance = inflation * fit.covariance
        self.slopes = fit.slopes
        if len(self.direct):
            self.slopes = fit.slopes.copy()
            self.slopes[:, self.direct] = 0
        self.signal = product(self.device, self.slopes, self.slopes.T)
        variances, self.axes = np.linalg.eigh(self.signal + self.covariance)
        #: Of z along ``axes``, under the prior.
        self.scales = np.sqrt(np.maximum(variances, 1e-14 * variances[-1] + 1e-30))
        self.offset = fit.offset + self.slopes @ fit.tilt
        self.data = -fit.centre @ fit.basis  #: (k,), as z

    def fresh(self, n: int, rng: Rng, centred: bool = False) -> Conditioned:
        """``n`` draws, from new draws of the prior and of the error."""
        seeds = rng.integers(2**62, size=n)
        zero = np.zeros(len(self.offset))
        errors = rng.multivariate_normal(zero, self.covariance, n, "ignore", method="eigh")
        return self.conditioned(seeds, errors, rng, centred)

    def conditioned(self, seeds: Array, errors: Array, rng: Rng, centred: bool) -> Conditioned:
        """Move the prior's draws with these ``seeds`` (n,) and ``errors`` (n, k) to the posterior.

        ``centred`` first removes their mean, and with it most of the chance error in the result's.
        """
        fit = self.fit
        scales = self.scales
        points = np.empty((len(seeds), len(fit.tilt)))
        for row, seed in zip(points, seeds.tolist(), strict=True):
            np.random.default_rng(seed).standard_normal(out=row)
        noise = rng.standard_normal(errors.shape)
        if centred:
            points -= points.mean(axis=0)
            errors = errors - errors.mean(axis=0)
            noise -= noise.mean(axis=0)
        before = (product(self.device, points, self.slopes.T) + errors) @ self.axes / scales
        after = (before + scales * ((self.data - self.offset) @ self.axes + noise)) / (
            1 + scales**2
        )
        to_z = (self.axes * scales).T
        by_theta = fit.slopes[:, self.direct].T
        theta = points[:, self.direct]
        has_settled = True
        if not self.is_gaussian:
            offset = fit.centre + fit.basis @ self.offset
            outputs = latent.Outputs(offset, by_theta @ fit.basis.T, to_z @ fit.basis.T)
            target = latent.Target(self.problem, self.frame, self.direct, self.latest, fit.noise)
            theta, after, has_settled = latent.sample(target, outputs, len(points), rng)
        moved = product(self.device, (after - before) / scales @ self.axes.T, self.slopes)
        moved += points
        moved += fit.tilt
        moved[:, self.direct] = theta
        z = self.offset + theta @ by_theta + after @ to_z
        return Conditioned(moved, z, seeds, np.full(len(z), has_settled and not self.is_crowded))

    def log_emulated(self, draws: Conditioned) -> Array:
        """The log-likelihood (n,) for which these are draws of the posterior, with the tilt.

        Under known Gaussian noise the error is integrated out. Otherwise each draw keeps its own,
        which makes the weights vary somewhat more, and leaves a bound from them valid.
        """
        fit = self.fit
        if self.is_gaussian:
            found = self._log_normal(fit.predict(draws.points, self.device), self.covariance)
        else:
            values, log_prior = self.problem.space.locate(draws.points, self.frame)
            values[~np.isfinite(log_prior)] = self.latest.values[0]
            outputs = np.repeat(self.latest.outputs[:1], len(values), axis=0)
            outputs[:, self.problem.columns] = self.problem.observations + fit.residuals(draws.z)
            found = self.problem.score(values, outputs)[0]
        tilt = fit.tilt.copy()
        tilt[self.direct] = 0
        return np.where(draws.can_be_weighed, found + draws.points @ tilt - tilt @ tilt / 2, np.nan)

    def log_evidence(self) -> float:
        """The mean of that likelihood over the prior, as a log. NaN without a formula."""
        if not self.is_gaussian:
            return np.nan
        marginal = self._log_normal(self.offset[None], self.signal + self.covariance)[0]
        return float(marginal - self.problem.space.log_mass)

    def _log_normal(self, z: Array, covariance: Array) -> Array:
        """Of the data, (n,), about ``z`` (n, k) with this ``covariance`` added to the noise."""
        fit = self.fit
        lower = np.linalg.cholesky(np.eye(len(covariance)) + covariance)
        squares = np.sum(np.linalg.solve(lower, (self.data - z).T) ** 2, axis=0)
        squares += np.sum((fit.centre + fit.basis @ self.data) ** 2)  # beyond the components
        peak = self.problem.log_jacobian - fit.noise.log_normalizer(len(fit.centre))
        return peak - squares / 2 - np.log(np.diag(lower)).sum()

    def informed(self) -> tuple[Array, Array]:
        """Orthonormal directions (r, d), with the precision that the data add along each, (r,)."""
        lower = np.linalg.cholesky(np.eye(len(self.signal)) + self.covariance)
        white = np.linalg.solve(lower, self.slopes)
        gains, vectors = np.linalg.eigh(product(self.device, white, white.T))
        kept = gains > max(1e-3, 1e-12 * gains[-1])
        turn = (vectors[:, kept] / np.sqrt(gains[kept])).T
        return product(self.device, turn, white), gains[kept]
