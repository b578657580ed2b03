"""From the calls in hand to a linear emulator: z = offset + slopes u + a miss.

z holds the principal components of the residuals, in units of the noise. A model strays further
from a line over a longer distance, so a call counts less the further its outputs are from the
latest. The miss is measured by leaving out, in turn, each of the *late* calls.

One effect of the model's curvature is too large to count as noise. Where the outputs are less
sensitive, a larger *volume* of parameters fits the data, so the posterior leans that way, by
-½ log det(J Jᵀ + I). That is regressed on u like an output, and its slope tilts the prior.
"""

from dataclasses import dataclass

import numpy as np

from sktorch._core.setup import LINEAR_BATCH, Setup
from sktorch._emulation.linear.phases import Regression
from sktorch._emulation.linear.slopes import Kernels, Ridge, eigh, product, tuned
from sktorch._problem.noise.gaussian import Noise
from sktorch._types import Array

BATCH = LINEAR_BATCH
_MAX_COMPONENTS = 256
_NEGLIGIBLE = 1e-6  # the variance of a component, over the noise's
_STRAY = 9  # times a batch's median square, beyond which a call's errors are relative


@dataclass(frozen=True, eq=False)
class Fit:
    kernels: Kernels
    weights: Array
    ridge: Ridge
    noise: Noise  #: typical of the latest calls
    centre: Array  #: (m,), of their residuals, in its units
    basis: Array  #: (m, k)
    offset: Array  #: (k,)
    slopes: Array  #: (k, d)
    late: Array  #: rows of the calls
    misses: Array  #: (len(late), k)
    remainders: Array  #: (n, k), what the fit leaves of each call
    covariance: Array  #: (k, k), of the misses
    tilt: Array  #: (d,), the slope of the log volume

    def residuals(self, z: Array) -> Array:
        return self.noise.colour(self.centre + z @ self.basis.T)

    def predict(self, points: Array) -> Array:
        return self.offset + product(self.kernels.device, points, self.slopes.T)


def kernels_of(setup: Setup) -> Kernels:
    space, device = setup.problem.space, getattr(setup.emulator, "device", "cpu")
    return setup.built("kernels", lambda _: Kernels(space.groups, space.dim, device), space)


def fitted(setup: Setup, regression: Regression) -> Fit:
    with setup.training():
        return setup.built("linear fit", lambda _: _fitted(setup, regression), regression)


def _fitted(setup: Setup, regression: Regression) -> Fit:
    problem, batches, latest = setup.problem, regression.batches, regression.particles
    noise, kernels = problem.noise.typical(latest.values, latest.outputs), kernels_of(setup)
    residuals = [
        problem.residuals(outputs)
        if outputs.shape[1] == problem.model.width
        else outputs - problem.observations
        for outputs in (batch.outputs for batch in batches)
    ]
    white = noise.whiten(np.vstack(residuals))
    centre = np.median(white[-BATCH:], axis=0)
    white = (white - centre).clip(-1e100, 1e100)
    ends = np.cumsum([len(batch) for batch in batches])[:-1]
    trust = _trust(np.sum(white**2, axis=1), ends)
    basis = _components(white * trust[:, None], kernels)
    z, n = white @ basis, len(white)
    kernels.hold([batch.points for batch in batches])
    # Each step costs n³, and the weights have less far to go as the calls grow.
    weights, ridge = tuned(kernels, regression.weights, z, trust, max(1000 // n, 1))
    solution = ridge.solve(z)
    late = np.arange(n - max(n // 2, min(BATCH, n)), n)
    reach = _STRAY * np.median(np.sum(solution.misses[late] ** 2, axis=1)) + 1e-300
    misses = _tamed(solution.misses[late], reach)
    # With few misses to a component, some blend of them would seem to have none.
    covariance, share = misses.T @ misses / len(late), len(basis.T) / (len(basis.T) + len(late))
    covariance = (1 - share) * covariance + share * np.diag(np.diag(covariance))
    slopes = kernels.slopes(solution.coefficients, weights)
    tilt = np.zeros(problem.space.dim)
    drawn = np.concatenate(regression.seeds) >= 0
    if drawn.any():  # the estimate holds only for draws of the emulated posterior
        signal = product(kernels.device, slopes, slopes.T)
        parts = (np.split(a * trust[:, None], ends) for a in (z - solution.misses, solution.misses))
        volumes = drawn * np.concatenate(
            [_log_volumes(f, e, signal, covariance) for f, e in zip(*parts, strict=True)]
        )
        even = Ridge(ridge.matrix, np.ones(n), kernels.device)
        tilt = kernels.slopes(even.solve(volumes[:, None]).coefficients, weights)[0]
    return Fit(
        kernels,
        weights,
        ridge,
        noise,
        centre,
        basis,
        solution.offset,
        slopes,
        late,
        misses,
        _tamed(solution.residuals, reach),
        covariance,
        tilt,
    )


def _tamed(rows: Array, reach: float) -> Array:
    """With no sum of squares above ``reach``."""
    return rows / np.sqrt(np.maximum(1, np.sum(rows**2, axis=1, keepdims=True) / reach))


def _log_volumes(predicted: Array, misses: Array, signal: Array, covariance: Array) -> Array:
    """For each call of one batch, a noisy estimate of the log volume, less their mean.

    Within the posterior, the predictions vary with a covariance of about N = I + Σ. Where the true
    slopes are 1 + δ times the emulator's, the miss is δ times the prediction, so their product
    measures the sum of δ. A large miss is also unlikely in itself, against the prior's spread.
    """
    predicted, misses = predicted - predicted.mean(axis=0), misses - misses.mean(axis=0)
    allowed = np.eye(len(signal)) + covariance
    pulls = np.linalg.solve(allowed, predicted.T) + np.linalg.solve(allowed + signal, misses.T) / 2
    volumes = -np.sum(misses * pulls.T, axis=1)
    volumes -= np.median(volumes)
    reach = _STRAY * np.median(np.abs(volumes))
    return volumes.clip(-reach, reach) - volumes.clip(-reach, reach).mean()


def _trust(squares: Array, ends: Array) -> Array:
    """One over each call's error, where that of the latest is 1."""
    parts = np.split(squares + 1, ends)
    variances = np.concatenate([np.maximum(np.median(part), part / _STRAY) for part in parts])
    return np.minimum(np.median(variances[-BATCH:]) / variances, 1) ** 0.5


def _components(rows: Array, kernels: Kernels) -> Array:
    n, m = rows.shape
    short = rows if n < m else rows.T
    squares, vectors = eigh(kernels.device, product(kernels.device, short, short.T))
    count = np.sum(squares > max(n * _NEGLIGIBLE, 1e-14 * squares[-1]))
    vectors = vectors[:, -int(np.clip(count, 1, _MAX_COMPONENTS)) :]
    return np.linalg.qr(rows.T @ vectors[:, ::-1])[0] if n < m else vectors[:, ::-1].copy()
