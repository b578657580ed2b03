"""From a project file to a sampler. Nothing in the file is evaluated as code."""

import tomllib
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import sktorch
from sktorch._core.setup import LARGE
from sktorch._errors import ArgumentError
from sktorch._interfaces.cli import models, pest_table
from sktorch._interfaces.cli.data_sets import Measured, likelihood_of, read_data_sets
from sktorch._interfaces.cli.priors import captions_of, read_prior
from sktorch._interfaces.cli.sections import NUMBER, Section, parsed
from sktorch._interfaces.petab.importer import read_petab
from sktorch._problem.problem import Problem
from sktorch._programs.decoding import read_text
from sktorch._results.prediction import Scenario
from sktorch._settings import LIMITS

PROJECTS = (".toml", ".yaml", ".yml", ".pst")
_MAX_BYTES, _TOLERANCE = 1_000_000, 0.25
_SAMPLER = {
    "emulator": (bool,),
    "asynchronous": (bool,),
    "seed": (int,),
    "n_particles": (int,),
    "search": (int,),
    "start": (dict,),
}
_TABLES = ("name", "parameters", "data", "model", "run", "scenario", "pest")


@dataclass
class Project:
    prior: sktorch.Prior
    likelihood: sktorch.Likelihood
    checkpoint: Path
    options: dict[str, Any] = field(default_factory=dict)  #: of the ``Sampler``
    limits: dict[str, Any] = field(default_factory=dict)  #: of its ``run``
    workers: int | None = None
    scheduler: str | None = None
    scenarios: dict[str, Callable[[], Scenario]] = field(default_factory=dict)  #: each one's reader
    predicting: Callable[..., Any] | None = None  #: makes a PEtab problem's scenario
    sets: list[Measured] = field(default_factory=list)

    @property
    def labelled(self) -> bool:
        return any(one.labels for one in self.sets)

    @property
    def is_pest(self) -> bool:
        return bool(self.likelihood._captions.pest)

    def sampler(self, **changes: Any) -> sktorch.Sampler:
        return sktorch.Sampler(self.prior, self.likelihood, **self.options | changes)

    def widen(self, labels: Mapping[str | None, list[Any] | None]) -> None:
        """Make the outputs' other rows missing data, so that they come back as forecasts."""
        sets, old = [one.among(labels.get(one.name)) for one in self.sets], self.likelihood
        if sets != self.sets:
            on_error = "reject" if old._reject else "raise"
            with warnings.catch_warnings(action="ignore"):  # it would call them missing
                new = likelihood_of(
                    old._forward,
                    sets,
                    on_error=on_error,
                    timeout=old._timeout,
                    retries=old._retries,
                    stochastic=old._stochastic,
                )
            new._sources, new._files, new._captions = old._sources, old._files, old._captions
            self.likelihood = new


def read_project(
    path: Path, unknown_noise: bool = False, discrepancy: bool = False, **solver: Any
) -> Project:
    """``solver`` has options of ``from_petab``."""
    if not path.is_file():
        raise ArgumentError(f"There is no file {path}.")
    project = _read(path, unknown_noise, discrepancy, solver)
    if unknown_noise and not project.is_pest:
        raise ArgumentError("--unknown-noise is only for PEST problems.")
    return project


def _read(path: Path, unknown_noise: bool, discrepancy: bool, solver: dict[str, Any]) -> Project:
    if path.suffix.lower() in (".yaml", ".yml"):
        prior, likelihood, predicting = read_petab(path, discrepancy=discrepancy, **solver)
        checkpoint = path.with_suffix(".db")
        return Project(prior, likelihood, checkpoint, {"emulator": True}, predicting=predicting)
    if solver:
        raise ArgumentError(f"--{next(iter(solver)).replace('_', '-')} is only for PEtab problems.")
    if path.suffix.lower() == ".pst":
        table = Section("", {"file": path.name}, None)
        prior, likelihood, scenarios = pest_table.read_pest(
            table, Section("scenario", {}, None), path.absolute().parent, unknown_noise, discrepancy
        )
        # Exact samples of so many would take more calls than such a model can afford.
        limits = {"tolerance": _TOLERANCE} if prior._space.n_free > LARGE else {}
        checkpoint, options = path.with_suffix(".db"), {"emulator": True}
        return Project(prior, likelihood, checkpoint, options, limits, scenarios=scenarios)
    if path.stat().st_size > _MAX_BYTES:
        raise ArgumentError(f"{path} is too large to be a project file.")
    try:
        return _project(
            Section("", parsed(read_text(path)), _TABLES), path, unknown_noise, discrepancy
        )
    except (tomllib.TOMLDecodeError, ArgumentError, RecursionError) as error:
        raise ArgumentError(f"{path}: {error}") from None


