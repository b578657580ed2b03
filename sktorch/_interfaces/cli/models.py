"""A project's ``[model]`` and its scenarios: a program, or a Python function."""

import importlib
import re
import shutil
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cloudpickle

import sktorch
from sktorch._interfaces.cli.sections import NUMBER, Section, nearest
from sktorch._problem.data import DataSet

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


def read_scenarios(
    section: Section, model: Section, folder: Path, sets: list[DataSet]
) -> dict[str, Callable[[Any], Any]]:
    """Each is the model with some keys replaced, or another kind of model."""
    found = {}
    for name in section.entries:
        if not re.fullmatch(r"[\w-]+", name):
            raise section.error(name, "expected a name of letters, digits and dashes.")
        own = section.section(name, KEYS)
        other = "function" if "command" in model.entries else "command"
        merged = Section(
            own.name, own.entries if other in own.entries else model.entries | own.entries, None
        )
        found[name] = read_model(merged, folder, merged.positive("timeout"))
        if isinstance(program := found[name], sktorch.CommandModel):
            program._label_by(sets)
    return found


def read_model(
    section: Section, folder: Path, timeout: float | None = None
) -> Callable[[Any], Any]:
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
