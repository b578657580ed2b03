"""The checks behind ``converged``, on draws made to order."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

import sktorch
from sktorch._diagnostics.chain import Chain
from sktorch._diagnostics.checks import checked, failed, left_behind, unsettled_evidence
from sktorch._numerics.mixture import Mixture
from sktorch._numerics.multivariate_t import MultivariateT


@pytest.mark.parametrize("crossing", [True, False])
def test_particles_that_mix_only_within_their_modes_are_doubted(crossing):
    rng, steps, n = np.random.default_rng(0), 32, 1000
    points = rng.standard_normal((steps, n, 20))
    # No one parameter says much about the mode, but together they leave a wide gap.
    points += 1.5 * (rng.random((steps if crossing else 1, n, 1)) < 0.1)
    draws = [
        SimpleNamespace(
            points=p, log_prior=-0.5 * np.sum(p**2, axis=1), log_likelihood=rng.standard_normal(n)
        )
        for p in points
    ]
    chain = Chain(np.full(n, steps), mixing=2, steps=steps, kept_steps=[1], draws=draws)
    chain = checked(chain, sktorch.Prior([stats.norm()] * 20)._space)
    assert chain.ess.min() > 2 * n
    assert any("seldom cross" in doubt for doubt in chain.failed_checks) != crossing


def verdict(points, modes=None, stuck=0):
    steps, n, dim = points.shape
    heights = np.random.default_rng(1).standard_normal((steps, n))
    draws = [
        SimpleNamespace(points=p, values=p, log_prior=-0.5 * np.sum(p**2, axis=1), log_likelihood=h)
        for p, h in zip(points, heights, strict=True)
    ]
    last_moved = np.where(np.arange(n) < stuck, 0, steps)
    chain = Chain(last_moved, mixing=2, steps=steps, kept_steps=[1], draws=draws)
    return checked(chain, sktorch.Prior([stats.norm()] * dim)._space, modes)


def independent(dim=2):
    return np.random.default_rng(0).standard_normal((16, 500, dim))


def test_independent_draws_raise_no_doubt():
    assert not verdict(independent()).failed_checks


def test_a_drifting_spread_is_named():
    points = independent()
    points[:, :, 1] *= np.linspace(0.8, 1.2, 16)[:, None]
    assert [d for d in verdict(points).failed_checks if "spread of x1" in d]


def test_a_few_particles_that_stand_still_are_noticed():
    (doubt,) = verdict(independent(), stuck=50).failed_checks
    assert "10% of the particles are stuck" in doubt


def test_a_heavy_tail_needs_more_draws_and_is_named():
    points = independent()
    points[:, :, 1] *= np.exp(np.random.default_rng(2).standard_normal((16, 500)) / 1.5)
    chain = verdict(points)
    assert chain.ess[1] < 4000 < chain.ess[0] and "for b." in failed(chain, 4000, ["a", "b"])[0]


def test_a_found_mode_within_the_bulk_must_mix_too():
    """It leaves no gap, so only the search knows of it."""
    points, centre = independent(), np.array([0.5, 0.5])
    points[:, :20] = centre + 0.01 * points[:, :20]
    parts = [
        MultivariateT(np.zeros(2), np.eye(2), np.ones(2)),
        MultivariateT(centre, np.eye(2), np.full(2, 0.01)),
    ]
    assert not verdict(points).failed_checks
    assert (
        "seldom cross" in verdict(points, Mixture(np.array([0.96, 0.04]), parts)).failed_checks[0]
    )


def test_one_far_better_call_is_reason_to_doubt_draws_that_look_fine():
    chain = verdict(independent())
    assert not left_behind(chain, 8.0) and "wrong mode" in left_behind(chain, 80.0)[0]


def test_evidence_estimates_that_disagree_are_a_doubt_and_absent_ones_are_not():
    assert [bool(unsettled_evidence(error)) for error in (0.1, np.nan, 1.6)] == [False, False, True]
