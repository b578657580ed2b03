"""The project file's priors. Arguments have plain names, not SciPy's ``loc`` and ``scale``."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

import sktorch
from sktorch._errors import ArgumentError
from sktorch._interfaces.cli.data_files import read_data_file
from sktorch._interfaces.cli.sections import NUMBER, Section
from sktorch._interfaces.petab.priors import Cut
from sktorch._problem.captions import Captions
from sktorch._problem.fields import MAX_PARAMETERS
from sktorch._problem.special_blocks import Tie


def _normal(mean: float, std: float, low: float = -np.inf, high: float = np.inf) -> Any:
    if np.isinf([low, high]).all():
        return stats.norm(mean, std)
    return stats.truncnorm((low - mean) / std, (high - mean) / std, mean, std)


def _lognormal(median: float, sigma: float, low: float = 0, high: float = np.inf) -> Any:
    if low <= 0 and high == np.inf:
        return stats.lognorm(sigma, scale=median)
    cut = Cut(stats.norm(np.log(median), sigma), "log", "lin", np.array([max(low, 0), high], float))
    if not cut.mass > 0:
        raise ArgumentError("the prior has no mass between low and high.")
    return cut


#: By name: the arguments that it needs, and what makes it from them.
FAMILIES: dict[str, tuple[tuple[str, ...], Callable[..., Any]]] = {
    "uniform": (("low", "high"), lambda low, high: stats.uniform(low, high - low)),
    "loguniform": (("low", "high"), lambda low, high: stats.loguniform(low, high)),
    "normal": (("mean", "std"), _normal),
    "lognormal": (("median", "sigma"), _lognormal),
    "halfnormal": (("scale",), lambda scale: stats.halfnorm(scale=scale)),
    "exponential": (("mean",), lambda mean: stats.expon(scale=mean)),
    "gamma": (("shape", "scale"), lambda shape, scale: stats.gamma(shape, scale=scale)),
    "beta": (("a", "b"), lambda a, b: stats.beta(a, b)),
    "integer": (("low", "high"), lambda low, high: stats.randint(low, high + 1)),
}
_OTHERS = ("prior", "size", "unit")
FIELD = ("points", "columns", "shape", "length", "smoothness")
_MAX_SIZE = 100_000
_POSITIVE = ("std", "median", "sigma", "scale", "shape", "a", "b")


def read_prior(parameters: Section, folder: Path) -> sktorch.Prior:
    entries, periodic = {}, []
    for name in parameters.entries:
        entries[name] = parameters.get(name, dict, *NUMBER)
        if isinstance(entries[name], dict):
            entry = parameters.section(name, None)
            entry.get("unit", str)
            if "tied" in entry.entries:
                entries[name] = _tie(entry, parameters)
            elif entry.entries.get("prior") == "field":
                entry.allow(["prior", "unit", "mean", "std", *FIELD])
                entries[name] = read_field(
                    entry,
                    folder,
                    entry.get("mean", *NUMBER, list, required=True),
                    entry.get("std", *NUMBER, list, required=True),
                )
            else:
                entries[name] = read_distribution(entry)
            periodic += [name] * entry.get("periodic", bool, default=False)
    with parameters.naming():
        return sktorch.Prior(entries, periodic=periodic)


def read_field(
    entry: Section, folder: Path, mean: Any, std: Any, points: Any = None
) -> sktorch.GaussianField:
    """Its points are the rows of a file, or the cells of a grid in C order; or else ``points``."""
    if "points" in entry.entries and "shape" in entry.entries:
        raise entry.error("shape", "expected either it or points.")
    if shape := entry.get("shape", list):
        if not all(type(n) is int and n > 0 for n in shape) or math.prod(shape) > MAX_PARAMETERS:
            raise entry.error(
                "shape", f"expected counts of at most {MAX_PARAMETERS:,} cells in all."
            )
        points = np.indices(shape).reshape(len(shape), -1).T
    elif file := entry.get("points", str, required=points is None):
        columns = [str(name) for name in entry.get("columns", list, default=["x", "y"])]
        with entry.naming("points"):
            points = read_data_file(folder / file, columns, None, None).numbers()
    length = entry.get("length", *NUMBER, list, required=True)
    smoothness = entry.get("smoothness", *NUMBER, default=0.5)
    with entry.naming():
        return sktorch.GaussianField(
            points, mean=mean, std=std, length=length, smoothness=smoothness
        )


def captions_of(parameters: Section) -> Captions:
    tables = {name: one for name, one in parameters.entries.items() if isinstance(one, dict)}
    priors = {
        name: f"{one['prior']}({', '.join(f'{k}={v}' for k, v in one.items() if k not in _OTHERS)})"
        for name, one in tables.items()
        if "prior" in one
    }
    return Captions(priors=priors, units={k: v["unit"] for k, v in tables.items() if "unit" in v})


def _tie(entry: Section, parameters: Section) -> Tie:
    entry.allow(["tied", "factor", "offset", "unit"])
    sources = [
        name
        for name, one in parameters.entries.items()
        if not (isinstance(one, dict) and one.keys() & {"tied", "size", "length"})
    ]
    factor, offset = (entry.get(k, *NUMBER, default=v) for k, v in (("factor", 1), ("offset", 0)))
    if not (factor and np.isfinite([factor, offset]).all()):
        raise entry.error("factor", "expected it and offset to be finite, and it not to be 0.")
    return Tie(entry.choice("tied", sources), factor, offset)


def read_distribution(entry: Section) -> Any:
    every = {"low", "high", *(key for keys, _ in FAMILIES.values() for key in keys)}
    entry.allow([*_OTHERS, "periodic", "tied", *sorted(every)])
    family = entry.choice("prior", [*FAMILIES, "field"])
    needed, make = FAMILIES[family]
    optional = ("low", "high") if family in ("normal", "lognormal") else ()
    entry.allow([*needed, *optional, *_OTHERS, "periodic"])
    kinds = (int,) if family == "integer" else NUMBER
    arguments = {
        key: entry.get(key, *kinds, required=key in needed) for key in (*needed, *optional)
    }
    arguments = {key: value for key, value in arguments.items() if value is not None}
    positive = (*_POSITIVE, *{"loguniform": ["low"], "exponential": ["mean"]}.get(family, []))
    for key, value in arguments.items():
        if key in positive and not value > 0:
            raise entry.error(key, f"expected a number above 0, got {value}.")
    if not arguments.get("low", -np.inf) < arguments.get("high", np.inf):
        raise entry.error("high", f"expected a number above low = {arguments['low']}.")
    size = entry.get("size", int)
    if size is not None and size > _MAX_SIZE:
        raise entry.error("size", f"expected at most {_MAX_SIZE:,}, got {size:,}.")
    with entry.naming():
        return make(**arguments) if size is None else (make(**arguments), size)
