"""``Result.predict``, censored data, and the project file's kinds of noise."""

import shutil

import numpy as np
import pandas as pd
import pytest
from known import AFFINE, ROOT, Counted, assert_evidence, assert_moments, quietly, solve
from scipy import stats
from test_cli import command, project  # noqa: F401
from torch import distributions

import sktorch
from sktorch._interfaces.cli.project import read_project

DATA = ROOT / "tests" / "data"


@pytest.fixture(scope="module")
def result():
    """a is N(0.8, 0.2)."""
    likelihood = sktorch.Likelihood(lambda p: p["a"], [1.0], noise_std=0.5, named=True)
    return solve({"a": stats.norm(), "k": 3}, likelihood, 500, preconditioner=AFFINE)


@pytest.mark.parametrize("pool", [None, 2])
def test_predictions_have_their_exact_spread_and_their_shapes(result, pool):
    def scenario(p):
        return {"one": p["k"] * p["a"], "table": np.full((2, p["k"]), p["a"])}

    found = result.predict(scenario, 400, pool)
    assert found["one"].shape == (400,) and found["table"].shape == (400, 2, 3)
    assert_moments(found["one"][:, None], 2.4, 1.8, 1 / (1 / 400 + 1 / result.ess[0]))
    plain = result.predict(lambda x: x[:, 0], 400, pool, named=False, vectorize=True)
    np.testing.assert_array_equal(found["table"][:, 1, 2], plain)


def test_a_program_predicts(result):
    found = result.predict(sktorch.CommandModel(["echo", "{{a}}", "{{k}}"]), 5)
    np.testing.assert_array_equal(found, result.predict(lambda p: [p["a"], 3], 5))


def test_failed_calls_are_rows_of_nan(result):
    a = result.predict(lambda p: p["a"], 50)

    def fragile(p):
        if p["a"] >= a[0]:
            raise ValueError("Too high.")
        return np.inf if p["a"] < 0.3 else [p["a"], 1.0]

    failed = (a >= a[0]) | (a < 0.3)
    with pytest.warns(sktorch.SktorchWarning, match=f"{failed.sum()} of 50 calls failed"):
        found = result.predict(fragile, 50)
    np.testing.assert_array_equal(found, np.where(failed[:, None], np.nan, np.c_[a, np.ones(50)]))
    with pytest.raises(sktorch.ModelError, match="(?s)first 20 calls failed.*KeyError"):
        result.predict(lambda p: p["b"])


def test_predicting_resumes_and_refuses_another_problem(result, tmp_path):
    path, model = tmp_path / "forecast.db", Counted(lambda x: 2 * x)

    def interrupted(x):
        if len(model.seen) == 12:
            raise KeyboardInterrupt
        return model(x)

    with pytest.raises(KeyboardInterrupt):
        result.predict(interrupted, 30, checkpoint=path, named=False)
    found = result.predict(model, 30, checkpoint=path, named=False)
    np.testing.assert_array_equal(found, 2 * result.predict(np.positive, 30, named=False))
    assert len(model.seen) == 30 + 1
    for n, message in (30, "another model"), (31, "other samples"):
        with pytest.raises(sktorch.CheckpointError, match=message):
            result.predict(np.positive, n, checkpoint=path, named=False)
    result.save(path)
    with pytest.raises(sktorch.CheckpointError, match="holds a run or a result"):
        result.predict(model, 30, checkpoint=path)


@pytest.mark.parametrize("version", [3, 4])
def test_stored_predictions_resume(version, tmp_path):
    result, model = sktorch.Result.load(DATA / "v2-result.db"), Counted(np.square)
    path = shutil.copy(DATA / f"v{version}-predictions.db", tmp_path)
    found = result.predict(model, 8, checkpoint=path)
    assert len(model.seen) == 1
    np.testing.assert_array_equal(found, result.predict(np.square, 8))


