"""Telling whether a checkpoint belongs to this problem, on a machine that may round differently."""

from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np

from sktorch._core.setup import Setup
from sktorch._errors import ChangedProblemError
from sktorch._problem.problem import Problem
from sktorch._problem.space import Frame
from sktorch._types import Array, Plain

_PARTS = ("emulator", "preconditioner", "mover", "kernel")


def sign(setup: Setup, points: Array, frame: Frame) -> Plain:
    """The settings, and what the prior and the noise make of a few ``points``."""
    problem = setup.problem
    values, log_prior = problem.space.locate(points, frame)
    with np.errstate(all="ignore"):
        is_inside = np.isfinite(log_prior).all()
        noise = problem.noise.fingerprint(values, problem.model.width) if is_inside else []
    parts = {name: _settings(getattr(setup, name)) for name in _PARTS}
    return {
        "points": points,
        "frame": frame,
        "compared": {
            "list of parameters": repr(problem.prior.names),
            "stochastic": problem.stochastic,
            "discrepancy": [values[:, problem.prior.dim :].T.copy()] if problem.processes else [],
            "prior": [np.ascontiguousarray(values.T), log_prior, problem.space.periodic * 1.0],
            "set of data": [] if problem.data is None else [problem.data],
            "noise": noise,
            "list of derived quantities": repr(problem.model.derived),
            **parts,
            "n_particles": setup.batch_size if setup.emulator else setup.n_particles,
            "search": setup.search,
            "ess_target": setup.ess_target,
        },
    }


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

    if bool(saved["compared"].get("discrepancy")) != bool(setup.problem.processes):
        raise refuse("discrepancy", ": it has none" if setup.problem.processes else ": it has one")
    if saved["points"].shape[1] != setup.problem.space.dim:
        raise refuse("prior", f", of {saved['points'].shape[1]} free parameters")
    current = sign(setup, saved["points"], saved["frame"])["compared"]
    for what, old in ({"stochastic": False} | saved["compared"]).items():
        new = current[what]
        if what == "prior" and old[0].ndim == 1:  # earlier formats have an array for each value
            old = [np.array(old[:-2]), *old[-2:]]
        if what == "prior" and old[0].shape == new[0].shape:
            old = [_aligned(setup.problem, old[0], new[0]), *old[1:]]
        if isinstance(old, list):
            if len(old) != len(new) or not all(map(_close, old, new)):
                raise refuse(what)
        elif isinstance(old, dict):  # a setting that a later release adds is not a difference
            if any(new.get(key) != value for key, value in old.items()):
                raise refuse(what, f": {old}, not {new}")
        elif old != new:
            raise refuse(what, f": {str(old)[:200]}, not {str(new)[:200]}")


def _aligned(problem: Problem, old: Array, new: Array) -> Array:
    """The ``old`` values, (d, n), without the differences that are no change."""
    old, space = old.copy(), problem.space
    for k in np.flatnonzero(space.angles):  # format 2 left some outside their bounds
        low, high = space.bounds[k]
        old[k] -= (high - low) * np.floor((old[k] - low) / (high - low))
    for group in space.groups:  # factoring a smooth covariance magnifies a machine's rounding
        if group.root:
            before, now = old[group.values], new[group.values]
            near = np.abs(before - now) < 1e-4 * now.std(axis=1, keepdims=True)
            old[group.values] = np.where(near, now, before)
    return old


def _close(old: Array, new: Array) -> bool:
    if old.shape != new.shape:
        return False
    finite = np.nan_to_num(old, posinf=0, neginf=0)
    # The median, since a few large values must not hide a change in the small ones.
    rounding = 1e-10 * np.median(
        np.abs(finite - np.median(finite, -1, keepdims=True)), -1, keepdims=True
    )
    return bool(np.all(np.isclose(old, new, 1e-11, 0, True) | (np.abs(finite - new) <= rounding)))
