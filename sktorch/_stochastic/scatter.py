"""The distribution of summaries about their mean, which may change with the parameters.

It is a multivariate t, with a log scale along each axis that is linear in the parameters. Where
held-out calls favour it, a spline flow gives it another shape.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import optimize

from sktorch._numerics.multivariate_t import log_radial
from sktorch._stochastic.ridge import standardizing
from sktorch._types import Array, Rng

_DOFS = (3.0, 5.0, 8.0, 15.0, 40.0, 200.0)
_REACH = 4.0  # standard deviations of the calls, beyond which the scales stay as they are
_FLOW_STEPS = 300
_FLOW_FLOATS = 20_000  # at once; each takes about a kilobyte inside the flow
_FEWEST_FOR_FLOW = 100  # calls for each summary
_FLOW_GAIN = 0.1  # nats for each held-out call, over the t
_OUTLIERS = 0.02  # the share that the t keeps beside a flow, whose tails are Gaussian


@dataclass(frozen=True, eq=False)
class Scatter:
    """Methods take ``points`` (n, d), and the ``errors`` (n, k) of summaries there."""

    centre: Array  #: (d,), of the calls
    whiten: Array  #: (d, d), likewise
    shift: Array  #: (k,), of the errors
    root: Array  #: (k, k), which whitens them
    slopes: Array  #: (1 + d, k), of the log scales
    dof: float
    flow: Any = None  #: a ``Splines``

    def features(self, points: Array) -> Array:
        """Of the log scales, (n, 1 + d)."""
        white = ((points - self.centre) @ self.whiten).clip(-_REACH, _REACH)
        return np.c_[np.ones(len(points)), white]

    def standardized(self, points: Array, errors: Array) -> tuple[Array, Array]:
        """The errors in units of their scales, and the log of those scales' product, (n,)."""
        log_scales = self.features(points) @ self.slopes
        return (errors - self.shift) @ self.root * np.exp(-log_scales), log_scales.sum(axis=1)

    def log_shape(self, white: Array) -> Array:
        """The log density of standardized errors, (n,)."""
        plain = log_radial(np.sum(white**2, axis=1), white.shape[1], self.dof)
        if self.flow is None:
            return plain
        parts = np.array_split(white.clip(-1e6, 1e6), 1 + white.size // _FLOW_FLOATS)
        latent, log_det = map(np.concatenate, zip(*map(self.flow.forward, parts), strict=True))
        shaped = log_radial(np.sum(latent**2, axis=1), white.shape[1], np.inf) + log_det
        return np.logaddexp(shaped + np.log1p(-_OUTLIERS), plain + np.log(_OUTLIERS))

    def log_density(self, points: Array, errors: Array) -> Array:
        """Up to a constant, (n,)."""
        white, log_volumes = self.standardized(points, errors)
        return self.log_shape(white) - log_volumes

    def precisions(self, points: Array, errors: Array) -> Array:
        """What each call should weigh in the fit of the mean, (n,), with a median of 1."""
        white, log_volumes = self.standardized(points, errors)
        k = white.shape[1]
        found = (
            (self.dof + k) / (self.dof + np.sum(white**2, axis=1)) * np.exp(-2 * log_volumes / k)
        )
        return np.minimum(found / np.median(found), 4)


def fit_scatter(points: Array, errors: Array, weights: Array) -> Scatter:
    """The t, by weighted maximum likelihood."""
    dim = points.shape[1]
    k = errors.shape[1]
    centre, whiten = standardizing(points, weights)
    scatter = Scatter(centre, whiten, np.zeros(k), np.eye(k), np.zeros((1 + dim, k)), _DOFS[2])
    trust = weights
    for _ in range(3):
        scatter = replace(scatter, root=_whitening(errors, trust))
        scatter = _with_scales(scatter, points, errors, weights)
        squares = np.sum(scatter.standardized(points, errors)[0] ** 2, axis=1)
        dof = max(_DOFS, key=lambda dof: _profile(squares, k, dof, weights)[0])
        scale = _profile(squares, k, dof, weights)[1]
        slopes = scatter.slopes + np.log(scale) * np.eye(1 + dim, 1)
        scatter = replace(scatter, dof=dof, slopes=slopes)
        trust = weights * scatter.precisions(points, errors)
    return scatter


def _whitening(errors: Array, weights: Array) -> Array:
    """A symmetric root (k, k) of the precision, with chance correlations shrunk away."""
    shares = weights / weights.sum()
    spread = np.sqrt(shares @ errors**2) + 1e-9
    scores = errors / spread
    correlation = scores.T * shares @ scores
    off = ~np.eye(len(spread), dtype=bool)
    by_chance = np.sum(shares**2) * np.sum((1 - correlation[off] ** 2) ** 2)
    shrinkage = min(by_chance / (np.sum(correlation[off] ** 2) + 1e-300), 1)
    variances, axes = np.linalg.eigh(correlation)
    # Shrinking the logs leaves a thin direction thin.
    variances = np.maximum(variances, 1e-10) ** (1 - shrinkage)
    return axes / np.sqrt(variances) @ axes.T / spread[:, None]


def _profile(squares: Array, k: int, dof: float, weights: Array) -> tuple[float, float]:
    """The t's highest log-likelihood over one common scale, and that scale."""
    variance = 1.0
    for _ in range(8):
        pulls = (dof + k) / (dof + squares / variance)
        variance = float(weights @ (pulls * squares) / (weights @ pulls) / k) + 1e-300
    fit = (
        weights @ log_radial(squares / variance, k, dof) - weights.sum() * k * np.log(variance) / 2
    )
    return float(fit), variance**0.5


def _with_scales(scatter: Scatter, points: Array, errors: Array, weights: Array) -> Scatter:
    """With its slopes fitted. Those that all axes share, and each one's own, shrink apart."""
    features = scatter.features(points)
    squares = (errors @ scatter.root) ** 2
    k = squares.shape[1]
    dof = scatter.dof

    def objective(flat: Array, precisions: tuple[float, float]) -> tuple[float, Array]:
        slopes = flat.reshape(-1, k)
        log_scales = (features @ slopes).clip(-20, 20)
        scaled = squares * np.exp(-2 * log_scales)
        totals = scaled.sum(axis=1)
        value = weights @ ((dof + k) / 2 * np.log1p(totals / dof) + log_scales.sum(axis=1))
        gradient = features.T * weights @ (1 - scaled * ((dof + k) / (dof + totals))[:, None])
        shared = slopes[1:].mean(axis=1, keepdims=True)
        pull = precisions[0] * shared / k + precisions[1] * (slopes[1:] - shared)
        gradient[1:] += pull
        return float(value + np.sum(pull * slopes[1:]) / 2), gradient.ravel()

    def solved(precisions: tuple[float, float]) -> Array:
        start = np.zeros(scatter.slopes.size)
        found = optimize.minimize(
            objective, start, (precisions,), "L-BFGS-B", True, options={"maxiter": 40}
        )
        return np.asarray(found.x.reshape(-1, k))

    # Each kind of slope gets the prior variance by which its free estimates exceed their errors.
    free = solved((1.0, 1.0))
    error = (dof + k + 2) / (dof + k) / 2 * np.sum(weights**2) / weights.sum() ** 2
    shared = free[1:].mean(axis=1, keepdims=True)
    spreads = (
        np.mean(shared**2) - 2 * error * (1 / k + 1 / dof),
        np.mean((free[1:] - shared) ** 2) - error,
    )
    first, second = (1 / max(spread, error / 30) for spread in spreads)
    return replace(scatter, slopes=solved((first, second)))


def with_flow(
    scatter: Scatter, points: Array, errors: Array, weights: Array, device: Any, rng: Rng
) -> Scatter:
    """With a spline flow for its shape, if that beats the t on held-out calls."""
    white = scatter.standardized(points, errors)[0]
    white = rng.permutation(white[rng.random(len(white)) < weights])
    k = white.shape[1]
    if len(white) < _FEWEST_FOR_FLOW * k:
        return scatter
    from sktorch._parts.flow import splines  # it imports torch

    try:
        trained = splines.train(white.clip(-10, 10), _FLOW_STEPS, device, rng)
    except FloatingPointError:
        trained = None
    if trained is None:
        return scatter
    learned = trained | {"mean": np.zeros(k), "whiten": np.eye(k), "colour": np.eye(k)}
    shaped = replace(scatter, flow=splines.Splines(learned, device))
    held_out = white[3 * len(white) // 4 :]
    gains = shaped.log_shape(held_out) - scatter.log_shape(held_out)
    return shaped if gains.mean() > _FLOW_GAIN + gains.std() / np.sqrt(len(gains)) else scatter
