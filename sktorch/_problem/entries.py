"""From what a user writes for one entry of a prior, to its block."""

import numbers
from typing import Any

import numpy as np

from sktorch._errors import ArgumentError, ArgumentTypeError, check_count
from sktorch._problem.arrays import as_floats
from sktorch._problem.blocks import Block, DenseRoot, Gaussian, Joint
from sktorch._problem.fields import GaussianField
from sktorch._problem.quantiles import Quantile
from sktorch._problem.special_blocks import Dirichlet, Discrete, Fixed, Tie, Tied
from sktorch._types import Array, Rng


def is_joint(candidate: Any) -> bool:
    return all(hasattr(candidate, name) for name in ("dim", "bounds", "rvs", "logpdf"))


def make_block(entry: Any, name: str) -> tuple[Block, bool]:
    """The block for one entry of a prior, and whether it is a single number."""
    if isinstance(entry, Tie):
        return Tied(entry), True
    if isinstance(entry, GaussianField):
        return Gaussian(entry._mean, entry._std, entry._root, entry._points), False
    distribution, count = entry, None
    if isinstance(entry, tuple | list) and len(entry) == 2 and np.isscalar(entry[1]):
        distribution, count = entry[0], check_count(f"The size of block {name!r}", entry[1], 1)
    kind = type(distribution).__name__
    if isinstance(distribution, numbers.Real | np.ndarray) and count is None:
        return _fixed_block(distribution, name), np.asarray(distribution).ndim == 0
    if count is None and kind == "dirichlet_frozen":
        return Dirichlet(np.array(distribution.alpha, float)), False
    if count is None and "gaussian_kde" in _kinds(distribution):
        return _joint_block(_Smoothed(distribution), name), distribution.d == 1
    if count is None and is_joint(distribution):
        return _joint_block(distribution, name), False
    if count is None and kind == "multivariate_normal_frozen":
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


def statement(entry: Any) -> str:
    """An entry in a few words, as its user wrote it."""

    def short(value: Any) -> str:
        numeric = isinstance(value, numbers.Real)
        return f"{float(value):.6g}" if numeric else f"{np.size(value):,} values"

    if isinstance(entry, tuple | list):
        return statement(entry[0])
    if isinstance(entry, numbers.Real | np.ndarray):
        return f"fixed at {short(entry)}"
    if isinstance(entry, Tie):
        return f"tied: {entry.factor:g} * {entry.source}" + f" {entry.offset:+g}" * bool(
            entry.offset
        )
    if hasattr(entry, "dist") and hasattr(entry, "kwds"):
        given = [*map(short, entry.args), *(f"{k}={short(v)}" for k, v in entry.kwds.items())]
        bounds = np.unique(_support(entry).reshape(-1, 2), axis=0)
        if not (len(bounds) == 1 and np.isfinite(bounds).all()):
            return f"{_family(entry)}({', '.join(given)})"
        # SciPy's arguments are often no bounds, though they look so: uniform(1, 499) ends at 500.
        is_plain = _family(entry) in ("uniform", "loguniform", "reciprocal", "randint")
        arguments = "" if is_plain else f"({', '.join(given)})"
        return f"{_family(entry)}{arguments} from {short(bounds[0, 0])} to {short(bounds[0, 1])}"
    plain = type(entry).__str__ is object.__str__ and type(entry).__repr__ is object.__repr__
    return type(entry).__name__.removesuffix("_frozen") if plain else str(entry)[:100]


def _fixed_block(value: Any, name: str) -> Fixed:
    values = np.atleast_1d(value)
    if values.ndim > 1 or values.dtype.kind not in "iuf" or not np.isfinite(values).all():
        raise ArgumentError(f"The fixed value of {name!r} must be a finite number, got {value!r}.")
    return Fixed(values)


class _Smoothed:
    """A kernel density estimate, as a joint prior."""

    def __init__(self, kde: Any) -> None:
        self.kde, self.dim, self.bounds = kde, kde.d, np.tile([-np.inf, np.inf], (kde.d, 1))

    def rvs(self, size: int, random_state: Rng) -> Array:
        return self.kde.resample(size, seed=random_state).T

    def logpdf(self, x: Array) -> Array:
        return self.kde.logpdf(x.T)


def _kinds(distribution: Any) -> set[str]:
    return {cls.__name__ for cls in type(distribution).__mro__}


def _check_univariate(distribution: Any, name: str) -> None:
    kinds = _kinds(distribution)
    unfrozen = kinds & {"rv_continuous", "rv_discrete"} and not kinds & {
        "rv_histogram",
        "rv_sample",
    }
    if unfrozen or isinstance(distribution, type):
        raise ArgumentTypeError(
            f"The prior of {name!r} is not frozen: call it with its arguments, "
            "as in stats.norm(0, 1) rather than stats.norm."
        )
    if not hasattr(distribution, "support"):
        raise ArgumentTypeError(
            f"The prior of {name!r} must be a SciPy distribution, a (distribution, n) pair, a "
            f"number or an object with dim, bounds, rvs and logpdf; got {distribution!r}."
        )


def _family(distribution: Any) -> str:
    return getattr(getattr(distribution, "dist", None), "name", type(distribution).__name__)


def _support(distribution: Any) -> Array:
    low, high = distribution.support()
    if _family(distribution) == "vonmises":  # SciPy repeats it along the whole line
        low, high = distribution.median() - np.pi, distribution.median() + np.pi
    return np.stack(np.broadcast_arrays(low, high, distribution.median())[:2], -1).astype(float)


def _independent_block(distribution: Any, bounds: Array) -> Block:
    if _kinds(distribution) & {"rv_discrete", "rv_discrete_frozen", "DiscreteDistribution"}:
        return Discrete(distribution, bounds)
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
        lower = np.linalg.cholesky(distribution.cov)
    except np.linalg.LinAlgError:
        raise ArgumentError(f"The prior covariance of {name!r} is singular.") from None
    std = np.sqrt(np.diag(distribution.cov))
    lower /= std[:, None]
    return Gaussian(np.array(distribution.mean), std, DenseRoot(lower))


def _joint_block(distribution: Any, name: str) -> Joint:
    dim = check_count(f"dim of the prior {name!r}", distribution.dim, 1)
    bounds = as_floats(distribution.bounds, "The prior's bounds")
    if bounds.shape != (dim, 2):
        raise ArgumentError(f"The prior's bounds must have shape ({dim}, 2), got {bounds.shape}.")
    bounds = np.where(np.isnan(bounds), [-np.inf, np.inf], bounds)  # None means unbounded
    if not np.all(bounds[:, 0] < bounds[:, 1]):
        raise ArgumentError(f"Each lower bound must be below its upper bound, got {bounds}.")
    return Joint(distribution, bounds)
