"""Inputs that could be read wrongly without a word, each with its right value."""

import getdist
import numpy as np
import pandas as pd
import pytest
import torch
from known import AFFINE, SIGMAS, assert_moments, quietly, solve
from scipy import special, stats
from test_cli import command, project  # noqa: F401
from torch.distributions import Binomial, Normal, Poisson

import sktorch
from sktorch._interfaces.cli.data_files import read_data_file
from sktorch._interfaces.cli.project import read_project
from sktorch._programs.reader import Reader

pytestmark = pytest.mark.filterwarnings("ignore::sktorch.SktorchWarning")
ONE = sktorch.Prior([stats.norm()])


def score(output, data, **noise):
    return sktorch.Likelihood(lambda _: output, data, **noise).log_likelihood(ONE, [[0.0]])[0]


@pytest.mark.parametrize(
    ("text", "decimal", "expected"),
    [
        ("t,level\n2,1.5\n#3,9.52\n4,2.5\n", None, [1.5, 2.5]),
        ("well,level\n#1,1.5\n#2,2.5\n", None, [1.5, 2.5]),
        ("t,level\n2020-01-02 00:00,1.5\n2020-01-03 00:00,\n", None, [1.5, np.nan]),
        ('level\n1.5\n""\n2.5\n', None, [1.5, np.nan, 2.5]),
        ("t,level\ns,-\n0,1.5\n", None, [1.5]),
        ("t,level\n-,-\n0,1.5\n", None, [1.5]),
        ("t;level\n0;1.234\n1;987\n", ",", "line 2.*thousands"),
        ("t;level\n0,5;987\n1,5;1.234\n2,5;12.500\n", None, "line 3"),
        ("site,level\nA,bdl\nB,1.5\n", None, "line 2.*'bdl' is not a number"),
        ("t,level\n0,1.5\nThe gauge was moved.\n1,2.5\n", None, "line 3.*middle"),
        ("t,level\n0,1,5\n1,2,5\n", None, "line 2: 3 cells"),
    ],
)
def test_data_file(text, decimal, expected, tmp_path):
    (path := tmp_path / "data").write_text(text)
    if isinstance(expected, str):
        with pytest.raises(ValueError, match=expected):
            read_data_file(path, ["level"], None, decimal).numbers()
    else:
        found = read_data_file(path, ["level"], None, decimal).numbers()
        np.testing.assert_array_equal(found[:, 0], expected)


@pytest.mark.parametrize(
    ("text", "columns", "count", "expected"),
    [
        ("a 1.5\nb 2.5\nc 3.5\ntotal 7.5\n", None, None, [1.5, 2.5, 3.5]),
        ("a 1.5\nb 2.5\nc 3.5\ntotal 7.5\n", None, 3, [1.5, 2.5, 3.5]),
        ("a 1.5\nb 2.5\nc 3.5\ntotal 7.5\n", None, 4, [1.5, 2.5, 3.5, 7.5]),
        ("site y\na 1.5\nb 2.5\ntotal 4\n", ["y"], None, [1.5, 2.5]),
        ("site y\na 1.5\nb 2.5\ntotal 4\n", ["y"], 2, [1.5, 2.5]),
        ("site y\na 1.5\nb 2.5\ntotal 4\n", ["y"], 3, [1.5, 2.5, 4]),
        ("0 1.5 1\n1 2.5 1\nmax 2.5 1\n", [1], None, [1.5, 2.5]),
        ("t,level,note\n0,1.5,\n1,2.5,peak\n", ["level"], 2, [1.5, 2.5]),
    ],
)
def test_output(text, columns, count, expected):
    assert Reader(columns).read(text, "out", count).tolist() == expected


@pytest.mark.parametrize("dates", [False, True])
def test_a_project_matches_rows_by_their_labels(project, dates):  # noqa: F811
    def fit():
        found = read_project(project)
        return found.likelihood.log_likelihood(found.prior, [[2.0, 0.4]])[0]

    usual, data, program = fit(), project.with_name("data.csv"), project.with_name("simulate.py")
    header, *rows = data.read_text().split()
    if dates:
        rows = [f"2020-01-1{row[0]} 00:00{row[1:]}" for row in rows]
        program.write_text(program.read_text().replace("print(time,", 'print(f"2020-01-1{time}",'))
    data.write_text("\n".join([header, *rows[::-1]]))
    assert fit() == pytest.approx(usual)


