"""A prior and a likelihood, checked against each other."""

import copy
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from sktorch._errors import ArgumentError
from sktorch._numerics.interpolation import low_discrepancy
from sktorch._problem.entries import make_block
from sktorch._problem.model import Model
from sktorch._problem.noise import choice as noise_choice
from sktorch._problem.noise.discrepant import DiscrepantNoise
from sktorch._problem.noise.protocol import NoiseModel, Observed
from sktorch._problem.noise.structure import Structure, find_structure
from sktorch._problem.noise.weighted import OneSided
from sktorch._problem.noise.widening import Widening
from sktorch._problem.prior import Prior
from sktorch._problem.seeds import takes_seed
from sktorch._problem.space import Frame
from sktorch._problem.specification import Specification
from sktorch._types import Array, Rng

_NODES = 1024
_FLOATS_AT_ONCE = 4_000_000


class Problem:
    """Its methods take natural ``values`` (n, d) and the model's ``outputs`` (n, width).

    With a discrepancy, ``space`` has its scales after the prior's parameters. No model sees them.
    """

    def __init__(self, prior: Any, likelihood: Specification) -> None:
        self.prior: Prior = prior if isinstance(prior, Prior) else Prior(prior)
        self.space, self.data = self.prior._space, likelihood._data
        self.model = Model(
            likelihood._forward,
            self.space.shapes,
            likelihood._layout,
            likelihood._derived,
            likelihood._vectorize,
            likelihood._named,
            tuple(np.flatnonzero(self.space.whole).tolist()),
            bool(likelihood._stochastic) and takes_seed(likelihood._forward),
        )
        self.stochastic = likelihood._stochastic
        #: Whether the data are one more run of the model, so that no call has a likelihood.
        self.is_one_run = self.stochastic is True
        self.observed = np.array(True) if self.data is None else ~np.isnan(self.data)
        self.columns = np.flatnonzero(self.observed)
        self.observations = np.zeros(1) if self.data is None else self.data[self.observed]
        self.log_jacobian, self.computed = likelihood._log_jacobian, likelihood._computed
        self.sources, self.censored = likelihood._sources, likelihood._censored
        self.files, self.captions = likelihood._files, likelihood._captions
        self.screening = likelihood._screening
        self.as_released = likelihood._as_released
        if clash := set(self.model.derived) & set(self.model.parameters):
            raise ArgumentError(f"derived uses the parameter name {clash.pop()!r}.")
        self.groups = likelihood._groups or []
        #: The discrepancy's, over all the data. Their scales are the last columns of ``values``.
        self.processes = likelihood._discrepancy.processes if likelihood._discrepancy else []
        self.stated_levels = None
        if self.data is not None and not self.observed.all() and not self.groups:
            self.stated_levels = noise_choice.stated_levels(self.model.data, likelihood._noise)
        self.noise = self._noise_of(likelihood)
        if likelihood._discrepancy:
            priors = likelihood._discrepancy.priors
            if clash := priors.keys() & {*self.model.parameters, *self.model.derived}:
                raise ArgumentError(
                    f"The discrepancy needs the name {clash.pop()!r}, which is taken."
                )
            self.space = self.space.extended({k: make_block(v, k)[0] for k, v in priors.items()})
        #: The form of each data set, as plain data.
        self.sets = [part.described() for part in self.model.data.sets]

    def _noise_of(self, likelihood: Specification) -> NoiseModel:
        observed = Observed(self.columns, self.observations, self.model.n_outputs)
        stated: Any = likelihood._known_noise or likelihood._built_noise
        if stated is None and self.data is not None:
            censored = None if self.processes else self.censored
            stated = noise_choice.unknown(
                likelihood._noise, self.model, self.data, self.space.bounds, censored
            )
        if not self.processes:
            return noise_choice.noise_model(observed, stated)
        levels = stated.levels if isinstance(stated, OneSided) else stated
        sides = np.zeros(self.observed.size) if self.censored is None else self.censored
        return DiscrepantNoise(
            noise_choice.noise_model(observed, levels),
            [process.where(self.observed.ravel()) for process in self.processes],
            sides[self.columns],
            Widening.none(len(self.processes)),
        )

    @property
    def widening(self) -> Widening | None:
        """That of a robust discrepancy, once it has one."""
        noise = self.noise
        return (
            noise.widening
            if isinstance(noise, DiscrepantNoise) and noise.widening.n_updates
            else None
        )

    def widened(self, widening: Widening) -> "Problem":
        """The same problem, with this widening of its discrepancy."""
        noise = self.noise
        assert isinstance(noise, DiscrepantNoise)
        problem = copy.copy(self)
        problem.noise = DiscrepantNoise(noise.base, noise.processes, noise.sides, widening)
        return problem

    @cached_property
    def noise_coordinates(self) -> Array:
        """Those that the noise or a discrepancy depends on, as a few draws of the prior show."""
        assert isinstance(self.noise, DiscrepantNoise)
        rng = np.random.default_rng(0)
        frame = self.space.first_frame(rng)
        outputs = np.zeros((self.space.dim + 1, self.model.width))
        outputs[:, self.columns] = np.abs(self.observations) + 1
        matters = np.arange(self.space.dim) >= self.prior._space.dim
        for _ in range(3):
            here, there = self.space.draw(2, frame, rng)
            points = np.vstack([np.where(np.eye(len(here), dtype=bool), there, here), here])
            with np.errstate(all="ignore"):
                moments = self.noise.base.moments(self.space.locate(points, frame)[0], outputs)
            for array in moments:
                is_same = np.isclose(array, array[-1], 1e-12, 0, equal_nan=True).all(axis=1)
                matters |= ~np.broadcast_to(is_same, len(points))[:-1]
        return np.flatnonzero(matters)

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
        """The log-likelihood (n,), and with ``rng`` the noise as an ``Ensemble`` holds it.

        If the data are one more run, every call that worked has a log-likelihood of 0.
        """
        found, kept = self.noise.score(values, outputs, rng)
        if self.is_one_run:
            found = np.where(self.failed(outputs), -np.inf, 0.0)
            if rng and self.noise.keeps_replicates and (good := np.isfinite(found)).any():
                kept[good] = self.noise.measured(values[good], outputs[good], rng)
        return np.where(np.isfinite(found), found + self.log_jacobian, -np.inf), kept

    @np.errstate(all="ignore")
    def log_likelihood(self, values: Array, outputs: Array) -> Array:
        """At the user's own ``values`` (n, d), averaged over any discrepancy's scales, (n,)."""
        n_own = self.prior._space.dim
        if len(self.space.names) == values.shape[1]:
            found = self.noise.log_likelihood(values, outputs)
            return np.where(np.isfinite(found), found + self.log_jacobian, -np.inf)
        n_nodes = _NODES if self.space.dim > n_own else 1
        points = np.zeros((n_nodes, self.space.dim))
        points[:, n_own:] = special.ndtri(low_discrepancy(n_nodes, self.space.dim - n_own))
        nodes = self.space.locate(points, Frame.plain(self.space.dim))[0]
        means = []
        for row, own in zip(values, outputs, strict=True):
            nodes[:, : len(row)] = row
            parts = np.array_split(nodes, -(-n_nodes * len(own) // _FLOATS_AT_ONCE))
            scores = [
                self.score(part, np.tile(own, (len(part), 1)))[0] for part in parts if len(part)
            ]
            means.append(special.logsumexp(np.concatenate(scores)) - np.log(n_nodes))
        return np.array(means)

    @np.errstate(all="ignore")
    def misfit(self, log_likelihood: Array, kept: Array) -> Array:
        """From what ``score`` gave: χ² under Gaussian noise levels, or else -2 log-likelihood."""
        if self.is_one_run:
            return np.full(len(log_likelihood), np.nan)
        chi_squared = self.noise.chi_squared(log_likelihood - self.log_jacobian, kept)
        return -2 * log_likelihood if chi_squared is None else chi_squared

    @np.errstate(all="ignore")
    def measured(self, values: Array, outputs: Array, rng: Rng) -> Array:
        """A draw of the data (n, m). Where a datum is a limit, so is any value beyond it."""
        found = self.noise.measured(values, outputs, rng)
        sides = 0 if self.censored is None else self.censored[self.columns]
        return np.where(sides * (found - self.observations) > 0, self.observations, found)

    def whitened_residuals(self, values: Array, outputs: Array) -> Array | None:
        """Expected minus observed data over the typical noise, if that has a mean and variance."""
        if self.censored is not None:  # a limit is no measurement to move toward
            return None
        residuals = self.noise.mean_residuals(values, outputs)
        return None if residuals is None else self.noise.typical(values, outputs).whiten(residuals)
