"""A PEST problem as a prior and a likelihood, and from the command line."""

import shutil
import signal
import subprocess
import sys
import tempfile
import time

import numpy as np
import pandas as pd
import pytest
from known import SIGMAS, assert_moments, quietly
from pest_cases import (
    CUT,
    POINTS,
    VALUES,
    WEIGHTS,
    assert_phi,
    cells,
    edit,
    load,
    outputs,
    phi,
    quadrature,
    small,
    written,
)
from scipy import stats
from test_cli import command

import sktorch
from sktorch._interfaces.cli.project import read_project

pytestmark = pytest.mark.filterwarnings("ignore:In case.pst")


@pytest.fixture(autouse=True)
def scratch(tmp_path_factory, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(folder := tmp_path_factory.mktemp("scratch")))
    monkeypatch.setattr(tempfile, "tempdir", None)
    return folder


def test_version_1_with_every_kind_of_parameter(tmp_path, scratch):
    path = small(tmp_path, "++ies_num_reals(50) ++ies_autoadaloc(true)  # a comment")
    before, said = sorted(tmp_path.iterdir()), assert_phi(path, phi())
    assert all(text in said for text in ("1 / weight for 5", "ies_num_reals, ies_autoadaloc"))
    prior = load(path)[0]
    assert prior.names == ["gain", "slope"]
    np.testing.assert_allclose(prior.bounds, np.transpose(CUT.support()))
    assert_moments(prior.sample(4000, seed=0), CUT.mean(), CUT.var(), 4000)
    assert sorted(tmp_path.iterdir()) == before and not list(scratch.iterdir())


VERSION_2 = {
    "case.pst": "pcf version=2\n* control data keyword\npestmode estimation\npar_sigma_range 8\n"
    "* parameter data external\npar.csv\n* observation data external\nobs.csv sep=;\n"
    "* model command line\nawk -f model.awk model.in > model.out\n* model input external\nin.csv\n"
    "* model output\nmodel.ins model.out\n* prior information external\npi.csv\n",
    "par.csv": "PARNME,partrans,parval1,parlbnd,parubnd,pargp,scale,offset,partied\n"
    "gain,log,2,0.02,200,one,1,0,\ntwin,tied,6,5,7,one,1,0,gain\n"
    'slope,none,0,-1,1,two,2,0.5,\n"base",fixed,4,0,1,two,-1,0,\n',
    "obs.csv": "obsnme;obsval;weight;obgnme;standard_deviation\n"
    + "".join(f"h_{k + 1};{VALUES[k]};{WEIGHTS[k]};g;{'0.1' * (k in (0, 5))}\n" for k in range(6)),
    "in.csv": "pest_file,model_file\nmodel.tpl,model.in\n",
    "pi.csv": "pilbl,equation,weight,obgnme\npi1,1.0 * log(gain) = 0.5,3,g\n",
}


def test_version_2_with_standard_deviations(tmp_path):
    small(tmp_path)
    expected = phi(weights=[10, *WEIGHTS[1:]]) + (3 * (POINTS[:, 0] - 0.5)) ** 2
    assert "standard_deviation column for 1" in assert_phi(written(tmp_path, VERSION_2), expected)
    std = load(tmp_path / "case.pst")[0].sample(4000, seed=0).std(axis=0)
    assert std == pytest.approx([0.5, 0.25], rel=SIGMAS / 8000**0.5)


def test_a_table_as_a_spreadsheet_saves_it(tmp_path):
    small(tmp_path)
    path = written(tmp_path, VERSION_2)
    edit(tmp_path / "obs.csv", "standard_deviation", "Standard Deviation")
    edit(tmp_path / "par.csv", "PARNME", "sep=,\nPARNME")
    assert_phi(path, phi(weights=[10, *WEIGHTS[1:]]) + (3 * (POINTS[:, 0] - 0.5)) ** 2)
    edit(path, "sep=;", "sep=,")
    with pytest.raises(ValueError, match="line 1: expected the columns' names, with ','"):
        load(path)


