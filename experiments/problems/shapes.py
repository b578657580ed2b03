"""Made-up problems with known posteriors: separate modes, a bend, a funnel, and any size."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special, stats

from experiments.problems.benchmark import Array, Benchmark, load, moments, stored


def modes() -> Benchmark:
    """The data see only the squares of the first two parameters, which gives four modes."""
    matrix = load("modes")["matrix"]
    prior = {"a": stats.norm(0.3), "b": stats.norm(-0.2), "rest": (stats.norm(), 8)}
    problem = stored("modes", prior, lambda x: np.hstack([x[:, :2] ** 2, x[:, 2:]]) @ matrix.T)
    return replace(problem, reference=_modes_reference(problem, matrix))


def _modes_reference(problem: Benchmark, matrix: Array) -> dict[str, Any]:
    """By quadrature over the two squared parameters, given which the rest are Gaussian."""
    axis, linear = np.linspace(-3, 3, 500), matrix[:, 2:]
    grid = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    left = problem.data - grid**2 @ matrix[:, :2].T
    cov = linear @ linear.T + problem.noise_std**2 * np.eye(len(matrix))
    log_mass = stats.multivariate_normal(cov=cov).logpdf(left) + 2 * np.log(axis[1] - axis[0])
    log_mass += stats.norm.logpdf(grid, [0.3, -0.2]).sum(axis=1)
    rng, weights, gain = (
        np.random.default_rng(0),
        special.softmax(log_mass),
        np.linalg.solve(cov, linear),
    )
    nodes = rng.choice(len(grid), 400_000, p=weights)
    rest = left[nodes] @ gain + rng.multivariate_normal(
        np.zeros(8), np.eye(8) - linear.T @ gain, len(nodes)
    )
    return moments(np.hstack([grid[nodes], rest])) | {
        "log_evidence": special.logsumexp(log_mass),
        "from_smc": problem.reference,
        "mode_weights": mode_weights(grid, weights),
    }


def mode_weights(samples: Array, weights: Array | None = None) -> Array:
    counts = np.bincount(2 * (samples[:, 0] > 0) + (samples[:, 1] > 0), weights, minlength=4)
    return counts / counts.sum()


def smooth(dim: int, n_data: int) -> Benchmark:
    """A mildly non-linear model of any size, with 20 directions that the data can see.

    Its outputs are tanh of 20 projections, mixed linearly, so its posterior factorizes.
    """
    rng, seen, noise = np.random.default_rng(0), 20, 0.2
    inputs, outputs = (np.linalg.qr(rng.standard_normal((n, seen)))[0] for n in (dim, n_data))

    def bend(z: Array) -> Array:
        return z / 2 + np.tanh(z)

    data = outputs @ bend(rng.standard_normal(seen)) + noise * rng.standard_normal(n_data)
    axis = np.linspace(-6, 6, 4001)[:, None]
    weights = special.softmax(
        -0.5 * (axis**2 + (bend(axis) - data @ outputs) ** 2 / noise**2), axis=0
    )
    z = np.column_stack([rng.choice(axis[:, 0], 40_000, p=column) for column in weights.T])
    x = rng.standard_normal((len(z), dim))
    reference = moments(x + (z - x @ inputs) @ inputs.T)
    return Benchmark(
        {"x": (stats.norm(), dim)}, lambda x: bend(x @ inputs) @ outputs.T, data, noise, reference
    )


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
