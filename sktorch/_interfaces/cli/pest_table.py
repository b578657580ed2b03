"""A project's ``[pest]``, which names a control file and changes what that cannot say."""

import fnmatch
import os
import re
import shlex
import subprocess
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

import sktorch
from sktorch._interfaces.cli import models
from sktorch._interfaces.cli.priors import FIELD, read_field
from sktorch._interfaces.cli.sections import NUMBER, Section, nearest
from sktorch._interfaces.pest.control import Control, read_control
from sktorch._interfaces.pest.files import located
from sktorch._interfaces.pest.importer import problem_of, timeout_of
from sktorch._interfaces.pest.parameters import VARIED, column
from sktorch._interfaces.pest.priors import from_bounds
from sktorch._interfaces.pest.scenario import PestScenario
from sktorch._results.prediction import Scenario
from sktorch._types import Array

KEYS = (
    "file",
    "prior",
    "unknown_noise",
    "discrepancy",
    "command",
    "on_error",
    "timeout",
    "retries",
    "fields",
)
_SCENARIO_KEYS = ("file", "command", "function", "timeout", "on_error")
_NUMBER = r"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?"


def read_pest(
    table: Section, scenarios: Section, folder: Path, unknown_noise: bool, discrepancy: bool
) -> tuple[sktorch.Prior, sktorch.Likelihood, dict[str, Callable[[], Scenario]]]:
    """The problem; and by name, what reads each scenario, whose own control file may be large."""
    bounds_only = table.choice("prior", ("file", "bounds"), "file") == "bounds"
    control = read_control(located(folder, table.get("file", str, required=True)), not bounds_only)
    tables = models.scenario_tables(scenarios, _SCENARIO_KEYS)
    prior, likelihood = problem_of(
        control,
        _fields(table.section("fields", None), control, folder),
        bounds_only,
        unknown_noise or table.get("unknown_noise", bool, default=False),
        discrepancy or table.get("discrepancy", bool, default=False),
        table.get("command", str),
        table.choice("on_error", ("raise", "reject"), "reject"),
        table.positive("timeout"),
    )
    likelihood._retries = models.read_retries(table)
    readers = {
        name: partial(_scenario, own, table, control, folder) for name, own in tables.items()
    }
    return prior, likelihood, dict(readers)


def _scenario(own: Section, pest: Section, calibrated: Control, folder: Path) -> Scenario:
    """Another control file, another command, or a Python function."""
    if "function" in own.entries:
        return models.read_scenario(own, folder, [])
    inherited = ("timeout",) if "file" in own.entries else ("timeout", "command")
    table = Section(own.name, pest.present(dict.fromkeys(inherited, (str, *NUMBER))), None)
    table.entries |= own.entries
    command = table.get("command", str, list)
    if isinstance(command, list):
        join = subprocess.list2cmdline if os.name == "nt" else shlex.join
        command = join(list(map(str, command)))
    file = table.get("file", str)
    control = read_control(located(folder, file), use_ensemble=False) if file else calibrated
    forward = PestScenario(calibrated, control, command)
    forward._timeout = table.positive("timeout") or timeout_of(control) or np.inf
    return Scenario(forward, named=False, sources=control.files, settings=models.settings_of(table))


def _fields(table: Section, control: Control, folder: Path) -> dict[str, sktorch.GaussianField]:
    own, found = control.parameters.adjustable, {}
    groups, moments = control.parameters.groups[own], from_bounds(control)
    every = [group for group in dict.fromkeys(groups.tolist()) if group != VARIED]
    for pattern in table.entries:
        entry = table.section(pattern, ["mean", "std", *FIELD])
        if not (names := fnmatch.filter(every, pattern.lower())):
            raise table.error(pattern, f"no such group; {nearest(pattern, every)}")
        for name in names:
            inside = groups == name
            mean, std = (
                entry.get(key, *NUMBER, default=getattr(moments, key)[inside])
                for key in ("mean", "std")
            )
            placed = entry.entries.keys() & {"points", "shape"}
            points = None if placed else _points(control, own[inside], entry)
            found[name] = one = read_field(entry, folder, mean, std, points)
            if len(one._points) != inside.sum():
                problem = (
                    f"{len(one._points):,} points, but {name} has {inside.sum():,} parameters."
                )
                raise table.error(pattern, problem)
    return found


def _points(control: Control, own: Array, entry: Section) -> Array:
    """From the columns x and y; from those tags in the names; or else from the names' numbers."""
    rows, names = [control.rows[k] for k in own], control.parameters.names[own].tolist()
    if all({"x", "y"} <= row.cells.keys() for row in rows):
        return np.column_stack([column(rows, "x"), column(rows, "y")])
    found = [re.findall(rf"(?:^|_)[xy]:({_NUMBER})", name) for name in names]
    if not all(len(one) == 2 for one in found):
        found = [re.findall(r"\d+", name) for name in names]
    if len({len(one) for one in found}) == 1:
        points = np.array(found, float)
        points = points[:, np.ptp(points, axis=0) > 0]
        if points.size and len(np.unique(points, axis=0)) == len(points):
            return points
    raise entry.error("points", f"missing, and names such as {names[0]} do not tell their places.")
