"""What the emulator learns.

Given the model's outputs, it never learns the log-likelihood, which is one rough number, but the
whitened residuals behind it. They are kept as coordinates in an orthonormal basis, which grows
whenever a batch shows variation outside it, so long data vectors need few coordinates. Data that
share an unknown noise level form a group, with coordinates of its own. Noise is not learned.

Given only a log-likelihood, it learns what a concave quadratic leaves of that.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from sktorch._core.ensemble import Ensemble
from sktorch._problem.noise.gaussian import Noise
from sktorch._problem.noise.levels import UnknownLevels
from sktorch._problem.problem import Problem
from sktorch._types import Array

_MAX_GROUPS = 16  # with more, one basis for all the data is smaller
_NEGLIGIBLE = 1e-4  # nats, for a direction left out of the basis
# Of a batch's squares: less is rounding, and more may matter wherever the noise is small.
_SHARES = (1e-22, 1e-7)
_MAX_COORDINATES = 1024
_BULK = 1.5  # times the latest batch's typical distance; within it all points count alike
_FLATTEST = 0.3  # the least curvature of the quadratic, where the population's own is 1


def _bounded(problem: Problem) -> Array | None:
    """A mask (d,) of the coordinates to straighten, if there are any."""
    return problem.space.bounded if problem.space.bounded.any() else None


def _straightened(points: Array, bounded: Array | None) -> Array:
    """Bounded parameters as their prior quantiles, scaled to keep their slope at the median.

    The normal coordinates stretch a bound out to infinity, which bends even a linear model.
    """
    if bounded is None:
        return points
    return np.where(bounded, (np.pi / 2) ** 0.5 * special.erf(points * 0.5**0.5), points)


def _through_straightening(gradient: Array, points: Array, bounded: Array | None) -> Array:
    """From a ``gradient`` (n, d) by the straightened points to one by the ``points``."""
    return gradient if bounded is None else gradient * np.exp(-0.5 * bounded * points**2)


@dataclass(frozen=True, eq=False)
class Residuals:
    """The map between m residuals and the k coordinates that are learned."""

    std: Array  #: (m,), the noise level that whitens the residuals
    groups: Array  #: (m,), the group of each datum; empty if there are no groups
    basis: Array  #: (m, k)
    owners: Array  #: (k,), the group of each coordinate
    sensitivity: Array  #: (k,), the root of the likelihood's typical curvature in each coordinate
    draws: Array  #: (n, d), of the posterior, around which unknown noise is tabulated
    typical: Array  #: (k,), the coordinates of a good fit, at which that table is most precise
    bounded: Array | None = None  #: (d,), the coordinates that are straightened
    gaps: Array | None = None  #: (k + 1, g), from the coordinates to the predictions at those
    is_tabulated: bool = True  #: false once a table has been seen to miss the noise

    def whitening(self, problem: Problem) -> Noise:
        """The noise in whose units the residuals are."""
        return problem.noise.known or Noise(self.std)

    def inputs(self, points: Array) -> Array:
        """The ``points`` (n, d) as the learner sees them."""
        return _straightened(points, self.bounded)

    def pulled_back(self, gradient: Array, points: Array) -> Array:
        """From a gradient by the inputs to one by the points."""
        return _through_straightening(gradient, points, self.bounded)

    def of(self, problem: Problem, batch: Ensemble) -> Array:
        """The coordinates of a batch's residuals, (n, k)."""
        return self.whitening(problem).whiten(problem.residuals(batch.outputs)) @ self.basis

    def predictions(self, problem: Problem, coordinates: Array) -> Array:
        """Of the observed data, (n, m), from ``coordinates`` (n, k)."""
        predictions = coordinates @ self.in_natural_units(problem)
        predictions += problem.observations
        return predictions

    def in_natural_units(self, problem: Problem) -> Array:
        """The residuals of each coordinate, (k, m)."""
        return self.whitening(problem).colour(self.basis.T)

    def outputs(self, problem: Problem, coordinates: Array) -> Array:
        """Rows as the model would return them, with NaN for what is not emulated."""
        if len(problem.columns) == problem.model.width:
            return self.predictions(problem, coordinates)
        rows = np.full((len(coordinates), problem.model.width), np.nan)
        rows[:, problem.columns] = self.predictions(problem, coordinates)
        if self.gaps is not None:
            rows[:, problem.gaps] = coordinates @ self.gaps[:-1] + self.gaps[-1]
        return rows

    def relevance(self, values: Array, points: Array, falls: Array) -> Array:
        """Of each call, (n,). Beyond the bulk, where ``falls`` is over 1, errors are relative."""
        distance = np.linalg.norm((values - values[falls.argmin()]) * self.sensitivity, axis=1)
        # On a plateau most distances are zero, and the few others are all that there is to learn.
        typical = _BULK * max(np.median(distance[falls <= 1]), np.sqrt(points.shape[1]))
        return np.where(falls <= 1, 1, np.nan_to_num(1 / np.maximum(1, distance / typical)))


