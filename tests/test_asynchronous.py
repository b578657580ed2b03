"""Runs that do not wait for their slowest calls, on a simulated clock and on real threads."""

import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from known import (
    Counted,
    Curved,
    Linear,
    assert_evidence,
    assert_identical,
    assert_moments,
    assert_posterior,
    quietly,
    start_script,
)
from scipy import special, stats
from test_stochastic import assert_near, grid_posterior

import sktorch
from experiments.simulated_pool import SimulatedPool

P = Linear()
TOLERANCE = 0.25


class Cluster(SimulatedPool):
    """On which our own computing takes no time, so that a seed fixes the run after all."""

    def own_seconds(self):
        return 0.0


def sampler(prior, likelihood, pool, **options):
    options = {"emulator": True, "asynchronous": True, "seed": 0} | options
    return sktorch.Sampler(prior, likelihood, pool=pool, **options)


def one_side(edge, column=0):
    return lambda values: 20.0 if values[column] > edge else 1.0


def assert_within_tolerance(result, truth):
    assert result.converged, result.warnings
    assert np.abs((result.samples.mean(axis=0) - truth.mean) / truth.var**0.5).max() < TOLERANCE
    np.testing.assert_allclose(result.samples.var(axis=0), truth.var, rtol=TOLERANCE)


def test_it_waits_far_less_and_counts_every_call():
    walls = []
    for asynchronous in False, True:
        pool = Cluster(128)
        own = sampler(Curved.prior, Curved.likelihood(), pool, asynchronous=asynchronous)
        result = quietly(own, n_effective=300)
        assert_posterior(result, Curved.truth())
        assert result.n_calls == pool.n_calls
        walls.append(pool.elapsed)
    assert walls[1] < walls[0] / 2


def kinked(x):
    """Nothing on the quick side foretells the slow one."""
    return Curved.forward(x) + 0.8 * np.maximum(x[..., 1:] - 0.8, 0)


@pytest.mark.parametrize("by_chance", [False, True])
@pytest.mark.parametrize("tolerance", [TOLERANCE, None])
def test_a_side_of_the_posterior_that_is_twenty_times_slower(tolerance, by_chance):
    pool = Cluster(64, slowness=one_side(0.8, 1), by_chance=by_chance)
    result = quietly(sampler(Curved.prior, Curved.likelihood(kinked), pool), tolerance=tolerance)
    assert np.mean(result.samples[:, 1] > 0.8) > 0.2
    if tolerance:
        assert_within_tolerance(result, Curved.truth(kinked))
    else:
        assert_posterior(result, Curved.truth(kinked))
        assert_evidence(result, Curved.truth(kinked).log_evidence)


@pytest.mark.parametrize("seed", range(3))
def test_a_mode_whose_calls_are_all_slow_is_not_lost(seed):
    def forward(x):
        return np.array([abs(x[0]), x[1]])

    likelihood = sktorch.Likelihood(forward, [1.0, 0.3], noise_std=0.1)
    pool = Cluster(64, seed, slowness=one_side(0), by_chance=False)
    result = quietly(sampler([stats.norm()] * 2, likelihood, pool, seed=seed), tolerance=TOLERANCE)
    assert result.converged
    # That is the tolerance, for a mean that the two modes' weights set.
    assert np.mean(result.samples[:, 0] > 0) == pytest.approx(0.5, abs=TOLERANCE / 2)


def test_runs_that_die_out_come_back_first_and_mislead_nothing():
    exposures = np.array([20, 60, 150, 90, 30])
    data = np.array([31.0, 80, 228, 141, 40])

    def forward(x, seed):
        rng = np.random.default_rng(seed)
        return rng.poisson(exposures * np.exp(x[0] / 2)) * (rng.random() < special.expit(2 * x[1]))

    axes = np.meshgrid(np.linspace(0, 1.6, 200), np.linspace(-5, 5, 200))
    grid = np.column_stack([axis.ravel() for axis in axes])
    log_density = stats.poisson.logpmf(data, exposures * np.exp(grid[:, :1] / 2)).sum(axis=1)
    log_density += special.log_expit(2 * grid[:, 1]) - np.sum(grid**2, axis=1) / 2
    pool = Cluster(64, slowness=lambda v: 20.0 if forward(v, int(v[-1])).any() else 1.0)
    likelihood = sktorch.Likelihood(forward, data, stochastic=True)
    result = quietly(sampler([stats.norm()] * 2, likelihood, pool), max_calls=800)
    assert_near(result, *grid_posterior(grid, log_density))
    assert result.n_calls == pool.n_calls <= 800
    for made in result._record.rounds:  # a late call keeps the seed that it was given
        again = [forward(x, seed) for x, seed in zip(made.values, made.seeds, strict=True)]
        np.testing.assert_array_equal(made.outputs, again)


def test_a_model_that_seeds_itself_is_never_raced():
    rng = np.random.default_rng(0)
    model = Counted(lambda x: P.forward(x) + rng.normal(size=6))
    likelihood = sktorch.Likelihood(model, P.data, stochastic=True)
    result = quietly(sampler(P.prior, likelihood, Cluster(512)), max_calls=300)
    assert len(model.seen) == result.n_calls == 300 and result._record.tally.aside == 0


def test_many_parameters_keep_few_workers_busy():
    wide = Linear(dim=300, n_data=8, noise=3.0)
    pool = Cluster(16, slowness=lambda values: 1 + (values[0] > 0))
    result = quietly(sampler(wide.prior, wide.likelihood(), pool), tolerance=TOLERANCE)
    assert result.converged and pool.busy_share > 0.8
    assert_moments(result.samples, wide.mean, wide.var, result.ess.min())


