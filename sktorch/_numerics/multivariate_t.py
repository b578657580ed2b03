"""Fitting Gaussians and Student's t to correlated particles.

The eigenvalues of a sample covariance are too spread out: its small ones are too small, and a
sampler that trusts them shrinks the ensemble. Here the axes come from the sample, and the variance
along each is measured on particles that had no say in the axes.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from sktorch._heartbeat import heartbeat
from sktorch._types import Array, Rng

_FOLDS = 5
_MIN_DOF, _MAX_DOF = 3.0, 1e4


@dataclass(frozen=True, eq=False)
class MultivariateT:
    """Student's t with scale matrix ``axes @ diag(scales²) @ axes.T``; Gaussian at infinite dof."""

    mean: Array
    axes: Array
    scales: Array
    dof: float = np.inf

    @property
    def widths(self) -> Array:
        """Along each coordinate."""
        return np.linalg.norm(self.axes * self.scales, axis=1)

    def whiten(self, points: Array) -> Array:
        return (points - self.mean) @ self.axes / self.scales

    def colour(self, white: Array) -> Array:
        return self.mean + (white * self.scales) @ self.axes.T

    def log_density(self, points: Array) -> Array:
        distance = np.sum(self.whiten(points) ** 2, axis=1)
        return log_radial(distance, len(self.mean), self.dof) - np.log(self.scales).sum()

    def draw(self, n: int, rng: Rng) -> Array:
        white = rng.standard_normal((n, len(self.mean)))
        if np.isfinite(self.dof):
            white *= np.sqrt(self.dof / rng.chisquare(self.dof, (n, 1)))
        return self.colour(white)

    def step(self, points: Array, size: Array | float, rng: Rng) -> Array:
        """A Crank-Nicolson step of a size from 0 to 1, which is reversible for this density."""
        white = self.whiten(points)
        noise = rng.standard_normal(white.shape)
        if np.isfinite(self.dof):
            distance = np.sum(white**2, axis=1)
            spread = (self.dof + distance) / rng.chisquare(self.dof + white.shape[1], len(white))
            noise *= np.sqrt(spread)[:, None]
        return self.colour(np.sqrt(1 - size**2) * white + size * noise)


def log_radial(distance: Array, dim: int, dof: float) -> Array:
    """The log density of a standard t at squared radius ``distance``."""
    if np.isinf(dof):
        return -0.5 * (distance + dim * np.log(2 * np.pi))
    peak = special.gammaln((dof + dim) / 2) - special.gammaln(dof / 2)
    return peak - dim / 2 * np.log(dof * np.pi) - (dof + dim) / 2 * np.log1p(distance / dof)


def by_particle(visited: Array) -> Array:
    """Flatten (steps, J, d) so that each particle's states, and its copies', are neighbours."""
    return visited.transpose(1, 0, 2).reshape(-1, visited.shape[2])


def fit_gaussian(points: Array, regularize: bool = True) -> MultivariateT:
    """Fit rows (n, d), of which related ones are neighbours. Axes come widest first."""
    mean = points.mean(axis=0)
    return MultivariateT(mean, *_principal_axes(points - mean, regularize))


def fit_student(points: Array, regularize: bool = True) -> MultivariateT:
    """Fit by expectation maximization, maximizing over the degrees of freedom in each pass.

    A regularized fit keeps some weight in the tails even for Gaussian points, at a cost of about a
    tenth of a nat. Without it, an ensemble that lags behind its target can hardly catch up.
    """
    dim = points.shape[1]
    max_dof = dim + 2 if regularize else _MAX_DOF
    fit = fit_gaussian(points, regularize=False)
    min_dof = np.clip(2 * _collapsing_dof(fit.whiten(points)), _MIN_DOF, max_dof)
    for _ in range(20):
        distance = np.sum(fit.whiten(points) ** 2, axis=1)
        dof = _best_dof(distance, dim, min_dof, max_dof)
        weights = (dof + dim) / (dof + distance)
        weights /= weights.mean()  # the same fixed point, reached in far fewer passes
        mean = weights @ points / len(points)
        weighted = (points - mean) * np.sqrt(weights)[:, None]
        previous, fit = fit, MultivariateT(mean, *_principal_axes(weighted, False), dof)
        if np.abs(np.log(fit.scales / previous.scales)).mean() < 0.01:
            break
    return MultivariateT(mean, *_principal_axes(weighted, True), dof) if regularize else fit


def _collapsing_dof(white: Array) -> float:
    """The degrees of freedom below which the fit would shrink onto the most repeated points.

    A maximum exists only if no flat of dimension k holds a share (k + ν)/(d + ν) of the points
    (Kent and Tyler 1991), and any k + 1 distinct points lie in such a flat.
    """
    n, dim = white.shape
    keys = white.sum(axis=1).astype(np.float32)  # copies can differ by rounding
    counts = np.sort(np.unique(keys, return_counts=True)[1])[::-1]
    shares = np.cumsum(counts[:-1])[:dim] / n
    return float(np.max((shares * dim - np.arange(len(shares))) / (1 - shares), initial=0))


def _best_dof(distance: Array, dim: int, min_dof: float, max_dof: float) -> float:
    search = optimize.minimize_scalar(
        lambda log_dof: -log_radial(distance, dim, np.exp(log_dof)).sum(),
        bounds=np.log([min_dof, max_dof]),
        method="bounded",
        options={"xatol": 0.05},
    )
    return float(np.exp(search.x))


def _principal_axes(centred: Array, regularize: bool) -> tuple[Array, Array]:
    heartbeat()
    scatter = centred.T @ centred
    axes = _eigenvectors(scatter, [centred])
    if regularize and len(centred) >= _FOLDS:
        folds = np.array_split(centred, _FOLDS)
        squares = np.zeros(len(axes))
        for k, held_out in enumerate(folds):
            others = _eigenvectors(scatter - held_out.T @ held_out, folds[:k] + folds[k + 1 :])
            squares += np.sum((held_out @ others) ** 2, axis=0)
        squares = optimize.isotonic_regression(squares, increasing=False).x
    else:
        squares = np.sum((centred @ axes) ** 2, axis=0)
    scales = np.sqrt(squares / len(centred))
    return np.ascontiguousarray(axes), np.maximum(scales, max(1e-14 * scales.max(), 1e-100))


def _eigenvectors(scatter: Array, blocks: list[Array]) -> Array:
    values, vectors = np.linalg.eigh(scatter)
    if values[0] > 1e-12 * values[-1]:
        return vectors[:, ::-1]
    # Squaring has lost the narrow axes, so go back to the rows.
    return np.linalg.svd(np.linalg.qr(np.concatenate(blocks), mode="r"))[2].T
