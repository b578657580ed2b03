"""A tilt toward the tails, so that chains visit a region as often as it matters to a variance.

A plateau with 1% of the mass can hold half of a parameter's variance, as where a hierarchy's spread
goes to zero. Plain chains may pass every check before one of them has entered it. So they sample
p(u) g(u), and each draw has the weight 1 / g. With s the parameters in their own spreads,

    g = 1 + H M / (H + M),   H = c Σ_j s_j⁸ / (s_j⁶ + t⁶).

That is about 1 in the bulk, grows as s² in the tails, and stops at M. c is 1, unless the tails
would then take over half of the chains. This is umbrella sampling.
"""

from dataclasses import dataclass, replace

import numpy as np

from sktorch._types import Array

_ONSET = 250.0  # t⁶ for each parameter, which leaves a Gaussian's mean g near 1.3 at any size
_MOST = 60.0  # M, so that a far mode cannot take all the chains


@dataclass(frozen=True, eq=False)
class Umbrella:
    """Methods take ``points`` (n, d)."""

    centre: Array  #: (d,)
    scale: Array  #: (d,); infinite for a parameter that has no tails
    strength: float = 1.0  #: c

    @staticmethod
    def over(draws: Array, has_tails: Array) -> "Umbrella":
        """For ``draws`` (n, d) of the density, in the coordinates of the mask ``has_tails``."""
        scale = np.where(has_tails, draws.std(axis=0) + 1e-100, np.inf)
        full = Umbrella(draws.mean(axis=0), scale)
        return replace(full, strength=float(1 / max(full._terms(draws)[2].mean(), 1)))

    def _terms(self, points: Array) -> tuple[Array, Array, Array]:
        """s and s⁶ / (s⁶ + t⁶), both (n, d); and H, (n,)."""
        scores = ((points - self.centre) / self.scale).clip(-1e20, 1e20)
        squares = scores * scores
        cubes = squares * squares * squares
        shares = cubes / (cubes + _ONSET * len(self.centre))
        return scores, shares, self.strength * np.einsum("ij,ij->i", squares, shares)

    def log_tilt(self, points: Array) -> Array:
        """log g, (n,)."""
        total = self._terms(points)[2]
        return np.log1p(total * _MOST / (total + _MOST))

    def gradient(self, points: Array) -> Array:
        """Of that, (n, d)."""
        scores, shares, total = self._terms(points)
        by_total = self.strength * _MOST**2 / ((total + _MOST) * (total + _MOST + total * _MOST))
        return by_total[:, None] * scores * shares * (8 - 6 * shares) / self.scale
