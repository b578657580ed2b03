"""The command, as a user who writes no Python meets it."""

import csv
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest
from click.testing import CliRunner
from distributed import LocalCluster
from known import AFFINE, ROOT, Weighted, assert_posterior, solve
from scipy import stats

import sktorch
from sktorch._interfaces.cli.commands import main
from sktorch._interfaces.cli.data_files import read_data_file

MODEL = """
import numpy as np
def tank(p):
    return p["height"] * np.exp(-p["rate"] * np.arange(8))
def both(p):
    return {"level": tank(p), "count": 10 * tank(p)}
"""


def command(*words):
    return CliRunner().invoke(main, [str(word) for word in words], catch_exceptions=False)


@pytest.fixture
def project(tmp_path):
    assert command("init", tmp_path / "my fit").exit_code == 0
    return tmp_path / "my fit" / "project.toml"


@pytest.fixture
def quick(project, monkeypatch):
    """The same, with a function in place of the program."""
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.delitem(sys.modules, "tanks", raising=False)
    project.with_name("tanks.py").write_text(MODEL)
    text = re.sub(
        r"(?s)\[model\].*",
        '[model]\nfunction = "tanks:tank"\n[run]\nseed = 0\n',
        project.read_text(),
    )
    project.write_text(text)
    return project


def truth():
    rng = np.random.default_rng(0)
    draws = np.c_[rng.uniform(0, 5, 2 * 10**6), rng.lognormal(np.log(0.5), 1, 2 * 10**6)]
    draws = draws[np.abs(draws[:, 0] - 2) < 0.7]
    data = [2.06, 1.27, 0.98, 0.52, 0.47, 0.19, 0.25, 0.05]
    return Weighted(
        draws,
        stats.norm.logpdf(data, draws[:, :1] * np.exp(-draws[:, 1:] * np.arange(8)), 0.1).sum(
            axis=1
        ),
    )


def test_the_example_checks_runs_and_reports_as_it_is(project):
    assert re.search(
        r"level\[time=0\] +2.06 +\d(?s:.*)Expect about", command("check", project).output
    )
    assert not project.with_suffix(".db").exists()
    assert command("run", project).exit_code == 0
    result, exact = sktorch.Result.load(project.with_suffix(".db")), truth()
    assert np.all(np.abs(result.samples.mean(axis=0) - exact.mean) < 0.25 * np.sqrt(exact.var))
    assert command("report", project.with_suffix(".db")).exit_code == 0
    page = project.with_suffix(".html").read_text()
    assert (
        page.index("Converged")
        < page.index("Estimates")
        < page.index("Fit and residuals")
        < page.index("Cost<")
    )
    assert page.count('src="data:image/png') == page.count("src=") >= 3
    assert "exists already" in command("init", project.parent).output


def test_exit_codes_and_resuming_on_a_dask_scheduler(quick):
    assert command("run", quick, "--max-calls", 70).exit_code == 75
    assert "Approximate" in command("status", quick.with_suffix(".db")).output
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with LocalCluster(n_workers=1, threads_per_worker=2, **options) as cluster:
        assert command("run", quick, "--scheduler", cluster.scheduler_address).exit_code == 0
    assert_posterior(sktorch.Result.load(quick.with_suffix(".db")), truth())
    unchecked = "--checkpoint", quick.with_name("other.db"), "--no-emulator", "--n-effective", 0
    assert command("run", quick, *unchecked).exit_code == 3
    assert command("run", quick, "--seed", 1).exit_code == 1


