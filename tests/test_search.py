"""Ascents, and the modes that label switching makes."""

from dataclasses import replace
from itertools import permutations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from known import SHARED, SIGMAS, Linear, assert_evidence, quietly
from scipy import special, stats

import sktorch
from experiments.problems.benchmark import is_right
from experiments.problems.nist import nist
from experiments.problems.real import petab_model
from experiments.problems.traps import TRAPS
from sktorch._core.ensemble import Ensemble
from sktorch._search import sparsity, swaps, waves
from sktorch._search.ascent import Ascent, Objective, offsets

seeded = settings(max_examples=15, deadline=None, derandomize=True)


def parts(prior, likelihood):
    run = sktorch.Sampler(prior, likelihood, seed=0)._run
    return run.setup.problem, run.state.frame


def climb(prior, likelihood, forward, start):
    (problem, frame), inert = parts(prior, likelihood), np.zeros(len(start), bool)
    ascent = Ascent.starting(np.array(start, float), offsets(problem, inert))
    while len(ascent.trials):
        values, log_prior = problem.space.locate(ascent.trials, frame)
        outputs = forward(values).reshape(len(values), -1)
        fits, noise = problem.score(values, outputs)
        calls = Ensemble(ascent.trials, values, log_prior, fits, outputs, noise)
        ascent = Objective(problem, frame, inert).advanced(ascent, calls)
    return ascent


@seeded
@given(st.lists(st.floats(-2, 2), min_size=3, max_size=3), st.booleans())
def test_an_ascent_of_a_linear_model_gives_its_mean_widths_and_evidence(start, plain):
    p = Linear()

    def log_likelihood(x):
        return stats.norm.logpdf(p.data, p.forward(x), p.noise).sum(axis=-1)

    likelihood = sktorch.Likelihood.from_log_likelihood(log_likelihood) if plain else p.likelihood()
    ascent = climb(p.prior, likelihood, log_likelihood if plain else p.forward, start)
    miss = ascent.peak.mean - p.mean
    assert miss @ np.linalg.solve(p.cov, miss) / 2 < 0.1 and ascent.rounds <= 4
    np.testing.assert_allclose(ascent.peak.widths, p.var**0.5, rtol=1e-3)
    assert ascent.log_mass == pytest.approx(p.log_evidence, abs=0.1)


@pytest.mark.parametrize("decades", [1, 3, 5])
def test_the_rounds_along_a_curved_ridge_grow_only_with_the_log_of_its_thinness(decades):
    def forward(x):
        return np.stack([(x[..., 1] - x[..., 0] ** 2) * 10**decades, 10 * x[..., 0]], axis=-1)

    likelihood = sktorch.Likelihood(forward, [0.0, 10.0], noise_std=1)
    ascent = climb([stats.norm()] * 2, likelihood, forward, [-1.2, 1.44])
    # The summit is at 0.97, and the posterior's width is 0.1.
    assert ascent.rounds <= 8 * decades and abs(ascent.peak.mean[0] - 0.97) < 0.1


@seeded
@given(st.integers(2, 4), st.integers(1, 4), st.integers(0, 2), st.booleans())
def test_exchanges_reach_every_labelling_however_components_are_listed(n, size, before, by_kind):
    count, rng = before + n * size + 1, np.random.default_rng(0)
    places = before + np.arange(n * size).reshape((size, n) if by_kind else (n, size))
    places = places.T if by_kind else places
    problem, frame = parts([stats.norm()] * count, sktorch.Likelihood(np.sum, [0.0], noise_std=1))
    point = rng.permutation(np.linspace(-1, 1, count))
    labellings = np.tile(point, (special.factorial(n, exact=True), 1))
    for row, order in zip(labellings, permutations(range(n)), strict=True):
        row[places] = point[places[list(order)]]
    orders, images = swaps.plausible(problem.space, frame, point, np.full(count, 1e-3), rng)
    valid = np.isclose(images[:, None], labellings).all(axis=2).any(axis=1)
    found = swaps.orbit(problem.space, frame, point, orders[valid], 24, rng)
    assert len(found) == len(labellings)
    assert np.isclose(found[:, None], labellings).all(axis=2).any(axis=0).all()


def test_no_call_tests_an_exchange_that_the_prior_rules_out():
    prior = [stats.uniform(0, 1), stats.uniform(2, 1), stats.uniform(4, 1)]
    problem, frame = parts(prior, sktorch.Likelihood(np.sum, [0.0], noise_std=1))
    rng = np.random.default_rng(0)
    found = swaps.plausible(problem.space, frame, np.zeros(3), np.full(3, 0.01), rng)
    assert not len(found[1])


