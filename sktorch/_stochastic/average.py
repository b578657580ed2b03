"""The likelihood of data that measure the model's average, which is learned through its scatter."""

from dataclasses import dataclass, replace

import numpy as np

from sktorch._problem.problem import Problem
from sktorch._problem.space import Frame
from sktorch._stochastic import regime, ridge
from sktorch._types import Array, Rng

_RESAMPLES = 80
_DRAWS = 256
_MOST_FLOATS = 1e6
_UNFITTED = 1.25  # on the bound, for what a regression's smoothing hides from its own errors


@dataclass(frozen=True, eq=False)
class AverageLikelihood:
    """With the n calls that worked."""

    problem: Problem
    frame: Frame
    kept: Array  #: their places among all the calls, (n,)
    weights: Array  #: (n,)
    mean: ridge.Regression  #: of all the outputs
    log_chance: ridge.Features
    spoiled: Array  #: (width,), the outputs that too many calls lack
    temperature: float = 1.0

    def widened(self, factor: float) -> "AverageLikelihood":
        """As if the noise were this many times larger."""
        return replace(self, temperature=factor**2)

    def predictions(self, points: Array) -> Array:
        """The average outputs at ``points`` (n, d), (n, width)."""
        return np.where(self.spoiled, np.nan, self.mean(points))

    def __call__(self, points: Array) -> Array:
        """Its log at ``points`` (n, d), (n,)."""
        outputs, variances = self.mean.with_variance(points)
        values = self.problem.space.locate(points, self.frame)[0]
        penalty = 2 * np.maximum(variances - 1, 0)  # far from the calls, a fit may be chance
        return (
            self.problem.score(values, outputs)[0] / self.temperature
            + self.log_chance(points)
            - penalty
        )

    def scatter_ratio(self, draws: Array) -> float:
        """The variance of one call over the noise's, in the directions that the mean moves."""
        problem = self.problem
        outputs = self.mean(draws[:_DRAWS])
        noise = problem.noise.typical(problem.space.locate(draws[:_DRAWS], self.frame)[0], outputs)
        moves = noise.whiten((outputs - outputs.mean(axis=0))[:, problem.columns])
        _, singular, right = np.linalg.svd(moves, full_matrices=False)
        shares = np.minimum(singular**2 / len(moves), 1)
        along = noise.whiten(self.mean.errors[:, problem.columns]) @ right.T
        return float(
            shares @ np.average(along**2, axis=0, weights=self.weights) / (shares.sum() + 1e-300)
        )

    def shifts(self, draws: Array, rng: Rng) -> Array:
        """Of the means of ``draws`` (n, d), in their sd, had the scatter fallen otherwise, (B, d).

        Each row turns the signs of some of the calls' errors, as in the wild bootstrap. A change δ
        in the log-likelihood then moves a mean by the covariance of δ with that parameter.
        """
        draws = draws[: int(np.clip(_MOST_FLOATS / len(self.spoiled), 64, _DRAWS))]
        values = self.problem.space.locate(draws, self.frame)[0]
        features = self.mean.features(self.problem.space.snapped(draws))
        outputs = features @ self.mean.coefficients
        before = self.problem.score(values, outputs)[0]
        scores = (draws - draws.mean(axis=0)) / (draws.std(axis=0) + 1e-300)
        found = []
        for signs in rng.choice([-1.0, 1.0], (_RESAMPLES, len(self.kept), 1)):
            change = features @ self.mean.response(signs * self.mean.errors)
            after = self.problem.score(values, outputs + change)[0]
            found.append(
                np.nan_to_num(after - before, posinf=1e6, neginf=-1e6) @ scores / len(draws)
            )
        return np.array(found)

    def bias_bound(self, draws: Array, rng: Rng) -> float:
        """95% bound on any mean's shift, in posterior sd, from ``draws`` of the posterior."""
        return _UNFITTED * float(np.quantile(np.abs(self.shifts(draws, rng)).max(axis=1), 0.95))


def fit_average(
    problem: Problem, frame: Frame, points: Array, outputs: Array, weights: Array, rng: Rng
) -> AverageLikelihood:
    """From calls at ``points`` (N, d), with all their ``outputs`` (N, width)."""
    has_worked = ~problem.failed(outputs)
    log_chance = regime.log_chance(points, has_worked, weights)
    kept = np.flatnonzero(has_worked)
    points, outputs, weights = points[kept], outputs[kept], weights[kept]
    spoiled = np.asarray(~np.isfinite(outputs).all(axis=0))
    outputs = np.where(spoiled, 0, outputs)
    chosen = ridge.smooth(points, outputs[:, problem.columns], weights, rng, is_shared=True)
    mean = ridge.ridge(chosen.features, points, outputs, weights, is_shared=True)
    return AverageLikelihood(problem, frame, kept, weights, mean, log_chance, spoiled)
