"""Files as PEST++ reads them, where that differs from PEST's manual or from pyemu."""

import numpy as np
import pandas as pd
import pytest
from known import SIGMAS, assert_identical, assert_moments, quietly
from pest_cases import (
    POINTS,
    VALUES,
    WEIGHTS,
    assert_phi,
    cells,
    control,
    edit,
    load,
    outputs,
    phi,
    quadrature,
    small,
    written,
)
from test_cli import command
from test_pest import VERSION_2

import sktorch
from sktorch._interfaces.pest import option_names
from sktorch._interfaces.pest.commands import for_cmd
from sktorch._interfaces.pest.instructions import Instructions, output_lines

AWK = "awk -f model.awk model.in > model.out"
pytestmark = pytest.mark.filterwarnings("ignore:In case.pst")


def echo(folder, observations, more="", parameters="x none relative 0 -20 20 g 1 0 1"):
    """Every output is the sum of the parameters."""
    names = [line.split()[0] for line in observations.splitlines()]
    fields = [line.split()[0] for line in parameters.splitlines()]
    files = {
        "model.tpl": "ptf ~\n" + "".join(f"~{name:<24}~\n" for name in fields),
        "model.awk": f'{{ s += $1 }} END {{ while (k++ < {len(names)}) printf "%.15g\\n", s }}\n',
        "model.ins": "pif ~\n" + "".join(f"l1 !{name}!\n" for name in names),
        "case.pst": control(parameters, observations, more),
    }
    return written(folder, files)


@pytest.mark.parametrize(
    ("group", "above", "below"),
    [
        *((name, 4, 0) for name in (">@h", "l_h", "less_than", "lessthan", "LESS")),
        *((name, 0, 4) for name in ("<@h", "g_h", "greater_than", "greater", "GreaterThan")),
        *((name, 4, 4) for name in ("level", "gauge", "unless")),
    ],
)
def test_the_name_of_a_group_makes_an_inequality(group, above, below, tmp_path):
    prior, likelihood, _ = load(echo(tmp_path, f"h 3 1 {group}"))
    found = -2 * likelihood.log_likelihood(prior, [[5], [1], [3]])
    np.testing.assert_allclose(found[:2] - found[2], [above, below], atol=1e-12)


@pytest.mark.parametrize(
    ("output", "steps", "delimiters", "expected"),
    [
        ("T °C -12.5".encode(), "l1 [o1]7:11", "", -12.5),
        ("T °C -12.5".encode("cp1252"), "l1 [o1]6:10", "", -12.5),
        ("T °C -12.5".encode(), "l1 t6 !o1!", "", -12.5),
        ("T °C -12.5".encode(), "~°C~ !o1!", "", -12.5),
        (b"title\n\x0c-12.5", "l2 [o1]2:6", "", -12.5),
        (b"50%\r100%\n7\n", "l2 !o1!", "", 7),
        (b"title\r7\r", "l2 !o1!", "", 7),
        (b"well;1.5; 2.5;3.5", "l1 w !o1!", ";", 1.5),
        (b"well,,1.5,2.5", "l1 !dum! !dum! !o1!", "", 2.5),
        (b"a 1\nb 2\nhead 3\nhead 4", "l1 ~head~ !o1!", "", 3),
        (b"well a 1\nwell b 2", "~well~ ~b~ !o1!", "", 2),
    ],
)
def test_instructions(output, steps, delimiters, expected, tmp_path):
    (tmp_path / "out").write_bytes(output)
    (tmp_path / "ins").write_text(f"pif ~\n{steps}\n", encoding="utf-8")
    instructions = Instructions(tmp_path / "ins", {"o1": 0}, delimiters)
    instructions.read(output_lines(tmp_path / "out"), "out", found := np.zeros(1))
    assert found[0] == expected


def test_a_fixed_parameter_that_varies_in_the_ensemble_spreads_the_forecasts(tmp_path):
    path = small(tmp_path, "++ies_par_en(prior.csv)")
    edit(tmp_path / "model.awk", "+ p[4]", "+ p[4] * (t == 6)")
    rng = np.random.default_rng(0)
    members = pd.DataFrame(
        {"gain": 2 * 10 ** rng.normal(0, 0.5, 90), "slope": rng.uniform(-0.5, 0.5, 90)}
    )
    members.assign(twin=3 * members.gain, base=[7, 8, 9] * 30).to_csv(tmp_path / "prior.csv")
    prior, likelihood, said = load(path)
    assert "base" in said
    result = quietly(sktorch.Sampler(prior, likelihood, emulator=True, seed=0), tolerance=0.25)
    base = outputs(result.samples[:, :2])[:, 5] + 4 - result.predictions[:, 5]
    assert_moments(base[:, None], 8, 2 / 3, min(result.ess.min(), 90))


