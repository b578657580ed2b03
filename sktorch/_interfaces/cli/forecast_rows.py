"""Which rows a project's output has besides the data's. Those are its forecasts."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

import sktorch
from sktorch._errors import ArgumentError, ModelOutputError
from sktorch._interfaces.cli.project import Project
from sktorch._problem.labels import axes_of, mismatches
from sktorch._problem.problem import Problem
from sktorch._storage.checkpoint import Checkpoint
from sktorch._types import Array

_TRIES = 3


def central(prior: sktorch.Prior) -> Array:
    """Draws, so that they are allowed; those nearest the middle first."""
    draws = prior.sample(200, seed=0)
    ranks = draws.argsort(axis=0).argsort(axis=0)[:, np.ptp(draws, axis=0) > 0]
    return draws[np.abs(ranks - 100).sum(axis=1).argsort(kind="stable")]


def from_checkpoint(project: Project) -> bool:
    """Give the project the rows of its run, if that has begun."""
    saved = project.labelled and Checkpoint(project.checkpoint).load()
    if saved:
        sets = [part for part in saved.description.sets if part["labels"]]
        found = {part["name"]: part["labels"][0] for part in sets}
        project.widen({name: own.tolist() for name, own in found.items() if own is not None})
    return bool(saved)


def from_a_call(project: Project) -> int:
    """Give the project the rows of its output. Returns the calls that this took."""
    likelihood = project.likelihood
    model = Problem(project.prior, likelihood).model
    if isinstance(model.forward, sktorch.CommandModel):
        model = replace(model, forward=model.forward._bound(model, likelihood._timeout))
    elif likelihood._timeout:  # only a worker could be stopped
        return 0
    tries = central(project.prior)[: _TRIES if likelihood._reject else 1]
    for count, point in enumerate(tries, 1):
        try:
            returned = model.called(model.with_seeds(point[None], np.array([count]))[0])
        except Exception:  # the run reports failures, by its own rules
            continue
        labels = _labels(returned)
        if any(labels.values()):
            with mismatches():
                model.rows(returned, None)
        try:
            project.widen(labels)
        except ArgumentError as error:
            raise ModelOutputError(str(error)) from None
        return count
    warnings.warn(
        "The model failed near the middle of the prior, so only the data's rows are predicted.",
        sktorch.SktorchWarning,
        stacklevel=1,
    )
    return len(tries)


def _labels(returned: Any) -> dict[str | None, list[Any] | None]:
    parts = returned if isinstance(returned, Mapping) else {None: returned}
    return {name: axes[0].labels if (axes := axes_of(one)) else None for name, one in parts.items()}
