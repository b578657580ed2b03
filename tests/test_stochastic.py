"""Models that give another answer at every call, against posteriors that are known."""

import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from known import assert_identical, quietly
from pest_cases import edit
from scipy import special, stats
from test_cli import command, project  # noqa: F401

import sktorch
from sktorch._problem.seeds import seeds_of
from sktorch._stochastic import ridge
from sktorch._stochastic.summaries import Scaling

# ruff: noqa: F811
pytestmark = pytest.mark.filterwarnings("ignore::sktorch.SktorchWarning")

PRIOR = [stats.norm(), stats.norm()]
DESIGN = np.column_stack([np.ones(12), np.linspace(-1, 2, 12)])
DATA = DESIGN @ [0.5, -0.8] + 0.3 * np.random.default_rng(0).standard_normal(12)
# Each learned slope and scale has an error of about 1 / sqrt(n) for n calls near the posterior, of
# which these runs have 300 or more. Four such errors, and as much again for a lost summary:
SHIFT = 0.4
WIDTHS = 0.8, 1.4


def line(x, seed, scatter=0.3, design=DESIGN):
    return design @ x + scatter * np.random.default_rng(seed).standard_normal(len(design))


def linear_posterior(std, data=DATA, design=DESIGN):
    covariance = np.linalg.inv(np.eye(2) + design.T @ design / std**2)
    return covariance @ design.T @ data / std**2, np.sqrt(np.diag(covariance))


def grid_posterior(grid, log_density):
    weights = special.softmax(log_density)
    mean = weights @ grid
    return mean, np.sqrt(weights @ (grid - mean) ** 2)


def sampler(forward=line, data=DATA, prior=PRIOR, options=None, **arguments):
    likelihood = sktorch.Likelihood(forward, data, **{"stochastic": True} | arguments)
    return sktorch.Sampler(prior, likelihood, seed=0, **options or {})


def assert_near(result, mean, std):
    assert np.abs((result.samples.mean(axis=0) - mean) / std).max() < SHIFT
    ratios = result.samples.std(axis=0) / std
    assert WIDTHS[0] < ratios.min() and ratios.max() < WIDTHS[1]


def has(result, words):
    return any(words in warning for warning in result.warnings)


def test_a_run_without_a_limit_ends_when_calls_stop_helping():
    result = quietly(sampler())
    assert_near(result, *linear_posterior(0.3))
    assert result.verdict == "approximate" and result.n_calls < 4000
    assert result.coverage == pytest.approx(0.9, abs=0.05)
    assert "would not help" in result.summary() and not has(result, "unlike")


def test_measurement_noise_adds_to_the_scatter():
    result = quietly(sampler(noise_std=0.4), max_calls=800)
    assert_near(result, *linear_posterior(0.5))
    assert "More calls would help" in result.summary()


def test_hundreds_of_outputs():
    design = np.column_stack([np.ones(300), np.linspace(-1, 2, 300)])
    data = line([0.5, -0.8], 7, 1.0, design)
    result = quietly(sampler(lambda x, seed: line(x, seed, 1.0, design), data), max_calls=800)
    assert_near(result, *linear_posterior(1.0, data, design))


def test_a_parameter_that_only_sets_the_scatter():
    data = 0.5 * np.random.default_rng(1).standard_normal(30)

    def forward(x, seed):
        return np.exp(x[0]) * np.random.default_rng(seed).standard_normal(30)

    grid = np.linspace(-4, 4, 2001)[:, None]
    log_density = stats.norm.logpdf(data, 0, np.exp(grid)).sum(axis=1) - grid[:, 0] ** 2 / 2
    result = quietly(sampler(forward, data, [stats.norm()]), max_calls=800)
    assert_near(result, *grid_posterior(grid, log_density))


def test_counts_of_runs_that_may_die_out():
    """The second parameter sets only the chance of that, so the survival is its whole datum."""
    exposures = np.array([20, 60, 150, 90, 30])
    data = np.array([31.0, 80, 228, 141, 40])

    def forward(x, seed):
        rng = np.random.default_rng(seed)
        return rng.poisson(exposures * np.exp(x[0] / 2)) * (rng.random() < special.expit(2 * x[1]))

    axes = np.meshgrid(np.linspace(0, 1.6, 200), np.linspace(-5, 5, 200))
    grid = np.column_stack([axis.ravel() for axis in axes])
    log_density = stats.poisson.logpmf(data, exposures * np.exp(grid[:, :1] / 2)).sum(axis=1)
    log_density += special.log_expit(2 * grid[:, 1]) - np.sum(grid**2, axis=1) / 2
    assert_near(quietly(sampler(forward, data), max_calls=800), *grid_posterior(grid, log_density))


