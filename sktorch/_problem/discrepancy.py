"""The model's own error, as users state it; and its process and priors for each data set."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Any

import numpy as np
from scipy import stats

from sktorch._errors import ArgumentError, ArgumentTypeError
from sktorch._numerics import limits
from sktorch._numerics.processes import DenseFactor, Factor, MarkovFactor
from sktorch._problem.arrangement import MOST_IN_SPACE, Arrangement, arrangements, read_points
from sktorch._problem.data import DataLayout
from sktorch._problem.entries import make_block
from sktorch._types import Array

# The default prior of std is a power law, which has no scale of its own at the small end. However
# precise the data, four fifths of what they allow lie over ten times lower than their limit.
_POWER = 0.1
_LARGEST = 10.0  # times the spread of the data
_FEWEST_FOR_SPREAD = 8  # data of one series
_MOST_PROCESSES = 8  # of an imported problem; more groups share one


class Discrepancy:
    """The model's own error: a Gaussian process that is added to its output, beside the noise.

    Its covariance is ``std² exp(-distance / length)``. Both are sampled with the parameters, and
    are ``result["discrepancy_std"]`` and ``result["discrepancy_length"]``.

    Args:
        points: Where the data lie, ``(m,)`` or ``(m, k)``, missing ones included. For a table, one
            point for each row makes each column a series. Dates count in days. By default, the
            data's numeric or date labels, and else their order.
        std: Its size, in the data's unit: a number or a SciPy distribution. By default anything
            from nothing to ten times the data's spread.
        length: The distance over which it persists, likewise. By default log-uniform, from the
            spacing of the points to their extent.
        robust: Also widen the posterior for what the residuals show and the process leaves
            unexplained. Without it, the result is the plain posterior of this model.
    """

    def __init__(
        self, points: Any = None, *, std: Any = None, length: Any = None, robust: bool = True
    ) -> None:
        if not isinstance(robust, bool | np.bool_):
            raise ArgumentTypeError(f"robust must be True or False, got {robust!r}.")
        if isinstance(length, timedelta | np.timedelta64):
            length = np.timedelta64(length) / np.timedelta64(1, "D")
        self._points = None if points is None else read_points(points)
        self._std = _checked(std, "std")
        self._length = _checked(length, "length")
        self._robust = bool(robust)


def _checked(prior: Any, name: str) -> Any:
    """A positive number, a distribution of one, or None."""
    what = f"The discrepancy's {name}"
    if prior is None:
        return None
    if isinstance(prior, np.ndarray) and type(prior) is np.ndarray and not prior.ndim:
        prior = prior.item()
    if isinstance(prior, numbers.Real) and not isinstance(prior, bool):
        if not (0 < float(prior) < np.inf or (name == "std" and prior == 0)):
            raise ArgumentError(f"{what} must be positive and finite, got {prior}.")
        return float(prior)
    if not hasattr(prior, "support"):
        raise ArgumentTypeError(
            f"{what} must be a plain number or a SciPy distribution, got {prior!r}."
        )
    block, is_scalar = make_block(prior, f"discrepancy_{name}")
    if not is_scalar:
        raise ArgumentError(f"{what} needs the distribution of one number, not of several.")
    if block.bounds[0, 0] < 0 or (np.any(block.whole) and block.bounds[0, 0] == 0):
        raise ArgumentError(
            f"{what} needs a prior on positive values only, such as stats.loguniform; this one "
            f"reaches {block.bounds[0, 0]:g}."
        )
    return prior


@dataclass(frozen=True, eq=False)
class Process:
    """The errors of one data set: its noise, and its discrepancy if it has one."""

    arrangement: Arrangement
    amplitudes: Array  #: (size,), over the flattened data: each entry's multiple of the std
    is_present: bool = True
    is_robust: bool = True
    noise_correlation: Array | None = None  #: (m, m), among the observed data in their order here

    @property
    def columns(self) -> Array:
        return self.arrangement.columns

    @property
    def is_markov(self) -> bool:
        """Whether its covariance can be factored in O(m)."""
        is_simple = self.arrangement.is_on_a_line or not self.is_present
        return is_simple and self.noise_correlation is None

    def where(self, chosen: Array) -> "Process":
        """For the entries that a mask over the flattened data chooses."""
        own = self.arrangement.where(chosen)
        return replace(self, arrangement=own, amplitudes=self.amplitudes[chosen])

    def covariances(self, std: Array, length: Array) -> Array:
        """Of the process alone, (n, m, m), for its ``std`` and ``length`` (n,)."""
        found = np.exp(self.arrangement.distances / -length[:, None, None])
        found *= std[:, None, None] ** 2
        return found

    def factor(self, variances: Array, std: Array, length: Array) -> Factor:
        """Of the covariance with noise of these ``variances`` (n, m), over the amplitudes²."""
        if self.is_markov:
            return MarkovFactor.of(self._gaps, variances, std, length)
        covariances = self.covariances(std, length)
        if self.noise_correlation is None:
            np.einsum("nii->ni", covariances)[...] += variances
        else:
            levels = np.sqrt(variances)
            covariances += self.noise_correlation * levels[:, None] * levels[:, :, None]
        return DenseFactor.of(covariances)

    def sites(
        self, residuals: Array, variances: Array, sides: Array, std: Array, length: Array
    ) -> limits.Sites:
        """Gaussian data (n, m) that stand for these, of which some ``sides`` (m,) may be limits."""
        if not sides.any():
            return limits.Sites(residuals, variances, np.zeros(len(residuals)))
        if self.is_markov:
            return limits.markov_sites(residuals, variances, sides, self._gaps, std, length)
        return limits.dense_sites(residuals, variances, sides, self.covariances(std, length))

    @property
    def _gaps(self) -> Array:
        gaps = self.arrangement.gaps
        return gaps if self.is_present else np.full(len(gaps), np.inf)

    def in_chunks(self, n: int) -> list[slice]:
        """``n`` rows, so few at a time that their factors fit in the cache."""
        floats = len(self.columns) ** (1 if self.is_markov else 2)
        size = max(300_000 // max(floats, 1), 1)
        return [slice(start, start + size) for start in range(0, n, size)]


@dataclass(frozen=True, eq=False)
class Stated:
    """A likelihood's discrepancy."""

    processes: list[Process]  #: which between them cover all the data
    priors: dict[str, Any]  #: by name, the std and then the length of each that is present


