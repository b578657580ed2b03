"""Small SBML models in any units, and the slow way to simulate them under a PEtab condition.

A is made at a steady rate and turns into B, which decays. The slow way writes each condition's
values into the SBML and loads it afresh, in units in which everything is near 1.
"""

import libsbml
import numpy as np
import roadrunner
import yaml

import sktorch
from generated.case import Case, pick

OUTPUTS = ("A", "B", "turn", "rate")


def _assign(model, name, formula):
    model.removeInitialAssignment(name)
    assignment = model.createInitialAssignment()
    assignment.setSymbol(name)
    assignment.setMath(libsbml.parseL3Formula(str(formula)))


def _event(model, trigger, name, formula, initially=False):
    event = model.createEvent()
    event.setId(f"event{model.getNumEvents()}")
    event.setUseValuesFromTriggerTime(True)
    when, change = event.createTrigger(), event.createEventAssignment()
    when.setInitialValue(initially), when.setPersistent(True)
    when.setMath(libsbml.parseL3Formula(trigger))
    change.setVariable(name), change.setMath(libsbml.parseL3Formula(formula))


def sbml(features, unit, volume, slow):
    """``unit`` is the size of A and B, which stand for amounts or for concentrations."""
    document = libsbml.SBMLDocument(3, 1)
    model, amounts = document.createModel(), "amounts" in features
    cell = model.createCompartment()
    cell.setId("cell"), cell.setSize(volume), cell.setConstant(True), cell.setSpatialDimensions(3)
    values = {
        "k": 0.7,
        "rate": 0.3,
        "base": 0.2,
        "doubled": 9.0,
        "feed": 0.0 if "rest" in features else 1.5,
    }
    for name, value in values.items():
        parameter = model.createParameter()
        parameter.setId(name), parameter.setValue(value), parameter.setConstant(name != "rate")
    for name, start in ("A", 0.0 if "rest" in features else 2.0), ("B", 0.0):
        species = model.createSpecies()
        species.setId(name), species.setCompartment("cell"), species.setConstant(False)
        species.setHasOnlySubstanceUnits(amounts), species.setBoundaryCondition(False)
        (species.setInitialAmount if amounts else species.setInitialConcentration)(start * unit)
    _assign(model, "doubled", "2 * base")
    if "assigned" in features:
        _assign(model, "A", f"doubled * {unit}")
    inflow = "feed" + " + 5 * exp(-2 * (time - 50)^2)" * ("pulse" in features)
    inflow += " + piecewise(20, time > 49.5 && time < 49.6, 0)" * ("switch" in features)
    laws = {
        "make": ("", "A", f"({inflow}) * {unit}"),
        "turn": ("A", "B", "k * A"),
        "lose": ("B", "", "rate * B"),
    }
    for name, (source, product, law) in laws.items():
        reaction = model.createReaction()
        reaction.setId(name), reaction.setReversible(False), reaction.setFast(False)
        for species, create in (source, reaction.createReactant), (product, reaction.createProduct):
            if species:
                part = create()
                part.setSpecies(species), part.setStoichiometry(1), part.setConstant(True)
        formula = f"{slow} * {law}" + " * cell" * (not amounts)
        reaction.createKineticLaw().setMath(libsbml.parseL3Formula(formula))
    if "dose" in features:
        _event(model, "time >= 0", "A", f"A + {3 * unit}")
    if "no dose" in features:
        _event(model, "time >= 0", "B", f"B + {3 * unit}", initially=True)
    if "adaptation" in features:
        _event(model, "time > 52.5", "rate", "2 * rate")
    return document


def _afresh(document, values, times, slow, atol=1e-12):
    """The outputs, where an infinite time is a long one."""
    document = document.clone()
    for name, value in values.items():
        _assign(document.getModel(), name, value)
    runner = roadrunner.RoadRunner(libsbml.writeSBMLToString(document))
    runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = 1e-10, atol
    amounts = document.getModel().getSpecies("A").getHasOnlySubstanceUnits()
    selections = ["time", *(f"[{x}]" if x in "AB" and not amounts else x for x in OUTPUTS)]
    runner.integrator.maximum_time_step, runner.integrator.maximum_num_steps = 0.02, 10**5
    try:
        early = np.array(runner.simulate(times=[0, 48, 50, 51, 54, 60], selections=selections))
    except RuntimeError:  # at rest, it may not get past a switch
        return _afresh(document, {}, times, slow, 100 * atol)
    runner.integrator.maximum_time_step = 0
    late = np.array(runner.simulate(times=[60, 1e3 / slow], selections=selections))
    return np.array([early[early[:, 0] == t][0] if t < np.inf else late[-1] for t in times])[:, 1:]


