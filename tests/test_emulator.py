import time
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from known import (
    AFFINE,
    SIGMAS,
    Counted,
    Curved,
    Linear,
    Weighted,
    assert_evidence,
    assert_identical,
    assert_moments,
    assert_posterior,
    quietly,
    solve,
)
from scipy import special, stats
from test_prior import Triangle

import sktorch
from sktorch._emulation import exact, validation
from sktorch._emulation.errors import PredictiveError
from sktorch._emulation.learners.gaussian_process import GaussianProcess
from sktorch._emulation.learners.regressor import CompletedRegressor, enclosing
from sktorch._emulation.likelihoods import emulated_likelihood
from sktorch._emulation.posterior import EmulatedPosterior
from sktorch._emulation.targets import refreshed

SMALL = sktorch.Emulator(width=32, training_steps=200, device="cpu")
P = Linear()


class Wrong(sktorch.Emulator):
    """A linear fit that is shifted by half a posterior width, and a tenth too steep."""

    def fit(self, points, targets, weights, previous, rng):
        fit = np.linalg.lstsq(np.c_[points, np.ones(len(points))], targets, rcond=None)[0]
        offset = fit[-1] + 0.5 * np.sqrt(P.var[0]) * P.cov[0] / P.var[0] @ fit[:-1]
        return {"slope": 1.1 * fit[:-1], "offset": 1.1 * offset}

    def predictor(self, learned):
        return lambda u: (
            u @ learned["slope"] + learned["offset"],
            lambda g: g @ learned["slope"].T,
        )


def stages(result):
    return {row["stage"] for row in result.history}


def test_curved_posterior_in_few_calls_with_the_real_models_outputs():
    model, truth = Counted(Curved.forward), Curved.truth()
    result = solve(Curved.prior, Curved.likelihood(model), emulator=SMALL)
    assert_posterior(result, truth)
    assert_evidence(result, truth.log_evidence)
    assert result.n_calls == len(model.seen) < 4000
    assert {tuple(x) for x in result.samples.tolist()} <= {tuple(x) for x in model.seen}
    np.testing.assert_array_equal(result.predictions, Curved.forward(result.samples))
    assert result.history[-1]["acceptance"] > 0.8 and "Exact stage" in result.summary()


def test_wrong_emulator_still_gives_the_exact_posterior():
    result = solve(P.prior, P.likelihood(), 2000, emulator=Wrong())
    assert stages(result) == {"prior", "learn", "exact"} and result.history[-1]["acceptance"] < 0.8
    assert_posterior(result, P)
    assert_evidence(result, P.log_evidence)


def test_that_emulator_is_wrong_enough_to_fail_without_the_correction(monkeypatch):
    monkeypatch.setattr(exact, "systematic", lambda log_weights, _: np.arange(len(log_weights)))
    result = solve(P.prior, P.likelihood(), 2000, emulator=Wrong())
    assert abs(result["x0"].mean() - P.mean[0]) > SIGMAS * np.sqrt(P.var[0] / result.ess[0])


def test_poor_weights_leave_it_to_a_chain_that_is_exact(monkeypatch):
    monkeypatch.setattr(exact, "are_poor", lambda *_: True)
    monkeypatch.setattr(exact, "MAX_RESTARTS", 1)
    result = solve(P.prior, P.likelihood(), 2000, emulator=Wrong())
    assert len(result._record.draws) > 1 and result.history[-1]["stage"] == "exact"
    assert_posterior(result, P)
    assert_evidence(result, P.log_evidence)


def test_a_good_emulator_needs_one_round_of_exact_calls():
    result = solve(Curved.prior, Curved.likelihood(), 500, emulator=True)
    learned, last = result.history[-2:]
    assert last["steps"] == 1 and last["n_calls"] - learned["n_calls"] <= 800
    assert_posterior(result, Curved.truth())


@pytest.mark.parametrize("trouble", ["useless", "nan", "raises"])
def test_hopeless_emulator_hands_over_to_the_kernel(trouble, monkeypatch):
    if trouble == "useless":  # or its error would widen it enough for the weights to mend it
        monkeypatch.setattr(validation, "expected_acceptance", lambda _: 0.0)
        monkeypatch.setattr(validation, "weight_spread_limit", lambda _: np.inf)

    class Hopeless(Wrong):
        def fit(self, *arguments):
            if trouble == "raises":
                raise RuntimeError("out of memory")
            learned = super().fit(*arguments)
            return learned | {"offset": learned["offset"] + (np.nan if trouble == "nan" else 5)}

    result = solve(P.prior, P.likelihood(), emulator=Hopeless(), preconditioner=AFFINE)
    assert "posterior" in stages(result) and "sampler took over" in " ".join(result.warnings)
    assert_posterior(result, P)
    assert_evidence(result, P.log_evidence)


