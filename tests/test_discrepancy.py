"""A discrepancy, against dense Gaussian algebra and posteriors by quadrature."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from known import AFFINE, SIGMAS, assert_posterior
from scipy import linalg, special, stats
from scipy.spatial.distance import cdist

import sktorch
from experiments.problems.imperfect import imperfect
from sktorch import Discrepancy
from sktorch._diagnostics.whitening import excess_variances
from sktorch._emulation import fitting
from sktorch._emulation.likelihoods import at_predictions
from sktorch._emulation.process_table import ProcessTable
from sktorch._numerics.processes import DenseFactor, MarkovFactor
from sktorch._problem.problem import Problem

pytestmark = pytest.mark.filterwarnings("ignore::sktorch.SktorchWarning")
PRIOR = {"level": stats.norm(), "slope": stats.norm()}
POINTS = np.array([[0.3, -0.2], [-1.0, 0.6]])


def kernel(points, std, length):
    points = np.reshape(points, (len(points), -1))
    return std**2 * np.exp(-cdist(points, points) / length)


class Line:
    """A straight line at uneven times, with noise and an error that persists."""

    def __init__(self, m=40, noise=0.1, std=0.3, length=1.5, seed=0):
        rng = np.random.default_rng(seed)
        self.times = np.sort(rng.uniform(0, 10, m))
        self.matrix = np.c_[np.ones(m), self.times / 5 - 1]
        self.noise, self.std, self.length = noise, std, length
        errors = rng.multivariate_normal(np.zeros(m), self.covariance(std, length))
        self.data = self.matrix @ [0.5, -0.8] + errors

    def covariance(self, std, length):
        return kernel(self.times, std, length) + self.noise**2 * np.eye(len(self.times))

    def forward(self, x):
        assert x.shape[-1] == 2  # the model never sees the discrepancy's scales
        return x @ self.matrix.T

    def likelihood(self, data=None, **options):
        scales = {"std": self.std, "length": self.length, "robust": False}
        options = {
            "noise_std": self.noise,
            "discrepancy": Discrepancy(self.times, **scales),
        } | options
        data = self.data if data is None else data
        return sktorch.Likelihood(self.forward, data, vectorize=True, **options)

    def dense(self, covariance, rows=slice(None)):
        noise = stats.multivariate_normal(cov=covariance[rows][:, rows])
        return noise.logpdf((self.forward(POINTS) - self.data)[:, rows])


class Exact:
    """Of a linear model with a standard normal prior, over a grid of equally likely scales."""

    def __init__(self, matrix, data, covariances):
        means, variances, logs = [], [], []
        for covariance in covariances:
            total = covariance + matrix @ matrix.T
            gain = np.linalg.solve(total, matrix).T
            means.append(gain @ data)
            variances.append(1 - np.sum(gain * matrix.T, axis=1))
            logs.append(stats.multivariate_normal(cov=total).logpdf(data))
        self.weights = special.softmax(logs)
        self.mean = self.weights @ means
        self.var = self.weights @ (np.square(means) + variances) - self.mean**2
        self.log_evidence = special.logsumexp(logs) - np.log(len(logs))


def fit(prior, likelihood, method, seed=0, **limits):
    options = {"preconditioner": AFFINE} if method == "default" else {"emulator": True}
    sampler = sktorch.Sampler(prior, likelihood, seed=seed, **options)
    return sampler.run(tolerance=0.1 if method == "tolerance" else None, progress=False, **limits)


@given(st.integers(0, 10**6), st.integers(1, 12), st.floats(-6, 3), st.floats(-3, 4))
def test_both_factors_are_the_cholesky_factor(seed, m, log_std, log_length):
    rng = np.random.default_rng(seed)
    gaps = rng.choice([0, 0.3, 1, 7, np.inf], m)
    gaps[0] = np.inf
    times = np.cumsum(np.where(np.isinf(gaps), 1e7, gaps))
    variances = np.exp(rng.standard_normal((2, m)))
    std, length = np.exp([[log_std, 0], [log_length, 0]])
    matrices = np.array(
        [
            kernel(times, s, ell) + np.diag(v)
            for s, ell, v in zip(std, length, variances, strict=True)
        ]
    )
    lower = np.linalg.cholesky(matrices)
    vectors = rng.standard_normal((3, 2, m))
    close = {"rtol": 1e-6, "atol": 1e-7}
    for factor in MarkovFactor.of(gaps, variances, std, length), DenseFactor.of(matrices.copy()):
        for transposed, own in (False, lower), (True, lower.transpose(0, 2, 1)):
            coloured = (own @ vectors[..., None])[..., 0]
            np.testing.assert_allclose(factor.colour(vectors, transposed), coloured, **close)
            np.testing.assert_allclose(factor.whiten(coloured, transposed), vectors, **close)
        np.testing.assert_allclose(np.exp(factor.log_scales), np.einsum("nii->ni", lower), **close)
        inverses = np.einsum("nii->ni", np.linalg.inv(matrices))
        np.testing.assert_allclose(factor.precisions(), inverses, **close)


def test_gaps_and_any_order_of_the_points():
    line, order = Line(), np.random.default_rng(0).permutation(40)
    line.times, line.matrix, line.data = line.times[order], line.matrix[order], line.data[order]
    kept = np.arange(40) % 7 != 0
    found = line.likelihood(np.where(kept, line.data, np.nan)).log_likelihood(PRIOR, POINTS)
    np.testing.assert_allclose(found, line.dense(line.covariance(0.3, 1.5), kept))


@pytest.mark.parametrize("form", ["index", "text", "numbers", "given", "zoned", "order"])
def test_dates_count_in_days(form):
    line = Line()
    days = np.arange(40.0) if form == "order" else np.cumsum(np.arange(40) % 5 + 1.0)
    dates = pd.Timestamp("2021-02-20") + pd.to_timedelta(days, "D")
    labels = {"index": dates, "text": dates.strftime("%Y-%m-%d"), "numbers": days}
    data = pd.Series(line.data, labels[form]) if form in labels else line.data
    points = {"given": list(dates.date), "zoned": dates.tz_localize("UTC")}.get(form)
    discrepancy = Discrepancy(points, std=0.3, length=np.timedelta64(9, "D"))
    found = line.likelihood(data, discrepancy=discrepancy).log_likelihood(PRIOR, POINTS)
    np.testing.assert_allclose(found, line.dense(kernel(days, 0.3, 9) + 0.01 * np.eye(40)))


def test_points_in_space_and_correlated_noise():
    line, points = Line(), np.random.default_rng(0).random((40, 2))
    noise = 0.01 * np.eye(40) + 0.004
    discrepancy = Discrepancy(points, std=0.3, length=0.4)
    likelihood = line.likelihood(noise_std=None, noise_cov=noise, discrepancy=discrepancy)
    expected = line.dense(kernel(points, 0.3, 0.4) + noise)
    np.testing.assert_allclose(likelihood.log_likelihood(PRIOR, POINTS), expected)


def test_each_data_set_and_each_column_has_its_own():
    line = Line()

    def forward(x):
        y = line.forward(x)
        return {"table": y[:30].reshape(15, 2), "rest": y[30:]}

    data = {"table": line.data[:30].reshape(15, 2), "rest": line.data[30:]}
    discrepancy = {"table": Discrepancy(line.times[:15], std=0.3, length=2)}
    likelihood = sktorch.Likelihood(forward, data, noise_std=0.1, discrepancy=discrepancy)
    table = np.kron(kernel(line.times[:15], 0.3, 2), np.eye(2))
    expected = line.dense(linalg.block_diag(table, np.zeros((10, 10))) + 0.01 * np.eye(40))
    np.testing.assert_allclose(likelihood.log_likelihood(PRIOR, POINTS), expected)


@pytest.mark.parametrize("axes", [1, 2])
def test_limits_against_the_normal_integral(axes):
    line = Line(m=14, seed=2)
    sides = np.zeros(14, int)
    sides[[3, 4, 5, 11]] = -1, -1, -1, 1
    points = np.c_[line.times, np.zeros(14)][:, :axes]
    discrepancy = Discrepancy(points, std=0.3, length=1.5)
    near = np.array([[0.5, -0.8], [0.8, -0.5], [0.1, -0.9]])
    found = line.likelihood(censored=sides, discrepancy=discrepancy).log_likelihood(PRIOR, near)
    covariance, plain, limits = line.covariance(0.3, 1.5), sides == 0, sides != 0
    gain = np.linalg.solve(covariance[plain][:, plain], covariance[plain][:, limits])
    rest = covariance[limits][:, limits] - covariance[limits][:, plain] @ gain
    for value, errors in zip(found, line.data - line.forward(near), strict=True):
        room = -sides[limits] * (errors[limits] - errors[plain] @ gain)
        turned = stats.multivariate_normal(
            cov=rest * np.outer(sides[limits], sides[limits]), seed=0
        )
        density = stats.multivariate_normal(cov=covariance[plain][:, plain]).logpdf(errors[plain])
        assert value == pytest.approx(density + turned.logcdf(room), abs=0.05)


@pytest.mark.parametrize("kind", ["limits", "relative"])
def test_the_gradient_against_differences(kind):
    line = Line(m=12)
    options = {
        "limits": {"censored": np.r_[np.zeros(11), 1]},
        "relative": {
            "noise_std": None,
            "noise": lambda y, p: torch.distributions.Normal(y, 0.1 + y**2),
        },
    }[kind]
    problem = Problem(PRIOR, line.likelihood(**options))
    values, outputs = np.tile([0, 0, 0.3, 1.5], (13, 1)), line.forward(POINTS[:1])
    scores = problem.score(values, outputs + 1e-6 * np.eye(13, 12, -1))[0]
    found = problem.noise.gradient(values[:1], outputs)[0]
    np.testing.assert_allclose(found, (scores[1:] - scores[0]) / 1e-6, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("method", ["default", "exact", "tolerance"])
def test_unknown_scales_give_the_exact_posterior(method):
    line = Line()
    priors = stats.loguniform(0.03, 3), stats.loguniform(0.2, 10)
    stds, lengths = (one.ppf((np.arange(30) + 0.5) / 30) for one in priors)
    grid = np.array([(std, length) for std in stds for length in lengths])
    exact = Exact(line.matrix, line.data, [line.covariance(*scales) for scales in grid])
    discrepancy = Discrepancy(line.times, std=priors[0], length=priors[1], robust=False)
    result = fit(PRIOR, line.likelihood(discrepancy=discrepancy), method)
    assert result.names == list(result.best) == ["level", "slope"] and result.ess.shape == (2,)
    assert_posterior(result, exact)
    assert abs(result.log_evidence - exact.log_evidence) < SIGMAS * result.log_evidence_error
    found = np.log([result["discrepancy_std"], result["discrepancy_length"]]).mean(axis=1)
    mean = exact.weights @ np.log(grid)
    spread = np.sqrt(exact.weights @ (np.log(grid) - mean) ** 2)
    assert np.all(np.abs(found - mean) < SIGMAS * spread / np.sqrt(500))
    assert result.adequate


def test_a_field_gives_the_exact_posterior():
    line = Line(m=30)
    matrix = np.exp(-(np.subtract.outer(line.times, np.linspace(0, 10, 300)) ** 2) / 8) / 6
    stds = stats.loguniform(0.05, 1).ppf((np.arange(30) + 0.5) / 30)
    exact = Exact(matrix, line.data, [line.covariance(std, 0.5) for std in stds])
    discrepancy = Discrepancy(line.times, std=stats.loguniform(0.05, 1), length=0.5, robust=False)
    likelihood = sktorch.Likelihood(matrix.dot, line.data, noise_std=0.1, discrepancy=discrepancy)
    result = fit({"cells": (stats.norm(), 300)}, likelihood, "tolerance", max_calls=900)
    assert result.verdict != "not converged"
    n = len(result.samples)
    assert (
        np.abs((result.samples.mean(axis=0) - exact.mean) / exact.var**0.5).max() < SIGMAS / n**0.5
    )
    squares = [
        np.diag(c - c @ np.linalg.solve(c + matrix @ matrix.T, c))
        for c in (line.covariance(s, 0.5) for s in stds)
    ]
    means = [
        matrix @ matrix.T @ np.linalg.solve(line.covariance(s, 0.5) + matrix @ matrix.T, line.data)
        for s in stds
    ]
    variance = exact.weights @ (squares + np.square(means)) - (exact.weights @ means) ** 2
    assert np.abs(result.predictions.var(axis=0) / variance - 1).max() < SIGMAS * (2 / n) ** 0.5


@pytest.mark.parametrize("axes", [1, 2])
def test_the_table_is_the_likelihood_and_its_gradient(axes):
    line = Line(m=150)
    points = np.c_[line.times, np.sin(line.times)][:, :axes]
    likelihood = sktorch.Likelihood(
        lambda x: line.forward(x[:2]), line.data, noise_std="sigma", discrepancy=Discrepancy(points)
    )
    sampler = sktorch.Sampler(
        PRIOR | {"sigma": stats.loguniform(0.01, 1)}, likelihood, emulator=True, seed=0
    )
    sampler.run(tolerance=0.25, progress=False)
    setup, state = sampler._run.setup, sampler._run.state
    target = fitting.posterior(setup, state.frame, state.phase.emulation)
    table, draws = target.likelihood, state.phase.emulation.population
    assert isinstance(table, ProcessTable)
    z = target.predict(draws)
    own = at_predictions(setup.problem, target.targets, state.frame, draws, z)
    np.testing.assert_allclose(table.value(draws, z), own, atol=0.05)
    rng = np.random.default_rng(0)
    steps = 1e-8 * rng.standard_normal(draws.shape), 1e-8 * rng.standard_normal(z.shape)
    change = table.value(draws + steps[0], z + steps[1]) - table.value(draws, z)
    expected = sum(
        np.sum(g * s, axis=1) for g, s in zip(table.gradients(draws, z), steps, strict=True)
    )
    np.testing.assert_allclose(change, expected, rtol=1e-2, atol=1e-10)


@pytest.mark.parametrize("method", ["default", "exact"])
def test_robust_widens_for_what_the_process_leaves(method):
    """The errors are three times what the noise and the process allow, so the width must be."""
    line = Line(m=400, noise=0.3, std=0.003)
    discrepancy = Discrepancy(line.times, std=0.001, length=1.5)
    result = fit(PRIOR, line.likelihood(noise_std=0.1, discrepancy=discrepancy), method)
    temperature = result._record.widening**2
    assert 0.7 < temperature / 9 < 2 and "Widened" in result.summary()
    assert_posterior(result, Exact(line.matrix, line.data, [0.01 * temperature * np.eye(400)]))
    assert np.isnan(result.log_evidence) and np.all(result.overconfidence < 1.3)


@pytest.fixture(scope="module")
def forecast():
    """The last ten data are missing."""
    line = Line()
    data = np.where(np.arange(40) < 30, line.data, np.nan)
    return line, fit(PRIOR, line.likelihood(data), "tolerance", n_effective=2000)


def assert_moments(draws, mean, variance, n):
    assert np.abs((draws.mean(axis=0) - mean) / variance**0.5).max() < SIGMAS / n**0.5
    assert np.abs(draws.var(axis=0) / variance - 1).max() < SIGMAS * (2 / n) ** 0.5


def test_new_measurements_are_the_gaussian_conditional(forecast, tmp_path):
    line, result = forecast
    signal = line.matrix @ line.matrix.T + kernel(line.times, 0.3, 1.5)
    gain = np.linalg.solve(signal[:30, :30] + 0.01 * np.eye(30), signal[:30]).T
    variance = np.diag(signal - gain @ signal[:30]) + 0.01
    assert_moments(result.predictive(), gain @ line.data[:30], variance, 2000)
    result.save(tmp_path / "result.db")
    for copy in sktorch.Result.load(tmp_path / "result.db"), pickle.loads(pickle.dumps(result)):
        np.testing.assert_array_equal(copy.predictive(), result.predictive())
    exported = result.to_arviz().posterior_predictive["y"].to_numpy().reshape(-1, 40)
    np.testing.assert_allclose(exported.var(axis=0), result.predictive().var(axis=0))


@pytest.mark.parametrize("points", [None, np.arange(5.0)])
def test_a_scenario_gets_a_fresh_discrepancy(forecast, points):
    line, result = forecast
    draws = result.predict(lambda x: np.zeros((len(x), 5)), 2000, noise=True, points=points)
    places = np.linspace(0, np.ptp(line.times), 5) if points is None else points
    expected = kernel(places, 0.3, 1.5) + 0.01 * np.eye(5)
    assert np.abs(draws.T @ draws / 2000 - expected).max() < SIGMAS * 0.1 * (2 / 2000) ** 0.5


def test_counts_keep_their_own_noise_in_forecasts():
    growth = np.exp(np.arange(12) / 3)
    data = np.where(np.arange(12) < 8, np.random.default_rng(0).poisson(5 * growth), np.nan)
    likelihood = sktorch.Likelihood(
        lambda x: x * growth, data, noise=lambda rate, p: torch.distributions.Poisson(rate)
    )
    result = fit([stats.gamma(2, scale=3)], likelihood, "exact")
    for new, model in (
        (result.predictive(), result.predictions),
        (
            result.predict(lambda x: x * [3, 90], 500, noise=True),
            result.predict(lambda x: x * [3, 90], 500),
        ),
    ):
        assert np.all(new % 1 == 0)
        assert_moments((new - model) / model**0.5, 0, 1.0, len(new))


def test_a_widened_run_resumes_and_is_told_as_it_runs(tmp_path):
    line = Line(m=100, noise=0.3)
    likelihood = line.likelihood(noise_std=0.1, discrepancy=Discrepancy(std=stats.uniform(0, 0.01)))

    def sampler(**options):
        return sktorch.Sampler(PRIOR, likelihood, emulator=True, seed=0, **options)

    whole = sampler().run(tolerance=0.25, progress=False)
    assert whole._record.widening > 2
    for _ in range(whole.n_rounds + 1):
        resumed = sampler(checkpoint=tmp_path / "run.db").run(
            tolerance=0.25, callback=lambda _: True, progress=False
        )
    np.testing.assert_array_equal(whole.samples, resumed.samples)
    told = sampler()
    told.tolerance = 0.25
    while not told.done:
        told.tell(line.forward(told.ask()))
    np.testing.assert_array_equal(told.result().samples, whole.samples)
    with pytest.raises(sktorch.CheckpointError, match="different discrepancy"):
        sktorch.Sampler(
            PRIOR, line.likelihood(discrepancy=None), emulator=True, checkpoint=tmp_path / "run.db"
        )


def test_an_earlier_run_and_a_start_serve():
    line = Line()
    prior = sktorch.Prior(PRIOR, constraint=lambda p: sorted(p) == ["level", "slope"])
    earlier = fit(prior, line.likelihood(discrepancy=None), "tolerance")
    likelihood = line.likelihood(discrepancy=True)
    fresh, reusing, started = (
        sktorch.Sampler(prior, likelihood, emulator=True, seed=0, **options).run(
            tolerance=0.25, progress=False
        )
        for options in ({}, {"reuse": earlier}, {"start": [0.5, -0.8]})
    )
    assert fresh.converged and reusing.converged and started.converged
    # A line is learned at once, so only the draws of the prior can be saved.
    assert reusing.history[1]["n_calls"] < fresh.history[1]["n_calls"]


def fit_curve(problem, seed=0, discrepancy=True, **options):
    likelihood = sktorch.Likelihood(
        problem.forward, problem.data, noise_std="sigma", vectorize=True, discrepancy=discrepancy
    )
    sampler = sktorch.Sampler(problem.prior, likelihood, emulator=True, seed=seed, **options)
    return sampler.run(tolerance=0.25, progress=False)


def test_acting_on_the_warning_costs_fewer_calls_than_starting_again():
    problem = imperfect("oscillator", "short", 0)
    plain = fit_curve(problem, discrepancy=False)
    reusing = fit_curve(problem, reuse=plain)
    assert plain.adequate is False and reusing.converged
    assert reusing.n_calls < fit_curve(problem).n_calls


def test_the_table_opens_no_false_way_out_along_a_shift_of_all_the_data():
    """Its error once did so here, and the run ended with the prior."""
    problem = imperfect("oscillator", "none", 21)
    plain, allowed = (fit_curve(problem, 21, discrepancy) for discrepancy in (False, True))
    widths = allowed.samples.std(axis=0) / plain.samples.std(axis=0)
    assert allowed.converged and np.all((widths > 0.8) & (widths < 4))


@given(st.floats(1, 1e3), st.floats(1, 50))
def test_samples_that_stray_call_for_no_more_widening_than_the_errors_do(spread, variance):
    values = np.random.default_rng(0).standard_normal((200, 1))
    predictions = spread * values / values.std()
    excess = excess_variances(values, predictions, np.eye(1), variance * np.eye(1))
    assert excess[0] == pytest.approx(variance - 1, abs=1e-6)


def joint(prediction, p):
    return torch.distributions.MultivariateNormal(prediction, torch.eye(40))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda: {"discrepancy": "yes"}, "must be True, a Discrepancy"),
        (lambda: {"discrepancy": Discrepancy}, "must be True, a Discrepancy"),
        (lambda: {"discrepancy": {"flow": True}}, "the key 'flow'"),
        (lambda: {"discrepancy": Discrepancy(np.arange(39))}, "each of the 40 entries"),
        (lambda: {"discrepancy": Discrepancy([0, np.nan])}, "row 1"),
        (lambda: {"discrepancy": Discrepancy(np.ones(40))}, "All the points are the same"),
        (lambda: {"discrepancy": Discrepancy(["east", "west"])}, "numbers or dates"),
        (lambda: {"discrepancy": Discrepancy(np.zeros((40, 2, 2)))}, r"shape \(m,\)"),
        (lambda: {"discrepancy": Discrepancy(std=-1)}, "std must be positive"),
        (lambda: {"discrepancy": Discrepancy(length=0)}, "length must be positive"),
        (lambda: {"discrepancy": Discrepancy(std=stats.norm())}, "positive values only"),
        (lambda: {"discrepancy": Discrepancy(length="long")}, "number or a SciPy"),
        (lambda: {"discrepancy": Discrepancy(length=stats.lognorm)}, "discrepancy_length"),
        (lambda: {"discrepancy": Discrepancy(robust="no")}, "True or False"),
        (lambda: {"noise_std": None, "noise_cov": lambda x: np.eye(40)}, "known matrix"),
        (lambda: {"noise_std": None, "noise": joint}, "needs independent noise"),
        (
            lambda: {"noise_std": None, "noise": lambda y, p: torch.distributions.Cauchy(y, 1.0)},
            "a variance",
        ),
    ],
)
def test_bad_input_is_refused_before_any_call(options, message):
    line = Line()
    line.forward = lambda x: pytest.fail("the model was called")
    with pytest.raises(sktorch.SktorchError, match=message):
        sktorch.Sampler(PRIOR, line.likelihood(**options()))


def test_bad_points_for_a_scenario_cost_one_call_at_most(forecast):
    calls = []

    def scenario(x):
        calls.append(x)
        return np.zeros((len(x), 5))

    for points, message in (np.arange(4), "each of the 5"), (np.eye(5), "5 coordinates"):
        with pytest.raises(sktorch.SktorchError, match=message):
            forecast[1].predict(scenario, noise=True, points=points)
    assert len(calls) == 1
