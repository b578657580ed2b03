"""Models and numerics that trip up samplers."""

import tracemalloc
from types import SimpleNamespace

import numpy as np
import pytest
from known import (
    AFFINE,
    SIGMAS,
    Counted,
    Curved,
    Linear,
    assert_evidence,
    assert_moments,
    assert_posterior,
    quietly,
    solve,
)
from scipy import stats

import sktorch

P = Linear()
ALWAYS_KALMAN = sktorch.EKIMover(min_linearity=0)
movers = pytest.mark.parametrize(
    "mover", [sktorch.EKIMover(), ALWAYS_KALMAN], ids=["default", "kalman"]
)


@movers
@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e200, 1e100])
def test_model_that_fails_or_blows_up_in_a_region(bad, mover):
    def forward(x, bad=bad):
        return np.where(x[:, 1:] < 0.7, bad, Curved.forward(x))

    model, truth = Counted(forward), Curved.truth(lambda x: forward(x, np.nan))
    result = solve(Curved.prior, Curved.likelihood(model), mover=mover, preconditioner=AFFINE)
    assert_posterior(result, truth)
    assert_evidence(result, truth.log_evidence)
    failures = 0 if np.isfinite(bad) else len({tuple(x) for x in model.seen if x[1] < 0.7})
    assert (result.n_calls, result.n_failed) == (len(model.seen), failures)
    assert any("calls failed" in warning for warning in result.warnings) == bool(failures)


@pytest.mark.parametrize("works", [0, 0.002])
def test_first_draws_that_nearly_all_fail(works):
    model = Counted(lambda x: P.forward(x) * (1 if stats.norm.cdf(x[0]) < works else np.nan))
    with pytest.raises(sktorch.ModelError, match=r"Only \d of \d+ draws.*NaN or infinity at x0="):
        quietly(P.sampler(model))
    assert len(model.seen) <= 40 * 32


@pytest.mark.parametrize("vectorize", [False, True])
def test_model_that_raises(vectorize):
    def fragile(x):
        if np.any(x[..., 0] > 1):
            raise ZeroDivisionError("the mesh folded")
        return P.forward(x)

    model = Counted(fragile)
    with pytest.raises(
        sktorch.ModelError, match=r"(?s)at x0=1\..*in fragile.*mesh folded"
    ) as caught:
        quietly(P.sampler(model, likelihood={"vectorize": vectorize}))
    assert caught.value.point[0] > 1
    model.seen.clear()
    options = {"vectorize": vectorize, "on_error": "reject"}
    result = quietly(P.sampler(model, likelihood=options), n_effective=50)
    assert result.n_failed == len({tuple(x) for x in model.seen if x[0] > 1}) > 0
    assert result.n_calls == len(model.seen) and result.samples[:, 0].max() <= 1


def test_finished_calls_survive_an_error():
    def flaky(x):
        if len(model.seen) == 50:
            raise OSError("licence server is down")
        return P.forward(x)

    sampler = P.sampler(model := Counted(flaky))
    with pytest.raises(sktorch.ModelError):
        quietly(sampler, n_effective=50)
    result, clean = quietly(sampler, n_effective=50), quietly(P.sampler(P.forward), n_effective=50)
    np.testing.assert_array_equal(result.samples, clean.samples)
    assert result.n_calls == len(model.seen) == clean.n_calls + 1


@movers
def test_constant_and_duplicated_outputs_and_an_idle_parameter(mover):
    likelihood = sktorch.Likelihood(
        lambda x: np.c_[x[:, 0], x[:, 0], np.ones(len(x))], [1, 1, 1], noise_std=0.5, vectorize=True
    )
    truth = SimpleNamespace(mean=[8 / 9, 0], var=np.array([1 / 9, 1]))
    assert_posterior(solve([stats.norm()] * 2, likelihood, mover=mover), truth)


def test_units_do_not_matter():
    x_units, y_units = np.array([1e-10, 1, 1e10]), np.logspace(-10, 10, 6)
    likelihood = sktorch.Likelihood(
        lambda x: P.forward(x / x_units) * y_units,
        P.data * y_units,
        noise_std=P.noise * y_units,
        vectorize=True,
    )
    wild = solve([stats.norm(0, unit) for unit in x_units], likelihood, preconditioner=AFFINE)
    tame = solve(P.prior, P.likelihood(), preconditioner=AFFINE)
    np.testing.assert_allclose(wild.samples / x_units, tame.samples, atol=1e-5)


