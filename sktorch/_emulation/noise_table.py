"""Gaussian noise with unknown parameters θ, at a cost that does not grow with the data.

For fixed θ, the log-likelihood of a block of data is -Q/2 - D, where Q is a quadratic form in the
learner's k outputs z, and D is half the log of the noise's determinant. Both are worked out at a
few dozen *nodes* in θ. Between those, log Q and D are interpolated. That keeps Q positive, and for
a mere change of scale it errs only in where θ lies, however many the data.

The nodes' forms are nearly combinations of a few of them. Those few, and the combinations, are
found from a small random sketch of each form, so only they need all k outputs at every datum.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from sktorch._emulation.targets import Residuals
from sktorch._heartbeat import heartbeat
from sktorch._numerics.interpolation import Interpolation, low_discrepancy
from sktorch._numerics.tables import Lookup
from sktorch._problem.noise.structure import Structure, in_chunks
from sktorch._problem.problem import Problem
from sktorch._types import Array

_NODES = 12  # for each parameter of a block: so many near the draws, twice that over the prior
_MOST_PARAMETERS = 5  # with more, the nodes stop growing
_REACH = 5.0  # in the standard normal coordinates
_SKETCH = 8  # vectors, which tell up to 36 forms apart
_STEPS = 1024  # of a lookup
_PRECISION = 1e-3, 3e-2  # of a form as a combination of the few: near the draws, and elsewhere


def _nodes(structure: Structure, draws: Array) -> tuple[Array, Array]:
    """Points (R, d) that span the prior in θ or crowd at the ``draws``; and which crowd."""
    own = structure.coordinates
    n = 3 * _NODES * int(np.clip(structure.masks.sum(axis=1).max(), 1, _MOST_PARAMETERS))
    is_near = np.arange(n) >= 2 * n // 3
    nodes = draws[np.arange(n) % len(draws)]
    even = 2 * low_discrepancy(n, len(own)) - 1
    even[:2] = np.array([[-1], [1]])
    # Data that conflict with the prior can pull the draws to the edge, which then recedes.
    reach = np.maximum(_REACH, 2 * np.abs(draws[:, own]).max(axis=0))
    wide = reach * even * np.abs(even) ** 0.5
    near = nodes[:, own] + 2 * even * draws[:, own].std(axis=0)
    nodes[:, own] = np.where(is_near[:, None], near, wide)
    return nodes, is_near


class NoiseTable:
    """An ``EmulatedLikelihood``, for Gaussian noise whose scales the outputs do not change.

    ``locate`` gives the natural values (n, d) of points, and their log prior (n,).
    """

    cost = 1

    def __init__(
        self, problem: Problem, targets: Residuals, locate: Callable[[Array], tuple[Array, Array]]
    ) -> None:
        self._noise = problem.noise
        # A covariance that is valid in only a small part of the prior shows no structure there.
        structure = problem.noise_structure or Structure.dense(np.arange(problem.space.dim))
        self._structure = structure
        self._peak = problem.log_jacobian - len(problem.columns) * np.log(2 * np.pi) / 2
        nodes, is_near = _nodes(structure, targets.draws)
        values, log_prior = locate(nodes)
        kept = np.flatnonzero(np.isfinite(log_prior))
        # Steps as long as the residuals keep the digits that adding the data would lose.
        steps = np.sqrt(1 + np.mean((targets.typical * targets.sensitivity) ** 2))
        steps /= targets.sensitivity
        random = steps * np.random.default_rng(0).standard_normal((_SKETCH - 1, len(steps)))
        rows = targets.outputs(problem, np.vstack([targets.typical, random]))
        sketches, normalizers = self._sketched(values[kept], rows)
        is_valid = np.isfinite(sketches).all(axis=(0, 2)) & np.isfinite(normalizers).all(axis=0)
        if not is_valid.any():
            raise FloatingPointError("the noise is not valid at any of its draws")
        #: Whether the noise exists at every node. The table cannot tell where it does not.
        self.is_whole = bool(is_valid.all())
        kept = kept[is_valid]
        self._normalizers = normalizers[:, None, is_valid]
        self._interpolation = Interpolation(nodes[kept][:, structure.coordinates], structure.masks)
        precision = np.where(is_near[kept], *_PRECISION)
        parts = [decomposed(sketch[is_valid], precision) for sketch in sketches]
        chosen, combinations = zip(*parts, strict=True)
        self._combinations = linalg.block_diag(*combinations)
        unit_rows = targets.outputs(problem, np.vstack([np.diag(steps), 0 * steps]))
        roots = self._roots(values[kept], chosen, unit_rows)
        self._membership = np.repeat(np.eye(len(roots)), [r.shape[1] for r in roots], axis=0)
        joined = np.hstack(roots)
        self._slopes = joined[:-1] / steps[:, None]
        self._offset = joined[-1]
        self.width = joined.shape[1]
        # Most noise is only rescaled, each block by one parameter. A lookup then does for log Q.
        is_rescaled = len(roots) == len(sketches) and structure.masks.sum(axis=1).max() == 1
        self._lookup = self._rescaling(np.concatenate(combinations)) if is_rescaled else None

    def _rescaling(self, factors: Array) -> Lookup:
        """Of each block's log factor and its D, along its coordinate. ``factors`` is (B, R)."""
        low, high = self._interpolation.range
        weights = self._interpolation(np.linspace(low, high, _STEPS))[0]
        known = np.stack([np.log(np.abs(factors)), self._normalizers[:, 0]], axis=2)
        own = self._structure.masks.argmax(axis=1)
        return Lookup(self._structure.coordinates[own], low[own], high[own], weights @ known)

    def _sketched(self, values: Array, rows: Array) -> tuple[Array, Array]:
        """Each block's form between s ``rows`` of outputs, (B, R, s²), and its D, (B, R)."""
        sketches = []
        normalizers = []
        for white, log_scales in in_chunks(self._noise, values, rows):
            heartbeat()
            parts = [white[..., block] for block in self._structure.blocks]
            sketches.append([(w @ w.transpose(0, 2, 1)).reshape(len(w), -1) for w in parts])
            normalizers.append([log_scales[:, own].sum(axis=1) for own in self._structure.blocks])
        return np.concatenate(sketches, axis=1), np.concatenate(normalizers, axis=1)

    def _roots(self, values: Array, chosen: tuple[Array, ...], rows: Array) -> list[Array]:
        """Matrices F with Q = |(z, 1) F|², for each block at its ``chosen`` nodes in turn."""
        roots = {}
        for node in np.unique(np.concatenate(chosen)):
            heartbeat()
            white = self._noise.standardized(values[[node]], rows)[0][0]
            white[:-1] -= white[-1]
            for k, block in enumerate(self._structure.blocks):
                if node in chosen[k]:
                    roots[k, node] = _narrowed(white[:, block])
        return [roots[k, node] for k, own in enumerate(chosen) for node in own]

    def _terms(self, points: Array, few: Array) -> tuple[Array, Callable[[], tuple[Array, Array]]]:
        """Σ (Q/2 + D), (n,), from the chosen nodes' forms (n, r); and its gradients by both."""
        own = self._structure.coordinates
        weights, pull_back = self._interpolation(points[:, own])
        forms = (few @ self._combinations).reshape(len(few), len(weights), -1).transpose(1, 0, 2)
        forms = np.abs(forms) + 1e-100
        logs = np.log(forms)
        halves = np.exp(np.einsum("bnr,bnr->bn", weights, logs))[..., None] / 2
        total = np.sum(halves + weights @ self._normalizers.transpose(0, 2, 1), axis=(0, 2))

        def gradients() -> tuple[Array, Array]:
            by_points = np.zeros_like(points)
            by_points[:, own] = pull_back(halves * logs + self._normalizers)
            by_forms = (halves * weights / forms).transpose(1, 0, 2).reshape(len(few), -1)
            return by_points, by_forms @ self._combinations.T

        return total, gradients

    def _rescaled_terms(
        self, points: Array, few: Array
    ) -> tuple[Array, Callable[[], tuple[Array, Array]]]:
        """The same, by the lookup."""
        assert self._lookup is not None
        found, slopes = self._lookup(points)
        by_few = np.exp(found[..., 0]) / 2
        halves = by_few * few

        def gradients() -> tuple[Array, Array]:
            assert self._lookup is not None
            owners = self._lookup.columns[:, None] == np.arange(points.shape[1])
            return (halves * slopes[..., 0] + slopes[..., 1]) @ owners, by_few

        return np.sum(halves + found[..., 1], axis=1), gradients

    def _at(
        self, points: Array, z: Array
    ) -> tuple[Array, Array, Callable[[], tuple[Array, Array]]]:
        """The whitened residuals at the chosen nodes, (n, width), and then as ``_terms``."""
        white = z @ self._slopes
        white += self._offset
        terms = self._rescaled_terms if self._lookup else self._terms
        return white, *terms(points, white**2 @ self._membership)

    def value(self, points: Array, z: Array) -> Array:
        """The log-likelihood, (n,)."""
        return self._peak - self._at(points, z)[1]

    def gradients(self, points: Array, z: Array) -> tuple[Array | float, Array]:
        """Of that: by the points (n, d) with ``z`` held fixed, and by ``z`` (n, k)."""
        white, _, gradients = self._at(points, z)
        by_points, by_few = gradients()
        white *= -2 * by_few @ self._membership.T
        return -by_points, white @ self._slopes.T


