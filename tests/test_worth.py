"""What the data settled, what a forecast rests on, and what to measure next."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from known import SIGMAS, quietly
from scipy import special, stats
from test_cli import command, project  # noqa: F401
from torch.distributions import Normal

import sktorch
from sktorch._numerics import explained

# ruff: noqa: F811
pytestmark = pytest.mark.filterwarnings("ignore:.*data are missing")


def fit(prior, likelihood, n_effective=1000, **options):
    sampler = sktorch.Sampler(prior, likelihood, emulator=True, seed=0)
    return quietly(sampler, tolerance=0.25, n_effective=n_effective, **options)


def assert_shares(found, exact, n):
    """To the error of an R² from ``n`` independent samples."""
    exact = np.asarray(exact)
    error = np.sqrt(4 * exact * (1 - exact) ** 2 / n + 2 / n**2) + 1e-6
    assert np.all(np.abs(np.asarray(found) - exact) < SIGMAS * error), (found, exact)


def conditioned(covariance, rows, noise):
    """A Gaussian's covariance, once ``rows`` times it have been measured with this noise."""
    pulls = covariance @ rows.T
    return covariance - pulls @ np.linalg.solve(rows @ pulls + noise, pulls.T)


def removed(covariance, target, rows, noise):
    return 1 - target @ conditioned(covariance, rows, noise) @ target / (
        target @ covariance @ target
    )


@pytest.fixture(scope="module")
def linear():
    """Two single parameters and a block, with four data and five candidates of uneven noise."""
    rng = np.random.default_rng(0)
    matrix = rng.standard_normal((9, 5))
    std = np.r_[np.full(4, 0.7), 0.1, 0.5, 1, 3, 0.2]
    forecast = rng.standard_normal(5)
    likelihood = sktorch.Likelihood(
        lambda x: (matrix @ x, {"forecast": forecast @ x}),
        np.r_[rng.standard_normal(4), [np.nan] * 5],
        noise_std=std,
        derived=["forecast"],
    )
    prior = {"a": stats.norm(), "b": stats.norm(), "block": (stats.norm(), 3)}
    covariance = conditioned(np.eye(5), matrix[:4], 0.49 * np.eye(4))
    return SimpleNamespace(**locals(), result=fit(prior, likelihood))


def test_sensitivity_is_what_knowing_an_entry_would_remove(linear):
    found = linear.result.sensitivity("forecast")
    entries = np.split(np.eye(5), [1, 2])
    exact = [removed(linear.covariance, linear.forecast, rows, 0) for rows in entries]
    assert list(found) == ["a", "b", "block"]
    assert_shares(list(found.values()), exact, linear.result.ess.min())
    assert linear.result.sensitivity("block[1]")["block"] == pytest.approx(1)


def test_data_worth_is_what_a_measurement_would_remove(linear, tmp_path):
    found = linear.result.data_worth("forecast")
    exact = [
        removed(linear.covariance, linear.forecast, linear.matrix[[k]], linear.std[k] ** 2)
        for k in range(4, 9)
    ]
    assert np.isnan(found[:4]).all()
    assert_shares(found[4:], exact, linear.result.ess.min())
    linear.result.save(tmp_path / "result.db")
    again = sktorch.Result.load(tmp_path / "result.db").data_worth(linear.result["forecast"])
    np.testing.assert_array_equal(again, found)


def test_a_target_that_nothing_explains_is_called_chance(linear):
    noise = np.random.default_rng(1).standard_normal(len(linear.result.samples))
    for method in linear.result.sensitivity, linear.result.data_worth:
        with pytest.warns(sktorch.SktorchWarning, match="chance correlations"):
            method(noise)


@pytest.mark.parametrize(
    ("target", "message"),
    [
        ("forcast", r"no target. There are forecast, a, b, block\[0\] to block\[2\], and the data"),
        ("block", "name one of its entries"),
        (np.zeros(3), "one value for each"),
        ({}, "a name, or an array"),
    ],
)
def test_a_bad_target_is_told_what_there_is(linear, target, message):
    for method in linear.result.sensitivity, linear.result.data_worth:
        with pytest.raises(sktorch.SktorchError, match=message):
            method(target)


