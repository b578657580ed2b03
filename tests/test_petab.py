"""PEtab problems: the conformance cases, published models, and variations of our own."""

import libsbml
import numpy as np
import pandas as pd
import pytest
import roadrunner
import yaml
from click.testing import CliRunner
from generated.models import sbml, write_problem
from known import SHARED, assert_identical, quietly
from scipy import stats

import sktorch
from experiments.problems.benchmark import is_right
from experiments.problems.real import petab_model
from sktorch._interfaces.cli.commands import main

PETAB = SHARED / "petab"
shared = pytest.mark.skipif(not PETAB.exists(), reason="needs the PEtab files")
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning:petab")
TIMES, MEASURED = np.array([1.0, 2.0]), np.array([1.3, 0.7])


def nominal(path, prior):
    file = path.parent / yaml.safe_load(path.read_text())["parameter_file"]
    table = pd.read_csv(file, sep="\t", index_col=0).loc[prior.names]
    scales = {"lin": float, "log": np.log, "log10": np.log10}
    return np.array(
        [scales[s](v) for s, v in zip(table.parameterScale, table.nominalValue, strict=True)]
    )


@shared
@pytest.mark.parametrize("case", [f"{k:04d}" for k in range(1, 20, 2)])
def test_conformance(case):
    path = PETAB / "conformance" / case / f"_{case}.yaml"
    prior, likelihood = sktorch.from_petab(path)
    solution = yaml.safe_load(path.with_name(f"_{case}_solution.yaml").read_text())
    assert likelihood.log_likelihood(prior, nominal(path, prior))[0] == pytest.approx(
        solution["llh"], abs=1e-5
    )


@shared
@pytest.mark.parametrize("name", ["Blasi", "Boehm", "Crauste", "Fujita", "Isensee"])
def test_published_model_gives_its_simulated_data(name):
    (folder,) = (PETAB / "models").glob(f"{name}_*")
    prior, likelihood = sktorch.from_petab(path := folder / f"{folder.name}.yaml")
    found = likelihood._forward(nominal(path, prior))
    simulated = pd.read_csv(folder / f"simulatedData_{folder.name}.tsv", sep="\t")
    if name == "Blasi":  # on a log scale, and simulated for more rows than were measured
        measured = pd.read_csv(folder / f"measurementData_{folder.name}.tsv", sep="\t")
        found, simulated = (
            np.exp(found),
            simulated.groupby("observableId").first().loc[measured.observableId].reset_index(),
        )
    if name == "Isensee":  # in another order, and with more in each observable's name
        keys = ["observableId", "simulationConditionId", "time", "observableParameters"]
        measured = pd.read_csv(folder / f"measurementData_{folder.name}.tsv", sep="\t")
        simulated["observableId"] = simulated.observableId.str.split("__").str[0]
        simulated = measured[keys].merge(simulated.drop_duplicates(keys), how="left", on=keys)
    # The files' own values come from other solvers, and from parameters before rounding.
    sizes = simulated.simulation.abs().groupby(simulated.observableId).transform("max")
    assert np.all(np.abs(found - simulated.simulation) <= 0.02 * sizes)


@shared
def test_zheng_agrees_with_its_model_loaded_afresh():
    """Its file of simulated data holds the measurements."""
    folder = PETAB / "models" / "Zheng_PNAS2012"
    prior, likelihood = sktorch.from_petab(path := folder / f"{folder.name}.yaml")
    point, runner = (
        nominal(path, prior),
        roadrunner.RoadRunner(str(folder / f"model_{folder.name}.xml")),
    )
    runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = 1e-10, 1e-14
    tables = (
        f"{kind}_{folder.name}.tsv"
        for kind in ("parameters", "experimentalCondition", "measurementData")
    )
    parameters, conditions, rows = (
        pd.read_csv(folder / name, sep="\t", index_col=0) for name in tables
    )
    for name, value in parameters.nominalValue.drop("sigma").items():
        runner[name] = value
    for condition, times in ("preequilibration", [0, 1e7]), ("simCondition", [0, 5, 10, 25]):
        runner["dilution"] = float(conditions.dilution[condition])
        course = runner.simulate(times=times)
    names = rows.index.str.removeprefix("observable_")
    expected = [
        course[f"[{name}]"][times.index(t)] for name, t in zip(names, rows.time, strict=True)
    ]
    np.testing.assert_allclose(likelihood._forward(point), expected, rtol=1e-4)


@shared
def test_boehm_from_the_command_line(tmp_path):
    path = PETAB / "models" / "Boehm_JProteomeRes2014" / "Boehm_JProteomeRes2014.yaml"
    words = ["run", str(path), "--checkpoint", str(tmp_path / "run.db"), "--seed", "0"]
    assert CliRunner().invoke(main, words, catch_exceptions=False).exit_code == 0
    samples = sktorch.Result.load(tmp_path / "run.db").samples
    assert is_right(petab_model("boehm", PETAB / "models").bias(samples))


