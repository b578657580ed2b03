"""Where the model works, as a probability learned from the calls so far.

A model fails where any one of a few conditions is broken, and each mostly involves a few
parameters. So the chance that it works is π Π_j σ(w_j·x + b_j): soft half-spaces with sparse w, of
which several can follow a curved edge, times a constant for random failures. An edge is
only flat nearby, so a remote call counts as if it were nearer to it.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize, special

from sktorch._heartbeat import heartbeat
from sktorch._numerics.multivariate_t import fit_gaussian
from sktorch._types import Array, Rng

_MAX_PLANES = 8
_SPARSITY = 0.3  # nats for each e-fold of a slope
_SHARPNESS = 25  # the prior width of a slope; a steeper wall would slow the sampler


@dataclass(frozen=True, eq=False)
class Edge:
    slopes: Array  #: (d, K)
    offsets: Array  #: (K,)
    log_rest: float  #: log π

    def log_chance(self, points: Array) -> Array:
        return special.log_expit(points @ self.slopes + self.offsets).sum(axis=1) + self.log_rest

    def gradient(self, points: Array) -> Array:
        return special.expit(-points @ self.slopes - self.offsets) @ self.slopes.T

    def softened(self, factor: float) -> "Edge":
        return replace(self, slopes=factor * self.slopes, offsets=factor * self.offsets)


def _loss(flat: Array, features: Array, works: Array, mixing: Array) -> tuple[float, Array]:
    """``flat`` is the logit of π, then the planes. ``mixing`` gives their slopes by parameter."""
    planes = flat[1:].reshape(features.shape[1], -1)
    latent, slopes = features @ planes, planes[:-1]
    log_chance = special.log_expit(latent).sum(axis=1) + special.log_expit(flat[0]) - 1e-12
    by_log = np.where(works, -1, 1 / np.expm1(np.minimum(-log_chance, 700)))
    by_planes, along = features.T @ (by_log[:, None] * special.expit(-latent)), mixing @ slopes
    by_planes[:-1] += mixing.T @ (_SPARSITY * along / (1 + along**2)) + slopes / _SHARPNESS**2
    loss = -np.where(works, log_chance, np.log(-np.expm1(log_chance))).sum()
    loss += (_SPARSITY * np.log1p(along**2).sum() + np.sum(slopes**2) / _SHARPNESS**2) / 2
    return float(loss), np.r_[by_log.sum() * special.expit(-flat[0]), by_planes.ravel()]


def fit_edge(worked: Array, failed: Array, population: Array, rng: Rng) -> Edge:
    """Planes are added while each gains a nat."""
    frame, dim = fit_gaussian(population), population.shape[1]
    white = frame.whiten(np.vstack([worked, failed]))
    works, whitening = np.arange(len(white)) < len(worked), frame.axes / frame.scales
    remoteness = np.sqrt(1 + np.mean(white**2, axis=1, keepdims=True) / 9)
    features, mixing = (
        np.c_[white, np.ones(len(white))] / remoteness,
        frame.widths[:, None] * whitening,
    )
    flat = np.array([special.logit(works.mean())])
    least = _loss(flat, features, works, mixing)[0]
    for _ in range(_MAX_PLANES):
        heartbeat()
        planes = flat[1:].reshape(dim + 1, -1)
        # A new plane first faces the failures that the others leave unexplained, or one of them.
        left = special.softmax(special.log_expit(features @ planes).sum(axis=1)[~works])
        fits = []
        for failure in left @ features[~works], rng.choice(features[~works], p=left):
            away = (features[works].mean(axis=0) - failure)[:-1]
            first = np.r_[2 * away / (np.linalg.norm(away) + 1e-300), 3]
            start = np.r_[3, np.c_[planes, first].ravel()]
            fits.append(
                optimize.minimize(
                    _loss,
                    start,
                    (features, works, mixing),
                    "L-BFGS-B",
                    True,
                    options={"maxiter": 150},
                )
            )
        best = min(fits, key=lambda fit: fit.fun)
        if not best.fun < least - 1:
            break
        flat, least = best.x, best.fun
    planes = flat[1:].reshape(dim + 1, -1)
    slopes = whitening @ planes[:-1]
    return Edge(slopes, planes[-1] - frame.mean @ slopes, float(special.log_expit(flat[0])))
