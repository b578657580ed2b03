"""Each check is hooked to the verdict, and a run works on one that fails."""

import time
from dataclasses import replace

import numpy as np
import pytest
from known import AFFINE, Curved, Linear, assert_identical, assert_posterior, quietly
from scipy import stats

import sktorch
from sktorch import _sampler
from sktorch._diagnostics import checks
from sktorch._emulation import suspicion
from sktorch._emulation.samplers import chains

P = Linear()
methods = pytest.mark.parametrize("emulator", [False, True], ids=["default", "emulator"])


@methods
def test_a_failed_check_on_the_draws_keeps_the_run_going(emulator, monkeypatch):
    checked, limit = checks.checked, 40

    def drifting_at_first(chain, *arguments, **options):
        chain = checked(chain, *arguments, **options)
        seen.append(chain.steps)
        return replace(chain, failed_checks=["drifting"]) if chain.steps < limit else chain

    seen = []
    monkeypatch.setattr(checks, "checked", drifting_at_first)
    assert quietly(P.sampler(emulator=emulator), n_effective=50).converged and max(seen) >= limit


@methods
def test_uncertain_evidence_is_worked_on_and_withholds_the_verdict(emulator, monkeypatch):
    plain = P.sampler(emulator=emulator)
    usual = quietly(plain, n_effective=50)
    monkeypatch.setattr(checks, "_EVIDENCE_ERROR", 0.0)
    sampler = P.sampler(emulator=emulator)
    result = quietly(sampler, n_effective=50, max_calls=2 * usual.n_calls)
    assert usual.converged and "evidence is uncertain" in " ".join(result.warnings)
    phases = (one._run.state.phase for one in (plain, sampler))
    before, after = ((p.chains if emulator else p.chain).steps for p in phases)
    assert not result.converged and after > before


def needle(emulator):
    """The run is told of one call in a basin that it would never find."""

    def forward(x):
        return np.minimum(np.hypot(x[:, :1] + 1, 10), np.abs(x[:, :1] - 2) / 1e-6)

    likelihood = sktorch.Likelihood(forward, [0.0], noise_std=1, vectorize=True)
    sampler = sktorch.Sampler(
        [stats.norm()], likelihood, emulator=emulator, preconditioner=AFFINE, seed=0
    )
    run = sampler._run
    told = {"best": np.array([2 + 1e-7]), "best_density": -3.0, "best_log_likelihood": -0.93}
    run._set(replace(run.state, **told))
    return sampler


KINKED = pytest.mark.xfail(strict=True, reason="The emulator smooths the kink, and ends unsure.")


@pytest.mark.parametrize("emulator", [False, pytest.param(True, marks=KINKED)])
def test_a_far_better_call_is_followed_up(emulator):
    result = quietly(needle(emulator), n_effective=200, max_calls=30_000)
    assert result.converged and np.abs(result.samples - 2).max() < 1e-5, result.warnings


def test_a_far_better_call_withholds_the_verdict_if_that_fails():
    sampler = needle(False)
    sampler._run._set(replace(sampler._run.state, revisited=True))
    result = quietly(sampler, n_effective=200)
    assert not result.converged and "wrong mode" in " ".join(result.warnings)


def test_chains_that_stray_are_called_where_the_variance_is_largest(monkeypatch):
    def run():
        return quietly(P.sampler(emulator=True, n_particles=None), tolerance=0.25)

    usual, answers = run(), iter([True])
    monkeypatch.setattr(chains, "have_strayed", lambda *_: next(answers, False))
    result = run()
    assert not result.exact and result.n_rounds == usual.n_rounds + 2
    assert_posterior(result, P)
    monkeypatch.setattr(chains, "have_strayed", lambda *_: True)
    assert run().exact


def test_suspicion_starts_a_search(monkeypatch):
    def ascents():
        sampler = P.sampler(emulator=True, n_particles=None)
        return quietly(sampler, tolerance=0.25)._record.tally.ascents

    assert not ascents()
    monkeypatch.setattr(suspicion, "is_suspect", lambda *_: True)
    assert ascents()


def test_our_own_computing_is_abandoned_at_max_time_and_resumes_alike(monkeypatch, tmp_path):
    """On a clock that ticks when it is read, so that the cuts fall inside every stage."""

    def make(**options):
        return sktorch.Sampler(Curved.prior, Curved.likelihood(), emulator=True, seed=0, **options)

    expected, ticks, stages = quietly(make()), iter(range(10**9)), set()
    monkeypatch.setattr(_sampler, "_GRACE", 0.0)
    monkeypatch.setattr(time, "monotonic", lambda: float(next(ticks)))
    while True:
        sampler = make(checkpoint=tmp_path / "run.db")
        start = time.monotonic()
        result = quietly(sampler, max_time=8)
        assert time.monotonic() - start < 50  # a whole step reads it hundreds of times
        if result.converged:
            break
        stages.add(type(sampler._run.state.phase).__name__)
        if sampler._run.state.pending is None:
            with sampler._run.saving():
                sampler._run.prepare()
        elif len(points := sampler.ask()):
            sampler.tell(Curved.forward(points))
        else:
            with sampler._run.saving():
                sampler._run.absorb()
    assert {"Learning", "Sampling"} <= stages
    assert_identical(result, expected)
