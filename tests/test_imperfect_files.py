"""A discrepancy from project files, PEST and PEtab; and what PEST++'s ways to weigh data mean."""

import numpy as np
import pandas as pd
import pytest
from known import SHARED
from pest_cases import POINTS, VALUES, WEIGHTS, assert_phi, edit, load, phi, small, written
from scipy import stats
from test_cli import command, project, quick  # noqa: F401
from test_discrepancy import kernel

import sktorch
from sktorch._interfaces.cli.project import read_project
from sktorch._interfaces.pest.observations import Observations
from sktorch._interfaces.pest.series import arranged
from sktorch._problem.problem import Problem

# ruff: noqa: F811
pytestmark = pytest.mark.filterwarnings("ignore::sktorch.SktorchWarning")


def test_a_project_states_it_for_a_data_set(quick):
    stated = 'discrepancy = { std = 0.2, length = { prior = "uniform", low = 3, high = 3.000001 } }'
    edit(quick, "[model]", f"{stated}\n[model]")
    own, data = read_project(quick), pd.read_csv(quick.with_name("data.csv"))
    point = own.prior.sample(1, seed=0)[0]
    named = dict(zip(own.prior.names, point, strict=True))
    noise = own.sets[0].noise.level
    covariance = kernel(np.arange(8), 0.2, 3) + np.eye(8) * named.get(noise, noise) ** 2
    mean = named["height"] * np.exp(-named["rate"] * np.arange(8))
    expected = stats.multivariate_normal(mean, covariance).logpdf(data.iloc[:, 1])
    assert own.likelihood.log_likelihood(own.prior, point)[0] == pytest.approx(expected, rel=1e-5)
    edit(quick, "std = 0.2,", "std = -0.2,")
    assert (
        "data.discrepancy: The discrepancy's std must be positive" in command("check", quick).output
    )


def test_the_flag_reuses_the_run_and_reaches_every_export(quick):
    assert command("run", quick, "--tolerance", 0.25).exit_code == 0
    assert "different discrepancy" in command("run", quick, "--discrepancy").output
    ran = command("run", quick, "--discrepancy", "--reuse", "--tolerance", 0.25)
    assert ran.exit_code == 0 and "discrepancy_length" in ran.output
    for words in ("export", "--format", "forecasts"), ("export",), ("predict",), ("report",):
        assert command(words[0], quick, *words[1:]).exit_code == 0
    for name in "forecasts", "model":
        table = pd.read_csv(quick.with_name(f"project-{name}.csv"))
        assert np.all(table["measured std"] > table["std"])
    assert "discrepancy_std" in pd.read_csv(quick.with_name("project-samples.csv"))
    assert "measured 97.5%" in quick.with_suffix(".html").read_text()


def series_of(names, **columns):
    ones = np.ones(len(names))
    cells = {key: np.array(column) for key, column in columns.items()}
    table = Observations(
        np.array(names), np.full(len(names), "heads"), ones, ones, ones, None, 0, cells
    )
    (group,) = arranged(table)
    starts = np.flatnonzero(np.isinf(group.gaps))[1:]
    return [own.tolist() for own in np.split(group.columns, starts)], group.gaps[
        np.isfinite(group.gaps)
    ]


@pytest.mark.parametrize(
    ("names", "columns"),
    [
        (["w1_12", "w2_5", "w1_2", "w2_35"], {}),
        (["a_20200112", "b_20200105", "a_20200102", "b_20200204"], {}),
        (["a_2020-01-12", "b_2020-01-05", "a_2020-01-02", "b_2020-02-04"], {}),
        (
            [
                f"usecol:{s}_time:{t}_layer:1"
                for s, t in zip("abab", (12.5, 5, 2.5, 35), strict=True)
            ],
            {},
        ),
        (["o1", "o2", "o3", "o4"], {"site": list("abab"), "time": ["12", "5", "2", "35"]}),
    ],
)
def test_a_pest_series_is_found_from_names_or_columns(names, columns):
    series, gaps = series_of(names, **columns)
    assert series == [[2, 0], [1, 3]]
    np.testing.assert_allclose(gaps, [10, 30])


def test_pest_has_a_process_for_each_group(tmp_path):
    prior, likelihood, said = load(small(tmp_path), discrepancy=True)
    assert "early (1 series), late (1 series)" in said and prior.dim == 2
    outputs = np.array([likelihood._forward(point) for point in POINTS[:1]])
    found = Problem(prior, likelihood).score(np.r_[POINTS[0], 0.3, 2, 0.5, 4][None], outputs)[0]
    covariance = np.diag(WEIGHTS[:5] ** -2)
    covariance[:2, :2] += kernel([1, 2], 0.3, 2)
    covariance[2:, 2:] += kernel([3, 4, 5], 0.5, 4)
    assert found[0] == pytest.approx(
        stats.multivariate_normal(VALUES[:5], covariance).logpdf(outputs[0, :5])
    )
    ran = command("run", tmp_path / "case.pst", "--discrepancy", "--max-calls", 120, "--seed", 0)
    assert "discrepancy_std[late]" in ran.output and "run " in ran.output
    assert sktorch.Result.load(tmp_path / "case.db").predictive().shape[1] == 6