@pytest.mark.parametrize(
    "options", [{}, {"emulator": True}, {"emulator": True, "tolerance": 0.25}], ids=str
)
def test_censored_data_against_quadrature(options):
    times, data, sides = np.arange(5), np.array([2, 1.4, 0.5, 0.4, 0.4]), [1, 0, 0, -1, -1]

    def forward(x):
        return 3 * np.exp(-x * times)

    axis = np.linspace(-6, 6, 20_001)
    y = forward(np.exp(axis)[:, None])
    terms = stats.norm(y, 0.3)
    terms = np.choose(np.add(sides, 1), [terms.logcdf(data), terms.logpdf(data), terms.logsf(data)])
    density = np.exp(terms.sum(axis=1)) * stats.norm.pdf(axis) * (axis[1] - axis[0])
    mean = density @ axis / density.sum()
    var, fourth = (density @ (axis - mean) ** k / density.sum() for k in (2, 4))
    likelihood = sktorch.Likelihood(forward, data, noise_std=0.3, censored=sides)
    sampler = sktorch.Sampler([stats.lognorm(1)], likelihood, emulator=bool(options), seed=0)
    found = quietly(sampler, tolerance=options.get("tolerance"))
    assert found.converged and not found.warnings
    assert_moments(np.log(found.samples), mean, var, found.ess.min(), fourth / var**2)
    assert_evidence(found, np.log(density.sum()))


@pytest.mark.parametrize(
    ("noise", "exact"),
    [
        (lambda y, _: distributions.Normal(y, 0.01), lambda y: stats.norm(y, 0.01)),
        (lambda y, _: distributions.LogNormal(y.log(), 0.5), lambda y: stats.lognorm(0.5, 0, y)),
        (lambda y, _: distributions.Laplace(y, 2), lambda y: stats.laplace(y, 2)),
        (lambda y, _: distributions.Poisson(y), stats.poisson),
    ],
)
def test_each_noise_has_its_mass_beyond_a_limit(noise, exact):
    likelihood = sktorch.Likelihood(lambda _: [4.0, 5], [3, 7], noise=noise, censored=[-1, 1])
    found = likelihood.log_likelihood(sktorch.Prior([stats.norm()]), [[0.0]])[0]
    assert found == pytest.approx(exact(4).logcdf(3 - 1e-12) + exact(5).logsf(7))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise_std": 1, "censored": [True, False]}, "which side"),
        ({"noise_std": 1, "censored": [2, 0]}, "only -1, 0 and 1"),
        ({"noise_std": 1, "censored": [1, 0, 0]}, "match the data's shape"),
        ({"noise_cov": np.eye(2), "censored": [1, 0]}, "independent noise"),
        ({"noise": lambda y, _: distributions.StudentT(4, y), "censored": [1, 0]}, "needs a CDF"),
    ],
)
def test_bad_censoring_is_refused_before_any_call(options, message):
    with pytest.raises(ValueError, match=message):
        sktorch.Sampler([stats.norm()], sktorch.Likelihood(None, [1.0, 2], **options))


@pytest.mark.parametrize(
    ("lines", "exact"),
    [
        ("noise_std = 0.1", lambda y: stats.norm(y, 0.1)),
        ("noise_relative = 0.2", lambda y: stats.norm(y, 0.2 * y)),
        (
            'noise_std = 0.1\nnoise_relative = "rate"',
            lambda y: stats.norm(y, np.hypot(0.1, 0.4 * y)),
        ),
        ('noise_std = 0.3\nnoise = "lognormal"', lambda y: stats.lognorm(0.3, scale=y)),
    ],
)
def test_a_project_with_limits_and_each_noise(project, lines, exact):  # noqa: F811
    project.write_text(project.read_text().replace("noise_std = 0.1", lines))
    file = project.with_name("data.csv")
    file.write_text(file.read_text().replace("0.05", "<0.15").replace("2.06", ">= 2"))
    found, y = read_project(project), 2 * np.exp(-0.4 * np.arange(8))
    total = exact(y[1:7]).logpdf([1.27, 0.98, 0.52, 0.47, 0.19, 0.25]).sum()
    total += exact(y[0]).logsf(2) + exact(y[7]).logcdf(0.15)
    assert found.likelihood.log_likelihood(found.prior, [[2, 0.4]])[0] == pytest.approx(total)


