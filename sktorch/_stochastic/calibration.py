"""What held-out calls say of a synthetic likelihood. Each is a data set with a known truth.

With the calls themselves as a prior, the posterior for one call's outputs is a weighting of all the
calls. If the likelihood is right, the rank of its own parameters under those weights is uniform.
"""

import numpy as np
from scipy import special
from scipy.spatial.distance import cdist

from sktorch._stochastic.synthetic import SyntheticLikelihood
from sktorch._types import Rng

LEVEL = 0.9
_MOST_TESTS = 300
_MOST_CALLS = 800
_FACTORS = 1.05 ** np.array([0, 1, 2, 3, 4, 6, 8, 11, 14, 18, 23])
_NEIGHBOURS = 3
_UNLIKE = 1.5  # times as far from its neighbours as nearly any call is from its own


def calibrated(likelihood: SyntheticLikelihood, rng: Rng) -> tuple[float, float]:
    """The least factor on the scatter at which the intervals hold; and their coverage then."""
    if likelihood.scatter is None or likelihood.errors is None:
        return 1.0, np.nan
    chosen = rng.permutation(
        np.flatnonzero(rng.random(len(likelihood.weights)) < likelihood.weights)
    )
    chosen = chosen[:_MOST_CALLS]
    points = likelihood.points[chosen]
    own = likelihood.summaries[1:][chosen]
    means = own - likelihood.errors[chosen]
    n = min(len(chosen), _MOST_TESTS)
    errors = (own[:n, None] - means).reshape(-1, own.shape[1])
    is_below = (points < points[:n, None]).astype(np.float32)
    is_tied = (points == points[:n, None]).astype(np.float32)
    error = np.sqrt(LEVEL * (1 - LEVEL) / n)
    for factor in _FACTORS:
        scatter = likelihood.widened(factor).scatter
        assert scatter is not None
        fits = scatter.log_density(np.tile(points, (n, 1)), errors).reshape(n, -1)
        weights = special.softmax(fits, axis=1)[:, None].astype(np.float32)
        low = (weights @ is_below)[:, 0]
        high = low + (weights @ is_tied)[:, 0]
        # A rank may stand anywhere within its own call's weight.
        inside = high.clip(0.05, 0.95) - low.clip(0.05, 0.95)
        is_held = np.where(
            high - low > 1e-4, inside / (high - low + 1e-30), np.abs(low - 0.5) < 0.45
        )
        held = is_held.mean(axis=0)
        if held.mean() > LEVEL - error / np.sqrt(len(held)) and held.min() > LEVEL - 2.5 * error:
            break
    return float(factor), float(held.mean())


def are_data_unlike(likelihood: SyntheticLikelihood) -> bool:
    """Whether the data lie much further from the relevant calls than those do from one another."""
    rows = np.r_[0, 1 + np.argsort(-likelihood.weights, kind="stable")[:_MOST_CALLS]]
    scaled = likelihood.scaled[rows]
    weights = likelihood.weights[rows[1:] - 1]
    # Unless whitened, outputs that move together hide a small departure across that motion.
    variances, axes = np.linalg.eigh(scaled[1:].T * weights @ scaled[1:] / weights.sum())
    floor = max(np.median(variances) * len(variances) / weights.sum(), 1e-4)
    for view in scaled, scaled @ axes / np.sqrt(variances.clip(0) + floor):
        distances = np.sort(cdist(view, view[1:]), axis=1)
        reach = np.r_[distances[0, _NEIGHBOURS - 1], distances[1:, _NEIGHBOURS]]
        if reach[0] > _UNLIKE * np.quantile(reach[1:], 0.99) + 1e-9:
            return True
    return False
