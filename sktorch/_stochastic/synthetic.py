"""The likelihood of data that are one more run of the model, learned from the runs in hand.

    p(data | u) ≈ P(a run like the data | u) · p(s(data) - μ(u) | u),

where s are the summaries, μ is their mean, and the last factor is their scatter. The scatter is
fitted to leave-one-out errors, so it holds the error of μ too. A likelihood does not depend on
where the calls were made, so they can gather at the posterior with no correction.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sktorch._numerics.mixture import Mixture
from sktorch._stochastic import regime, ridge, summaries
from sktorch._stochastic.scatter import Scatter, fit_scatter, with_flow
from sktorch._types import Array, Rng

_UNSEEN = 2.0  # nats, for each multiple of the scatter's variance by which μ is unsure
_NUDGE = 0.05  # of the scatter's scale


@dataclass(frozen=True, eq=False)
class SyntheticLikelihood:
    """With the n calls that are like the data, and that it was fitted to."""

    kept: Array  #: their places among all the calls, (n,)
    points: Array  #: (n, d)
    weights: Array  #: (n,)
    scaled: Array  #: (1 + n, m), the outputs of the data and of the calls
    summaries: Array  #: (1 + n, k), likewise
    log_chance: Callable[[Array], Array]
    mean: ridge.Regression | None = None  #: None if the outputs say nothing of the parameters
    scatter: Scatter | None = None
    errors: Array | None = None  #: (n, k), of the mean at each call, when that was left out

    def widened(self, factor: float, least_dof: float = 0.0) -> "SyntheticLikelihood":
        """With the scatter this many times larger. A temperature would only fatten its tails."""
        if self.scatter is None:
            return self
        slopes = self.scatter.slopes + np.log(factor) * np.eye(len(self.scatter.slopes), 1)
        dof = max(self.scatter.dof, least_dof)
        return replace(self, scatter=replace(self.scatter, slopes=slopes, dof=dof))

    def __call__(self, points: Array) -> Array:
        """Its log at ``points`` (n, d), (n,), up to a constant."""
        if self.mean is None or self.scatter is None:
            return self.log_chance(points)
        means, variances = self.mean.with_variance(points)
        # Far from the calls, a regression can be led through the data by chance.
        penalty = _UNSEEN * np.maximum(variances - 1, 0)
        fits = self.scatter.log_density(points, self.summaries[0] - means)
        return self.log_chance(points) + fits - penalty


def fit_synthetic(
    points: Array,
    outputs: Array,
    weights: Array,
    data: Array,
    modes: Mixture,
    device: Any,
    rng: Rng,
) -> SyntheticLikelihood:
    """From calls at ``points`` (N, d), whose ``outputs`` (N, m) are NaN where they failed.

    The ``weights`` (N,) say how near each is to the posterior. Without a ``device`` for a flow, the
    scatter is a t.
    """
    is_like = np.asarray(np.isfinite(outputs).all(axis=1))
    scaled = summaries.standardized(np.vstack([data, outputs[is_like]]), weights[is_like])
    is_like[is_like] = regime.like_the_data(scaled, weights[is_like])
    log_chance = regime.log_chance(points, is_like, weights)
    kept = np.flatnonzero(is_like)
    points = points[kept]
    weights = weights[kept]
    both = np.vstack([data, outputs[kept]])
    scaled = summaries.standardized(both, weights)
    own = summaries.summarized(points, both, weights, modes, rng)
    found = SyntheticLikelihood(kept, points, weights, scaled, own, log_chance)
    if not own.shape[1]:
        return found
    mean = ridge.smooth(points, own[1:], weights, rng)
    # Along the axes of the errors, a thin direction gets the care that it needs.
    scatter = fit_scatter(points, mean.errors, weights)
    own = own @ scatter.root
    mean = ridge.smooth(points, own[1:], weights * scatter.precisions(points, mean.errors), rng)
    scatter = fit_scatter(points, mean.errors, weights)
    found = replace(found, summaries=own, mean=mean, scatter=scatter, errors=mean.errors)
    return found if device is None else _shaped(found, device, rng)


def _shaped(found: SyntheticLikelihood, device: Any, rng: Rng) -> SyntheticLikelihood:
    """With a flow, if that is favoured; and then with the mean fitted again under its shape.

    Least squares can place a thin crescent no better than its length allows. One step of Fisher
    scoring places it as well as its thickness does.
    """
    assert found.scatter is not None and found.errors is not None
    points, weights, own = found.points, found.weights, found.summaries[1:]
    scatter = with_flow(found.scatter, points, found.errors, weights, device, rng)
    if scatter.flow is None:
        return found
    errors = found.errors
    for _ in range(2):
        steps = _NUDGE * np.linalg.inv(scatter.root)
        rises = [
            scatter.log_density(points, errors - step) - scatter.log_density(points, errors + step)
            for step in steps
        ]
        scores = np.column_stack(rises) / (2 * _NUDGE)
        information = scores.T * weights @ scores / weights.sum()
        moves = np.linalg.solve(information, scores.T).T @ np.linalg.inv(scatter.root)
        working = own - errors + moves
        mean = ridge.smooth(points, working, weights, rng)
        errors = own - (working - mean.errors)
        plain = fit_scatter(points, errors, weights)
        scatter = with_flow(plain, points, errors, weights, device, rng)
    return replace(found, mean=mean, scatter=scatter, errors=errors)
