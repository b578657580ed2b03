"""A prior and a likelihood, checked against each other."""

from typing import TYPE_CHECKING

import numpy as np

from sktorch._errors import ArgumentError
from sktorch._problem import noise_choice
from sktorch._problem.model import Model
from sktorch._problem.noise import Noise
from sktorch._problem.noise_functions import Covariances, Levels
from sktorch._problem.prior import Prior
from sktorch._problem.specification import Specification
from sktorch._problem.weighted import OneSided
from sktorch._types import Array, Rng

if TYPE_CHECKING:
    from sktorch._problem.distribution import SetDistributions


class Problem:
    """Its methods take natural ``values`` (n, d) and the model's ``outputs`` (n, width)."""

    def __init__(self, prior: Prior, likelihood: Specification) -> None:
        self.prior = prior if isinstance(prior, Prior) else Prior(prior)
        self.space, self.data = self.prior._space, likelihood._data
        self.model = Model(
            likelihood._forward,
            self.space.shapes,
            likelihood._layout,
            likelihood._derived,
            likelihood._vectorize,
            likelihood._named,
            tuple(np.flatnonzero(self.space.whole).tolist()),
        )
        self.observed = np.array(True) if self.data is None else ~np.isnan(self.data)
        self.columns = np.flatnonzero(self.observed)
        self.observations = np.zeros(1) if self.data is None else self.data[self.observed]
        self.log_jacobian, self.computed = likelihood._log_jacobian, likelihood._computed
        self.sources, self.censored = likelihood._sources, likelihood._censored
        self.files, self.captions = likelihood._files, likelihood._captions
        self.screening = likelihood._screening
        if clash := set(self.model.derived) & set(self.model.parameters):
            raise ArgumentError(f"derived uses the parameter name {clash.pop()!r}.")
        self.noise: Noise | Levels | Covariances | SetDistributions | OneSided | None
        self.noise = likelihood._known_noise or likelihood._built_noise
        if self.noise is None and self.data is not None:
            self.noise = noise_choice.unknown(
                likelihood._noise, self.model, self.data, self.space.bounds, self.censored
            )
        #: The form of each data set, as plain data.
        self.sets = [part.described() for part in self.model.data.sets]

    @property
    def known_noise(self) -> Noise | None:
        return self.noise if isinstance(self.noise, Noise) else None

    @property
    def keeps_replicates(self) -> bool:
        """Whether particles hold a draw of the data, since a result cannot hold the function."""
        return not isinstance(self.noise, Noise | Levels | None)

    @property
    def gaps(self) -> Array:
        """The missing data whose predictions the noise may depend on."""
        free_form = not isinstance(self.noise, Noise | Levels | Covariances | OneSided | None)
        return np.flatnonzero(~self.observed & free_form)

    def check_noise(self, values: Array) -> None:
        """Let a faulty noise function fail before the first model call."""
        if isinstance(self.noise, Levels):
            self.noise(values)
        elif isinstance(self.noise, Covariances):
            self.noise.first_valid(values)
        elif not isinstance(self.noise, Noise | None):
            self.noise.check(values)

    def residuals(self, outputs: Array) -> Array:
        """Prediction minus data, (n, m), for the observed data only."""
        residuals = outputs.take(self.columns, axis=1)
        residuals -= self.observations
        return residuals

    def failed(self, outputs: Array) -> Array:
        return np.asarray(~np.isfinite(outputs)[:, self.columns].all(axis=1))

    @np.errstate(all="ignore")
    def score(self, values: Array, outputs: Array, rng: Rng | None = None) -> tuple[Array, Array]:
        """The log-likelihood (n,), and with ``rng`` the noise as an ``Ensemble`` holds it."""
        noise = self.noise
        held: Array = np.zeros((len(values), 0))
        if noise is None:
            result = outputs[:, 0]
        elif isinstance(noise, Noise):
            result = noise.log_likelihood(self.residuals(outputs))
        elif isinstance(noise, Levels):
            held = noise(values)
            result = Noise(held).log_likelihood(self.residuals(outputs))
        elif isinstance(noise, Covariances):
            result, held = np.full(len(values), -np.inf), outputs[:, self.columns]
            for k, residuals in enumerate(self.residuals(outputs)):
                if here := noise.at(values[k]):
                    result[k] = here.log_likelihood(residuals[None])[0]
                    held[k] += here.colour(rng.standard_normal(len(residuals))) if rng else 0
        else:
            predictions, failed = outputs[:, : self.model.n_outputs].copy(), self.failed(outputs)
            predictions[np.ix_(failed, self.columns)] = self.observations
            result = np.where(failed, -np.inf, noise.log_likelihood(values, predictions))
            if rng:
                alive, held = np.isfinite(result), np.full((len(values), len(self.columns)), np.nan)
                if alive.any():
                    held[alive] = noise.replicates(values[alive], predictions[alive], rng)
        return np.where(np.isfinite(result), result + self.log_jacobian, -np.inf), held

    @np.errstate(all="ignore")
    def misfit(self, log_likelihood: Array, held: Array) -> Array:
        """From what ``score`` gave: χ² under Gaussian noise levels, or else -2 log-likelihood."""
        if not isinstance(self.noise, Noise | Levels):
            return -2 * log_likelihood
        peak = -(self.known_noise or Noise(held)).log_normalizer(len(self.columns))
        return np.asarray(2 * (peak + self.log_jacobian - log_likelihood))

    def noise_levels(self, values: Array, outputs: Array) -> Array:
        """The size of each point's noise, as an array that broadcasts to (n, m)."""
        noise = self.noise
        if noise is None or isinstance(noise, Noise):
            return (noise or Noise(np.ones(1))).std[None]
        if isinstance(noise, Levels):
            return noise(values)
        if isinstance(noise, Covariances):
            invalid = Noise(np.full(len(self.columns), np.nan))
            return np.array([(noise.at(row) or invalid).std for row in values])
        std = noise.attribute("stddev", values, outputs)
        if np.isfinite(np.median(std, axis=0)).all():
            return std
        return noise.attribute("scale", values, outputs)  # a Cauchy has only that

    def typical_noise(self, values: Array, outputs: Array) -> Noise:
        """Gaussian noise of about the size that these points have."""
        noise = self.noise
        if noise is None or isinstance(noise, Noise):
            return noise or Noise(np.ones(1))
        if isinstance(noise, Covariances):
            return noise.first_valid(np.vstack([np.median(values, axis=0), values]))
        std = np.median(self.noise_levels(values, outputs), axis=0)
        std = np.broadcast_to(std, len(self.columns))
        usable = np.isfinite(std) & (std > 0)
        return Noise(np.where(usable, std, std[usable].min() if usable.any() else 1.0))

    def whitened_residuals(self, values: Array, outputs: Array) -> Array | None:
        """Expected minus observed data over the typical noise, if that has a mean and variance."""
        noise, residuals = self.noise, self.residuals(outputs)
        if noise is None or self.censored is not None:  # a limit is no measurement to move toward
            return None
        if not isinstance(noise, Noise | Levels | Covariances):
            mean, std = (noise.attribute(name, values, outputs) for name in ("mean", "stddev"))
            if not (np.isfinite(mean).all() and np.isfinite(np.median(std, axis=0)).all()):
                return None
            residuals = mean - self.observations
        return self.typical_noise(values, outputs).whiten(residuals)
