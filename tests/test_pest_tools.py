"""Against the real pyemu, which has an environment of its own, and the real MODFLOW 6."""

import json
import os
import shutil
import subprocess
import textwrap

import numpy as np
import pytest
from known import ROOT, assert_moments
from pest_cases import WEIGHTS, cells, control, edit, load, outputs, phi, small, written
from scipy import stats
from test_cli import command

import sktorch
from sktorch._interfaces.pest.control import read_control
from sktorch._interfaces.pest.matrices import read_matrix

PYEMU = ROOT / ".venv" / "pyemu" / "bin" / "python"
MF6 = shutil.which("mf6", path=f"{ROOT}/.venv/modflow/bin{os.pathsep}{os.environ['PATH']}")
needs_pyemu = pytest.mark.skipif(not PYEMU.exists(), reason="make test installs pyemu")


def by_pyemu(folder, source):
    """What the script leaves in ``found``."""
    script = f"import json, numpy, pyemu\n{textwrap.dedent(source)}\nprint(json.dumps(found))"
    done = subprocess.run([PYEMU, "-I", "-c", script], cwd=folder, capture_output=True, text=True)
    assert not done.returncode, done.stderr
    return json.loads(done.stdout.splitlines()[-1])


@needs_pyemu
def test_pyemu_reads_the_same_and_opens_the_export(tmp_path):
    path = small(tmp_path, "* prior information\npi1 1.0 * log(gain) = 0.5 3.0 early")
    edit(path, "-1.0D0", "-1.0")
    assert command("run", path, "--tolerance", 0.25, "--seed", 0).exit_code == 0
    assert command("export", path, "--format", "pest").exit_code == 0
    found = by_pyemu(
        tmp_path,
        """
        pst = pyemu.Pst("case.pst")
        pst.write_input_files()
        pyemu.os_utils.run(pst.model_command[0])
        found = {
            "parameters": pst.parameter_data.to_dict("list"),
            "observations": pst.observation_data.to_dict("list"),
            "adjustable": pst.adj_par_names,
            "values": pst.process_output_files().loc[pst.obs_names, "obsval"].tolist(),
            "prior": pst.ies.paren0.to_dict("list"),
            "prior outputs": pst.ies.obsen0.values.tolist(),
            "posterior": pst.ies.paren1.to_dict("list"),
            "phi": pst.ies.phiactual["mean"].tolist(),
            "noise": pst.ies.noise.std().tolist(),
        }
        pst.write("second.pst", version=2)
        """,
    )
    for file in path, tmp_path / "second.pst":
        ours, (prior, likelihood, _) = read_control(file), load(file)
        order = [ours.parameters.names.tolist().index(n) for n in found["parameters"]["parnme"]]
        for own, theirs in {"initial": "parval1", "scale": "scale", "offset": "offset"}.items():
            assert getattr(ours.parameters, own)[order].tolist() == found["parameters"][theirs]
        for own, theirs in {"names": "obsnme", "values": "obsval", "weights": "weight"}.items():
            assert getattr(ours.observations, own)[:6].tolist() == found["observations"][theirs]
        assert prior.names == found["adjustable"]
        values = likelihood._forward([np.log10(2), 0])
        np.testing.assert_allclose(values, [*found["values"], np.log10(2)])
    result, first = sktorch.Result.load(tmp_path / "case.db"), found["prior"]
    np.testing.assert_allclose(np.log10(found["posterior"]["gain"]), result["gain"])
    expected = outputs(np.c_[np.log10(first["gain"]), first["slope"]])
    np.testing.assert_allclose(found["prior outputs"], expected)
    assert found["phi"][1] < 10 < found["phi"][0]
    assert np.array(found["noise"]) * WEIGHTS == pytest.approx([1] * 5 + [0], abs=0.15)


@needs_pyemu
def test_every_matrix_that_pyemu_writes_is_read(tmp_path):
    names = cells(tmp_path)[1]
    found = by_pyemu(
        tmp_path,
        """
        pst = pyemu.Pst("case.pst")
        x = numpy.random.default_rng(0).normal(size=(5, 16))
        matrix = pyemu.Matrix(x, list("abcde"), pst.par_names)
        matrix.to_binary("old.jcb"), matrix.to_coo("new.jcb"), matrix.to_dense("dense.bin")
        matrix.to_ascii("text.mat"), matrix.to_dataframe().to_csv("table.csv")
        cov = pyemu.Cov.from_parameter_data(pst)
        cov.to_ascii("diagonal.cov"), cov.to_uncfile("all.unc")
        found = x.tolist(), cov.as_2d.tolist()
        """,
    )
    files = "old.jcb new.jcb dense.bin text.mat table.csv diagonal.cov all.unc"
    for name in files.split():
        matrix = read_matrix(tmp_path / name)
        cells_read = matrix.cells @ np.eye(16)
        np.testing.assert_allclose(cells_read, found[name[-3:] in ("cov", "unc")], rtol=1e-6)
        assert matrix.columns == names


def block(name, *lines):
    return "\n".join([f"BEGIN {name}", *lines, f"END {name.split()[0]}\n"])


