"""From a project file to a sampler. Nothing in the file is evaluated as code."""

import importlib
import sys
import tomllib
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np

import sktorch
from sktorch._errors import ArgumentError
from sktorch._interfaces.cli.data_files import read_data_file
from sktorch._interfaces.cli.priors import read_prior
from sktorch._interfaces.cli.sections import NUMBER, Section, nearest
from sktorch._problem.labels import Axis
from sktorch._programs.decoding import read_text
from sktorch._settings import LIMITS

_MAX_BYTES = 1_000_000
_SAMPLER = {
    "emulator": (bool,),
    "seed": (int,),
    "n_particles": (int,),
    "search": (int,),
    "start": (dict,),
}
_PROGRAM = {
    "input": (str, list),
    "output": (str, list, dict),
    "columns": (str, int, list, dict),
    "decimal": (str,),
    "separator": (str,),
    "table": (int,),
    "env": (dict,),
    "max_output_bytes": NUMBER,
}
_DATA = ("file", "column", "labels", "decimal", "noise_std", "noise_column", "noise", "dof")
_NOISE = ("normal", "student", "laplace", "poisson")


@dataclass
class Project:
    prior: sktorch.Prior
    likelihood: sktorch.Likelihood
    checkpoint: Path
    options: dict[str, Any] = field(default_factory=dict)  #: of the ``Sampler``
    limits: dict[str, Any] = field(default_factory=dict)  #: of its ``run``
    workers: int | None = None
    scheduler: str | None = None


def read_project(path: Path, **solver: Any) -> Project:
    """``solver`` has options of ``from_petab``."""
    if not path.is_file():
        raise ArgumentError(f"There is no file {path}.")
    if path.suffix.lower() in (".yaml", ".yml"):
        return Project(
            *sktorch.from_petab(path, **solver), path.with_suffix(".db"), {"emulator": True}
        )
    if solver:
        raise ArgumentError(f"--{next(iter(solver)).replace('_', '-')} is only for PEtab problems.")
    if path.stat().st_size > _MAX_BYTES:
        raise ArgumentError(f"{path} is too large to be a project file.")
    try:
        text = read_text(path).replace("\r\n", "\n").replace("\r", "\n")
        return _project(
            Section("", tomllib.loads(text), ("parameters", "data", "model", "run")), path
        )
    except (tomllib.TOMLDecodeError, ArgumentError, RecursionError) as error:
        raise ArgumentError(f"{path}: {error}") from None


def _project(root: Section, path: Path) -> Project:
    folder = path.absolute().parent
    run = root.section("run", [*_SAMPLER, *LIMITS, "reuse", "workers", "scheduler", "checkpoint"])
    model = root.section(
        "model",
        ["command", "function", "template", "files", "workdir", "timeout", "on_error", *_PROGRAM],
        True,
    )
    prior = read_prior(root.section("parameters", None, True))
    data, noise, labels = _data(root.section("data", None, True), prior, folder)
    forward, on_error = (
        _model(model, folder),
        model.choice("on_error", ("raise", "reject"), "raise"),
    )
    with root.naming("data"):
        likelihood = sktorch.Likelihood(
            forward,
            data,
            named=True,
            on_error=on_error,
            timeout=_positive(model, "timeout"),
            **noise,
        )
    likelihood._layout = likelihood._layout.labelled(labels)
    source = getattr(sys.modules.get(getattr(forward, "__module__", "")), "__file__", None)
    if "function" in model.entries and source and Path(source).is_relative_to(folder):
        likelihood._sources = {Path(source).name: Path(source)}
    options = {"emulator": True} | _present(run, _SAMPLER)
    if reuse := run.get("reuse", str, list):
        options["reuse"] = [
            folder / str(one) for one in ([reuse] if isinstance(reuse, str) else reuse)
        ]
    for key in (*LIMITS, "workers"):
        _positive(run, key)
    checkpoint = folder / run.get("checkpoint", str, default=path.with_suffix(".db").name)
    workers, scheduler = run.get("workers", int), run.get("scheduler", str)
    return Project(
        prior,
        likelihood,
        checkpoint,
        options,
        _present(run, dict.fromkeys(LIMITS, NUMBER)),
        workers,
        scheduler,
    )


def _present(section: Section, kinds: dict[str, Any]) -> dict[str, Any]:
    return {key: section.get(key, *kinds[key]) for key in kinds if key in section.entries}


def _positive(section: Section, key: str) -> Any:
    value = section.get(key, *NUMBER)
    if value is not None and not 0 < value < np.inf:
        raise section.error(key, f"expected a number above 0, got {value}.")
    return value


