"""A project's ``[data]``: each set's values, labels, limits and noise."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import sktorch
from sktorch._interfaces.cli.data_files import read_data_file
from sktorch._interfaces.cli.sections import NUMBER, Section, nearest
from sktorch._problem.labels import Axis

_KEYS = ("file", "column", "labels", "decimal", "noise", "dof")
_LEVELS = ("noise_std", "noise_column", "noise_relative")
_NOISE = ("normal", "lognormal", "student", "laplace", "poisson")


def read_data_sets(
    section: Section, prior: sktorch.Prior, folder: Path
) -> tuple[Any, dict[str, Any], list[Any]]:
    """The data, the likelihood's further arguments, and each data set's labels."""
    if not (section.entries and all(isinstance(entry, dict) for entry in section.entries.values())):
        values, own, labels = _data_set(section, prior, folder)
        return values, own, [labels]
    sets = {name: _data_set(section.section(name, None), prior, folder) for name in section.entries}
    arguments: dict[str, Any] = {}
    for name, (_, own, _) in sets.items():
        for argument, value in own.items():
            arguments.setdefault(argument, {})[name] = value
    data = {name: one[0] for name, one in sets.items()}
    return data, arguments, [one[2] for one in sets.values()]


def _level(section: Section, key: str, prior: sktorch.Prior) -> Any:
    level = section.get(key, *NUMBER, str)
    if isinstance(level, str) and level not in prior.names:
        raise section.error(key, f"got {level!r}; {nearest(level, prior.names)}")
    return level if isinstance(level, str) else section.positive(key)


def _data_set(section: Section, prior: sktorch.Prior, folder: Path) -> tuple[Any, Any, Any]:
    section.allow([*_KEYS, *_LEVELS])
    columns = section.get("column", str, list, required=True)
    columns = [columns] if isinstance(columns, str) else [str(column) for column in columns]
    label, errors = section.get("labels", str), section.get("noise_column", str)
    family = section.choice("noise", _NOISE, "normal")
    level, relative = (_level(section, key, prior) for key in ("noise_std", "noise_relative"))
    decimal = section.choice("decimal", (".", ",")) if "decimal" in section.entries else None
    given = (level is not None) + (errors is not None)
    if relative and family in ("poisson", "lognormal"):
        raise section.error("noise_relative", f"{family} noise grows with the prediction already.")
    if given != (family != "poisson") and not (relative and not given):
        wanted = "none for Poisson noise" if family == "poisson" else "either it or noise_column"
        raise section.error("noise_std", f"expected {wanted}.")
    path = folder / section.get("file", str, required=True)
    with section.naming("file"):
        file = read_data_file(path, [*columns, *filter(None, [errors])], label, decimal)
        (values, rest), (sides, wrong) = (
            np.hsplit(table, [len(columns)]) for table in (file.numbers(), file.sides())
        )
    if wrong.any():
        raise section.error("noise_column", f"line {file.lines[wrong.any(axis=1)][0]} is a limit.")
    if (absent := np.any(np.isnan(rest), axis=1) & ~np.isnan(values).all(axis=1)).any():
        raise section.error(
            "noise_column", f"line {file.lines[absent][0]} has a datum but no noise."
        )
    level = rest if errors else level
    axes = [Axis(label, file.labels() if label else None), Axis("column", columns)]
    if len(columns) == 1:
        values, sides, axes = values[:, 0], sides[:, 0], axes[:1]
        level = level[:, 0] if errors else level
    arguments = {"censored": sides} if sides.any() else {}
    if family == "normal" and not relative:
        return values, arguments | {"noise_std": level}, axes
    noise = _Distribution(
        family, 0 if level is None else level, relative, section.positive("dof") or 4
    )
    return values, arguments | {"noise": noise}, axes


@dataclass(frozen=True, eq=False)
class _Distribution:
    family: str
    level: Any
    relative: Any
    dof: float

    def __call__(self, prediction: Any, p: dict[str, Any]) -> Any:
        import torch

        def value(level: Any) -> Any:
            return (
                p[level]
                if isinstance(level, str)
                else torch.tensor(np.nan_to_num(1.0 * level, nan=1.0))
            )

        kinds = torch.distributions
        if self.family == "poisson":
            return kinds.Poisson(prediction)
        scale = value(self.level)
        if self.relative:
            scale = torch.hypot(scale, value(self.relative) * prediction)
        if self.family == "normal":
            return kinds.Normal(prediction, scale)
        if self.family == "lognormal":
            return kinds.LogNormal(prediction.log(), scale)
        if self.family == "laplace":
            return kinds.Laplace(prediction, scale / 2**0.5)
        return kinds.StudentT(self.dof, prediction, scale)