def test_the_figures_and_the_report(linear, tmp_path):
    for figure in linear.result.plot_sensitivity("a"), linear.result.plot_data_worth("forecast"):
        assert figure.axes[0].patches or figure.axes[0].lines
    linear.result.report(tmp_path / "report.html")
    section = (tmp_path / "report.html").read_text(encoding="utf-8").split("What matters")[1]
    best = np.nanargmax(linear.result.data_worth("forecast"))
    assert section.index(f"data[{best}]") == section.index("data[")


def test_data_worth_against_fitting_again_with_the_datum():
    """By quadrature, averaged over what the datum might be. A line would miss the last one."""

    def outputs(a, b):
        return np.stack([a + b, a * np.exp(b / 2), np.tanh(2 * b), b**2 + 0 * a], axis=-1)

    def forecast(a, b):
        return np.exp(-(b**2)) + 0.1 * a

    likelihood = sktorch.Likelihood(
        lambda x: (outputs(*x), {"f": forecast(*x)}),
        [0.2, np.nan, np.nan, np.nan],
        noise_std=0.3,
        derived=["f"],
    )
    sampler = sktorch.Sampler([stats.norm()] * 2, likelihood, emulator=True, seed=0)
    result = quietly(sampler, n_effective=1500)
    grid = [axis.ravel() for axis in np.meshgrid(*[np.linspace(-4, 4, 120)] * 2)]
    predicted, target = outputs(*grid), forecast(*grid)
    weights = special.softmax(-np.sum(np.square(grid), 0) / 2 - (predicted[:, 0] - 0.2) ** 2 / 0.18)
    exact = []
    for column in predicted.T[1:]:
        joint = stats.norm.pdf(np.linspace(-8, 12, 300)[:, None], column, 0.3) * weights
        means = joint @ target / (joint.sum(axis=1) + 1e-300)
        spread = np.cov(means, aweights=joint.sum(axis=1), ddof=0)
        exact.append(spread / np.cov(target, aweights=weights, ddof=0))
    assert_shares(result.data_worth("f")[1:], exact, result.ess.min())


def test_a_discrepancy_lessens_the_worth_of_a_datum_beside_the_others():
    times = np.r_[np.arange(10.0), 9.2, 30]
    data = np.r_[np.random.default_rng(0).normal(0, 0.3, 10), np.nan, np.nan]
    process = sktorch.Discrepancy(times, std=0.5, length=4, robust=False)
    likelihood = sktorch.Likelihood(
        lambda x: x[0] + 0 * times, data, noise_std=0.2, discrepancy=process
    )
    result = fit([stats.norm()], likelihood)
    joint = np.eye(13)
    joint[1:, 1:] = 0.25 * np.exp(-np.abs(times[:, None] - times) / 4)
    rows = np.c_[np.ones(12), np.eye(12)]
    covariance = conditioned(joint, rows[:10], 0.04 * np.eye(10))
    exact = [removed(covariance, np.eye(13)[0], rows[[k]], 0.04) for k in (10, 11)]
    assert exact[0] < exact[1] / 10
    assert_shares(result.data_worth("x0")[10:], exact, result.ess.min())


def test_named_sets_under_a_noise_function(tmp_path):
    likelihood = sktorch.Likelihood(
        lambda x: {"near": x[0] * np.ones(40), "far": x[0] * np.ones((1, 2))},
        {"near": np.r_[np.zeros(39), np.nan], "far": [[0.1, np.nan]]},
        noise={"near": lambda y, p: Normal(y, 4.0), "far": lambda y, p: Normal(y, 1.0)},
    )
    result = fit([stats.norm()], likelihood)
    variance = 1 / (2 + 39 / 16)
    result.save(tmp_path / "result.db")
    for own in result, sktorch.Result.load(tmp_path / "result.db"):
        found = own.data_worth("x0")
        assert found["far"].shape == (1, 2)
        exact = [variance / (variance + 16), variance / (variance + 1)]
        assert_shares([found["near"][-1], found["far"][0, 1]], exact, result.ess.min())


def test_a_field_with_more_cells_than_samples():
    cells = np.indices((25, 25)).reshape(2, -1).T
    prior = {"k": sktorch.GaussianField(cells, mean=0, std=1, length=3), "s": stats.norm()}
    wells = np.arange(10, 620, 40)

    def forward(p):
        return p["k"][wells], {"f": p["k"][250] + p["s"]}

    data = np.where(np.arange(16) < 6, 0.1, np.nan)
    likelihood = sktorch.Likelihood(forward, data, noise_std=0.1, named=True, derived=["f"])
    result = fit(prior, likelihood, 500)
    share = 1 / result["f"].var()
    assert_shares(list(result.sensitivity("f").values()), [1 - share, share], 500)
    assert np.nanargmax(result.data_worth("f")) == 6  # the well at cell 250
    assert "fix about 6 independent combinations of the 626" in result.summary()


