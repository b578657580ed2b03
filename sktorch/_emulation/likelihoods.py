"""From the learner's outputs to a log-likelihood and its gradient, for each kind of noise.

The value always uses the user's own noise. The gradient uses a table of it: a rough gradient lowers
the acceptance of trajectories, but does not change their target.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from sktorch._emulation.targets import LogLikelihood, Residuals, Targets
from sktorch._numerics.tables import AdditiveTable
from sktorch._problem.noise.covariances import UnknownCovariance
from sktorch._problem.noise.gaussian import Noise
from sktorch._problem.noise.general import GeneralNoise
from sktorch._problem.noise.levels import Levels, UnknownLevels
from sktorch._problem.problem import Problem
from sktorch._problem.space import Frame
from sktorch._types import Array

Locate = Callable[[Array], Array]


class EmulatedLikelihood:
    """Methods take ``points`` (n, d) and the learner's outputs ``z`` (n, k) at them."""

    width = 1  #: the floats that one point needs, beyond ``z``
    cost = 1  #: the time of a gradient of the density, in those of the learner alone

    def value(self, points: Array, z: Array) -> Array:
        """The log-likelihood, (n,)."""
        raise NotImplementedError

    def gradients(self, points: Array, z: Array) -> tuple[Array | float, Array]:
        """By the points, with ``z`` held fixed, and by ``z``."""
        raise NotImplementedError


class _Known(EmulatedLikelihood):
    """For Gaussian noise without parameters, which the coordinates have whitened."""

    def __init__(self, problem: Problem, noise: Noise) -> None:
        self.peak = problem.log_jacobian - noise.log_normalizer(len(noise.std))

    def value(self, points: Array, z: Array) -> Array:
        return self.peak - 0.5 * np.einsum("ij,ij->i", z, z)

    def gradients(self, points: Array, z: Array) -> tuple[Array | float, Array]:
        return 0.0, -z


class _Grouped(EmulatedLikelihood):
    """Each group's residuals matter only by their length, which the coordinates give."""

    def __init__(
        self, problem: Problem, levels: Levels, targets: Residuals, locate: Locate
    ) -> None:
        _, first, self.counts = np.unique(targets.groups, return_index=True, return_counts=True)
        self.owners = targets.owners
        self.width = len(targets.std)
        self.membership = 1.0 * (targets.owners[:, None] == np.arange(len(first)))
        self.peak = problem.log_jacobian - Noise(targets.std).log_normalizer(self.width)

        def log_levels(points: Array) -> Array:
            std = np.broadcast_to(levels(locate(points)), (len(points), self.width))
            return np.log(std[:, first] / targets.std[first])

        self.log_levels = log_levels
        self.table = AdditiveTable(log_levels, targets.knots)

    def value(self, points: Array, z: Array) -> Array:
        logs = self.log_levels(points)
        squares = np.sum(z**2 @ self.membership * np.exp(-2 * logs), axis=1)
        return self.peak - 0.5 * squares - logs @ self.counts

    def gradients(self, points: Array, z: Array) -> tuple[Array | float, Array]:
        logs, pull_back = self.table(points)
        pull = z * np.exp(-2 * logs)[:, self.owners]
        return pull_back((z * pull) @ self.membership - self.counts), -pull


class _OnPredictions(EmulatedLikelihood):
    """For noise that needs every datum's prediction."""

    def __init__(self, problem: Problem, noise: Any, targets: Residuals, locate: Locate) -> None:
        self.problem = problem
        self.noise = noise
        self.targets = targets
        self.locate = locate
        self.width = len(targets.std)
        self.to_residuals = targets.basis.T * targets.std
        self.table = AdditiveTable(self._tabulated, targets.knots)

    def _tabulated(self, points: Array) -> Array:
        """What the gradient needs of the noise at ``points`` (n, d), (n, c)."""
        raise NotImplementedError

    def value(self, points: Array, z: Array) -> Array:
        return self.problem.score(self.locate(points), self.targets.outputs(self.problem, z))[0]


class _Independent(_OnPredictions):
    """For independent Gaussian noise. The table holds the log of each datum's level."""

    def _tabulated(self, points: Array) -> Array:
        return np.log(np.broadcast_to(self.noise(self.locate(points)), (len(points), self.width)))

    def gradients(self, points: Array, z: Array) -> tuple[Array | float, Array]:
        logs, pull_back = self.table(points)
        residuals = z @ self.to_residuals
        pull = residuals * np.exp(-2 * logs)
        return pull_back(residuals * pull - 1), -pull @ self.to_residuals.T