@pytest.mark.parametrize("tolerance", [None, 0.25])
def test_both_labellings_of_like_peaks_are_found(tolerance):
    problem = TRAPS["twins"]()
    sampler = sktorch.Sampler(problem.prior, problem.likelihood, emulator=True, seed=0)
    result = quietly(sampler, tolerance=tolerance)
    assert result.converged and is_right(problem.bias(result.samples))
    assert "a mode for each labelling" in " ".join(result.warnings)
    assert_evidence(result, problem.reference["log_evidence"])


def test_labellings_get_the_weights_that_unlike_priors_give_them():
    def forward(x):
        return np.stack([x.sum(axis=-1), x.prod(axis=-1)], axis=-1)

    first, second = stats.norm(1.5, 1), stats.lognorm(0.8, scale=2)
    likelihood = sktorch.Likelihood(forward, [4.0, 3.0], noise_std=0.002, vectorize=True)
    result = quietly(sktorch.Sampler([first, second], likelihood, emulator=True, seed=0))
    odds = first.pdf(1) * second.pdf(3) / (first.pdf(3) * second.pdf(1))
    share, n = odds / (1 + odds), result.ess.min()
    assert result.converged
    assert (
        abs(np.mean(result.samples[:, 0] < 2) - share) < SIGMAS * (share * (1 - share) / n) ** 0.5
    )


@pytest.mark.parametrize("seed", [1, 3])
def test_a_tail_that_the_emulators_error_would_cut_short_is_learned(seed):
    problem = nist("Rat43")
    sampler = sktorch.Sampler(problem.prior, problem.likelihood, emulator=True, seed=seed)
    result = quietly(sampler, tolerance=0.25)
    assert result.converged and is_right(problem.bias(result.samples))


def nudged(problem, frame, forward, points):
    values, log_prior = problem.space.locate(points, frame)
    fits, noise = problem.score(values, forward(values))
    return Ensemble(points, values, log_prior, fits, forward(values), noise)


def found_pattern(forward, dim, n_outputs, rng):
    likelihood = sktorch.Likelihood(forward, np.zeros(n_outputs), noise_std=1)
    problem, frame = parts([stats.norm()] * dim, likelihood)
    around = 1e-6 * offsets(problem, np.zeros(dim, bool))
    groups = [nudged(problem, frame, forward, x + around) for x in rng.standard_normal((3, dim))]
    return problem, frame, sparsity.pattern(problem, groups)


@seeded
@given(st.integers(0, 10**6), st.floats(0.05, 1))
def test_parameters_that_share_calls_get_the_slopes_that_each_would_alone(seed, density):
    rng = np.random.default_rng(seed)
    matrix = rng.uniform(0.5, 1, (9, 14)) * (rng.random((9, 14)) < density)

    def forward(x):
        return np.sum(np.sin(x)[..., None] * matrix, axis=-2)

    problem, frame, changes = found_pattern(forward, 9, 14, rng)
    point = rng.standard_normal(9)
    trials = point + 1e-7 * offsets(problem, np.zeros(9, bool), changes)
    found = sparsity.slopes(nudged(problem, frame, forward, trials), changes)
    np.testing.assert_allclose(found, np.cos(point)[:, None] * matrix, atol=1e-6)


def test_the_groups_of_a_hierarchy_share_one_call_and_narrow_peaks_do_not():
    def hierarchy(x):
        return x[..., :1] + np.exp(x[..., 1:2]) * x[..., 2:]

    def peaks(x):
        return np.exp(-(((np.linspace(-4, 4, 400) - x[..., None]) / 0.01) ** 2)).sum(axis=-2)

    for forward, dim, n_outputs, calls in (hierarchy, 22, 20, 4), (peaks, 3, 400, 4):
        problem, _, changes = found_pattern(forward, dim, n_outputs, np.random.default_rng(0))
        assert len(offsets(problem, np.zeros(dim, bool), changes)) == calls


@pytest.mark.parametrize(
    ("hits", "gain", "goes_on"), [(1, 0.1, True), (2, 0.1, False), (2, 20, True)]
)
def test_a_slow_ascent_ends_once_two_others_have_met_far_above_it(hits, gain, goes_on):
    best = replace(Ascent.starting(np.zeros(2), np.eye(2)), log_density=0.0, hits=hits).ended()
    slow = Ascent.starting(np.full(2, 9.0), np.eye(2))
    slow = replace(slow, log_density=-100.0, rounds=6, records=list(gain * np.arange(-5, 1) - 100))
    assert bool(len(waves.pruned([best, slow])[1].trials)) == goes_on


@pytest.mark.skipif(not (SHARED / "petab").exists(), reason="needs a third party's model")
def test_precise_data_under_priors_of_many_decades_are_reached_by_ascents():
    problem = petab_model("bruno", SHARED / "petab" / "models")
    sampler = sktorch.Sampler(problem.prior, problem.likelihood, emulator=True, seed=0)
    result = quietly(sampler, tolerance=0.25, max_calls=2500)
    assert result.converged and is_right(problem.bias(result.samples))
