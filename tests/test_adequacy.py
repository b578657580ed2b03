"""What a run says of residuals that are not as stated, of failures at its edge, and of ranges."""

import numpy as np
import pytest
import torch
from known import AFFINE, Weighted, assert_posterior, quietly
from scipy import signal, stats

import sktorch
from sktorch._diagnostics import adequacy
from sktorch._numerics import sandwich

pytestmark = pytest.mark.filterwarnings("ignore::sktorch.SktorchWarning")
TIMES = np.linspace(-1, 1, 600)
MATRIX = np.c_[np.ones(600), TIMES]
PRIOR = {"level": stats.norm(), "slope": stats.norm(), "sigma": stats.loguniform(0.01, 3)}


def line(x):
    return x[..., :2] @ MATRIX.T


def persistent(rng, correlation=0.8, m=600):
    shocks = rng.standard_normal(m + 100) * np.sqrt(1 - correlation**2)
    return signal.lfilter([1], [1, -correlation], shocks)[100:]


def fit(data, forward=line, prior=PRIOR, **options):
    options = options if "noise" in options else {"noise_std": "sigma"} | options
    likelihood = sktorch.Likelihood(forward, data, vectorize=True, **options)
    return sktorch.Sampler(prior, likelihood, emulator=True, seed=0).run(
        tolerance=0.25, progress=False
    )


def test_sound_residuals_are_seldom_doubted():
    rng = np.random.default_rng(0)
    for m in 12, 60, 2000:
        sets = {None: np.arange(m)}
        checks = [
            adequacy._checks(sets, rng.standard_normal((1, m)), rng.random(m)) for _ in range(300)
        ]
        n_doubted = sum(any(one.has_failed for one in own) for own in checks)
        assert n_doubted <= stats.binom.ppf(0.999, 300, 0.02)


@pytest.mark.parametrize("correlation", [0.0, 0.5, 0.9])
def test_the_sandwich_finds_the_true_covariance(correlation):
    rng, directions = np.random.default_rng(0), np.linalg.qr(MATRIX)[0].T
    lags = np.abs(np.subtract.outer(np.arange(600), np.arange(600)))
    true = np.diag(directions @ correlation**lags @ directions.T)
    found = [
        np.diag(sandwich.error_covariance(directions, persistent(rng, correlation)))
        for _ in range(30)
    ]
    np.testing.assert_allclose(np.sqrt(found).mean(axis=0), true**0.5, rtol=0.15)


def test_a_sound_fit_is_adequate_and_prints_no_fitted_chi_squared(tmp_path):
    data = line(np.array([0.3, 1])) + 0.1 * np.random.default_rng(0).standard_normal(600)
    result = fit(data)
    assert result.adequate is True and not result.warnings
    np.testing.assert_array_equal(result.overconfidence, 1)
    assert "chi-squared" not in result.summary() and "root mean square" in result.summary()
    assert "chi-squared" in fit(data, noise_std=0.1).summary()
    result.report(tmp_path / "report.html")
    assert '<div class="verdict">' in (tmp_path / "report.html").read_text()


def test_correlated_residuals_are_named_with_their_factor(tmp_path):
    result = fit(line(np.array([0.3, 1])) + 0.1 * persistent(np.random.default_rng(0)))
    assert result.converged and result.adequate is False
    np.testing.assert_allclose(result.overconfidence[:2], 3, rtol=0.4)  # √((1 + 0.8) / (1 - 0.8))
    (warning,) = result.warnings
    assert all(
        words in warning for words in ("correlated", "too narrow", "slope", "discrepancy=True")
    )
    result.save(tmp_path / "result.db")
    loaded = sktorch.Result.load(tmp_path / "result.db")
    np.testing.assert_array_equal(loaded.overconfidence, result.overconfidence)
    loaded.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert '<div class="verdict wide">' in page and 'alt="Residuals"' in page


@pytest.mark.parametrize(
    ("errors", "words"),
    [
        (lambda rng: rng.standard_t(3, 600), "heavy tails"),
        (lambda rng: rng.standard_normal(600) * np.exp(TIMES), "spread changes"),
    ],
)
def test_other_patterns_are_named(errors, words):
    result = fit(line(np.array([0.3, 1])) + 0.1 * errors(np.random.default_rng(0)))
    assert result.adequate is False and words in result.warnings[0]


def test_each_set_is_judged_along_its_own_labels():
    pandas = pytest.importorskip("pandas")
    rng = np.random.default_rng(0)
    order, truth = rng.permutation(600), line(np.array([0.3, 1]))
    data = {
        "sound": truth + 0.1 * rng.standard_normal(600),
        "shuffled": pandas.Series((truth + 0.1 * persistent(rng))[order], TIMES[order]),
    }
    (warning,) = fit(data, lambda x: {"sound": line(x), "shuffled": line(x)[:, order]}).warnings
    assert "of shuffled" in warning and "correlated" in warning and "sound" not in warning


