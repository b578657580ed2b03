"""Runs of the model at the samples, made from nearby calls so that they scatter as it does.

Each is the regression's mean at its sample, plus the error of one call that lies near it. An output
without a datum is also regressed on the others, and taken where those are the data: it continues
the very run that was observed.
"""

import numpy as np
from scipy.spatial import KDTree

from sktorch._stochastic import ridge, summaries
from sktorch._stochastic.summaries import Scaling
from sktorch._stochastic.synthetic import SyntheticLikelihood
from sktorch._types import Array, Rng

_DONORS = 0.2  # the share of the calls, nearest to a sample, from which it takes its error
_MOST_COMPONENTS = 40
_AT_ONCE = 2000  # outputs


def runs_at(
    likelihood: SyntheticLikelihood, outputs: Array, observed: Array, draws: Array, rng: Rng
) -> Array:
    """(n, width), at ``draws`` (n, d), from the calls' ``outputs``, with some ``observed``."""
    points, weights = likelihood.points, likelihood.weights
    centre, whiten = ridge.standardizing(points, weights)
    relevant = np.flatnonzero(weights >= min(0.5, np.median(weights)))
    count = max(int(_DONORS * len(relevant)), min(len(relevant), 20))
    nearest = KDTree((points[relevant] - centre) @ whiten).query(
        (draws - centre) @ whiten, [*range(1, count + 1)]
    )[1]
    donors = relevant[nearest[np.arange(len(draws)), rng.integers(count, size=len(draws))]]
    seen = likelihood.scaled @ summaries.principal(likelihood.scaled[1:], weights, _MOST_COMPONENTS)
    found = np.full((len(draws), outputs.shape[1]), np.nan)
    is_given = np.isfinite(outputs).mean(axis=0) > 0.5
    is_observed = np.isin(np.arange(outputs.shape[1]), observed)
    for chosen, given in (is_observed, seen[:, :0]), (is_given & ~is_observed, seen):
        columns = np.flatnonzero(chosen)
        for own in np.array_split(columns, -(-len(columns) // _AT_ONCE)) if len(columns) else ():
            found[:, own] = _runs(likelihood, outputs[:, own], given, draws, donors, rng)
    return found


def _runs(
    likelihood: SyntheticLikelihood,
    outputs: Array,
    given: Array,
    draws: Array,
    donors: Array,
    rng: Rng,
) -> Array:
    """For some outputs. ``given`` (1 + N, c) is what else is known of the data and the calls."""
    points, weights = likelihood.points, likelihood.weights
    is_known = np.isfinite(outputs)
    outputs = np.where(is_known, outputs, np.nanmedian(np.where(is_known, outputs, np.nan), axis=0))
    scaling = Scaling.of(outputs, weights)
    scaled = scaling(outputs)
    mean = ridge.smooth(points, scaled, weights, rng)
    inputs = draws
    if given.shape[1]:
        dim = points.shape[1]
        of_points = mean.features
        mean = ridge.ridge(
            lambda x: np.hstack([of_points(x[:, :dim]), x[:, dim:]]),
            np.hstack([points, given[1:]]),
            scaled,
            weights,
            is_shared=False,
        )
        inputs = np.hstack([draws, given[:1].repeat(len(draws), axis=0)])
    found = scaling.inverse(mean(inputs) + mean.errors[donors])
    found = np.where(np.all(outputs % 1 == 0, axis=0), found.round(), found)
    # An end that many calls share, such as zero or the whole population, is a true limit.
    for end, limited in (outputs.min(axis=0), np.maximum), (outputs.max(axis=0), np.minimum):
        found = np.where(np.sum(outputs == end, axis=0) > 1, limited(found, end), found)
    found = np.where(np.all(outputs >= 0, axis=0), found.clip(0), found)
    return np.where(is_known[donors], found, np.nan)
