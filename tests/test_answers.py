"""The emulator's answer has the same checks at every size, and forecasts that the model gives."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from known import SIGMAS, Counted, Linear, assert_identical, assert_moments, quietly
from scipy import stats
from test_large import Blurred

import sktorch
from experiments.problems.aquifer import Aquifer
from sktorch._emulation.forecasts import calibrated
from sktorch._numerics.outliers import wild

pytestmark = pytest.mark.filterwarnings("ignore:.*data are missing")


def cut_off(beyond, dim=260):
    """The data see ten parameters, and the model goes wrong where another passes 1.4."""

    def forward(x):
        return x[1:11] if x[0] < 1.4 else x[1:11] + beyond

    likelihood = sktorch.Likelihood(forward, np.linspace(-1, 1, 10), noise_std=0.5)
    return {"x": (stats.norm(), dim)}, likelihood


@pytest.mark.parametrize("beyond", [np.nan, 30.0], ids=["fails", "jumps"])
@pytest.mark.parametrize("seed", [0, 1])
def test_no_bound_is_claimed_past_an_edge_that_a_few_tests_can_miss(beyond, seed):
    sampler = sktorch.Sampler(*cut_off(beyond), emulator=True, n_particles=32, seed=seed)
    result, truth = quietly(sampler, tolerance=0.05, max_calls=700), stats.truncnorm(-np.inf, 1.4)
    assert not result.converged and result.bias_bound == np.inf
    assert_moments(result.samples[:, :1], truth.mean(), truth.var(), len(result.samples))
    assert np.mean(result.samples[:, 0] > 1.4) < 0.02


def test_an_edge_among_hundreds_of_parameters_is_learned_well_enough_for_a_wider_tolerance():
    result = quietly(sktorch.Sampler(*cut_off(np.nan), emulator=True, seed=0), tolerance=0.3)
    truth = stats.truncnorm(-np.inf, 1.4)
    assert result.converged and result.bias_bound > 0.01
    assert_moments(result.samples[:, :1], truth.mean(), truth.var(), len(result.samples))
    evidence = stats.norm.logpdf(np.linspace(-1, 1, 10), 0, 1.25**0.5).sum() + stats.norm.logcdf(
        1.4
    )
    assert abs(result.log_evidence - evidence) < SIGMAS * result.log_evidence_error < 0.3


@pytest.mark.parametrize("dim", [2, 260])
def test_small_batches_earn_a_tolerance(dim):
    problem = Linear(dim)
    result = quietly(problem.sampler(emulator=True, n_particles=16), tolerance=0.25)
    assert result.converged and not result.exact and result.n_calls < 2 * dim + 80
    assert_moments(result.samples, problem.mean, problem.var, result.ess.min())


def test_unknown_noise_beside_a_field_earns_a_tolerance():
    problem, level = Blurred(), stats.loguniform(0.01, 1)
    sampler = problem.sampler(entries={"sigma": level}, likelihood={"noise_std": "sigma"})
    result = quietly(sampler, tolerance=0.25)
    assert result.converged and result.n_calls < 700
    assert_moments(*problem.with_unknown_noise(result, np.geomspace(0.01, 1, 25)))


def share_outside(result, own):
    """Of the model's ``own`` values at the samples, beyond the result's 90% intervals."""
    low, high = np.quantile(result.predictions[:, -own.shape[1] :], [0.05, 0.95], axis=0)
    return np.mean((own < low) | (own > high))


@pytest.mark.parametrize("side", [3, 17])
@pytest.mark.parametrize("bump", [0.0, 1.0], ids=["fits", "cannot fit"])
def test_forecasts_are_the_models_own(side, bump):
    """The data may have a bump that the model cannot make. Its flows are positive and skewed."""
    rng = np.random.default_rng(0)
    points = np.indices((side, side)).reshape(2, -1).T / side
    windows = np.exp(-np.sum((rng.random((220, 1, 2)) - points) ** 2, axis=2) / 0.05)
    windows /= windows.sum(axis=1, keepdims=True)
    field = sktorch.GaussianField(points, mean=0, std=1, length=0.3)

    def forward(x):
        heads = np.log(windows @ np.exp(x + 0.5 * np.sin(3 * x)))
        return np.r_[heads[:200], np.exp(3 * heads[200:])]

    data = forward(sktorch.Prior({"k": field}).sample(1, seed=1)[0]) + rng.normal(0, 0.01, 220)
    data[:20] += bump
    data[200:] = np.nan
    model = Counted(forward)
    likelihood = sktorch.Likelihood(model, data, noise_std=0.01)
    sampler = sktorch.Sampler({"k": field}, likelihood, emulator=True, seed=0)
    result = quietly(sampler, max_calls=300 if side > 3 else 120)
    n = result._record.answer.n_called
    own = np.array([forward(x) for x in result.samples])
    assert n >= 16 and result.n_calls == len(model.seen) <= 300
    np.testing.assert_array_equal(model.seen[-n:], result.samples[:n])
    np.testing.assert_array_equal(result.predictions[:n], own[:n])
    assert result.predictions[:, 200:].min() > 0
    # An interval from n calls holds a share whose error is that of n draws.
    assert share_outside(result, own[:, 200:]) < 0.1 + 2 * np.sqrt(0.1 * 0.9 / n)
    misfits = [np.median(np.nansum((y - data) ** 2, axis=1)) for y in (result.predictions, own)]
    assert misfits[0] == pytest.approx(misfits[1], rel=SIGMAS / n**0.5)


@pytest.mark.parametrize("side", [3, 18])
@pytest.mark.parametrize("call", [20, 100, 195])
@pytest.mark.parametrize(("column", "value"), [(0, -1e30), (-1, -1e30), (-1, np.nan)])
def test_one_wild_or_missing_value_spoils_no_forecast(side, call, column, value):
    problem = Blurred(side=side)
    call = call if side > 3 else call // 4

    def forward(x):
        outputs = problem.forward(x)
        outputs[column] = value if len(model.seen) == call else outputs[column]
        return outputs

    model = Counted(forward)
    sampler = problem.sampler(model, likelihood={"noise_std": 0.1, "vectorize": False})
    result, truth = quietly(sampler, max_calls=200, tolerance=1e-3), problem.exact()
    assert result.verdict != "not converged"
    assert_moments(result.predictions[:, -3:], truth.mean[-3:], truth.var[-3:], 256)
    # To a Gaussian process, a wild prediction of a datum is merely a poor fit.
    is_counted = any("1 of the model's calls gave a wild or missing" in w for w in result.warnings)
    assert is_counted == (side > 3 or column < 0)


@pytest.mark.parametrize("kind", ["default", "emulator", "field"])
def test_an_outage_stops_the_run_early_and_leaves_no_trace(kind, tmp_path):
    problem = Blurred() if kind == "field" else Linear()
    calls = []

    def run(breaks_at, checkpoint):
        def forward(x):
            calls.append(x)
            if len(calls) >= breaks_at:
                raise OSError("The licence server is down.")
            return problem.forward(x)

        given = {"noise_std": problem.noise, "vectorize": False, "on_error": "reject"}
        options = {"emulator": kind != "default", "checkpoint": checkpoint}
        sampler = problem.sampler(forward, likelihood=given, **options)
        return quietly(sampler, n_effective=200, tolerance=0.02 if kind == "field" else None)

    stopped = run(150, tmp_path / "run.db")
    assert not stopped.converged and "an outage" in stopped.warnings[0]
    assert stopped.n_calls == len(calls) < 150 + 60 and stopped.n_failed == 0
    with pytest.raises(sktorch.CheckpointError, match="cannot run here for now"):
        run(0, tmp_path / "run.db")
    assert_identical(run(np.inf, tmp_path / "run.db"), run(np.inf, None))


def test_calls_at_the_samples_survive_an_interrupt(tmp_path):
    problem = Blurred()

    def run(checkpoint, interrupt=None):
        def forward(x):
            if len(model.seen) == interrupt:
                raise KeyboardInterrupt
            return problem.forward(x)

        model = Counted(forward)
        given = {"noise_std": 0.1, "vectorize": False}
        sampler = problem.sampler(model, likelihood=given, checkpoint=checkpoint)
        return quietly(sampler, max_calls=200, tolerance=1e-3), len(model.seen)

    path = tmp_path / "run.db"
    run(path, 190)
    resumed, n_more = run(path)
    assert n_more == 11 + 1
    assert_identical(resumed, run(None)[0])
    assert_identical(resumed, sktorch.Result.load(path))
    assert_identical(resumed, run(path)[0])


def test_without_calls_at_the_samples_the_result_says_so():
    aquifer = Aquifer(17)
    sampler = sktorch.Sampler(aquifer.prior, aquifer.likelihood(), emulator=True, seed=0)
    result = quietly(sampler, callback=lambda status: status.n_rounds == 4)
    assert result.verdict == "approximate" and "not been called at" in " ".join(result.warnings)


@given(st.floats(0, 1), st.floats(-3, 3), st.integers(0, 10**6))
def test_a_calibrated_forecast_has_the_true_moments_however_it_was_learned(skill, bias, seed):
    rng = np.random.default_rng(seed)
    truth, noise = rng.standard_normal((2, 4000, 1))
    learned = bias + 2 * (skill * truth + (1 - skill) * noise)
    drawn = calibrated(learned[500:], learned[:500], truth[:500], np.arange(3500) % 500)[0]
    assert_moments(drawn, 0, 1, 1 / (1 / 500 + 1 / 3500))


@given(st.integers(8, 100), st.floats(0, 2), st.integers(0, 10**6))
def test_a_code_is_wild_and_a_long_tail_is_not(n, sigma, seed):
    distances = np.random.default_rng(seed).lognormal(0, sigma, (n, 2))
    distances[: n // 4, 1] = 1e30
    np.testing.assert_array_equal(wild(distances), distances == 1e30)
