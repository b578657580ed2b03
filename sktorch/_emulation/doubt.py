"""How unsure the emulator is: the one statement that both the density and the choice of calls use.

Its error at u is taken to be N(0, s²(u) Σ). The part that is typical of the population counts as
noise. Along an axis of Σ on which that is t times the noise's variance, a residual weighs
1 / (1 + t) times as much. So the emulated posterior is wide while little is known, and narrows by
itself as calls come in. Where s is far above typical, and the error to expect is several nats, the
density is lowered in proportion, since a learner invents modes there.

Letting t follow s(u) from point to point would need no such caution. But that density has spikes at
the calls, and where no parameter fits the data well, it flees to wherever doubt excuses the misfit.
"""

from dataclasses import dataclass, replace

import numpy as np

from sktorch._emulation.likelihoods import EmulatedLikelihood
from sktorch._types import Array, Rng

_COUNTED = 0.1  # of the typical variance, so that the population gains on its last calls
_REMOTE = 100  # times the typical variance
_HARMLESS = 5.0  # nats
_CAUTION = 3.0  # nats for each multiple of that error: a learner seldom errs by more


@dataclass(frozen=True, eq=False)
class Doubt:
    """Methods take the learner's outputs ``z`` (n, k)."""

    nats: float  #: the error to expect in the log density, where s² is 1
    typical: float  #: s², over the last population
    axes: Array  #: (k, r), of Σ, over the outputs in units of the noise
    kept: Array  #: (r,), 1 / (1 + t)
    sensitivity: Array  #: (k,), from the outputs to those units
    anchor: Array  #: (k,), the best call's outputs, toward which others are shrunk
    heat: float = 1.0  #: a log-likelihood has no residuals, so its error acts as a temperature

    @staticmethod
    def of(
        misses: Array, typical: float, sensitivity: Array, anchor: Array, pull: Array
    ) -> "Doubt":
        """The rows of ``misses`` have the second moment Σ. ``pull`` is the anchor's gradient."""
        _, singular, axes = np.linalg.svd(misses * sensitivity, full_matrices=False)
        variances = singular**2 / len(misses)
        nats = np.sqrt(variances @ (1 + (axes @ (pull / sensitivity)) ** 2)) + 1e-100
        kept = 1 / (1 + _COUNTED * typical * variances)
        return Doubt(float(nats), typical, np.ascontiguousarray(axes.T), kept, sensitivity, anchor)

    @staticmethod
    def of_log_likelihood(nats: float, typical: float) -> "Doubt":
        heat, one = np.sqrt(1 + typical * nats**2), np.ones(1)
        return Doubt(nats, typical, np.zeros((1, 0)), np.zeros(0), one, one, float(heat))

    def in_full(self, typical: float, heat: float) -> "Doubt":
        """With the whole error counted as noise, at this s², and at least this ``heat``."""
        # That heat multiplies the noise, but not the error again.
        ratios = (1 / self.kept - 1) / _COUNTED * typical / self.typical / heat
        heat = max(heat, self.heat, 1 if self.kept.size else 1 + typical * self.nats**2)
        return replace(self, typical=typical, kept=1 / (1 + ratios), heat=heat)

    def caution(self, variance: Array) -> Array:
        if self.kept.size:
            reach = max(_REMOTE * self.typical, (_HARMLESS / self.nats) ** 2)
        else:  # the error of a log-likelihood changes heights, not only where the ridge runs
            reach = (2 * self.heat / self.nats) ** 2
        return _CAUTION * (np.sqrt(1 + (variance / reach) ** 2) ** 0.5 - 1)

    def _shrunk(self, z: Array) -> tuple[Array, Array]:
        """The likeliest true outputs, and the errors along the axes that lead to them."""
        errors = (z - self.anchor) * self.sensitivity @ self.axes * (1 - self.kept)
        return z - errors @ self.axes.T / self.sensitivity, errors

    def drawn(self, z: Array, rng: Rng) -> Array:
        """True outputs, given these and the data."""
        errors = z * self.sensitivity @ self.axes * (1 - self.kept)
        errors += np.sqrt(1 - self.kept) * rng.standard_normal(errors.shape)
        return z - errors @ self.axes.T / self.sensitivity

    @property
    def _precisions(self) -> Array:
        return self.kept / (1 - self.kept + 1e-300)

    def value(self, likelihood: EmulatedLikelihood, points: Array, z: Array) -> Array:
        shrunk, errors = self._shrunk(z)
        return (likelihood.value(points, shrunk) - errors**2 @ self._precisions / 2) / self.heat

    def gradients(
        self, likelihood: EmulatedLikelihood, points: Array, z: Array
    ) -> tuple[Array | float, Array]:
        shrunk, errors = self._shrunk(z)
        direct, by_shrunk = likelihood.gradients(points, shrunk)
        lost = by_shrunk / self.sensitivity @ self.axes * (1 - self.kept) + errors * self.kept
        return direct / self.heat, (by_shrunk - lost @ self.axes.T * self.sensitivity) / self.heat

    def softened(self, vectors: Array) -> Array:
        """Rows in units of the noise, times the root of the likelihood's curvature."""
        lost = vectors @ self.axes * (1 - np.sqrt(self.kept))
        return (vectors - lost @ self.axes.T) * self.sensitivity / np.sqrt(self.heat)