def test_prior_information_counts_unless_it_is_regularisation(tmp_path):
    path = small(tmp_path, "* prior information\npi 1.0 * LOG(gain)\n& - 2.0 * slope = 1 3 regul")
    assert_phi(path, phi() + (3 * (POINTS @ [1, -2] - 1)) ** 2)
    edit(path, "estimation", "regularization")
    assert "Prior information is ignored (1)" in assert_phi(path, phi())


def test_inequalities_are_one_sided_squares(tmp_path):
    def misfit(x):
        residuals = (outputs(x) - VALUES) * WEIGHTS
        low, high = residuals[:, 2].clip(min=0), residuals[:, 3].clip(max=0)
        return low**2 + high**2 + np.sum(residuals[:, [0, 1, 4]] ** 2, axis=1)

    path = small(tmp_path, groups=["a", "a", "LESS_than", "g_b", "a", "l_unweighted"])
    assert_phi(path, misfit(POINTS))
    result = quietly(sktorch.Sampler(*load(path)[:2], emulator=True, seed=0), tolerance=0.1)
    assert result.converged
    assert_moments(result.samples, *quadrature(misfit), result.ess.min())


def test_files_as_windows_saves_them(tmp_path):
    path = small(tmp_path)
    (tmp_path / "Sub Dir").mkdir()
    edit(path, "model.tpl model.in", '"sub dir\\MODEL.TPL" .\\Model.In')
    edit(path, "model.ins model.out", "MODEL.INS MODEL.OUT")
    edit(path, "awk -f model.awk model.in > model.out", "RUN.EXE .\\MODEL.AWK > nul")
    written(tmp_path, {"run": '#!/bin/sh\nawk -f "$1" model.in > model.out\n', "model.in": ""})
    (tmp_path / "run.exe").write_bytes(b"MZ")
    (tmp_path / "model.tpl").rename(tmp_path / "Sub Dir" / "model.tpl")
    for name, encoding in ("case.pst", "utf-16"), ("model.ins", "utf-8-sig"), ("run", "ascii"):
        file = tmp_path / name
        file.write_bytes(file.read_text().replace("\n", "\r\n").encode(encoding))
    assert_phi(path, phi())


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("case.pst", "estimation", "pareto", "line 3: the mode pareto"),
        ("case.pst", "model.out\n\n", "model.out\n++obscov(noise.cov)", "obscov is not supp"),
        ("case.pst", "model.out\n\n", "model.out\n++ies_par_en(p.jcb)", "no file p.jcb. Remove"),
        ("case.pst", "\nearly\n", "\nearly noise.cov\n", "covariance file noise.cov"),
        ("case.pst", "* observation groups", "* svd assist", "section \\* svd assist"),
        ("case.pst", "2.0 0.02", "2.0 0", "line 15: gain is log-transformed"),
        ("case.pst", "2.0 0.02", "2.0 3", "gain has an initial value outside"),
        ("case.pst", "twin gain", "twin twin", "twin is tied to twin"),
        ("case.pst", "h_2 0.3", "h_1 0.3", "h_1 is listed twice"),
        ("case.pst", "h_2 0.3", "h_2 0,3", "obsval must be a number"),
        ("case.pst", "ins model.out", "ins ..\\model.out", "within the control file's folder"),
        ("model.tpl", "twin", "twim", "model.tpl, line 4: there is no parameter 'twim'"),
        ("model.tpl", "~base", "base", "model.tpl, line 5: a ~ has no partner"),
        ("model.ins", "!h_6!", "!dum!", "No instruction file reads h_6"),
        ("model.ins", "!h_6!", "!h_5!", "model.ins, line 8: h_5 is read twice"),
        ("model.ins", "!h_6!", "h_6", "model.ins, line 8: h_6 is no instruction"),
    ],
)
def test_what_would_change_the_answer_is_refused_by_name(tmp_path, file, old, new, message):
    edit(small(tmp_path).with_name(file), old, new)
    with pytest.raises(ValueError, match=message):
        load(tmp_path / "case.pst")


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("case.pst", "awk -f", "model.bat", "model.bat is for Windows"),
        ("case.pst", "awk -f", "no-such-program", "line 31: no-such-program is neither"),
        ("case.pst", "awk -f", "test -e once && exit; touch once; awk -f", "not write model.out"),
        ("model.awk", "t <= 6", "t <= 5", "model.out, line 6: the file ends.*model.ins, line 8"),
        ("model.tpl", f"~{'twin':<24}~", "~twin~", None),
    ],
)
def test_failed_calls_name_their_cause(tmp_path, file, old, new, message):
    edit(small(tmp_path).with_name(file), old, new)
    if message is None:
        edit(tmp_path / "case.pst", "7.0 one 1.0", "7.0 one -1e-100")
    prior, likelihood, said = load(tmp_path / "case.pst")
    assert message or "twin are too narrow" in said
    with pytest.raises(sktorch.ModelError, match=message or "model.tpl, line 4: twin = .* 6 char"):
        likelihood.log_likelihood(prior, POINTS)


