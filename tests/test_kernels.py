"""The emulator's kernels, its error and its model of failure, on targets with exact answers."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from known import SIGMAS, assert_moments
from scipy import stats

from sktorch._emulation.errors import PredictiveError
from sktorch._emulation.feasibility import fit_feasibility
from sktorch._emulation.kernels import dynamics, hmc, lifted
from sktorch._emulation.samplers import chains
from sktorch._emulation.umbrella import Umbrella
from sktorch._numerics.chains import effective_size
from sktorch._numerics.multivariate_t import MultivariateT
from sktorch._numerics.weights import pareto_shape


class Ridge:
    """u1 = sin(waves u0) to within ``noise``, under a standard normal u0."""

    def __init__(self, noise, waves):
        self.noise, self.waves = noise, waves

    def offsets(self, u):
        return (u[:, 1] - np.sin(self.waves * u[:, 0])) / self.noise

    def draw(self, n, rng):
        first, second = rng.standard_normal((2, n))
        return np.c_[first, np.sin(self.waves * first) + self.noise * second]

    def log_density(self, u, beta, floor=None):
        return -(u[:, 0] ** 2 + self.offsets(u) ** 2) / 2

    def graph(self, u, directions):
        slopes = np.c_[-self.waves * np.cos(self.waves * u[:, 0]), np.ones(len(u))] / self.noise
        return self.offsets(u)[:, None], slopes[:, None]

    def gradient(self, u, beta):
        return -u * [1, 0] - self.offsets(u)[:, None] * self.graph(u, None)[1][:, 0]


@np.errstate(all="ignore")
def walked(ridge, size, trajectories, n=20_000):
    rng = np.random.default_rng(0)
    start = points = ridge.draw(n, rng)
    lift = lifted.fit_lift(ridge, np.eye(1), np.eye(2), points)
    value, sizes = ridge.log_density(points, 1), np.full((n, 1), size)
    for _ in range(trajectories):
        points, value, _ = lifted.trajectory(ridge, points, value, 1, lift, sizes, 3, rng, True)
    return start, points


def assert_invariant(ridge, points):
    """The phase along the wave is what an irreversible step would bias."""
    phase = np.cos(2 * ridge.waves * points[:, 0]) - np.exp(-2 * ridge.waves**2)
    assert_moments(np.c_[points[:, 0], ridge.offsets(points)], 0, 1, len(points))
    assert abs(phase.mean()) < SIGMAS * phase.std() / len(points) ** 0.5


@pytest.mark.parametrize("noise", [1e-1, 1e-5])
def test_lifted_steps_keep_a_curved_ridge_and_cross_it_however_thin(noise):
    ridge = Ridge(noise, 1.0)
    start, points = walked(ridge, 0.5, 8)
    assert_invariant(ridge, points)
    assert np.corrcoef(start[:, 0], points[:, 0])[0, 1] < 0.2


def test_plain_steps_do_not_cross_that_ridge():
    ridge, rng = Ridge(1e-5, 1.0), np.random.default_rng(0)
    start = ridge.draw(1000, rng)
    value, sizes = ridge.log_density(start, 1), np.full((1000, 1), 1e-5)
    points, _, moved = hmc.trajectory(ridge, start, value, 1, np.eye(2), sizes, 48, rng)
    assert moved.mean() > 0.5 and np.abs(points - start).max() < 0.01


def test_long_lifted_steps_are_exact_only_with_the_reverse_check(monkeypatch):
    ridge = Ridge(1e-2, 4.0)
    assert_invariant(ridge, walked(ridge, 0.7, 20)[1])
    monkeypatch.setattr(lifted, "_returns", lambda *arguments: True)
    with pytest.raises(AssertionError):
        assert_invariant(ridge, walked(ridge, 0.7, 20)[1])


class UnitNoise:
    def value(self, points, z):
        return -np.sum(z**2, axis=1) / 2

    def gradients(self, points, z):
        return 0.0, -z


@given(st.integers(0, 10**6), st.floats(1e-3, 1e3))
def test_error_is_exactly_added_noise(seed, typical):
    rng = np.random.default_rng(seed)
    errors, z, anchor = rng.standard_normal((7, 4)), rng.standard_normal((5, 4)), rng.random(4)
    error = PredictiveError.of(errors, typical, np.ones(4), anchor, -anchor)
    cov = error.axes / error.kept @ error.axes.T
    added = (cov - np.eye(4)) / (errors.T @ errors)
    np.testing.assert_allclose(added, added[0, 0], rtol=1e-4)
    expected = stats.multivariate_normal(cov=cov).logpdf(z)
    assert np.ptp(error.value(UnitNoise(), z, z) - expected) < 1e-8
    by_z = error.gradients(UnitNoise(), z, z)[1]
    np.testing.assert_allclose(by_z, -np.linalg.solve(cov, z.T).T, atol=1e-8)


def test_a_corner_of_two_edges_is_learned_among_idle_parameters():
    rng = np.random.default_rng(0)
    seen, fresh = rng.standard_normal((400, 10)), rng.standard_normal((4000, 10))

    def works(x):
        return (x[:, 0] + x[:, 1] > -0.5) & (x[:, 4] < 1)

    edge = fit_feasibility(seen[works(seen)], seen[~works(seen)], seen, rng)
    assert np.mean((edge.log_probability(fresh) > np.log(0.5)) == works(fresh)) > 0.97
    slopes = [
        edge.log_probability(fresh + h) - edge.log_probability(fresh - h) for h in 1e-6 * np.eye(10)
    ]
    np.testing.assert_allclose(edge.gradient(fresh), np.transpose(slopes) / 2e-6, atol=1e-4)


def test_failures_at_random_leave_the_density_level():
    rng = np.random.default_rng(0)
    points, works = rng.standard_normal((600, 3)), rng.random(600) < 0.8
    chance = np.exp(
        fit_feasibility(points[works], points[~works], points, rng).log_probability(points)
    )
    assert chance.mean() == pytest.approx(works.mean(), abs=0.01)
    assert np.ptp(np.quantile(chance, [0.05, 0.95])) < 0.1


@pytest.mark.parametrize("shape", [0.2, 0.9])
def test_pareto_shape_of_known_weights(shape):
    weights = stats.genpareto(shape).rvs(40_000, random_state=0)
    assert pareto_shape(np.log(weights)) == pytest.approx(
        shape, abs=SIGMAS * (1 + shape) / 600**0.5
    )


def test_a_stratified_choice_is_unbiased_and_steadier_in_a_heavy_tail():
    rng = np.random.default_rng(0)
    pool = rng.standard_t(5, (4000, 3))
    choices = (chains.stratified(pool, np.ones(4000), 400, rng) for _ in range(400))
    squares = np.array([np.mean(choice**2, axis=0) for choice in choices])
    error = squares.std(axis=0) / 400**0.5
    assert np.all(np.abs(squares.mean(axis=0) - np.mean(pool**2, axis=0)) < SIGMAS * error)
    assert np.all(squares.std(axis=0) < 0.8 * np.std(pool**2, axis=0) / 400**0.5)


def test_a_stratified_choice_undoes_an_umbrella_and_takes_no_draw_twice():
    rng = np.random.default_rng(0)
    pool = 2 * rng.standard_normal((40_000, 1))
    chosen = chains.stratified(pool, np.exp(-3 / 8 * pool[:, 0] ** 2), 10**6, rng)
    assert len(np.unique(chosen)) == len(chosen) > 19_000
    assert_moments(chosen, 0, 1, len(chosen))


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(1, 40))
def test_an_umbrella_has_its_gradient_and_leaves_the_bulk_at_least_half(seed, dim):
    rng = np.random.default_rng(seed)
    draws = rng.standard_t(3, (500, dim))
    umbrella = Umbrella.over(draws, np.arange(dim) != 1)
    assert 1 <= np.exp(umbrella.log_tilt(draws)).mean() <= 2
    step = 1e-6 * rng.standard_normal(dim)
    rise = umbrella.log_tilt(draws + step) - umbrella.log_tilt(draws - step)
    np.testing.assert_allclose(umbrella.gradient(draws) @ step, rise / 2, atol=1e-12, rtol=1e-5)


def test_the_effective_size_of_weighted_draws_gives_the_error_of_their_mean():
    repeats = 400
    draws = 1.5 * np.random.default_rng(0).standard_normal((8, 128, repeats))
    weights = np.exp(-(1 - 1 / 1.5**2) * draws**2 / 2)
    means = np.sum(weights * draws, axis=(0, 1)) / weights.sum(axis=(0, 1))
    sizes = [effective_size(draws[..., [k]], weights[..., k])[0] for k in range(repeats)]
    assert abs(np.mean(means**2 * sizes) - 1) < SIGMAS * (2 / repeats) ** 0.5


def test_many_jumps_at_once_keep_their_target():
    ridge, rng = Ridge(0.5, 1.0), np.random.default_rng(0)
    start = ridge.draw(20_000, rng)
    proposal = MultivariateT(np.ones(2), np.eye(2), np.full(2, 1.5), 4.0)
    points, value = dynamics.jump(ridge, start, ridge.log_density(start, 1), 1, proposal, rng, 6)
    assert np.any(points != start, axis=1).mean() > 0.5
    np.testing.assert_allclose(value, ridge.log_density(points, 1))
    assert_invariant(ridge, points)
