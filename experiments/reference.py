"""Near-exact posteriors that owe nothing to the sampler.

Given its positive parameters, each of these models is linear, or nearly so, in its normal ones. So
take a grid over the logs of the former, at each node draw the latter from the Gaussian of the
linearized model, and weight the draws by the true posterior.
"""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import linalg, special

from experiments.problems.benchmark import Array, Benchmark, load, moments

_NEWTON_STEPS = 12
_NEGLIGIBLE = 16.0  # nats below the best node


class _Conditional:
    """The model as a function of the normal parameters, in units of their priors."""

    def __init__(self, problem: Benchmark) -> None:
        columns = problem.columns
        self.problem, self.normal = problem, np.array([c.dist.name == "norm" for c in columns])
        self.mean, self.std = np.array([(c.mean(), c.std()) for c in columns])[self.normal].T
        self.positive = [c for c in columns if c.dist.name != "norm"]

    def values(self, node: Array, white: Array) -> Array:
        values = np.empty((len(white), len(self.normal)))
        values[:, ~self.normal], values[:, self.normal] = np.exp(node), self.mean + self.std * white
        return values

    def log_posterior(self, node: Array, white: Array) -> Array:
        """Up to the Gaussian constant, which the proposal's density also leaves out."""
        hyper = sum(c.logpdf(np.exp(h)) + h for c, h in zip(self.positive, node, strict=True))
        likelihood = self.problem.log_likelihood(self.values(node, white))
        return hyper + likelihood - 0.5 * np.sum(white**2, axis=1)

    def laplace(self, node: Array) -> tuple[Array, Array, float]:
        """The mode by Gauss-Newton, a Cholesky factor of its precision, and the node's mass."""
        size, problem = len(self.mean), self.problem
        mode, nudges = np.zeros(size), 1e-5 * np.eye(size + 1, size, -1)
        for _ in range(_NEWTON_STEPS):
            outputs = problem.forward(self.values(node, mode + nudges))
            residuals = (outputs - problem.data) / problem.noise_std
            slopes = (residuals[1:] - residuals[0]) / 1e-5
            factor = np.linalg.cholesky(np.eye(size) + slopes @ slopes.T)
            step = linalg.cho_solve((factor, True), slopes @ residuals[0] + mode)
            trials = mode - np.outer([1, 0.5, 0.2, 0.05], step)
            heights = self.log_posterior(node, trials)
            mode = trials[heights.argmax()]
            if np.linalg.norm(step @ factor) < 0.05:
                break
        return mode, factor, heights.max() - np.log(np.diag(factor)).sum()

    def grid(self, nodes_per_axis: int) -> tuple[Array, float]:
        """Nodes that cover the posterior, and the log volume of a cell."""
        limits = [np.log(c.ppf([1e-5, 1 - 1e-7])) for c in self.positive]
        for count in (20, nodes_per_axis):
            axes = [np.linspace(low, high, count) for low, high in limits]
            nodes = np.array(list(itertools.product(*axes)))
            spacing = np.array([axis[1] - axis[0] for axis in axes])
            if count == 20:
                mass = np.array([self.laplace(node)[2] for node in nodes])
                held = nodes[mass > mass.max() - _NEGLIGIBLE]
                limits = list(zip(held.min(0) - spacing, held.max(0) + spacing, strict=True))
        return nodes, float(np.log(spacing).sum())


def draw_posterior(
    problem: Benchmark, n: int = 100_000, nodes_per_axis: int = 36
) -> tuple[Array, Array, float]:
    """Weighted draws in natural units, their weights, and the log evidence."""
    rng, model = np.random.default_rng(0), _Conditional(problem)
    nodes, log_cell = model.grid(nodes_per_axis)
    fits = [model.laplace(node) for node in nodes]
    log_chance = special.log_softmax([mass for _, _, mass in fits])
    values, log_weights = [], []
    for k, count in enumerate(rng.multinomial(n, np.exp(log_chance))):
        if not count:
            continue
        mode, factor, _ = fits[k]
        noise = rng.standard_normal((count, len(mode)))
        white = mode + linalg.solve_triangular(factor.T, noise.T).T
        log_proposal = log_chance[k] + np.log(np.diag(factor)).sum() - 0.5 * np.sum(noise**2, 1)
        values.append(model.values(nodes[k], white))
        log_weights.append(model.log_posterior(nodes[k], white) + log_cell - log_proposal)
    joined = np.concatenate(log_weights)
    return np.concatenate(values), special.softmax(joined), special.logsumexp(joined) - np.log(n)


