"""The project file's priors. Arguments have plain names, not SciPy's ``loc`` and ``scale``."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import stats

import sktorch
from sktorch._errors import ArgumentError
from sktorch._interfaces.cli.sections import NUMBER, Section
from sktorch._interfaces.petab.priors import Cut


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
_MAX_SIZE = 100_000
_POSITIVE = ("std", "median", "sigma", "scale", "shape", "a", "b")


def read_prior(parameters: Section) -> sktorch.Prior:
    entries, periodic = {}, []
    for name in parameters.entries:
        entries[name] = parameters.get(name, dict, *NUMBER)
        if isinstance(entries[name], dict):
            entry = parameters.section(name, None)
            entries[name] = _distribution(entry)
            periodic += [name] * entry.get("periodic", bool, default=False)
    with parameters.naming():
        return sktorch.Prior(entries, periodic=periodic)


def _distribution(entry: Section) -> Any:
    every = {"low", "high", *(key for keys, _ in FAMILIES.values() for key in keys)}
    entry.allow(["prior", "size", "periodic", *sorted(every)])
    family = entry.choice("prior", FAMILIES)
    needed, make = FAMILIES[family]
    optional = ("low", "high") if family in ("normal", "lognormal") else ()
    entry.allow(["prior", *needed, *optional, "size", "periodic"])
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
