"""Telling whether a checkpoint belongs to this problem, on a machine that may round differently."""

import warnings
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np

from sktorch._core.setup import Setup
from sktorch._errors import ChangedProblemError, SktorchWarning
from sktorch._problem.noise import Noise
from sktorch._problem.noise_functions import Levels
from sktorch._problem.problem import Problem
from sktorch._problem.space import Frame
from sktorch._storage.sources import COMPILED
from sktorch._types import Array, Plain

_PARTS = ("emulator", "preconditioner", "mover", "kernel")


def sign(setup: Setup, points: Array, frame: Frame) -> Plain:
    """The settings, and what the prior and the noise make of a few ``points``."""
    problem = setup.problem
    values, log_prior = problem.space.locate(points, frame)
    noise = _noise(problem, values) if np.isfinite(log_prior).all() else []
    parts = {name: _settings(getattr(setup, name)) for name in _PARTS}
    return {
        "points": points,
        "frame": frame,
        "compared": {
            "list of parameters": repr(problem.prior.names),
            "prior": [*values.T, log_prior, problem.space.periodic * 1.0],
            "set of data": [] if problem.data is None else [problem.data],
            "noise": noise,
            "list of derived quantities": repr(problem.model.derived),
            **parts,
            "n_particles": setup.batch_size if setup.emulator else setup.n_particles,
            "search": setup.search,
            "ess_target": setup.ess_target,
        },
    }


def _noise(problem: Problem, values: Array) -> list[Array]:
    if problem.data is None:
        return []
    ripple, given = 2 + np.sin(np.arange(len(problem.columns))), problem.noise
    if isinstance(given, Noise | Levels):
        noise = given if isinstance(given, Noise) else Noise(given(values))
        return [noise.std, noise.whiten(ripple * np.atleast_2d(noise.std))]
    outputs = np.zeros((len(values), problem.model.width))
    outputs[:, problem.columns] = problem.observations * (1 - ripple / 30) + ripple / 300
    return [np.maximum(problem.score(values, outputs)[0], -1e100)]


def _settings(part: Any) -> Plain:
    """A part's class and, if it is a dataclass, its simple settings. The device may change."""
    names = [f.name for f in fields(part) if f.compare] if is_dataclass(part) else []
    settings = {name: getattr(part, name) for name in names}
    simple = {
        k: v for k, v in settings.items() if isinstance(v, str | int | float | np.number | None)
    }
    return {"class": type(part).__name__, **simple}


def check_signature(setup: Setup, saved: Plain, path: Path) -> None:
    def refuse(what: str, detail: str = "") -> ChangedProblemError:
        return ChangedProblemError(f"{path} holds a run with a different {what}{detail}.")

    if saved["points"].shape[1] != setup.problem.space.dim:
        raise refuse("prior", f", of {saved['points'].shape[1]} free parameters")
    current = sign(setup, saved["points"], saved["frame"])["compared"]
    for what, old in saved["compared"].items():
        new = current[what]
        if what == "prior" and len(old) == len(new):
            old = _turned(setup.problem, old)
        if isinstance(old, list):
            if len(old) != len(new) or not all(map(_close, old, new)):
                raise refuse(what)
        elif isinstance(old, dict):  # a setting that a later release adds is not a difference
            if any(new.get(key) != value for key, value in old.items()):
                raise refuse(what, f": {old}, not {new}")
        elif old != new:
            raise refuse(what, f": {str(old)[:200]}, not {str(new)[:200]}")


def _turned(problem: Problem, columns: list[Array]) -> list[Array]:
    """Format 2 left the angles of ``Prior.from_samples`` outside their bounds."""
    columns, space = list(columns), problem.space
    for k in np.flatnonzero(space.angles):
        low, high = space.bounds[k]
        columns[k] = columns[k] - (high - low) * np.floor((columns[k] - low) / (high - low))
    return columns


def check_sources(saved: dict[str, str], now: dict[str, str], path: Path) -> None:
    """A program may be compiled anew on another machine, so there the repeated call decides."""
    for name in sorted(saved.keys() & now.keys()):
        if saved[name] == now[name]:
            continue
        if not now[name].startswith(COMPILED):
            raise ChangedProblemError(f"{path} holds a run from before {name} was changed.")
        warnings.warn(
            f"{name} is not the build with which {path} began. The run goes on if a repeated call "
            "agrees. If the model itself was changed, start afresh.",
            SktorchWarning,
            stacklevel=5,
        )


def _close(old: Array, new: Array) -> bool:
    if old.shape != new.shape:
        return False
    # The median, since a few large values must not hide a change in the small ones.
    rounding = 1e-10 * np.nanmedian(np.abs(old - np.nanmedian(old)))
    return bool(np.allclose(old, new, rtol=1e-11, atol=rounding, equal_nan=True))
