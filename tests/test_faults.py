"""Ways in which models, machines and the caller's settings go wrong."""

import errno
import signal
import sys
import time
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
from known import (
    AFFINE,
    Counted,
    Curved,
    Linear,
    assert_identical,
    assert_posterior,
    quietly,
    solve,
)
from matplotlib import pyplot
from scipy import special, stats

import sktorch
from sktorch._emulation.learners import gaussian_process

P = Linear()
REJECT = {"on_error": "reject"}


def raising(error):
    raise error


@pytest.mark.parametrize(
    "fail",
    [
        lambda: sys.exit(3),
        lambda: None,
        lambda: np.zeros(2),
        lambda: "diverged",
        lambda: raising(MemoryError()),
    ],
)
def test_any_failure_of_one_call_among_good_ones_is_counted(fail):
    bad = P.sampler().ask()[5, 0]
    result = quietly(
        P.sampler(lambda x: fail() if x[0] == bad else P.forward(x), likelihood=REJECT),
        n_effective=50,
    )
    assert result.converged and result.n_failed == 1


@pytest.mark.parametrize("bare", [np.nan, -np.inf, np.array(np.nan), (np.nan, {})])
def test_a_bare_nan_is_always_a_failure(bare):
    model = Counted(lambda x: bare if x[0] > 1 else (P.forward(x), {"first": x[0]}))
    result = quietly(P.sampler(model, likelihood={"derived": ["first"]}), n_effective=50)
    assert result.n_failed == len({tuple(x) for x in model.seen if x[0] > 1}) > 0


def test_a_bare_nan_for_a_batch_is_traced_to_its_points():
    sampler = P.sampler(
        lambda x: np.nan if np.any(x[:, 0] > 1) else P.forward(x), likelihood={"vectorize": True}
    )
    result = quietly(sampler, n_effective=50)
    assert result.converged and result.n_failed and result["x0"].max() <= 1


@pytest.mark.parametrize(
    "error",
    [OSError(errno.ENOSPC, "No space left"), torch.cuda.OutOfMemoryError("CUDA out of memory")],
)
def test_a_full_disk_or_device_is_never_a_zero_likelihood(error):
    model = Counted(lambda x: raising(error) if 40 < len(model.seen) < full_until else P.forward(x))
    sampler, full_until = P.sampler(model, likelihood=REJECT), np.inf
    with pytest.raises(sktorch.ModelError, match="Finished calls are kept"):
        quietly(sampler)
    full_until = 0
    assert_identical(
        quietly(sampler, n_effective=50), quietly(P.sampler(P.forward), n_effective=50)
    )


def test_the_users_own_signal_handler_can_still_exit():
    previous = signal.signal(signal.SIGTERM, lambda *_: sys.exit(75))
    try:
        with pytest.raises(SystemExit):
            quietly(P.sampler(lambda x: signal.raise_signal(signal.SIGTERM), likelihood=REJECT))
    finally:
        signal.signal(signal.SIGTERM, previous)


def test_a_passing_device_error_is_retried_on_the_cpu(monkeypatch):
    devices, train = [], gaussian_process.train

    def flaky(*arguments):
        devices.append(arguments[-2])
        if len(devices) == 1:
            raise torch.cuda.OutOfMemoryError("CUDA out of memory")
        return train(*arguments)

    monkeypatch.setattr(gaussian_process, "train", flaky)
    result = solve(P.prior, P.likelihood(), 200, emulator=True)
    assert devices[:3] == ["auto", "cpu", "auto"] and result.history[-1]["stage"] == "exact"
    assert "repeated on the CPU" in " ".join(result.warnings)


def test_a_wild_datum_is_named_after_the_first_round():
    times = np.arange(8.0)
    data = pd.Series(np.where(times == 5, -9999, 1 + times / 2), [f"day {t:.0f}" for t in times])
    likelihood = sktorch.Likelihood(lambda x: x[0] + x[1] * times, data, noise_std=0.1)
    with pytest.warns(sktorch.SktorchWarning) as caught:
        sktorch.Sampler([stats.norm()] * 2, likelihood).run(max_calls=256, progress=False)
    assert "cannot fit" in str(caught[0].message) and "data['day 5'] is -9999" in str(
        caught[0].message
    )


def test_an_output_that_is_always_nan_is_named():
    with pytest.raises(sktorch.ModelError, match=r"output for data\[4\] was NaN"):
        quietly(P.sampler(lambda x: np.where(np.arange(6) == 4, np.nan, P.forward(x))))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("penalty", [-1e100, -1e6])
def test_a_penalty_value_outside_a_small_region(penalty, seed):
    def log_likelihood(x):
        return np.where(np.abs(x - 0.3).max(axis=1) < 0.0224, 0.0, penalty)

    likelihood = sktorch.Likelihood.from_log_likelihood(log_likelihood, vectorize=True)
    sampler = sktorch.Sampler([stats.uniform()] * 2, likelihood, seed=seed, preconditioner=AFFINE)
    assert_posterior(quietly(sampler), SimpleNamespace(mean=0.3, var=0.0224**2 / 3, kurtosis=1.8))


@pytest.mark.parametrize("emulator", [False, True])
def test_the_callers_settings_do_not_touch_our_arithmetic(emulator):
    def run():
        prior = {"scale": stats.halfnorm(), "shift": stats.norm(0.5)}
        result = solve(prior, Curved.likelihood(), 200, emulator=emulator)
        assert "Converged" in result.summary()
        return result

    usual = run()
    torch.set_float32_matmul_precision("medium")
    try:
        with np.errstate(all="raise"), special.errstate(all="raise"), torch.autocast("cpu"):
            assert_identical(run(), usual)
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")


def test_calls_are_counted_as_they_arrive(capsys):
    with pytest.warns(sktorch.SktorchWarning):
        P.sampler(lambda x: time.sleep(0.12) or P.forward(x)).run(max_calls=32)
    first = capsys.readouterr().err.splitlines()[0]
    assert "in 0 rounds" in first and "of 32 in this round; about" in first


def test_awkward_names_and_derived_quantities_are_drawn():
    def forward(x):
        return x, {"constant": 2.0, "partly": np.nan if x[0] > 0 else x[0], "never": np.nan}

    likelihood = sktorch.Likelihood(
        forward, [0, 0], noise_std=1, derived=["constant", "partly", "never"]
    )
    prior = {"cost_$_per_$": stats.norm(), r"$M_{\odot}$": stats.norm()}
    result = solve(prior, likelihood, 100, preconditioner=AFFINE, n_particles=32)
    for names in [*prior, "constant", "partly"], ["never", *prior]:
        figure = result.plot_corner(names)
        figure.canvas.draw()
        assert len(figure.axes) == len(names) ** 2
    assert "nan" not in result.summary()
    pyplot.close("all")
