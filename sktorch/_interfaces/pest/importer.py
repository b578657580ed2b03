"""A PEST problem as a prior and a likelihood."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import fields as attributes
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from scipy import stats

from sktorch._errors import ArgumentError, ArgumentTypeError, SktorchWarning
from sktorch._interfaces.pest import captions
from sktorch._interfaces.pest.balancing import balanced
from sktorch._interfaces.pest.conflicts import Conflicts
from sktorch._interfaces.pest.control import Control, read_control
from sktorch._interfaces.pest.model import PestModel
from sktorch._interfaces.pest.observations import Observations, sides_of
from sktorch._interfaces.pest.priors import read_prior
from sktorch._interfaces.pest.series import arranged
from sktorch._likelihood import Likelihood
from sktorch._problem.blocks import Block
from sktorch._problem.captions import Captions
from sktorch._problem.discrepancy import for_groups
from sktorch._problem.entries import make_block
from sktorch._problem.fields import GaussianField
from sktorch._problem.labels import Axis, Labelled
from sktorch._problem.noise.weighted import OneSided, ScaledLevels
from sktorch._problem.prior import Prior
from sktorch._problem.space import Space
from sktorch._problem.specification import Screening
from sktorch._types import Array, Plain

_FACTORS = 0.01, 100
_NEWLY_READ = {"ies_obs_en", "ies_phi_factor_file"}  # which no run before format 4 can have had
_NEVER = 1e9  # minutes; PEST++'s own default is 1e30
_STORED = ("names", "values", "weights", "groups", "std", "count")  # with a run, for its exports


def from_pest(
    path: str | os.PathLike[str],
    *,
    unknown_noise: bool = False,
    discrepancy: bool = False,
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
        discrepancy: Allow for the model's own error in each such group, along the series that the
            observations' columns or names show.
        command: A line for the shell, in place of the file's.
        on_error: As for :class:`Likelihood`.
        timeout: The seconds that each command may take. By default, ``overdue_giveup_minutes``.
    """
    control = read_control(Path(path).expanduser())
    return problem_of(control, {}, False, unknown_noise, discrepancy, command, on_error, timeout)


def problem_of(
    control: Control,
    fields: Mapping[str, GaussianField],
    bounds_only: bool,
    unknown_noise: bool,
    discrepancy: bool,
    command: str | None,
    on_error: str,
    timeout: float | None,
) -> tuple[Prior, Likelihood]:
    if not isinstance(command, str | None):
        raise ArgumentTypeError(f"command must be one line of text, got {command!r}.")
    if not isinstance(discrepancy, bool):
        raise ArgumentTypeError(f"discrepancy must be True or False, got {discrepancy!r}.")
    parameters = control.parameters
    observations, of_balance = balanced(control)
    model = PestModel(control, command)
    if not observations.weights.any():
        raise ArgumentError(f"In {control.path.name} every weight is 0, so there are no data.")
    block, moments = read_prior(control, fields, bounds_only)
    names = parameters.names[parameters.adjustable].tolist()
    stated = dict(zip(names, moments.stated.tolist(), strict=True))
    scaled = _groups_of_unknown_noise(observations) if unknown_noise else []
    factors = [f"noise_{group}" for group in scaled]
    if clash := stated.keys() & factors:
        raise ArgumentError(f"unknown_noise needs the name {clash.pop()}, which a parameter has.")
    blocks: list[Block] = [block, *(make_block(stats.loguniform(*_FACTORS), f)[0] for f in factors)]
    prior = Prior.__new__(Prior)
    prior._space = Space(blocks, {name: [] for name in (*names, *factors)}, None, None)
    prior._stated = stated | dict.fromkeys(factors, f"loguniform{_FACTORS}")
    prior._scales = dict.fromkeys(parameters.names[parameters.log].tolist(), "log10")
    notes = [*moments.notes, *captions.assumed(control, model, unknown_noise), *of_balance]
    groups = arranged(observations)
    allowance = None
    if discrepancy:
        data = np.where(observations.weights > 0, observations.values, np.nan)
        allowance = for_groups(groups, data, _has_scatter(observations))
        notes.append(captions.of_discrepancy(allowance))
    described = Captions(
        control.path.stem,
        series=captions.series_of(observations),
        assumed=notes,
        forecasts=captions.forecasts_of(control),
        pest={"parameters": {f.name: getattr(parameters, f.name) for f in attributes(parameters)}},
    )
    options = {"on_error": on_error, "timeout": timeout_of(control) if timeout is None else timeout}

    def without(own: Observations, dropped: Array) -> Likelihood:
        weights = own.weights.copy()
        weights[dropped] = 0
        kept = replace(own, weights=weights)
        likelihood = _likelihood(model, kept, scaled, options)
        likelihood._groups = groups
        if allowance:
            likelihood._allow_for(allowance)
        likelihood._files = control.files
        table = {name: getattr(kept, name) for name in _STORED}
        likelihood._captions = replace(described, pest=described.pest | {"observations": table})
        return likelihood

    def whole(own: Observations) -> Likelihood:
        likelihood = without(own, np.zeros(0, int))
        if control.options.is_on("ies_drop_conflicts"):
            likelihood._screening = Screening(_conflicts(control), partial(without, own))
        return likelihood

    likelihood = whole(observations)
    if of_balance and not (discrepancy or control.options.lines.keys() & _NEWLY_READ):
        likelihood._as_released = partial(whole, control.observations)
    warnings.warn("\n  ".join([f"In {control.path.name}:", *notes]), SktorchWarning, stacklevel=3)
    return prior, likelihood