def _project(root: Section, path: Path, unknown_noise: bool, discrepancy: bool) -> Project:
    folder = path.absolute().parent
    title = root.get("name", str) or (folder.name if path.stem == "project" else path.stem)
    if "pest" in root.entries:
        root.allow(["name", "pest", "run", "scenario"])
        table = root.section("pest", pest_table.KEYS)
        prior, likelihood, scenarios = pest_table.read_pest(
            table, root.section("scenario", None), folder, unknown_noise, discrepancy
        )
        likelihood._captions = replace(likelihood._captions, title=title)
        likelihood._files[path.name] = path
        return replace(_with_run(root, path, prior, likelihood), scenarios=scenarios)
    model = root.section("model", [*models.KEYS, *models.OF_THE_MODEL], True)
    stochastic = models.read_stochastic(model)
    parameters = root.section("parameters", None, True)
    prior = read_prior(parameters, folder)
    sets = read_data_sets(root.section("data", None, True), prior, folder, stochastic is True)
    if discrepancy:
        sets = [replace(one, discrepancy=one.discrepancy or {}) for one in sets]
    forward = models.read_model(model, folder)
    on_error = model.choice("on_error", ("raise", "reject"), "raise")
    timeout = model.positive("timeout")
    retries = models.read_retries(model)
    with root.naming("data"):
        likelihood = likelihood_of(
            forward,
            sets,
            on_error=on_error,
            timeout=timeout,
            retries=retries,
            stochastic=stochastic,
        )
    likelihood._captions = replace(captions_of(parameters), title=title)
    likelihood._files = {file.name: file for file in (path, *(one.path for one in sets))}
    _warn_of_unused(prior, likelihood, parameters, sets)
    likelihood._sources = models.function_source(model, forward, folder)
    forms = likelihood._layout.sets
    scenarios = models.read_scenarios(root.section("scenario", None), model, folder, forms)
    return replace(_with_run(root, path, prior, likelihood), sets=sets, scenarios=scenarios)


def _with_run(
    root: Section, path: Path, prior: sktorch.Prior, likelihood: sktorch.Likelihood
) -> Project:
    folder = path.absolute().parent
    run = root.section("run", [*_SAMPLER, *LIMITS, "reuse", "workers", "scheduler", "checkpoint"])
    options = {"emulator": True} | run.present(_SAMPLER)
    if reuse := run.get("reuse", str, list):
        options["reuse"] = [
            folder / str(one) for one in ([reuse] if isinstance(reuse, str) else reuse)
        ]
    for key in (*LIMITS, "workers"):
        run.positive(key)
    checkpoint = folder / run.get("checkpoint", str, default=path.with_suffix(".db").name)
    workers, scheduler = run.get("workers", int), run.get("scheduler", str)
    limits = run.present(dict.fromkeys(LIMITS, NUMBER))
    return Project(prior, likelihood, checkpoint, options, limits, workers, scheduler)


def _warn_of_unused(
    prior: sktorch.Prior, likelihood: sktorch.Likelihood, parameters: Section, sets: list[Measured]
) -> None:
    if not isinstance(likelihood._forward, sktorch.CommandModel):
        return
    used = {name.split("[")[0] for one in sets for name in one.noise.parameters}
    free = {name: one for name, one in parameters.entries.items() if isinstance(one, dict)}
    used |= {entry.get("tied", "") for entry in free.values()}
    unused = likelihood._forward._unused(Problem(prior, likelihood).model)
    if unused := [name for name in unused if name in free and name not in used]:
        warnings.warn(
            f"No template, argument or noise uses {', '.join(unused)}, so the data cannot inform "
            f"it. Write {{{{{unused[0]}}}}} where the program expects its value.",
            sktorch.SktorchWarning,
            stacklevel=1,
        )
