"""A mixture of t distributions, one per separate cluster of particles.

Independent draws from it carry particles between modes, and bridge to the evidence.
"""

from dataclasses import dataclass, replace

import numpy as np

from sktorch._numerics.angles import rotate
from sktorch._numerics.multivariate_t import MultivariateT, by_particle, fit_gaussian, fit_student
from sktorch._types import Array, Rng

_SEPARATED = 4.5  # standard deviations between two halves; 2.7 for a Gaussian, 3.5 for a uniform
_MAX_DEPTH, _MAX_PATCHES = 4, 8
_MAX_ROWS = 2048


@dataclass(frozen=True, eq=False)
class Mixture:
    weights: Array
    components: list[MultivariateT]

    def log_density(self, points: Array) -> Array:
        return np.logaddexp.reduce(self._log_terms(points), axis=0)

    def flattened(self) -> "Mixture":
        """With more for the light components, whose weights are the least certain."""
        roots = np.sqrt(self.weights)
        return Mixture(roots / roots.sum(), self.components)

    def joined(self, other: "Mixture", share: float) -> "Mixture":
        weights = np.r_[(1 - share) * self.weights, share * other.weights]
        return Mixture(weights, [*self.components, *other.components])

    def rotated(self, rotation: Array) -> "Mixture":
        """Roughly the same density, in coordinates whose angles are rotated."""
        parts = []
        for part in self.components:
            mean = rotate(part.mean, rotation)
            slopes = np.minimum(np.exp((mean**2 - part.mean**2) / 2), 2.0)
            axes, scales, _ = np.linalg.svd(slopes[:, None] * part.axes * part.scales)
            parts.append(MultivariateT(mean, axes, scales, part.dof))
        return Mixture(self.weights, parts)

    def labels(self, points: Array) -> Array:
        """The component that most likely gave each point."""
        return self._log_terms(points).argmax(axis=0)

    def _log_terms(self, points: Array) -> Array:
        terms = np.array([component.log_density(points) for component in self.components])
        return terms + np.log(self.weights)[:, None]

    def draw(self, n: int, rng: Rng) -> Array:
        counts = zip(self.components, rng.multinomial(n, self.weights), strict=True)
        return rng.permutation(np.concatenate([part.draw(k, rng) for part, k in counts]))

    def step(self, points: Array, sizes: Array, rng: Rng) -> Array:
        """Steps of ``sizes`` (n, 1), each within a component that could have given its point.

        They are reversible for the mixture.
        """
        terms = self._log_terms(points)
        chosen = np.argmax(terms + rng.gumbel(size=terms.shape), axis=0)
        moved = np.empty_like(points)
        for k, component in enumerate(self.components):
            moved[chosen == k] = component.step(points[chosen == k], sizes[chosen == k], rng)
        return moved


def fit_mixture(visited: Array) -> Mixture:
    """Fit the states (steps, J, d) of ``J`` particles."""
    clusters = find_clusters(visited)
    sizes = np.array([len(cluster) for cluster in clusters])
    return Mixture(sizes / sizes.sum(), [fit_student(cluster) for cluster in clusters])


def fit_pieces(visited: Array) -> Mixture:
    """For the states (steps, J, d): a t for each cluster, or if there is only one, its patches."""
    is_separated = len(find_clusters(visited)) > 1
    return fit_mixture(visited) if is_separated else fit_patches(by_particle(visited))


def fit_patches(points: Array) -> Mixture:
    """Overlapping pieces that follow a curved density, from halving it along its longest axis."""
    pieces, dim = [points], points.shape[1]
    while len(pieces) < _MAX_PATCHES and len(pieces[-1]) >= 12 * (dim + 1):
        piece = pieces.pop(0)
        order = np.argsort(fit_gaussian(piece, regularize=False).whiten(piece)[:, 0])
        pieces += np.array_split(piece[order], 2)
    sizes, fits = np.array([len(piece) for piece in pieces]), map(fit_gaussian, pieces)
    return Mixture(sizes / sizes.sum(), [replace(fit, dof=dim + 2.0) for fit in fits])


def find_clusters(visited: Array) -> list[Array]:
    recent = visited[:: -max(1, visited[..., 0].size // _MAX_ROWS)]
    return _clusters(by_particle(recent), 3 * len(recent), _MAX_DEPTH)


def _clusters(points: Array, smallest: int, depth: int) -> list[Array]:
    """Split at the clearest gap along a coordinate or principal axis, until there is none."""
    smallest = max(smallest, 2 * points.shape[1], 10)
    if depth == 0 or len(points) < 2 * smallest:
        return [points]
    centred = points - points.mean(axis=0)
    views = np.hstack([centred, fit_gaussian(points, regularize=False).whiten(points)])
    ordered = np.sort(views, axis=0)
    n, below = len(points), np.arange(1, len(points))[:, None]
    gap = -np.cumsum(ordered, axis=0)[:-1] * n / (below * (n - below))
    between = gap**2 * below * (n - below) / n**2
    between[: smallest - 1] = between[n - smallest :] = 0
    cuts, columns = between.argmax(axis=0), np.arange(views.shape[1])
    within = np.maximum(views.var(axis=0) - between[cuts, columns], 1e-300)
    best = np.argmax(between[cuts, columns] / within)
    lower = views[:, best] <= ordered[cuts[best], best]
    if min(lower.sum(), n - lower.sum()) < smallest:
        return [points]
    spread = (views[lower, best].std() + views[~lower, best].std()) / 2
    if gap[cuts[best], best] < _SEPARATED * spread:
        return [points]
    return [c for half in (lower, ~lower) for c in _clusters(points[half], smallest, depth - 1)]
