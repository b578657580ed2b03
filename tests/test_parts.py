"""Contracts that every kernel, mover and preconditioner must meet."""

import numpy as np
import pytest
import torch
from known import AFFINE, Curved, assert_moments, assert_posterior, solve
from nflows.transforms.splines import rational_quadratic_spline
from scipy import stats

import sktorch
from sktorch._core.ensemble import Ensemble
from sktorch._core.metropolis import metropolis
from sktorch._parts.flow import splines
from sktorch._parts.flow.rational_quadratic import spline
from sktorch._tempering.phases import Level, Proposals
from sktorch._tempering.proposals import kernel_step

FLOW = sktorch.FlowPreconditioner(device="cpu")
KERNELS = [sktorch.TPCNKernel(), sktorch.PCNKernel()]
needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")


def awkward(n, rng):
    """Skewed, bent and split in two, so that every kind of layer has work to do."""
    a, b, c = rng.standard_normal((3, n))
    return np.column_stack([a, a**2 + 0.3 * b, c / 3 + rng.choice([-1.5, 1], n)])


@pytest.fixture(scope="module")
def learned():
    rng = np.random.default_rng(0)
    learned = FLOW.fit(awkward(3000, rng)[None], rng)
    assert learned["polynomials"] and "splines" in learned
    return learned


@pytest.mark.parametrize("part", [AFFINE, FLOW])
def test_transform_inverts_and_its_jacobian_is_right(part, learned):
    transform, points = part.transform(learned), 1.5 * awkward(40, np.random.default_rng(1))
    latent, log_det = transform.forward(points)
    back, inverse_log_det = transform.inverse(latent)
    np.testing.assert_allclose(back, points, atol=1e-7)
    np.testing.assert_allclose(inverse_log_det, -log_det, atol=1e-6)
    slopes = [
        (transform.forward(points + h)[0] - transform.forward(points - h)[0]) / 2e-6
        for h in 1e-6 * np.eye(3)
    ]
    np.testing.assert_allclose(np.linalg.slogdet(np.stack(slopes, 1))[1], log_det, atol=1e-4)


def test_spline_jacobians_match_autograd(learned):
    points = torch.tensor(2 * np.random.default_rng(1).standard_normal((6, 3)))
    for layer in learned["splines"]["layers"]:
        module = splines.build(layer, torch.float64, torch.device("cpu"))
        for apply in (module, module.inverse):
            jacobian = torch.autograd.functional.jacobian(lambda x, f=apply: f(x)[0].sum(0), points)
            expected = torch.linalg.slogdet(jacobian.transpose(0, 1))[1]
            torch.testing.assert_close(apply(points)[1], expected)


def test_polynomials_invert_with_several_drivers_and_products():
    rng = np.random.default_rng(0)
    points = rng.standard_normal((4000, 6))
    points[:, 4] = points[:, 0] * points[:, 2] + 0.1 * points[:, 4]
    points[:, 5] *= np.exp(points[:, 1] / 2)
    learned = FLOW.fit(points[None], rng)
    assert learned["gain"] > 2  # of the 2.55 nats that a Gaussian loses here
    transform = FLOW.transform(learned)
    np.testing.assert_allclose(
        transform.inverse(transform.forward(points)[0])[0], points, atol=1e-6
    )


def test_splines_start_at_the_identity():
    points = torch.linspace(-5, 5, 30, dtype=torch.float64).reshape(10, 3)
    for layer in splines.new_layers(3, np.random.default_rng(0)):
        torch.testing.assert_close(
            splines.build(layer, points.dtype, points.device)(points)[0], points
        )


@pytest.mark.parametrize("inverse", [False, True])
def test_our_spline_is_that_of_nflows(inverse):
    generator = torch.Generator().manual_seed(0)
    inputs = 6.9 * torch.rand(500, 2, generator=generator, dtype=torch.float64) - 3.45
    raw = 2 * torch.randn(500, 2, 23, generator=generator, dtype=torch.float64)
    slopes = torch.nn.functional.pad(raw[..., 16:], (1, 1)) + np.log(np.expm1(1 - 1e-3))
    theirs = rational_quadratic_spline(
        inputs, raw[..., :8], raw[..., 8:16], slopes, inverse, *(-3.5, 3.5) * 2
    )
    torch.testing.assert_close(spline(inputs, raw, inverse), theirs)


def test_one_bad_row_spoils_no_other(learned):
    transform, latent = (
        FLOW.transform(learned),
        np.array([[0.1, 1, 0], [np.nan, 0, 0], [50, 50, 50]]),
    )
    with np.errstate(all="ignore"):
        points = transform.inverse(latent)[0]
    assert np.isnan(points[1]).any()
    np.testing.assert_allclose(points[0], transform.inverse(latent[:1])[0][0])


