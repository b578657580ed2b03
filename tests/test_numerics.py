import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from known import SIGMAS, Linear, assert_moments
from scipy import stats

from sktorch._numerics.angles import rotate
from sktorch._numerics.bridge import log_normalizer
from sktorch._numerics.chains import drifting, effective_size
from sktorch._numerics.kalman import kalman_update
from sktorch._numerics.mixture import Mixture, find_clusters, fit_mixture
from sktorch._numerics.multivariate_t import MultivariateT, fit_gaussian, fit_student
from sktorch._numerics.outliers import wild
from sktorch._numerics.regression import sparse_regression
from sktorch._numerics.weights import effective_fraction, next_beta, normalized, systematic

seeds = st.integers(0, 2**32)


@given(seeds, st.floats(1, 250), st.floats(0.1, 0.9))
def test_next_beta_hits_the_target_at_any_scale(seed, exponent, target):
    log_likelihood = -(10**exponent) * np.random.default_rng(seed).chisquare(2, 200)
    beta = next_beta(log_likelihood, 0.0, target)
    fraction = effective_fraction(beta * (log_likelihood - log_likelihood.max()))
    assert fraction == pytest.approx(target, rel=1e-6) or (beta == 1 and fraction > target)


@given(seeds, st.integers(1, 300))
def test_systematic_counts_are_within_one_of_their_expectation(seed, n):
    rng = np.random.default_rng(seed)
    log_weights = np.r_[-np.inf, 3 * rng.standard_normal(20), -np.inf]
    counts = np.bincount(systematic(log_weights, rng, n), minlength=22)
    assert np.all(np.abs(counts - n * normalized(log_weights)) < 1 + 1e-9)
    assert counts[0] == counts[-1] == 0


def test_kalman_step_matches_the_linear_gaussian_answer():
    problem, rng, n = Linear(noise=1.5), np.random.default_rng(0), 40_000
    points = rng.standard_normal((n, 3))
    moved = kalman_update(points, (problem.forward(points) - problem.data) / problem.noise, rng)
    # The gain is estimated too, which at most doubles the variance of the moments here.
    assert_moments(moved, problem.mean, problem.var, n / 2)


@pytest.mark.parametrize("n_data", [5, 40])
def test_kalman_step_is_the_textbook_formula_in_either_space(n_data):
    rng = np.random.default_rng(0)
    points, residuals = rng.normal(size=(12, 3)), rng.normal(size=(12, n_data))
    cov = np.cov(points, residuals, rowvar=False)
    misfit = residuals + np.random.default_rng(1).standard_normal(residuals.shape)
    expected = points - misfit @ np.linalg.solve(cov[3:, 3:] + np.eye(n_data), cov[3:, :3])
    np.testing.assert_allclose(kalman_update(points, residuals, np.random.default_rng(1)), expected)


def test_student_fit_recovers_its_parameters():
    truth = stats.multivariate_t([1, -2], [[2, 0.8], [0.8, 1]], df=5, seed=0)
    points = truth.rvs(40_000)
    fit = fit_student(points, regularize=False)
    assert fit.dof == pytest.approx(5, abs=0.5)
    assert 0 <= np.mean(truth.logpdf(points) - fit.log_density(points)) + 1e-3 < 2e-3


@given(seeds, st.floats(3, 100))
def test_ellipse_density_is_scipys(seed, dof):
    rng = np.random.default_rng(seed)
    axes = np.linalg.qr(rng.normal(size=(3, 3)))[0]
    ellipse = MultivariateT(rng.normal(size=3), axes, rng.uniform(0.3, 3, 3), dof)
    points = ellipse.draw(5, rng)
    truth = stats.multivariate_t(ellipse.mean, axes * ellipse.scales**2 @ axes.T, dof)
    np.testing.assert_allclose(ellipse.log_density(points), truth.logpdf(points))


def test_fit_survives_duplicates_and_extreme_shapes():
    rng = np.random.default_rng(0)
    fit = fit_student(np.repeat(rng.normal(size=(4, 6)), 25, axis=0))
    assert fit.dof >= 3 and np.isfinite(fit.log_density(rng.normal(size=(3, 6)))).all()
    thin = rng.normal(size=(4000, 2)) * [1, 1e-11] @ np.linalg.qr(rng.normal(size=(2, 2)))[0]
    np.testing.assert_allclose(fit_gaussian(thin).scales, [1, 1e-11], rtol=SIGMAS / np.sqrt(8000))


@given(seeds)
def test_fit_does_not_collapse_onto_resampled_copies(seed):
    rng = np.random.default_rng(seed)
    points = np.repeat(rng.standard_normal((60, 40)), [6] * 10 + [1] * 50, axis=0)
    gaussian, student = (fit(points, regularize=False) for fit in (fit_gaussian, fit_student))
    assert np.all(student.scales > gaussian.scales / 2)