def test_repeated_labels_in_another_order_are_refused():
    data = pd.Series([1.0, 2, 3], ["a", "a", "b"])
    with pytest.raises(sktorch.ModelError, match="some repeat"):
        score(data[::-1], data, noise_std=1)


def test_project_limits(project):  # noqa: F811
    text = project.read_text()
    project.write_text(text.replace("timeout = 60", "max_output_bytes = 10"))
    assert "larger than max_output_bytes=10" in command("check", project).output
    project.write_text(text.replace("high = 5", "high = 5, size = 100000000"))
    assert "parameters.height.size: expected at most" in command("check", project).output


def test_missing_entries_are_never_validated():
    trials, data = torch.tensor([9.0, 2, 9]), [7, np.nan, 5]
    found = score([0.7, 4.0, 0.5], data, noise=lambda y, _: Binomial(trials, y))
    assert found == pytest.approx(stats.binom.logpmf([7, 5], 9, [0.7, 0.5]).sum())

    def autoregressive(data, fill=lambda left: left):
        def noise(y, _):
            before = torch.cat([y.new_zeros(1), fill(torch.tensor(data) - y)[:-1]])
            return Normal(y + 0.5 * before, 1)

        return score(np.zeros(4), data, noise=noise)

    exact = stats.norm.logpdf([1, 2], [0, 0.5]).sum()
    assert autoregressive([1, 2, np.nan, np.nan]) == pytest.approx(exact)
    gap = [1, 2, np.nan, 3]
    assert autoregressive(gap, torch.nan_to_num) == pytest.approx(exact + stats.norm.logpdf(3))
    with pytest.raises(ValueError, match="nan_to_num"):
        autoregressive(gap)


@pytest.mark.parametrize(
    ("argument", "value", "message"),
    [
        ("noise_std", [1, np.nan], "positive and finite"),
        ("noise_std", lambda _: -1, "negative noise level"),
        ("noise_cov", [[1, 2], [2, 1]], "positive definite"),
        ("noise_cov", [[1, 0], [0.5, 1]], "symmetric"),
    ],
)
def test_a_gaussian_set_is_checked_beside_another_as_it_is_alone(argument, value, message):
    data, counts = {"a": [0.0, 0], "b": [1.0]}, {"b": lambda y, _: Poisson(y)}
    with pytest.raises(ValueError, match=message):
        score(data, data, noise=counts, **{argument: {"a": value}})


@pytest.mark.parametrize("tolerance", [None, 0.25])
def test_the_emulator_gives_noise_the_predictions_at_missing_data(tolerance):
    likelihood = sktorch.Likelihood(
        lambda x: x * [1, 2, 1], [0.5, np.nan, 2], noise=lambda y, _: Normal(y.cumsum(0), 1)
    )
    result = quietly(sktorch.Sampler(ONE, likelihood, emulator=True, seed=0), tolerance=tolerance)
    assert result.converged and result.n_calls < 1000
    assert_moments(result.samples, 8.5 / 18, 1 / 18, result.ess.min())


@pytest.mark.parametrize(
    ("prior", "datum"), [(stats.poisson(3), 40), (stats.poisson(90), 3), (stats.geom(0.7), 60)]
)
def test_a_discrete_prior_reaches_far_into_its_tail(prior, datum):
    likelihood = sktorch.Likelihood(np.positive, [datum], noise_std=1, vectorize=True)
    result, k = (
        solve([prior], likelihood, 200, preconditioner=AFFINE, n_particles=64),
        np.arange(200),
    )
    weights = special.softmax(prior.logpmf(k) + stats.norm.logpdf(datum, k))
    mean = weights @ k
    assert result.converged
    assert_moments(result.samples, mean, weights @ (k - mean) ** 2, result.ess.min())