@dataclass(frozen=True, eq=False)
class LogLikelihood:
    """With x = (u - centre) whiten, the learner gets x and y - q(x), where q is the quadratic and

    y = depth asinh(beta (log-likelihood - top) / depth)

    keeps hopeless points from swamping the fit.
    """

    centre: Array
    whiten: Array
    top: float
    beta: float
    depth: float
    slope: Array
    curvature: Array
    bounded: Array | None

    def inputs(self, points: Array) -> Array:
        """x, (n, d)."""
        return (_straightened(points, self.bounded) - self.centre) @ self.whiten

    def pulled_back(self, gradient: Array, points: Array) -> Array:
        """From a gradient by the inputs to one by the points."""
        return _through_straightening(gradient @ self.whiten.T, points, self.bounded)

    def compressed(self, log_likelihood: Array) -> Array:
        """y, (n,)."""
        return self.depth * np.arcsinh(self.beta * (log_likelihood - self.top) / self.depth)

    def quadratic(self, inputs: Array) -> Array:
        """q(x), (n,)."""
        return inputs @ self.slope + 0.5 * np.sum(inputs * (inputs @ self.curvature), axis=1)

    def of(self, problem: Problem, batch: Ensemble) -> Array:
        """y - q(x) at a batch's calls, (n, 1)."""
        trend = self.quadratic(self.inputs(batch.points))
        return (self.compressed(batch.log_likelihood) - trend)[:, None]

    @property
    def sensitivity(self) -> Array:
        """As for residuals, (1,)."""
        return np.ones(1)

    def relevance(self, values: Array, points: Array, falls: Array) -> Array:
        """Of each call, (n,). It falls with the square of the compressed log-likelihood."""
        return 1 / np.maximum(1, np.arcsinh(falls) / np.arcsinh(1)) ** 2


Targets = Residuals | LogLikelihood


def refreshed(
    problem: Problem,
    old: Targets | None,
    batches: list[Ensemble],
    elite: Ensemble,
    population: Array,
    beta: float,
) -> Targets:
    """Fit for the latest batch, down to the detail that matters at inverse temperature ``beta``."""
    bounded = _bounded(problem)
    if problem.data is None:
        return _log_likelihood(batches, _straightened(population, bounded), beta, bounded)
    latest = batches[-1]
    noise = problem.noise.typical(elite.values, elite.outputs)
    targets = old if isinstance(old, Residuals) else _first(problem, latest, noise)
    for batch in batches[-1:] if old else batches[::-1]:
        targets = _grown(problem, targets, batch, targets.std / noise.std, min(1, 10 * beta))
    per_coordinate = targets.in_natural_units(problem)
    return replace(
        targets,
        sensitivity=np.linalg.norm(noise.whiten(per_coordinate), axis=1),
        bounded=bounded,
        gaps=_gaps(problem, targets, [elite, *batches[-2:]]),
        draws=population,
        typical=targets.of(problem, elite[np.argsort(elite.log_likelihood)[-1:]])[0],
        is_tabulated=True,
    )


def _gaps(problem: Problem, targets: Residuals, batches: list[Ensemble]) -> Array | None:
    """By regression, for noise that may depend on them. The emulator's tests judge the result."""
    if not len(problem.gaps):
        return None
    calls = Ensemble.concatenate(batches)
    z = targets.of(problem, calls)
    missing = calls.outputs[:, problem.gaps]
    known = np.isfinite(missing).all(axis=0)
    weights = 1 / (1 + np.linalg.norm(z, axis=1, keepdims=True))
    features = np.c_[z, np.ones(len(z))] * weights
    fit = np.linalg.lstsq(features, np.where(known, missing, 0) * weights, rcond=1e-9)[0]
    return np.where(known, fit, np.nan)