def decay(folder, observable="A\t0.5\tlin\tnormal", prior="\t", condition=("", ""), **changes):
    """A decays at the rate k from a concentration of 2."""
    document = libsbml.SBMLDocument(3, 1)
    model = document.createModel()
    cell, species, rate, reaction = (
        model.createCompartment(),
        model.createSpecies(),
        model.createParameter(),
        model.createReaction(),
    )
    for entity, name in (cell, "cell"), (species, "A"), (rate, "k"), (reaction, "loss"):
        entity.setId(name)
    cell.setSize(1), cell.setConstant(True), rate.setValue(1), rate.setConstant(True)
    species.setCompartment("cell"), species.setInitialConcentration(2), species.setConstant(False)
    species.setHasOnlySubstanceUnits(False), species.setBoundaryCondition(False)
    reaction.setReversible(False), reaction.setFast(False)
    reactant = reaction.createReactant()
    reactant.setSpecies("A"), reactant.setStoichiometry(1), reactant.setConstant(True)
    reaction.createKineticLaw().setMath(libsbml.parseL3Formula("cell * k * A"))
    files = {
        "model.xml": libsbml.writeSBMLToString(document),
        "c.tsv": f"conditionId{condition[0]}\nc0{condition[1]}\n",
        "o.tsv": "observableId\tobservableFormula\tnoiseFormula\t"
        f"observableTransformation\tnoiseDistribution\ny\t{observable}\n",
        "m.tsv": "observableId\tsimulationConditionId\ttime\tmeasurement\n"
        "y\tc0\t1\t1.3\ny\tc0\t2\t0.7\n",
        "p.tsv": "parameterId\tparameterScale\tlowerBound\tupperBound\tnominalValue\testimate\t"
        f"objectivePriorType\tobjectivePriorParameters\nk\tlog10\t0.01\t10\t1\t1\t{prior}\n",
    }
    part = {
        "sbml_files": ["model.xml"],
        "condition_files": ["c.tsv"],
        "observable_files": ["o.tsv"],
        "measurement_files": ["m.tsv"],
    }
    files["problem.yaml"] = yaml.safe_dump(
        {"format_version": 1, "parameter_file": "p.tsv", "problems": [part]} | changes
    )
    for name, text in files.items():
        (folder / name).write_text(text)
    return folder / "problem.yaml"


@pytest.mark.parametrize(
    ("options", "exact"),
    [
        ({"observable": "A\t0.5\tlin\tlaplace"}, lambda a: stats.laplace.logpdf(MEASURED, a, 0.5)),
        (
            {"observable": "A\t0.5\tlog\tnormal"},
            lambda a: stats.lognorm.logpdf(MEASURED, 0.5, scale=a),
        ),
        (
            {"observable": "A\t0.1 + 0.2 * y\tlin\tnormal"},
            lambda a: stats.norm.logpdf(MEASURED, a, 0.1 + 0.2 * a),
        ),
        (
            {"observable": "A ^ 2\tA * k\tlin\tnormal"},
            lambda a: stats.norm.logpdf(MEASURED, a**2, a / 2),
        ),
        (
            {"observable": "A + time\tk\tlin\tnormal"},
            lambda a: stats.norm.logpdf(MEASURED, a + TIMES, 0.5),
        ),
        (
            {"observable": "A\tmax(0.9, min(y, 1.1)) + log10(10 + y) / 9\tlin\tnormal"},
            lambda a: stats.norm.logpdf(MEASURED, a, a.clip(0.9, 1.1) + np.log10(10 + a) / 9),
        ),
        (
            {"observable": "A\tpiecewise(0.3, y > 1, max(k, 0.2))\tlin\tlaplace"},
            lambda a: stats.laplace.logpdf(MEASURED, a, [0.3, 0.5]),
        ),
        (
            {"observable": "loss\tmax(k, 0.1)\tlin\tnormal"},
            lambda a: stats.norm.logpdf(MEASURED, a / 2, 0.5),
        ),
        ({"condition": ("\tcell", "\t3")}, lambda a: stats.norm.logpdf(MEASURED, a, 0.5)),
    ],
)
def test_noise_formulas_and_conditions(options, exact, tmp_path):
    prior, likelihood = sktorch.from_petab(decay(tmp_path, **options))
    expected = exact(2 * np.exp(-0.5 * TIMES)).sum()
    assert likelihood.log_likelihood(prior, [np.log10(0.5)])[0] == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    ("prior", "cdf"),
    [
        ("\t", np.log10),
        ("uniform\t0;5", stats.uniform(0, 5).cdf),
        ("normal\t1;2", stats.norm(1, 2).cdf),
        ("logLaplace\t0;1", lambda k: stats.laplace.cdf(np.log(k))),
        ("parameterScaleNormal\t0;0.7", lambda k: stats.norm.cdf(np.log10(k), 0, 0.7)),
    ],
)
def test_priors_are_cut_at_the_bounds(prior, cdf, tmp_path):
    draws = 10 ** sktorch.from_petab(decay(tmp_path, prior=prior))[0].sample(4000, seed=0)[:, 0]
    assert stats.kstest((cdf(draws) - cdf(0.01)) / (cdf(10) - cdf(0.01)), "uniform").pvalue > 1e-4


