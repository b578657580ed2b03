"""From a model's many outputs to a few summaries, which keep what they say of the parameters.

The best summary of a parameter is its posterior mean, so the parameters are regressed on the
outputs. Each call's own summaries are its leave-one-out predictions, which are then as new to the
regression as the data are.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import optimize
from scipy.spatial.distance import pdist

from sktorch._numerics.mixture import Mixture
from sktorch._stochastic import ridge
from sktorch._types import Array, Rng

_POWERS = (1.0, 0.5, 0.0)  # of Box and Cox
_SKEWED = 0.5  # a skewness that a transformation is worth
_EXPLAINED = 0.04  # the least share of a target's variance that is worth a summary
_MOST_COMPONENTS = 300  # of the outputs
_CENTRES = 250
_FOLDS = 20
_FEWEST_FOR_SHAPE = 6  # outputs
_FARTHEST = 8.0  # standard deviations; one wild call must not rule a regression


@dataclass(frozen=True, eq=False)
class Scaling:
    """Takes each of m outputs to a scale on which it is about normal over the relevant calls."""

    powers: Array
    offsets: Array
    centre: Array
    spread: Array  #: inf for an output that does not vary

    @staticmethod
    def of(outputs: Array, weights: Array) -> "Scaling":
        """For ``outputs`` (n, m). Only one that is never negative takes a root or a log."""
        smallest = np.where(outputs > 0, outputs, np.inf).min(axis=0)
        offsets = np.where((outputs <= 0).any(axis=0) & np.isfinite(smallest), smallest / 2, 0)
        skews = []
        with np.errstate(all="ignore"):
            for power in _POWERS:
                centred = _powered(outputs + offsets, np.full(len(offsets), power))
                centred -= np.average(centred, axis=0, weights=weights)
                third, second = (np.average(centred**k, axis=0, weights=weights) for k in (3, 2))
                skews.append(np.nan_to_num(np.abs(third) / second**1.5, nan=np.inf))
        is_skewed = (skews[0] > _SKEWED) & (outputs >= 0).all(axis=0)
        powers = np.where(is_skewed, np.take(_POWERS, np.argmin(skews, axis=0)), 1.0)
        scaled = _powered(outputs + offsets, powers)
        centre = np.average(scaled, axis=0, weights=weights)
        spread = np.sqrt(
            np.average((scaled - centre).clip(-1e150, 1e150) ** 2, axis=0, weights=weights)
        )
        return Scaling(
            powers, offsets, centre, np.where(spread > 1e-12 * np.abs(centre), spread, np.inf)
        )

    def __call__(self, outputs: Array) -> Array:
        """(n, m)."""
        shifted = outputs + self.offsets
        shifted = np.where(self.powers < 1, np.maximum(shifted, 1e-300), shifted)
        return (_powered(shifted, self.powers) - self.centre) / self.spread

    def inverse(self, scaled: Array) -> Array:
        """The outputs again."""
        powered = self.centre + scaled * np.where(np.isfinite(self.spread), self.spread, 0)
        found = np.where(self.powers == 0.5, powered.clip(0) ** 2, powered)
        return np.where(self.powers == 0, np.exp(powered.clip(max=700)), found) - self.offsets


def _powered(values: Array, powers: Array) -> Array:
    """Each column to its power, where 0 stands for the log."""
    found = values.copy()
    found[:, powers == 0.5] = np.sqrt(values[:, powers == 0.5])
    found[:, powers == 0] = np.log(values[:, powers == 0])
    return found


def tamed(scaled: Array) -> Array:
    """The same within a few standard deviations, and growing only as a log beyond."""
    beyond = np.maximum(np.abs(scaled) - _FARTHEST, 0)
    return scaled - np.sign(scaled) * (beyond - np.log1p(beyond))


def standardized(outputs: Array, weights: Array) -> Array:
    """The ``outputs`` (1 + n, m) of the data and the calls, each on its own scale."""
    return tamed(Scaling.of(outputs, np.r_[1e-9, weights])(outputs))


def principal(scaled: Array, weights: Array, most: int) -> Array:
    """Up to so many principal axes (m, k) of the weighted rows, without those of no variance."""
    _, singular, right = np.linalg.svd(scaled * np.sqrt(weights)[:, None], full_matrices=False)
    return right[: min(most, np.sum(singular > 1e-7 * singular[0]))].T


def summarized(points: Array, outputs: Array, weights: Array, modes: Mixture, rng: Rng) -> Array:
    """Summaries (1 + n, k) of the data and of n calls, from their ``outputs`` (1 + n, m)."""
    scaled = standardized(outputs, weights)
    components = scaled @ principal(scaled[1:], weights, _MOST_COMPONENTS)
    if components.shape[1] <= max(points.shape[1], 3):  # there is nothing to lose
        return components
    # A mean over several modes would say little of the place within each.
    weights = weights * np.where(modes.labels(points) == modes.weights.argmax(), 1, 1e-3)
    centre, whiten = ridge.standardizing(points, weights)
    white = (points - centre) @ whiten
    targets = np.hstack([white, (white**2 - 1) / np.sqrt(2)])
    tried = list(_predictions(outputs, scaled, components, tamed(targets), weights, rng))
    found, explained = _averaged(tried, tamed(targets), weights)
    first, second = np.split(explained, 2)
    # Where the outputs cannot tell a parameter's sign, they may still tell its size.
    found = found[
        :, np.r_[first > _EXPLAINED / 4, (first < _EXPLAINED) & (second > 3 * _EXPLAINED)]
    ]
    centred = found - np.average(found[1:], axis=0, weights=weights)
    variances, axes = np.linalg.eigh(centred[1:].T * weights @ centred[1:] / weights.sum())
    return centred @ axes[:, variances > _EXPLAINED]


def _shape(scaled: Array, weights: Array) -> Array:
    """Each row's size and roughness, which no linear function of it shows, (1 + n, 5)."""
    if scaled.shape[1] < _FEWEST_FOR_SHAPE:
        return scaled[:, :0]
    centred = scaled - scaled.mean(axis=1, keepdims=True)
    variances = centred.var(axis=1) + 1e-12
    steps = [np.mean(np.diff(scaled, order) ** 2, axis=1) + 1e-12 for order in (1, 2)]
    moments = [np.mean(centred**k, axis=1) / variances ** (k / 2) for k in (3, 4)]
    found = np.column_stack([*np.log([variances, *steps]), *np.arcsinh(moments)])
    found -= np.average(found[1:], axis=0, weights=weights)
    return tamed(found / (np.sqrt(np.average(found[1:] ** 2, axis=0, weights=weights)) + 1e-9))


