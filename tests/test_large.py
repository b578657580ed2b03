"""Hundreds of parameters and more, against exact answers."""

import csv
import tracemalloc
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from known import (
    SIGMAS,
    assert_evidence,
    assert_identical,
    assert_moments,
    assert_posterior,
    quietly,
)
from scipy import linalg, special, stats
from scipy.spatial.distance import cdist
from stored import Wide
from test_cli import command

import sktorch
from experiments.problems.aquifer import Aquifer
from sktorch._core import calls
from sktorch._emulation import exact
from sktorch._emulation.learners.ridge import Ridge
from sktorch._storage import database

pytestmark = pytest.mark.filterwarnings("ignore:.*data are missing")


class Blurred:
    """A field of 324 cells and an offset, seen through local averages. The last 3 are forecasts."""

    def __init__(self, n_data=12, noise=0.1, side=18):
        rng, self.noise = np.random.default_rng(0), noise
        self.points = np.indices((side, side)).reshape(2, -1).T / side
        field = sktorch.GaussianField(self.points, mean=0, std=1, length=0.3)
        self.entries = {"k": field, "offset": stats.norm()}
        self.cov = linalg.block_diag(np.exp(-cdist(self.points, self.points) / 0.3), 1)
        windows = special.softmax(-(cdist(rng.random((n_data + 3, 2)), self.points) ** 2) / 0.03, 1)
        self.matrix = np.c_[windows, np.linspace(-1, 1, n_data + 3)]
        self.truth = rng.multivariate_normal(0 * self.cov[0], self.cov, method="cholesky")
        self.data = self.matrix @ self.truth + noise * rng.standard_normal(n_data + 3)
        self.data[-3:] = np.nan

    def forward(self, x):
        return x[..., : len(self.cov)] @ self.matrix.T

    def sampler(self, forward=None, entries=None, likelihood=None, **options):
        given = {"vectorize": True} | (likelihood or {"noise_std": self.noise})
        model = sktorch.Likelihood(forward or self.forward, self.data, **given)
        prior = self.entries | (entries or {})
        return sktorch.Sampler(prior, model, **{"emulator": True, "seed": 0} | options)

    def exact(self, noise=None, rows=slice(-3)):
        """Of the parameters, and then of the forecasts."""
        seen, both = self.matrix[rows], np.vstack([np.eye(len(self.cov)), self.matrix[-3:]])
        total = seen @ self.cov @ seen.T + (noise or self.noise) ** 2 * np.eye(len(seen))
        gain = np.linalg.solve(total, seen @ self.cov @ both.T).T
        var = np.sum(both @ self.cov * both, 1) - np.sum(gain * (both @ self.cov @ seen.T), 1)
        evidence = stats.multivariate_normal(cov=total).logpdf(self.data[rows])
        return SimpleNamespace(mean=gain @ self.data[rows], var=var, log_evidence=evidence)

    def with_unknown_noise(self, result, grid):
        """Its samples with log sigma last; exact means and variances; their number; kurtoses."""
        parts = [self.exact(sigma) for sigma in grid]
        weights = special.softmax([part.log_evidence for part in parts])
        means = np.c_[[part.mean for part in parts], np.log(grid)]
        squares = np.c_[[part.var for part in parts], 0 * grid] + means**2
        samples = np.c_[with_forecasts(result), np.log(result["sigma"])]
        mean = weights @ means
        variance, shifts, within = weights @ squares - mean**2, means - mean, squares - means**2
        fourth = weights @ (shifts**4 + 6 * shifts**2 * within + 3 * within**2)
        return samples, mean, variance, len(samples), fourth / variance**2


def with_forecasts(result, dim=325):
    return np.c_[result.samples[:, :dim], result.predictions[:, -3:]]


def test_a_linear_model_converges_to_its_exact_posterior_and_evidence():
    problem = Blurred()
    result, truth = quietly(problem.sampler(), tolerance=0.1), problem.exact()
    assert result.verdict == "converged" and not result.exact and result.n_calls < 600
    assert_moments(with_forecasts(result), truth.mean, truth.var, len(result.samples))
    assert_evidence(result, truth.log_evidence)


