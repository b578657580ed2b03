"""Runs that are of another kind than the data, as an epidemic that dies out, or that fail.

They are left out of the regressions, whose errors they would swamp. The likelihood is that of the
data among runs of their own kind, times the chance of that kind, which may depend on the
parameters.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from sktorch._stochastic.ridge import standardizing
from sktorch._types import Array

_APART = 3.5  # the distance between two kinds, in the sum of their standard deviations, times 2
_FEWEST = 8  # weighted calls of each kind
_PRIOR = 1.5  # the spread of a slope in the log odds, by each whitened parameter


def like_the_data(scaled: Array, weights: Array) -> Array:
    """A mask (n,), from the ``scaled`` outputs of the data and of n calls, (1 + n, m)."""
    distances = np.linalg.norm(scaled[1:] - scaled[0], axis=1)
    order = np.argsort(distances)
    ordered = distances[order]
    below = [np.cumsum(weights[order] * ordered**k)[:-1] for k in range(3)]
    above = [np.sum(weights * distances**k) - one for k, one in enumerate(below)]
    means = [one[1] / np.maximum(one[0], 1e-300) for one in (below, above)]
    squares = [
        np.maximum(one[2] / np.maximum(one[0], 1e-300) - mean**2, 0)
        for one, mean in zip((below, above), means, strict=True)
    ]
    separations = (means[1] - means[0]) / (np.sqrt(np.mean(squares, axis=0)) + 1e-9)
    # The same outputs as the data, as counts can be, are no kind of their own to learn from.
    is_allowed = (
        (below[0] > max(2 * _FEWEST, 0.2 * weights.sum())) & (above[0] > _FEWEST) & (squares[0] > 0)
    )
    separations = np.where(is_allowed, separations, 0)
    if not separations.max(initial=0) > 2 * _APART:
        return np.ones(len(distances), bool)
    return np.asarray(distances <= ordered[separations.argmax()])


def log_chance(points: Array, is_like: Array, weights: Array) -> Callable[[Array], Array]:
    """Of a run like the data, by logistic regression on the calls at ``points`` (n, d)."""
    if weights[~is_like].sum() < 1:
        return lambda at: np.zeros(len(at))
    centre, whiten = standardizing(points, weights)

    def features(at: Array) -> Array:
        return np.c_[np.full(len(at), 3.0), (at - centre) @ whiten]

    design = features(points)
    slopes = np.zeros(design.shape[1])
    for precision in _precisions(design, is_like, weights):
        chances = special.expit(design @ slopes)
        curvature = design.T * (weights * chances * (1 - chances)) @ design + np.diag(precision)
        slopes += np.linalg.solve(
            curvature, design.T @ (weights * (is_like - chances)) - precision * slopes
        )
    return lambda at: special.log_expit(features(at) @ slopes)


def _precisions(design: Array, is_like: Array, weights: Array) -> list[Array]:
    """Of the slopes' prior, for each Newton step. Failures at random get no slopes to speak of."""
    rate = np.average(is_like, weights=weights)
    scores = design[:, 1:].T @ (weights * (is_like - rate))
    square = scores @ scores / (np.sum(weights**2) * rate * (1 - rate) + 1e-300)
    is_telling = special.chdtrc(len(scores), square) < 0.05
    return [np.r_[1.0, np.full(len(scores), _PRIOR**-2 / 10 if is_telling else 1e6)]] * 20
