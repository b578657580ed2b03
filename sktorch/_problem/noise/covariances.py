"""Gaussian noise whose covariance depends on the parameters."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sktorch._errors import ArgumentError
from sktorch._problem.data import DataSet
from sktorch._problem.model import Model
from sktorch._problem.noise.gaussian import IndefiniteError, Noise, dense_noise
from sktorch._problem.noise.protocol import NoiseModel, Observed
from sktorch._types import Array, Rng


def covariance_at(given: Any, part: DataSet, model: Model, values: Array) -> Array:
    """At one point (d,), so that only one matrix is held at a time."""
    if not callable(given):
        return part.covariance(given, "noise_cov")
    cov = (
        given(model.argument(values[None]))[0] if model.vectorize else given(model.argument(values))
    )
    return part.covariance(cov, "The result of noise_cov")


class Covariances:
    """Correlated noise. A matrix that is not positive definite means zero likelihood."""

    def __init__(self, at: Callable[[Array], Array], model: Model, observed: Array) -> None:
        self._at, self._model, self._observed = at, model, observed

    def at(self, values: Array) -> Noise | None:
        try:
            return dense_noise(self._at(values), self._observed)
        except IndefiniteError:
            return None

    def standardized(self, values: Array, residuals: Array) -> tuple[Array, Array]:
        """As ``NoiseModel`` gives them, for ``residuals`` (K, m)."""
        white = np.full((len(values), *residuals.shape), np.nan)
        log_scales = white[:, 0].copy()
        for k, row in enumerate(values):
            if (noise := self.at(row)) and noise.factor is not None:
                white[k] = noise.whiten(residuals)
                log_scales[k] = np.log(noise.std * np.diag(noise.factor))
        return white, log_scales

    def first_valid(self, values: Array) -> Noise:
        for row in values:
            if noise := self.at(row):
                return noise
        raise ArgumentError(
            f"noise_cov is not positive definite at any of {len(values)} points, such as "
            f"{self._model.describe(values[0])}."
        )


class UnknownCovariance(NoiseModel):
    """A sample keeps one draw of the data, (n, m)."""

    keeps_replicates = True

    def __init__(self, observed: Observed, covariances: Covariances) -> None:
        super().__init__(observed)
        self.covariances = covariances

    def check(self, values: Array) -> None:
        self.covariances.first_valid(values)

    def score(self, values: Array, outputs: Array, rng: Rng | None) -> tuple[Array, Array]:
        log_likelihood = np.full(len(values), -np.inf)
        replicates = outputs[:, self.observed.columns]
        for k, residuals in enumerate(self.observed.residuals(outputs)):
            if noise := self.covariances.at(values[k]):
                log_likelihood[k] = noise.log_likelihood(residuals[None])[0]
                replicates[k] += noise.colour(rng.standard_normal(len(residuals))) if rng else 0
        return log_likelihood, replicates

    def levels(self, values: Array, outputs: Array) -> Array:
        invalid = Noise(np.full(len(self.observed.data), np.nan))
        return np.array([(self.covariances.at(row) or invalid).std for row in values])

    def standardized(self, values: Array, outputs: Array) -> tuple[Array, Array]:
        return self.covariances.standardized(values, self.observed.residuals(outputs))

    def typical(self, values: Array, outputs: Array) -> Noise:
        return self.covariances.first_valid(np.vstack([np.median(values, axis=0), values]))
