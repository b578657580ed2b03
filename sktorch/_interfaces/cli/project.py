"""From a project file to a sampler. Nothing in the file is evaluated as code."""

import importlib
import re
import shutil
import sys
import tomllib
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import cloudpickle

import sktorch
from sktorch._errors import ArgumentError
from sktorch._interfaces.cli.data_sets import read_data_sets
from sktorch._interfaces.cli.priors import read_prior
from sktorch._interfaces.cli.sections import NUMBER, Section, nearest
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

_MODEL = ("command", "function", "template", "files", "workdir", "timeout", "on_error", *_PROGRAM)


@dataclass
class Project:
    prior: sktorch.Prior
    likelihood: sktorch.Likelihood
    checkpoint: Path
    options: dict[str, Any] = field(default_factory=dict)  #: of the ``Sampler``
    limits: dict[str, Any] = field(default_factory=dict)  #: of its ``run``
    workers: int | None = None
    scheduler: str | None = None
    scenarios: dict[str, Callable[[Any], Any]] = field(default_factory=dict)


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
            Section("", tomllib.loads(text), ("parameters", "data", "model", "run", "scenario")),
            path,
        )
    except (tomllib.TOMLDecodeError, ArgumentError, RecursionError) as error:
        raise ArgumentError(f"{path}: {error}") from None


def _project(root: Section, path: Path) -> Project:
    folder = path.absolute().parent
    run = root.section("run", [*_SAMPLER, *LIMITS, "reuse", "workers", "scheduler", "checkpoint"])
    model = root.section("model", _MODEL, True)
    prior = read_prior(root.section("parameters", None, True))
    data, noise, labels = read_data_sets(root.section("data", None, True), prior, folder)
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
            timeout=model.positive("timeout"),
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
        run.positive(key)
    checkpoint = folder / run.get("checkpoint", str, default=path.with_suffix(".db").name)
    workers, scheduler = run.get("workers", int), run.get("scheduler", str)
    limits = _present(run, dict.fromkeys(LIMITS, NUMBER))
    scenarios = _scenarios(root.section("scenario", None), model, folder)
    return Project(prior, likelihood, checkpoint, options, limits, workers, scheduler, scenarios)


def _scenarios(section: Section, model: Section, folder: Path) -> dict[str, Callable[[Any], Any]]:
    """Each is the model with some keys replaced, or another kind of model."""
    found = {}
    for name in section.entries:
        if not re.fullmatch(r"[\w-]+", name):
            raise section.error(name, "expected a name of letters, digits and dashes.")
        own = section.section(name, _MODEL)
        other = "function" if "command" in model.entries else "command"
        merged = Section(
            own.name, own.entries if other in own.entries else model.entries | own.entries, None
        )
        found[name] = _model(merged, folder, merged.positive("timeout"))
    return found


def _present(section: Section, kinds: dict[str, Any]) -> dict[str, Any]:
    return {key: section.get(key, *kinds[key]) for key in kinds if key in section.entries}


def _model(section: Section, folder: Path, timeout: float | None = None) -> Callable[[Any], Any]:
    if ("command" in section.entries) == ("function" in section.entries):
        raise section.error("command", "expected either it or function.")
    if "function" in section.entries:
        section.allow(["function", "timeout", "on_error"])
        return _function(section, folder)
    command = [str(word) for word in section.get("command", list, required=True)]
    if command[:1] == ["python"]:  # the one that is running, which is sure to exist
        command[0] = sys.executable
    elif command and (
        "/" in command[0] or (not shutil.which(command[0]) and (folder / command[0]).is_file())
    ):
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
        model = sktorch.CommandModel(
            command, template=template, files=files, timeout=timeout, **options
        )
    # A file keeps its folder. Earlier projects expect it at the top, so it is there too.
    inner = (file.relative_to(folder) for file in files if file.is_relative_to(folder))
    model._places = {p: folder / p for p in inner if len(p.parts) > 1 and ".." not in p.parts}
    return model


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