def test_a_run_on_two_workers_survives_a_kill(tmp_path, scratch):
    path, log = small(tmp_path / "my case; 1", "++forecasts(H_6)"), tmp_path / "calls"
    edit(path, "awk -f", f"pwd >> {log}; awk -f")
    words = ["run", path, "--workers", 2, "--seed", 0]
    with subprocess.Popen([sys.executable, "-m", "sktorch", *map(str, words)]) as process:
        while process.poll() is None and (not log.exists() or log.read_text().count("\n") < 60):
            time.sleep(0.02)
        process.kill()
    assert process.returncode == -signal.SIGKILL
    assert len(set(log.read_text().split())) <= 3  # with that of the call at the initial values
    assert "Not running" in command("status", path).output
    assert command(*words).exit_code == 0
    result = sktorch.Result.load(path.with_suffix(".db"))
    assert_moments(result.samples, *quadrature(phi), result.ess.min())
    np.testing.assert_allclose(result.predictions, outputs(result.samples), atol=1e-10)
    assert not result.warnings and not list(scratch.glob("sktorch-*"))
    assert f"phi is {phi([np.log10(2), 0])[0]:.6g}" in command("check", path).output
    assert command("report", path).exit_code == 0
    page = path.with_suffix(".html").read_text()
    assert all(text in page for text in ("log10(gain)", "1 / weight", ">h_6<", "model.tpl"))
    path.with_name("case.1.par.csv").write_text("theirs")
    assert "not from sktorch" in command("export", path, "--format", "pest").output
    path.with_name("case.1.par.csv").unlink()
    assert [command("export", path, "--format", "pest").exit_code for _ in range(2)] == [0, 0]
    table = pd.read_csv(path.with_name("case.1.par.csv"))
    np.testing.assert_allclose(table.twin, 3 * 10 ** result["gain"])


@pytest.mark.parametrize(("factor", "word"), [(30, "too large"), (0.5, None)])
def test_a_misfit_that_contradicts_the_weights_is_reported(tmp_path, factor, word):
    problem = load(small(tmp_path, weights=factor * WEIGHTS))[:2]
    said = quietly(sktorch.Sampler(*problem, emulator=True, seed=0), tolerance=0.25).warnings
    assert any(f"{word} in" in w and "--unknown-noise" in w for w in said) if word else not said


def test_unknown_noise_is_a_factor_for_each_group(tmp_path):
    prior, likelihood, _ = load(small(tmp_path), unknown_noise=True)
    assert prior.names == ["gain", "slope", "noise_early", "noise_late"]
    factors = prior.sample(4, seed=0)[:, 2:]
    std = factors[:, [0, 0, 1, 1, 1]] / WEIGHTS[:5]
    expected = stats.norm.logpdf(VALUES[:5], outputs(POINTS)[:, :5], std).sum(axis=1)
    np.testing.assert_allclose(likelihood.log_likelihood(prior, np.c_[POINTS, factors]), expected)


def covariance(side, length=2):
    places = np.indices((side, side)).reshape(2, -1).T
    return np.exp(-np.linalg.norm(places[:, None] - places, axis=2) / length)


def assert_gaussian(prior, mean, cov):
    draws, std = prior.sample(20_000, seed=0), np.sqrt(np.diag(cov))
    assert_moments(draws, mean, std**2, len(draws))
    assert np.abs((np.cov(draws.T) - cov) / std / std[:, None]).max() < 2 * SIGMAS / 20_000**0.5


