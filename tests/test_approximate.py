"""What a small emulated run returns when a limit stops it."""

import numpy as np
import pytest
from known import Curved, Linear, assert_identical, assert_moments, quietly
from scipy import stats

import sktorch


def curved(**options):
    return sktorch.Sampler(Curved.prior, Curved.likelihood(), emulator=True, seed=0, **options)


def test_it_is_the_posterior_where_the_miss_is_small(tmp_path):
    result, truth = quietly(curved(), max_calls=120), Curved.truth()
    assert (result.verdict, result.exact, result.bias_bound) == ("approximate", False, np.inf)
    assert_moments(result.samples, truth.mean, truth.var, result.ess.min(), truth.kurtosis)
    result.save(tmp_path / "result.db")
    assert_identical(result, loaded := sktorch.Result.load(tmp_path / "result.db"))
    assert loaded.summary().startswith("Approximate") and "approximate" in repr(loaded)


def rippled():
    """The ripples are too fine to learn, and are five times the noise."""
    problem = Linear(dim=6, n_data=20, noise=0.05)

    def forward(x):
        return problem.forward(x) + 0.25 * np.sin(40 * problem.forward(x[..., ::-1]))

    truth = np.random.default_rng(0).standard_normal(6)
    problem.data = forward(truth)
    return problem, truth, problem.sampler(forward, emulator=True, n_particles=None)


def test_a_large_miss_makes_it_wide_and_not_wrong():
    problem, truth, sampler = rippled()
    result = quietly(sampler, max_calls=100)
    std = result.samples.std(axis=0)
    assert result.verdict == "approximate"
    assert np.all(std > 2 * problem.var**0.5) and np.all(std < 0.3)
    assert np.all(np.abs(result.samples.mean(axis=0) - truth) < 3 * std)
    assert quietly(sampler, max_calls=250).verdict == "not converged"  # in one wrong ripple


@pytest.mark.xfail(strict=True, reason="Its miss still excuses the misfit of a wrong mode.")
def test_it_does_not_vouch_for_a_wrong_mode_that_it_is_falling_into():
    assert quietly(rippled()[2], max_calls=150).verdict == "not converged"


def test_without_fresh_calls_or_an_emulator_there_is_no_such_verdict():
    assert quietly(curved(), max_calls=32).verdict == "not converged"
    assert quietly(Linear().sampler(), max_calls=200).verdict == "not converged"


def test_the_run_goes_on_as_if_it_had_not_stopped():
    sampler = curved()
    for limit in 45, 70, 120:
        assert quietly(sampler, max_calls=limit).n_calls <= limit
    assert_identical(quietly(sampler), quietly(curved()))


def test_ask_and_tell_gets_it_too():
    sampler = curved()
    for _ in range(2):
        sampler.tell(Curved.forward(sampler.ask()))
    with pytest.warns(sktorch.ConvergenceWarning, match="Approximate"):
        assert sampler.result().verdict == "approximate"


def test_data_that_conflict_with_the_prior_are_reported():
    likelihood = sktorch.Likelihood(lambda x: x, [6.0, 0.0], noise_std=0.2)
    sampler = sktorch.Sampler([stats.norm()] * 2, likelihood, emulator=True, seed=0)
    assert any("conflict with the prior" in w for w in quietly(sampler, max_calls=100).warnings)
