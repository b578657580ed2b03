import pkgutil
from contextlib import suppress

import numpy as np
import pytest
from known import SHARED, SIGMAS, Linear, assert_moments, quietly
from scipy import integrate, stats

import sktorch
from experiments import ablation, battery, rows
from experiments.__main__ import main
from experiments.jobs import CapReached, cpu_cap
from experiments.methods.case import Case
from experiments.methods.kalman import ensemble_kalman_sampler
from experiments.problems import PROBLEMS
from experiments.problems.benchmark import Benchmark, is_right_but_for_tails, load
from experiments.problems.fields import FIELD_MODELS
from experiments.problems.lynx_hare import log_populations, lynx_hare, read_counts
from experiments.problems.nist import MODELS
from experiments.reference import draw_posterior, two_decays_posterior
from experiments.rules import RULES


@pytest.mark.parametrize(
    "name", ["heat", "heat-fixed", "gravity", "reaction", "darcy", "rough", "modes"]
)
def test_solver_matches_its_check_vectors(name):
    stored = load(name)
    np.testing.assert_allclose(
        PROBLEMS[name]().forward(stored["check_x"]), stored["check_output"], atol=1e-11
    )


@pytest.mark.parametrize("name", ["gravity", "heat-fixed"])
def test_our_reference_agrees_with_the_stored_one(name):
    problem = PROBLEMS[name]()
    values, _, log_evidence = draw_posterior(problem, n=20_000, nodes_per_axis=24)
    truth = problem.reference
    assert_moments(problem.with_logs(values), truth["mean"], truth["var"], 18_000, kurtosis=7)
    assert log_evidence == pytest.approx(truth["log_evidence"], abs=0.01)


def test_mgh17s_reference_follows_the_ridge_on_which_its_rates_meet():
    draws, weights = two_decays_posterior(1_000_000)
    truth, n = PROBLEMS["MGH17"]().reference, int(1 / np.sum(weights**2))
    chosen = np.random.default_rng(0).choice(draws, n, p=weights)
    kurtosis = stats.kurtosis(chosen, fisher=False)
    assert_moments(chosen, truth["mean"], truth["var"], n / 2, kurtosis)


def test_ensemble_kalman_sampler_with_small_steps_finds_a_linear_posterior():
    linear = Linear(noise=1.5)
    problem = Benchmark({"x": (stats.norm(), 3)}, linear.forward, linear.data, linear.noise, {})
    answer = ensemble_kalman_sampler(
        problem, Case("", "", size=1000), 0, pace=0.02, iterations=1000
    )
    assert_moments(answer.samples, linear.mean, linear.var, 3000)


def test_a_slice_of_the_grid_is_stored_once(tmp_path):
    arguments = ["run", "--problem", "darcy", "--method", "skt-tpcn", "smc-pcn", "--size", "2"]
    for _ in range(2):
        assert main([*arguments, "--seeds", "1", "--results", str(tmp_path)]) == 0
    found = rows.read(tmp_path / "runs.jsonl")
    assert [row["method"] for row in found] == ["skt-tpcn", "smc-pcn"]
    assert all(row["calls"] == 64 * row["rounds"] == 64 * (1 + 11 * row["levels"]) for row in found)


def test_the_manuals_tables_are_those_of_the_stored_rows(tmp_path):
    assert main(["report", "--out", str(tmp_path)]) == 0
    published = rows.RESULTS.parent.parent / "docs" / "generated"
    assert sorted(p.name for p in tmp_path.iterdir()) == sorted(p.name for p in published.iterdir())
    for table in tmp_path.glob("*.csv"):
        assert table.read_bytes() == (published / table.name).read_bytes()


def test_lotka_volterra_solver():
    a, b, c, d, *start = x = [0.55, 0.028, 0.8, 0.024, 34, 6]

    def slope(_, n):
        return [(a - b * n[1]) * n[0], (d * n[0] - c) * n[1]]

    exact = integrate.solve_ivp(slope, (0, 20), start, t_eval=range(21), rtol=1e-10).y.T
    np.testing.assert_allclose(
        log_populations(np.array([x]), np.arange(21))[0], np.log(exact), atol=1e-4
    )