def timeout_of(control: Control) -> float | None:
    """The seconds after which PEST++ gives a call up, if the file sets them."""
    minutes = control.options.number("overdue_giveup_minutes", np.inf)
    return 60 * minutes if 0 < minutes < _NEVER else None


def _conflicts(control: Control) -> Conflicts:
    observations, options = control.observations, control.options
    sides = sides_of(observations.groups)
    can_go = (observations.weights > 0) & (np.arange(len(sides)) < observations.count)
    has_noise = can_go & (sides == 0) & (not options.is_on("ies_no_noise"))
    return Conflicts(
        np.where(can_go, observations.values, np.nan),
        np.where(has_noise, observations.std, 0),
        sides,
        options.number("ies_pdc_sigma_distance", -1),
    )


def _has_scatter(observations: Observations) -> Array:
    """Whether each is a measurement: weighted, and neither a limit nor prior information."""
    is_output = np.arange(len(observations.names)) < observations.count
    return is_output & (observations.weights > 0) & (sides_of(observations.groups) == 0)


def _groups_of_unknown_noise(observations: Observations) -> list[str]:
    return list(dict.fromkeys(observations.groups[_has_scatter(observations)].tolist()))


def _likelihood(
    model: PestModel, observations: Observations, scaled: list[str], options: Plain
) -> Likelihood:
    """The noise of each of the ``scaled`` groups has a factor, after the model's parameters."""
    weighted = observations.weights > 0
    names = Axis("observation", observations.names.tolist())
    data = Labelled(np.where(weighted, observations.values, np.nan), [names])
    with warnings.catch_warnings(action="ignore"):  # it would call the forecasts missing
        std = np.where(weighted, observations.std, 1)
        likelihood = Likelihood(model, data, noise_std=std, **options)
    places = {group: k for k, group in enumerate(scaled, len(model.parameters.adjustable))}
    factors = np.array([places.get(group, -1) for group in observations.groups.tolist()])
    factors[~_has_scatter(observations)] = -1
    columns = np.flatnonzero(weighted)
    levels = ScaledLevels(observations.std[columns], factors[columns])
    sides: Array = sides_of(observations.groups) * weighted
    if sides.any():
        likelihood._censored = sides
        likelihood._known_noise = None
        likelihood._built_noise = OneSided(
            levels, columns, observations.values[columns], sides[columns]
        )
    elif scaled:
        likelihood._known_noise = None
        likelihood._built_noise = levels
    return likelihood