def test_regularized_fit_undoes_the_spread_of_sample_eigenvalues():
    points = np.random.default_rng(0).standard_normal((200, 100))
    assert fit_gaussian(points, regularize=False).scales.min() < 0.4
    assert fit_gaussian(points).scales.min() > 0.8


def test_mixture_finds_separate_modes_and_no_others():
    rng = np.random.default_rng(0)
    points = rng.standard_normal((1, 1000, 5))
    for single in (points, np.exp(points), rng.uniform(size=points.shape)):
        assert len(find_clusters(single)) == 1
    points[0, :200] += 8
    assert sorted(fit_mixture(points).weights) == pytest.approx([0.2, 0.8])


def test_steps_within_overlapping_components_keep_the_mixture():
    rng, n = np.random.default_rng(0), 50_000
    wide, narrow = (MultivariateT(np.full(1, at), np.eye(1), np.full(1, at), 5) for at in (1, 0.2))
    mixture = Mixture(np.array([0.7, 0.3]), [wide, narrow])
    points = start = mixture.draw(n, rng)
    for _ in range(10):
        points = mixture.step(points, rng.random((n, 1)), rng)
    levels = 0.7 * stats.t(5, 1, 1).cdf(points[:, 0]) + 0.3 * stats.t(5, 0.2, 0.2).cdf(points[:, 0])
    assert stats.kstest(levels, "uniform").pvalue > 1e-4
    assert np.corrcoef(start[:, 0], points[:, 0])[0, 1] < 0.5


@pytest.mark.parametrize("correlation", [0.0, 0.8, 0.99])
def test_effective_size_predicts_the_error_of_the_mean(correlation):
    rng, steps, columns = np.random.default_rng(0), 16, 400
    draws = [rng.standard_normal((64, columns))]
    for _ in range(steps - 1):
        draws.append(
            correlation * draws[-1] + np.sqrt(1 - correlation**2) * rng.normal(size=(64, columns))
        )
    draws = np.stack(draws)
    scores = draws.mean(axis=(0, 1)) ** 2 * effective_size(draws)
    assert scores.mean() == pytest.approx(1, abs=SIGMAS * np.sqrt(2 / columns))


def test_drift_is_found_only_where_there_is_one():
    draws = np.random.default_rng(0).standard_normal((20, 200, 5))
    draws[:, :, 3] += np.linspace(0, 0.6, 20)[:, None]
    assert drifting(draws).tolist() == [False, False, False, True, False]


def test_evidence_errors_cover_the_truth():
    rng, target, proposal = np.random.default_rng(0), stats.gamma(4), stats.t(5, 3.5, 2.5)

    def log_ratio(x):
        return target.logpdf(x) + 7 - proposal.logpdf(x)

    scores = []
    for _ in range(100):
        chains, draws = target.rvs((4, 50), random_state=rng), proposal.rvs(300, random_state=rng)
        estimate, error = log_normalizer(log_ratio(chains), log_ratio(draws))
        scores.append((estimate - 7) / error)
    assert 0.5 < np.sqrt(np.mean(np.square(scores))) < 1 + SIGMAS / np.sqrt(200)


def test_no_evidence_is_claimed_without_overlap():
    rng = np.random.default_rng(0)
    assert np.isnan(log_normalizer(rng.normal(60, 5, (4, 50)), rng.normal(-60, 5, 200))).all()


@pytest.mark.parametrize("at_target", [1e200, -1e200, np.inf, np.nan])
def test_no_evidence_is_claimed_from_a_degenerate_density(at_target):
    assert np.isnan(log_normalizer(np.full((4, 50), at_target), np.full(200, -1e250))).all()


def test_sparse_regression_keeps_signal_and_drops_noise():
    rng = np.random.default_rng(0)
    features, truth = rng.normal(size=(800, 30)), np.zeros((30, 2))
    truth[4, 0] = 2
    targets = features @ truth + 0.1 * rng.normal(size=(800, 2))
    found = sparse_regression(features, targets, np.ones((30, 2), bool), np.ones(30, int))
    np.testing.assert_allclose(found, truth, atol=SIGMAS * 0.1 / np.sqrt(800))
    assert np.count_nonzero(found) == 1


@given(st.floats(-4, 4), st.floats(-2, 2))
def test_rotation_is_undone_by_its_opposite(u, turn):
    points, turns = np.array([[u, u]]), np.array([turn, 0])
    np.testing.assert_allclose(rotate(rotate(points, turns), -turns), points, atol=1e-6)


def test_a_flux_that_is_mostly_zero_is_not_wild_where_a_code_is():
    flux = np.r_[np.zeros(30), 1e-12, np.geomspace(1e-4, 1, 16), 1e30]
    assert wild(flux[:, None])[:, 0].tolist() == (flux == 1e30).tolist()