def decomposed(sketches: Array, precision: Array) -> tuple[Array, Array]:
    """The places (r,) of a few ``sketches`` (R, s²), and each as a combination of those, (r, R).

    Each is met to its relative ``precision`` (R,). Its first entry, a good fit's χ², is exact.
    """
    sizes = np.linalg.norm(sketches, axis=1) + 1e-300
    unit = sketches.T / sizes
    triangle, order = linalg.qr(unit / precision, mode="r", pivoting=True)
    chosen = order[: max(np.sum(np.abs(np.diag(triangle)) > 1), 1)]
    combinations = np.linalg.lstsq(unit[:, chosen], unit, rcond=None)[0]
    combinations *= (unit[0] + 1e-300) / (np.abs(unit[0, chosen] @ combinations) + 1e-300)
    return chosen, combinations * sizes / sizes[chosen, None]


def _narrowed(white: Array) -> Array:
    """A matrix with the same outer product as ``white`` (K, m), and at most K columns."""
    if white.shape[1] <= len(white):
        return white
    gram = white @ white.T
    sizes = np.sqrt(np.diag(gram)) + 1e-100
    values, vectors = np.linalg.eigh(gram / sizes / sizes[:, None])
    kept = values >= 1e-14 * values[-1]
    return sizes[:, None] * vectors[:, kept] * np.sqrt(values[kept])
