"""Small problems with awkward posteriors: separate modes, a bend and a funnel."""

import numpy as np
from scipy import stats

from experiments.problems.benchmark import Array, Benchmark, load, moments, stored


def modes() -> Benchmark:
    """The data see only the squares of the first two parameters, which gives four modes."""
    matrix = load("modes")["matrix"]
    prior = {"a": stats.norm(0.3), "b": stats.norm(-0.2), "rest": (stats.norm(), 8)}
    return stored("modes", prior, lambda x: np.hstack([x[:, :2] ** 2, x[:, 2:]]) @ matrix.T)


def banana(dim: int = 8) -> Benchmark:
    """Pairs (a, b) with b = a² to within 0.1."""
    pairs, noise, prior_std = dim // 2, 0.1, 3.0
    rng = np.random.default_rng(0)
    a = rng.standard_normal((400_000, 1))
    shrink = prior_std**2 / (prior_std**2 + noise**2)
    b = shrink * a**2 + noise * np.sqrt(shrink) * rng.standard_normal(a.shape)
    weights = stats.norm.pdf(a[:, 0] ** 2, scale=np.hypot(prior_std, noise))
    reference = {k: np.repeat(v, pairs) for k, v in moments(np.hstack([a, b]), weights).items()}
    prior = {"a": (stats.norm(), pairs), "b": (stats.norm(scale=prior_std), pairs)}
    return Benchmark(
        prior, lambda x: x[:, pairs:] - x[:, :pairs] ** 2, np.zeros(pairs), noise, reference
    )


class _Hierarchy:
    """v ~ N(0, 1.5²), and the others ~ N(0, exp(v)²)."""

    def __init__(self, dim: int) -> None:
        self.dim, self.bounds = dim, np.tile([-np.inf, np.inf], (dim, 1))

    def rvs(self, size: int, random_state: np.random.Generator) -> Array:
        v = 1.5 * random_state.standard_normal((size, 1))
        return np.hstack([v, np.exp(v) * random_state.standard_normal((size, self.dim - 1))])

    def logpdf(self, x: Array) -> Array:
        others = stats.norm.logpdf(x[:, 1:], scale=np.exp(x[:, :1]))
        return stats.norm.logpdf(x[:, 0], scale=1.5) + others.sum(axis=1)


def funnel(dim: int = 10) -> Benchmark:
    """A centred hierarchical model whose data are too weak to close its neck."""
    rng = np.random.default_rng(0)
    data = 1.2 * rng.standard_normal(dim - 1)
    v = 1.5 * rng.standard_normal((400_000, 1))
    shrink = 1 / (1 + np.exp(-2 * v))
    x = shrink * data + np.sqrt(shrink) * rng.standard_normal((len(v), dim - 1))
    weights = stats.norm.pdf(data, scale=np.hypot(1, np.exp(v))).prod(axis=1)
    return Benchmark(
        _Hierarchy(dim), lambda x: x[:, 1:], data, 1.0, moments(np.hstack([v, x]), weights)
    )