#: A confined strip of 9 cells of 10 m, with recharge, between heads of 10 m and 9 m.
STRIP = {
    "mfsim.nam": block("TIMING", "TDIS6 m.tdis")
    + block("MODELS", "GWF6 m.nam m")
    + block("EXCHANGES")
    + block("SOLUTIONGROUP 1", "IMS6 m.ims m"),
    "m.tdis": block("DIMENSIONS", "NPER 1") + block("PERIODDATA", "1.0 1 1.0"),
    "m.ims": block("NONLINEAR", "OUTER_DVCLOSE 1e-9") + block("LINEAR", "INNER_DVCLOSE 1e-10"),
    "m.nam": block(
        "PACKAGES", "NPF6 model.in", *(f"{k}6 m.{k}" for k in ("dis", "ic", "chd", "rch", "obs"))
    ),
    "m.dis": block("DIMENSIONS", "NLAY 1", "NROW 1", "NCOL 9")
    + block(
        "GRIDDATA", *(f"{k}\nCONSTANT 10" for k in ("DELR", "DELC", "TOP")), "BOTM\nCONSTANT 0"
    ),
    "m.ic": block("GRIDDATA", "STRT\nCONSTANT 10"),
    "m.chd": block("DIMENSIONS", "MAXBOUND 2") + block("PERIOD 1", "1 1 1 10", "1 1 9 9"),
    "m.rch": block("OPTIONS", "READASARRAYS") + block("PERIOD 1", "RECHARGE\nCONSTANT 0.01"),
    "m.obs": block("CONTINUOUS FILEOUT model.out", *(f"h{k} HEAD 1 1 {k}" for k in (3, 5, 7, 8))),
    "model.tpl": "ptf ~\n"
    + block(
        "GRIDDATA",
        "ICELLTYPE\nCONSTANT 0\nK\nINTERNAL",
        "~ west      ~ " * 4 + "~ east      ~ " * 5,
    ),
    "model.ins": "pif ~\nl2 ~,~ !h3! ~,~ !h5! ~,~ !h7! ~,~ !h8!\n",
    "case.pst": control(
        "west log factor 1 0.1 10 k 1 0 1\neast log factor 1 0.1 10 k 1 0 1",
        "h3 10.2 20 head\nh5 10.1 20 head\nh7 9.65 20 head\nh8 0 0 head",
        command="mf6.exe",
    ),
}


def strip_heads(x):
    """The flow between cells grows by each one's recharge."""
    k = np.repeat(10**x, [4, 5], axis=1)
    resistances = (1 / k[:, 1:] + 1 / k[:, :-1]) / 20
    first = (1 - resistances @ np.arange(8)) / resistances.sum(axis=1)
    return (10 - np.cumsum((first[:, None] + np.arange(8)) * resistances, axis=1))[:, [1, 3, 5, 6]]


@pytest.mark.skipif(not MF6, reason="make test installs MODFLOW 6, where there is micromamba")
def test_modflow_gives_the_posterior_of_quadrature(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", f"{os.path.dirname(MF6)}{os.pathsep}{os.environ['PATH']}")
    outcome = command("run", written(tmp_path, STRIP), "--tolerance", 0.1, "--seed", 0)
    assert outcome.exit_code == 0, outcome.output
    result = sktorch.Result.load(tmp_path / "case.db")
    grid = np.stack(np.meshgrid(*[np.linspace(-1, 1, 400)] * 2), -1).reshape(-1, 2)
    table = np.c_[grid, strip_heads(grid)]
    weights = stats.norm.pdf(table[:, :5], [0, 0, 10.2, 10.1, 9.65], [0.5] * 2 + [0.05] * 3).prod(1)
    mean = np.average(table, axis=0, weights=weights)
    var, fourth = (np.average((table - mean) ** n, axis=0, weights=weights) for n in (2, 4))
    found = np.c_[result.samples, result.predictions]
    assert_moments(found, mean, var, result.ess.min(), fourth / var**2)


@needs_pyemu
def test_pyemu_runs_the_base_member_to_its_residuals(tmp_path):
    path = small(tmp_path)
    edit(path, "-1.0D0", "-1.0")
    assert command("run", path, "--n-effective", 100, "--seed", 0).exit_code == 0
    assert command("export", path, "--format", "pest").exit_code == 0
    found = by_pyemu(
        tmp_path,
        """
        pst = pyemu.Pst("case.pst", resfile="case.1.base.rei")
        pst.parrep("case.1.base.par", enforce_bounds=False)
        pst.write_input_files()
        pyemu.os_utils.run(pst.model_command[0])
        found = {
            "run": pst.process_output_files().loc[pst.obs_names, "obsval"].tolist(),
            "stored": pst.res.modelled.tolist(),
            "member": pst.ies.obsen1.loc["base"].tolist(),
            "phi": pst.phi,
        }
        """,
    )
    np.testing.assert_allclose(found["member"], found["stored"], rtol=1e-12)
    # pyemu gives the model seven digits of each parameter.
    np.testing.assert_allclose(found["stored"], found["run"], atol=1e-5)
    assert found["phi"] <= np.median(phi(sktorch.Result.load(tmp_path / "case.db").samples))