def _predictions(
    outputs: Array, scaled: Array, components: Array, targets: Array, weights: Array, rng: Rng
) -> Iterator[Array]:
    """Of the ``targets`` (n, k), in several ways, each for the data and the calls, (1 + n, k)."""

    def regressed(inputs: Array) -> Array:
        fit = ridge.ridge(ridge.affine, inputs[1:], targets, weights, is_shared=False)
        return np.vstack([fit(inputs[:1]), targets - fit.errors])

    yield regressed(components)
    yield _by_least_squares(scaled, targets, weights)
    # Running totals and ranked values show a curve's course, wherever in time chance has put it.
    others = [
        standardized(one, weights) for one in (outputs.cumsum(axis=1), np.sort(outputs, axis=1))
    ]
    others = [one @ principal(one[1:], weights, _MOST_COMPONENTS // 10) for one in others]
    every = np.hstack([components, *others, _shape(scaled, weights)])
    yield regressed(every)
    # The linear summaries say which directions matter, and so give another measure of distance.
    # Their leave-one-out values must not serve: beside the outputs, those give each call's
    # parameters away.
    linear = ridge.ridge(ridge.affine, every[1:], targets, weights, is_shared=False)
    is_told = linear.scores < (1 - 2 * _EXPLAINED) * np.average(targets**2, axis=0, weights=weights)
    for inputs, view in (
        (components, components),
        (every, every),
        (every, linear(every)[:, is_told]),
    ):
        near = view[1:][rng.choice(len(weights), 200, p=weights / weights.sum())]
        typical = np.median(pdist(near)) if view.shape[1] else 0
        for length in (2 * typical, 0.7 * typical) if typical else ():
            radial = ridge.radial(view[1:], weights, length, _CENTRES, rng)
            yield regressed(np.hstack([inputs / np.sqrt(inputs.shape[1]), 3 * radial(view)]))


def _by_least_squares(scaled: Array, targets: Array, weights: Array) -> Array:
    """The posterior mean, for outputs linear in the parameters with nearly independent scatter.

    Where that holds it has far fewer numbers to learn. Each fold is predicted by the others.
    """
    dim = targets.shape[1] // 2
    folds = np.arange(len(targets)) % _FOLDS
    found = np.zeros((len(scaled), targets.shape[1]))
    for fold in range(_FOLDS):
        roots = np.sqrt(weights * (folds != fold) / weights.sum())[:, None]
        design = np.c_[targets[:, :dim], np.ones(len(targets))] * roots
        slopes = np.linalg.lstsq(design, scaled[1:] * roots, rcond=None)[0]
        variances = np.sum((scaled[1:] * roots - design @ slopes) ** 2, axis=0) + 1e-4
        pulls = slopes[:-1] / variances
        means = np.linalg.solve(
            np.eye(dim) + pulls @ slopes[:-1].T, pulls @ (scaled - slopes[-1]).T
        ).T
        found[1:][folds == fold, :dim] = means[1:][folds == fold]
        found[0, :dim] += means[0] / _FOLDS
    return found


def _averaged(tried: list[Array], targets: Array, weights: Array) -> tuple[Array, Array]:
    """For each target: the best blend of those predictions, and the share that it explains."""
    predictions = np.array(tried)
    roots = np.sqrt(weights / weights.sum())
    found = np.empty(predictions.shape[1:])
    for k, target in enumerate(targets.T):
        # The shares sum to about 1, or a blend could magnify what is only chance.
        design = np.vstack([predictions[:, 1:, k].T * roots[:, None], np.full(len(tried), 10.0)])
        found[:, k] = (
            optimize.nnls(design, np.r_[target * roots, 10.0], maxiter=1000)[0]
            @ predictions[..., k]
        )
    errors = np.average((found[1:] - targets) ** 2, axis=0, weights=weights)
    return found, 1 - errors / np.average(targets**2, axis=0, weights=weights)