def test_fewer_calls_than_half_the_parameters_give_an_approximate_answer():
    problem = Blurred()
    with pytest.warns(sktorch.ConvergenceWarning, match="Approximate"):
        result = problem.sampler().run(max_calls=150, progress=False)
    assert (result.verdict, result.converged, result.exact) == ("approximate", False, False)
    truth = problem.exact()
    assert_moments(with_forecasts(result), truth.mean, truth.var, len(result.samples))
    assert result.n_calls <= 150 and "times the noise" in result.summary()
    assert "any other mode may be missed" in result.summary()


@pytest.mark.parametrize("by_chain", [False, True], ids=["by weights", "by a chain"])
def test_exact_samples_of_a_curved_model(by_chain, monkeypatch):
    """It sees the sinh of one linear output, so quadrature needs one dimension."""
    if by_chain:
        monkeypatch.setattr(exact, "are_poor", lambda _: True)
        monkeypatch.setattr(exact, "MAX_RESTARTS", 0)
    problem = Blurred(n_data=1, noise=0.3)
    problem.data[0] = 1.5
    result = quietly(problem.sampler(lambda x: np.sinh(problem.forward(x))), n_effective=200)
    row, t = problem.matrix[0], np.linspace(-6, 6, 4001)
    spread, gain = row @ problem.cov @ row, problem.cov @ row / (row @ problem.cov @ row)
    weights = special.softmax(-(t**2) / spread / 2 - (np.sinh(t) - 1.5) ** 2 / 0.18)
    mean, var = weights @ t, weights @ t**2 - (weights @ t) ** 2
    truth = SimpleNamespace(mean=gain * mean, var=np.diag(problem.cov) + gain**2 * (var - spread))
    assert result.exact and "Exact stage" in result.summary()
    assert ("step_size" in result.history[-1]) == by_chain
    assert_posterior(result, truth)
    assert_moments(result.samples @ row[:, None], mean, var, result.ess.min())


@pytest.mark.parametrize("n_data", [12, 600])
def test_unknown_noise_beside_a_field(n_data):
    problem, level = Blurred(n_data), stats.loguniform(0.01, 1)
    sampler = problem.sampler(entries={"sigma": level}, likelihood={"noise_std": "sigma"})
    result = quietly(sampler, max_calls=430)
    grid = np.geomspace(*((0.01, 1) if n_data < 100 else (0.085, 0.115)), 25)
    assert result.verdict == "approximate"
    assert_moments(*problem.with_unknown_noise(result, grid))


def test_limits_that_the_model_is_far_from_say_nothing():
    problem = Blurred()
    problem.data[:4], sides = 50.0, np.r_[[-1] * 4, [0] * 11]
    sampler = problem.sampler(likelihood={"noise_std": 0.1, "censored": sides})
    result, truth = quietly(sampler, max_calls=430), problem.exact(rows=slice(4, -3))
    assert_moments(with_forecasts(result), truth.mean, truth.var, len(result.samples))


def test_heavy_tailed_noise_passes_over_an_outlier():
    """With 40 degrees of freedom, the other data's noise is Gaussian to well within the error."""
    problem = Blurred(n_data=40)
    problem.data[0] += 30
    noise = {"noise": lambda prediction, p: torch.distributions.StudentT(40, prediction, 0.0975)}
    result = quietly(problem.sampler(likelihood=noise), max_calls=430)
    truth = problem.exact(rows=slice(1, -3))
    assert_moments(with_forecasts(result), truth.mean, truth.var, len(result.samples))


def test_the_summary_tells_which_of_several_fields_the_data_see():
    problem = Blurred()
    idle = {"idle": stats.multivariate_normal(cov=problem.cov), "bounded": (stats.uniform(), 200)}
    result, truth = quietly(problem.sampler(entries=idle), max_calls=200), problem.exact()
    assert_moments(with_forecasts(result), truth.mean, truth.var, len(result.samples))
    assert_moments(result["idle"], 0, 1, len(result.samples))
    assert_moments(result["bounded"], 0.5, 1 / 12, len(result.samples))
    summary = result.summary()
    assert "The data respond to: k" in summary and "Not informed by the data: idle" in summary
    assert "k (324 values)" in summary and "k[" not in summary and len(summary.splitlines()) < 35


def test_the_aquifer_in_300_calls():
    aquifer = Aquifer()
    sampler = sktorch.Sampler(aquifer.prior, aquifer.likelihood(), emulator=True, seed=0)
    result = quietly(sampler, max_calls=300)
    errors = aquifer.errors(result.samples, result.predictions[:, -5:])
    assert errors["shift"] < 0.18 and 0.95 < errors["width"] < 1.1 and errors["narrowest"] > 0.85
    assert not any("conflict" in warning for warning in result.warnings)


