"""The table of unknown Gaussian noise, against the user's own noise at every datum."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from known import Weighted, assert_posterior, quietly
from scipy import stats
from torch.distributions import MultivariateNormal, Normal, StudentT

import sktorch
from sktorch._core.ensemble import Ensemble
from sktorch._emulation.likelihoods import at_predictions, emulated_likelihood
from sktorch._emulation.noise_table import NoiseTable
from sktorch._emulation.targets import refreshed
from sktorch._numerics.tables import Lookup

PRIOR = {
    "a": stats.norm(),
    "b": stats.norm(),
    "size": stats.loguniform(1e-3, 10),
    "share": stats.uniform(0, 0.99),
}
TIMES = np.linspace(0, 1, 60)
LAGS = np.abs(np.subtract.outer(range(60), range(60)))
ERRORS = np.random.default_rng(0).uniform(0.02, 0.3, 60)
DATA = np.exp(0.5 * TIMES) + 0.15 * np.random.default_rng(1).standard_normal(60)


def forward(x):
    return np.exp(x[..., :1] * TIMES) + x[..., 1:2]


def autoregressive(prediction, p):
    before = torch.nn.functional.pad((torch.tensor(DATA) - prediction)[:-1], (1, 0))
    return Normal(prediction + p["share"] * before, p["size"])


GAUSSIAN = {
    "one level": {"noise_std": "size"},
    "two levels": {"noise_std": lambda x: np.where(TIMES < 0.5, x[2], x[3])},
    "jitter": {"noise_std": lambda x: np.hypot(ERRORS, x[2])},
    "growing": {"noise_std": lambda x: x[2] + x[3] * TIMES},
    "covariance": {"noise_cov": lambda x: x[2] ** 2 * x[3] ** LAGS},
    "normal": {"noise": lambda y, p: Normal(y, p["size"])},
    "fixed normal": {"noise": lambda y, p: Normal(y, 0.2)},
    "offset": {"noise": lambda y, p: Normal(y + p["share"], p["size"])},
    "autoregressive": {"noise": autoregressive},
    "joint": {"noise": lambda y, p: MultivariateNormal(y, p["size"] * torch.tensor(0.5**LAGS))},
}


def parts(data=DATA, model=forward, **noise):
    run = sktorch.Sampler(PRIOR, sktorch.Likelihood(model, data, **noise), seed=0)._run
    return run.setup.problem, run.state.frame


def tabulated(problem, frame, spread):
    """A table about some draws, with other such draws and their exact coordinates."""
    points = [0.5, 0, 0.1, -0.3] + spread * np.random.default_rng(0).standard_normal((256, 4))
    values, log_prior = problem.space.locate(points, frame)
    fits, noise = problem.score(values, forward(values))
    calls = Ensemble(points, values, log_prior, fits, forward(values), noise)
    targets = refreshed(problem, None, [calls], calls, points[:128], 1.0)
    table = emulated_likelihood(problem, targets, frame)
    return table, targets, points[128:], targets.of(problem, calls)[128:]


@pytest.mark.parametrize("kind", GAUSSIAN)
def test_the_table_gives_the_log_likelihood_and_its_own_gradient(kind):
    problem, frame = parts(**GAUSSIAN[kind])
    table, targets, points, z = tabulated(problem, frame, 0.03)
    assert isinstance(table, NoiseTable)
    misses = table.value(points, z) - at_predictions(problem, targets, frame, points, z)
    assert np.abs(misses).max() < 0.03  # nats, the most that a run would accept
    by_points, by_z = table.gradients(points, z)
    rng = np.random.default_rng(1)
    step, change = 1e-4 * rng.standard_normal(4), 1e-4 * rng.standard_normal(z.shape[1])
    rise = table.value(points + step, z + change) - table.value(points - step, z - change)
    np.testing.assert_allclose(by_points @ step + by_z @ change, rise / 2, rtol=0.02, atol=2e-5)


@pytest.mark.parametrize("kind", ["jitter", "two levels", "normal"])
def test_missing_data_are_left_out_of_the_table(kind):
    problem, frame = parts(np.where(np.arange(60) % 7, DATA, np.nan), **GAUSSIAN[kind])
    table, targets, points, z = tabulated(problem, frame, 0.03)
    assert isinstance(table, NoiseTable)
    own = at_predictions(problem, targets, frame, points, z)
    assert np.abs(table.value(points, z) - own).max() < 0.03


def test_no_step_calls_the_users_noise():
    seen = []
    problem, frame = parts(noise_std=lambda x: (seen.append(x), np.hypot(ERRORS, x[2]))[1])
    table, _, points, z = tabulated(problem, frame, 0.03)
    before = len(seen)
    table.value(points, z)
    table.gradients(points, z)
    assert len(seen) == before


@pytest.mark.parametrize(
    "noise",
    [
        lambda y, p: StudentT(4, y, p["size"]),
        lambda y, p: Normal(y, p["size"] * y.abs()),
        lambda y, p: Normal(y**2, p["size"]),
    ],
    ids=["not Gaussian", "relative", "bent"],
)
def test_other_noise_has_no_table(noise):
    assert parts(noise=noise)[0].noise_structure is None


def test_data_that_share_parameters_form_a_block():
    structure = parts(**GAUSSIAN["two levels"])[0].noise_structure
    pairs = zip(structure.masks, structure.blocks, strict=True)
    found = {structure.coordinates[mask].item(): block.tolist() for mask, block in pairs}
    assert found == {2: list(range(30)), 3: list(range(30, 60))}


def test_noise_that_no_table_can_follow_is_computed_and_the_posterior_is_right():
    def noise_std(x):
        return np.where(np.sin(40 * x[:, 1]) > 0, 0.3, 0.6)

    data = np.array([0.1, 0.9, 0.4, 0.7])
    likelihood = sktorch.Likelihood(
        lambda x: x[:, [0, 0, 0, 0]], data, noise_std=noise_std, vectorize=True
    )
    sampler = sktorch.Sampler([stats.norm()] * 2, likelihood, emulator=True, seed=0)
    result = quietly(sampler, tolerance=0.25)
    draws = np.random.default_rng(0).standard_normal((10**6, 2))
    terms = stats.norm.logpdf(data, draws[:, :1], noise_std(draws)[:, None])
    assert not sampler._run.state.phase.emulation.fit.targets.is_tabulated
    assert_posterior(result, Weighted(draws, terms.sum(axis=1)))


def test_a_level_that_is_negative_only_where_no_run_goes_is_no_error():
    data = np.random.default_rng(0).normal(0.3, 1, 8)
    likelihood = sktorch.Likelihood(lambda x: np.full(8, x[0]), data, noise_std=lambda x: x[1])
    sampler = sktorch.Sampler(
        [stats.norm(), stats.norm(1, 0.205)], likelihood, emulator=True, seed=0
    )
    draws = np.random.default_rng(1).normal([0, 1], [1, 0.205], (10**6, 2))
    draws = draws[draws[:, 1] > 0]
    terms = stats.norm.logpdf(data, draws[:, :1], draws[:, 1:])
    assert_posterior(quietly(sampler, tolerance=0.25), Weighted(draws, terms.sum(axis=1)))


def test_long_data_with_a_jitter_keep_few_samples_and_share_their_noise_levels():
    rng = np.random.default_rng(0)
    errors = rng.uniform(0.5, 2, 12_000)
    data = 0.3 + np.hypot(errors, 1) * rng.standard_normal(len(errors))
    likelihood = sktorch.Likelihood(
        lambda x: np.full(len(data), x[0]), data, noise_std=lambda x: np.hypot(errors, x[1])
    )
    prior = {"level": stats.norm(), "jitter": stats.uniform(0, 5)}
    result = quietly(sktorch.Sampler(prior, likelihood, emulator=True, seed=0), tolerance=0.25)
    # Given the jitter the level is Gaussian, so one grid gives the posterior.
    jitters = np.linspace(0.85, 1.15, 301)
    weights = 1 / (errors**2 + jitters[:, None] ** 2)
    precision = 1 + weights.sum(axis=1)
    means = weights @ data / precision
    logs = np.log(weights).sum(axis=1) - weights @ data**2 + means**2 * precision
    mass = np.exp((logs - logs.max()) / 2) / precision**0.5
    rows = rng.choice(301, 10**5, p=mass / mass.sum())
    draws = np.c_[rng.normal(means[rows], precision[rows] ** -0.5), jitters[rows]]
    assert_posterior(result, Weighted(draws, np.zeros(len(draws))))
    assert len(result.samples) < 1000 and result.predictions.shape == (len(result.samples), 12_000)
    kept = np.vstack([draw.noise for draw in result._record.draws])
    np.testing.assert_allclose(kept, np.hypot(errors, result["jitter"][:, None]), rtol=0.05)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_a_lookup_is_linear_interpolation(seed):
    rng = np.random.default_rng(seed)
    low, table = rng.standard_normal(2), rng.standard_normal((2, 9, 1))
    points = rng.uniform(low, low + 3, (20, 2))[:, ::-1]
    found = Lookup(np.array([1, 0]), low, low + 3, table)(points)[0]
    for k in range(2):
        expected = np.interp(points[:, 1 - k], np.linspace(low[k], low[k] + 3, 9), table[k, :, 0])
        np.testing.assert_allclose(found[:, k, 0], expected, atol=1e-12)