@pytest.mark.parametrize(
    "forward",
    [
        lambda x: np.where(x[:, 1:] < 0.5, np.nan, Curved.forward(x)),
        lambda x: np.where(x[:, 1:] < 1.6, np.nan, Curved.forward(x)),
        lambda x: np.where(x[:, 1:] < 0.5, 1e100, Curved.forward(x)),
        lambda x: Curved.forward(x) + 0.8 * np.sin(300 * x[:, :1]),
    ],
    ids=["fails", "mostly fails", "blows up", "rough"],
)
def test_models_that_no_emulator_suits(forward):
    truth = Curved.truth(forward)
    result = solve(
        Curved.prior, Curved.likelihood(forward), 500, emulator=SMALL, preconditioner=AFFINE
    )
    assert_posterior(result, truth)
    assert_evidence(result, truth.log_evidence)


def test_joint_prior_with_a_constraint():
    draws = np.sort(np.random.default_rng(0).random((10**6, 2)), axis=1)
    truth = Weighted(draws, stats.norm.logpdf([0.5, 0.6], draws, 0.15).sum(axis=1))
    likelihood = sktorch.Likelihood(lambda x: x, [0.5, 0.6], noise_std=0.15, vectorize=True)
    result = solve(Triangle(), likelihood, emulator=SMALL, preconditioner=AFFINE)
    assert "posterior" not in stages(result)
    assert_posterior(result, truth)
    assert_evidence(result, truth.log_evidence)


def test_mode_weights():
    likelihood = sktorch.Likelihood(
        lambda x: np.c_[x[:, 0] ** 2, x], [2, 1, 0], noise_std=[0.05, 1.2, 0.2], vectorize=True
    )
    result = solve([stats.norm()] * 2, likelihood, emulator=SMALL)
    share = 1 / (1 + np.exp(-2 * np.sqrt(2) / 1.2**2))
    assert result.converged
    assert abs(np.mean(result["x0"] > 0) - share) < SIGMAS * np.sqrt(
        share * (1 - share) / result.ess[0]
    )


def test_long_data_are_emulated_in_few_coordinates():
    problem = Linear(n_data=3000, noise=2)
    sampler = problem.sampler(emulator=SMALL, n_particles=None)
    assert_posterior(quietly(sampler), problem)
    assert sampler._run.state.phase.emulation.fit.targets.basis.shape == (3000, 4)


LAGS = np.abs(np.subtract.outer(range(20), range(20)))


def levels(exponents):
    return {"noise_std": lambda x: np.exp(np.outer(x[:, 0] / 3, 1 + exponents))}


@pytest.mark.parametrize(
    "noise",
    [
        {"noise_cov": 0.5**LAGS},
        levels(np.zeros(20)),
        levels(np.arange(20) % 2),
        levels(np.linspace(0, 1, 20)),
        {"noise_cov": lambda x: np.exp(x[:, :1, None]) * special.expit(x[:, 1:2, None]) ** LAGS},
        {"noise": lambda y, p: torch.distributions.StudentT(4, y, p["x0"].exp())},
    ],
    ids=["known", "one level", "two", "one each", "covariance", "distribution"],
)
def test_a_perfect_learner_gives_the_true_likelihood_and_nearly_its_gradient(noise):
    linear = Linear(n_data=20)
    likelihood = linear.likelihood(**{"noise_std": None} | noise)
    sampler = sktorch.Sampler(linear.prior, likelihood, emulator=SMALL, seed=0)
    sampler.tell(linear.forward(sampler.ask()))
    problem, state = sampler._run.setup.problem, sampler._run.state
    batch = state.phase.survivors
    targets = refreshed(problem, None, [batch], batch, batch.points, 1.0)
    targets = replace(targets, is_tabulated=False)  # test_noise_table.py has the table's own values
    fit = np.linalg.lstsq(
        np.c_[batch.points, np.ones(len(batch))], targets.of(problem, batch), rcond=None
    )[0]
    learner = Wrong().predictor({"slope": fit[:-1], "offset": fit[-1]})
    none = np.zeros(len(fit.T))
    sure = PredictiveError.of(none[None], 1.0, targets.sensitivity, none, none)
    learned = CompletedRegressor(learner, enclosing(batch.points))
    of_outputs = emulated_likelihood(problem, targets, state.frame)
    target = EmulatedPosterior(problem, state.frame, targets, of_outputs, learned, sure)
    np.testing.assert_allclose(target.log_likelihood(batch.points), batch.log_likelihood, rtol=1e-7)
    slopes = (
        np.transpose(
            [
                target.log_density(batch.points + h, 1) - target.log_density(batch.points - h, 1)
                for h in 1e-6 * np.eye(3)
            ]
        )
        / 2e-6
    )
    misses = np.linalg.norm(target.gradient(batch.points, 1) - slopes, axis=1)
    assert np.median(misses / np.linalg.norm(slopes, axis=1)) < 0.03  # the noise is tabulated


