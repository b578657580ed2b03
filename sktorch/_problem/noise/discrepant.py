"""Noise plus the model's own error. The last columns of the values hold each std and length."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from sktorch._numerics.limits import Sites
from sktorch._numerics.processes import Factor
from sktorch._problem.discrepancy import Process
from sktorch._problem.noise.gaussian import Noise
from sktorch._problem.noise.protocol import NoiseModel
from sktorch._problem.noise.widening import Widening
from sktorch._types import Array, Rng

_NUDGE = 1e-6  # of a level, by which a prediction is moved to see whether the noise follows it
_FARTHEST = 1e140  # residuals and levels, whose squares must stay finite


@dataclass(frozen=True, eq=False)
class ProcessNoise(Noise):
    """One such covariance. ``std`` is each datum's, given all the others."""

    columns: list[Array] = field(default_factory=list)  #: of each process
    factors: list[Factor] = field(default_factory=list)
    amplitudes: Array = field(default_factory=lambda: np.ones(1))

    def _each(self, method: str, vectors: Array, transposed: bool) -> Array:
        """Each factor's ``method``, on its own columns of the ``vectors`` (..., m)."""
        found = np.empty(vectors.shape)
        is_finite = np.isfinite(vectors).all(axis=-1, keepdims=True)
        vectors = np.where(is_finite, vectors, 0)[..., None, :]
        for own, factor in zip(self.columns, self.factors, strict=True):
            found[..., own] = getattr(factor, method)(vectors[..., own], transposed)[..., 0, :]
        return np.where(is_finite, found, np.nan)

    def whiten(self, residuals: Array) -> Array:
        return self._each("whiten", residuals / self.amplitudes, False)

    def colour(self, white: Array) -> Array:
        return self._each("colour", white, False) * self.amplitudes

    def by_white(self, gradient: Array) -> Array:
        """From a gradient by the residuals to one by the whitened residuals."""
        return self._each("colour", gradient * self.amplitudes, True)

    def by_residuals(self, gradient: Array) -> Array:
        """The inverse of that."""
        return self._each("whiten", gradient, True) / self.amplitudes


def scales_of(processes: list[Process], values: Array) -> list[tuple[Array, Array]]:
    """The std and length (n,) of each process, from the last columns of ``values``."""
    first = values.shape[1] - 2 * sum(one.is_present for one in processes)
    columns = iter(values[:, first:].clip(1e-300, _FARTHEST).T)
    absent = np.zeros(len(values)), np.ones(len(values))
    return [(next(columns), next(columns)) if one.is_present else absent for one in processes]


@dataclass(frozen=True, eq=False)
class Errors:
    """The distribution of the errors at n points, for the m observed data."""

    processes: list[Process]
    sides: Array  #: (m,), -1 or 1 where a datum is a limit
    residuals: Array  #: (n, m), all finite
    levels: Array  #: (n, m), of the noise
    scales: list[tuple[Array, Array]]

    def parts(self) -> Iterator[tuple[Process, slice, Sites, Factor]]:
        """For each process and a few rows at a time, in units of the amplitudes."""
        for process, (std, length) in zip(self.processes, self.scales, strict=True):
            own = process.columns
            amplitudes = process.amplitudes[own]
            for rows in process.in_chunks(len(std)) if len(own) else ():
                residuals = self.residuals[rows].take(own, axis=1) / amplitudes
                variances = (self.levels[rows].take(own, axis=1) / amplitudes) ** 2
                sites = process.sites(
                    residuals, variances, self.sides[own], std[rows], length[rows]
                )
                yield process, rows, sites, process.factor(sites.variances, std[rows], length[rows])

    def log_likelihood(self, weights: Array) -> Array:
        """(n,), with each process's terms times its data's ``weights`` (m,)."""
        total = np.zeros(len(self.residuals))
        for process, rows, sites, factor in self.parts():
            own = process.columns
            white = factor.whiten(_tamed(sites.residuals))
            terms = sites.log_factors - np.sum(white**2 / 2 + factor.log_scales, axis=1)
            terms -= np.log(process.amplitudes[own[self.sides[own] == 0]]).sum()
            total[rows] += (terms - len(own) * np.log(2 * np.pi) / 2) * weights[own[0]]
        return total

    def white(self) -> Array:
        """The residuals as independent standard normals, (n, m). A limit gives its site's."""
        found = np.empty(self.residuals.shape)
        for process, rows, sites, factor in self.parts():
            found[rows, process.columns] = factor.whiten(_tamed(sites.residuals))
        return found

    def one_gaussian(self) -> tuple[ProcessNoise, Array]:
        """For the first point: the covariance, and the residuals (m,) with sites for limits."""
        std, residuals = np.empty((2, len(self.sides)))
        columns = []
        factors = []
        amplitudes = self.processes[0].amplitudes
        for process, _, sites, factor in self.parts():
            columns.append(process.columns)
            factors.append(factor)
            std[process.columns] = np.abs(factor.precisions()[0]) ** -0.5
            residuals[process.columns] = sites.residuals[0]
        noise = ProcessNoise(std * amplitudes, None, columns, factors, amplitudes)
        return noise, residuals * amplitudes