@pytest.mark.parametrize("scatter", [0.0, 0.4])
def test_counts_are_judged_by_their_own_distribution(scatter):
    rng = np.random.default_rng(0)
    counts = rng.poisson(np.exp(line(np.array([2.0, 1])) + scatter * persistent(rng)))
    prior = {"level": stats.norm(2, 1), "slope": stats.norm()}
    result = fit(
        counts, lambda x: np.exp(line(x)), prior, noise=lambda y, p: torch.distributions.Poisson(y)
    )
    assert result.adequate is (not scatter)


def test_what_cannot_be_judged_is_none():
    plain = sktorch.Likelihood.from_log_likelihood(lambda x: -(x[:, 0] ** 2), vectorize=True)
    few = sktorch.Likelihood(lambda x: x, [0.2], noise_std=1.0, vectorize=True)
    for likelihood in plain, few:
        sampler = sktorch.Sampler([stats.norm()], likelihood, preconditioner=AFFINE, seed=0)
        result = sampler.run(progress=False)
        assert result.adequate is None and np.isnan(result.overconfidence).all()


@pytest.mark.parametrize("emulator", [False, True])
@pytest.mark.parametrize(("edge", "is_cut"), [(0.45, True), (-1.0, False), (None, False)])
def test_failures_that_cut_into_the_posterior_are_named(emulator, edge, is_cut):
    def forward(x):
        lost = np.sin(1e6 * x[:, :1]) > 0.95 if edge is None else x[:, 1:] < edge
        return np.where(lost, np.nan, x)

    likelihood = sktorch.Likelihood(forward, [0.0, 0.4], noise_std=0.2, vectorize=True)
    prior = {"a": stats.norm(), "b": stats.norm()}
    sampler = sktorch.Sampler(prior, likelihood, emulator=emulator, preconditioner=AFFINE, seed=0)
    result = sampler.run(progress=False)
    said = [warning for warning in result.warnings if "cut into the posterior" in warning]
    assert result.n_failed and len(said) == is_cut and all("b is low" in one for one in said)


def within(width):
    return lambda y, p: torch.distributions.Uniform(y - width, y + width)


@pytest.mark.parametrize("tolerance", [0.25, None])
def test_ranges_as_targets(tolerance):
    rng, matrix = np.random.default_rng(0), MATRIX[::30]
    data = matrix @ [1, 2] + rng.uniform(-0.04, 0.04, 20)
    prior = [stats.norm(0, 5)] * 2
    likelihood = sktorch.Likelihood(
        lambda x: x @ matrix.T, data, noise=within(0.05), vectorize=True
    )
    result = sktorch.Sampler(prior, likelihood, emulator=True, seed=0).run(
        tolerance=tolerance, progress=False
    )
    draws = np.array([1, 2]) + rng.uniform(-0.06, 0.06, (10**6, 2))
    is_inside = np.all(np.abs(draws @ matrix.T - data) < 0.05, axis=1)
    assert result.n_calls < 1000
    assert_posterior(
        result, Weighted(draws, np.where(is_inside, -np.sum(draws**2, axis=1) / 50, -np.inf))
    )
    found = likelihood.log_likelihood(prior, [[1, 2], [1.2, 2]])
    np.testing.assert_allclose(found, [20 * np.log(10), -np.inf])


def test_ranges_that_cannot_all_be_met_are_no_answer():
    likelihood = sktorch.Likelihood(
        lambda x: x[:, [0, 0]], [0, 1], noise=within(0.2), vectorize=True
    )
    sampler = sktorch.Sampler([stats.norm()], likelihood, preconditioner=AFFINE, seed=0)
    result = sampler.run(progress=False)
    assert not result.converged and any("meet all the ranges" in one for one in result.warnings)


def test_a_noise_level_is_never_said_to_rest_on_less_than_one_datum():
    hours = np.arange(0, 10, 0.05)
    level = 2 * np.exp(-((hours / 4) ** 1.15)) + np.random.default_rng(0).normal(0, 0.01, 200)
    prior = {"h": stats.uniform(0, 5), "rate": stats.lognorm(1), "s": stats.loguniform(1e-3, 1)}
    likelihood = sktorch.Likelihood(lambda x: x[0] * np.exp(-x[1] * hours), level, noise_std="s")
    result = quietly(sktorch.Sampler(prior, likelihood, emulator=True, seed=0), tolerance=0.25)
    assert 2 < result.overconfidence[2] < 1.5 * np.sqrt(len(hours))