def with_stated_noise(folder, weights):
    path = small(folder)
    text = path.read_text()
    table = text[text.index("* observation data") : text.index("* model command")]
    rows = zip(range(1, 7), VALUES, weights, ["early"] * 2 + ["late"] * 4, strict=True)
    lines = [
        "obsnme,obsval,weight,obgnme,standard_deviation",
        *("h_{},{},{},{},0.1".format(*r) for r in rows),
    ]
    external = text.replace(table, "* observation data external\nobs.csv\n")
    return written(folder, {"obs.csv": "\n".join(lines), "case.pst": external})


@pytest.mark.parametrize(
    ("weights", "effective"),
    [
        ([0.001] * 2 + [10] * 4, [0.001] * 2 + [10] * 4),
        ([2] * 2 + [50] * 4, [2] * 2 + [10] * 4),
        ([1] * 6, [10] * 6),
    ],
)
def test_weights_that_balance_groups_add_to_the_noise(tmp_path, weights, effective):
    said = assert_phi(with_stated_noise(tmp_path, weights), phi(weights=np.array(effective)))
    assert ("counts as a discrepancy" in said) == (len(set(weights)) > 1)


def test_a_run_from_before_the_balancing_goes_on_as_it_began(tmp_path):
    prior, likelihood, _ = load(with_stated_noise(tmp_path, [0.001] * 2 + [10] * 4))
    released = likelihood._as_released()
    released._groups = None
    options = {"emulator": True, "seed": 0, "checkpoint": tmp_path / "run.db"}
    sktorch.Sampler(prior, released, **options).run(max_calls=40, progress=False)
    resumed = sktorch.Sampler(prior, likelihood, **options)
    np.testing.assert_allclose(resumed._run.setup.problem.noise.known.std, 0.1)


@pytest.mark.parametrize(
    "text", ["ear,0.1\nlate,0.6\n", "\ufefftag share\r\n\r\nEAR 1 # few\r\n'late'\t6"]
)
def test_shares_of_phi(tmp_path, text):
    path = small(tmp_path, "++ies_phi_factor_file(shares.csv)")
    (tmp_path / "shares.csv").write_bytes(text.encode())
    # Two data have a share of 1, and three a share of 6, so each of the two counts a quarter.
    assert "2 in early" in assert_phi(path, phi(weights=WEIGHTS / [2, 2, 1, 1, 1, 1]))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,1\nlate,2", "has two tags"),
        ("flux,1", "no tag"),
        ("late,1\nearly,most", "line 2"),
        ("early,n/a\nlate,1", "line 1"),
    ],
)
def test_faulty_shares_are_refused(tmp_path, text, message):
    path = small(tmp_path, "++ies_phi_factor_file(shares.csv)")
    (tmp_path / "shares.csv").write_text(text)
    with pytest.raises(sktorch.SktorchError, match=message):
        load(path)


@pytest.mark.parametrize("is_shared", [False, True])
def test_an_ensemble_gives_the_noise(tmp_path, is_shared):
    path = small(tmp_path, "++ies_observation_ensemble(noise.csv)", weights=np.r_[np.ones(5), 0])
    noise = (
        np.random.default_rng(0).standard_normal((200, 1 if is_shared else 6))
        * np.arange(1, 7)
        / 10
    )
    table = pd.DataFrame(VALUES + noise, columns=[f"H_{t}" for t in range(1, 7)])
    pd.concat([table, pd.DataFrame([VALUES], ["base"], table.columns)]).to_csv(
        tmp_path / "noise.csv"
    )
    std = noise.std(axis=0, ddof=1) * (np.sqrt([2, 2, 3, 3, 3, 1]) if is_shared else 1)
    said = assert_phi(path, phi(weights=(WEIGHTS > 0) / std))
    assert "their spread in noise.csv" in said and ("correlated along" in said) == is_shared


@pytest.mark.skipif(not (SHARED / "petab").exists(), reason="needs the PEtab files")
def test_petab_has_a_process_for_each_observable():
    path = SHARED / "petab" / "models" / "Boehm_JProteomeRes2014" / "Boehm_JProteomeRes2014.yaml"
    prior, plain = sktorch.from_petab(path)
    point = prior.bounds.mean(axis=1)
    outputs = plain._forward(point)
    problem = Problem(*sktorch.from_petab(path, discrepancy=True))
    table = pd.read_csv(next(path.parent.glob("measurement*.tsv")), sep="\t")
    is_related = table["observableId"].to_numpy()[:, None] == table["observableId"].to_numpy()
    levels = Problem(prior, plain).noise.levels(point[None], outputs[None])[0]
    covariance = kernel(table["time"].to_numpy(), 5, 30) * is_related + np.diag(levels**2)
    found = problem.score(np.r_[point, [5, 30] * 3][None], outputs[None])[0][0]
    assert found == pytest.approx(
        stats.multivariate_normal(outputs, covariance).logpdf(table["measurement"])
    )