def test_a_covariance_in_any_order_and_within_an_uncertainty_file(tmp_path):
    path, names = cells(tmp_path, more="++parcov(prior.cov)")
    cov, order = covariance(4) * np.outer(*[np.arange(1, 17) / 8] * 2), np.roll(np.arange(16), 5)
    rows = "\n".join(" ".join(map(str, row)) for row in cov[order][:, order])
    listed = "\n".join(names[k].upper() for k in order)
    (tmp_path / "prior.cov").write_text(f"16 16 1\n{rows}\n* row and column names\n{listed}\n")
    assert_gaussian(load(path)[0], 1, cov)
    block = "START COVARIANCE_MATRIX\nfile prior.cov\nvariance_multiplier 4\nEND COVARIANCE_MATRIX"
    (tmp_path / "prior.unc").write_text(block)
    edit(path, "prior.cov", "prior.unc")
    assert_gaussian(load(path)[0], 1, 4 * cov)


@pytest.mark.parametrize(("n", "half"), [(6, 50), (60, 50), (60, 2)])
def test_an_ensemble_keeps_its_moments_and_says_if_its_rank_is_low(tmp_path, n, half):
    path, names = cells(tmp_path, more="++ies_par_en(prior.csv)", half=half)
    members = np.random.default_rng(0).multivariate_normal(np.ones(16), covariance(4), n)
    members = members.clip(1 - half, 1 + half)
    pd.DataFrame(members, columns=names).iloc[:, ::-1].to_csv(tmp_path / "prior.csv")
    prior, _, said = load(path)
    assert_gaussian(prior, members.mean(axis=0), np.cov(members.T))
    assert ("rank is only 5" in said) == (n == 6) and np.abs(prior.sample(999) - 1).max() <= half


@pytest.mark.parametrize("kind", ["field", "ensemble"])
def test_hundreds_of_parameters_have_the_exact_posterior(tmp_path, kind):
    names = cells(tmp_path, 17, "++ies_par_en(prior.csv)")[1]
    mean, cov, project = np.ones(17**2), covariance(17, 4), tmp_path / "fit.toml"
    text = '[run]\nseed = 0\n[pest]\nfile = "CASE.PST"\n'
    if kind == "field":
        text += "[pest.fields]\nk = { length = 4, std = 1 }"
    else:
        members = np.random.default_rng(0).multivariate_normal(mean, cov, 80)
        pd.DataFrame(members, columns=names).to_csv(tmp_path / "prior.csv")
        mean, cov = members.mean(axis=0), np.cov(members.T)
    project.write_text(text)
    # The worst of 289 variances needs many samples, for its error to be nearly normal.
    goal = "--max-calls", 400, "--tolerance", 0.25, "--n-effective", 4000
    assert command("run", project, *goal).exit_code in (0, 75)
    result, sums = sktorch.Result.load(tmp_path / "fit.db"), np.kron(np.eye(17), np.ones(17))
    gain = cov @ sums.T @ np.linalg.inv(sums @ cov @ sums.T + np.eye(17) / 4)
    mean = mean + gain @ (17 + 2 * np.sin(np.arange(17)) - sums @ mean)
    assert result.verdict != "not converged"
    cov, n = cov - gain @ sums @ cov, len(result.samples)
    assert_moments(result.samples, mean, np.diag(cov), n)
    assert_moments(result.samples @ sums.T, sums @ mean, np.diag(sums @ cov @ sums.T), n)


def test_a_field_needs_a_group_and_as_many_points(tmp_path):
    cells(tmp_path)
    for entry, message in ("kk = {", "Did you mean 'k'"), ("k = { shape = [3],", "one for each"):
        text = f'[pest]\nfile = "case.pst"\n[pest.fields]\n{entry} length = 1 }}'
        (tmp_path / "fit.toml").write_text(text)
        with pytest.raises(ValueError, match=message):
            read_project(tmp_path / "fit.toml")


def test_copying_the_folder_leaves_out_the_run_and_links_that_loop(tmp_path):
    path = small(tmp_path)
    written(tmp_path, {"case.db": "", "case.db-lock": ""})
    (tmp_path / "up").symlink_to(tmp_path)
    edit(path, "awk -f", f"{shutil.which('test')} ! -e case.db -a ! -e up && awk -f")
    assert_phi(path, phi())
