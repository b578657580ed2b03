"""Triangular polynomial flow layers, fitted by regression, that straighten ridges and funnels.

In an inverse problem a few parameters, such as a scale or a length, often reshape all the others.
A layer whitens the particles to axes y: those drivers h first, then the principal axes of the rest
from widest to narrowest. It then maps

    y_k  ->  (y_k - m_k(h) - Σ_a Σ_j B_ajk h_a y_j) / s_k(h),

with m cubic and log s quadratic in each driver. Every term uses only axes before k, so the map
inverts by substitution. Gradient descent cannot find such terms in a few hundred independent
states; sparse regression can.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from sktorch._heartbeat import heartbeat
from sktorch._numerics.regression import sparse_regression
from sktorch._parts.flow.screening import Screening
from sktorch._types import Array

_MIN_GAIN = 0.05  # nats
_MAX_DRIVERS, _MAX_LAYERS = 5, 2


@dataclass(frozen=True, eq=False)
class PolynomialLayer:
    mean: Array
    whiten: Array  #: (d, d), to the axes y
    colour: Array  #: its inverse, so that the layer keeps the prior's proportions
    reach: Array  #: (2, drivers), the range seen; beyond it the cubics and scales level off
    shift: Array  #: coefficients of ``_shift_features``, one column per axis
    log_scale: Array  #: coefficients of ``_scale_features``

    def forward(self, points: Array) -> tuple[Array, Array]:
        y = (points - self.mean) @ self.whiten
        log_scale = self._log_scale(y)
        straight = (y - _shift_features(y, self.reach) @ self.shift) * np.exp(-log_scale)
        return self.mean + straight @ self.colour, -log_scale.sum(axis=1)

    def inverse(self, latent: Array) -> tuple[Array, Array]:
        straight, drivers = (latent - self.mean) @ self.whiten, self.reach.shape[1]
        y = np.zeros_like(straight)
        for axes in [*(slice(k, k + 1) for k in range(drivers)), slice(drivers, None)]:
            log_scale = self._log_scale(y)
            shift = _shift_features(y, self.reach) @ self.shift[:, axes]
            y[:, axes] = straight[:, axes] * np.exp(log_scale[:, axes]) + shift
        # Only the products of drivers with the other axes remain.
        shear = self.shift[1 + 2 * drivers :].reshape(drivers, len(self.mean), -1)[:, drivers:]
        for k in np.flatnonzero(shear.any(axis=(0, 1))):
            y[:, k] += np.sum(y[:, :drivers] * (y[:, drivers:k] @ shear[:, : k - drivers, k].T), 1)
        return self.mean + y @ self.colour, log_scale.sum(axis=1)

    def _log_scale(self, y: Array) -> Array:
        return (_scale_features(y, self.reach) @ self.log_scale).clip(-8, 8)


def _scale_features(y: Array, reach: Array) -> Array:
    h = y[:, : reach.shape[1]].clip(*reach)
    return np.hstack([np.ones((len(y), 1)), h, h * h - 1])


def _shift_features(y: Array, reach: Array) -> Array:
    h = y[:, : reach.shape[1]]
    held = h.clip(*reach)
    products = h[:, :, None] * y[:, None] - np.eye(h.shape[1], y.shape[1])
    cubics = held * (held * held - 3)
    return np.hstack([np.ones((len(y), 1)), h, cubics, products.reshape(len(y), -1)])


def fit_polynomials(points: Array) -> tuple[list[PolynomialLayer], float, Array, Screening]:
    """Add drivers and layers while they help on held-out rows.

    Returns the layers, the nats they gained, and the straightened rows with their screening.
    """
    layers: list[PolynomialLayer] = []
    total, screening = 0.0, Screening(points)
    while len(layers) < _MAX_LAYERS:
        drivers, gain = _choose_drivers(points, screening)
        if not drivers:
            break
        layers.append(_fit(points, screening, drivers))
        points, total = layers[-1].forward(points)[0], total + gain
        screening = Screening(points)
    return layers, total, points, screening


def _choose_drivers(points: Array, screening: Screening) -> tuple[list[Array], float]:
    """Third moments cannot tell a driver from what it drives, so the likeliest are tried."""
    candidates, tries = [], 9 if points.shape[1] <= 20 else 4
    for directions, count in (
        (screening.coordinates(), tries),
        (screening.natural_axes(), tries // 3),
    ):
        skewness = screening.skewness(directions)
        best = np.argsort(-skewness)[:count]
        candidates += [directions[:, k] for k in best if skewness[k] > _MIN_GAIN / 2]
    training, held_out = np.split(points, [2 * len(points) // 3])

    def gain(drivers: list[Array]) -> float:
        return _gain(_fit(training, screening, drivers), held_out)

    if points.shape[1] < 2:
        return [], 0.0
    alone = np.array([gain([candidate]) for candidate in candidates])
    chosen: list[Array] = []
    total = 0.0
    # A parameter is the likelier driver: a blend of two that scores as well would block them both.
    blends = (
        np.abs(np.reshape(candidates, (-1, points.shape[1])) @ screening.coordinates()).max(1)
        < 1 - 1e-9
    )
    for k in np.argsort(-alone * np.where(blends, 0.5, 1))[: np.sum(alone > _MIN_GAIN / 2)]:
        trial = [*chosen, candidates[k]]
        if len(trial) > min(_MAX_DRIVERS, points.shape[1] - 1):
            break
        if np.linalg.svd(trial, compute_uv=False)[-1] > 0.1:
            together = gain(trial) if chosen else alone[k]
            if together > total + _MIN_GAIN:
                chosen, total = trial, together
    return chosen, float(total)


def _gain(layer: PolynomialLayer, points: Array) -> float:
    """The rise in the log density of the best Gaussian, whose correlations fade as d grows."""
    straight, log_det = layer.forward(points)
    fading = min(1, (points.shape[1] / 50) ** 2)

    def log_volume(rows: Array) -> float:
        cov = np.cov((rows - layer.mean) @ layer.whiten, rowvar=False)
        return np.linalg.slogdet((1 - fading) * cov + fading * np.diag(np.diag(cov)))[1] / 2

    return float(
        np.nan_to_num(log_volume(points) - log_volume(straight) + log_det.mean(), posinf=0)
    )


def _fit(points: Array, screening: Screening, drivers: list[Array]) -> PolynomialLayer:
    heartbeat()
    gaussian, count, dim = screening.gaussian, len(drivers), points.shape[1]
    rotation = linalg.qr(np.column_stack(drivers))[0]
    rest = rotation[:, count:]
    rotation[:, count:] = rest @ np.linalg.svd(gaussian.scales[:, None] * rest, False)[2].T
    whiten = (gaussian.axes / gaussian.scales) @ rotation
    y = (points - gaussian.mean) @ whiten
    reach = np.array([y[:, :count].min(axis=0), y[:, :count].max(axis=0)])

    # A feature may serve the axes after the last one that it uses. h_a h_j is not listed twice.
    h, axes = np.arange(count), np.arange(dim)
    last_used = np.r_[-1, h, h, np.where(axes >= h[:, None], axes, dim).ravel()]
    families = np.r_[0, 0 * h, 1 + 0 * h, np.where(axes < count, 2, 3 + h[:, None]).ravel()]
    features = _shift_features(y, reach)
    shift = sparse_regression(features, y, last_used[:, None] < axes, families)
    log_scale = _fit_log_scale(_scale_features(y, reach), y - features @ shift)
    colour = rotation.T @ (gaussian.axes * gaussian.scales).T
    return PolynomialLayer(gaussian.mean, whiten, colour, reach, shift, log_scale)


def _fit_log_scale(features: Array, residuals: Array) -> Array:
    """Least squares on the log of the squares, then one step of Fisher scoring."""
    squares, h = residuals**2 + 1e-12, np.arange(features.shape[1] // 2)
    rough = features @ (np.linalg.pinv(features.T @ features) @ (features.T @ np.log(squares)))
    ratio = squares * np.exp(-rough)
    target = (rough + np.minimum(ratio / ratio.mean(axis=0), 12)) / 2
    allowed = np.r_[-1, h, h][:, None] < np.arange(residuals.shape[1])
    families = np.r_[0, 1 + 0 * h, 2 + 0 * h]
    return sparse_regression(features, target - target.mean(axis=0), allowed, families)