def test_tie_by_group_leaves_one_parameter_in_each_group(tmp_path):
    parameters = "a none relative 1 -20 20 g 1 0 1\nb none relative 3 -20 20 g 1 0 1"
    path = echo(tmp_path, "h 8 1 h", "++tie_by_group(true)", parameters)
    prior, likelihood, _ = load(path)
    assert prior.dim == 1 and likelihood._forward([2.0]) == pytest.approx([8])
    edit(path, "(true)", "(false)")
    assert load(path)[0].dim == 2


@pytest.mark.parametrize(
    "options",
    [
        "++ies_drop_conflicts(true)",
        "++DA_DROP_CONFLICTS(1)",
        "++ies_drop_conflicts(True) ++ies_pdc_sigma_distance(3)",
    ],
)
def test_conflicting_data_are_dropped(options, tmp_path):
    path = echo(tmp_path, "near 0 1 h\nfar 60 1 h", options, "x none relative 0 -8 8 g 1 0 1")
    result = quietly(sktorch.Sampler(*load(path)[:2], emulator=True, seed=0), tolerance=0.25)
    assert result.converged and "far" in result.summary()
    assert_moments(result.samples, 0, 16 / 17, result.ess.min())


@pytest.mark.parametrize("emulator", [True, False])
def test_dropped_conflicts_stay_dropped_on_resuming(emulator, tmp_path):
    path = echo(tmp_path, "near 0 1 h\nfar 600 1 h", "++ies_drop_conflicts(true)")

    def run(checkpoint, max_calls=None):
        affine = sktorch.AffinePreconditioner()
        options = {"emulator": emulator, "n_particles": 16, "preconditioner": affine, "seed": 0}
        sampler = sktorch.Sampler(*load(path)[:2], checkpoint=checkpoint, **options)
        return quietly(sampler, n_effective=30, max_calls=max_calls)

    for max_calls in 5, 20:
        run(tmp_path / "run.db", max_calls)
    resumed = run(tmp_path / "run.db")
    assert_identical(resumed, run(None))
    assert abs(resumed.samples.mean()) < SIGMAS / resumed.ess.min() ** 0.5


def test_a_call_is_given_up_after_the_files_minutes_or_the_flags_seconds(tmp_path):
    path = small(tmp_path, "++overdue_giveup_minutes(0.005)")
    edit(path, "awk -f", "sleep 600; awk -f")
    assert "ended after 0.3 s" in command("check", path).output
    assert "ended after 0.1 s" in command("run", path, "--timeout", 0.1).output


def test_only_a_listed_option_is_called_harmless(tmp_path):
    said = load(small(tmp_path, "++da_num_reals(9) ++opt_risk(0.9) ++ies_new_idea(1)"))[2]
    ignored, unknown = (
        next(line for line in said.splitlines() if start in line)
        for start in ("Ignored:", "not known to be harmless")
    )
    assert "da_num_reals" in ignored and "opt_risk" not in ignored
    assert "opt_risk, ies_new_idea" in unknown
    lists = option_names.APPLIED, option_names.HARMLESS, set(option_names.REFUSED)
    assert sum(map(len, lists)) == len(frozenset().union(*lists))


@pytest.mark.parametrize(
    "name", ["observation_covariance", "da_weight_ensemble", "OBSCOV_filename"]
)
def test_an_alias_of_a_refused_option_is_refused(name, tmp_path):
    with pytest.raises(ValueError, match=f"{name.lower()} is not supported"):
        load(small(tmp_path, f"++{name}(file.csv)"))


@pytest.mark.parametrize(
    ("entry", "header", "separator"),
    [
        ("par.csv sep w", "parnme partrans parval1 parlbnd parubnd pargp", " \t "),
        ("par.csv sep=w", "name transform value lower_bound upper_bound group", " "),
        ("par.csv", "name transform value lower_bound upper_bound group", ","),
    ],
)
def test_external_tables(entry, header, separator, tmp_path):
    small(tmp_path)
    rows = [
        f"{header} scale offset partied",
        "gain log 2 0.02 200 one 1 0 none",
        "twin tied 6 5 7 one 1 0 gain",
        "slope none 0 -1 1 two 2 0.5 none",
        "base fixed 4 0 1 two -1 0 none",
    ]
    path = written(tmp_path, VERSION_2 | {"par.csv": "\n".join(rows).replace(" ", separator)})
    edit(path, "par.csv", entry)
    assert_phi(path, phi(weights=[10, *WEIGHTS[1:]]) + (3 * (POINTS[:, 0] - 0.5)) ** 2)


