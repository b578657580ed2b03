"""A prior and a likelihood, checked against each other."""

from functools import cached_property
from typing import Any

import numpy as np

from sktorch._errors import ArgumentError
from sktorch._problem.model import Model
from sktorch._problem.noise import choice as noise_choice
from sktorch._problem.noise.protocol import Observed
from sktorch._problem.noise.structure import Structure, find_structure
from sktorch._problem.prior import Prior
from sktorch._problem.specification import Specification
from sktorch._types import Array, Rng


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
        stated: Any = likelihood._known_noise or likelihood._built_noise
        if stated is None and self.data is not None:
            stated = noise_choice.unknown(
                likelihood._noise, self.model, self.data, self.space.bounds, self.censored
            )
        observed = Observed(self.columns, self.observations, self.model.n_outputs)
        self.noise = noise_choice.noise_model(observed, stated)
        #: The form of each data set, as plain data.
        self.sets = [part.described() for part in self.model.data.sets]

    @property
    def gaps(self) -> Array:
        """The places of the missing data whose predictions the noise may depend on."""
        return np.flatnonzero(~self.observed & self.noise.sees_missing)

    @cached_property
    def noise_structure(self) -> Structure | None:
        """That of Gaussian noise with unknown parameters. None for any other."""
        is_unknown = self.data is not None and self.noise.known is None
        return find_structure(self.noise, self.space, self.model.width) if is_unknown else None

    def residuals(self, outputs: Array) -> Array:
        """Prediction minus data, (n, m), for the observed data only."""
        return self.noise.observed.residuals(outputs)

    def failed(self, outputs: Array) -> Array:
        """Whether each call failed, (n,)."""
        return self.noise.observed.failed(outputs)

    @np.errstate(all="ignore")
    def score(self, values: Array, outputs: Array, rng: Rng | None = None) -> tuple[Array, Array]:
        """The log-likelihood (n,), and with ``rng`` the noise as an ``Ensemble`` holds it."""
        found, kept = self.noise.score(values, outputs, rng)
        return np.where(np.isfinite(found), found + self.log_jacobian, -np.inf), kept

    @np.errstate(all="ignore")
    def misfit(self, log_likelihood: Array, kept: Array) -> Array:
        """From what ``score`` gave: χ² under Gaussian noise levels, or else -2 log-likelihood."""
        chi_squared = self.noise.chi_squared(log_likelihood - self.log_jacobian, kept)
        return -2 * log_likelihood if chi_squared is None else chi_squared

    def whitened_residuals(self, values: Array, outputs: Array) -> Array | None:
        """Expected minus observed data over the typical noise, if that has a mean and variance."""
        if self.censored is not None:  # a limit is no measurement to move toward
            return None
        residuals = self.noise.mean_residuals(values, outputs)
        return None if residuals is None else self.noise.typical(values, outputs).whiten(residuals)
