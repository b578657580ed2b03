"""Blocks whose values do not fill an interval: fixed numbers, discrete ones, and shares of one."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from sktorch._problem.blocks import Standard, quantile_functions
from sktorch._types import Array

_TAIL = 1e-300
_TRUSTED = 1e-9  # a tail; many of SciPy's quantiles go by 1 - q, and so stop at 1e-16


class Fixed(Standard):
    open = False

    def __init__(self, values: Array) -> None:
        self.bounds = np.column_stack([values, values]).astype(float)
        self.whole = values.dtype.kind in "iu"

    @property
    def size(self) -> int:
        return 0

    def natural(self, v: Array) -> Array:
        return np.tile(self.bounds[:, 0], (len(v), 1))

    def latent(self, x: Array) -> Array:
        return x[:, :0]

    def log_natural(self, v: Array, x: Array) -> Array:
        return np.zeros(len(x))


@dataclass(frozen=True)
class Tie:
    """A prior entry that is ``factor`` times another, plus ``offset``."""

    source: str
    factor: float = 1.0
    offset: float = 0.0


class Tied(Fixed):
    """The space fills in its value, since that depends on another block."""

    def __init__(self, tie: Tie) -> None:
        super().__init__(np.zeros(1))
        self.tie = tie


class Discrete(Standard):
    """Each value owns an interval of a standard normal, so every sampler works unchanged."""

    open = False

    def __init__(self, distribution: Any, bounds: Array) -> None:
        self.distribution, self.bounds = distribution, bounds
        self._cdf, self._sf, self._ppf, self._isf = quantile_functions(distribution)
        listed = getattr(getattr(distribution, "dist", distribution), "xk", 0)
        self._listed = bool(np.ndim(listed))
        self.whole = not (np.any(np.mod(listed, 1)) or np.any(np.mod(distribution.median(), 1)))

    def natural(self, v: Array) -> Array:
        tail = np.maximum(special.ndtr(-np.abs(np.nan_to_num(v))), _TAIL)
        near = tail if self._listed else np.maximum(tail, _TRUSTED)
        x = np.where(
            v < 0, self._ppf(np.where(v < 0, near, 0.5)), self._isf(np.where(v < 0, 0.5, near))
        )
        if (far := np.any(tail < near, axis=1)).any():
            x[far] = self._searched(x[far], np.where(v[far] < 0, -1, 1), tail[far])
        return np.where(np.isfinite(v), x.clip(*self.bounds.T), np.nan)

    def _beyond(self, x: Array, side: Array) -> Array:
        """The mass further out than ``x``."""
        return np.where(side < 0, self._cdf(x - 1), self._sf(x))

    def _searched(self, x: Array, side: Array, tail: Array) -> Array:
        """The first value from ``x`` outward with at most ``tail`` beyond it, by bisection."""
        short, step = x - side, np.ones(x.shape)
        for _ in range(53):
            if not (outside := (self._beyond(x, side) > tail) & (tail < _TRUSTED)).any():
                break
            short, x, step = np.where(outside, x, short), x + outside * side * step, 2 * step
        while (apart := np.abs(x - short) > 1 + 1e-15 * np.abs(x) + 1e-6).any():
            middle = short + side * np.round(np.abs(x - short) / 2)
            outside = self._beyond(middle, side) > tail
            short, x = (
                np.where(apart & outside, middle, short),
                np.where(apart & ~outside, middle, x),
            )
        return x

    def is_unsound(self, v: Array) -> Array:
        """Where a value's interval does not have that value's mass, or does not hold ``v``."""
        tail, side = special.ndtr(-np.abs(v)), np.where(v < 0, -1, 1)
        if self._listed or not np.any(tail < _TRUSTED):
            return np.zeros(v.shape, bool)
        x = self.natural(v)
        outer, inner = self._beyond(x, side), self._beyond(x - side, side)
        right = np.isclose(inner - outer, self.distribution.pmf(x), rtol=0.01, atol=0)
        return (tail < _TRUSTED) & ~(right & (outer <= 1.01 * tail) & (tail <= 1.01 * inner))

    def latent(self, x: Array) -> Array:
        """The middle of each value's interval."""
        half = self.distribution.pmf(x) / 2
        below, above = self._cdf(x) - half, self._sf(x) + half
        return np.where(below < above, special.ndtri(below), -special.ndtri(above))

    def log_natural(self, v: Array, x: Array) -> Array:
        return np.sum(self.distribution.logpmf(x), axis=1)


class Dirichlet(Standard):
    """By breaking a stick: each share takes a beta-distributed part of what is left."""

    def __init__(self, alpha: Array) -> None:
        self.alpha, self.bounds = alpha, np.tile([0.0, 1.0], (len(alpha), 1))
        self._own, self._later = alpha[:-1], np.cumsum(alpha[::-1])[-2::-1]

    @property
    def size(self) -> int:
        return len(self.alpha) - 1

    def natural(self, v: Array) -> Array:
        # Whichever of the two parts is the small one is computed, so that neither rounds to zero.
        tail = special.ndtr(-np.abs(v))
        low, high = (
            special.betaincinv(self._own, self._later, tail),
            special.betaincinv(self._later, self._own, tail),
        )
        taken, left = np.where(v < 0, low, 1 - high), np.where(v < 0, 1 - low, high)
        ones = np.ones((len(v), 1))
        return np.hstack([taken, ones]) * np.cumprod(np.hstack([ones, left]), axis=1)

    def latent(self, x: Array) -> Array:
        left = np.cumsum(x[:, ::-1], axis=1)[:, :0:-1]
        return special.ndtri(special.betainc(self._own, self._later, x[:, :-1] / left))

    def log_natural(self, v: Array, x: Array) -> Array:
        constant = special.gammaln(self.alpha.sum()) - special.gammaln(self.alpha).sum()
        return np.log(x) @ (self.alpha - 1) + constant
