"""What the emulated posterior needs of a learner, and a stand-in for those that lack it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol, runtime_checkable

import numpy as np

from sktorch._numerics.multivariate_t import MultivariateT, fit_gaussian
from sktorch._parts.protocols import Predictor
from sktorch._types import Array


@runtime_checkable
class Learned(Protocol):
    def __call__(self, points: Array) -> tuple[Array, Callable[[Array], Array]]: ...

    def variance(self, points: Array) -> Array:
        """s², (n,), by which the covariance of the errors is multiplied."""

    def jacobian(self, points: Array, directions: Array) -> tuple[Array, Array]:
        """The outputs along ``directions`` (k, q), (n, q), and their Jacobian, (n, q, d)."""


@dataclass(frozen=True, eq=False)
class Completed:
    """Any predictor, with a variance that grows quickly beyond the calls that matter."""

    predictor: Predictor
    known: MultivariateT  #: which just holds those calls

    def __call__(self, points: Array) -> tuple[Array, Callable[[Array], Array]]:
        return self.predictor(points)

    def variance(self, points: Array) -> Array:
        return 1 + np.sum(self.known.whiten(points) ** 2, axis=1) ** 4

    def jacobian(self, points: Array, directions: Array) -> tuple[Array, Array]:
        (n, dim), q = points.shape, directions.shape[1]
        outputs, pull_back = self.predictor(np.repeat(points, q, axis=0))
        slopes = pull_back(np.tile(directions.T, (n, 1)))
        return outputs[::q] @ directions, slopes.reshape(n, q, dim)


def enclosing(inputs: Array) -> MultivariateT:
    ellipse = fit_gaussian(inputs)
    radius = np.linalg.norm(ellipse.whiten(inputs), axis=1).max()
    return replace(ellipse, scales=ellipse.scales * radius)