def test_named_data_sets_with_their_own_noise(quick):
    quick.with_name("counts.txt").write_text(
        "n\n" + "\n".join(["20", "13", "9", "5", "4", "2", "2", "0"])
    )
    text = quick.read_text().replace(
        "[data]", '[data.count]\nfile = "counts.txt"\ncolumn = "n"\nnoise = "poisson"\n[data.level]'
    )
    quick.write_text(text.replace("tanks:tank", "tanks.py:both"))
    output = command("check", quick).output
    assert "count[0]" in output and "level[" in output


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[data]", "[dat]", "dat: unknown key.*Did you mean 'data'"),
        ("noise_std =", "noise_sd =", "data.noise_sd: unknown key.*Did you mean 'noise_std'"),
        (
            '"uniform"',
            '"unifrom"',
            "parameters.height.prior: got 'unifrom'.*Did you mean 'uniform'",
        ),
        ("high = 5", "high = -5", "parameters.height.high: expected a number above low"),
        ("high = 5", 'high = "__import__(1)"', "parameters.height.high: expected a number"),
        (", sigma = 1", "", "parameters.rate.sigma: missing"),
        ("noise_std = 0.1", 'noise_std = "rat"', "data.noise_std.*Did you mean 'rate'"),
        ('column = "level"', 'column = "levl"', "data.file.*Did you mean 'level'"),
        ("workers = 2", "workers = true", "run.workers: expected a number"),
        ('"input.template"', '"absent"', "model: There is no file"),
        ("rate = {", "speed = {", "names no parameter"),
        ("seed = 0", "seed = ", r"project.toml.*line \d+"),
    ],
)
def test_a_mistake_is_named_before_any_call(project, old, new, message):
    project.with_name("simulate.py").write_text(f"open({str(project.with_name('called'))!r}, 'w')")
    project.write_text(project.read_text().replace(old, new))
    outcome = command("run", project)
    assert outcome.exit_code == 1 and re.search(message, outcome.output)
    assert not project.with_name("called").exists() and not project.with_suffix(".db").exists()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "site,level\nBrück,1.5\nB,\nC,1200\n",
        'Log\r\n\r\n"Site";" Level (m)";\r\n"Brück;\r\n2";1,5;\r\nB;n/a;\r\n"C";1.200,0\r\n;;\r\n',
        "```\nsite,level\nA,1.5\nB,\nC,1200\n```\nSource: our own gauge\n",
        "# site level\nA 1.5\nB NA\nC 1.2e3",
    ],
)
def test_data_files_as_people_save_them(text, encoding, tmp_path):
    (tmp_path / "data").write_bytes(text.encode(encoding))
    found = read_data_file(tmp_path / "data", ["level"], None, None).numbers()[:, 0]
    np.testing.assert_array_equal(found, [1.5, np.nan, 1200])


@pytest.mark.parametrize("row", ["A,about 2", 'A,"1,200"', "A,1,5", "Total,3", 'A,"2'])
def test_a_doubtful_row_names_its_line(row, tmp_path):
    (tmp_path / "data").write_text(f"site,level\n{row}\nB,1.5\n")
    with pytest.raises(ValueError, match="line 2"):
        read_data_file(tmp_path / "data", ["level"], None, None).numbers()


def test_exports_and_the_report_keep_names_as_text(tmp_path):
    import arviz
    import getdist

    names = ["=SUM(A1)", "<script>$_$"]
    likelihood = sktorch.Likelihood(lambda x: x, [0, 1], noise_std=1, vectorize=True)
    result = solve(
        dict.fromkeys(names, stats.expon()), likelihood, 100, preconditioner=AFFINE, n_particles=32
    )
    result.save(run := tmp_path / "run.db")
    for words in (
        ["export"],
        ["export", "--format", "netcdf"],
        ["export", "-o", tmp_path / "chain.txt"],
        ["report"],
    ):
        assert command(words[0], run, *words[1:]).exit_code == 0
    with (tmp_path / "run-samples.csv").open() as file:
        header, *rows = csv.reader(file)
    assert header == ["'=SUM(A1)", names[1], "log_likelihood"]
    np.testing.assert_array_equal(np.array(rows, float)[:, :2], result.samples)
    assert set(arviz.from_netcdf(str(tmp_path / "run-samples.nc")).posterior) == set(names)
    chain = getdist.loadMCSamples(str(tmp_path / "chain"), no_cache=True)
    np.testing.assert_allclose(chain.getMeans(), result.samples.mean(axis=0))
    assert "<script" not in (tmp_path / "run.html").read_text()
    assert "the run itself" in command("export", run, "-o", run).output


@pytest.mark.parametrize("name", ["result", "prior-checkpoint", "exact-noise-checkpoint"])
def test_format_1_files_can_be_shown_and_are_left_as_they_are(name, tmp_path):
    source = ROOT / "tests" / "data" / f"v1-{name}.db"
    run = shutil.copy(source, tmp_path)
    assert [command(word, run).exit_code for word in ("status", "export", "report")] == [0, 0, 0]
    assert (tmp_path / source.name).read_bytes() == source.read_bytes()


@pytest.mark.parametrize(
    "words", [["--help"], ["status", ROOT / "tests" / "data" / "v1-emulator-checkpoint.db"]]
)
def test_quick_commands_do_not_import_torch(words):
    line = [sys.executable, "-X", "importtime", "-m", "sktorch", *words]
    imported = subprocess.run(line, capture_output=True, text=True, check=True, cwd=ROOT).stderr
    assert re.search(r"\| +numpy\n", imported) and not re.search(r"\| +torch\n", imported)