@pytest.mark.parametrize("n_data", [6, 1])
def test_very_precise_data(n_data):
    """With one datum, the posterior is also 1e8 times longer than it is wide."""
    problem = Linear(n_data=n_data, noise=1e-8)
    result = solve(problem.prior, problem.likelihood())
    assert result.history[1]["beta"] < 1e-14 and result.converged
    best = np.linalg.lstsq(problem.matrix, problem.data, rcond=None)[0]
    _, singular, axes = np.linalg.svd(problem.matrix)
    var = 1 / (1 + np.pad(singular, (0, 3 - len(singular))) ** 2 / 1e-16)
    assert_moments((result.samples - best) @ axes.T, 0, var, result.ess.min())


@pytest.mark.parametrize("height", [0, 3, 1e6])
def test_flat_and_stepped_likelihoods(height):
    likelihood = sktorch.Likelihood.from_log_likelihood(
        lambda x: height * (x[:, 0] > 0.9), vectorize=True
    )
    result = solve([stats.uniform()] * 2, likelihood, preconditioner=AFFINE)
    share = 1 / (1 + 9 * np.exp(-height))
    error = np.sqrt(share * (1 - share) / result.ess.min())
    assert result.converged and abs(np.mean(result["x0"] > 0.9) - share) <= SIGMAS * error


def test_posterior_pressed_on_a_bound_with_a_cauchy_prior_beside_it():
    def forward(x):
        assert np.all((x[:, 0] > 0) & (x[:, 0] < 1) & np.isfinite(x[:, 1]))
        return x

    likelihood = sktorch.Likelihood(forward, [1.5, 1000], noise_std=[0.01, 1], vectorize=True)
    result, edge = (
        solve([stats.uniform(), stats.cauchy()], likelihood),
        stats.truncnorm(-150, -50, 1.5, 0.01),
    )
    truth = SimpleNamespace(
        mean=[edge.mean(), 999.998], var=np.array([edge.var(), 1]), kurtosis=np.array([9, 3])
    )
    assert_posterior(result, truth)


def test_data_beyond_the_reach_of_the_prior_are_not_converged():
    result = solve(
        [stats.expon()],
        sktorch.Likelihood(lambda x: x, [2000], noise_std=1, vectorize=True),
        100,
        n_particles=64,
        preconditioner=AFFINE,
    )
    assert not result.converged and "far end of its prior" in " ".join(result.warnings)


def test_one_parameter_and_one_datum():
    result = solve([stats.norm()], sktorch.Likelihood(lambda x: x[0], 1.0, noise_std=0.5))
    assert_posterior(result, SimpleNamespace(mean=0.8, var=0.2))


def test_too_few_particles_are_refused_with_the_size_needed():
    with pytest.raises(ValueError, match="at least 40 for 20 parameters"):
        Linear(dim=20).sampler(n_particles=39)


def test_long_data_need_linear_memory():
    problem = Linear(n_data=100_000, noise=100)
    tracemalloc.start()
    result = quietly(problem.sampler(mover=ALWAYS_KALMAN), n_effective=64)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_posterior(result, problem)
    assert peak < 25 * 32 * 100_000 * 8  # a covariance of the data would be 125 times this


def test_stochastic_model_is_named():
    rng = np.random.default_rng(0)
    result = quietly(P.sampler(lambda x: P.forward(x) + rng.standard_normal(6), n_particles=64))
    assert not result.converged and "stochastic" in result.warnings[0]


def test_separate_modes_get_their_weights():
    def forward(x):
        return np.c_[x[:, 0] ** 2, x[:, 0], x[:, 1:]]

    likelihood = sktorch.Likelihood(
        forward, [2, 1, 0, 0], noise_std=[0.05, 1.5, 0.2, 0.2], vectorize=True
    )
    result, share = (
        solve([stats.norm()] * 3, likelihood),
        1 / (1 + np.exp(-2 * np.sqrt(2) / 1.5**2)),
    )
    assert result.converged
    assert abs(np.mean(result["x0"] > 0) - share) < SIGMAS * np.sqrt(
        share * (1 - share) / result.ess[0]
    )


@pytest.mark.parametrize("width", [0.06, 0.02])
def test_a_light_narrow_mode_keeps_its_weight_and_its_width(width):
    modes = stats.norm(-1, 0.2), stats.norm(1, width)  # 8% and 1% of the hot particles

    def log_likelihood(x):
        heavy, light = (mode.logpdf(x).sum(axis=1) for mode in modes)
        return np.logaddexp(np.log(0.8) + heavy, np.log(0.2) + light)

    likelihood = sktorch.Likelihood.from_log_likelihood(log_likelihood, vectorize=True)
    result = solve([stats.uniform(-3, 6)] * 2, likelihood, n_particles=512)
    light, n = result["x0"] > 0.5, result.ess.min()
    assert result.converged and abs(light.mean() - 0.2) < SIGMAS * np.sqrt(0.2 * 0.8 / n)
    assert_moments(result.samples[light], 1, width**2, 0.2 * n)
