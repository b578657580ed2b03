"""What the emulated posterior needs of a learner, and a stand-in for those that lack it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol, runtime_checkable

import numpy as np

from sktorch._numerics.multivariate_t import MultivariateT, fit_gaussian
from sktorch._parts.protocols import Predictor
from sktorch._types import Array


@runtime_checkable
class Regressor(Protocol):
    """A learned function from ``points`` (n, d) to k outputs."""

    def __call__(self, points: Array) -> tuple[Array, Callable[[Array], Array]]:
        """The outputs (n, k), and a map from gradients by them to gradients by the points."""

    def variance(self, points: Array) -> Array:
        """s², (n,), by which the covariance of the errors is multiplied."""

    def jacobian(self, points: Array, directions: Array) -> tuple[Array, Array]:
        """The outputs along ``directions`` (k, q), (n, q), and their Jacobian, (n, q, d)."""


@dataclass(frozen=True, eq=False)
class CompletedRegressor:
    """Any predictor, with a variance that grows quickly beyond the calls that matter."""

    predictor: Predictor
    region: MultivariateT  #: which just holds those calls

    def __call__(self, points: Array) -> tuple[Array, Callable[[Array], Array]]:
        """As the predictor gives them."""
        return self.predictor(points)

    def variance(self, points: Array) -> Array:
        """About 1 within the region, and the eighth power of the distance beyond it, (n,)."""
        return 1 + np.sum(self.region.whiten(points) ** 2, axis=1) ** 4

    def jacobian(self, points: Array, directions: Array) -> tuple[Array, Array]:
        """As in ``Regressor``, by one vector-Jacobian product for each direction."""
        n, dim = points.shape
        q = directions.shape[1]
        outputs, pull_back = self.predictor(np.repeat(points, q, axis=0))
        slopes = pull_back(np.tile(directions.T, (n, 1)))
        return outputs[::q] @ directions, slopes.reshape(n, q, dim)


def enclosing(inputs: Array) -> MultivariateT:
    """A Gaussian whose ellipsoid of unit radius just holds the ``inputs`` (n, d)."""
    gaussian = fit_gaussian(inputs)
    radius = np.linalg.norm(gaussian.whiten(inputs), axis=1).max()
    return replace(gaussian, scales=gaussian.scales * radius)