def long_chains(problem: Benchmark, smooth: Benchmark, steps: int = 60_000) -> Array:
    """Draws for a model that cannot be linearized, from plain pCN chains that never adapt.

    They start from the posterior of ``smooth``, a similar problem, which also sets their reference.
    """
    rng, chains, step_size = np.random.default_rng(0), 128, 0.25
    values, weights, _ = draw_posterior(smooth)
    exact = rng.choice(smooth.with_logs(values), 50_000, p=weights)
    mean, factor = exact.mean(axis=0), 1.1 * np.linalg.cholesky(np.cov(exact.T))
    model = _Conditional(problem)

    def natural(white: Array) -> Array:
        logs = mean + white @ factor.T
        return np.where(model.normal, logs, np.exp(logs))

    def log_weight(white: Array) -> Array:
        x = natural(white)
        positive = zip(model.positive, x[:, ~model.normal].T, strict=True)
        prior = sum(c.logpdf(column) + np.log(column) for c, column in positive)
        prior -= 0.5 * np.sum(((x[:, model.normal] - model.mean) / model.std) ** 2, axis=1)
        return problem.log_likelihood(x) + prior + 0.5 * np.sum(white**2, axis=1)

    white = np.linalg.solve(factor, (exact[:chains] - mean).T).T
    current, draws = log_weight(white), []
    for step in range(steps):
        proposed = np.sqrt(1 - step_size**2) * white + step_size * rng.standard_normal(white.shape)
        offered = log_weight(proposed)
        accept = np.log(rng.random(chains)) < offered - current
        white[accept], current[accept] = proposed[accept], offered[accept]
        if step > steps // 4 and step % 100 == 0:
            draws.append(natural(white))
    return np.stack(draws)


def compute_reference(problem: Benchmark, **options: int) -> dict[str, Any]:
    values, weights, log_evidence = draw_posterior(problem, **options)
    found = moments(problem.with_logs(values), weights)
    return found | {"log_evidence": log_evidence, "effective_size": 1 / np.sum(weights**2)}


def with_new_data(problem: Benchmark, seed: int) -> Benchmark:
    """The same model, with data simulated from a draw of the prior, and their own reference."""
    signal = problem.forward(problem.prior.sample(1, seed=seed))[0]
    noise = problem.noise_std * np.random.default_rng([seed, 1]).standard_normal(signal.shape)
    fresh = replace(problem, data=signal + noise)
    return replace(fresh, reference=compute_reference(fresh))


def two_decays_posterior(n: int = 6_000_000) -> tuple[Array, Array]:
    """Draws of MGH17's posterior (k, 6), and their weights (k,), by importance sampling.

    Given the two rates the model is linear, so the other coefficients and the noise level are drawn
    from their posterior under flat priors. That follows the thin ridge on which the rates meet.
    """
    arrays = load("MGH17")
    times = arrays["x"][:, 0]
    data = arrays["data"]
    low, high = arrays["bounds"].T
    rng = np.random.default_rng(0)
    spare = len(data) - 3
    draws = []
    log_weights = []
    for _ in range(n // 50_000):
        rates = rng.uniform([-2.0, -1.8], [-1.75, -1.55], (50_000, 2))
        decays = np.exp(-(10 ** rates[:, None]) * times[:, None])
        basis, triangle = np.linalg.qr(np.dstack([np.ones(decays.shape[:2]), decays]))
        along = data @ basis
        squares = np.sum((data - np.einsum("nmi,ni->nm", basis, along)) ** 2, axis=1)
        std = np.sqrt(squares / rng.chisquare(spare, len(rates)))
        along += std[:, None] * rng.standard_normal(along.shape)
        sizes = np.linalg.solve(triangle, along[..., None])[..., 0] * arrays["sign"][:3]
        values = np.column_stack([np.log10(np.abs(sizes)), rates, np.log10(std)])
        volumes = np.log(np.abs(np.einsum("nii->ni", triangle) * sizes)).sum(axis=1)
        inside = np.all(sizes > 0, axis=1) & np.all((low < values) & (values < high), axis=1)
        draws.append(values[inside])
        log_weights.append((-spare / 2 * np.log(squares) - volumes)[inside])
    return np.vstack(draws), special.softmax(np.concatenate(log_weights))