def _data(
    section: Section, prior: sktorch.Prior, folder: Path
) -> tuple[Any, dict[str, Any], list[Any]]:
    """The data, the noise arguments, and each data set's labels."""
    if not (section.entries and all(isinstance(entry, dict) for entry in section.entries.values())):
        values, argument, noise, labels = _data_set(section, prior, folder)
        return values, {argument: noise}, [labels]
    sets = {name: _data_set(section.section(name, None), prior, folder) for name in section.entries}
    arguments: dict[str, Any] = {}
    for name, (_, argument, noise, _) in sets.items():
        arguments.setdefault(argument, {})[name] = noise
    return (
        {name: one[0] for name, one in sets.items()},
        arguments,
        [one[3] for one in sets.values()],
    )


def _data_set(section: Section, prior: sktorch.Prior, folder: Path) -> tuple[Any, str, Any, Any]:
    section.allow(_DATA)
    columns = section.get("column", str, list, required=True)
    columns = [columns] if isinstance(columns, str) else [str(column) for column in columns]
    label, errors = section.get("labels", str), section.get("noise_column", str)
    family, level = (
        section.choice("noise", _NOISE, "normal"),
        section.get("noise_std", *NUMBER, str),
    )
    decimal = section.choice("decimal", (".", ",")) if "decimal" in section.entries else None
    if (level is not None) + (errors is not None) != (family != "poisson"):
        wanted = "none for Poisson noise" if family == "poisson" else "either it or noise_column"
        raise section.error("noise_std", f"expected {wanted}.")
    if isinstance(level, str) and level not in prior.names:
        raise section.error("noise_std", f"got {level!r}; {nearest(level, prior.names)}")
    if not isinstance(level, str):
        _positive(section, "noise_std")
    path = folder / section.get("file", str, required=True)
    with section.naming("file"):
        file = read_data_file(path, [*columns, *filter(None, [errors])], label, decimal)
        values, rest = np.hsplit(file.numbers(), [len(columns)])
    level = rest if errors else level
    axes = [
        Axis(label, file.labels() if label else None),
        Axis("column", columns),
    ]
    if len(columns) == 1:
        values, level, axes = values[:, 0], level[:, 0] if errors else level, axes[:1]
    if family == "normal":
        return values, "noise_std", level, axes
    dof = _positive(section, "dof") or 4
    return values, "noise", _Distribution(family, level, dof), axes


@dataclass(frozen=True, eq=False)
class _Distribution:
    family: str
    level: Any
    dof: float

    def __call__(self, prediction: Any, p: dict[str, Any]) -> Any:
        import torch

        kinds = torch.distributions
        if self.family == "poisson":
            return kinds.Poisson(prediction)
        scale = (
            p[self.level]
            if isinstance(self.level, str)
            else torch.tensor(np.nan_to_num(self.level, nan=1.0))
        )
        if self.family == "laplace":
            return kinds.Laplace(prediction, scale / 2**0.5)
        return kinds.StudentT(self.dof, prediction, scale)


def _model(section: Section, folder: Path) -> Callable[[Any], Any]:
    if ("command" in section.entries) == ("function" in section.entries):
        raise section.error("command", "expected either it or function.")
    if "function" in section.entries:
        section.allow(["function", "timeout", "on_error"])
        return _function(section, folder)
    command = [str(word) for word in section.get("command", list, required=True)]
    if command[:1] == ["python"]:  # the one that is running, which is sure to exist
        command[0] = sys.executable
    elif command and "/" in command[0]:
        command[0] = str(folder / command[0])
    options = _present(section, _PROGRAM)
    files = [folder / str(file) for file in section.get("files", list, default=[])]
    if workdir := section.get("workdir", str):
        options["workdir"] = folder / workdir
    template = section.get("template", str, dict)
    with section.naming():
        if isinstance(template, dict):
            template = {file: folder / source for file, source in template.items()}
        elif template:
            template = folder / template
        return sktorch.CommandModel(command, template=template, files=files, **options)


def _function(section: Section, folder: Path) -> Callable[[Any], Any]:
    """``module:name``, or ``file.py:name``, found beside the project file or else installed."""
    source, _, name = section.get("function", str).rpartition(":")
    file = folder / source if source.endswith(".py") else None
    module_name = file.stem if file else source
    if not all(part.isidentifier() for part in (*module_name.split("."), name)):
        raise section.error("function", 'expected "module:name", such as "model:simulate".')
    sys.path.insert(0, str(file.parent if file else folder))
    try:
        module = importlib.import_module(module_name)
    except Exception as error:
        raise section.error("function", f"importing {module_name} raised {error!r}.") from error
    if not callable(getattr(module, name, None)):
        own = [key for key, value in vars(module).items() if callable(value) and key[0] != "_"]
        raise section.error("function", f"{module_name} has no {name!r}; {nearest(name, own)}")
    if Path(module.__file__ or "").is_relative_to(folder):
        cloudpickle.register_pickle_by_value(module)  # a cluster's workers may not see this folder
    return getattr(module, name)
