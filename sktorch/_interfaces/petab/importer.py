"""A PEtab problem as a prior and a likelihood."""

import copy
import logging
import os
import re
from collections.abc import Callable
from functools import partial
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any

import numpy as np

from sktorch._errors import ArgumentError, import_extra
from sktorch._interfaces.petab import curves
from sktorch._interfaces.petab.measurements import Measurements
from sktorch._interfaces.petab.priors import SCALES, distribution, log_slope, statement
from sktorch._interfaces.petab.simulator import Solver
from sktorch._likelihood import Likelihood
from sktorch._problem.captions import Captions
from sktorch._problem.discrepancy import for_groups
from sktorch._problem.prior import Prior
from sktorch._types import Array

_RTOL, _MAX_STEPS = 1e-8, 20_000


def from_petab(
    path: str | os.PathLike[str],
    *,
    rtol: float = _RTOL,
    atol: float | None = None,
    max_step: float | None = None,
    max_steps: int = _MAX_STEPS,
    discrepancy: bool = False,
) -> tuple[Prior, Likelihood]:
    """The prior and the likelihood of a PEtab problem of format 1, from its YAML file.

    The parameters are the estimated ones, in the table's order and on their ``parameterScale``.
    Data and predictions are on the scale of ``observableTransformation``, and the log-likelihood is
    PEtab's ``llh``. A point at which the solver fails has zero likelihood.

    Args:
        path: The YAML file.
        rtol: The solver's relative tolerance.
        atol: Its absolute tolerance, in the model's units. By default it follows each state's size.
        max_step: Its largest step. By default there is none, unless time enters the equations
            other than by a switch.
        max_steps: The most steps that it may take from one measurement to the next.
        discrepancy: Allow for the model's own error in each observable, along each time course.
    """
    return read_petab(path, rtol, atol, max_step, max_steps, discrepancy)[:2]


def read_petab(
    path: str | os.PathLike[str],
    rtol: float = _RTOL,
    atol: float | None = None,
    max_step: float | None = None,
    max_steps: int = _MAX_STEPS,
    discrepancy: bool = False,
) -> tuple[Prior, Likelihood, Callable[..., curves.Observables]]:
    """With what makes a model of other times and conditions."""
    path, solver = Path(path).expanduser(), Solver(rtol, atol, max_step, max_steps)
    problem = _read(path)
    measurements = Measurements(problem, solver)
    if not measurements.estimated:
        raise ArgumentError(f"{path} marks no parameter to estimate.")
    try:
        _ = measurements.simulator.runner
    except RuntimeError as error:
        raise ArgumentError(f"libroadrunner cannot run the model of {path}: {error}") from None
    rows = problem.parameter_df.loc[measurements.estimated].iterrows()
    prior = Prior({name: distribution(name, row) for name, row in rows})
    likelihood = _likelihood(measurements)
    likelihood._log_jacobian = _log_jacobian(measurements)
    likelihood._sources, likelihood._files = _files(path)
    table = problem.parameter_df.loc[measurements.estimated]
    prior._scales = {name: s for name, s in table["parameterScale"].items() if s != "lin"}
    series = curves.series_of(problem, {group.name: group.scale for group in measurements.groups})
    likelihood._captions = Captions(
        path.stem,
        {name: statement(row) for name, row in table.iterrows()},
        series=[] if likelihood._data is None else series,
    )
    if likelihood._data is not None:
        likelihood._groups = curves.arranged(series)
    if discrepancy:
        _allow_for_discrepancy(likelihood, path)
    return prior, likelihood, partial(curves.predicting, problem, solver)


def _allow_for_discrepancy(likelihood: Likelihood, path: Path) -> None:
    if likelihood._data is None or likelihood._groups is None:
        raise ArgumentError(
            f"{path} cannot have a discrepancy: its noise mixes normal and Laplace distributions, "
            "or depends on the model's states other than by its own observable."
        )
    data = likelihood._data
    likelihood._allow_for(for_groups(likelihood._groups, data, ~np.isnan(data)))


def _files(path: Path) -> tuple[dict[str, Path], dict[str, Path]]:
    """Those that define the model, and the others."""
    config = import_extra("petab.v1", "petab").load_yaml(str(path))
    (part,), kinds = config["problems"], ("sbml_files", "condition_files", "observable_files")
    model = [file for kind in kinds for file in part.get(kind, ())]
    rest = [path.name, *np.atleast_1d(config["parameter_file"]), *part["measurement_files"]]
    return {str(f): path.parent / f for f in model}, {str(f): path.parent / f for f in rest}


