"""The linear learner: z = offset + slopes u + an error, from fewer calls than parameters.

z holds the principal components of the residuals, in units of the noise. A model strays further
from a line over a longer distance, so a call has less *trust* the further its outputs are from the
latest. The error is measured by leaving out, in turn, each of the *late* calls.

One effect of the model's curvature is too large to count as noise. Where the outputs are less
sensitive, a larger *volume* of parameters fits the data, so the posterior leans that way, by
-½ log det(J Jᵀ + I). That is regressed on u like an output, and its slope tilts the prior.
"""

import numpy as np

from sktorch._core.ensemble import Ensemble
from sktorch._core.setup import LINEAR_BATCH
from sktorch._emulation import validation
from sktorch._emulation.calls import Evaluations
from sktorch._emulation.fit import LinearFit
from sktorch._emulation.learners.ridge import Kernels, Ridge, eigh, product, tuned
from sktorch._problem.noise.gaussian import Noise
from sktorch._problem.problem import Problem
from sktorch._types import Array

_MAX_COMPONENTS = 256
_NEGLIGIBLE = 1e-6  # the variance of a component, over the noise's
_STRAY = 9  # times a batch's median square, beyond which a call's errors are relative


def whitened(problem: Problem, log: list[Evaluations], noise: Noise) -> tuple[Array, Array, Array]:
    """The latest calls' median residual (m,); each call's own less that (n, m); its trust (n,)."""
    residuals = [
        problem.residuals(outputs)
        if outputs.shape[1] == problem.model.width
        else outputs - problem.observations  # it has lost its forecasts
        for outputs in (one.calls.outputs for one in log)
    ]
    white = noise.whiten(np.vstack(residuals))
    centre = np.median(white[-LINEAR_BATCH:], axis=0)
    white = (white - centre).clip(-1e100, 1e100)
    squares = np.split(np.sum(white**2, axis=1) + 1, _ends(log))
    variances = np.concatenate([np.maximum(np.median(part), part / _STRAY) for part in squares])
    trust = np.minimum(np.median(variances[-LINEAR_BATCH:]) / variances, 1) ** 0.5
    return centre, white, trust


def _ends(log: list[Evaluations]) -> Array:
    """The rows at which to split the calls into their rounds."""
    return np.cumsum([len(one) for one in log])[:-1]


def fitted(
    problem: Problem,
    kernels: Kernels,
    log: list[Evaluations],
    latest: Ensemble,
    weights: Array | None,
    fit_id: int,
) -> LinearFit:
    """To the calls in ``log``. The tuning of the kernels' ``weights`` goes on from these."""
    noise = problem.noise.typical(latest.values, latest.outputs)
    centre, white, trust = whitened(problem, log, noise)
    basis = _components(white * trust[:, None], kernels)
    z = white @ basis
    n, k = z.shape
    kernels.hold([one.calls.points for one in log])
    # Each step costs n³, and the weights have less far to go as the calls grow.
    weights, ridge = tuned(kernels, weights, z, trust, max(1000 // n, 1))
    solution = ridge.solve(z)
    n_late = max(n // 2, min(LINEAR_BATCH, n))
    squares = np.sum(solution.errors**2, axis=1)
    reach = _STRAY * np.median(squares[-n_late:]) + 1e-300
    errors = _tamed(solution.errors[-n_late:], reach)
    # With few errors to a component, some blend of them would seem to have none.
    shrinkage = k / (k + n_late)
    covariance = errors.T @ errors / n_late
    covariance = (1 - shrinkage) * covariance + shrinkage * np.diag(np.diag(covariance))
    slopes = kernels.slopes(solution.coefficients, weights)
    seeds = np.concatenate([one.requests.seeds for one in log])
    tilt = np.zeros(kernels.dim)
    if np.any(seeds >= 0):  # the estimate holds only for draws of the emulated posterior
        signal = product(kernels.device, slopes, slopes.T)
        predicted = np.split((z - solution.errors) * trust[:, None], _ends(log))
        left_out = np.split(solution.errors * trust[:, None], _ends(log))
        pairs = zip(predicted, left_out, strict=True)
        volumes = np.concatenate([_log_volumes(*pair, signal, covariance) for pair in pairs])
        even = Ridge(ridge.matrix, np.ones(n), kernels.device)
        tilt = kernels.slopes(even.solve((volumes * (seeds >= 0))[:, None]).coefficients, weights)[
            0
        ]
    # A line has no predictive variance to speak of, so its errors at the late calls stand in.
    is_truncated = validation.is_truncated(z[-n_late:], np.sqrt(squares[-n_late:]))
    return LinearFit(
        fit_id,
        weights,
        noise,
        centre,
        basis,
        solution.offset,
        slopes,
        tilt,
        covariance,
        errors,
        _tamed(solution.residuals, reach),
        seeds,
        is_truncated,
    )


def typical_square(errors: Array) -> float:
    """The mean sum of squares of the rows (n, m), which no one wild row can set."""
    sums = np.sum(errors**2, axis=1)
    return float(np.minimum(sums, _STRAY * np.median(sums)).mean())


def _tamed(rows: Array, reach: float) -> Array:
    """With no sum of squares above ``reach``."""
    return rows / np.sqrt(np.maximum(1, np.sum(rows**2, axis=1, keepdims=True) / reach))


def _log_volumes(predicted: Array, errors: Array, signal: Array, covariance: Array) -> Array:
    """For each call of one batch, a noisy estimate of the log volume, less their mean.

    Within the posterior, the predictions vary with a covariance of about N = I + Σ. Where the true
    slopes are 1 + δ times the emulator's, the error is δ times the prediction, so their product
    measures the sum of δ. A large error is also unlikely in itself, against the prior's spread.
    """
    predicted = predicted - predicted.mean(axis=0)
    errors = errors - errors.mean(axis=0)
    allowed = np.eye(len(signal)) + covariance
    pulls = np.linalg.solve(allowed, predicted.T) + np.linalg.solve(allowed + signal, errors.T) / 2
    volumes = -np.sum(errors * pulls.T, axis=1)
    volumes -= np.median(volumes)
    reach = _STRAY * np.median(np.abs(volumes))
    return volumes.clip(-reach, reach) - volumes.clip(-reach, reach).mean()


def _components(rows: Array, kernels: Kernels) -> Array:
    """An orthonormal basis (m, k) of the ``rows`` (n, m), without the negligible directions."""
    n, m = rows.shape
    short = rows if n < m else rows.T
    squares, vectors = eigh(kernels.device, product(kernels.device, short, short.T))
    count = np.sum(squares > max(n * _NEGLIGIBLE, 1e-14 * squares[-1]))
    vectors = vectors[:, -int(np.clip(count, 1, _MAX_COMPONENTS)) :]
    return np.linalg.qr(rows.T @ vectors[:, ::-1])[0] if n < m else vectors[:, ::-1].copy()
