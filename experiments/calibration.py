"""Do intervals cover the truth at their stated rates, over data sets simulated from the prior?"""

import warnings

import numpy as np
from scipy import special, stats

import sktorch
from experiments.problems.benchmark import Array
from experiments.rows import Row

METHODS = ("exact", "default", "emulator")
TIMES, NOISE = np.linspace(0.2, 3, 8), 0.15
PRIOR = sktorch.Prior(
    {"amplitude": stats.halfnorm(), "rate": stats.lognorm(0.6), "floor": stats.norm(0, 0.5)}
)


def decay(x: Array) -> Array:
    return x[:, :1] * np.exp(-x[:, 1:2] * TIMES) + x[:, 2:]


def trial(method: str, seed: int) -> Row:
    """The share of the samples below the truth, for each parameter."""
    truth = PRIOR.sample(1, seed=10_000 + seed)
    data = decay(truth)[0] + NOISE * np.random.default_rng([seed, 1]).standard_normal(len(TIMES))
    row = {"method": method, "seed": seed}
    if method == "exact":
        draws = PRIOR.sample(10**6, seed=seed)
        weights = special.softmax(-0.5 * np.sum(((decay(draws) - data) / NOISE) ** 2, axis=1))
        enough = bool(weights @ weights < 1 / 100)
        return row | {"ranks": weights @ (draws < truth), "converged": enough, "calls": len(draws)}
    likelihood = sktorch.Likelihood(decay, data, noise_std=NOISE, vectorize=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sktorch.SktorchWarning)
        result = sktorch.Sampler(PRIOR, likelihood, emulator=method == "emulator", seed=seed).run(
            progress=False
        )
    ranks = np.mean(result.samples < truth, axis=0)
    return row | {"ranks": ranks, "converged": result.converged, "calls": result.n_calls}
