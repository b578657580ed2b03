"""Noise of any kind, against quadrature."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from known import AFFINE, Counted, assert_evidence, assert_moments, assert_posterior, quietly, solve
from scipy import special, stats
from torch.distributions import Cauchy, MultivariateNormal, Normal, Poisson, StudentT, Uniform

import sktorch

SHAPE = np.linspace(1, 3, 8)
DATA = np.array([2.0, 3, 2, 5, 4, 9, 5, 7])
PRIOR = {"size": stats.lognorm(0.5, scale=2), "share": stats.beta(2, 3)}
LAGS = np.abs(np.subtract.outer(range(8), range(8)))


def forward(x):
    return x[..., :1] * SHAPE


def autoregressive(prediction, p):
    before = (torch.tensor(DATA) - prediction)[:-1]
    return Normal(prediction + p["share"] * torch.cat([before.new_zeros(1), before]), 1.5)


def innovations(y, share):
    return DATA - y - share * np.pad((DATA - y)[:, :-1], [(0, 0), (1, 0)])


def stationary(y, share):
    scale = 1.5 * np.sqrt(1 - share**2 * (np.arange(8) > 0))
    return stats.norm.logpdf(innovations(y, share), 0, scale)


#: The arguments, and the log density of each datum given the prediction and the share.
KINDS = {
    "student": (
        {"noise": lambda y, p: StudentT(4, y, 3 * p["share"])},
        lambda y, share: stats.t.logpdf(DATA, 4, y, 3 * share),
    ),
    "poisson": ({"noise": lambda y, p: Poisson(y)}, lambda y, share: stats.poisson.logpmf(DATA, y)),
    "relative": (
        {"noise": lambda y, p: Normal(y, 0.1 + p["share"] * y.abs())},
        lambda y, share: stats.norm.logpdf(DATA, y, 0.1 + share * y),
    ),
    "autoregressive": (
        {"noise": autoregressive},
        lambda y, share: stats.norm.logpdf(innovations(y, share), 0, 1.5),
    ),
    "covariance": ({"noise_cov": lambda x: 1.5**2 * x[1] ** LAGS}, stationary),
}


def quadrature(terms):
    axis = np.linspace(-6, 6, 400)
    nodes = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    x = np.column_stack(
        [d.ppf(special.ndtr(u)) for d, u in zip(PRIOR.values(), nodes.T, strict=True)]
    )
    log_mass = terms(forward(x), x[:, 1:]).sum(axis=1) + stats.norm.logpdf(nodes).sum(axis=1)
    weights = special.softmax(log_mass)
    var, fourth = (weights @ (x - weights @ x) ** k for k in (2, 4))
    log_evidence = special.logsumexp(log_mass) + 2 * np.log(axis[1] - axis[0])
    return SimpleNamespace(
        mean=weights @ x, var=var, kurtosis=fourth / var**2, log_evidence=log_evidence
    )


@pytest.mark.parametrize("emulator", [False, True], ids=["default", "emulator"])
@pytest.mark.parametrize("kind", KINDS)
def test_posterior_and_evidence(kind, emulator):
    options, terms = KINDS[kind]
    likelihood, truth = sktorch.Likelihood(forward, DATA, **options), quadrature(terms)
    result = solve(PRIOR, likelihood, 500, emulator=emulator, preconditioner=AFFINE)
    assert_posterior(result, truth)
    assert_evidence(result, truth.log_evidence)
    expected = terms(result.predictions, result.samples[:, 1:]).sum(axis=1)
    np.testing.assert_allclose(result.log_likelihood, expected)
    assert result.n_calls < 3000 or not emulator


def test_predictive_draws_follow_the_noise_even_from_a_file(tmp_path):
    likelihood = sktorch.Likelihood(forward, DATA, **KINDS["poisson"][0])
    before = torch.get_rng_state()
    solve(PRIOR, likelihood, 200, preconditioner=AFFINE).save(tmp_path / "result.db")
    assert torch.equal(torch.get_rng_state(), before) and Normal._validate_args
    result = sktorch.Result.load(tmp_path / "result.db")
    exported = result.to_arviz()
    counts, rates = exported.posterior_predictive["y"].values, exported.predictions["y"].values
    assert np.all(counts == counts.round())
    assert_moments(((counts - rates) / np.sqrt(rates)).ravel(), 0, 1, 8 * result.ess.min(), 3.5)
    assert len(result.plot_predictive().axes) == 2


@pytest.mark.parametrize(("family", "moves"), [(Normal, {"kalman"}), (Cauchy, {"resample"})])
def test_kalman_step_needs_a_mean_and_a_variance(family, moves):
    likelihood = sktorch.Likelihood(lambda x: x, [1.0, 2.0], noise=lambda y, p: family(y, 0.1))
    result = solve([stats.norm()] * 2, likelihood, 0, preconditioner=AFFINE)
    assert {row["move"] for row in result.history if "move" in row} == moves


@pytest.mark.parametrize(
    "noise",
    [
        lambda y, p: Poisson(y),
        lambda y, p: Poisson(y, validate_args=True),
        lambda y, p: Poisson(y if float(p["size"]) > 0 else y - 1),  # cannot be batched
    ],
)
def test_invalid_arguments_mean_zero_likelihood_and_missing_data_are_left_out(noise):
    with pytest.warns(sktorch.SktorchWarning, match="missing"):
        likelihood = sktorch.Likelihood(forward, np.r_[np.nan, DATA[1:]], noise=noise)
    found = likelihood.log_likelihood({"size": stats.norm()}, [[2.0], [-1.0]])
    np.testing.assert_allclose(found, [stats.poisson.logpmf(DATA, 2 * SHAPE)[1:].sum(), -np.inf])


def test_joint_and_bounded_distributions():
    def correlated(y, p):
        return MultivariateNormal(y, 1.5**2 * p["share"] ** torch.tensor(LAGS))

    points = np.array([[2.0, 0.3], [2.0, 1.5]])
    found = sktorch.Likelihood(forward, DATA, noise=correlated).log_likelihood(PRIOR, points)
    np.testing.assert_allclose(found, [stationary(forward(points[:1]), 0.3).sum(), -np.inf])
    flat = sktorch.Likelihood(forward, DATA, noise=lambda y, p: Uniform(y - 5, y + 5))
    np.testing.assert_allclose(
        flat.log_likelihood(PRIOR, [[2, 0], [9, 0]]), [-8 * np.log(10), -np.inf]
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise": 0.1}, "must be a function"),
        ({"noise": lambda y, p: stats.norm(0, 1)}, "torch.distributions object"),
        ({"noise": lambda y, p: Normal(y, p["sigma"])}, "KeyError.*'size', 'share'"),
        ({"noise": lambda y, p: Normal(y[:3], 1.0)}, r"shape \(3,\)"),
        ({"noise": lambda y, p: torch.distributions.Bernoulli(logits=y)}, "outside what Bernoulli"),
        ({"noise_cov": lambda x: np.eye(3)}, r"shape \(8, 8\)"),
        ({"noise_cov": lambda x: -np.eye(8)}, "not positive definite at any"),
    ],
)
def test_bad_noise_fails_before_any_call(options, message):
    model = Counted(forward)
    with pytest.raises(ValueError, match=message):
        quietly(sktorch.Sampler(PRIOR, sktorch.Likelihood(model, DATA, **options)))
    assert not model.seen


def test_an_error_in_noise_is_never_taken_for_zero_likelihood():
    def faulty(error):
        def noise(y, p):
            if float(p["size"]) > 2.5:
                raise error
            return Normal(y, 1.0)

        likelihood = sktorch.Likelihood(forward, DATA, noise=noise)
        return likelihood.log_likelihood(PRIOR, [[2.0, 0.3], [3.0, 0.3]])

    with pytest.raises(ValueError, match="raised RuntimeError.*out of memory"):
        faulty(RuntimeError("out of memory"))
    with pytest.warns(sktorch.SktorchWarning, match="too large.*zero likelihood"):
        assert np.isfinite(faulty(ValueError("too large"))).tolist() == [True, False]


def test_checkpoint_notices_other_noise(tmp_path):
    def make(dof):
        likelihood = sktorch.Likelihood(forward, DATA, noise=lambda y, p: StudentT(dof, y, 1.0))
        return sktorch.Sampler(PRIOR, likelihood, checkpoint=tmp_path / "run.db")

    quietly(make(4), max_calls=256)
    assert make(4).n_effective == 500
    with pytest.raises(sktorch.CheckpointError, match="different noise"):
        make(5)
