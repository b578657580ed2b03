"""The emulator's error: as its density allows for it, and as fresh calls have measured it.

The error at u is taken to be N(0, s²(u) Σ), where s² is the predictive variance. The part that is
typical of the population counts as noise. Along an axis of Σ on which that is t times the noise's
variance, a residual weighs 1 / (1 + t) times as much. So the emulated posterior is wide while
little is known, and narrows by itself as calls come in. Where s is far above typical, and the error
to expect is several nats, a penalty lowers the density, since a learner invents modes there.

Letting t follow s(u) from point to point would need no penalty. But that density has spikes at the
calls, and where no parameters fit the data well, it concentrates where s is largest.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sktorch._emulation.likelihoods import EmulatedLikelihood
from sktorch._types import Array, Rng

_COUNTED = 0.1  # of the typical variance, so that the population gains on its last calls
_NEGLIGIBLE = 1e-8  # of the noise's variance
_REMOTE = 100  # times the typical variance
_HARMLESS = 5.0  # nats
_PENALTY = 3.0  # nats for each multiple of that error: a learner seldom errs by more
_MISCALIBRATED = 2.0  # an error so far beyond its allowance will not stop at a widened one either


@dataclass(frozen=True, eq=False)
class FreshErrors:
    """At the latest calls that a fit had not seen. The defaults stand for none."""

    rmse: float = np.inf  #: in units of the noise; in nats for a plain log-likelihood
    calibration: float = np.inf  #: their size, over what the fit allowed for
    standardized: Array | None = None  #: (n, k), each over its predictive sd
    scale: float = 1.0  #: their size, over what the learner itself had claimed

    @property
    def is_calibrated(self) -> bool:
        """Whether counting the fit's error as noise makes its samples safe to use."""
        return self.calibration < _MISCALIBRATED

    @property
    def failed_checks(self) -> list[str]:
        """Why it does not, for the user."""
        if not np.isfinite(self.calibration):
            return ["No fresh calls have tested the emulator yet."]
        message = (
            f"At the latest calls the emulator's error was {self.calibration:.2g} times what it "
            "allowed for, so its samples may be wrong."
        )
        return [] if self.is_calibrated else [message]


@dataclass(frozen=True, eq=False)
class PredictiveError:
    """Methods take the learner's outputs ``z`` (n, k)."""

    nats: float  #: the error to expect in the log density, where s² is 1
    typical: float  #: s², over the last population
    axes: Array  #: (k, r), of Σ, over the outputs in units of the noise
    kept: Array  #: (r,), 1 / (1 + t)
    sensitivity: Array  #: (k,), from the outputs to those units
    anchor: Array  #: (k,), the best call's outputs, toward which others are shrunk
    temperature: float = (
        1.0  #: a log-likelihood has no residuals, so its error acts as a temperature
    )

    @staticmethod
    def of(
        errors: Array, typical: float, sensitivity: Array, anchor: Array, pull: Array
    ) -> "PredictiveError":
        """The rows of ``errors`` have the second moment Σ. ``pull`` is the anchor's gradient."""
        _, singular, axes = np.linalg.svd(errors * sensitivity, full_matrices=False)
        variances = singular**2 / len(errors)
        nats = np.sqrt(variances @ (1 + (axes @ (pull / sensitivity)) ** 2)) + 1e-100
        # Axes on which the error is negligible would only slow every step.
        count = max(np.sum(typical * variances > _NEGLIGIBLE), 1)
        kept = 1 / (1 + _COUNTED * typical * variances[:count])
        return PredictiveError(
            float(nats), typical, np.ascontiguousarray(axes[:count].T), kept, sensitivity, anchor
        )

    @staticmethod
    def of_log_likelihood(nats: float, typical: float) -> "PredictiveError":
        """For a plain log-likelihood, whose error is ``nats`` where s² is 1."""
        temperature = np.sqrt(1 + typical * nats**2)
        one = np.ones(1)
        return PredictiveError(
            nats, typical, np.zeros((1, 0)), np.zeros(0), one, one, float(temperature)
        )

    def in_full(self, typical: float, temperature: float) -> "PredictiveError":
        """With the whole error counted as noise, at this s², and at least this ``temperature``."""
        # That temperature multiplies the noise, but not the error again.
        ratios = (1 / self.kept - 1) / _COUNTED * typical / self.typical / temperature
        temperature = max(
            temperature, self.temperature, 1 if self.kept.size else 1 + typical * self.nats**2
        )
        return replace(self, typical=typical, kept=1 / (1 + ratios), temperature=temperature)

    def penalty(self, variance: Array) -> Array:
        """The nats (n,) by which the density is lowered where s² is this ``variance``."""
        if self.kept.size:
            reach = max(_REMOTE * self.typical, (_HARMLESS / self.nats) ** 2)
        else:  # the error of a log-likelihood changes the density, not only where the ridge runs
            reach = (2 * self.temperature / self.nats) ** 2
        return _PENALTY * (np.sqrt(1 + (variance / reach) ** 2) ** 0.5 - 1)

    @cached_property
    def _maps(self) -> tuple[Array, Array]:
        """From z to its likeliest errors along the axes, (k, r); and from those to z, (r, k)."""
        onto = self.sensitivity[:, None] * self.axes * (1 - self.kept)
        return onto, self.axes.T / self.sensitivity

    def _shrunk(self, z: Array) -> tuple[Array, Array]:
        """The likeliest true outputs, and the errors along the axes that lead to them."""
        onto, back = self._maps
        errors = (z - self.anchor) @ onto
        return z - errors @ back, errors

    def drawn(self, z: Array, rng: Rng) -> Array:
        """True outputs, given these and the data."""
        onto, back = self._maps
        errors = z @ onto
        errors += np.sqrt(1 - self.kept) * rng.standard_normal(errors.shape)
        return z - errors @ back

    @cached_property
    def _precisions(self) -> Array:
        """Of the error along each axis, 1 / t, (r,)."""
        return self.kept / (1 - self.kept + 1e-300)

    def value(self, likelihood: EmulatedLikelihood, points: Array, z: Array) -> Array:
        """The log-likelihood (n,), with the likeliest error; for Gaussian noise, its marginal."""
        shrunk, errors = self._shrunk(z)
        return (
            likelihood.value(points, shrunk) - errors**2 @ self._precisions / 2
        ) / self.temperature

    def gradients(
        self, likelihood: EmulatedLikelihood, points: Array, z: Array
    ) -> tuple[Array | float, Array]:
        """Of ``value``: by the points (n, d) with ``z`` held fixed, and by ``z``."""
        shrunk, errors = self._shrunk(z)
        direct, by_shrunk = likelihood.gradients(points, shrunk)
        onto, back = self._maps
        by_z = by_shrunk - (by_shrunk @ back.T + errors * self._precisions) @ onto.T
        return direct / self.temperature, by_z / self.temperature

    def softened(self, vectors: Array) -> Array:
        """Rows in units of the noise, times the root of the likelihood's curvature."""
        lost = vectors @ self.axes * (1 - np.sqrt(self.kept))
        return (vectors - lost @ self.axes.T) * self.sensitivity / np.sqrt(self.temperature)