def test_a_program_beside_the_project_is_found_and_its_complaint_is_shown(project):  # noqa: F811
    (program := project.with_name("sag")).write_text("#!/bin/sh\necho No such reach\nexit 1\n")
    program.chmod(0o755)
    project.write_text(project.read_text().replace('["python", "simulate.py"]', '["sag"]'))
    assert "No such reach" in command("check", project).output


def test_a_stopped_project_is_told_to_run_on_and_has_a_status(project):  # noqa: F811
    assert "Next: sktorch run" in command("run", project, "--max-calls", 1).output
    assert "NOT converged" in command("status", project).output


def test_a_project_exports_draws_and_predicts_its_forecasts(project):  # noqa: F811
    file, template = project.with_name("data.csv"), project.with_name("input.template")
    file.write_text(file.read_text().replace("0.25", "").replace("0.05", ""))
    project.with_name("full.template").write_text(template.read_text().replace("{{height}}", "5"))
    project.write_text(project.read_text() + '[scenario.full]\ntemplate = "full.template"\n')
    assert command("run", project, "--workers", 1).exit_code == 0
    found = sktorch.Result.load(run := project.with_suffix(".db"))
    left = np.exp(-7 * found["rate"])

    command("export", run, "--format", "forecasts")
    last = pd.read_csv(project.with_name("project-forecasts.csv")).iloc[-1]
    exact = found["height"] * left
    assert np.isnan(last["data"]) and last["std"] == pytest.approx(exact.std(), rel=0.05)
    band = found.plot_predictive().axes[0].collections[1].get_paths()[0].vertices
    assert band[band[:, 0] == 7, 1].max() == pytest.approx(last["97.5%"])

    assert "Did you mean 'full'" in command("predict", project, "ful").output
    assert command("predict", project, "-n", 40, "--workers", 1).exit_code == 0
    last = pd.read_csv(project.with_name("project-full.csv")).iloc[-1]
    expected = found.predict(lambda p: 5 * np.exp(-7 * p["rate"]), 40)
    assert last["name"] == "level[time=7]" and last["mean"] == pytest.approx(expected.mean())
    project.with_name("full.template").write_text(template.read_text())
    assert "--fresh" in command("predict", project, "-n", 40).output


def test_a_file_keeps_its_folder_and_is_still_at_the_top(project):  # noqa: F811
    project.with_name("site").mkdir()
    (project.with_name("site") / "reach.txt").write_text("1")
    program = project.with_name("simulate.py")
    program.write_text(program.read_text() + 'open("site/reach.txt"), open("reach.txt")\n')
    project.write_text(project.read_text().replace("files = [", 'files = ["site/reach.txt", '))
    assert command("check", project).exit_code == 0


def test_a_lognormal_prior_can_be_cut(project):  # noqa: F811
    project.write_text(project.read_text().replace("sigma = 1", "sigma = 1, low = 0.2, high = 3"))
    prior, cdf = read_project(project).prior, stats.lognorm(1, scale=0.5).cdf
    shares = (cdf(prior.sample(4000, seed=0)[:, 1]) - cdf(0.2)) / (cdf(3) - cdf(0.2))
    assert stats.kstest(shares, "uniform").pvalue > 1e-4
    np.testing.assert_allclose(prior.bounds[1], [0.2, 3])


def test_a_datum_without_its_noise_names_its_line(project):  # noqa: F811
    noise = 'noise = "student"\nnoise_column = "sd"'
    project.write_text(project.read_text().replace("noise_std = 0.1", noise))
    project.with_name("data.csv").write_text("time,level,sd\n0,2,0.1\n1,,\n2,1,\n")
    assert "line 4 has a datum but no noise" in command("check", project).output
