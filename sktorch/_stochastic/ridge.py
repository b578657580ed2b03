"""Weighted ridge regression, with the features and the penalty chosen by leave-one-out errors."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from sktorch._heartbeat import heartbeat
from sktorch._types import Array, Rng

#: From inputs (n, a) to features (n, p).
Features = Callable[[Array], Array]
_PENALTIES = np.geomspace(1e-5, 1e4, 19)
_FREE = 1e4  # the size of a feature that is hardly to be penalized
_MOST_QUADRATIC = 16  # inputs
_SIMPLER = 0.01  # the share of the squared error that further features must remove


@dataclass(frozen=True, eq=False)
class Regression:
    """Of k targets, from n weighted rows."""

    features: Features
    coefficients: Array  #: (p, k)
    errors: Array  #: (n, k), each row's target less what the other rows predict of it
    scores: Array  #: (k,), their weighted mean squares
    leverages: Array  #: (n, k)
    axes: Array  #: (p, r), in which the features are orthogonal
    gains: Array  #: (r, k), one over each axis' sum of squares and its penalty
    rows: Array  #: (n, r), the features along the axes, times the weights

    def __call__(self, inputs: Array) -> Array:
        """The predictions, (n, k)."""
        return self.features(inputs) @ self.coefficients

    def with_variance(self, inputs: Array) -> tuple[Array, Array]:
        """The predictions; and their typical variance over that of a row of weight 1, (n,)."""
        features = self.features(inputs)
        return features @ self.coefficients, (features @ self.axes) ** 2 @ self.gains.mean(axis=1)

    def response(self, changes: Array) -> Array:
        """Of the coefficients, (p, k), to these ``changes`` (n, k) in the targets."""
        return self.axes @ (self.gains * (self.rows.T @ changes))


def ridge(
    features: Features, inputs: Array, targets: Array, weights: Array, is_shared: bool
) -> Regression:
    """Each of the ``targets`` (n, k) has its own penalty, unless that ``is_shared``."""
    heartbeat()
    roots = np.sqrt(weights)[:, None]
    design = features(inputs) * roots
    _, singular, right = np.linalg.svd(np.linalg.qr(design, mode="r"), full_matrices=False)
    turned = design @ right.T
    projections = turned.T @ (targets * roots)
    gains = 1 / (singular[:, None] ** 2 + _PENALTIES)
    leverages = np.minimum(turned**2 @ gains, 1 - 1e-12)
    scores = np.array(
        [
            np.sum(
                (targets * roots - turned * gain @ projections) ** 2 / (1 - own[:, None]) ** 2, 0
            )
            for gain, own in zip(gains.T, leverages.T, strict=True)
        ]
    )
    best = scores.argmin(axis=0)
    if is_shared:
        best[:] = np.log(scores + 1e-300).sum(axis=1).argmin()
    solved = gains[:, best] * projections
    errors = (targets - turned @ solved / roots) / (1 - leverages[:, best])
    least = scores[best, np.arange(len(best))] / weights.sum()
    return Regression(
        features,
        right.T @ solved,
        errors,
        least,
        leverages[:, best],
        right.T,
        gains[:, best],
        turned * roots,
    )


def affine(inputs: Array) -> Array:
    """The ``inputs`` (n, a), after a constant that is hardly penalized.

    Centred rows sum to zero. Without the constant, the others would give a left-out row away as
    soon as there were more inputs than rows.
    """
    return np.hstack([np.full((len(inputs), 1), _FREE), inputs])


def standardizing(inputs: Array, weights: Array) -> tuple[Array, Array]:
    """The weighted mean (a,) of the ``inputs`` (n, a), and a matrix (a, a) that whitens them."""
    centre = np.average(inputs, axis=0, weights=weights)
    scaled = (inputs - centre) * np.sqrt(weights / weights.sum())[:, None]
    spread = np.linalg.norm(scaled, axis=0) + 1e-300
    variances, axes = np.linalg.eigh(scaled.T @ scaled / spread / spread[:, None])
    return centre, axes / np.sqrt(np.maximum(variances, 1e-12)) @ axes.T / spread[:, None]


def radial(inputs: Array, weights: Array, length: float, count: int, rng: Rng) -> Features:
    """Nyström's features of a Gaussian kernel, centred on some of the weighted ``inputs``."""
    count = min(count, len(inputs) // 2)
    centres = inputs[rng.choice(len(inputs), count, replace=False, p=weights / weights.sum())]

    def kernel(points: Array) -> Array:
        return np.exp(cdist(points, centres, "sqeuclidean") / (-2 * length**2))

    variances, axes = np.linalg.eigh(kernel(centres))
    kept = variances > 1e-9 * variances[-1]
    root = axes[:, kept] / np.sqrt(variances[kept])
    return lambda points: kernel(points) @ root


def smooth(
    points: Array, targets: Array, weights: Array, rng: Rng, is_shared: bool = False
) -> Regression:
    """The ``targets`` (n, k) as the simplest kind of function of the parameters that serves."""
    best = None
    for features in _families(points, weights, rng):
        found = ridge(features, points, targets, weights, is_shared)
        gain = (
            np.inf
            if best is None
            else np.mean(np.log((best.scores + 1e-300) / (found.scores + 1e-300)))
        )
        best = found if gain > _SIMPLER / np.sqrt(targets.shape[1]) else best
    assert best is not None
    return best


def _families(points: Array, weights: Array, rng: Rng) -> Iterator[Features]:
    """Linear features; and beside those, quadratic ones or radial ones of a few lengths."""
    centre, whiten = standardizing(points, weights)
    dim = len(centre)

    def beside_linear(further: Features) -> Features:
        def features(at: Array) -> Array:
            white = (at - centre) @ whiten
            return affine(np.hstack([_FREE * white, further(white)]))

        return features

    yield beside_linear(lambda white: white[:, :0])
    if dim <= _MOST_QUADRATIC:
        first, second = np.triu_indices(dim)
        yield beside_linear(lambda white: white[:, first] * white[:, second])
    for length in np.sqrt(dim) * np.array([2.0, 1.0, 0.5]):
        yield beside_linear(
            radial((points - centre) @ whiten, weights, length, 60 + 20 * min(dim, 7), rng)
        )
