"""One entry of a prior, and its map from the real line to natural units.

Where it can, a block maps through its quantile function, x = F⁻¹(Φ(v)), so that v is exactly
standard normal whatever the prior's bounds and tails. A block without a fast quantile function
maps by its bounds alone, and its density of v carries the Jacobian.
"""

import inspect
from typing import Any, Protocol

import numpy as np
from scipy import special

from sktorch._errors import ArgumentError
from sktorch._problem.arrays import as_floats
from sktorch._types import Array, Rng


def log_normal(v: Array) -> Array:
    return -0.5 * (v**2 + np.log(2 * np.pi))


def quantile_functions(distribution: Any) -> tuple[Any, ...]:
    """The CDF and its complement, and their inverses, of either kind of SciPy distribution."""
    frozen = hasattr(distribution, "ppf")
    names = ("cdf", "sf", "ppf", "isf") if frozen else ("cdf", "ccdf", "icdf", "iccdf")
    return tuple(getattr(distribution, name) for name in names)


class Block(Protocol):
    """Its coordinates v are (n, size), and its values x are (n, len(bounds))."""

    bounds: Array  #: (values, 2)
    standard: bool  #: whether v is standard normal, at least within ``reach``
    reach: Array  #: (2, size)
    open: Any  #: whether the values stay off their bounds
    whole: Any  #: whether they are whole numbers

    @property
    def size(self) -> int: ...
    def natural(self, v: Array) -> Array: ...
    def latent(self, x: Array) -> Array: ...
    def draw(self, n: int, rng: Rng) -> Array: ...

    def log_density(self, v: Array, x: Array) -> Array:
        """Of v."""

    def log_natural(self, v: Array, x: Array) -> Array:
        """Of x, up to a constant."""


class Standard:
    bounds: Array
    standard, reach = True, np.array([[-np.inf], [np.inf]])
    whole: Any = False
    open: Any = True

    @property
    def size(self) -> int:
        return len(self.bounds)

    def log_density(self, v: Array, x: Array) -> Array:
        return log_normal(v).sum(axis=1)

    def draw(self, n: int, rng: Rng) -> Array:
        return rng.standard_normal((n, self.size))


class Gaussian(Standard):
    """An affine map, which unlike the quantile function reaches any distance into the tails."""

    def __init__(self, mean: Array, factor: Array) -> None:
        self.mean, self.factor = mean, factor
        self.bounds = np.tile([-np.inf, np.inf], (len(mean), 1))

    def natural(self, v: Array) -> Array:
        return self.mean + (v * self.factor if self.factor.ndim == 1 else v @ self.factor.T)

    def latent(self, x: Array) -> Array:
        x = x - self.mean
        return x / self.factor if self.factor.ndim == 1 else np.linalg.solve(self.factor, x.T).T

    def log_natural(self, v: Array, x: Array) -> Array:
        return self.log_density(v, x)


class Bounded:
    """A map by the bounds alone: probit between two, logarithm beside one."""

    def __init__(self, bounds: Array) -> None:
        self.bounds, self.size = bounds, len(bounds)
        self.low, self.high = bounds.T
        self.has_low, self.has_high = np.isfinite(bounds.T)

    def _by_bounds(self, both: Array, low: Array, high: Array, neither: Array | float) -> Array:
        cases = [self.has_low & self.has_high, self.has_low, self.has_high]
        return np.select(cases, [both, low, high], neither)

    def natural(self, v: Array) -> Array:
        inset = (self.high - self.low) * special.ndtr(-np.abs(v))
        between = np.where(v < 0, self.low + inset, self.high - inset)
        return self._by_bounds(between, self.low + np.exp(v), self.high - np.exp(v), v)

    def latent(self, x: Array) -> Array:
        x = strictly_inside(x, self.bounds)
        fraction = np.clip((x - self.low) / (self.high - self.low), 1e-300, 1 - 2e-16)
        logs = np.log(x - self.low), np.log(self.high - x)
        return self._by_bounds(special.ndtri(fraction), *logs, x)

    def log_jacobian(self, v: Array) -> Array:
        return self._by_bounds(np.log(self.high - self.low) + log_normal(v), v, v, 0.0).sum(axis=1)


class Joint(Bounded):
    """Any density with bounds."""

    standard, whole, reach = False, False, np.array([[np.inf], [-np.inf]])
    open: Any = True

    def __init__(self, distribution: Any, bounds: Array, independent: bool = False) -> None:
        super().__init__(bounds)
        self.distribution, self.independent = distribution, independent

    def log_natural(self, v: Array, x: Array) -> Array:
        density = as_floats(self.distribution.logpdf(x.copy()), "The prior's logpdf")
        if self.independent:
            density = density.sum(axis=1)
        if density.size != len(x):
            raise ArgumentError(
                f"The prior's logpdf must return one value per row: for input of shape {x.shape} "
                f"expected ({len(x)},), got {density.shape}."
            )
        return density.reshape(-1)

    def log_density(self, v: Array, x: Array) -> Array:
        return self.log_natural(v, x) + self.log_jacobian(v)

    def draw(self, n: int, rng: Rng) -> Array:
        shape = (n, len(self.bounds))
        size = shape if self.independent else n
        x = as_floats(_seeded_rvs(self.distribution, size, rng), "The prior's rvs")
        if self.independent:  # SciPy's von Mises wraps its draws about zero, not about its centre
            wrapped = self.low + (x - self.low) % (self.high - self.low)
            x = np.where(self.has_low & self.has_high, wrapped, x)
        if x.shape != shape and not (1 in shape and x.shape == (max(shape),)):
            raise ArgumentError(f"The prior's rvs({n}) must have shape {shape}, got {x.shape}.")
        x = x.reshape(shape)
        if not np.all((x >= self.low) & (x <= self.high)):
            raise ArgumentError("The prior's rvs gave a value outside its own bounds.")
        return self.latent(x)


def strictly_inside(x: Array, bounds: Array) -> Array:
    """Move values that rounded onto a finite bound just inside it."""
    low, high = np.where(np.isfinite(bounds), np.nextafter(bounds, bounds[:, ::-1]), bounds).T
    return np.clip(x, low, high)


def _seeded_rvs(distribution: Any, size: Any, rng: Rng) -> Any:
    parameters = inspect.signature(distribution.rvs).parameters
    for keyword in ("random_state", "rng"):
        if keyword in parameters:
            return distribution.rvs(size, **{keyword: rng})
    saved = np.random.get_state()  # a pocoMC-style rvs can only be seeded globally
    try:
        np.random.seed(rng.integers(2**32))
        return distribution.rvs(size)
    finally:
        np.random.set_state(saved)
