"""A project's ``[model]`` and its scenarios: a program, or a Python function."""

import importlib
import json
import re
import shutil
import sys
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any

import cloudpickle

import sktorch
from sktorch._interfaces.cli.sections import NUMBER, Section, nearest
from sktorch._problem.data import DataSet
from sktorch._results.prediction import Scenario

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
KEYS = ("command", "function", "template", "files", "workdir", "timeout", "on_error", *_PROGRAM)
_RUNNING = ("workdir", "timeout", "on_error", "max_output_bytes")  # these change no output
#: Keys of ``[model]`` alone. Its scenarios get seeds and retries if it does.
OF_THE_MODEL = ("stochastic", "retries")
#: The scenario that is the model itself.
OWN_MODEL = "model"


def read_scenarios(
    section: Section, model: Section, folder: Path, sets: list[DataSet]
) -> dict[str, Callable[[], Scenario]]:
    """By name, what reads each scenario: the model with some keys replaced, or another kind."""
    found: dict[str, Callable[[], Scenario]] = {}
    inherited = {key: value for key, value in model.entries.items() if key not in OF_THE_MODEL}
    for name, own in scenario_tables(section, KEYS).items():
        other = "function" if "command" in model.entries else "command"
        entries = own.entries if other in own.entries else inherited | own.entries
        found[name] = partial(read_scenario, Section(own.name, entries, None), folder, sets)
        if own.entries:
            found[name]()  # so that a mistake is named before the run
    return found


def scenario_tables(section: Section, keys: Iterable[str]) -> dict[str, Section]:
    """The tables ``[scenario.NAME]``, by name. One named ``model`` is there even if not written."""
    for name in section.entries:
        if not re.fullmatch(r"[\w-]+", name):
            raise section.error(name, "expected a name of letters, digits and dashes.")
    return {name: section.section(name, keys) for name in (*section.entries, OWN_MODEL)}


def read_scenario(table: Section, folder: Path, sets: list[DataSet]) -> Scenario:
    """A table with the keys of ``[model]``. Its rows are matched as those of the data ``sets``."""
    forward = read_model(table, folder, table.positive("timeout"))
    if isinstance(forward, sktorch.CommandModel):
        forward._label_by(sets)
    matching = {part.name: part.axes[0].matching for part in sets if part.axes}
    return Scenario(
        forward,
        named=True,
        matching={name: one for name, one in matching.items() if one},
        sources=function_source(table, forward, folder),
        settings=settings_of(table),
    )


def settings_of(table: Section) -> dict[str, str]:
    """What a scenario's table says of its outputs, so that a change there is noticed."""
    entries = {key: value for key, value in table.entries.items() if key not in _RUNNING}
    return {f"[{table.name}]": json.dumps(entries, sort_keys=True, default=str)}


def read_stochastic(section: Section) -> bool | str:
    """As ``Likelihood`` takes it."""
    found: bool | str = section.get("stochastic", bool, str, default=False)
    if found not in (True, False, "mean"):
        raise section.error("stochastic", f'expected true, false or "mean", got {found!r}.')
    return found


def read_retries(section: Section) -> int:
    """As ``Likelihood`` takes them."""
    found: int = section.get("retries", int, default=0)
    if found < 0:
        raise section.error("retries", f"expected 0 or more, got {found}.")
    return found


def function_source(section: Section, forward: Any, folder: Path) -> dict[str, Path]:
    """The file of a ``function``, by its name, if it lies in the project's folder."""
    source = getattr(sys.modules.get(getattr(forward, "__module__", "")), "__file__", None)
    if "function" in section.entries and source and Path(source).is_relative_to(folder):
        return {Path(source).name: Path(source)}
    return {}


def read_model(
    section: Section, folder: Path, timeout: float | None = None
) -> Callable[[Any], Any]:
    if ("command" in section.entries) == ("function" in section.entries):
        raise section.error("command", "expected either it or function.")
    if "function" in section.entries:
        section.allow(["function", "timeout", "on_error", *OF_THE_MODEL])
        return _function(section, folder)
    command = [str(word) for word in section.get("command", list, required=True)]
    if command[:1] == ["python"]:  # the one that is running, which is sure to exist
        command[0] = sys.executable
    elif command and (
        "/" in command[0] or (not shutil.which(command[0]) and (folder / command[0]).is_file())
    ):
        command[0] = str(folder / command[0])
    options = section.present(_PROGRAM)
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
    model._also_copy([(p, folder / p) for p in inner if len(p.parts) > 1 and ".." not in p.parts])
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
