"""Data as they are, and the record of a run, from the command line."""

import hashlib
import os
import re
import shutil
import subprocess
import sys
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from known import ROOT, Weighted, quietly
from scipy import stats
from test_cli import command, project, quick  # noqa: F401

import sktorch
from sktorch._interfaces.cli.project import read_project
from sktorch._problem.labels import Axis, Matching
from sktorch._problem.matching import matched, with_forecasts
from sktorch._problem.times import as_times

# ruff: noqa: F811


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new), encoding="utf-8")


def lake_posterior():
    """By quadrature, with the program's weekly output interpolated as the project asks."""
    grid = np.stack(np.meshgrid(np.linspace(1.3, 3, 600), np.linspace(0.015, 0.05, 600)), -1)
    grid, days = grid.reshape(-1, 2), np.array([2, 9, 17, 31, 44, 58, 72, 86])
    weekly = grid[:, :1] * np.exp(-(grid[:, 1:] + 0.01) * 7 * np.arange(21))
    level = weekly[:, days // 7] * (1 - days % 7 / 7) + weekly[:, days // 7 + 1] * (days % 7 / 7)
    noise = stats.norm(level, np.hypot(0.03, 0.08 * level))
    fit = noise.logpdf([1.92, 1.31, 1.12, 0.58, 0.36, 0.19, 0, 0])[:, :6].sum(axis=1)
    fit += noise.logcdf(0.15)[:, 6:].sum(axis=1) + stats.lognorm.logpdf(grid[:, 1], 1, scale=0.02)
    drought = grid[:, 0] * np.exp(-(grid[:, 1] + 0.002) * 140)
    return Weighted(np.c_[grid, weekly[:, -1], drought], fit)


def test_the_tutorial_without_python(tmp_path):
    folder = Path(shutil.copytree(ROOT / "docs" / "examples" / "lake", tmp_path / "lake"))
    page = (ROOT / "docs" / "walkthrough.rst").read_text()
    for words in map(str.split, re.findall(r"(?m)^   ((?:cc|sktorch) .*)", page)):
        program = words[:1] if words[0] == "cc" else [sys.executable, "-m", "sktorch"]
        subprocess.run([*program, *words[1:]], cwd=folder, check=True, env=os.environ)
    result, exact = sktorch.Result.load(folder / "lake.db"), lake_posterior()
    ends = [pd.read_csv(folder / f"lake-{n}.csv").iloc[-1] for n in ("forecasts", "drought")]
    assert [end["label"] for end in ends] == ["2026-07-20"] * 2
    sizes, std = np.array([*[result.ess.min()] * 3, 200]), np.sqrt(exact.var)
    means = np.r_[result.samples.mean(axis=0), [end["mean"] for end in ends]]
    widths = np.r_[result.samples.std(axis=0), [end["std"] for end in ends]] / std
    assert np.all(np.abs(means - exact.mean) < 4 * std / np.sqrt(sizes))
    assert np.all(np.abs(widths - 1) < 4 / np.sqrt(sizes))
    assert len(pd.read_csv(folder / "lake-calls.csv")) == result.n_calls - 1
    report = (folder / "lake.html").read_text()
    digest = hashlib.sha256((folder / "samples.csv").read_bytes()).hexdigest()
    stated = "lognormal(median=0.02, sigma=1)", "decay (1/day)", "Scenario: drought", "best fit"
    assert all(text in report for text in (*stated, "Solvent in the lake", "seed 0", digest))
    assert report.index("may be missed") < report.index("Estimates")


def test_8_observations_meet_21_outputs_and_the_run_resumes(project):
    edit(project.with_name("simulate.py"), "range(8)", "range(20, -1, -1)")
    edit(project.with_name("data.csv"), "3,0.52", "2,0.90")
    assert command("run", project, "--workers", 1, "--max-calls", 40).exit_code == 75
    assert "Not running" in command("status", project).output
    assert command("check", project).exit_code == 0
    assert command("run", project, "--workers", 1, "--max-calls", 45).exit_code == 75
    result = sktorch.Result.load(project.with_suffix(".db"))
    times = np.r_[20:2:-1, 2, 2, 1, 0]
    values, outputs = result._record.calls[0].values, result._record.calls[0].outputs
    height, rate = (values[:, [result.names.index(name)]] for name in ("height", "rate"))
    np.testing.assert_allclose(outputs, height * np.exp(-rate * times))
    data = result._record.description.data
    assert np.isnan(data).sum() == 14 and data[-4:].tolist() == [0.98, 0.90, 1.27, 2.06]

    command("export", project, "--format", "calls")
    calls = pd.read_csv(project.with_name("project-calls.csv"))
    outputs = calls[["height"]].values * np.exp(-calls[["rate"]].values * times)
    np.testing.assert_allclose(calls["misfit"], np.nansum((outputs - data) ** 2, axis=1) / 0.01)

    edit(project, "high = 5", "high = 6")
    refused = command("check", project)
    assert refused.exit_code == 1 and "different prior" in refused.output
    assert "--fresh" in refused.output


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("simulate.py", "range(8)", "range(0, 42, 2)", "no row for time = 1.0.*interpolate"),
        ("simulate.py", "range(8)", "[*range(8)] * 2", "several rows for time = 0"),
        ("simulate.py", '"time,level", file=file)\n', '"t,level\\n0,1", file=file)\n', "as labels"),
        ("simulate.py", "import math", "exit(2)", "status 2(?s:.*)check the set-up"),
        ("input.template", "{{rate}}", "0.3", "No template, argument or noise uses rate"),
        ("data.csv", "0.52", "-9999", "line 5: -9999 looks like a code"),
        ("project.toml", "low = 0,", 'low = "0",', "low.*in quotes"),
        ("project.toml", "noise_std = 0.1", 'noise_std = "0.1"', "noise_std.*in quotes"),
        ("project.toml", '= "data.csv"', "= \u201cdata.csv\u201d", "curly quotes"),
        ("project.toml", "noise_std = 0.1", "noise_std\u00a0=\u00a00.1", "Expect about"),
        ("project.toml", "[data]", 'b = { tied = "rat" }\n[data]', "Did you mean 'rate'"),
    ],
)
def test_check_names_the_cause(project, file, old, new, message):
    edit(project.with_name(file), old, new)
    assert re.search(message, command("check", project).output)


