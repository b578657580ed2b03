"""The Ensemble Kalman Sampler of the paper's appendix, in standard normal coordinates."""

import numpy as np

from experiments.methods.case import Answer, Case
from experiments.problems.benchmark import Benchmark


def ensemble_kalman_sampler(
    problem: Benchmark, case: Case, time_cap: float, *, pace: float = 1.0, iterations: int = 100
) -> Answer:
    """The paper's ``pace`` of 1 leaves a time-step error, even for a linear model."""
    dim, rng = problem.prior.dim, np.random.default_rng(case.seed)
    n = (case.size or 100) * dim
    u = rng.standard_normal((n, dim))
    for _ in range(iterations):
        residuals = (problem.forward(problem.from_normal(u)) - problem.data) / problem.noise_std
        spread, centred = residuals - residuals.mean(axis=0), u - u.mean(axis=0)
        # The Frobenius norm of the J by J matrix of interactions, without forming it.
        norm = np.sqrt(np.sum((spread.T @ spread) * (residuals.T @ residuals))) / n
        dt, cov = pace / (norm + 1e-5), centred.T @ centred / n
        drift = (dim + 1) / n * centred - residuals @ (spread.T @ centred) / n
        u = np.linalg.solve(np.eye(dim) + dt * cov, (u + dt * drift).T).T
        u += rng.multivariate_normal(np.zeros(dim), 2 * dt * cov, n)
    return Answer(problem.from_normal(u))
