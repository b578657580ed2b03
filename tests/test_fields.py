"""A field's prior, against the Matérn covariance written out in full."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from known import SIGMAS
from scipy import special
from scipy.spatial.distance import cdist

import sktorch


def matern(points, length, nu):
    r = np.sqrt(2 * nu) * cdist(points / length, points / length) + 1e-30
    return 2 ** (1 - nu) / special.gamma(nu) * r**nu * special.kv(nu, r)


def covariance(field):
    root = field._root.times(np.eye(len(field._points)))
    return root.T @ root


@pytest.mark.parametrize(("length", "nu"), [(6, 0.5), ([12, 3], 0.5), (5, 1.5), (4, 0.8)])
def test_a_grid_has_the_stated_correlations(length, nu):
    points = np.indices((36, 28)).reshape(2, -1).T * 1.0
    field = sktorch.GaussianField(points, mean=0, std=1, length=length, smoothness=nu)
    assert np.abs(covariance(field) - matern(points, np.array(length), nu)).max() < 0.02


@given(st.integers(1, 60), st.integers(1, 3), st.sampled_from([0.5, 1.0, 1.5, 2.5]))
def test_scattered_points_are_exact(n, axes, nu):
    points = np.random.default_rng(n).random((n, axes))
    field = sktorch.GaussianField(points, mean=0, std=1, length=0.3, smoothness=nu)
    np.testing.assert_allclose(covariance(field), matern(points, 0.3, nu), atol=1e-7)


@given(st.integers(20, 40), st.integers(20, 40))
def test_the_root_has_its_transpose_and_its_inverse(rows, columns):
    points = np.indices((rows, columns)).reshape(2, -1).T
    root = sktorch.GaussianField(points, mean=0, std=1, length=5)._root
    v, x = np.random.default_rng(0).standard_normal((2, 3, len(points)))
    np.testing.assert_allclose(root.times(v) @ x.T, v @ root.transposed(x).T, rtol=1e-9)
    np.testing.assert_allclose(root.solve(root.times(v)), v, atol=1e-8)


def test_draws_have_each_point_s_mean_and_spread():
    mean, std, n = np.linspace(-3, 3, 50), np.linspace(0.1, 2, 50), 4000
    field = sktorch.GaussianField(np.arange(50), mean=mean, std=std, length=4)
    z = (sktorch.Prior({"k": field}).sample(n, seed=0) - mean) / std
    assert np.abs(z.mean(axis=0)).max() < SIGMAS / n**0.5
    assert np.abs(z.var(axis=0) - 1).max() < SIGMAS * (2 / n) ** 0.5


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"points": [[0, np.nan]]}, "finite"),
        ({"points": np.zeros((2, 50))}, "one row for each point"),
        ({"points": np.zeros(250_001)}, "limit of 250,000"),
        ({"std": 0}, "above 0"),
        ({"mean": [1, 2]}, "one for each point"),
        ({"length": [1, 2, 3]}, "one for each axis"),
        ({"smoothness": -1}, "smoothness"),
    ],
)
def test_bad_arguments_are_named(change, message):
    arguments = {"points": np.eye(5, 2), "mean": 0, "std": 1, "length": 1} | change
    with pytest.raises(ValueError, match=message):
        sktorch.GaussianField(**arguments)
