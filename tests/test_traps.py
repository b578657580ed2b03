"""Tails and modes that are easily lost. ``python -m experiments trust`` has the long battery."""

import numpy as np
import pytest
from known import AFFINE, SIGMAS, assert_evidence, quietly, solve
from scipy import stats

import sktorch
from experiments.problems.benchmark import is_right, load
from experiments.problems.traps import TRAPS
from sktorch._numerics import newton
from sktorch._numerics.topography import local_maxima
from sktorch._tempering import proposals


def run(name, seed=0, **options):
    problem = TRAPS[name](seed)
    sampler = sktorch.Sampler(problem.prior, problem.likelihood, seed=0, **options)
    return problem, quietly(sampler)


@pytest.mark.parametrize("name", ["period", "saturation", "field", "needle"])
def test_our_reference_agrees_with_the_stored_one(name):
    problem, stored = TRAPS[name](), load(name)
    np.testing.assert_allclose(
        problem.forward(stored["check_x"]), stored["check_output"], atol=1e-10
    )
    np.testing.assert_allclose(problem.reference["mean"], stored["mean"], atol=1e-6)
    np.testing.assert_allclose(problem.reference["var"] ** 0.5, stored["sd"], rtol=0.002)


@pytest.mark.parametrize(
    ("name", "seed", "options"),
    [
        ("needle", 0, {}),
        ("needle", 0, {"emulator": True, "search": 4000}),
        ("period", 0, {}),
        ("period", 0, {"emulator": True}),
        ("decays", 1, {"emulator": True}),
        ("groups", 0, {"emulator": True}),
    ],
)
def test_trap_is_right(name, seed, options):
    problem, result = run(name, seed, **options)
    assert result.converged and is_right(problem.bias(result.samples))
    assert_evidence(result, problem.reference["log_evidence"])


@pytest.fixture(scope="module")
def field_by_default():
    return run("field")


def test_default_is_right_beside_the_neck_of_a_scale_parameter(field_by_default):
    problem, result = field_by_default
    assert result.converged and is_right(problem.bias(result.samples))


@pytest.mark.xfail(strict=True, reason="The amplitude's spread is about a tenth too small.")
def test_default_reaches_the_neck_of_a_scale_parameter(field_by_default):
    problem, result = field_by_default
    widths = problem.compared(result.samples).std(axis=0) / problem.reference["var"] ** 0.5
    assert np.all(np.abs(widths - 1) < 0.1)
    assert abs(widths[0] - 1) < 2 / np.sqrt(2 * result.ess[0])


@pytest.mark.xfail(strict=True, reason="A plateau of negligible mass sets the centre's variance.")
def test_weak_line_has_the_full_variance_of_its_centre():
    problem, result = run("line", 1, emulator=True)
    assert is_right(problem.bias(result.samples))


def test_summary_says_how_fine_the_search_was():
    def resolution(search):
        likelihood = sktorch.Likelihood(lambda x: x, [0.0], noise_std=1, vectorize=True)
        result = solve([stats.norm()], likelihood, 100, search=search, preconditioner=AFFINE)
        return float(result.summary().split("a mode under ")[1].split("%")[0])

    assert resolution(0) == pytest.approx(300 / 256, rel=0.05)
    assert resolution(3000) == pytest.approx(300 / 3256, rel=0.05)


def test_an_ensemble_that_cannot_arrive_by_itself_is_brought_there_before_any_misfit_is_claimed():
    class Collapse:
        def move(self, transition, rng):
            return sktorch.Move(latent=1e-3 * transition.latent)

    likelihood = sktorch.Likelihood(lambda x: x, [1, -1, 0.5], noise_std=1e-4, vectorize=True)
    options = {"mover": Collapse(), "kernel": sktorch.TPCNKernel(steps=1), "preconditioner": AFFINE}
    sampler = sktorch.Sampler([stats.norm()] * 3, likelihood, ess_target=0.05, seed=0, **options)
    early = quietly(sampler, callback=lambda status: status.beta == 1)
    assert early.log_likelihood.max() < -100 and "cannot fit" not in " ".join(early.warnings)
    result = quietly(sampler)
    assert result.converged and not result.warnings
    assert np.all(
        np.abs(result.samples.mean(axis=0) - [1, -1, 0.5]) < SIGMAS * 1e-4 / result.ess**0.5
    )


def test_step_caps_let_particles_leave_a_tail_that_the_reference_misses(monkeypatch):
    """At full size a step is an independent draw, which such a particle never accepts."""
    from sktorch._core.ensemble import Ensemble
    from sktorch._core.metropolis import metropolis
    from sktorch._tempering.phases import Level, Proposals

    likelihood = sktorch.Likelihood.from_log_likelihood(np.sum)
    setup = sktorch.Sampler(
        [stats.norm()], likelihood, kernel=sktorch.PCNKernel(), preconditioner=AFFINE
    )._run.setup
    narrow = {"mean": np.zeros(1), "axes": np.eye(1), "scales": np.array([0.5]), "dof": np.inf}
    fits, rng = Proposals({"mean": np.zeros(1)}, references=[narrow] * 4), np.random.default_rng(0)

    def at(points):
        nothing = np.zeros((len(points), 0))
        return Ensemble(
            points, points, -(points[:, 0] ** 2) / 2, 0 * points[:, 0], nothing, nothing
        )

    def acceptance():
        level = Level(at(np.full((4000, 1), 2.5)), 1.0, [])
        points, log_ratio = proposals.kernel_step(setup, level, fits, rng)
        return metropolis(level.particles, at(points), log_ratio, 1.0, rng)[2]

    capped = acceptance()
    monkeypatch.setattr(proposals, "_STEP_CAPS", (1.0,) * 4)
    assert capped > 0.1 > 0.01 > acceptance()


def test_finite_differences_are_exact_for_a_quadratic():
    rng = np.random.default_rng(0)
    slope, root, steps = rng.standard_normal(4), rng.standard_normal((4, 4)), rng.uniform(0.1, 1, 4)
    points = newton.stencil(4) * steps
    gradient, curvature = newton.derivatives(
        points @ slope - np.sum((points @ root) ** 2, 1) / 2, steps
    )
    np.testing.assert_allclose(gradient, slope)
    np.testing.assert_allclose(curvature, root @ root.T)


def test_a_low_hill_is_among_the_hilltops():
    points = np.random.default_rng(0).uniform(-1, 1, (2000, 2))
    heights = np.maximum(
        -np.sum((points + 0.5) ** 2, axis=1), -0.5 - 50 * np.sum((points - 0.6) ** 2, axis=1)
    )
    np.testing.assert_allclose(
        points[local_maxima(points, heights, 2)], [[-0.5] * 2, [0.6] * 2], atol=0.05
    )


@pytest.mark.parametrize(("name", "seed"), [("groups", 2), ("hierarchy", 1)])
def test_a_hierarchy_keeps_its_plateau_toward_zero_spread(name, seed):
    """In the first, 3% of the mass there holds over half of the spread's variance."""
    problem = TRAPS[name](seed)
    sampler = sktorch.Sampler(problem.prior, problem.likelihood, emulator=True, seed=seed)
    result = quietly(sampler, tolerance=0.25)
    assert result.converged and is_right(problem.bias(result.samples))