def test_flow_stays_the_identity_on_a_gaussian():
    rng = np.random.default_rng(0)
    learned = FLOW.fit(rng.standard_normal((4, 500, 30)), rng)
    assert learned["gain"] == 0 and not learned["polynomials"] and "splines" not in learned


def test_flow_makes_no_tensor_on_the_default_device(learned):
    rng = np.random.default_rng(0)
    points = awkward(3000, rng)
    with torch.device("meta"):
        again = FLOW.fit(points[None], rng)
        latent = FLOW.transform(again).inverse(points)[0]
    np.testing.assert_array_equal(latent, FLOW.transform(learned).inverse(points)[0])


@needs_cuda
def test_flow_trained_on_cuda_runs_alike_on_the_cpu():
    rng, flow = np.random.default_rng(0), sktorch.FlowPreconditioner(device="cuda")
    points = awkward(3000, rng)
    learned = flow.fit(points[None], rng)
    assert "splines" in learned
    on_cuda, on_cpu = (part.transform(learned).forward(points)[0] for part in (flow, FLOW))
    np.testing.assert_allclose(on_cuda, on_cpu, atol=1e-8)


@pytest.mark.parametrize("part", [sktorch.FlowPreconditioner, sktorch.Emulator])
@pytest.mark.parametrize("device", ["cuda:99", "abacus"])
def test_missing_device_is_a_clear_error(part, device):
    with pytest.raises(ValueError, match=f"'{device}' is not available"):
        part(device=device)


def test_flow_that_fails_to_train_falls_back_and_says_so(monkeypatch):
    monkeypatch.setattr(splines, "_RATE", float("inf"))
    likelihood = sktorch.Likelihood(np.square, [1.0], noise_std=0.3, vectorize=True)
    result = solve([stats.norm()], likelihood)
    assert any("failed to train" in warning for warning in result.warnings)
    assert result.converged


@pytest.mark.parametrize("part", [AFFINE, FLOW], ids=["affine", "flow"])
@pytest.mark.parametrize("kernel", KERNELS, ids=["tpcn", "pcn"])
def test_kernel_leaves_a_skewed_heavy_tailed_target_invariant(kernel, part, learned):
    """The reference and the flow are fitted to another density, so every ratio has to be right."""
    target, n, rng = stats.jf_skew_t(5, 2.5, scale=0.7), 20_000, np.random.default_rng(0)
    likelihood = sktorch.Likelihood.from_log_likelihood(
        lambda x: np.sum(target.logpdf(x) - stats.norm.logpdf(x), axis=1), vectorize=True
    )
    run = sktorch.Sampler([stats.norm()] * 3, likelihood, kernel=kernel, preconditioner=part)._run
    setup, start = run.setup, target.rvs((n, 3), random_state=rng)

    def evaluated(points):
        values, log_prior = setup.problem.space.locate(points, run.state.frame)
        nothing = np.zeros((n, 0))
        return Ensemble(points, values, log_prior, likelihood._forward(values), nothing, nothing)

    reference = kernel.fit(stats.t(4, scale=1.3).rvs((2000, 3), random_state=rng))
    particles, proposals = evaluated(start), Proposals(learned, references=[reference])
    for _ in range(15):
        points, log_ratio = kernel_step(setup, Level(particles, 1.0, [], 0.5), proposals, rng)
        particles = metropolis(particles, evaluated(points), log_ratio, 1.0, rng)[0]
    assert np.mean(particles.values != start) > 0.6
    assert_moments(target.cdf(particles.values), 1 / 2, 1 / 12, n, kurtosis=1.8)


@pytest.mark.parametrize("part", [AFFINE, FLOW], ids=["affine", "flow"])
@pytest.mark.parametrize("kernel", KERNELS, ids=["tpcn", "pcn"])
@pytest.mark.parametrize(
    "mover", [sktorch.EKIMover(min_linearity=0), sktorch.SystematicResampler()], ids=["eki", "smc"]
)
def test_every_combination_recovers_a_known_posterior(mover, kernel, part):
    result = solve(
        Curved.prior, Curved.likelihood(), 2000, mover=mover, kernel=kernel, preconditioner=part
    )
    assert_posterior(result, Curved.truth())
    expected = "kalman" if isinstance(mover, sktorch.EKIMover) else "resample"
    assert {row["move"] for row in result.history if "move" in row} == {expected}


def test_users_own_parts_work():
    class RandomWalk:
        def fit(self, latent):
            return {"spread": latent.std(axis=0)}

        def propose(self, reference, latent, step_size, rng):
            step = 2 * step_size * reference["spread"] * rng.standard_normal(latent.shape)
            return latent + step, np.zeros(len(latent))

    class StandStill:
        def move(self, transition, rng):
            return sktorch.Move(parents=np.arange(len(transition.latent)))

    result = solve(
        Curved.prior,
        Curved.likelihood(),
        kernel=RandomWalk(),
        mover=StandStill(),
        preconditioner=AFFINE,
    )
    assert_posterior(result, Curved.truth())
