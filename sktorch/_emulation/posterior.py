"""The emulated posterior: its density and gradient. None of this calls the model."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sktorch._emulation.errors import PredictiveError
from sktorch._emulation.feasibility import Feasibility
from sktorch._emulation.kernels.lifted import Lift, fit_lift
from sktorch._emulation.learners.regressor import Regressor
from sktorch._emulation.likelihoods import EmulatedLikelihood
from sktorch._emulation.targets import Residuals, Targets
from sktorch._emulation.umbrella import Umbrella
from sktorch._problem.problem import Problem
from sktorch._problem.space import Frame
from sktorch._types import Array, Rng

_CHUNK = 4_000_000  # floats at once, so that long data need little memory
_ROWS = 160  # points at once, whose kernel with the calls then stays in the cache
_STRAY = 5  # times the median slope; one wild point must not set the mass


@dataclass(frozen=True, eq=False)
class EmulatedPosterior:
    """The prior, times the chance that the model works, times the likelihood with its error.

    Methods take ``points`` (n, d). The learner has k outputs z.
    """

    problem: Problem
    frame: Frame
    targets: Targets
    likelihood: EmulatedLikelihood
    regressor: Regressor
    error: PredictiveError
    feasibility: Feasibility | None = None
    umbrella: Umbrella | None = None  #: which tilts ``log_density`` and its gradient

    def _inputs(self, points: Array) -> Array:
        """The points as the learner sees them, (n, d)."""
        return self.targets.inputs(self.problem.space.snapped(points))

    def _in_chunks(self, function: Callable[[Array], Array], points: Array) -> Array:
        """``function(points)``, a few rows at a time."""
        count = -(-len(points) // min(max(_CHUNK // self.likelihood.width, 1), _ROWS))
        if count < 2:
            return function(points)
        return np.concatenate([function(part) for part in np.array_split(points, count)])

    def predict(self, points: Array) -> Array:
        """The learner's outputs z, (n, k)."""
        return self._in_chunks(lambda u: self.regressor(self._inputs(u))[0], points)

    def variance(self, points: Array) -> Array:
        """Its predictive variance s², (n,)."""
        return self._in_chunks(lambda u: self.regressor.variance(self._inputs(u)), points)

    def expected_error(self, points: Array) -> Array:
        """In the log density, (n,)."""
        return self.error.nats * np.sqrt(self.variance(points))

    def graph(self, points: Array, directions: Array) -> tuple[Array, Array]:
        """z along ``directions`` (k, q), (n, q), and its Jacobian, (n, q, d)."""
        outputs, slopes = self.regressor.jacobian(self.targets.inputs(points), directions)
        return outputs, self.targets.pulled_back(slopes, points[:, None])

    def predicted_log_likelihood(self, points: Array) -> Array:
        """As if the learner were right, (n,)."""
        return self._in_chunks(lambda u: self.likelihood.value(u, self.predict(u)), points)

    def _unpenalized(self, points: Array) -> Array:
        """The log-likelihood without the penalty on a large variance, (n,)."""
        values = self._in_chunks(
            lambda u: self.error.value(self.likelihood, u, self.predict(u)), points
        )
        return np.where(np.isfinite(values), values, -np.inf)

    def log_likelihood(self, points: Array) -> Array:
        """With the error counted as noise, and the penalty on a large variance, (n,)."""
        values = self._unpenalized(points) - self.error.penalty(self.variance(points))
        return np.where(np.isnan(values), -np.inf, values)

    def log_feasible(self, points: Array) -> Array:
        """The log of the probability that the model works, (n,)."""
        if self.feasibility is None:
            return np.zeros(len(points))
        return self.feasibility.log_probability(self._inputs(points))

    def log_density(self, points: Array, beta: float, floor: Array | float = -np.inf) -> Array:
        """At inverse temperature ``beta``, (n,). Below ``floor`` it lacks the costly penalty."""
        total = self.problem.space.log_prior(points, self.frame)
        total += beta * self._unpenalized(points) + self.log_feasible(points)
        total += self.umbrella.log_tilt(points) if self.umbrella else 0
        if (high := total > floor).any():
            total[high] -= beta * self.error.penalty(self.variance(points[high]))
        return np.where(np.isfinite(total), total, -np.inf)

    def gradient(self, points: Array, beta: float) -> Array:
        """Of the log density, (n, d). It leaves the penalty to the accept test."""
        score = self._slopes(points, beta, lambda by_z: by_z)
        score += self.umbrella.gradient(points) if self.umbrella else 0
        space = self.problem.space
        flat = np.isnan(score) | space.discrete  # within one value's interval
        return space.prior_gradient(points, self.frame) + np.where(flat, 0, score)

    def _slopes(self, points: Array, beta: float, instead: Callable[[Array], Array]) -> Array:
        """Of all but the prior, with a function of the gradient by the outputs in its place."""

        def slopes(points: Array) -> Array:
            inputs = self._inputs(points)
            z, pull_back = self.regressor(inputs)
            direct, by_z = self.error.gradients(self.likelihood, points, z)
            by_inputs = beta * pull_back(instead(by_z))
            by_inputs += self.feasibility.gradient(inputs) if self.feasibility else 0
            return beta * direct + self.targets.pulled_back(by_inputs, points)

        return self._in_chunks(slopes, points)

    def mass_factor(self, points: Array, beta: float, rng: Rng) -> Array:
        """For the mass matrix I + mean(g gᵀ), where g gᵀ is on average the rest of the curvature.

        Through residuals, g is a random projection of their Jacobian. The rest is the gradient
        itself, whose square has that mean in equilibrium.
        """

        def projection(by_z: Array) -> Array:
            if not isinstance(self.targets, Residuals):
                return by_z
            return self.error.softened(rng.choice([-1.0, 1.0], by_z.shape)) / np.sqrt(beta)

        at = points[np.arange(max(256, 8 * points.shape[1])) % len(points)]
        return self._factor(self._slopes(at, beta, projection), at, rng)

    def _factor(self, slopes: Array, at: Array, rng: Rng) -> Array:
        """A root (d, d) of the inverse mass matrix, from ``slopes`` (n, d) and the prior's."""
        excess = self.problem.space.prior_gradient(at, self.frame) + at
        slopes = slopes + rng.choice([-1.0, 1.0], (len(at), 1)) * excess
        slopes = np.nan_to_num(slopes, posinf=0, neginf=0)
        size = np.linalg.norm(slopes, axis=1, keepdims=True)
        slopes /= np.maximum(1, size / (_STRAY * max(np.median(size), 1)))
        _, singular, right = np.linalg.svd(np.linalg.qr(np.nan_to_num(slopes), mode="r"))
        return np.ascontiguousarray(right.T / np.sqrt(1 + singular**2 / len(at)))

    def lift(self, points: Array, beta: float, rng: Rng) -> Lift | None:
        """Along the directions in which the residuals at ``points`` vary most."""
        if not isinstance(self.targets, Residuals):
            return None
        z = self.predict(points)
        root = np.sqrt(beta) * self.error.softened(np.eye(z.shape[1]))
        axes = np.linalg.svd((z - z.mean(axis=0)) @ root.T, full_matrices=False)[2]
        rest = self._factor(self._slopes(points, beta, np.zeros_like), points, rng)
        directions = np.ascontiguousarray((axes[: points.shape[1] + 2] @ root).T)
        return fit_lift(self, directions, np.linalg.inv(rest), points)