def test_the_solver_takes_options(tmp_path):
    def error(**options):
        found = sktorch.from_petab(decay(tmp_path), **options)[1]._forward(np.zeros(1))
        return np.abs(found - 2 * np.exp(-TIMES)).max()

    assert error() < 1e-6 and min(error(rtol=0.01), error(atol=0.1)) > 1e-4
    assert error(rtol=0.01, max_step=0.001) < 1e-5 and np.isnan(error(max_steps=1))
    with pytest.raises(ValueError, match="rtol must be between"):
        error(rtol=2)
    words = ["check", str(tmp_path / "problem.yaml"), "--max-step", "-1"]
    assert "max_step must be above 0" in CliRunner().invoke(main, words).output


def test_a_scaled_parameter_is_shown_with_its_scale(tmp_path):
    sampler = sktorch.Sampler(*sktorch.from_petab(decay(tmp_path)), n_particles=16, seed=0)
    (result := quietly(sampler, max_calls=16)).save(tmp_path / "run.db")
    assert result.names == ["k"] and "\nlog10(k) " in result.summary()
    CliRunner().invoke(main, ["export", str(tmp_path / "run.db")])
    assert (tmp_path / "run-samples.csv").read_text().startswith('"log10(k)"')


def test_a_placeholder_gets_the_value_that_the_condition_gives(tmp_path):
    conditions = [["conditionId", "base", "gain"], ["c0", 0.6, "doubled"]]
    formula = "observableParameter1_y + 10 * observableParameter2_y + 100 * gain"
    observables = [["observableId", "observableFormula", "noiseFormula"], ["y", formula, 1]]
    header = "observableId simulationConditionId time measurement observableParameters"
    measurements = [header.split(), ["y", "c0", 1, 1, "base;k"]]
    path = write_problem(tmp_path, sbml(set(), 1, 1, 1), conditions, observables, measurements)
    assert sktorch.from_petab(path)[1]._forward(np.zeros(1)) == pytest.approx(0.6 + 10 + 120)


def test_it_works_on_a_pool(tmp_path):
    problem = sktorch.from_petab(decay(tmp_path, prior="normal\t1;2"))
    serial, pooled = (
        quietly(sktorch.Sampler(*problem, n_particles=16, seed=0, pool=pool), n_effective=30)
        for pool in (None, 2)
    )
    assert_identical(serial, pooled)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"format_version": "2.0.0"}, "format_version 2.0.0 is not supported"),
        ({"extensions": {"sciml": {}}}, "extensions are not supported"),
        ({"observable": "A\t0.5\tlin\tcauchy"}, "cauchy"),
        ({"prior": "gamma\t1;2"}, "gamma"),
    ],
)
def test_anything_else_is_refused_by_name(options, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        sktorch.from_petab(decay(tmp_path, **options))


def test_new_times_and_conditions_are_predicted(tmp_path):
    path = decay(tmp_path, "A\t0.5\tlog10\tnormal")
    path.with_name("more.tsv").write_text("conditionId\tA\nlow\t1\nhigh\t7\n")

    def command(*words):
        return CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False).output

    command("run", path, "--tolerance", 0.25, "--seed", 0)
    result = sktorch.Result.load(path.with_suffix(".db"))
    left = result.predict(lambda x: np.exp(-(10 ** x[0]) * np.array([0, 2.5, 5])), 20).mean(axis=0)
    options = "--times", "0:5:2.5", "-n", 20, "-o", tmp_path / "out.csv"
    for more, starts in ((), [2]), (("--conditions", path.with_name("more.tsv")), [7, 1]):
        command("predict", path, *options, *more)
        found = pd.read_csv(tmp_path / "out.csv")
        np.testing.assert_allclose(found["mean"], np.outer(starts, left).ravel(), rtol=1e-5)
    assert found["name"].iloc[-1].endswith("[low, time=5]")
    command("report", path)
    assert "Scenario: more" in path.with_suffix(".html").read_text()
    assert "no condition 'c9'" in command("predict", path, "c9")
    assert "start:stop:step" in command("predict", path, "--times", "5:1")
    path.with_name("more.tsv").write_text("conditionId\tB\nlow\t1\n")
    assert "not in the model" in command("predict", path, *more)
