import numpy as np
import pandas as pd
import pytest
import torch
from known import (
    AFFINE,
    Counted,
    Linear,
    Weighted,
    assert_evidence,
    assert_identical,
    assert_posterior,
    quietly,
    solve,
)
from scipy import stats

import sktorch

P = Linear()
WHOLE = np.array([1, -2, 0, 3, 1, -1])


def samples(forward=lambda x: P.forward(x), data=WHOLE, prior=P.prior, **options):
    options = options if "noise_cov" in options else {"noise_std": 0.5} | options
    likelihood = sktorch.Likelihood(forward, data, **options)
    return solve(prior, likelihood, 50, n_particles=32, preconditioner=AFFINE).samples


@pytest.mark.parametrize(
    "convert",
    [
        list,
        np.float32,
        pd.Series,
        pd.DataFrame,
        lambda data: pd.Series(data, dtype="Int64"),
        lambda data: torch.tensor(data, dtype=torch.float32, requires_grad=True),
        lambda data: data[:, None],
        lambda data: np.asfortranarray(data.reshape(2, 3)),
    ],
)
def test_every_form_of_data_gives_the_same_samples(convert):
    np.testing.assert_array_equal(samples(data=convert(WHOLE)), samples())


@pytest.mark.parametrize(
    "convert",
    [
        list,
        tuple,
        pd.Series,
        lambda y: torch.tensor(y, requires_grad=True),
        lambda y: list(torch.tensor(y)),
        np.vstack,
    ],
)
def test_every_form_of_output_gives_the_same_samples(convert):
    np.testing.assert_array_equal(samples(lambda x: convert(P.forward(x))), samples())


@pytest.mark.parametrize("mark", [lambda data: data, np.ma.masked_invalid])
def test_missing_data_are_left_out_and_counted(mark):
    data = mark(np.r_[np.nan, WHOLE])
    with pytest.warns(sktorch.SktorchWarning, match="1 of 7 data are missing"):
        found = samples(lambda x: np.r_[np.nan, P.forward(x)], data, noise_std=[np.nan] + [0.5] * 6)
    np.testing.assert_array_equal(found, samples())


def test_named_and_vectorized_calls_agree_with_plain_ones():
    prior = {"a": stats.norm(), "b": (stats.norm(), 2)}
    named = samples(lambda p: P.forward(np.r_[p["a"], p["b"]]), prior=prior, named=True)
    both = samples(
        lambda p: P.forward(np.c_[p["a"], p["b"]]), prior=prior, named=True, vectorize=True
    )
    np.testing.assert_array_equal(named, samples(prior=prior))
    np.testing.assert_allclose(both, named, atol=1e-6)


def test_model_may_change_its_argument_and_reuse_its_buffer():
    buffer = np.empty(6)

    def untidy(x):
        buffer[:] = P.forward(x)
        x[:] = 0
        return buffer

    np.testing.assert_array_equal(samples(untidy), samples())


def test_diagonal_and_dense_noise_agree():
    std = np.linspace(0.3, 0.8, 6)
    np.testing.assert_allclose(
        samples(noise_cov=np.diag(std**2)), samples(noise_std=std), atol=1e-6
    )


def test_correlated_noise_gives_the_exact_posterior_and_evidence():
    cov, truth = 0.2 * 0.7 ** np.abs(np.subtract.outer(range(6), range(6))), Linear()
    exact = np.linalg.inv(np.eye(3) + P.matrix.T @ np.linalg.solve(cov, P.matrix))
    truth.mean, truth.var = exact @ P.matrix.T @ np.linalg.solve(cov, P.data), np.diag(exact)
    result = solve(P.prior, sktorch.Likelihood(P.forward, P.data, noise_cov=cov, vectorize=True))
    assert_posterior(result, truth)
    assert_evidence(
        result, stats.multivariate_normal(cov=cov + P.matrix @ P.matrix.T).logpdf(P.data)
    )


@pytest.mark.parametrize(
    ("noise_std", "options"),
    [
        ("sigma", {}),
        ("sigma", {"mover": sktorch.EKIMover(min_linearity=0)}),
        (lambda x: x[:, 1:], {}),
        (
            lambda x: np.tile(x[:, 1:], 8),
            {"emulator": sktorch.Emulator(training_steps=200, width=32)},
        ),
    ],
)
def test_unknown_noise(noise_std, options):
    data, rng = np.array([0.9, 0.1, 1.4, 0.6, 1.2, 0.3, 0.8, 1.9]), np.random.default_rng(0)
    draws = np.column_stack([rng.normal(size=10**6), rng.lognormal(-0.5, 0.5, 10**6)])
    truth = Weighted(draws, stats.norm.logpdf(data, draws[:, :1], draws[:, 1:]).sum(axis=1))
    prior = {"level": stats.norm(), "sigma": stats.lognorm(0.5, scale=np.exp(-0.5))}
    likelihood = sktorch.Likelihood(
        lambda x: np.tile(x[:, :1], 8), data, noise_std=noise_std, vectorize=True
    )
    result = solve(prior, likelihood, **options)
    assert_posterior(result, truth)
    assert_evidence(result, truth.log_evidence)