def test_check_shows_every_column(quick):
    rows = "".join(f"{k},{k},{k}\n" for k in range(12))
    quick.with_name("data.csv").write_text(f"time,a,b\n{rows}")
    quick.with_name("tanks.py").write_text("def tank(p):\n    return [[1, 2]] * 12")
    edit(quick, 'column = "level"', 'column = ["a", "b"]')
    output = command("check", quick).output
    assert "'a']" in output and "'b']" in output


def test_a_tied_parameter_follows_its_source(project):
    edit(
        project,
        "[parameters]\n",
        '[parameters]\nb = { tied = "height", factor = -2, offset = 1 }\n',
    )
    edit(project.with_name("input.template"), "{{height}}", "{{b}}")
    found = read_project(project)
    draws = found.prior.sample(2, seed=0)
    np.testing.assert_allclose(draws[:, 0], 1 - 2 * draws[:, 1])
    assert found.prior.bounds[0].tolist() == [-9, 1]
    levels = draws[:, :1] * np.exp(-draws[:, 2:] * np.arange(8))
    expected = stats.norm.logpdf(found.likelihood._data, levels, 0.1).sum(axis=1)
    np.testing.assert_allclose(found.likelihood.log_likelihood(found.prior, draws), expected)


@given(
    st.lists(st.integers(0, 900), min_size=2, max_size=30, unique=True),
    st.lists(st.floats(0, 1), min_size=1, max_size=9),
    st.sampled_from(["%Y-%m-%d", "%Y/%m/%d", "%d.%m.%Y", "%d-%b-%Y", "%Y-%m-%d 00:00"]),
)
def test_interpolation_between_dates_agrees_with_pandas(days, shares, spelling):
    wanted = [round(min(days) + share * np.ptp(days)) for share in shares]
    own, labels = ([date(2020, 1, 1) + timedelta(k) for k in one] for one in (days, wanted))
    series = pd.Series(np.sin(days), pd.DatetimeIndex(own))
    filled = series.sort_index().asfreq("D").interpolate("time")
    axis = Axis("date", [f"{day:{spelling}}" for day in labels], matching=Matching(True))
    found = matched(series.values, list(map(str, own)), axis, "It")
    np.testing.assert_allclose(found, filled[pd.DatetimeIndex(labels)], atol=1e-12)
    if wider := with_forecasts(list(map(str, own)), axis):
        assert set(wider[0]) == set(map(str, own + labels))
        np.testing.assert_equal(with_forecasts(wider[0], axis), wider)


def test_nothing_is_extrapolated_or_guessed():
    axis = Axis("time", [0.5, 3.0], matching=Matching(True))
    with pytest.raises(ValueError, match="does not reach time = 3"):
        matched(np.zeros(3), [0.0, 1.0, 2.0], axis, "It")
    with pytest.raises(ValueError, match="labelled by dates"):
        matched(np.zeros(2), ["2020-01-01", "2020-02-01"], axis, "It")
    assert as_times(["01/02/2020", "03/04/2020"]) is None
    assert as_times(["01/02/2020", "13/02/2020"]).labels() == ["2020-02-01", "2020-02-13"]
    assert np.diff(as_times([20200131.0, 20200201.0]).values) == 86400


def test_status_knows_a_live_run_and_progress_is_plain(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("sktorch._progress._LOG_INTERVALS", (0, 0))
    path, seen = tmp_path / "run.db", []
    likelihood = sktorch.Likelihood(lambda x: x, [-0.1, 0.5], noise_std=0.05)
    sampler = sktorch.Sampler(
        [stats.uniform()] * 2, likelihood, emulator=True, checkpoint=path, seed=0
    )
    result = sampler.run(tolerance=0.25, callback=lambda _: seen.append(command("status", path)))
    assert seen[0].output.startswith("Running.")
    assert command("status", path).output.startswith("Finished")
    lines = capsys.readouterr().err
    assert re.search(r"learning the model; .* about \d+ calls and \d+ seconds left", lines)
    assert "beta" not in lines
    assert "Piled against a bound: x0 (lower, 0). " in result.summary()


def test_failed_calls_are_exported_without_the_emulator(tmp_path):
    likelihood = sktorch.Likelihood(lambda x: np.where(x > 1, np.nan, x), [0.0], noise_std=0.5)
    result = quietly(sktorch.Sampler([stats.norm()], likelihood, seed=0), max_calls=900)
    result.save(tmp_path / "run.db")
    command("export", tmp_path / "run.db", "--format", "calls")
    calls = pd.read_csv(tmp_path / "run-calls.csv")
    assert len(calls) == result.n_calls - 3  # three failures were repeated, and are listed once
    assert (calls["failure"].notna() == (calls["x0"] > 1)).all()
    np.testing.assert_allclose(
        calls["misfit"], np.where(calls["x0"] > 1, np.nan, 4 * calls["x0"] ** 2)
    )