def _tamed(array: Array) -> Array:
    """Finite, since in one long solve a NaN would pass from one point to all the later ones."""
    return np.nan_to_num(array, nan=_FARTHEST).clip(-_FARTHEST, _FARTHEST)


def by_datum(processes: list[Process], widening: Widening) -> Array:
    """The temperatures, (m,)."""
    found = np.ones(len(processes[0].amplitudes))
    for process, temperature in zip(processes, widening.temperatures, strict=True):
        found[process.columns] = temperature
    return found


class DiscrepantNoise(NoiseModel):
    """The ``base`` noise is taken as a Gaussian of its own mean and variance.

    A sample keeps that noise's levels, (n, 1) or (n, m).
    """

    def __init__(
        self, base: NoiseModel, processes: list[Process], sides: Array, widening: Widening
    ) -> None:
        super().__init__(base.observed)
        self.base = base
        self.processes = processes
        self.sides = sides
        self.widening = widening
        self.sees_missing = base.sees_missing
        #: (m,), that of each datum's set.
        self.temperatures = by_datum(processes, widening)

    def check(self, values: Array) -> None:
        self.base.check(values)
        self.base.check_moments(values)

    def _moments(self, values: Array, outputs: Array) -> tuple[Array, Array, Array]:
        """The residuals (n, m), the levels (n, 1) or (n, m), and which rows are valid."""
        residuals, levels = self.base.moments(values, outputs)
        levels = np.broadcast_to(levels, (len(values), levels.shape[1]))
        is_valid = np.all((levels >= 0) & (levels < _FARTHEST), axis=1)
        is_valid &= np.all(np.abs(residuals) < _FARTHEST, axis=1) & ~self.observed.failed(outputs)
        return residuals, levels, is_valid

    def _errors(self, values: Array, residuals: Array, levels: Array, is_valid: Array) -> Errors:
        if not is_valid.all():
            residuals = np.where(is_valid[:, None], residuals, 0)
            levels = np.where(is_valid[:, None], levels, 1)
        levels = np.broadcast_to(levels, residuals.shape)
        scales = scales_of(self.processes, np.nan_to_num(values, nan=1))
        return Errors(self.processes, self.sides, residuals, levels, scales)

    def score(self, values: Array, outputs: Array, rng: Rng | None) -> tuple[Array, Array]:
        residuals, levels, is_valid = self._moments(values, outputs)
        found = self._errors(values, residuals, levels, is_valid).log_likelihood(
            1 / self.temperatures
        )
        if self.widening.anchor is not None:
            anchors = np.tile(self.widening.anchor, (len(values), 1))
            at_anchor = self._errors(values, *self._moments(values, anchors))
            found += at_anchor.log_likelihood(1 - 1 / self.temperatures)
        return np.where(is_valid, found, -np.inf), levels.copy()

    def levels(self, values: Array, outputs: Array) -> Array:
        """Each datum's standard deviation given all the others."""
        errors = self._errors(values, *self._moments(values, outputs))
        found = np.empty(errors.residuals.shape)
        for process, rows, _, factor in _without_limits(errors).parts():
            own = process.columns
            found[rows, own] = process.amplitudes[own] * np.abs(factor.precisions()) ** -0.5
        return found * np.sqrt(self.temperatures)

    def typical_errors(self, values: Array, outputs: Array) -> Errors:
        """At the mean residuals and the median scales of these points, before any widening."""
        residuals, levels, is_valid = self._moments(values, outputs)
        is_valid |= not is_valid.any()
        return typical_errors(
            self.processes, self.sides, values[is_valid], residuals[is_valid], levels[is_valid]
        )

    def typical(self, values: Array, outputs: Array) -> ProcessNoise:
        plain = _without_limits(self.typical_errors(values, outputs)).one_gaussian()[0]
        widths = np.sqrt(self.temperatures)
        return replace(plain, std=plain.std * widths, amplitudes=plain.amplitudes * widths)

    def mean_residuals(self, values: Array, outputs: Array) -> Array:
        return self._moments(values, outputs)[0]

    def gradient(self, values: Array, outputs: Array) -> Array:
        """Of the log-likelihood, by the predictions of the observed data, (n, m)."""
        residuals, levels, is_valid = self._moments(values, outputs)
        errors = self._errors(values, residuals, levels, is_valid)
        by_residuals, by_variances = np.zeros((2, *residuals.shape))
        for process, rows, sites, factor in errors.parts():
            own = process.columns
            solved = factor.solve(_tamed(sites.residuals))
            by_residuals[rows, own] = -solved / process.amplitudes[own]
            if self.base.keeps_replicates:
                by_own = (solved**2 - factor.precisions()) / 2 * (self.sides[own] == 0)
                by_variances[rows, own] = by_own / process.amplitudes[own] ** 2
        by_residuals /= self.temperatures
        by_variances /= self.temperatures
        if not self.base.keeps_replicates:
            return by_residuals
        # The user's noise may follow the prediction, in its mean and in its level.
        steps = _NUDGE * errors.levels + 1e-12 * np.abs(residuals)
        nudged = outputs.copy()
        nudged[:, self.observed.columns] += steps
        moved, raised, _ = self._moments(values, nudged)
        changes = by_residuals * (moved - residuals) + by_variances * (raised**2 - levels**2)
        return np.nan_to_num(changes / steps, posinf=0, neginf=0)

    def drawn(self, place: int, values: Array, predictions: Array, rng: Rng) -> Array | None:
        return self.base.drawn(place, values, predictions, rng)

    def measured(self, values: Array, outputs: Array, rng: Rng) -> Array:
        errors = _without_limits(self._errors(values, *self._moments(values, outputs)))
        found = errors.residuals + self.observed.data
        for process, rows, sites, factor in errors.parts():
            drawn = factor.colour(rng.standard_normal(sites.residuals.shape))
            found[rows, process.columns] += drawn * process.amplitudes[process.columns]
        return found

    def fingerprint(self, values: Array, width: int) -> list[Array]:
        is_robust = np.array([one.is_robust for one in self.processes], float)
        spans = [one.arrangement.gaps.clip(max=1e300) for one in self.processes]
        return [*self.base.fingerprint(values, width), is_robust, self.sides * 1.0, *spans]


def typical_errors(
    processes: list[Process], sides: Array, values: Array, residuals: Array, levels: Array
) -> Errors:
    """One point that stands for n, from their ``residuals`` (n, m) and noise ``levels``."""
    m = residuals.shape[1]
    middle = Noise.median_of(levels, m).std[None]
    scales = scales_of(processes, np.median(values, axis=0, keepdims=True))
    return Errors(processes, sides, _tamed(residuals.mean(axis=0, keepdims=True)), middle, scales)


def _without_limits(errors: Errors) -> Errors:
    """As if each limit were a measurement, which gives it the scale on which it would matter."""
    return replace(errors, sides=np.zeros(len(errors.sides)))
