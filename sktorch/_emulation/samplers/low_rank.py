"""A kernel for very many parameters: tpCN about a reference of low rank.

Along the directions that the data inform, the reference is a t with the emulator's mean and spread.
Across them it is the prior, so the acceptance does not fall as the parameters grow.

Reference: Cui, Law and Marzouk (2016), J. Comput. Phys. 304, 109.
"""

from dataclasses import dataclass

import numpy as np

from sktorch._emulation.learners.ridge import product
from sktorch._numerics.multivariate_t import MultivariateT
from sktorch._types import Array, Rng


@dataclass(frozen=True, eq=False)
class LowRankKernel:
    """Its reference, and its step size."""

    directions: Array  #: (r, d), orthonormal
    reference: MultivariateT  #: along them
    step_size: float = 0.7

    @staticmethod
    def about(directions: Array, draws: Array) -> "LowRankKernel":
        """With the mean and spread of these ``draws`` (n, d) along the ``directions``."""
        along = draws @ directions.T
        rank = len(directions)
        # With more freedom in more dimensions, the t widens its radius by the same modest factor.
        dof = 8.0 + 4 * rank
        reference = MultivariateT(along.mean(axis=0), np.eye(rank), along.std(axis=0), dof)
        return LowRankKernel(directions, reference)

    def propose(self, points: Array, device: object, rng: Rng) -> tuple[Array, Array]:
        """Proposals (n, d) from ``points``, and their Hastings terms (n,)."""
        size = self.step_size
        before = product(device, points, self.directions.T)
        after = self.reference.step(before, size, rng)
        new = np.sqrt(1 - size**2) * points + size * rng.standard_normal(points.shape)
        shift = after - product(device, new, self.directions.T)
        new = new + product(device, shift, self.directions)
        return new, self._log_density(points, before) - self._log_density(new, after)

    def _log_density(self, points: Array, along: Array) -> Array:
        """Of the reference, (n,), at ``points`` whose projections are ``along`` (n, r)."""
        across = np.sum(points**2, axis=1) - np.sum(along**2, axis=1)
        return self.reference.log_density(along) - across / 2