@pytest.mark.skipif(not (SHARED / "lynx-hare.npz").exists(), reason="needs the lynx-hare data")
def test_lynx_hare_against_stan():
    problem = lynx_hare(SHARED / "lynx-hare.csv")
    result = quietly(sktorch.Sampler(problem.prior, problem.likelihood, seed=0))
    bias = problem.bias(result.samples)
    assert result.converged and max(bias["b1"], bias["b2"]) < 0.01
    assert abs(bias["variance_ratio"] - 1) < SIGMAS * np.sqrt(2 / result.ess.min())


@pytest.mark.parametrize(
    "text",
    [
        "year,hare,lynx\n1,2.5,3\n2,4,\n",
        'Pelts\r\n\r\n"Lynx";"Year";"Hare";\r\nNA;2;4;\r\n3;1;2,5;\r\n;;;\r\n',
        "# counts\nyear  hare  lynx\n1  2.5  3\n2  4  nan\n",
    ],
)
def test_counts_as_people_save_them(text, tmp_path):
    (tmp_path / "counts.csv").write_bytes(text.encode("utf-16"))
    np.testing.assert_array_equal(
        read_counts(tmp_path / "counts.csv"), [[1, 2.5, 3], [2, 4, np.nan]]
    )


@pytest.mark.parametrize("row", ["1,0,3", "1,many,3", '1,"1,234",3', "1,2,5,3"])
def test_bad_counts_name_their_line(row, tmp_path, capsys):
    (tmp_path / "counts.csv").write_text(f"year,hare,lynx\n{row}\n")
    assert main(["lynx-hare", str(tmp_path / "counts.csv")]) == 2
    assert "counts.csv, line 2" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["hymod", "hd164922", *MODELS])
def test_real_simulator_gives_the_references_log_likelihood(name):
    stored = load(name)
    found = PROBLEMS[name]().log_likelihood(np.atleast_2d(stored["check_x"]))
    np.testing.assert_allclose(found, stored["check_log_likelihood"], rtol=1e-8)


@pytest.mark.skipif(not (SHARED / "fields").exists(), reason="needs third parties' data")
@pytest.mark.parametrize("name", FIELD_MODELS)
def test_field_model_gives_the_references_output(name):
    stored, problem = load(name), FIELD_MODELS[name](SHARED / "fields" / name)
    # lipid's reference smears on another grid, and is itself good to 0.26 noise widths.
    allowed = 0.26 * problem.noise_std if name == "lipid" else 1e-10
    assert np.all(abs(problem.forward(stored["check_x"][None]) - stored["check_output"]) < allowed)


def test_a_faint_tail_is_told_from_a_lost_one():
    draws = np.random.default_rng(0).standard_normal((20_000, 1))
    for share, faint in (0.005, True), (0.05, False):
        tailed = draws + 30 * (np.arange(len(draws)) < share * len(draws))[:, None]
        assert is_right_but_for_tails(draws, tailed) == faint


def test_the_cap_stops_a_loop_that_catches_errors():
    def stubborn():
        while True:
            with suppress(Exception):
                sum(range(1000))

    with pytest.raises(CapReached), cpu_cap(0.05, {}):
        stubborn()


def test_the_battery_judges_a_run_and_counts_a_capped_one_as_unsure(tmp_path, capsys):
    for cap, verdict in (200, "right"), (0.01, "unsure"):
        folder, chosen = (
            tmp_path / verdict,
            ["--problem", "funnel", "lipid", "--time-cap", str(cap)],
        )
        assert main(["battery", "--quick", *chosen, "--results", str(folder)]) == 0
        assert [battery.verdict(row) for row in rows.read(folder / "battery.jsonl")] == [verdict]
    assert "lipid is left out, as it needs --fields" in capsys.readouterr().out


@pytest.mark.parametrize("name", RULES)
def test_each_rule_can_be_switched_off(name):
    rule = RULES[name]
    before = pkgutil.resolve_name(f"sktorch.{rule.target}")
    with ablation.without(rule):
        assert pkgutil.resolve_name(f"sktorch.{rule.target}") is rule.off != before
    assert callable(before) == callable(rule.off)
    assert set(rule.problems) <= set(battery.BATTERY)


def test_ablation_compares_a_run_with_its_twin():
    def row(calls, rounds=10, right=True, converged=True):
        return {"calls": calls, "rounds": rounds, "right": right, "converged": converged}

    tried = row(110), row(130), row(80, 13), row(80, 8), row(99, right=False)
    effects = [ablation.effect(one, row(100)) for one in (*tried, row(50, converged=False))]
    assert effects == ["", "dearer", "dearer", "better", "wrong", "unsure"]
