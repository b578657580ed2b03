"""A planet's transit, in a light curve of any length with error bars and an unknown jitter."""

from dataclasses import replace

import numpy as np
from scipy import special, stats

from experiments.problems.benchmark import Array, Benchmark, moments

_PRIOR = {
    "centre": stats.uniform(-0.1, 0.2),
    "duration": stats.uniform(0.6, 0.6),
    "ingress": stats.loguniform(0.02, 0.1),
    "depth": stats.uniform(0.005, 0.01),
    "darkening": stats.uniform(0, 1),
    "level": stats.norm(1, 0.01),
    "drift": stats.norm(0, 0.01),
    "jitter": stats.loguniform(1e-5, 1e-2),
}
_TRUTH = np.array([0.01, 0.9, 0.05, 0.01, 0.4, 1.001, 0.002, 4e-4])
_DRAWS = 8000
_CHECKED = 10_000  # data, beyond which a reference would take minutes


def transit(n_data: int) -> Benchmark:
    """The noise grows with the root of ``n_data``, so the posterior is alike at every length."""
    rng = np.random.default_rng(0)
    times = np.linspace(-1, 1, n_data)
    scale = np.sqrt(n_data / 100)
    errors = rng.uniform(1e-4, 4e-4, n_data)

    def forward(x: Array) -> Array:
        centre, duration, ingress, depth, darkening, level, drift = x.T[:7, :, None]
        place = 2 * (times - centre) / duration
        covered = special.expit((1 - place**2) * duration / (4 * ingress))
        return (level + drift * times) * (1 - depth * covered * (1 - darkening * place**2 / 3))

    def noise_std(x: Array) -> Array:
        return scale * np.hypot(errors, x[:, 7:])

    data = forward(_TRUTH[None])[0] + noise_std(_TRUTH[None])[0] * rng.standard_normal(n_data)
    problem = Benchmark(_PRIOR, forward, data, noise_std, {}, compared=np.asarray)
    return replace(problem, reference=_reference(problem, rng)) if n_data <= _CHECKED else problem


def _reference(problem: Benchmark, rng: np.random.Generator) -> dict[str, Array]:
    """By importance sampling from a t, first about the truth with the expected curvature."""
    centre = stats.norm.ppf([p.cdf(x) for p, x in zip(_PRIOR.values(), _TRUTH, strict=True)])
    around = problem.from_normal(centre + 1e-5 * np.eye(9, 8, -1))
    std = problem.noise_std(around)
    both = np.hstack([problem.forward(around) / std[0], np.sqrt(2) * np.log(std)])
    slopes = (both[1:] - both[0]) / 1e-5
    cov = 2 * np.linalg.inv(slopes @ slopes.T + np.eye(8))
    for n in [_DRAWS // 8] * 4 + [_DRAWS]:
        proposal = stats.multivariate_t(centre, cov, df=3, seed=rng)
        points = proposal.rvs(n)
        values = problem.from_normal(points)
        fits = np.concatenate([problem.log_likelihood(x) for x in np.array_split(values, n // 20)])
        weights = special.softmax(fits - np.sum(points**2, axis=1) / 2 - proposal.logpdf(points))
        centre = weights @ points
        cov = np.cov(points, rowvar=False, aweights=weights)
    return moments(values, weights)