def read_discrepancy(given: Any, layout: DataLayout, data: Array) -> Stated | None:
    """From the argument of ``Likelihood``, for the flattened ``data`` with its gaps."""
    names = [part.name for part in layout.sets]
    if isinstance(given, Mapping):
        if unknown := [key for key in given if key not in names or key is None]:
            sets = f"the data sets are {names}" if layout.named else "the data are no dict"
            raise ArgumentError(f"discrepancy has the key {unknown[0]!r}, but {sets}.")
        chosen = [_one(given.get(name)) for name in names]
    else:
        chosen = [_one(given)] * len(names)
    if not any(chosen):
        return None
    points = [one._points if one else None for one in chosen]
    return stated(arrangements([part.described() for part in layout.sets], points), chosen, data)


def _one(given: Any) -> Discrepancy | None:
    if given is None or isinstance(given, bool | np.bool_):
        return Discrepancy() if given else None
    if not isinstance(given, Discrepancy):
        raise ArgumentTypeError(
            "discrepancy must be True, a Discrepancy(), or a dict of those by data set; got "
            f"{given!r}."
        )
    return given


def for_groups(groups: list[Arrangement], data: Array, is_measured: Array) -> Stated:
    """The default for each group of an imported problem that has data which ``is_measured``."""
    with_data = [one for one in groups if is_measured[one.columns].any()]
    others = [one for one in groups if not is_measured[one.columns].any()]
    if not with_data:
        raise ArgumentError("A discrepancy needs measurements, but all the data are limits.")
    if len(with_data) > _MOST_PROCESSES:
        with_data = [_joined(with_data)]
    others = [replace(_joined(others), name="the other data")] if others else []
    chosen = [Discrepancy()] * len(with_data) + [None] * len(others)
    return stated(with_data + others, chosen, data)


def _joined(groups: list[Arrangement]) -> Arrangement:
    """As the series of one arrangement, each along its first coordinate."""
    owners = np.concatenate([np.full(len(one.series), k) for k, one in enumerate(groups)])
    pairs = np.c_[owners, np.concatenate([one.series for one in groups])]
    return Arrangement.of(
        "all groups",
        np.concatenate([one.columns for one in groups]),
        np.vstack([one.points[:, :1] - one.points[:, 0].min() for one in groups]),
        np.unique(pairs, axis=0, return_inverse=True)[1].ravel(),
    )


def stated(places: list[Arrangement], chosen: list[Discrepancy | None], data: Array) -> Stated:
    """With each default filled in from the scales of the flattened ``data``."""
    amplitudes = np.ones(len(data))
    processes = []
    priors = []
    for own, one in zip(places, chosen, strict=True):
        processes.append(Process(own, amplitudes, bool(one), bool(one and one._robust)))
        if one is None:
            continue
        if not own.is_on_a_line and len(own.columns) > MOST_IN_SPACE:
            raise ArgumentError(
                f"A discrepancy over points in space is limited to {MOST_IN_SPACE:,} of them, got "
                f"{len(own.columns):,}. Average neighbouring data, or give points along one axis."
            )
        std = one._std
        if std is None:
            spread, amplitudes[own.columns] = _spreads(data[own.columns], own.series)
            std = stats.powerlaw(_POWER, scale=_LARGEST * spread)
        length = one._length or _default_length(own.where(~np.isnan(data)))
        priors += [std, length]
    return Stated(processes, dict(zip(scale_names(processes), priors, strict=True)))


def scale_names(processes: list[Process]) -> list[str]:
    """Of the std and the length of each that is present, with its data set if there are several."""
    present = [one.arrangement.name for one in processes if one.is_present]
    suffixes = [f"[{name}]" * (len(present) > 1) for name in present]
    return [f"discrepancy_{scale}{own}" for own in suffixes for scale in ("std", "length")]


def _spreads(data: Array, series: Array) -> tuple[float, Array]:
    """That of a data set; and each entry's multiple of it, since series may differ in unit."""
    whole = float(np.nanstd(data) or np.nanmax(np.abs(data)) or 1)
    is_known = ~np.isnan(data)
    labels = np.unique(series, return_inverse=True)[1]
    counts = np.bincount(labels, is_known)
    means = np.bincount(labels, np.nan_to_num(data)) / np.maximum(counts, 1)
    squares = np.bincount(labels, np.nan_to_num(data - means[labels]) ** 2) / np.maximum(counts, 1)
    is_telling = (counts >= _FEWEST_FOR_SPREAD) & (squares > 0)
    if is_telling.sum() < 2:
        return whole, np.ones(len(data))
    ratios = np.where(is_telling, squares / squares[is_telling].mean(), 1)
    return whole, np.sqrt(ratios)[labels]


def _default_length(observed: Arrangement) -> Any:
    """Anything shorter than the spacing would be noise, and anything longer an offset."""
    spacing = observed.spacing
    return stats.loguniform(spacing, max(observed.extent, 2 * spacing)) if spacing else 1.0
