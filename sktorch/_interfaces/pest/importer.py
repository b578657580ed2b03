"""A PEST problem as a prior and a likelihood."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import fields as attributes
from pathlib import Path

import numpy as np
from scipy import stats

from sktorch._errors import ArgumentError, ArgumentTypeError, SktorchWarning
from sktorch._interfaces.pest import captions
from sktorch._interfaces.pest.control import Control, read_control
from sktorch._interfaces.pest.model import PestModel
from sktorch._interfaces.pest.observations import sides_of
from sktorch._interfaces.pest.priors import read_prior
from sktorch._likelihood import Likelihood
from sktorch._problem.blocks import Block
from sktorch._problem.captions import Captions
from sktorch._problem.entries import make_block
from sktorch._problem.fields import GaussianField
from sktorch._problem.labels import Axis, Labelled
from sktorch._problem.prior import Prior
from sktorch._problem.space import Space
from sktorch._problem.weighted import OneSided, ScaledLevels
from sktorch._types import Array

_FACTORS = 0.01, 100


def from_pest(
    path: str | os.PathLike[str],
    *,
    unknown_noise: bool = False,
    command: str | None = None,
    on_error: str = "raise",
    timeout: float | None = None,
) -> tuple[Prior, Likelihood]:
    """The prior and the likelihood of a PEST control file, of version 1 or 2.

    The parameters are the adjustable ones, in the file's order, as log10 where PEST transforms
    them. The data are the observations, missing where the weight is zero, and then any prior
    information. With weights as 1 / sd, the log-likelihood is a constant less half of phi.
    A warning says what was assumed, and what was ignored.

    Args:
        path: The ``.pst`` file. Each worker runs the model in a copy of its folder.
        unknown_noise: Add a last parameter ``noise_GROUP`` for each group of weighted observations,
            which multiplies its standard deviations.
        command: A line for the shell, in place of the file's.
        on_error: As for :class:`Likelihood`.
        timeout: The seconds that each command may take.
    """
    control = read_control(Path(path).expanduser())
    return problem_of(control, {}, False, unknown_noise, command, on_error, timeout)


def problem_of(
    control: Control,
    fields: Mapping[str, GaussianField],
    bounds_only: bool,
    unknown_noise: bool,
    command: str | None,
    on_error: str,
    timeout: float | None,
) -> tuple[Prior, Likelihood]:
    if not isinstance(command, str | None):
        raise ArgumentTypeError(f"command must be one line of text, got {command!r}.")
    parameters, observations = control.parameters, control.observations
    weighted, model = observations.weights > 0, PestModel(control, command)
    if not weighted.any():
        raise ArgumentError(f"In {control.path.name} every weight is 0, so there are no data.")
    data = Labelled(
        np.where(weighted, observations.values, np.nan),
        [Axis("observation", observations.names.tolist())],
    )
    with warnings.catch_warnings(action="ignore"):  # it would call the forecasts missing
        std = np.where(weighted, observations.std, 1)
        likelihood = Likelihood(model, data, noise_std=std, on_error=on_error, timeout=timeout)
    block, moments = read_prior(control, fields, bounds_only)
    names = parameters.names[parameters.adjustable].tolist()
    stated = dict(zip(names, moments.stated.tolist(), strict=True))
    factors = _set_noise(likelihood, control, unknown_noise)
    if clash := stated.keys() & factors:
        raise ArgumentError(f"unknown_noise needs the name {clash.pop()}, which a parameter has.")
    blocks: list[Block] = [block, *(make_block(stats.loguniform(*_FACTORS), f)[0] for f in factors)]
    prior = Prior.__new__(Prior)
    prior._space = Space(blocks, {name: [] for name in (*names, *factors)}, None, None)
    prior._stated = stated | dict.fromkeys(factors, f"loguniform{_FACTORS}")
    prior._scales = dict.fromkeys(parameters.names[parameters.log].tolist(), "log10")
    notes = [*moments.notes, *captions.assumed(control, model, unknown_noise)]
    likelihood._files = control.files
    likelihood._captions = Captions(
        control.path.stem,
        series=captions.series_of(observations),
        assumed=notes,
        forecasts=captions.forecasts_of(control),
        pest={
            "parameters": {f.name: getattr(parameters, f.name) for f in attributes(parameters)},
            "observations": {
                name: getattr(observations, name)
                for name in ("names", "values", "weights", "groups", "std", "count")
            },
        },
    )
    warnings.warn("\n  ".join([f"In {control.path.name}:", *notes]), SktorchWarning, stacklevel=3)
    return prior, likelihood


def _set_noise(likelihood: Likelihood, control: Control, unknown: bool) -> list[str]:
    """Returns the names of its parameters."""
    observations, first = control.observations, len(control.parameters.adjustable)
    columns = np.flatnonzero(observations.weights)
    sides: Array = sides_of(observations.groups) * (observations.weights > 0)
    # A limit has no scatter to learn from, and prior information is no measurement.
    scaled = unknown & (sides[columns] == 0) & (columns < observations.count)
    groups = observations.groups[columns].tolist()
    places = {name: k for k, name in enumerate(dict.fromkeys(np.compress(scaled, groups)), first)}
    factors = np.where(scaled, [places.get(name, -1) for name in groups], -1)
    levels = ScaledLevels(observations.std[columns], factors)
    if sides.any():
        likelihood._censored = sides
        likelihood._known_noise = None
        likelihood._built_noise = OneSided(
            levels, columns, observations.values[columns], sides[columns]
        )
    elif places:
        likelihood._known_noise, likelihood._built_noise = None, levels
    return [f"noise_{name}" for name in places]