def test_a_crescent_is_not_taken_for_an_ellipse():
    def forward(x, seed):
        rng = np.random.default_rng(seed)
        angle = rng.uniform(0, np.pi)
        return x + rng.normal(0.3, 0.03) * np.array([np.cos(angle), np.sin(angle)])

    result = quietly(sampler(forward, [0, 0]), max_calls=1000)
    # The best ellipse gives a spread of 0.11.
    radii = np.linalg.norm(result.samples, axis=1)
    assert np.median(radii) == pytest.approx(0.3, abs=0.02) and stats.iqr(radii) / 1.35 < 0.05


def test_data_that_the_model_cannot_make_are_named():
    assert has(quietly(sampler(data=DATA + 2 * (-1) ** np.arange(12)), max_calls=400), "unlike")


@pytest.mark.parametrize("scatter", [0.1, 0.3])
def test_the_average_earns_its_tolerance(scatter):
    def forward(x, seed):
        return line(x, seed, scatter)

    result = quietly(sampler(forward, noise_std=0.3, stochastic="mean"), tolerance=0.25)
    mean, std = linear_posterior(0.3)
    assert result.converged and 0 < result.bias_bound < 0.25
    assert np.abs((result.samples.mean(axis=0) - mean) / std).max() < 0.25
    np.testing.assert_allclose(result.samples.std(axis=0), std, rtol=0.15)


def test_an_average_that_cannot_be_learned_says_so():
    def forward(x, seed):
        return line(x, seed, 3.0)

    result = quietly(sampler(forward, noise_std=0.3, stochastic="mean"), tolerance=0.1)
    assert result.verdict == "approximate" and has(result, "average more within each call")


def test_forecasts_include_the_scatter(tmp_path):
    def forward(x, seed):
        return line(x, seed), {"later": x[0] + np.random.default_rng([seed, 1]).normal()}

    data = np.where(np.arange(12) < 10, DATA, np.nan)
    result = quietly(sampler(forward, data, derived=["later"]), max_calls=600)
    of_the_mean = (result.samples @ DESIGN[-1]).var()
    assert result.predictive()[:, -1].var() == pytest.approx(of_the_mean + 0.3**2, rel=0.3)
    assert result.derived["later"].std() == pytest.approx(1, rel=0.2)
    drawn = result.predict(lambda x, seed: line(0 * x, seed), n=400, progress=False)
    assert drawn.std(axis=0) == pytest.approx(0.3, rel=0.15)
    result.save(tmp_path / "result.db")
    assert sktorch.Result.load(tmp_path / "result.db").coverage == result.coverage
    result.report(tmp_path / "report.html")
    assert "90% intervals held" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.fixture(scope="module")
def straight():
    return quietly(sampler(), max_calls=300)


def test_seeds_survive_a_resume_and_are_never_repeated(straight, tmp_path):
    seen = []

    def forward(x, seed):
        seen.append(seed)
        return line(x, seed)

    for limit in 130, 300:
        resumed = quietly(
            sampler(forward, options={"checkpoint": tmp_path / "run.db"}), max_calls=limit
        )
    assert_identical(resumed, straight)
    assert len(set(seen)) == len(seen) == 300 and all(type(seed) is int for seed in seen)


def test_any_pool_gives_the_same_samples(straight):
    with ThreadPoolExecutor(3) as threads:
        for pool in threads, 2:
            assert_identical(quietly(sampler(options={"pool": pool}), max_calls=300), straight)


def test_ask_and_tell_hand_out_the_same_seeds():
    calls = []
    told = sampler(None)
    for _ in range(3):
        own = list(zip(told.ask().tolist(), told.seeds.tolist(), strict=True))
        told.tell([line(x, seed) for x, seed in own])
        calls += own
    seen = []

    def forward(x, seed):
        seen.append((x.tolist(), seed))
        return line(x, seed)

    quietly(sampler(forward), max_calls=len(calls))
    assert seen == calls


