import numpy as np
import pytest
import torch
from known import (
    AFFINE,
    Counted,
    Curved,
    Linear,
    assert_evidence,
    assert_identical,
    assert_moments,
    assert_posterior,
    quietly,
    run_script,
    solve,
)
from scipy import stats

import sktorch

P = Linear()


def test_defaults_give_the_exact_posterior_and_an_honest_account(recwarn):
    problem = Linear(dim=20, n_data=15)
    model = Counted(problem.forward)
    sampler = sktorch.Sampler(problem.prior, problem.likelihood(model, vectorize=True), seed=0)
    result = sampler.run(n_effective=1000, progress=False)
    assert_posterior(result, problem)
    assert_evidence(result, problem.log_evidence)
    assert result.ess.min() >= 1000 and not recwarn
    assert result.n_calls == len(model.seen) <= 256 * result.n_rounds
    # Only the start of each ascent is a point that was seen before.
    assert len(model.seen) - len({tuple(x) for x in model.seen}) <= result._record.tally.ascents
    np.testing.assert_allclose(result.predictions, problem.forward(result.samples), atol=1e-12)
    expected = stats.norm.logpdf(problem.data, result.predictions, problem.noise).sum(axis=1)
    np.testing.assert_allclose(result.log_likelihood, expected)
    assert min(result.seconds.values()) > 0


@pytest.mark.parametrize("part", [AFFINE, sktorch.FlowPreconditioner()], ids=["EKI", "FAKI"])
def test_without_a_kernel_a_linear_problem_is_right_but_never_converged(part):
    problem = Linear(noise=1.0)
    sampler = problem.sampler(kernel=None, preconditioner=part, n_particles=8000)
    with pytest.warns(sktorch.ConvergenceWarning, match="kernel=None"):
        result = sampler.run(progress=False)
    assert_moments(result.samples, problem.mean, problem.var, 8000 / result.n_rounds)
    assert np.isnan(result.log_evidence) and "no valid estimate" in result.summary()


def test_the_papers_settings():
    kernel, mover = (
        sktorch.TPCNKernel(steps=10, regularize=False),
        sktorch.EKIMover(min_linearity=0),
    )
    result = quietly(P.sampler(kernel=kernel, mover=mover, n_particles=1000), n_effective=0)
    assert result.n_calls == 1000 * (1 + 11 * (len(result.history) - 1))
    assert result.history[-1]["beta"] == 1 and not result.converged
    assert_moments(result.samples, P.mean, P.var, 1000)


@pytest.mark.parametrize(
    "limit",
    [
        {"max_calls": 10},
        {"max_calls": 200},
        {"max_time": 1e-9},
        {"callback": lambda s: s.beta == 1},
    ],
)
def test_a_run_cut_short_is_not_converged_and_continues_exactly(limit):
    sampler = P.sampler()
    with pytest.warns(sktorch.ConvergenceWarning, match=next(iter(limit))):
        partial = sampler.run(progress=False, **limit)
    assert not partial.converged and partial.n_calls <= limit.get("max_calls", np.inf)
    assert "NOT converged" in partial.summary()
    assert_identical(quietly(sampler), quietly(P.sampler()))


def test_a_larger_goal_extends_the_run_without_annealing_again():
    sampler = P.sampler()
    first, second = quietly(sampler, n_effective=100), quietly(sampler, n_effective=2000)
    assert second.ess.min() >= 2000 > first.ess.min()
    assert {row["stage"] for row in second.history[len(first.history) :]} == {"posterior"}
    assert quietly(sampler, n_effective=2000).n_calls == second.n_calls


class Keep:
    def move(self, transition, rng):
        return sktorch.Move(parents=np.arange(len(transition.latent)))


@pytest.mark.parametrize("mover", [Keep(), sktorch.EKIMover()], ids=["kept", "resampled"])
def test_a_comb_of_modes_is_not_converged(mover):
    """Whether each particle keeps its own mode, or all collapse into one."""
    likelihood = sktorch.Likelihood(
        lambda x: np.sin(40 * x), [0] * 4, noise_std=0.02, vectorize=True
    )
    result = solve(
        [stats.norm()] * 4, likelihood, 32, n_particles=32, preconditioner=AFFINE, mover=mover
    )
    assert not result.converged and "kept finding new modes" in " ".join(result.warnings)


