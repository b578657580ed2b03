"""Calls that are lost by chance, against regions in which the model always fails."""

from collections import Counter

import numpy as np
import pytest
from known import Counted, Curved, Linear, assert_identical, assert_posterior, quietly
from test_asynchronous import Cluster

import sktorch

P = Linear()


def flaky(forward, share, how=lambda: np.nan):
    rng = np.random.default_rng(0)
    return Counted(lambda x: how() if rng.random() < share else forward(x))


def curved(model, options=None, **arguments):
    likelihood = sktorch.Likelihood(model, Curved.data, noise_std=Curved.noise, **arguments)
    return sktorch.Sampler(Curved.prior, likelihood, emulator=True, seed=0, **options or {})


def says_lost(result):
    return any("lost by chance" in warning for warning in result.warnings)


@pytest.fixture(scope="module")
def reliable():
    return quietly(curved(Curved.forward))


@pytest.mark.parametrize("how", [lambda: np.nan, lambda: 1 / 0], ids=["nan", "error"])
def test_one_call_in_ten_lost_costs_a_tenth_more(how, reliable):
    model = flaky(Curved.forward, 0.1, how)
    result = quietly(curved(model, on_error="reject"))
    assert_posterior(result, Curved.truth())
    assert says_lost(result) and result.n_calls == len(model.seen)
    # The repeats are binomial, and a call is lost for good once in a thousand.
    expected = reliable.n_calls / 0.9
    assert result.n_calls < expected + 4 * np.sqrt(0.1 * expected) and result.n_failed < 5


def test_an_asynchronous_run_finds_that_out_too():
    pool = Cluster(32)
    result = quietly(curved(flaky(Curved.forward, 0.1), {"pool": pool, "asynchronous": True}))
    assert_posterior(result, Curved.truth())
    assert says_lost(result) and result.n_calls == pool.n_calls


def cut(x):
    return np.where(x[..., 1:] < 0.9, Curved.forward(x), np.nan)


def test_a_bad_region_costs_only_a_few_repeats():
    model = Counted(cut)
    result = quietly(curved(model))
    assert_posterior(result, Curved.truth(cut))
    failed = Counter(tuple(x) for x in model.seen if x[1] >= 0.9)
    assert 0 < sum(failed.values()) - len(failed) <= 9 and not says_lost(result)


@pytest.mark.parametrize("vectorize", [False, True])
@pytest.mark.parametrize("how", [lambda: np.nan, lambda: 1 / 0], ids=["nan", "error"])
def test_retries_give_the_samples_of_a_model_that_never_fails(how, vectorize):
    def forward(x):
        return np.sum(x[..., None, :] * P.matrix, axis=-1)

    options = {"vectorize": vectorize}
    straight = quietly(P.sampler(forward, likelihood=options), n_effective=50)
    model = flaky(forward, 0.1, how)
    result = quietly(P.sampler(model, likelihood=options | {"retries": 8}), n_effective=50)
    assert_identical(result, straight)
    assert result.n_calls == len(model.seen) > straight.n_calls


def test_retries_run_out():
    model = Counted(lambda x: 1 / 0)
    with pytest.raises(sktorch.ModelError, match="ZeroDivisionError"):
        quietly(P.sampler(model, likelihood={"retries": 2}))
    assert model.seen == model.seen[:1] * 3


@pytest.mark.parametrize("max_calls", [32, 40, 70])
def test_retries_keep_within_a_limit(max_calls):
    model = flaky(P.forward, 0.5)
    result = quietly(P.sampler(model, likelihood={"retries": 5}), max_calls=max_calls)
    assert result.n_calls == len(model.seen) <= max_calls


def test_a_log_likelihood_of_minus_infinity_is_no_failure_to_repeat():
    model = Counted(lambda x: -(x @ x) if x[0] < 1 else -np.inf)
    likelihood = sktorch.Likelihood.from_log_likelihood(model, retries=3)
    result = quietly(sktorch.Sampler(P.prior, likelihood, n_particles=32, seed=0), max_calls=32)
    assert result.n_calls == len({tuple(x) for x in model.seen}) == 32