def test_an_earlier_runs_calls_are_reused(tmp_path):
    quietly(sampler(options={"checkpoint": tmp_path / "run.db"}), max_calls=700)
    data = DATA + 0.05
    result = quietly(sampler(data=data, options={"reuse": tmp_path / "run.db"}), max_calls=100)
    assert_near(result, *linear_posterior(0.3, data))


@pytest.mark.parametrize(("scatter", "is_named"), [(0.0, False), (1e-4, False), (0.2, True)])
def test_an_undeclared_model_is_named_early(scatter, is_named):
    rng = np.random.default_rng(0)

    def forward(x):
        return line(x, rng, scatter)

    own = sampler(forward, noise_std=0.3, stochastic=False, options={"emulator": True})
    result = quietly(own, max_calls=250, tolerance=0.25)
    assert has(result, "stochastic=True") == is_named


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"stochastic": "average"}, 'True, False or "mean"'),
        ({"stochastic": "mean"}, "exactly one of noise_std"),
        ({"options": {"emulator": False}}, "can only be emulated"),
        ({"options": {"search": 4}}, "scatter hides"),
        ({"prior": [stats.norm()] * 51}, "at most 50"),
    ],
)
def test_bad_input_is_refused_before_any_call(arguments, message):
    with pytest.raises(ValueError, match=message):
        sampler(pytest.fail, **arguments)


def test_a_program_gets_its_seed_from_a_project_file(project):
    edit(project, "noise_std = 0.1", "")
    edit(project, "timeout = 60", "stochastic = true")
    edit(project, '["python", "simulate.py"]', f'[{sys.executable!r}, "-IS", "simulate.py"]')
    project.with_name("input.template").write_text("height={{height}}\nrate={{rate}}\ns={{seed}}\n")
    program = project.with_name("simulate.py")
    edit(program, "import math", "import math, random")
    edit(program, "* time),", "* time) + random.Random(value['s'] + time).gauss(0, 0.1),")
    assert command("check", project).exit_code == 0
    ran = command("run", project, "--max-calls", 200)
    assert ran.exit_code == 75 and "90% intervals held" in ran.output
    assert command("export", project, "--format", "calls").exit_code == 0
    assert pd.read_csv(project.with_name("project-calls.csv"))["seed"].is_unique
    assert command("predict", project, "-n", 40).exit_code == 0
    assert pd.read_csv(project.with_name("project-model.csv"))["std"].min() > 0.06
    assert command("report", project).exit_code == 0
    edit(project, "stochastic = true", 'stochastic = "yes"')
    assert 'model.stochastic: expected true, false or "mean"' in command("check", project).output


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.integers(0, 2**128), st.integers(0, 1000), st.integers(1, 200))
def test_seeds_are_new_for_each_call(entropy, round_number, n):
    seeds = np.r_[seeds_of(entropy, round_number, n), seeds_of(entropy, round_number + 1, n)]
    assert len(set(seeds)) == 2 * n and seeds.min() >= 0 and seeds.max() < 2**31


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.integers(0, 1000), st.floats(0.01, 3))
def test_the_scaling_of_outputs_can_be_undone(seed, sigma):
    rng = np.random.default_rng(seed)
    outputs = np.c_[rng.lognormal(0, sigma, 50), rng.poisson(sigma, 50), rng.normal(size=50)]
    scaling = Scaling.of(outputs, rng.random(50))
    np.testing.assert_allclose(scaling.inverse(scaling(outputs)), outputs, atol=1e-9)


def test_a_regressions_errors_are_those_of_new_calls():
    rng = np.random.default_rng(0)
    points = rng.standard_normal((3000, 6))
    targets = points[:, :2] ** 2 + rng.standard_normal((3000, 2))
    fit = ridge.smooth(points[:150], targets[:150], np.ones(150), rng)
    fresh = np.mean((fit(points[150:]) - targets[150:]) ** 2)
    assert np.mean(fit.errors**2) == pytest.approx(fresh, rel=3 * np.sqrt(2 / 300))


def test_centring_does_not_give_a_left_out_row_away():
    rng = np.random.default_rng(0)
    inputs, targets = (
        one - one.mean(axis=0) for one in np.hsplit(rng.normal(size=(60, 201)), [200])
    )
    fit = ridge.ridge(ridge.affine, inputs, targets, np.ones(60), False)
    assert fit.scores[0] > 0.8 * targets.var()