@pytest.mark.parametrize("form", ["by parameters", "sep=", "blank line", "semicolons"])
def test_each_form_of_an_ensemble_gives_the_same_prior(form, tmp_path):
    path, names = cells(tmp_path, 2, "++ies_par_en(prior.csv)")
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(12, 4)), columns=names)
    table.to_csv(file := tmp_path / "prior.csv")
    expected = load(path)[0].sample(5, seed=0)
    if form == "by parameters":
        table.T.to_csv(file)
        edit(path, "++ies_par_en", "++ies_csv_by_reals(false) ++ies_par_en")
    else:
        text = file.read_text()
        forms = {
            "sep=": f"sep=,\n{text}",
            "blank line": text.replace("\n", "\n   \n", 2),
            "semicolons": f"sep=;\n{text.replace(',', ';')}",
        }
        file.write_text(forms[form])
    np.testing.assert_allclose(load(path)[0].sample(5, seed=0), expected)


@pytest.mark.parametrize(
    "line", ['"sh run.sh"', "'sh run.sh'", "../bin/model", "..\\bin\\model.exe", "sh ../bin/model"]
)
def test_each_way_to_write_a_command(line, tmp_path):
    path = small(tmp_path / "case")
    script = f"#!/bin/sh\ngrep -q '^run_id, [0-9]' run.info && {AWK}\n"
    written(path.parent, {"run.sh": script})
    written(tmp_path / "bin", {"model": script})
    (tmp_path / "bin" / "model").chmod(0o755)
    edit(path, AWK, line)
    assert_phi(path, phi())


def test_a_line_for_windows_has_no_escapes(tmp_path):
    line = for_cmd('"C:\\Program Files\\mf6.exe" "my model.nam" > nul', tmp_path)
    assert line == 'cmd /d /s /c ""C:\\Program Files\\mf6.exe" "my model.nam" > nul"'


def test_no_worker_gets_an_earlier_run_or_an_export(tmp_path):
    path = small(tmp_path)
    edit(path, "awk -f", "ls -A | grep -E '[.](db|csv)|sktorch-' && exit 1; awk -f")
    for more in [], ["--fresh"], ["--fresh"]:
        assert command("run", path, "--max-calls", 40, *more).exit_code == 75
        assert sktorch.Result.load(path.with_suffix(".db")).n_failed == 0
        assert command("export", path).exit_code == 0
    assert path.with_name("case-2.db").exists()


@pytest.fixture(scope="module")
def calibrated(tmp_path_factory):
    """A project with a scenario of each kind, and its result."""
    folder = tmp_path_factory.mktemp("calibrated")
    path = small(folder)
    files = {
        "wet.pst": path.read_text().replace("base fixed factor 4.0", "base fixed factor 1.0"),
        "double.awk": (folder / "model.awk").read_text().replace("p[2] * t", "2 * p[2] * t"),
        "fit.toml": '[pest]\nfile = "case.pst"\n[run]\nseed = 0\ntolerance = 0.1\n'
        '[scenario.wet]\nfile = "wet.pst"\n'
        '[scenario.double]\ncommand = "awk -f double.awk model.in > model.out"\n',
    }
    written(folder, files)
    assert command("run", folder / "fit.toml").exit_code == 0
    result = sktorch.Result.load(folder / "fit.db")
    assert_moments(result.samples, *quadrature(phi), result.ess.min())
    return folder / "fit.toml", result


@pytest.mark.parametrize(
    ("name", "plain"),
    [
        ("model", lambda x: outputs(x)[0]),
        ("wet", lambda x: outputs(x)[0] + 3),
        ("double", lambda x: outputs([x[0], 2 * x[1] + 0.25])[0]),
    ],
)
def test_a_scenario_or_the_model_runs_at_the_samples(calibrated, name, plain):
    project, result = calibrated
    assert command("predict", project, name, "-n", 12).exit_code == 0
    table, expected = pd.read_csv(project.with_name(f"fit-{name}.csv")), result.predict(plain, 12)
    np.testing.assert_allclose(table["mean"], expected.mean(axis=0))
    np.testing.assert_allclose(table["std"], expected.std(axis=0))
    assert "h_6" in table["name"][5]


def test_phi_by_group(calibrated):
    project, result = calibrated
    terms = ((outputs([np.log10(2), 0])[0] - VALUES) * WEIGHTS) ** 2
    rows = [line.split()[:3] for line in command("check", project).output.splitlines()]
    assert ["early", "2", f"{terms[:2].sum():.6g}"] in rows
    assert ["late", "3", f"{terms[2:].sum():.6g}"] in rows
    assert command("report", project).exit_code == 0
    early = np.sum(((result.predictions - VALUES) * WEIGHTS)[:, :2] ** 2, axis=1).mean()
    assert f">{early:.6g}<" in project.with_suffix(".html").read_text()


def test_a_name_like_a_formula_is_inert_in_the_export(tmp_path):
    path = echo(tmp_path, "=1+1 0 1 h")
    command("run", path, "--tolerance", 0.25, "--seed", 0)
    assert "as formulas" in command("export", path, "--format", "pest").output
    assert path.with_name("case.1.obs.csv").read_text().startswith("real_name,'=1+1")
