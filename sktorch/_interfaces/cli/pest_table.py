"""A project's ``[pest]``, which names a control file and changes what that cannot say."""

import fnmatch
import re
from pathlib import Path

import numpy as np

import sktorch
from sktorch._interfaces.cli.priors import FIELD, read_field
from sktorch._interfaces.cli.sections import NUMBER, Section, nearest
from sktorch._interfaces.pest.control import Control, read_control
from sktorch._interfaces.pest.files import located
from sktorch._interfaces.pest.importer import problem_of
from sktorch._interfaces.pest.parameters import column
from sktorch._interfaces.pest.priors import from_bounds
from sktorch._types import Array

KEYS = ("file", "prior", "unknown_noise", "command", "on_error", "timeout", "fields")
_NUMBER = r"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?"


def read_pest(
    table: Section, folder: Path, unknown_noise: bool
) -> tuple[sktorch.Prior, sktorch.Likelihood]:
    control = read_control(located(folder, table.get("file", str, required=True)))
    return problem_of(
        control,
        _fields(table.section("fields", None), control, folder),
        table.choice("prior", ("file", "bounds"), "file") == "bounds",
        unknown_noise or table.get("unknown_noise", bool, default=False),
        table.get("command", str),
        table.choice("on_error", ("raise", "reject"), "reject"),
        table.positive("timeout"),
    )


def _fields(table: Section, control: Control, folder: Path) -> dict[str, sktorch.GaussianField]:
    own, found = control.parameters.adjustable, {}
    groups, moments = control.parameters.groups[own], from_bounds(control)
    every = list(dict.fromkeys(groups.tolist()))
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
