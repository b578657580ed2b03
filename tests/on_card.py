"""Whole runs on the simulated card. ``test_gpu.py`` runs this file in a process of its own."""

import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor
from unittest import mock

import numpy as np
import pytest
import simulated_card as card
import torch
from known import (
    AFFINE,
    Curved,
    Linear,
    assert_identical,
    assert_moments,
    assert_posterior,
    quietly,
)
from scipy import stats
from test_large import Blurred, with_forecasts
from torch.distributions import Normal

import sktorch
from experiments import gpu
from sktorch._emulation.learners import gaussian_process
from sktorch._parts import devices
from sktorch._parts.flow import splines

pytestmark = pytest.mark.filterwarnings("ignore:.*data are missing")


@pytest.fixture(autouse=True)
def clean_card():
    for record in card.counts, card.uploads, card.hooks:
        record.clear()


def assert_ran_on_the_card(result):
    """A stray tensor is taken for a fault of the device, so its step would pass on the CPU."""
    assert not [w for w in result.warnings if "device failed" in w or "failed to train" in w]
    assert card.counts["operations"] > 1000


def squared(device, **options):
    """Two modes, for which the flow needs its splines."""
    likelihood = sktorch.Likelihood(np.square, [1.0], noise_std=0.3, vectorize=True)
    flow = sktorch.FlowPreconditioner(device=device, training_steps=20)
    return sktorch.Sampler([stats.norm()], likelihood, preconditioner=flow, seed=0, **options)


def curved(device, likelihood=None, **options):
    options = {"emulator": sktorch.Emulator(device=device), "preconditioner": AFFINE} | options
    return sktorch.Sampler(Curved.prior, likelihood or Curved.likelihood(), seed=0, **options)


# This one is first, since the card belongs to the first process that touches it.
def test_the_card_is_left_for_a_model_in_forked_workers():
    problem = Linear()

    def forward(x):
        return (torch.tensor(x, device="sim") @ torch.tensor(problem.matrix.T, device="sim")).cpu()

    flow = sktorch.FlowPreconditioner(device="sim")
    sktorch.Emulator(device="sim")
    with ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as pool:
        result = quietly(problem.sampler(forward, preconditioner=flow, pool=pool), max_calls=32)
    assert (result.n_calls, result.n_failed, card.counts["operations"]) == (32, 0, 0)


def test_the_flow_gives_what_the_cpu_gives():
    result = quietly(squared("sim"), n_effective=100)
    assert_ran_on_the_card(result)
    assert result.converged
    assert_identical(result, quietly(squared("cpu"), n_effective=100))


def test_training_the_flow_waits_once_in_ten_steps():
    rng = np.random.default_rng(0)
    white = rng.uniform(-1.7, 1.7, (2000, 3))
    steps = []
    with mock.patch.object(
        splines, "heartbeat", side_effect=lambda: steps.append(card.counts["bytes"])
    ):
        assert splines.train(white, 45, "sim", rng)["gain"] > 0.2
    assert 0 < 10 * card.counts["waits"] <= len(steps)
    assert len(set(steps)) == 1  # an upload would be a wait too


def test_the_gaussian_process_gives_the_posterior():
    result = quietly(curved("sim", emulator=sktorch.Emulator(device="sim")), n_effective=100)
    assert_ran_on_the_card(result)
    assert {row["learner"] for row in result.history if "learner" in row} == {"gaussian process"}
    assert_posterior(result, Curved.truth())


def test_a_gaussian_process_uploads_its_calls_once():
    rng, emulator = np.random.default_rng(0), sktorch.Emulator(device="sim")
    points = rng.standard_normal((100, 2))
    learned = emulator.fit(points, Curved.forward(points), np.ones((100, 3)), None, rng)
    before = card.counts["bytes"]
    process = emulator.predictor(learned)
    process(points[:1]), process.variance(points[:1]), process.errors
    assert card.counts["bytes"] - before < points.nbytes / 4