def test_data_that_conflict_with_the_prior_are_reported():
    problem = Blurred()
    problem.data += 3 * (-1) ** np.arange(15)
    assert any(
        "conflict with the prior" in w for w in quietly(problem.sampler(), max_calls=200).warnings
    )


def test_a_model_that_often_fails_gives_samples_where_it_works():
    problem = Blurred()
    wall = problem.exact().mean[5]
    sampler = problem.sampler(
        lambda x: np.where(x[:, 5:6] > wall + 0.5, np.nan, problem.forward(x))
    )
    result = quietly(sampler, max_calls=400)
    assert result.n_failed > 10 and np.mean(result.samples[:, 5] > wall + 0.5) < 0.01


@pytest.mark.parametrize("side", [10, 18])
def test_stops_and_their_answers_leave_the_run_unchanged(side, tmp_path):
    problem, path = Blurred(side=side), tmp_path / "run.db"
    make = partial(problem.sampler, likelihood={"noise_std": 0.1, "vectorize": False})
    whole = quietly(make(), tolerance=0.2)
    for repeats, limit in enumerate([60, 110]):
        stopped = quietly(make(checkpoint=path), tolerance=0.2, max_calls=limit)
        assert stopped.n_calls == limit + repeats and stopped.verdict == "approximate"
        assert_identical(stopped, sktorch.Result.load(path))
    assert_identical(whole, quietly(make(checkpoint=path), tolerance=0.2))
    truth = problem.exact()
    assert whole.converged
    assert_moments(with_forecasts(whole, side**2 + 1), truth.mean, truth.var, whole.ess.min())


def test_earlier_calls_are_learned_from():
    problem = Blurred()
    first = quietly(problem.sampler(), max_calls=400)
    again = quietly(problem.sampler(reuse=first, seed=1), tolerance=0.1)
    assert again.converged and again.n_calls < 160


def test_nothing_holds_the_square_of_the_parameters():
    points = np.indices((110, 110)).reshape(2, -1).T
    tracemalloc.start()
    prior = {"k": sktorch.GaussianField(points, mean=0, std=1, length=20)}
    likelihood = sktorch.Likelihood(lambda x: x[::1000], np.zeros(13), noise_std=1)
    result = quietly(sktorch.Sampler(prior, likelihood, emulator=True, seed=0), max_calls=100)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.verdict == "approximate" and peak < 8 * len(points) ** 2 / 3


def test_only_the_latest_calls_keep_their_forecasts_past_the_limit(monkeypatch, tmp_path):
    limit, gauges = 2_000_000, np.random.default_rng(0).standard_normal((2000, 2))
    monkeypatch.setattr(calls, "MAX_BYTES", limit)

    def forward(x):
        return np.r_[np.tanh(Wide.forward(x)), gauges @ Wide.forward(x)]

    with pytest.warns(sktorch.SktorchWarning, match="missing"):
        likelihood = sktorch.Likelihood(forward, [0.5, 0, *[np.nan] * 2000], noise_std=0.2)
    prior, path = {"x": (stats.norm(), Wide.dim)}, tmp_path / "run.db"
    sampler = sktorch.Sampler(prior, likelihood, emulator=True, seed=0, checkpoint=path)
    result = quietly(sampler, max_calls=480)
    state = database.read(path)["state"]
    held = [one.outputs for one in (*calls.with_outputs(state.log), *state.phase.emulation.batches)]
    at_samples = state.log[-1].outputs.nbytes
    assert sum(map(len, {one.tobytes() for one in held})) < limit + at_samples  # each is saved once
    own = np.array([forward(x) for x in result.samples])[:, 2:]
    assert_moments(result.predictions[:, 2:], own.mean(axis=0), own.var(axis=0), 48)


def test_a_field_past_a_limit_is_refused_before_it_is_factored(monkeypatch):
    monkeypatch.setattr(np.linalg, "cholesky", None)
    monkeypatch.setattr(np.linalg, "solve", None)
    field = sktorch.GaussianField(np.indices((200, 200)).reshape(2, -1).T, mean=0, std=1, length=9)
    with pytest.raises(ValueError, match="Use emulator=True"):
        sktorch.Sampler({"x": field}, sktorch.Likelihood(np.sum, [0.0], noise_std=1))


