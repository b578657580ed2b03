"""A cheap look for the directions in which whitened particles are not Gaussian.

To leading order, a Gaussian fit loses |T|²/12 nats to the third-moment tensor T. Squares are
estimated as products over two independent halves of the particles, so that noise, which would swamp
them in high dimension, averages to zero.
"""

import numpy as np

from sktorch._numerics.multivariate_t import fit_gaussian
from sktorch._types import Array

_MAX_ROWS = 640  # per half; the cost is their square


class Screening:
    """Takes rows (n, d), of which related ones are neighbours. Directions are whitened columns."""

    def __init__(self, points: Array) -> None:
        self.gaussian = fit_gaussian(points)
        white = self.gaussian.whiten(points[:: -(-len(points) // (2 * _MAX_ROWS))])
        self.halves = [half - half.mean(axis=0) for half in np.array_split(white.clip(-6, 6), 2)]
        first, second = self.halves
        # Taking out the two squared lengths removes noise, and no signal.
        coupling = (first @ second.T) ** 2 - np.sum(first**2, 1)[:, None] - np.sum(second**2, 1)
        influence = first.T @ coupling @ second / (12 * coupling.size)
        self.influence = (influence + influence.T) / 2

    def coordinates(self) -> Array:
        directions = (self.gaussian.axes * self.gaussian.scales).T
        return directions / np.linalg.norm(directions, axis=0)

    def natural_axes(self) -> Array:
        """The principal axes of the particles, and those of their third moments."""
        return np.hstack([np.eye(len(self.influence)), np.linalg.eigh(self.influence)[1][:, -3:]])

    def skewness(self, directions: Array) -> Array:
        """The nats lost to third moments that involve each direction."""
        return np.sum(directions * (self.influence @ directions), axis=0)

    def marginal(self, directions: Array) -> Array:
        """Roughly, the nats lost to the shape of the distribution along each direction alone.

        Separate modes and hard edges make the excess kurtosis negative. Heavy tails make it
        positive, and do not count: the kernel has those itself.
        """
        views = [half @ directions for half in self.halves]
        views = [view / view.std(axis=0) for view in views]
        skews = [np.mean(view * view * view, axis=0) for view in views]
        flats = [np.minimum(np.mean((view * view) ** 2, axis=0) - 3, 0) for view in views]
        return np.nan_to_num(skews[0] * skews[1] / 12 + flats[0] * flats[1] / 6)
