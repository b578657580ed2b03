"""A block that maps through its quantile function, as far as that can be believed.

Far out, many of SciPy's quantile functions saturate or go wrong without a word, while the density
stays right. So the map is checked against the density, and beyond the last point at which they
agree it goes on by a formula of our own, with the density of v taken from ``logpdf``.
"""

import warnings
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import special, stats

from sktorch._problem.blocks import Standard, log_normal, quantile_functions
from sktorch._types import Array

# Draws of the prior never get past the first, so they can stay standard normal.
_CHECKED = np.r_[np.arange(4.5, 12, 0.25), np.arange(12, 37.5, 1)]
_NUDGE, _AGREEMENT = 0.002, 0.01  # in v; nats
_ON_BOUND = 1e-9  # relative; nearer than this, the steps of floating point itself show


class Quantile(Standard):
    def __init__(self, distribution: Any, bounds: Array) -> None:
        self.distribution, self.bounds = distribution, bounds
        self._cdf, self._sf, self._lower_tail, self._upper_tail = quantile_functions(distribution)
        self._uniform = type(getattr(distribution, "dist", None)) is type(stats.uniform)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            self.reach = np.array([self._reach(-1), self._reach(1)])
        edges = np.where(np.isfinite(self.reach), self.reach, 0)
        self._edges = self._quantiles(edges)
        if np.isfinite(self.reach).any():
            self._slopes = np.exp(log_normal(edges) - distribution.logpdf(self._edges))

    def _quantiles(self, v: Array) -> Array:
        tail = special.ndtr(-np.abs(v))
        if self._uniform:  # SciPy's checks of its arguments would take most of the time
            low, high = self.bounds.T
            x = np.where(v < 0, low + (high - low) * tail, high - (high - low) * tail)
        else:
            lower, upper = np.where(v < 0, tail, 0.5), np.where(v < 0, 0.5, tail)
            x = np.where(v < 0, self._lower_tail(lower), self._upper_tail(upper))
        return np.where(tail > 0, x, np.nan)

    def _agrees(self, v: Array, bound: Array) -> Array:
        below, x, above = (self._quantiles(v + shift) for shift in (-_NUDGE, 0, _NUDGE))
        implied = np.log((above - below) / (2 * _NUDGE)) + self.distribution.logpdf(x)
        on_bound = np.abs(x - bound) <= _ON_BOUND * np.abs(bound) + 1e-290
        on_bound &= np.isfinite(bound)
        return (np.abs(implied - log_normal(v)) < _AGREEMENT) | on_bound

    def _reach(self, side: int) -> Array:
        size, bound = len(self.bounds), self.bounds[:, int(side > 0)]
        good = np.zeros((len(_CHECKED), size), bool)
        for rows in np.array_split(np.arange(len(_CHECKED)), 3):
            with suppress(ArithmeticError, RuntimeError, ValueError):
                good[rows] = self._agrees(side * np.outer(_CHECKED[rows], np.ones(size)), bound)
            if not good[rows].all(axis=0).any():
                break
        last = _CHECKED[np.maximum(good.argmin(axis=0) - 2, 0)]
        return side * np.where(good.all(axis=0), np.inf, last)

    def _beyond(self, v: Array) -> tuple[Array, Array]:
        """x and log dx/dv past the reach: a straight line, or an exponential toward a bound."""
        side = (v > 0).astype(int), np.arange(v.shape[1])
        edge, slope, bound = self._edges[side], self._slopes[side], self.bounds.T[side]
        line = slope * (v - self.reach[side])
        decay = np.where(np.isfinite(bound), line / (edge - bound), 0)
        x = np.where(np.isfinite(bound), bound + (edge - bound) * np.exp(decay), edge + line)
        return x, np.log(slope) + decay

    def _outside(self, v: Array) -> Array:
        return (v < self.reach[0]) | (v > self.reach[1])

    def natural(self, v: Array) -> Array:
        outside = self._outside(v)
        x = self._quantiles(np.where(outside, 0, v))
        return np.where(outside, self._beyond(v)[0], x) if outside.any() else x

    marginal = natural

    def latent(self, x: Array) -> Array:
        below, above = self._cdf(x), self._sf(x)
        return np.where(below < above, special.ndtri(below), -special.ndtri(above))

    def is_unsound(self, v: Array) -> Array:
        """Where the map is wrong between the points that were checked."""
        suspect = (np.abs(v) > _CHECKED[0]) & (np.abs(v) < _CHECKED[-1]) & ~self._outside(v)
        bound = np.where(v < 0, self.bounds[:, 0], self.bounds[:, 1])
        return suspect & ~self._agrees(np.where(suspect, v, 0), bound) if suspect.any() else suspect

    def log_natural(self, v: Array, x: Array) -> Array:
        return np.sum(self.distribution.logpdf(x), axis=1)

    def log_density(self, v: Array, x: Array) -> Array:
        density, outside = log_normal(v), self._outside(v)
        if outside.any():
            density = np.where(outside, self.distribution.logpdf(x) + self._beyond(v)[1], density)
        return density.sum(axis=1)