@pytest.mark.parametrize(
    ("size", "plain", "emulator", "message"),
    [
        (250_001, False, True, "limit of 250,000"),
        (20_000, False, False, "Use emulator=True"),
        (2000, True, True, "Give the model's outputs"),
    ],
)
def test_sizes_past_a_limit_are_refused_at_once(size, plain, emulator, message):
    likelihood = sktorch.Likelihood(np.sum, [0.0], noise_std=1)
    likelihood = sktorch.Likelihood.from_log_likelihood(np.sum) if plain else likelihood
    with pytest.raises(ValueError, match=message):
        sktorch.Sampler({"x": (stats.norm(), size)}, likelihood, emulator=emulator)


@given(st.integers(6, 25), st.integers(1, 40))
def test_errors_are_those_of_refitting_without_each_call(n, dim):
    rng = np.random.default_rng([n, dim])
    x, trust = rng.standard_normal((n, dim)), rng.uniform(0.2, 1, n)
    y = x @ rng.standard_normal((dim, 1)) + 5 + rng.standard_normal((n, 1)) / trust[:, None]
    ridge = Ridge(x @ x.T, trust, "cpu")
    size = ridge.values[-1] / 30
    ridge.inverses = 1 / (ridge.values[:, None] + size)
    features, penalty = np.c_[x, np.ones(n)], np.diag([size] * dim + [0])
    for k, miss in enumerate(ridge.solve(y).errors):
        weighted = features.T * trust**2 * (np.arange(n) != k)
        fit = np.linalg.solve(weighted @ features + penalty, weighted @ y)
        np.testing.assert_allclose(miss, y[k] - features[k] @ fit, atol=1e-7)


PROJECT = """
[parameters.log_k]
prior = "field"
points = "cells.csv"
mean = 0
std = 1
length = [0.25, 0.25]
[data]
file = "heads.csv"
column = "head"
noise_std = 0.01
[model]
function = "flow:heads"
[run]
seed = 0
tolerance = 0.1
"""


def test_a_project_with_a_field_ends_approximate_with_its_own_exit_code(tmp_path, monkeypatch):
    aquifer = Aquifer(17)
    monkeypatch.syspath_prepend(tmp_path)
    np.savetxt(
        tmp_path / "cells.csv", aquifer.field._points, delimiter=",", header="x,y", comments=""
    )
    np.savetxt(tmp_path / "heads.csv", aquifer.data, header="head", comments="")
    (tmp_path / "flow.py").write_text(
        "from experiments.problems.aquifer import Aquifer\n"
        "model = Aquifer(17)\n"
        "def heads(p):\n    return model.outputs(p['log_k'])[:25]\n"
    )
    (project := tmp_path / "project.toml").write_text(PROJECT)
    stopped, ended = command("run", project, "--max-calls", 100), command("run", project)
    assert (stopped.exit_code, ended.exit_code) == (75, 4), ended.output
    assert "would help" in stopped.output and "would not lessen" in ended.output
    assert (
        command("report", project).exit_code
        == command("export", project, "--format", "estimates").exit_code
        == 0
    )
    page = (tmp_path / "project.html").read_text()
    assert "<h2>Approximate" in page and 'alt="Field"' in page and "log_k[" not in page
    result = sktorch.Result.load(tmp_path / "project.db")
    last = list(csv.DictReader((tmp_path / "project-estimates.csv").open()))[-1]
    assert float(last["mean"]) == pytest.approx(result.samples[:, -1].mean())
    assert np.array(last["label"].split(), float) == pytest.approx(aquifer.field._points[-1])
    assert (
        abs(np.mean(((result.samples.mean(0) - aquifer.truth) / result.samples.std(0)) ** 2) - 1)
        < SIGMAS / 6
    )


@pytest.mark.parametrize(
    "points",
    [
        np.arange(9),
        np.random.default_rng(0).random((40, 2)),
        np.indices((3, 4, 5)).reshape(3, -1).T,
    ],
)
def test_fields_of_any_shape_are_drawn(points):
    prior = {"k": sktorch.GaussianField(points, mean=0, std=1, length=2)}
    likelihood = sktorch.Likelihood(lambda x: x[:2], [0.0, 1.0], noise_std=1)
    result = quietly(sktorch.Sampler(prior, likelihood, kernel=None, seed=0))
    assert result.plot_field("k").axes[0].collections
    with pytest.raises(sktorch.SktorchError, match="No field is named"):
        result.plot_field("other")