def write_problem(folder, document, conditions, observables, measurements):
    """The three tables are lists of rows, each below its header. The estimated parameter is k."""
    header = "parameterId parameterScale lowerBound upperBound nominalValue estimate"
    tables = {"c": conditions, "o": observables, "m": measurements}
    tables["p"] = [header.split(), ["k", "log10", 0.01, 10, 1, 1]]
    for name, rows in tables.items():
        (folder / f"{name}.tsv").write_text("".join("\t".join(map(str, r)) + "\n" for r in rows))
    libsbml.writeSBMLToFile(document, str(folder / "model.xml"))
    part = {
        f"{kind}_files": [f"{kind[0]}.tsv"] for kind in ("condition", "observable", "measurement")
    }
    config = {"format_version": 1, "parameter_file": "p.tsv"}
    config["problems"] = [part | {"sbml_files": ["model.xml"]}]
    (folder / "problem.yaml").write_text(yaml.safe_dump(config))
    return folder / "problem.yaml"


def petab(rng, folder):
    every = [
        "amounts",
        "assigned",
        "rest",
        "pulse",
        "switch",
        "dose",
        "adaptation",
        "before",
        "steady",
    ]
    features = {name for name in (*every, "no dose") if rng.random() < 0.35}
    unit, volume = pick(rng, 1e-15, 1e-9, 1.0, 1e6), pick(rng, 1e-15, 1.0, 3.0)
    slow, k = pick(rng, 1.0, 1.0, 1e-4), 0.4
    cells = pick(
        rng,
        {},
        {"base": 0.6},
        {"feed": "doubled"},
        {"base": 0.5, "feed": "base"},
        {"A": 4.0},
        {"cell": 2.0},
    )
    times = [0, 48, 50, 51, 54, *[np.inf] * ("steady" in features)]

    def truth():
        tame, values = sbml(features, 1.0, volume if volume > 1 else 1.0, slow), {"k": k}
        if "before" in features:
            rested = _afresh(tame, values, [np.inf], slow)[0]
            values |= {name: rested[OUTPUTS.index(name)] for name in ("A", "B", "rate")}
        return _afresh(tame, values | cells, times, slow)

    size = min(volume, 1.0)
    factors = {"A": unit, "cell": size}
    written = [v * factors[name] if name in factors else v for name, v in cells.items()]
    conditions = [["conditionId", *cells], ["c0", *written], ["rest", *["NaN"] * len(cells)]]
    observables = [["observableId", "observableFormula", "noiseFormula"]]
    outputs = [name for name in OUTPUTS if name != "turn" or rng.random() < 0.3]
    observables += [[f"y_{name}", name, 1] for name in outputs]
    measurements = [
        [
            "observableId",
            "preequilibrationConditionId",
            "simulationConditionId",
            "time",
            "measurement",
        ]
    ]
    before = "rest" * ("before" in features)
    measurements += [[f"y_{name}", before, "c0", t, 1] for t in times for name in outputs]
    path = write_problem(
        folder, sbml(features, unit, volume, slow), conditions, observables, measurements
    )
    kept = [OUTPUTS.index(name) for name in outputs]
    expected = (truth() * [unit, unit, unit * (1 if "amounts" in features else size), 1])[:, kept]
    scale = np.array([unit, unit, unit * slow * (1 if "amounts" in features else size), 1])[kept]
    allowed = 1e-4 * np.abs(expected).max(axis=0) + 1e-9 * scale + 0 * expected

    def read():
        return sktorch.from_petab(path)[1]._forward(np.log10([k]))

    shown = f"{sorted(features)}, {cells}, unit {unit}, volume {volume}, rates {slow}"
    return Case(shown, read, expected.ravel(), tolerance=allowed.ravel())