def fitted(emulator=SMALL):
    rng = np.random.default_rng(0)
    points = rng.standard_normal((300, 2))
    learned = emulator.fit(points, Curved.forward(points), np.ones((300, 3)), None, rng)
    outputs, pull_back = emulator.predictor(learned)(points)
    return points, SMALL.predictor(learned), outputs, pull_back(np.ones((300, 3)))


def test_learner_learns_and_its_gradient_is_right_on_any_default_device():
    with torch.device("meta"):
        points, predict, outputs, gradient = fitted()
    assert np.median(np.abs(outputs - Curved.forward(points))) < 0.03
    slopes = [
        (predict(points + h)[0] - predict(points - h)[0]).sum(1) / 2e-2 for h in 1e-2 * np.eye(2)
    ]
    np.testing.assert_allclose(gradient, np.transpose(slopes), atol=2e-3)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
def test_learner_trained_on_cuda_runs_alike_on_the_cpu():
    points, predict, outputs, _ = fitted(replace(SMALL, device="cuda"))
    np.testing.assert_allclose(predict(points)[0], outputs, atol=1e-3)


def test_gaussian_process_has_the_jacobian_of_its_pull_backs_and_knows_where_it_is_unsure():
    points, process, _, _ = fitted()
    directions = np.random.default_rng(1).standard_normal((3, 2))
    plain = CompletedRegressor(process, enclosing(points)).jacobian(points, directions)
    for found, expected in zip(process.jacobian(points, directions), plain, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-5)
    assert process.variance(points + 10).min() > 100 * process.variance(points).max()


def test_the_gaussian_process_takes_over_from_the_linear_learner():
    def forward(x):
        return Curved.forward(np.c_[np.exp(x[:, 0] / 2), x[:, 1]])

    likelihood = sktorch.Likelihood(forward, Curved.data, noise_std=0.1, vectorize=True)
    result = solve([stats.norm()] * 70, likelihood, 200, emulator=SMALL)
    learners = [row["learner"] for row in result.history if "learner" in row]
    assert (learners[0], learners[-1]) == ("linear", "gaussian process")
    assert stages(result) == {"prior", "learn", "exact"} and result.converged
    draws = np.random.default_rng(0).standard_normal((10**6, 2))
    truth = Weighted(draws, stats.norm.logpdf(Curved.data, forward(draws), 0.1).sum(axis=1))
    n = result.ess.min()
    assert_moments(result.samples[:, :2], truth.mean, truth.var, n, truth.kurtosis)
    assert_moments(result.samples[:, 2:], 0, 1, n)


def test_resuming_at_every_round_by_ask_and_tell_changes_nothing(tmp_path):
    def make(**options):
        return sktorch.Sampler(Curved.prior, Curved.likelihood(), emulator=SMALL, seed=0, **options)

    path = tmp_path / "run.db"
    while not (sampler := make(checkpoint=path)).done:
        points = sampler.ask()
        assert not sktorch.Result.load(path).converged
        make(checkpoint=path).tell(Curved.forward(points))
    assert_identical(sampler.result(), quietly(make()))


def test_what_cannot_work_is_refused():
    with pytest.raises(ValueError, match="kernel"):
        P.sampler(emulator=True, kernel=None)
    with pytest.raises(ValueError, match="needs emulator=True"):
        P.sampler().run(tolerance=0.25)
    with pytest.raises(ValueError, match="tolerance must be"):
        P.sampler(emulator=True).run(tolerance=0)


def test_plain_log_likelihood_in_few_calls():
    def log_likelihood(x):
        return stats.norm.logpdf(Curved.data, Curved.forward(x), Curved.noise).sum(axis=1)

    likelihood, truth = (
        sktorch.Likelihood.from_log_likelihood(log_likelihood, vectorize=True),
        Curved.truth(),
    )
    result = solve(Curved.prior, likelihood, emulator=True)
    assert_posterior(result, truth)
    assert_evidence(result, truth.log_evidence)
    assert result.n_calls < 4000 and "exact" in stages(result)


def test_plain_log_likelihood_that_cannot_be_learned_asks_for_the_outputs():
    class Broken(Wrong):
        def fit(self, *arguments):
            raise FloatingPointError

    likelihood = sktorch.Likelihood.from_log_likelihood(lambda x: -x @ x)
    result = quietly(sktorch.Sampler(P.prior, likelihood, emulator=Broken()), max_calls=300)
    assert "giving the model's outputs would help" in " ".join(result.warnings)