def _first(problem: Problem, batch: Ensemble, noise: Noise) -> Residuals:
    """With an empty basis. Data whose levels vary together over the ``batch`` form a group."""
    m = len(noise.std)
    groups = np.zeros(0, int)
    if isinstance(problem.noise, UnknownLevels):
        levels = np.broadcast_to(problem.noise.levels_at(batch.values[:16]), (len(batch[:16]), m))
        found = np.unique(np.log(levels / levels[0]).round(8), axis=1, return_inverse=True)[1]
        if found.max() < _MAX_GROUPS:
            groups = found.ravel()
            noise = Noise(levels[0].copy())
    none = np.zeros(0)
    return Residuals(noise.std, groups, np.zeros((m, 0)), none.astype(int), none, none, none)


def _grown(
    problem: Problem, targets: Residuals, batch: Ensemble, gain: Array, beta: float
) -> Residuals:
    """``gain`` (m,) is how much more each residual matters than its whitening says."""
    white = targets.whitening(problem).whiten(problem.residuals(batch.outputs))
    basis = targets.basis
    owners = targets.owners
    groups = targets.groups
    white *= gain if len(groups) else np.sqrt(np.mean(gain**2))
    size = np.abs(white).max(axis=1, keepdims=True)
    white /= np.maximum(1, size / (10 * np.median(size) + 1e-300))
    for group in range(groups.max(initial=0) + 1):
        missed = white * (groups == group) if len(groups) else white
        floor = np.clip(_NEGLIGIBLE * len(batch) / beta, *np.multiply(_SHARES, np.sum(missed**2)))
        for _ in range(2):  # the second pass removes the rounding of the first
            missed = missed - (missed @ basis) @ basis.T
        directions, singular, _ = np.linalg.svd(missed.T, full_matrices=False)  # quicker if tall
        count = max(np.sum(singular**2 > floor), not basis.shape[1])
        new = directions.T[: min(count, _MAX_COORDINATES - basis.shape[1])]
        basis = np.hstack([basis, new.T])
        owners = np.r_[owners, [group] * len(new)]
    return replace(targets, basis=np.ascontiguousarray(basis), owners=owners.astype(int))


def _log_likelihood(
    batches: list[Ensemble], population: Array, beta: float, bounded: Array | None
) -> LogLikelihood:
    """With the quadratic fitted to the calls, in the whitened frame of the ``population``."""
    calls = Ensemble.concatenate(batches)
    dim = population.shape[1]
    cov = np.atleast_2d(np.cov(population, rowvar=False))
    whiten = np.linalg.inv(np.linalg.cholesky(cov + 1e-12 * np.diag(np.diag(cov)))).T
    depth = 3.0 * (dim + 6)  # well below the d/2 nats within which the mass lies
    top = float(calls.log_likelihood.max())
    flat = np.zeros((dim, dim))
    targets = LogLikelihood(
        population.mean(axis=0), whiten, top, beta, depth, flat[0], flat, bounded
    )
    x = targets.inputs(calls.points)
    y = targets.compressed(calls.log_likelihood)
    fall = np.maximum(-y, np.sum(x**2, axis=1) / 2)
    i, j = np.triu_indices(dim)
    weights = np.maximum(1, 3 * fall / depth)[:, None] ** -2.0
    features = np.column_stack([np.ones(len(x)), x, x[:, i] * x[:, j]]) * weights
    ridge = np.diag(np.r_[np.full(1 + dim, 1e-6), np.ones(len(i))])
    fit = np.linalg.solve(features.T @ features + ridge, features.T @ (y * weights[:, 0]))
    upper = np.zeros((dim, dim))
    upper[i, j] = fit[1 + dim :]
    values, vectors = np.linalg.eigh(upper + upper.T)
    curvature = vectors * np.minimum(values, -_FLATTEST) @ vectors.T
    best = x[np.argsort(y)[-dim - 1 :]].mean(axis=0)  # a fitted slope could point anywhere
    return replace(targets, slope=-curvature @ best, curvature=curvature)
