"""Beginning from earlier calls, or from someone's best fit."""

import shutil

import numpy as np
import pandas as pd
import pytest
import stored
from known import (
    AFFINE,
    ROOT,
    SIGMAS,
    Counted,
    Curved,
    Linear,
    Weighted,
    assert_evidence,
    assert_posterior,
    quietly,
    solve,
)
from scipy import stats

import sktorch
from sktorch._core import calls

P = Linear()


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    path = tmp_path_factory.mktemp("first") / "run.db"
    sampler = sktorch.Sampler(
        Curved.prior, Curved.likelihood(), emulator=True, seed=1, checkpoint=path
    )
    return path, quietly(sampler, tolerance=0.25)


def test_other_data_noise_prior_and_order_cost_few_calls_and_stay_exact(first, tmp_path):
    model, data, rng = (
        Counted(lambda x: Curved.forward(x[:, [2, 1]])),
        [1.0, 0.9, 0.4],
        np.random.default_rng(0),
    )
    prior = {
        "sigma": stats.lognorm(0.2, scale=0.5),
        "shift": stats.norm(0.8),
        "scale": stats.halfnorm(),
    }

    def make(reuse):
        likelihood = sktorch.Likelihood(model, data, noise_std="sigma", vectorize=True)
        return sktorch.Sampler(
            prior, likelihood, emulator=True, reuse=reuse, seed=0, checkpoint=tmp_path / "run.db"
        )

    quick = quietly(make(first[0]), tolerance=0.25)
    assert (
        quick.converged
        and quick.n_calls == len(model.seen) < first[1].n_calls
        and "Reused" in quick.summary()
    )
    result = quietly(make("a file that has gone since"))
    draws = np.column_stack([one.rvs(10**6, random_state=rng) for one in prior.values()])
    truth = Weighted(draws, stats.norm.logpdf(data, model.forward(draws), draws[:, :1]).sum(axis=1))
    assert_posterior(result, truth)
    assert_evidence(result, truth.log_evidence)


def test_every_call_is_kept_up_to_the_limit(first, monkeypatch):
    assert (
        sum(len(c.values) for c in sktorch.Result.load(first[0])._record.calls) == first[1].n_calls
    )
    monkeypatch.setattr(calls, "MAX_BYTES", 500)
    one = calls.Round.of(calls.Calls(np.zeros((10, 1)), np.zeros((10, 2))), calls.SAMPLING)
    assert [made.outputs is None for made in calls.logged([one, one], one)] == [True, False, False]


def test_a_table_from_one_mode_does_not_hide_the_other():
    def forward(x):
        return np.c_[x[:, 0] ** 2, x[:, 1]]

    table = pd.DataFrame(
        np.random.default_rng(0).normal([0, 1.4], 0.05, (300, 2)), columns=["b", "a"]
    )
    likelihood = sktorch.Likelihood(forward, [2, 0], noise_std=0.1, vectorize=True)
    reuse = table, forward(table[["a", "b"]].to_numpy())
    result = solve({"a": stats.norm(), "b": stats.norm()}, likelihood, emulator=True, reuse=[reuse])
    assert (
        result.converged
        and abs(np.mean(result["a"] > 0) - 0.5) < SIGMAS * 0.5 / result.ess[0] ** 0.5
    )


def test_a_changed_model_is_refused_after_a_few_calls(first, tmp_path):
    model = Counted(lambda x: 1.05 * Curved.forward(x))
    with pytest.raises(ValueError, match=r"model has changed.*data\[\d\]"):
        solve(
            Curved.prior,
            Curved.likelihood(model),
            emulator=True,
            reuse=first[1],
            checkpoint=tmp_path / "run.db",
        )
    assert len(model.seen) == 3 and not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["learn", "annealed"])
def test_format_1_files_give_the_calls_that_they_hold(name, tmp_path):
    path = shutil.copy(ROOT / "tests" / "data" / f"v1-{name}-checkpoint.db", tmp_path)
    likelihood = sktorch.Likelihood(stored.forward, stored.DATA, noise_std=0.3)
    result = solve(
        {"a": stats.norm(), "b": stats.norm()}, likelihood, 500, emulator=True, reuse=path
    )
    assert result._record.description.n_reused >= 25
    assert_posterior(result, stored.truth(name))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reuse": (np.zeros((2, 3)), np.zeros((2, 6)))}, "add emulator=True"),
        ({"emulator": True, "reuse": 3}, "reuse must be"),
        ({"emulator": True, "reuse": (np.zeros((2, 2)), np.zeros((2, 6)))}, r"shape \(n, 3\)"),
        (
            {"emulator": True, "reuse": (np.zeros((2, 3)), np.zeros((3, 6)))},
            "do not fit its 2 points",
        ),
        (
            {"emulator": True, "reuse": (np.zeros((2, 3)), np.full((2, 6), np.nan))},
            "None of the calls",
        ),
        ({"start": {"x9": 1}}, "names .'x9'"),
        ({"start": [1, 2]}, r"shape \(n, 3\)"),
        ({"start": [1, 2, np.inf]}, "x2 = inf, outside"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        P.sampler(**options)


@pytest.mark.parametrize("emulator", [False, True], ids=["default", "emulator"])
@pytest.mark.parametrize(
    "start", [{"scale": 0.9, "shift": 0.8}, [[0.0, -6.0]]], ids=["good", "poor"]
)
def test_any_start_gives_the_same_posterior_and_evidence(start, emulator):
    result, truth = (
        solve(Curved.prior, Curved.likelihood(), start=start, emulator=emulator),
        Curved.truth(),
    )
    assert_posterior(result, truth)
    assert_evidence(result, truth.log_evidence)
    assert "the search began at 1 given point" in result.summary()


def test_a_start_saves_the_annealing():
    problem = Linear(noise=1e-4)
    begun, plain = (
        solve(problem.prior, problem.likelihood(), start=s) for s in (problem.mean, None)
    )
    assert_posterior(begun, problem)
    assert begun.n_calls < plain.n_calls / 2


@pytest.mark.parametrize("emulator", [False, True], ids=["default", "emulator"])
@pytest.mark.parametrize(
    "start", [[[1.4, 0], [-1.4, 0]], [[-1.4, 0]]], ids=["both", "the light one"]
)
def test_modes_get_their_weights_wherever_the_start_is(start, emulator):
    likelihood = sktorch.Likelihood(
        lambda x: np.c_[x[:, 0] ** 2, x], [2, 1, 0], noise_std=[0.05, 1.2, 0.2], vectorize=True
    )
    result = solve(
        [stats.norm()] * 2, likelihood, start=start, emulator=emulator, preconditioner=AFFINE
    )
    share = 1 / (1 + np.exp(-2 * np.sqrt(2) / 1.2**2))
    error = np.sqrt(share * (1 - share) / result.ess[0])
    assert result.converged and abs(np.mean(result["x0"] > 0) - share) < SIGMAS * error
