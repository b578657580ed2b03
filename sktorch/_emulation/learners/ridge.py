"""Regression with far fewer calls than parameters, by a prior on the slopes.

Let x = L u be a group of parameters, with u standard normal. A model's sensitivity to a field is
smooth, so its slopes by u get the covariance (LᵀL)^p, which favours the prior's broad modes. The
kernel is the sum of w uᵀ(LᵀL)^p u' over groups and powers, and needs only products with L.

The weights w maximize the marginal likelihood, by multiplicative steps. Each output then takes the
ridge with the least leave-one-out error. For n calls it costs n² d + n³.

References: MacKay (1992), Neural Computation 4, 415; Rasmussen and Williams (2006), section 5.4.2.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sktorch._heartbeat import heartbeat
from sktorch._parts.devices import resolve_device, torch_settings
from sktorch._problem.blocks import Group
from sktorch._types import Array

_POWERS = 4
_MAX_GROUPS = 24
_MAX_FLOATS = 1e8  # of the kernels, and likewise of the calls' points
_MAX_CALLS = 3000  # the eigenvectors of more take longer than most models' rounds
_RIDGES = np.logspace(-13, 2, 31)  # over the kernel's largest eigenvalue
_LEAST = 1e-6  # a kernel's share, from which it can still come back


def product(
    device: Any, *matrices: Array, inner: Array | slice = slice(None), scales: Array | None = None
) -> Array:
    """Their product, on the device. None of them may be changed afterwards.

    Only the rows ``inner`` of the last one are used, each times its entry of ``scales``. Done on
    the device, that saves uploading a changed copy.
    """
    import torch

    from sktorch._parts.transfers import fetched, sent

    heartbeat()
    with torch_settings(grad=False):
        *firsts, last = (sent(one, resolve_device(device)) for one in matrices)
        rows = inner if isinstance(inner, slice) else sent(inner, last.device, torch.int64)
        last = last.T[:, rows].T
        if scales is not None:
            last = last * sent(scales, last.device)[:, None]
        return fetched(torch.linalg.multi_dot([*firsts, last]))


def eigh(device: Any, matrix: Array) -> tuple[Array, Array]:
    """Its eigenvalues, ascending and none below zero, and their vectors as columns."""
    import torch

    from sktorch._parts.transfers import fetched, sent

    heartbeat()
    with torch_settings(grad=False):
        values, vectors = torch.linalg.eigh(sent(matrix, resolve_device(device)))
        return fetched(values.clamp(min=0)), fetched(vectors, keep=True)


def _merged(groups: list[Group], dim: int) -> list[Group]:
    """Past the limit, the smallest share one kernel."""
    if len(groups) <= _MAX_GROUPS:
        return groups
    order = sorted(groups, key=lambda group: -len(group.values))
    rest = order[_MAX_GROUPS - 1 :]
    coordinates = np.unique(np.concatenate([np.arange(dim)[group.coordinates] for group in rest]))
    others = replace(rest[0], name="the others", coordinates=coordinates, root=None)
    return [*order[: _MAX_GROUPS - 1], others]


class Kernels:
    """One for each group and power. They are kept between rounds, as blocks below the diagonal."""

    def __init__(self, groups: list[Group], dim: int, device: Any) -> None:
        self.groups = _merged(groups, dim)
        self.dim = dim
        self.device = device
        self._powers = [_POWERS if group.root else 1 for group in self.groups]
        self._firsts = np.cumsum([0, *self._powers])
        most = min(_MAX_CALLS, _MAX_FLOATS / dim, np.sqrt(2 * _MAX_FLOATS / self._firsts[-1]))
        self.capacity = int(most)
        self._points: list[Array] = []
        self._blocks: list[Array] = []
        self._ridge: Ridge | None = None

    def hold(self, points: list[Array]) -> None:
        """Make them those between these batches."""
        same = [old is new for old, new in zip(self._points, points, strict=False)]
        kept = [*same, False].index(False)
        self._points = self._points[:kept]
        self._blocks = self._blocks[:kept]
        for k in range(kept, len(points)):
            block = np.concatenate([self._block(g, points[: k + 1]) for g in self.groups])
            self._points = points[: k + 1]
            self._blocks = [*self._blocks, block]

    def _block(self, group: Group, points: list[Array]) -> Array:
        """A group's kernels between the last batch and all of them, (powers, size, n)."""
        powers = [points[-1][:, group.coordinates]]
        while group.root and len(powers) < _POWERS:
            powers.append(group.root.transposed(group.root.times(powers[-1])))
        rows = np.vstack(powers)
        parts = [product(self.device, rows, old.T, inner=group.coordinates) for old in points]
        return np.hstack(parts).reshape(len(powers), len(points[-1]), -1)

    def summed(self, weights: Array) -> Array:
        """The kernel matrix (n, n) with these ``weights``."""
        n = self._blocks[-1].shape[2]
        matrix = np.zeros((n, n))
        for block in self._blocks:
            _, size, end = block.shape
            matrix[end - size : end, :end] = rows = np.tensordot(weights, block, 1)
            matrix[:end, end - size : end] = rows.T
        return matrix

    def ridge(self, weights: Array, trust: Array) -> "Ridge":
        """For the kernel with these ``weights``. The last is kept, as forecasts often need it."""
        matrix = self.summed(weights)
        last = self._ridge
        if last and np.array_equal(last.trust, trust) and np.array_equal(last.matrix, matrix):
            return last
        self._ridge = Ridge(matrix, trust, self.device)
        return self._ridge

    def traces(self, matrix: Array) -> Array:
        """Of each kernel's product with a symmetric ``matrix``."""
        total = np.zeros(self._firsts[-1])
        for block in self._blocks:
            _, size, end = block.shape
            twice = 1 + (np.arange(end) < end - size)
            total += np.tensordot(block, matrix[end - size : end, :end] * twice, 2)
        return total

    def smoothed(self, rows: Array, weights: Array) -> Array:
        """Times the slopes' covariance."""
        result = np.zeros_like(rows)
        for group, own in zip(self.groups, np.split(weights, self._firsts[1:-1]), strict=True):
            given = rows[:, group.coordinates]
            total = own[-1] * given
            for weight in own[-2::-1]:
                assert group.root is not None
                total = group.root.transposed(group.root.times(total)) + weight * given
            result[:, group.coordinates] += total
        return result

    def slopes(self, coefficients: Array, weights: Array) -> Array:
        """(k, d), from ``coefficients`` (n, k)."""
        parts = np.split(coefficients, [block.shape[2] for block in self._blocks[:-1]])
        total = np.zeros((coefficients.shape[1], self._points[0].shape[1]))
        for part, points in zip(parts, self._points, strict=True):
            total += product(self.device, part.T, points)
        return self.smoothed(total, weights)

    def crossed(self, points: Array, weights: Array) -> Array:
        """The kernel between other ``points`` and the calls."""
        smooth = self.smoothed(points, weights)
        return np.hstack([product(self.device, smooth, old.T) for old in self._points])