def test_kalman_step_is_taken_once_the_noise_is_nearly_known():
    prior = {"x": (stats.norm(), 3), "sigma": stats.lognorm(0.01, scale=0.3)}
    likelihood = P.likelihood(lambda x: P.forward(x[:3]), noise_std="sigma")
    assert "kalman" in {row.get("move") for row in solve(prior, likelihood, 0).history}


def test_plain_log_likelihood():
    def log_likelihood(x):
        return stats.norm.logpdf(P.data, P.forward(x), P.noise).sum(axis=1)

    result = solve(P.prior, sktorch.Likelihood.from_log_likelihood(log_likelihood, vectorize=True))
    assert_posterior(result, P)
    assert_evidence(result, P.log_evidence)
    assert result.predictions is None


@pytest.mark.parametrize("vectorize", [False, True])
def test_derived_quantities_stay_with_their_samples(vectorize):
    def forward(x):
        return P.forward(x), {"total": x.sum(axis=-1), "doubled": 2 * x, "ignored": "text"}

    options = {"vectorize": vectorize, "derived": {"total": (), "doubled": 3}}
    result = quietly(P.sampler(forward, likelihood=options), n_effective=50)
    np.testing.assert_allclose(result["total"], result.samples.sum(axis=1))
    np.testing.assert_array_equal(result["doubled"], 2 * result.samples)
    plain = P.sampler(P.forward, likelihood={"vectorize": vectorize})
    assert_identical(result, quietly(plain, n_effective=50))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise_std": None}, "exactly one"),
        ({"noise_cov": np.eye(6)}, "exactly one"),
        ({"noise_std": -1}, "positive and finite, got -1"),
        ({"noise_std": [1, 2]}, r"shape \(6,\), got shape \(2,\)"),
        ({"noise_std": "sigma"}, "names 'sigma'"),
        ({"noise_std": "x0"}, "positive values only"),
        ({"noise_std": lambda x: x[0]}, "negative noise level at x0="),
        ({"noise_std": None, "noise_cov": np.eye(5)}, r"\(6, 6\).*\(5, 5\)"),
        ({"noise_std": None, "noise_cov": 2 - np.eye(6)}, "positive definite"),
        ({"noise_std": None, "noise_cov": np.tri(6)}, "symmetric"),
        ({"on_error": "ignore"}, "on_error"),
        ({"timeout": 0}, "timeout"),
        ({"derived": ["x0"]}, "parameter name"),
    ],
)
def test_bad_likelihoods_fail_before_any_call(options, message):
    model = Counted(P.forward)
    with pytest.raises(ValueError, match=message):
        quietly(P.sampler(model, likelihood=options))
    assert not model.seen


@pytest.mark.parametrize("data", [[], [np.nan], [1, np.inf], ["a"], {}, None, [[1], [1, 2]]])
def test_bad_data(data):
    with pytest.raises(sktorch.SktorchError, match="data"):
        sktorch.Likelihood(P.forward, data, noise_std=1)


@pytest.mark.parametrize(
    ("output", "message"),
    [
        (np.zeros(5), r"shape \(5,\); expected \(6,\)"),
        (None, "NoneType"),
        (np.full(6, 1j), "complex"),
    ],
)
def test_wrong_output_stops_the_first_call_even_when_rejecting(output, message):
    model = Counted(lambda x: output)
    with pytest.raises(ValueError, match=message):
        quietly(P.sampler(model, likelihood={"on_error": "reject"}))
    assert len(model.seen) == 1


def test_a_short_output_suggests_rejecting_which_then_passes_over_it():
    model = Counted(lambda x: P.forward(x)[: 4 if x[1] > 1 else None])
    with pytest.raises(sktorch.ModelError, match=r'(?s)shape.*stops early.*on_error="reject"'):
        quietly(P.sampler(model))
    model.seen.clear()
    result = quietly(P.sampler(model, likelihood={"on_error": "reject"}), max_calls=35)
    assert result.n_failed == len({tuple(x) for x in model.seen if x[1] > 1}) > 0
