"""A Gaussian random field as an entry of a prior."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from sktorch._errors import ArgumentError, check_between
from sktorch._numerics.vecchia import SparseRoot
from sktorch._problem.arrays import as_floats
from sktorch._types import Array

MAX_PARAMETERS = 250_000
_SMOOTHEST = 10.0


class GaussianField:
    """One parameter for each row of ``points``, with a Matérn covariance between them.

    Time and memory grow as the number of points, on a grid or off it.

    Args:
        points: The coordinates, ``(n, k)``; or ``(n,)`` along a line.
        mean: A number, or one for each point.
        std: Likewise.
        length: A number, or one for each axis.
        smoothness: Matérn's ν, below 10. With r = √(2ν) distance / length, the correlation is
            exp(-r) at 0.5, (1 + r) exp(-r) at 1.5, and (1 + r + r²/3) exp(-r) at 2.5.

    >>> import sktorch
    >>> cells = np.indices((30, 20)).reshape(2, -1).T
    >>> sktorch.Prior({"log_k": GaussianField(cells, mean=-4, std=1, length=[8, 3])}).dim
    600
    """

    def __init__(
        self, points: Any, *, mean: Any, std: Any, length: Any, smoothness: float = 0.5
    ) -> None:
        given = as_floats(points, "points")
        self._points = np.array(given[:, None] if given.ndim == 1 else given)
        if self._points.ndim != 2 or not self._points.size or not np.isfinite(given).all():
            raise ArgumentError(f"points must be finite, with shape (n, k); got {given.shape}.")
        size, axes = self._points.shape
        if size > MAX_PARAMETERS:
            raise ArgumentError(f"{size:,} points are more than the limit of {MAX_PARAMETERS:,}.")
        if axes > max(size, 4):
            raise ArgumentError(f"points must have one row for each point, got {given.shape}.")
        self._mean = _each("mean", mean, size, "point", -np.inf)
        self._std = _each("std", std, size, "point", 0)
        self._length = _each("length", length, axes, "axis", 0)
        self._smoothness = check_between("smoothness", smoothness, 0, _SMOOTHEST)
        scaled = (self._points - self._points.min(axis=0)) / self._length
        self._root = _DeferredRoot(scaled, self._smoothness)

    def __repr__(self) -> str:
        def short(values: Array) -> str:
            return f"{values.min():g}" + f" to {values.max():g}" * bool(np.ptp(values))

        lengths = self._length if np.ptp(self._length) else self._length[:1]
        return (
            f"GaussianField(mean={short(self._mean)}, std={short(self._std)}, "
            f"length={' by '.join(f'{one:g}' for one in lengths)}, smoothness={self._smoothness:g})"
        )


@dataclass(eq=False)
class _DeferredRoot:
    """Factored at its first use, which takes seconds, so that a bad argument is refused first."""

    points: Array  #: in units of the lengths
    smoothness: float

    @cached_property
    def _factored(self) -> SparseRoot:
        return SparseRoot(self.points, _matern(self.smoothness))

    def times(self, v: Array) -> Array:
        return self._factored.times(v)

    def transposed(self, x: Array) -> Array:
        return self._factored.transposed(x)

    def solve(self, x: Array) -> Array:
        return self._factored.solve(x)


def _each(name: str, value: Any, size: int, item: str, above: float) -> Array:
    values = as_floats(value, name).ravel()
    if values.size not in (1, size):
        raise ArgumentError(f"{name} must be a number, or {size}: one for each {item}.")
    if not np.all(np.isfinite(values) & (values > above)):
        raise ArgumentError(f"{name} must be finite{' and above 0' * (above == 0)}.")
    return np.broadcast_to(values, size).copy()


def _matern(nu: float) -> Callable[[Array], Array]:
    if nu in (0.5, 1.5, 2.5):
        terms = [1, 1, 1 / 3][: int(nu + 0.5)][::-1]

        def of_r(r: Array) -> Array:
            return np.exp(-r) * (np.polyval(terms, r) if nu > 1 else 1)
    else:

        def of_r(r: Array) -> Array:
            distinct, places = np.unique(r.round(13).clip(1e-20), return_inverse=True)
            values = 2 ** (1 - nu) / special.gamma(nu) * distinct**nu * special.kv(nu, distinct)
            return values[places].reshape(r.shape)

    return lambda distance: of_r(np.sqrt(2 * nu) * distance)