def test_tolerance_stops_at_bounded_samples_and_a_later_run_makes_them_exact(tmp_path):
    def make():
        likelihood = Curved.likelihood(
            lambda x: (Curved.forward(x), {"sum": x.sum(1)}), derived=["sum"]
        )
        return sktorch.Sampler(
            Curved.prior, likelihood, emulator=SMALL, seed=0, checkpoint=tmp_path / "run.db"
        )

    result, truth = quietly(make(), tolerance=0.25), Curved.truth()
    assert (
        result.converged
        and not result.exact
        and 0 < result.bias_bound <= 0.25
        and result.n_calls < 500
    )
    shift = np.abs(result.samples.mean(axis=0) - truth.mean) / np.sqrt(truth.var)
    assert np.all(shift < result.bias_bound + SIGMAS / np.sqrt(result.ess))
    assert_evidence(result, truth.log_evidence)
    assert np.median(np.abs(result.predictions - Curved.forward(result.samples))) < 0.01
    np.testing.assert_allclose(result["sum"], result.samples.sum(axis=1), atol=0.01)
    assert "the emulator's own samples" in result.summary()
    assert_identical(sktorch.Result.load(tmp_path / "run.db"), result)
    later = quietly(make())
    assert later.exact and np.isfinite(later["sum"]).all()
    assert_posterior(later, truth)


def test_tolerance_is_not_granted_to_a_biased_emulator():
    result = quietly(
        sktorch.Sampler(P.prior, P.likelihood(), emulator=Wrong(), seed=0), tolerance=0.25
    )
    assert result.exact
    assert_posterior(result, P)


def test_slow_default_is_told_once_what_the_emulator_would_save():
    def slow(x):
        time.sleep(0.02 * len(x))
        return P.forward(x)

    sampler = P.sampler(slow, n_particles=128, likelihood={"vectorize": True})
    with pytest.warns(sktorch.SktorchWarning) as caught:
        sampler.run(max_calls=256, progress=False)
    assert (
        sum("minutes" in str(w.message) and "emulator=True" in str(w.message) for w in caught) == 1
    )


@pytest.mark.parametrize("beyond", [np.nan, 1e3], ids=["fails", "jumps"])
def test_a_posterior_against_an_edge_is_right_under_tolerance(beyond):
    """The data pull so hard that 99% of the mass would lie over the edge."""
    likelihood = sktorch.Likelihood(
        lambda x: np.where(x[0] > 0, x, beyond), [-1.3, 0], noise_std=0.5
    )
    result = quietly(
        sktorch.Sampler([stats.norm()] * 2, likelihood, emulator=True, seed=0), tolerance=0.25
    )
    truth = stats.truncnorm(1.04 / 0.2**0.5, np.inf, -1.04, 0.2**0.5)
    allowed = result.bias_bound + SIGMAS / result.ess[0] ** 0.5
    assert result.converged and result.n_calls < 3000
    assert abs(result["x0"].mean() - truth.mean()) < allowed * truth.std()
    assert 0.8 < result["x0"].std() / truth.std() < 1.25


def test_tolerance_does_not_vouch_for_an_edge_that_it_has_not_learned():
    """The edge cuts off 4% of the emulator's mass, which two dozen calls can easily miss."""
    likelihood = sktorch.Likelihood(lambda x: np.where(x > 0, x, np.nan), [1.0], noise_std=0.5)
    result = quietly(
        sktorch.Sampler([stats.norm()], likelihood, emulator=SMALL, seed=0), tolerance=0.25
    )
    truth = stats.truncnorm(-0.8 / 0.2**0.5, np.inf, 0.8, 0.2**0.5)
    share = result.bias_bound**2  # the most that the bound leaves for beyond the edge
    assert np.mean(result.samples < 0) < share + SIGMAS * np.sqrt(share / result.ess[0])
    assert_posterior(result, SimpleNamespace(mean=truth.mean(), var=truth.var()))


def test_gaussian_process_predicts_alike_in_torch_as_it_must_on_a_gpu(monkeypatch):
    _, _, outputs, gradient = fitted()
    monkeypatch.setattr(
        GaussianProcess,
        "_product",
        lambda self, left, right: torch.as_tensor(left, device="cpu") @ self._tensor(right),
    )
    with torch.device("meta"):
        _, _, in_torch, by_torch = fitted()
    np.testing.assert_allclose(np.c_[in_torch, by_torch], np.c_[outputs, gradient], atol=1e-5)
