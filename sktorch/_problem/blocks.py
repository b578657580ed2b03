"""One entry of a prior, and its map from the real line to natural units.

Where it can, a block maps through its quantile function, x = F⁻¹(Φ(v)), so that v is exactly
standard normal whatever the prior's bounds and tails. A block without a fast quantile function
maps by its bounds alone, and its density of v carries the Jacobian.
"""

import inspect
from typing import Any, Protocol

import numpy as np
from scipy import special

from sktorch._errors import ArgumentError, ArgumentTypeError, check_count
from sktorch._problem.arrays import as_floats
from sktorch._types import Array, Rng


def log_normal(v: Array) -> Array:
    return -0.5 * (v**2 + np.log(2 * np.pi))


class Block(Protocol):
    bounds: Array  #: (size, 2)
    standard: bool  #: whether v is standard normal

    def natural(self, v: Array) -> Array: ...
    def log_density(self, v: Array, x: Array) -> Array: ...
    def draw(self, n: int, rng: Rng) -> Array: ...


class _Standard:
    bounds: Array
    standard = True

    def log_density(self, v: Array, x: Array) -> Array:
        return log_normal(v).sum(axis=1)

    def draw(self, n: int, rng: Rng) -> Array:
        return rng.standard_normal((n, len(self.bounds)))


class Gaussian(_Standard):
    """An affine map, which unlike the quantile function reaches any distance into the tails."""

    def __init__(self, mean: Array, factor: Array) -> None:
        self.mean, self.factor = mean, factor
        self.bounds = np.tile([-np.inf, np.inf], (len(mean), 1))

    def natural(self, v: Array) -> Array:
        return self.mean + (v * self.factor if self.factor.ndim == 1 else v @ self.factor.T)


class Quantile(_Standard):
    def __init__(self, distribution: Any, bounds: Array) -> None:
        self.bounds = bounds
        frozen = hasattr(distribution, "ppf")
        self.lower_tail = distribution.ppf if frozen else distribution.icdf
        self.upper_tail = distribution.isf if frozen else distribution.iccdf

    def natural(self, v: Array) -> Array:
        tail = special.ndtr(-np.abs(v))
        x = np.where(v < 0, self.lower_tail(tail), self.upper_tail(tail))
        return np.where(tail > 0, x, np.nan)


class Joint:
    """Any density with bounds: probit between two bounds, logarithm beside one."""

    standard = False

    def __init__(self, distribution: Any, bounds: Array, independent: bool = False) -> None:
        self.distribution, self.bounds, self.independent = distribution, bounds, independent
        self.low, self.high = bounds.T
        self.has_low, self.has_high = np.isfinite(bounds.T)

    def _by_bounds(self, both: Array, low: Array, high: Array, neither: Array | float) -> Array:
        cases = [self.has_low & self.has_high, self.has_low, self.has_high]
        return np.select(cases, [both, low, high], neither)

    def natural(self, v: Array) -> Array:
        inset = (self.high - self.low) * special.ndtr(-np.abs(v))
        between = np.where(v < 0, self.low + inset, self.high - inset)
        return self._by_bounds(between, self.low + np.exp(v), self.high - np.exp(v), v)

    def log_density(self, v: Array, x: Array) -> Array:
        jacobian = self._by_bounds(np.log(self.high - self.low) + log_normal(v), v, v, 0.0)
        density = as_floats(self.distribution.logpdf(x.copy()), "The prior's logpdf")
        if self.independent:
            density = density.sum(axis=1)
        if density.size != len(x):
            raise ArgumentError(
                f"The prior's logpdf must return one value per row: for input of shape {x.shape} "
                f"expected ({len(x)},), got {density.shape}."
            )
        return density.reshape(-1) + jacobian.sum(axis=1)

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
        x = strictly_inside(x, self.bounds)
        fraction = np.clip((x - self.low) / (self.high - self.low), 1e-300, 1 - 2e-16)
        logs = np.log(x - self.low), np.log(self.high - x)
        return self._by_bounds(special.ndtri(fraction), *logs, x)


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


def is_joint(candidate: Any) -> bool:
    return all(hasattr(candidate, name) for name in ("dim", "bounds", "rvs", "logpdf"))