def summary_of(prior, forward, data):
    result = fit(prior, sktorch.Likelihood(forward, data, noise_std=0.03, named=True), 500)
    return " ".join(result.summary().split())


WIDE = stats.lognorm(0.7)


@pytest.mark.parametrize(
    ("prior", "combine", "fixed", "free"),
    [
        (WIDE, lambda a, b: a * b, "a * b = 1 ", "a / b"),
        (stats.uniform(0.3, 3), lambda a, b: a / b**2, "a / b^2 = 1 ", "a * b^2"),
        (stats.norm(), lambda a, b: a - 0.5 * b, "a - 0.5 b = 1 ", "a + 0.5 b"),
        (stats.uniform(0, 1), lambda a, b: a + b, "a + b = 1 ", "a - b"),
    ],
)
def test_parameters_that_cannot_be_told_apart_are_named(prior, combine, fixed, free):
    text = summary_of(
        dict.fromkeys("ab", prior) | {"c": WIDE, "d": WIDE},
        lambda p: [combine(p["a"], p["b"]), p["c"]],
        [1, 1],
    )
    formula, value = text.split("Fixed only in combination: ")[1].split(" +/- ")[0].split(" = ")
    assert f"{formula} = {round(float(value))} " == fixed and f"Left free: {free}" in text
    assert "Informed by the data: c Not informed by the data: d " in text


def test_two_products_are_kept_apart():
    text = summary_of(
        dict.fromkeys("abcd", WIDE), lambda p: [p["a"] * p["c"], p["b"] / p["d"]], [1, 1]
    )
    assert "combination: a * c =" in text and "combination: b / d =" in text
    assert "Informed by" not in text


def test_what_the_prior_ties_or_the_data_fix_singly_is_no_combination():
    prior = {"shares": stats.dirichlet([2, 2, 2]), "a": stats.norm(0, 9), "b": stats.norm(0, 9)}
    text = summary_of(prior, lambda p: p["a"] + p["b"] * np.array([9, 10, 11]), [1, 1, 1])
    assert "combination" not in text and "Informed by the data: a, b" in text


def test_the_exports(project):
    data = next(project.parent.glob("*.csv"))
    table = pd.read_csv(data)
    table.iloc[[0, -1], 1] = np.nan
    table.to_csv(data, index=False)
    assert command("run", project).exit_code == 0
    result = sktorch.Result.load(project.with_suffix(".db"))
    assert "Give --target" in command("export", project, "--format", "data-worth").output
    assert "There are height, rate" in command("report", project, "--target", "hight").output
    for kind in "sensitivity", "data-worth":
        assert command("export", project, "--format", kind, "--target", "height").exit_code == 0
    written = pd.read_csv(project.with_name("project-data-worth.csv"))
    worth = result.data_worth("height")
    np.testing.assert_allclose(written["share"], -np.sort(-worth[np.isfinite(worth)]))
    assert pd.read_csv(project.with_name("project-sensitivity.csv"))["parameter"][0] == "height"


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.integers(0, 1000), st.sampled_from([100, 400]))
def test_chance_alone_shows_no_worth(seed, n):
    rng = np.random.default_rng(seed)
    shares, limits = explained.by_each(rng.normal(size=(n, 300)), rng.normal(size=n), n)
    # Each passes its limit once in 6,000 times. Plain squares would have the mean 1 / n.
    assert np.sum(shares > limits) <= 2 and shares.mean() < 0.8 / n


@settings(max_examples=10, derandomize=True, deadline=None)
@given(st.integers(0, 1000), st.floats(0, 1))
def test_a_share_is_found_among_more_columns_than_samples(seed, share):
    rng = np.random.default_rng(seed)
    columns = rng.normal(size=(400, 600))
    target = columns.sum(axis=1) * np.sqrt(share / 600) + rng.normal(0, np.sqrt(1 - share), 400)
    found, limit = explained.by_all(columns, target, 400)
    assert abs(found - share) < SIGMAS * limit / 1.645 < 0.5
