"""From the learner's outputs to a log-likelihood and its gradient, for each kind of noise.

Unknown Gaussian noise is tabulated, so that no step visits every datum. Any other noise, or one
that the table misses, is the user's own at the predictions. Its gradient may still be rough: that
lowers the acceptance of trajectories, but does not change their target.
"""

from typing import Protocol

import numpy as np

from sktorch._emulation.noise_table import NoiseTable
from sktorch._emulation.process_table import ProcessTable
from sktorch._emulation.targets import LogLikelihood, Residuals, Targets
from sktorch._numerics.tables import AdditiveTable
from sktorch._problem.noise.discrepant import DiscrepantNoise
from sktorch._problem.noise.gaussian import Noise
from sktorch._problem.noise.general import GeneralNoise
from sktorch._problem.problem import Problem
from sktorch._problem.space import Frame
from sktorch._types import Array

_KNOTS = 49
_NUDGE = 1e-6


class EmulatedLikelihood(Protocol):
    """Methods take ``points`` (n, d) and the learner's outputs ``z`` (n, k) at them."""

    width: int = 1  #: the floats that one point needs, beyond ``z``
    cost: int = 1  #: the time of a gradient of the density, in those of the learner alone

    def value(self, points: Array, z: Array) -> Array:
        """The log-likelihood, (n,)."""

    def gradients(self, points: Array, z: Array) -> tuple[Array | float, Array]:
        """By the points, with ``z`` held fixed, and by ``z``."""


class _Known(EmulatedLikelihood):
    """For Gaussian noise without parameters, which the coordinates have whitened."""

    def __init__(self, problem: Problem, noise: Noise) -> None:
        self.peak = problem.log_jacobian - noise.log_normalizer(len(noise.std))

    def value(self, points: Array, z: Array) -> Array:
        return self.peak - 0.5 * np.einsum("ij,ij->i", z, z)

    def gradients(self, points: Array, z: Array) -> tuple[Array | float, Array]:
        return 0.0, -z


def at_predictions(
    problem: Problem, targets: Residuals, frame: Frame, points: Array, z: Array
) -> Array:
    """The log-likelihood (n,) by the user's own noise, which visits every datum."""
    return problem.score(_located(problem, frame, points), targets.outputs(problem, z))[0]


def _located(problem: Problem, frame: Frame, points: Array) -> Array:
    """Natural values (n, d). The user's noise function must not see a diverged trajectory."""
    values, log_prior = problem.space.locate(points, frame)
    if not np.isfinite(log_prior).all():
        inside = problem.space.draw(1, frame, np.random.default_rng(0))
        values[~np.isfinite(log_prior)] = problem.space.locate(inside, frame)[0]
    return values


class _Untabulated(EmulatedLikelihood):
    """The user's own noise, with the gradient of a table that misses it."""

    def __init__(self, problem: Problem, targets: Residuals, frame: Frame, table: NoiseTable):
        self.setting = problem, targets, frame
        self.table = table
        self.width = max(len(targets.std), table.width)

    def value(self, points: Array, z: Array) -> Array:
        return at_predictions(*self.setting, points, z)

    def gradients(self, points: Array, z: Array) -> tuple[Array | float, Array]:
        return self.table.gradients(points, z)


class _Distribution(EmulatedLikelihood):
    """For any noise with gradients. A table of the natural values carries those to the points."""

    cost = 10

    def __init__(self, problem: Problem, targets: Residuals, frame: Frame, noise: GeneralNoise):
        self.setting = problem, targets, frame
        self.distributions = noise.distributions
        self.width = len(targets.std)
        self.to_residuals = targets.basis.T * targets.std
        self.positive = problem.space.bounds[:, 0] >= 0  # tabulated as logs, so that they stay so

        def tabulated(points: Array) -> Array:
            values = _located(problem, frame, points)
            return np.log(values, out=values, where=self.positive)

        margin = np.ptp(targets.draws, axis=0) / 4 + 1e-9
        ends = targets.draws.min(axis=0) - margin, targets.draws.max(axis=0) + margin
        self.table = AdditiveTable(tabulated, np.linspace(*ends, _KNOTS))

    def value(self, points: Array, z: Array) -> Array:
        return at_predictions(*self.setting, points, z)

    def gradients(self, points: Array, z: Array) -> tuple[Array | float, Array]:
        problem, targets, _ = self.setting
        values, pull_back = self.table(points)
        values = np.exp(values, out=values, where=self.positive)
        by_values, by_outputs = self.distributions.gradients(values, targets.outputs(problem, z))
        by_z = by_outputs[:, problem.columns] @ self.to_residuals.T
        if targets.gaps is not None:
            by_z += by_outputs[:, problem.gaps] @ np.nan_to_num(targets.gaps[:-1]).T
        return pull_back(by_values * np.where(self.positive, values, 1)), by_z


class _Discrepant(EmulatedLikelihood):
    """For a discrepancy that has no table. The noise's own coordinates take finite differences."""

    cost = 10

    def __init__(self, problem: Problem, targets: Residuals, frame: Frame, noise: DiscrepantNoise):
        self.setting = problem, targets, frame
        self.noise = noise
        self.width = len(targets.std) * (1 + len(problem.noise_coordinates))
        self.to_residuals = targets.in_natural_units(problem)

    def value(self, points: Array, z: Array) -> Array:
        return at_predictions(*self.setting, points, z)

    def gradients(self, points: Array, z: Array) -> tuple[Array | float, Array]:
        problem, targets, frame = self.setting
        own = problem.noise_coordinates
        steps = _NUDGE * np.vstack([np.zeros(points.shape[1]), np.eye(points.shape[1])[own]])
        values = _located(problem, frame, np.concatenate(points + steps[:, None]))
        outputs = targets.outputs(problem, z)
        scores = problem.score(values, np.tile(outputs, (len(steps), 1)))[0].reshape(len(steps), -1)
        by_points = np.zeros(points.shape)
        by_points[:, own] = (scores[1:] - scores[0]).T / _NUDGE
        return by_points, self.noise.gradient(values[: len(z)], outputs) @ self.to_residuals.T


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
    if isinstance(targets, LogLikelihood):
        return _Plain(targets)
    if noise.known:
        return _Known(problem, noise.known)
    if isinstance(noise, DiscrepantNoise):
        if noise.sides.any() or noise.base.keeps_replicates or not targets.is_tabulated:
            return _Discrepant(problem, targets, frame, noise)
        return ProcessTable(problem, targets, lambda points: _located(problem, frame, points))
    if isinstance(noise, GeneralNoise) and not (problem.noise_structure and targets.is_tabulated):
        return _Distribution(problem, targets, frame, noise)
    table = NoiseTable(problem, targets, lambda points: problem.space.locate(points, frame))
    if targets.is_tabulated and table.is_whole:
        return table
    return _Untabulated(problem, targets, frame, table)