class _Correlated(_OnPredictions):
    """The table holds the log of the overall level, and the precision of z at unit level."""

    def _tabulated(self, points: Array) -> Array:
        k = len(self.to_residuals)
        rows = np.full((len(points), 1 + k * k), np.nan)
        self.width = 4 * k * k
        for row, values in zip(rows, self.locate(points), strict=True):
            if noise := self.noise.at(values):
                m = len(noise.std)
                row[0] = noise.log_normalizer(m) / m
                white = noise.whiten(self.to_residuals) * np.exp(row[0])
                row[1:] = (white @ white.T).ravel()
        return rows

    def gradients(self, points: Array, z: Array) -> tuple[Array | float, Array]:
        rows, pull_back = self.table(points)
        n, k = z.shape
        scaled = z * np.exp(-2 * rows[:, :1])
        pull = np.einsum("nij,nj->ni", rows[:, 1:].reshape(n, k, k), scaled)
        by_level = np.sum(z * pull, axis=1) - len(self.targets.std)
        by_precision = -0.5 * (z[:, :, None] * scaled[:, None]).reshape(n, -1)
        return pull_back(np.column_stack([by_level, by_precision])), -pull


class _Distribution(_OnPredictions):
    """The table holds the natural values, with positive ones as logs so that they stay so."""

    cost = 10

    def _tabulated(self, points: Array) -> Array:
        values = self.locate(points)
        return np.log(values, out=values, where=self.problem.space.bounds[:, 0] >= 0)

    def gradients(self, points: Array, z: Array) -> tuple[Array | float, Array]:
        values, pull_back = self.table(points)
        positive = self.problem.space.bounds[:, 0] >= 0
        values = np.exp(values, out=values, where=positive)
        problem = self.problem
        gaps = self.targets.gaps
        by_values, by_outputs = self.noise.gradients(values, self.targets.outputs(problem, z))
        by_z = by_outputs[:, problem.columns] @ self.to_residuals.T
        if gaps is not None:
            by_z += by_outputs[:, problem.gaps] @ np.nan_to_num(gaps[:-1]).T
        return pull_back(by_values * np.where(positive, values, 1)), by_z


class _Plain(EmulatedLikelihood):
    """Undoes the compression of a learned log-likelihood."""

    def __init__(self, targets: LogLikelihood) -> None:
        self.targets = targets

    def _depths(self, points: Array, z: Array) -> Array:
        """The compressed log-likelihood, in units of the compression's scale, (n,)."""
        targets = self.targets
        return (z[:, 0] + targets.quadratic(targets.inputs(points))) / targets.depth

    def value(self, points: Array, z: Array) -> Array:
        targets = self.targets
        # No call bears out a value above the best, so the penalty must outgrow it.
        depths = self._depths(points, z)
        expanded = np.where(depths < 0, np.sinh(depths), np.arcsinh(depths))
        return targets.top + targets.depth * expanded / targets.beta

    def gradients(self, points: Array, z: Array) -> tuple[Array | float, Array]:
        targets = self.targets
        depths = self._depths(points, z)[:, None]
        by_z = np.where(depths < 0, np.cosh(depths), (1 + depths**2) ** -0.5) / targets.beta
        by_inputs = targets.slope + targets.inputs(points) @ targets.curvature
        return targets.pulled_back(by_z * by_inputs, points), by_z


def emulated_likelihood(problem: Problem, targets: Targets, frame: Frame) -> EmulatedLikelihood:
    """The one for this problem's kind of noise."""
    noise = problem.noise
    space = problem.space

    def locate(points: Array) -> Array:
        """The user's noise function must not see a diverged trajectory."""
        values, log_prior = space.locate(points, frame)
        if not np.isfinite(log_prior).all():
            inside = space.draw(1, frame, np.random.default_rng(0))
            values[~np.isfinite(log_prior)] = space.locate(inside, frame)[0]
        return values

    if isinstance(targets, LogLikelihood):
        return _Plain(targets)
    if noise.known:
        return _Known(problem, noise.known)
    if isinstance(noise, UnknownLevels):
        kind = _Grouped if len(targets.groups) else _Independent
        return kind(problem, noise.levels_at, targets, locate)
    if isinstance(noise, UnknownCovariance):
        return _Correlated(problem, noise.covariances, targets, locate)
    assert isinstance(noise, GeneralNoise)
    return _Distribution(problem, noise.distributions, targets, locate)