@pytest.mark.parametrize("goal", [{"tolerance": 0.1}, {"n_effective": 30}], ids=str)
def test_a_field_gives_what_the_cpu_gives_and_uploads_no_matrix_twice(goal):
    problem = Blurred()
    result, on_cpu = (
        quietly(problem.sampler(emulator=sktorch.Emulator(device=device)), **goal)
        for device in ("sim", "cpu")
    )
    assert_ran_on_the_card(result)
    assert_identical(result, on_cpu)
    truth = problem.exact()
    assert_moments(with_forecasts(result), truth.mean, truth.var, result.ess.min())
    # A vector has at most one value for each call.
    matrices = [count for (size, _), count in card.uploads.items() if size > result.n_calls]
    assert matrices and max(matrices) == 1


def test_a_planted_stray_tensor_fails_these_tests(monkeypatch):
    gram = gaussian_process._gram
    monkeypatch.setattr(
        gaussian_process, "_gram", lambda logs, x, slack: gram(logs, x, slack.cpu())
    )
    result = quietly(curved("sim"), max_calls=100)
    with pytest.raises(AssertionError, match="device failed"):
        assert_ran_on_the_card(result)


@pytest.fixture
def card_is_present(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(devices, "_CARD", "sim")
    devices._card_works.cache_clear()
    yield
    devices._card_works.cache_clear()


def fill_up(_):
    raise torch.OutOfMemoryError("CUDA out of memory.")


def test_auto_takes_a_card_that_works(card_is_present):
    result = quietly(curved("auto"), tolerance=0.25, n_effective=100)
    assert_ran_on_the_card(result)
    assert result.converged


def test_auto_passes_over_a_card_that_is_full(card_is_present):
    card.hooks.append(fill_up)
    with pytest.warns(sktorch.SktorchWarning, match="The CPU is used instead"):
        result = curved("auto").run(tolerance=0.25, n_effective=100, progress=False)
    assert result.converged and card.counts["operations"] == 1


def test_a_named_card_that_fills_up_leaves_its_steps_to_the_cpu():
    sampler = squared("sim")
    card.hooks.append(fill_up)
    result = quietly(sampler, n_effective=100)
    assert any("repeated on the CPU" in warning for warning in result.warnings)
    assert_identical(result, quietly(squared("cpu"), n_effective=100))
    sktorch.Emulator(device="sim")  # as a default run makes one, for its last stage


@pytest.mark.parametrize("order", [("sim", "cpu"), ("cpu", "sim")], ids=str)
def test_a_run_resumes_on_another_device(order, tmp_path):
    first, second = order
    stopped = quietly(curved(first, checkpoint=tmp_path / "run.db"), max_calls=60)
    assert not stopped.converged and (card.counts["operations"] > 0) == (first == "sim")
    result = quietly(curved(second, checkpoint=tmp_path / "run.db"), n_effective=100)
    assert_ran_on_the_card(result)
    assert_posterior(result, Curved.truth())


@pytest.mark.parametrize("emulator", [None, True])
def test_noise_may_hold_its_tensors_on_the_card(emulator):
    std = torch.full((3,), Curved.noise, device="sim")

    def noise(prediction, p):
        return Normal(prediction.to(std.device), std * torch.ones(3, device="sim"))

    likelihood = sktorch.Likelihood(Curved.forward, Curved.data, noise=noise, vectorize=True)
    points = Curved.prior.sample(5, seed=0)
    expected = Curved.likelihood().log_likelihood(Curved.prior, points)
    np.testing.assert_allclose(likelihood.log_likelihood(Curved.prior, points), expected, 1e-6)
    with warnings.catch_warnings(action="error", category=sktorch.SktorchWarning):
        result = curved("cpu", likelihood, emulator=emulator).run(n_effective=100, progress=False)
    assert_posterior(result, Curved.truth())


def test_the_comparison_with_the_cpu_runs(monkeypatch):
    def small(device):
        return quietly(Blurred().sampler(emulator=sktorch.Emulator(device=device)), max_calls=100)

    monkeypatch.setattr(gpu, "RUNS", {"field": small})
    monkeypatch.setattr(gpu, "_flow", small)
    row = gpu.compare("sim")
    assert row["field"]["shift"] == 0 and not row["field"]["fell_back"]
    assert "s on the card" in row["summary"] and card.counts["operations"] > 1000