def test_batches_follow_a_pool_that_changes_and_loses_workers():
    pool = Cluster(4, lost=0.03)
    seen = []

    def grow(status):
        seen.append((status.n_workers, status.n_busy))
        pool.n_workers = 100

    result = quietly(sampler(Curved.prior, Curved.likelihood(), pool), callback=grow)
    assert_posterior(result, Curved.truth())
    assert seen[0] == (4, 4) and seen[1][0] == 100 and seen[1][1] > 4 * 4
    assert result.n_calls == pool.n_calls and not result.n_failed


@settings(max_examples=6, derandomize=True, deadline=None)
@given(st.integers(40, 260), st.sampled_from([1, 3, 24, 200]), st.sampled_from([None, 32]))
def test_a_limit_holds_and_leaves_no_call_out(max_calls, n_workers, n_particles):
    pool = Cluster(n_workers, max_calls)
    own = sampler(Curved.prior, Curved.likelihood(), pool, n_particles=n_particles)
    result = quietly(own, max_calls=max_calls, tolerance=1e-4)
    assert result.n_calls == pool.n_calls <= max_calls
    assert result.converged or result.n_calls > max_calls / 2
    assert own._run.state.late is None


def test_a_stopped_run_waits_for_its_late_calls_and_goes_on_without_the_option(tmp_path):
    pool = Cluster(64, slowness=one_side(0.8, 1))
    problem = Curved.prior, Curved.likelihood(kinked)
    own = sampler(*problem, pool, checkpoint=tmp_path / "run.db")
    stopped = quietly(own, callback=lambda status: status.n_rounds == 2)
    assert stopped.n_calls == pool.n_calls and pool.elapsed > 20
    resumed = sampler(*problem, None, asynchronous=False, checkpoint=tmp_path / "run.db")
    assert_posterior(quietly(resumed), Curved.truth(kinked))


def test_the_default_sampler_only_repeats_overdue_calls():
    pools = Cluster(64), Cluster(64)
    plain, hurried = (
        quietly(P.sampler(lambda x: P.matrix @ x, pool=pool, asynchronous=bool(k)), n_effective=50)
        for k, pool in enumerate(pools)
    )
    assert_identical(hurried, plain)
    assert hurried.n_calls > plain.n_calls and pools[1].elapsed < pools[0].elapsed / 2


def test_copies_stop_where_the_parameters_set_the_time():
    def slowness(values):
        return np.exp(values[0])

    pool = Cluster(128, slowness=slowness, by_chance=False)
    result = quietly(P.sampler(P.forward, pool=pool, asynchronous=True), n_effective=50)
    assert result._record.tally.aside < 0.1 * result.n_calls


def test_predictions_hurry_as_their_run_did():
    result = quietly(sampler(P.prior, P.likelihood(P.forward), Cluster(8)), tolerance=TOLERANCE)
    pools = Cluster(300, 1), Cluster(300, 1)
    plain = result.predict(P.forward, 250, pools[0], asynchronous=False, progress=False)
    np.testing.assert_array_equal(result.predict(P.forward, 250, pools[1], progress=False), plain)
    assert pools[1].elapsed < pools[0].elapsed / 2


def test_a_kill_loses_only_the_calls_in_flight(tmp_path):
    source = """
        import time, known, sktorch
        from concurrent.futures import ThreadPoolExecutor
        def forward(x):
            time.sleep(0.3 if x[0, 1] > 1 else 0.06)
            with open("calls", "a") as log:
                log.write(".")
            return known.Curved.forward(x)
        sktorch.Sampler(
            known.Curved.prior, known.Curved.likelihood(forward), emulator=True, seed=0,
            pool=ThreadPoolExecutor(4), asynchronous=True, checkpoint="run.db",
        ).run()
    """
    process = start_script(tmp_path, source)
    log = tmp_path / "calls"
    while not log.exists() or log.stat().st_size < 75:
        assert process.poll() is None
        time.sleep(0.01)
    process.kill()
    process.communicate()
    # During a fit, each worker may finish one call and be given another.
    assert sktorch.Result.load(tmp_path / "run.db").n_calls >= log.stat().st_size - 2 * 4
    resumed = sampler(Curved.prior, Curved.likelihood(), Cluster(8), checkpoint=tmp_path / "run.db")
    assert_posterior(quietly(resumed), Curved.truth())


@pytest.mark.parametrize(("n_workers", "n_notes"), [(128, 1), (2, 0)])
def test_idle_workers_are_named_once(n_workers, n_notes):
    own = sampler(Curved.prior, Curved.likelihood(), Cluster(n_workers), asynchronous=False)
    with warnings.catch_warnings(record=True) as given:
        warnings.simplefilter("always")
        own.run(tolerance=TOLERANCE, progress=False)
    assert sum("asynchronous=True" in str(one.message) for one in given) == n_notes


def test_progress_shows_the_busy_workers(capsys, monkeypatch):
    monkeypatch.setattr("sktorch._progress._LOG_INTERVALS", (0.0, 0.0))
    with ThreadPoolExecutor(3) as pool:
        own = P.sampler(lambda x: time.sleep(0.02) or P.forward(x), pool=pool)
        with pytest.warns(sktorch.ConvergenceWarning):
            own.run(max_calls=32)
    assert "3 of 3 workers busy" in capsys.readouterr().err


def test_bad_input_is_refused():
    with pytest.raises(TypeError, match="only map"):
        P.sampler(pool=SimpleNamespace(map=map), asynchronous=True)
    with pytest.raises(TypeError, match="True or False"):
        P.sampler(pool=2, asynchronous="no")
    with pytest.raises(ValueError, match="retries"):
        P.likelihood(retries=-1)