def _read(path: Path) -> Any:
    petab = import_extra("petab.v1", "petab")
    if not path.is_file():
        raise ArgumentError(f"There is no file {path}.")
    log, logger = BufferingHandler(10_000), logging.getLogger("petab")
    logger.addHandler(log)
    propagating, logger.propagate = logger.propagate, False
    try:
        _check_scope(petab.load_yaml(str(path)))
        problem = petab.Problem.from_yaml(str(path))
        # How a problem is plotted has no bearing on its likelihood.
        problem.visualization_df = None
        if petab.lint_problem(_for_linting(problem)):
            errors = [
                record.getMessage() for record in log.buffer if record.levelno >= logging.ERROR
            ]
            raise ValueError("; ".join(error for error in errors if error != "Not OK"))
    except Exception as error:  # the library raises many kinds
        raise ArgumentError(f"{path} cannot be used as a PEtab problem: {error}") from error
    finally:
        logger.removeHandler(log)
        logger.propagate = propagating
    return problem


def _for_linting(problem: Any) -> Any:
    """The library takes a reaction, or an observable in its noise, for a missing parameter."""
    problem, table = copy.copy(problem), problem.observable_df.copy()
    reactions = {reaction.getId() for reaction in problem.model.sbml_model.getListOfReactions()}

    def without(formula: Any, names: set[str]) -> Any:
        if not isinstance(formula, str):
            return formula
        return re.sub(r"\b[A-Za-z_]\w*", lambda m: "time" if m[0] in names else m[0], formula)

    table["observableFormula"] = [without(one, reactions) for one in table["observableFormula"]]
    table["noiseFormula"] = [
        without(noise, reactions | {name}) for name, noise in table["noiseFormula"].items()
    ]
    problem.observable_df = table
    return problem


def _check_scope(config: Any) -> None:
    if not isinstance(config, dict) or "format_version" not in config:
        raise ValueError("it has no format_version")
    if str(config["format_version"]).split(".")[0] != "1":
        raise ValueError(f"format_version {config['format_version']} is not supported, only 1")
    if len(config.get("problems", ())) != 1:
        raise ValueError("several problems in one file are not supported")
    (part,) = config["problems"]
    if len(part.get("sbml_files", ())) != 1:
        raise ValueError("sbml_files must name exactly one model")
    for key, holder in (("extensions", config), ("mapping_files", part)):
        if holder.get(key):
            raise ValueError(f"{key} are not supported")
    files = [config.get("parameter_file"), *part.values()]
    if "://" in str(files):
        raise ValueError("files given by URL are not supported")


def _log_jacobian(measurements: Measurements) -> float:
    """PEtab's density is that of the measurements themselves, not of their logarithms."""
    data = measurements.data
    return float(sum(np.nansum(log_slope(g.scale, data[g.rows])) for g in measurements.groups))


def _likelihood(measurements: Measurements) -> Likelihood:
    """In the form that tells the sampler most."""
    groups, data = measurements.groups, measurements.transformed(measurements.data)
    families = {group.family for group in groups}

    simple = measurements.needs_no_states
    if families == {"normal"} and all(simple(g, g.noise) for g in groups):
        cells = {
            measurements.cell(k) for g in groups for n in g.noise.names for k in g.places.get(n, ())
        }
        used = cells | {name for group in groups for name in group.noise.names}
        noise: Any = measurements.noise_levels
        if not used & set(measurements.estimated):
            noise = noise(np.zeros(len(measurements.estimated)))
        return Likelihood(measurements.predict, data, noise_std=noise)
    if len(families) == 1 and all(
        simple(g, g.relative_noise) and g.relative_noise.suits_torch for g in groups
    ):
        return Likelihood(measurements.predict, data, noise=_TorchNoise(measurements, *families))
    laplace = np.zeros(len(data), bool)
    for group in groups:
        laplace[group.rows] = group.family == "laplace"

    @np.errstate(all="ignore")
    def log_likelihood(x: Array) -> float:
        prediction, level = measurements.predict(x, with_noise=True)
        z = np.abs(prediction - data) / level
        terms = np.where(laplace, -z - np.log(2), -(z**2 + np.log(2 * np.pi)) / 2) - np.log(level)
        return float(terms[~np.isnan(data)].sum())

    return Likelihood.from_log_likelihood(log_likelihood)


class _TorchNoise:
    """Laplace noise, or noise that depends on its own observable."""

    def __init__(self, measurements: Measurements, family: str) -> None:
        self._measurements, self._family = measurements, family
        self._order = np.argsort(np.concatenate([group.rows for group in measurements.groups]))

    def __call__(self, prediction: Any, p: dict[str, Any]) -> Any:
        import torch

        measurements, levels = self._measurements, []
        known = measurements.parameters(p.values())
        known = {name: torch.as_tensor(value) for name, value in known.items()}
        numbers = [torch.as_tensor(number) for number in measurements.numbers(known)]
        vector = torch.stack(numbers) if numbers else prediction
        for group in measurements.groups:
            names = known | {name: vector[places] for name, places in group.places.items()}
            names[group.name] = SCALES[group.scale][1](prediction[group.rows])
            names["time"] = torch.tensor(measurements.times[group.rows])
            levels.append(group.relative_noise.in_torch(names) + torch.zeros(len(group.rows)))
        family = (
            torch.distributions.Laplace if self._family == "laplace" else torch.distributions.Normal
        )
        return family(prediction, torch.cat(levels)[self._order])
