"""Noise with any distribution, and a log-likelihood that comes without data."""

import warnings
from typing import Protocol

import numpy as np

from sktorch._errors import ArgumentError, SktorchWarning
from sktorch._problem.noise.gaussian import Noise
from sktorch._problem.noise.protocol import NoiseModel, Observed
from sktorch._types import Array, Rng


class Distributions(Protocol):
    """The data's distribution at natural ``values`` (n, d) and ``predictions`` (n, size)."""

    sees_missing: bool  #: whether it may depend on the predictions at missing data

    def check(self, values: Array) -> None:
        """Raise if the user's function is faulty."""

    def log_likelihood(self, values: Array, predictions: Array) -> Array:
        """Of the data, (n,)."""

    def gradients(self, values: Array, predictions: Array) -> tuple[Array, Array]:
        """Of the log-likelihood, by the values and by the predictions."""

    def attribute(self, name: str, values: Array, predictions: Array) -> Array:
        """Such as ``mean`` or ``is_count``, or how far it is ``outside`` a range, (n, m).

        Not finite where there is none.
        """

    def standardized(self, values: Array, predictions: Array) -> tuple[Array, Array]:
        """As ``NoiseModel`` gives them, for K ``predictions`` at each of the ``values``."""

    def replicates(self, values: Array, predictions: Array, rng: Rng) -> Array:
        """One draw of the data at each point, (n, m)."""

    def drawn(self, place: int, values: Array, predictions: Array, rng: Rng) -> Array | None:
        """As ``NoiseModel`` gives them."""

    def families(self, values: Array) -> set[str]:
        """The names of the distributions. That of a joint one begins with "joint"."""


class GeneralNoise(NoiseModel):
    """A sample keeps one draw of the data, (n, m)."""

    keeps_replicates = True

    def __init__(self, observed: Observed, distributions: Distributions) -> None:
        super().__init__(observed)
        self.distributions = distributions
        self.sees_missing = distributions.sees_missing

    def check(self, values: Array) -> None:
        self.distributions.check(values)

    def score(self, values: Array, outputs: Array, rng: Rng | None) -> tuple[Array, Array]:
        observed = self.observed
        failed = observed.failed(outputs)
        predictions = outputs[:, : observed.n_outputs].copy()
        predictions[np.ix_(failed, observed.columns)] = observed.data  # the user's code sees no NaN
        log_likelihood = self.distributions.log_likelihood(values, predictions)
        log_likelihood = np.where(failed, -np.inf, log_likelihood)
        if rng is None:
            return log_likelihood, np.zeros((len(values), 0))
        replicates = np.full((len(values), len(observed.data)), np.nan)
        if (alive := np.isfinite(log_likelihood)).any():
            replicates[alive] = self.distributions.replicates(
                values[alive], predictions[alive], rng
            )
        return log_likelihood, replicates

    def log_likelihood(self, values: Array, outputs: Array) -> Array:
        found = self.score(values, outputs, None)[0]
        if (alive := np.isfinite(found)).any():
            predictions = outputs[alive, : self.observed.n_outputs]
            outside = self.distributions.attribute("outside", values[alive], predictions)
            found[alive] = np.where(np.any(outside > 0, axis=1), -np.inf, found[alive])
        return found

    def levels(self, values: Array, outputs: Array) -> Array:
        std = self.distributions.attribute("stddev", values, outputs)
        if np.isfinite(np.median(std, axis=0)).all():
            return std
        return self.distributions.attribute("scale", values, outputs)  # a Cauchy has only that

    def typical(self, values: Array, outputs: Array) -> Noise:
        return Noise.median_of(self.levels(values, outputs), len(self.observed.data))

    def standardized(self, values: Array, outputs: Array) -> tuple[Array, Array]:
        return self.distributions.standardized(values, outputs[:, : self.observed.n_outputs])

    def mean_residuals(self, values: Array, outputs: Array) -> Array | None:
        mean = self.distributions.attribute("mean", values, outputs)
        std = self.distributions.attribute("stddev", values, outputs)
        has_moments = np.isfinite(mean).all() and np.isfinite(np.median(std, axis=0)).all()
        return mean - self.observed.data if has_moments else None

    def moments(self, values: Array, outputs: Array) -> tuple[Array, Array]:
        predictions = outputs[:, : self.observed.n_outputs]
        mean = self.distributions.attribute("mean", values, predictions)
        std = self.distributions.attribute("stddev", values, predictions)
        # A count is a rounded number. Without that, a rate of 0 would give a 0 infinite density.
        rounding = self.distributions.attribute("is_count", values[:1], predictions[:1]) / 12**0.5
        return mean - self.observed.data, np.hypot(std, np.nan_to_num(rounding))

    def check_moments(self, values: Array) -> None:
        families = self.distributions.families(values)
        if joint := [name for name in families if name.startswith("joint")]:
            raise ArgumentError(
                f"A discrepancy needs independent noise, but noise gives a {joint[0]}. Give a "
                "known covariance as noise_cov, or let the discrepancy take its place."
            )
        outputs = np.zeros((len(values), self.observed.n_outputs))
        outputs[:, self.observed.columns] = np.abs(self.observed.data) + 1
        others = sorted(families - {"Normal"})
        if others and not np.isfinite(self.moments(values, outputs)[1]).all(axis=1).any():
            raise ArgumentError(
                f"A discrepancy needs noise with a mean and a variance, which this {others[0]} "
                "lacks. Use Normal, or StudentT with more than 2 degrees of freedom."
            )
        if others:
            warnings.warn(
                f"Beside a discrepancy, {' and '.join(others)} noise counts as normal noise with "
                "the same mean and variance.",
                SktorchWarning,
                stacklevel=2,
            )

    def measured(self, values: Array, outputs: Array, rng: Rng) -> Array:
        return self.distributions.replicates(values, outputs[:, : self.observed.n_outputs], rng)

    def has_ranges(self, values: Array) -> bool:
        return "Uniform" in self.distributions.families(values)

    def drawn(self, place: int, values: Array, predictions: Array, rng: Rng) -> Array | None:
        return self.distributions.drawn(place, values, predictions, rng)

    def gradient(self, values: Array, outputs: Array) -> Array:
        """Of the log-likelihood, by the predictions of the observed data, (n, m)."""
        predictions = outputs[:, : self.observed.n_outputs]
        return self.distributions.gradients(values, predictions)[1][:, self.observed.columns]


class PlainLogLikelihood(NoiseModel):
    """The model's one output is the log-likelihood. Its errors are measured in nats."""

    def score(self, values: Array, outputs: Array, rng: Rng | None) -> tuple[Array, Array]:
        return outputs[:, 0], np.zeros((len(values), 0))

    def levels(self, values: Array, outputs: Array) -> Array:
        return np.ones((1, 1))

    def typical(self, values: Array, outputs: Array) -> Noise:
        return Noise(np.ones(1))

    def mean_residuals(self, values: Array, outputs: Array) -> None:
        return None

    def fingerprint(self, values: Array, width: int) -> list[Array]:
        return []