def test_a_discrete_tail_that_scipy_cannot_give_is_not_converged():
    likelihood = sktorch.Likelihood(np.positive, [45], noise_std=1, vectorize=True)
    options = {"preconditioner": AFFINE, "n_particles": 32, "seed": 0}
    result = quietly(sktorch.Sampler([stats.skellam(3, 2)], likelihood, **options), max_calls=6000)
    assert not result.converged and "quantiles are wrong" in " ".join(result.warnings)


def test_from_samples_keeps_an_angle_in_its_bounds_and_a_fixed_integer_whole():
    first = sktorch.Prior({"angle": stats.uniform(0, 2 * np.pi), "n": 3}, periodic="angle")
    likelihood = sktorch.Likelihood.from_log_likelihood(lambda x: 9 * np.cos(x[0]))
    prior = sktorch.Prior.from_samples(solve(first, likelihood, 500, preconditioner=AFFINE))
    angles, seen = prior.sample(2000, seed=0)[:, 0], []
    np.testing.assert_array_equal(prior.bounds, first.bounds)
    assert angles.min() >= 0 and angles.max() <= 2 * np.pi
    assert abs(np.mean(angles > np.pi) - 0.5) < SIGMAS * 0.5 / 400**0.5
    model = sktorch.Likelihood.from_log_likelihood(lambda p: seen.append(p) or 0.0, named=True)
    model.log_likelihood(prior, [[0.1, 3]])
    assert isinstance(seen[0]["n"], np.integer)


def test_getdist_reads_the_posterior_and_the_names_back(tmp_path):
    priors = {"k'": stats.expon(), "k": stats.norm(3), "log g": stats.beta(2, 3), "Ω": stats.norm()}
    likelihood = sktorch.Likelihood(np.positive, [1, 2, 0.5, 0], noise_std=1, vectorize=True)
    result = solve(
        priors,
        likelihood,
        100,
        preconditioner=AFFINE,
        n_particles=32,
        checkpoint=tmp_path / "run.db",
    )
    command("export", tmp_path / "run.db", "-o", tmp_path / "chain.txt")
    chain = getdist.loadMCSamples(str(tmp_path / "chain"), no_cache=True)
    assert chain.getParamNames().list() == ["k'", "k", "log_g", "Ω"]
    np.testing.assert_allclose(chain.samples, result.samples)
    density = sum(prior.logpdf(result[name]) for name, prior in priors.items())
    np.testing.assert_allclose(chain.loglikes, -density - result.log_likelihood)
    refusal = command("export", tmp_path / "run.db", "-o", tmp_path / "x.XLSX")
    assert "writes no .xlsx" in refusal.output and not (tmp_path / "x.XLSX").exists()


def test_forecasts_under_tolerance_have_their_exact_spread():
    """The data hardly see the second parameter, and the last quantity is pure noise."""
    design, rng = np.array([[1, 0], [1, 0.02], [2, 1], [0, 3.0]]), np.random.default_rng(0)

    def model(x):
        return design @ x, {"square": x[1] ** 2, "fixed": 2.0, "noise": rng.normal()}

    data, names = [0.5, 0.4, np.nan, np.nan], ["square", "fixed", "noise"]
    likelihood = sktorch.Likelihood(model, data, noise_std=0.3, derived=names)
    sampler = sktorch.Sampler([stats.norm()] * 2, likelihood, emulator=True, seed=0)
    result = quietly(sampler, tolerance=0.25)
    cov = np.linalg.inv(np.eye(2) + design[:2].T @ design[:2] / 0.09)
    mean = cov @ design[:2].T @ data[:2] / 0.09
    assert result.converged and not result.exact
    assert_moments(
        result.predictions, design @ mean, np.diag(design @ cov @ design.T), result.ess.min()
    )
    assert np.std(result["square"] - result["x1"] ** 2) < 0.1 and np.all(result["fixed"] == 2)
    assert np.isnan(result["noise"]).all() and "which are NaN: noise" in result.summary()
