"""Many bounded parameters as one block: cut normal distributions, joined by a Gaussian copula.

Its root is made of patches, each for some of the values. A patch of low rank has fewer coordinates
than values.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from sktorch._problem.blocks import Group, Root, Standard, log_normal
from sktorch._types import Array

_MATCHINGS = 40


@dataclass(frozen=True, eq=False)
class MatrixRoot:
    matrix: Array  #: (values, rank)

    @cached_property
    def _inverse(self) -> Array:
        return np.linalg.pinv(self.matrix)

    def times(self, v: Array) -> Array:
        return v @ self.matrix.T

    def transposed(self, x: Array) -> Array:
        return x @ self.matrix

    def solve(self, x: Array) -> Array:
        return x @ self._inverse.T


@dataclass(frozen=True, eq=False)
class Patch:
    values: Array
    coordinates: Array
    root: Root | None  #: None if they are independent


@dataclass(frozen=True, eq=False)
class Patchwork:
    patches: list[Patch]
    shape: tuple[int, int]  #: values, coordinates

    def times(self, v: Array) -> Array:
        x = np.zeros((len(v), self.shape[0]))
        for patch in self.patches:
            own = v.take(patch.coordinates, axis=1)
            x[:, patch.values] = patch.root.times(own) if patch.root else own
        return x

    def _back(self, x: Array, method: str) -> Array:
        v = np.zeros((len(x), self.shape[1]))
        for patch in self.patches:
            own = x.take(patch.values, axis=1)
            v[:, patch.coordinates] = getattr(patch.root, method)(own) if patch.root else own
        return v

    def transposed(self, x: Array) -> Array:
        return self._back(x, "transposed")

    def solve(self, x: Array) -> Array:
        return self._back(x, "solve")

    def group(self, name: str, values: Array, places: Array | None) -> Group:
        """``values`` rise. They may divide any patch but a field."""
        touched = []
        for patch in self.patches:
            if not (inside := np.isin(patch.values, values)).any():
                continue
            root, own = patch.root, patch.coordinates if patch.root else patch.coordinates[inside]
            if isinstance(root, MatrixRoot) and not inside.all():
                used = root.matrix[inside].any(axis=0)
                root, own = MatrixRoot(root.matrix[np.ix_(inside, used)]), own[used]
            touched.append(Patch(np.searchsorted(values, patch.values[inside]), own, root))
        coordinates = np.sort(np.concatenate([values[:0], *(p.coordinates for p in touched)]))
        if not any(patch.root for patch in touched):
            return Group(name, coordinates, values, None, places)
        parts = [
            replace(p, coordinates=np.searchsorted(coordinates, p.coordinates)) for p in touched
        ]
        whole = Patchwork(parts, (len(values), len(coordinates)))
        return Group(name, coordinates, values, whole, places)


class Copula(Standard):
    """``mean`` and ``std`` are those before the cut. A value in no patch is fixed at its mean."""

    def __init__(
        self, mean: Array, std: Array, bounds: Array, parts: list[tuple[Array, Root | None]]
    ) -> None:
        # Each patch takes the coordinates of its first values, so that they can be named by them.
        firsts = [
            own[: root.matrix.shape[1]] if isinstance(root, MatrixRoot) else own
            for own, root in parts
        ]
        order = np.sort(np.concatenate(firsts))
        patches = [
            Patch(own, np.searchsorted(order, first), root)
            for (own, root), first in zip(parts, firsts, strict=True)
        ]
        self.root, self.groups = Patchwork(patches, (len(mean), len(order))), list[Group]()
        self.open = np.isin(np.arange(len(mean)), np.concatenate([own for own, _ in parts]))
        self.mean, self.std = mean, np.where(self.open, std, 1)
        self.bounds = np.where(self.open[:, None], bounds, mean[:, None])
        low, high = (self.bounds.T - mean) / self.std
        self._tails = special.ndtr(low), special.ndtr(-high)
        self._mass = np.where(self.open, 1 - self._tails[0] - self._tails[1], 0)

    @property
    def size(self) -> int:
        return self.root.shape[1]

    def natural(self, v: Array) -> Array:
        return self.marginal(self.root.times(v))

    def marginal(self, z: Array) -> Array:
        """From the nearer tail, which keeps its digits."""
        cut = np.where(z < 0, *self._tails)
        depth = special.ndtri(cut + self._mass * special.ndtr(-np.abs(z)))
        return self.mean + self.std * np.where(z < 0, depth, -depth)

    def latent(self, x: Array) -> Array:
        t = (x - self.mean) / self.std
        share = (special.ndtr(-np.abs(t)) - np.where(t < 0, *self._tails)) / self._mass
        depth = special.ndtri(np.nan_to_num(share).clip(1e-300, 1 - 1e-16))
        return self.root.solve(np.where(t < 0, depth, -depth))

    def log_natural(self, v: Array, x: Array) -> Array:
        slopes = log_normal((x - self.mean) / self.std) - log_normal(self.root.times(v))
        return self.log_density(v, x) + slopes.sum(axis=1)


def before_cut(mean: Array, std: Array, bounds: Array) -> tuple[Array, Array]:
    """The normal that has these moments once it is cut, or as near to them as one can."""
    centre, scale, (low, high) = mean, std, bounds.T
    for _ in range(_MATCHINGS):
        a, b = ((bounds.T - centre) / scale).clip(-40, 40)
        at_a, at_b = np.exp(log_normal(np.array([a, b]))) / (special.ndtr(b) - special.ndtr(a))
        spread = np.sqrt(np.maximum(1 + a * at_a - b * at_b - (at_a - at_b) ** 2, 1e-6))
        centre, scale = mean - scale * (at_a - at_b), np.minimum(std / spread, 10 * std)
        centre = centre.clip(low - 3 * scale, high + 3 * scale)
    return centre, scale
