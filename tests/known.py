"""Problems with exact answers, and the Monte Carlo test that samples match them."""

import os
import subprocess
import sys
import textwrap
import warnings
from functools import cache
from pathlib import Path

import numpy as np
from scipy import stats

import sktorch

ROOT = Path(__file__).parent.parent
SHARED = ROOT.parent / "shared" / "problems"
SIGMAS = 4.5  # standard errors; a few thousand comparisons are made in all
AFFINE = sktorch.AffinePreconditioner()


class Linear:
    """Standard normal parameters, seen through a matrix with Gaussian noise."""

    def __init__(self, dim=3, n_data=6, noise=0.3):
        rng = np.random.default_rng(1)
        self.matrix, self.noise = rng.standard_normal((n_data, dim)), noise
        self.data = self.matrix @ rng.standard_normal(dim) + noise * rng.standard_normal(n_data)
        self.prior = sktorch.Prior([stats.norm()] * dim)
        self.cov = np.linalg.inv(np.eye(dim) + self.matrix.T @ self.matrix / noise**2)
        self.mean = self.cov @ self.matrix.T @ self.data / noise**2
        self.var = np.diag(self.cov)

    @property
    def log_evidence(self):
        cov = self.matrix @ self.matrix.T + self.noise**2 * np.eye(len(self.data))
        return stats.multivariate_normal(cov=cov).logpdf(self.data)

    def forward(self, x):
        return x @ self.matrix.T

    def likelihood(self, forward=None, **options):
        options = {"noise_std": self.noise, "vectorize": forward is None} | options
        return sktorch.Likelihood(forward or self.forward, self.data, **options)

    def sampler(self, forward=None, *, likelihood=None, **options):
        """Small and quick, for tests of the machinery."""
        options = {"n_particles": 32, "preconditioner": AFFINE, "seed": 0} | options
        return sktorch.Sampler(self.prior, self.likelihood(forward, **likelihood or {}), **options)


class Weighted:
    """The posterior of a small problem, by importance sampling from a million prior draws."""

    def __init__(self, draws, log_likelihood):
        weights = np.exp(log_likelihood - log_likelihood.max())
        assert weights.sum() ** 2 / np.sum(weights**2) > 10_000
        self.mean, self.log_evidence = (
            weights @ draws / weights.sum(),
            np.log(weights.mean()) + log_likelihood.max(),
        )
        self.var, fourth = (weights @ (draws - self.mean) ** k / weights.sum() for k in (2, 4))
        self.kurtosis = fourth / self.var**2


class Curved:
    """A skewed, non-linear posterior with a bounded parameter."""

    prior = sktorch.Prior({"scale": stats.halfnorm(), "shift": stats.norm(0.5)})
    data, noise = np.array([0.8, 1.1, 0.2]), 0.35

    @staticmethod
    def forward(x):
        return np.stack([x[..., 0] * x[..., 1], x[..., 0] + x[..., 1] ** 2 / 3, x[..., 1] / 2], -1)

    @classmethod
    def likelihood(cls, forward=None, **options):
        forward = forward or cls.forward
        return sktorch.Likelihood(forward, cls.data, noise_std=cls.noise, vectorize=True, **options)

    @classmethod
    @cache
    def truth(cls, forward=None):
        rng = np.random.default_rng(0)
        draws = np.column_stack([np.abs(rng.normal(size=10**6)), rng.normal(0.5, size=10**6)])
        terms = stats.norm.logpdf(cls.data, (forward or cls.forward)(draws), cls.noise)
        return Weighted(draws, np.nan_to_num(terms.sum(axis=1), nan=-np.inf, neginf=-np.inf))


def assert_moments(samples, mean, var, n, kurtosis=3.0):
    """Means and variances agree with the truth, to the error of ``n`` independent draws."""
    assert np.all(np.abs(samples.mean(axis=0) - mean) < SIGMAS * np.sqrt(var / n))
    assert np.all(np.abs(samples.var(axis=0) / var - 1) < SIGMAS * np.sqrt((kurtosis - 1) / n))


def assert_posterior(result, truth):
    assert result.converged, result.warnings
    kurtosis = getattr(truth, "kurtosis", 3.0)
    assert_moments(result.samples, truth.mean, truth.var, result.ess.min(), kurtosis)


def assert_evidence(result, log_evidence):
    assert result.log_evidence_error < 0.15
    # 0.01 is the error of a ``Weighted`` reference.
    assert abs(result.log_evidence - log_evidence) < SIGMAS * np.hypot(
        result.log_evidence_error, 0.01
    )


def quietly(sampler, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sktorch.SktorchWarning)
        return sampler.run(progress=False, **options)


def solve(prior, likelihood, n_effective=1000, **options):
    return quietly(sktorch.Sampler(prior, likelihood, seed=0, **options), n_effective=n_effective)


def assert_identical(first, second):
    for name in ("samples", "log_likelihood", "predictions", "ess", "log_evidence", "converged"):
        np.testing.assert_array_equal(getattr(first, name), getattr(second, name))


class Counted:
    """A model that remembers its calls."""

    def __init__(self, forward):
        self.forward, self.seen = forward, []

    def __call__(self, x):
        self.seen += np.atleast_2d(x).tolist()
        return self.forward(x)


def start_script(folder, source, *arguments, launcher=(), flags=()):
    script = folder / "script.py"
    script.write_text(textwrap.dedent(source))
    path = os.pathsep.join([str(ROOT), str(ROOT / "tests")])
    return subprocess.Popen(
        [*launcher, sys.executable, *flags, str(script), *map(str, arguments)],
        cwd=folder,
        env=os.environ | {"PYTHONPATH": path},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def run_script(folder, source, *arguments, **options):
    process = start_script(folder, source, *arguments, **options)
    stdout, stderr = process.communicate(timeout=900)
    assert process.returncode == 0, stdout + stderr
    return stdout