@dataclass(frozen=True, eq=False)
class Solution:
    """Of a ridge regression of k targets at n calls."""

    coefficients: Array  #: (n, k)
    offset: Array  #: (k,)
    errors: Array  #: (n, k), of each call when it is left out
    residuals: Array  #: (n, k), when it is not


class Ridge:
    """For one kernel matrix. ``trust`` (n,) is one over the size of each call's error."""

    def __init__(self, matrix: Array, trust: Array, device: Any) -> None:
        self.matrix = matrix
        self.trust = trust
        self.device = device
        # The intercept is free, so its direction is projected out, and given the last eigenvalue.
        free = trust / np.linalg.norm(trust)
        scaled = matrix * np.outer(trust, trust)
        scaled -= np.outer(free, free @ scaled)
        scaled -= np.outer(scaled @ free, free)
        values, vectors = eigh(device, scaled + 2 * np.trace(scaled) * np.outer(free, free))
        self.values = values[:-1]
        self.vectors = vectors[:, :-1]
        self.inverses = 1 / (self.values[:, None] + _RIDGES * self.values[-1])

    def _rotated(self, targets: Array) -> Array:
        """The weighted ``targets`` (n, k) in the kernel's eigenvectors, (n - 1, k)."""
        return product(self.device, self.vectors.T, targets, scales=self.trust)

    def gradient_terms(self, targets: Array, importance: Array) -> tuple[Array, Array]:
        """A kernel's traces with these two are equal where the marginal likelihood is highest."""
        rotated = self._rotated(targets)
        n = len(self.values)
        scales = self.inverses.T @ rotated**2 / n + 1e-300
        best = np.argmin(n * np.log(scales) - np.log(self.inverses).sum(axis=0)[:, None], axis=0)
        inverses = self.inverses[:, best]
        vectors = self.vectors * self.trust[:, None]
        size = np.sqrt(importance / scales[best, np.arange(len(best))])
        fitted = product(self.device, vectors, rotated * inverses * size)
        return (
            product(self.device, fitted, fitted.T),
            product(self.device, vectors * (inverses @ importance), vectors.T),
        )

    def solve(self, targets: Array) -> Solution:
        """For ``targets`` (n, k), each with the ridge of least leave-one-out error."""
        rotated = self._rotated(targets)
        diagonals = self.vectors**2 @ self.inverses
        losses = [
            diagonal**-2 @ product(self.device, self.vectors, rotated, scales=inverse) ** 2
            for inverse, diagonal in zip(self.inverses.T, diagonals.T, strict=True)
        ]
        best = np.argmin(losses, axis=0)
        trust = self.trust[:, None]
        solved = product(self.device, self.vectors, rotated * self.inverses[:, best])
        coefficients = solved * trust
        left = targets - product(self.device, self.matrix, coefficients)
        offset = np.average(left, axis=0, weights=self.trust**2)
        return Solution(coefficients, offset, solved / diagonals[:, best] / trust, left - offset)


def tuned(
    kernels: Kernels, weights: Array | None, targets: Array, trust: Array, steps: int
) -> tuple[Array, Ridge]:
    """The weights after some steps from these, with their regression."""
    n = len(trust)
    sizes = kernels.traces((np.eye(n) - 1 / n) / n) + 1e-300
    weights = 1 / sizes if weights is None else weights
    variances = np.mean((targets * trust[:, None]) ** 2, axis=0)
    ridge = kernels.ridge(weights, trust)
    for _ in range(steps):
        fitted, expected = ridge.gradient_terms(targets, variances / (1 + variances) + 1e-300)
        shares = weights * sizes * kernels.traces(fitted) / (kernels.traces(expected) + 1e-300)
        stepped = np.fmax(shares / shares.sum(), _LEAST) / sizes
        if np.array_equal(stepped, weights):  # as with a single kernel
            break
        weights = stepped
        ridge = kernels.ridge(weights, trust)
    return weights, ridge
