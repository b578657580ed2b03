"""One entry of a prior, and its map from the real line to natural units.

Where it can, a block maps through its quantile function, x = F⁻¹(Φ(v)), so that v is exactly
standard normal whatever the prior's bounds and tails. A block without a fast quantile function
maps by its bounds alone, and its density of v carries the Jacobian.
"""

import inspect
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy import linalg, special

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


class Root(Protocol):
    """A square root L of a correlation matrix. Its methods act on rows."""

    def times(self, v: Array) -> Array: ...
    def transposed(self, x: Array) -> Array: ...
    def solve(self, x: Array) -> Array: ...


@dataclass(frozen=True, eq=False)
class DenseRoot:
    lower: Array

    def times(self, v: Array) -> Array:
        return v @ self.lower.T

    def transposed(self, x: Array) -> Array:
        return x @ self.lower

    def solve(self, x: Array) -> Array:
        return linalg.solve_triangular(self.lower, x.T, lower=True, check_finite=False).T


@dataclass(frozen=True, eq=False)
class Group:
    """Parameters of one kind, such as a field."""

    name: str
    coordinates: Array | slice
    values: Array  #: their columns
    root: Root | None = None  #: from those coordinates to the values, standardized
    places: Array | None = None  #: (len(values), k), if they lie in space


class Gaussian(Standard):
    """An affine map, which unlike the quantile function reaches any distance into the tails."""

    def __init__(
        self, mean: Array, std: Array, root: Root | None = None, places: Array | None = None
    ) -> None:
        self.mean, self.std, self.root, self.places = mean, std, root, places
        self.bounds = np.tile([-np.inf, np.inf], (len(mean), 1))

    def natural(self, v: Array) -> Array:
        return self.marginal(self.root.times(v) if self.root else v)

    def marginal(self, z: Array) -> Array:
        """Each value at the quantile that ``z`` has in a standard normal."""
        return self.mean + self.std * z

    def latent(self, x: Array) -> Array:
        x = (x - self.mean) / self.std
        return self.root.solve(x) if self.root else x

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