def test_an_ensemble_left_behind_by_the_annealing_is_not_converged_until_it_catches_up():
    class Shrink:
        def move(self, transition, rng):
            return sktorch.Move(latent=0.2 * transition.latent)

    problem = Linear(dim=20, n_data=2, noise=3)
    options = {"mover": Shrink(), "kernel": sktorch.TPCNKernel(steps=1), "n_particles": 256}
    assert_posterior(quietly(problem.sampler(**options)), problem)


def test_an_ensemble_thrown_aside_at_every_level_still_ends_in_the_right_place():
    class Throw:
        def move(self, transition, rng):
            latent = transition.latent
            return sktorch.Move(latent=latent + 2 * latent.std(axis=0))

    assert_posterior(quietly(P.sampler(mover=Throw(), n_particles=256), n_effective=1000), P)


def test_ask_and_tell_equal_run():
    sampler = sktorch.Sampler(
        P.prior,
        sktorch.Likelihood(None, P.data, noise_std=P.noise),
        n_particles=32,
        preconditioner=AFFINE,
        seed=0,
    )
    while not sampler.done:
        points = sampler.ask()
        np.testing.assert_array_equal(sampler.ask(), points)
        with pytest.raises(ValueError, match="expected"):
            sampler.tell(P.forward(points[1:]))
        sampler.tell(P.forward(points))
        with pytest.raises(ValueError, match="ask"):
            sampler.tell(P.forward(points))
    assert_identical(sampler.result(), quietly(P.sampler()))
    with pytest.raises(ValueError, match="done"):
        sampler.ask()


def test_seeds_matter_and_parts_can_be_shared():
    def make(seed):
        return sktorch.Sampler(Curved.prior, Curved.likelihood(), seed=seed)

    first, second = make(1), make(2)
    while not (first.done and second.done):
        for sampler in (s for s in (first, second) if not s.done):
            sampler.tell(Curved.forward(sampler.ask()))
    assert_identical(first.result(), quietly(make(1)))
    assert first.result().samples[0, 0] != second.result().samples[0, 0]


@pytest.mark.parametrize("emulator", [None, sktorch.Emulator(training_steps=100, width=16)])
def test_global_state_is_neither_used_nor_changed(emulator):
    def snapshot():
        random = np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()
        return (
            random,
            torch.get_default_dtype(),
            torch.get_num_threads(),
            torch.is_grad_enabled(),
            np.geterr(),
        )

    likelihood = sktorch.Likelihood(np.square, [1.0], noise_std=0.3, vectorize=True)
    usual, threads = (
        solve([stats.norm()], likelihood, 200, emulator=emulator),
        torch.get_num_threads(),
    )
    try:
        torch.set_default_dtype(torch.float64)
        torch.set_num_threads(3)
        with torch.no_grad():
            before = snapshot()
            unusual = solve([stats.norm()], likelihood, 200, emulator=emulator)
            assert snapshot() == before
    finally:
        torch.set_default_dtype(torch.float32)
        torch.set_num_threads(threads)
    assert_identical(usual, unusual)


def test_a_log_gets_a_few_plain_lines(capsys):
    P.sampler().run()
    log = capsys.readouterr().err
    assert "\r" not in log and log.count("\n") < 10 and "effective samples" in log


def test_a_terminal_gets_a_bar(capsys, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    P.sampler().run()
    assert "100%|" in capsys.readouterr().err


def test_torch_is_not_imported_until_it_is_needed(tmp_path):
    source = """
        import sys, known
        known.quietly(known.Linear().sampler())
        print("torch" in sys.modules, "matplotlib" in sys.modules)
    """
    assert run_script(tmp_path, source).split() == ["False", "False"]


@pytest.mark.parametrize(
    "options",
    [
        {"n_particles": 50.5},
        {"ess_target": 1},
        {"seed": -1},
        {"pool": 0},
        {"pool": "local"},
        {"kernel": "tpcn"},
        {"mover": sktorch.EKIMover},
        {"preconditioner": None},
        {"emulator": "yes"},
        {"checkpoint": 3},
    ],
)
def test_bad_settings_are_named(options):
    with pytest.raises(sktorch.SktorchError, match=next(iter(options))):
        P.sampler(**options)