def make_block(entry: Any, name: str) -> tuple[Block, bool]:
    """The block for one entry of a prior, and whether it is a single number."""
    distribution, count = entry, None
    if isinstance(entry, tuple | list) and len(entry) == 2 and np.isscalar(entry[1]):
        distribution, count = entry[0], check_count(f"The size of block {name!r}", entry[1], 1)
    if count is None and is_joint(distribution):
        return _joint_block(distribution, name), False
    if count is None and type(distribution).__name__ == "multivariate_normal_frozen":
        return _correlated_block(distribution, name), False
    _check_univariate(distribution, name)
    bounds = _support(distribution)
    if np.isnan(bounds).any():
        raise ArgumentError(f"The prior of {name!r} has invalid arguments: is its scale positive?")
    if bounds.ndim > 2 or (bounds.ndim == 2 and count not in (None, len(bounds))):
        raise ArgumentError(
            f"The prior of {name!r} has arguments of shape {bounds.shape[:-1]}; "
            f"expected scalars or shape ({count or 'n'},)."
        )
    scalar = count is None and bounds.ndim == 1
    bounds = np.broadcast_to(bounds, (count or len(np.atleast_2d(bounds)), 2))
    return _independent_block(distribution, bounds), scalar


def _check_univariate(distribution: Any, name: str) -> None:
    kinds = {cls.__name__ for cls in type(distribution).__mro__}
    if kinds & {"rv_discrete", "rv_discrete_frozen", "DiscreteDistribution"}:
        raise ArgumentError(f"The prior of {name!r} is discrete; parameters must be continuous.")
    unfrozen = "rv_continuous" in kinds and "rv_histogram" not in kinds
    if unfrozen or isinstance(distribution, type):
        raise ArgumentTypeError(
            f"The prior of {name!r} is not frozen: call it with its arguments, "
            "as in stats.norm(0, 1) rather than stats.norm."
        )
    if not hasattr(distribution, "support"):
        raise ArgumentTypeError(
            f"The prior of {name!r} must be a SciPy distribution, a (distribution, n) pair or an "
            f"object with dim, bounds, rvs and logpdf; got {distribution!r}."
        )


def _family(distribution: Any) -> str:
    return getattr(getattr(distribution, "dist", None), "name", type(distribution).__name__)


def _support(distribution: Any) -> Array:
    low, high = distribution.support()
    if _family(distribution) == "vonmises":  # SciPy repeats it along the whole line
        low, high = distribution.median() - np.pi, distribution.median() + np.pi
    return np.stack(np.broadcast_arrays(low, high, distribution.median())[:2], -1).astype(float)


def _independent_block(distribution: Any, bounds: Array) -> Block:
    if _family(distribution) in ("norm", "Normal", "StandardNormal"):
        spread = distribution.std if hasattr(distribution, "std") else None
        std = spread() if spread else distribution.standard_deviation()
        return Gaussian(np.full(len(bounds), distribution.mean()), np.full(len(bounds), std))
    if hasattr(distribution, "dist") and not _has_quantiles(distribution.dist, bounds):
        return Joint(_SizedDraws(distribution), bounds, independent=True)
    return Quantile(distribution, bounds)


def _has_quantiles(family: Any, bounds: Array) -> bool:
    """SciPy's generic quantiles take a root search per value, and stop at 1 - 1e-16."""
    from scipy.stats import rv_continuous

    def own(method: str) -> bool:
        return getattr(type(family), method, None) is not getattr(rv_continuous, method, None)

    return own("_ppf") and (own("_isf") or bool(np.isfinite(bounds[:, 1]).all()))


class _SizedDraws:
    """A frozen distribution, with ``rvs`` called as a joint prior's is."""

    def __init__(self, distribution: Any) -> None:
        self.frozen, self.logpdf = distribution, distribution.logpdf

    def rvs(self, size: Any, random_state: Rng) -> Any:
        return self.frozen.rvs(size=size, random_state=random_state)


def _correlated_block(distribution: Any, name: str) -> Gaussian:
    try:
        return Gaussian(np.array(distribution.mean), np.linalg.cholesky(distribution.cov))
    except np.linalg.LinAlgError:
        raise ArgumentError(f"The prior covariance of {name!r} is singular.") from None


def _joint_block(distribution: Any, name: str) -> Joint:
    dim = check_count(f"dim of the prior {name!r}", distribution.dim, 1)
    bounds = as_floats(distribution.bounds, "The prior's bounds")
    if bounds.shape != (dim, 2):
        raise ArgumentError(f"The prior's bounds must have shape ({dim}, 2), got {bounds.shape}.")
    bounds = np.where(np.isnan(bounds), [-np.inf, np.inf], bounds)  # None means unbounded
    if not np.all(bounds[:, 0] < bounds[:, 1]):
        raise ArgumentError(f"Each lower bound must be below its upper bound, got {bounds}.")
    return Joint(distribution, bounds)
