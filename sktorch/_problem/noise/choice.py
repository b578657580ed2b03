"""From the three noise arguments, which may differ between data sets, to one noise model."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import linalg

from sktorch._errors import ArgumentError, ArgumentTypeError, SktorchWarning
from sktorch._problem.arrays import unit_of
from sktorch._problem.data import DataLayout, DataSet
from sktorch._problem.model import Model
from sktorch._problem.noise.covariances import Covariances, UnknownCovariance, covariance_at
from sktorch._problem.noise.gaussian import KnownNoise, Noise, dense_noise, diagonal_noise
from sktorch._problem.noise.general import Distributions, GeneralNoise, PlainLogLikelihood
from sktorch._problem.noise.levels import NO_NOISE, Levels, UnknownLevels, joined, set_levels
from sktorch._problem.noise.protocol import NoiseModel, Observed
from sktorch._types import Array

if TYPE_CHECKING:
    from sktorch._problem.noise.sets import SetDistributions

#: For each data set, the argument that describes its noise, and that argument's value.
Choices = list[tuple[str, Any]]


def choices(data: DataLayout, is_optional: bool, **arguments: Any) -> Choices:
    """Where noise ``is_optional``, a set without any has a level of zero."""
    names, found = [part.name for part in data.sets], []
    by_name = {k: v for k, v in arguments.items() if data.named and isinstance(v, Mapping)}
    for argument, value in by_name.items():
        if unknown := [key for key in value if key not in names]:
            raise ArgumentError(
                f"{argument} has the key {unknown[0]!r}; the data sets are {names}."
            )
    for part in data.sets:
        given = {k: v.get(part.name) if k in by_name else v for k, v in arguments.items()}
        given = {argument: value for argument, value in given.items() if value is not None}
        level = given.get("noise_std")
        if is_optional and (not given or (isinstance(level, int | float) and level == 0)):
            given = given | {"noise_std": NO_NOISE}
        if len(given) != 1:
            which = f" for {part.name!r}" if part.name else ""
            raise ArgumentError(f"Give exactly one of noise_std, noise_cov and noise{which}.")
        ((argument, value),) = given.items()
        if argument == "noise" and not callable(value):
            raise ArgumentTypeError(
                "noise must be a function, such as lambda prediction, p: Normal(prediction, 0.1); "
                f"got {value!r}. For a plain level, use noise_std."
            )
        if unit_of(value) and part.unit is None:
            message = (
                f"{argument} is in {unit_of(value)}, but the data have no unit to convert it to."
            )
            warnings.warn(message, SktorchWarning, stacklevel=4)
        found.append((argument, value))
    return found


def known(data: DataLayout, chosen: Choices, observed: Array) -> Noise | None:
    """None if any of it depends on the parameters."""
    if any(callable(value) or isinstance(value, str) or value is NO_NOISE for _, value in chosen):
        return None
    parts = [
        part.levels(value, None, argument)
        if argument == "noise_std"
        else part.covariance(value, argument)
        for part, (argument, value) in zip(data.sets, chosen, strict=True)
    ]
    if all(argument == "noise_std" for argument, _ in chosen):
        return diagonal_noise(joined(data, parts, observed)[0], observed)
    blocks = [
        _diagonal(found, part.size) if argument == "noise_std" else found
        for part, (argument, _), found in zip(data.sets, chosen, parts, strict=True)
    ]
    return dense_noise(linalg.block_diag(*blocks), observed)


def stated_levels(data: DataLayout, chosen: Choices) -> Array:
    """The known noise levels of the flattened data, missing ones included. NaN for the others."""
    parts = []
    for part, (argument, value) in zip(data.sets, chosen, strict=True):
        levels = np.full(part.size, np.nan)
        if not (callable(value) or isinstance(value, str) or value is NO_NOISE):
            with np.errstate(invalid="ignore"):
                levels[:] = (
                    part.levels(value, None, argument)[0]
                    if argument == "noise_std"
                    else np.sqrt(np.diag(part.covariance(value, argument)))
                )
        parts.append(np.where(np.isfinite(levels), levels, np.nan))
    return np.concatenate(parts)


def apart_from_correlations(
    data: DataLayout, chosen: Choices, observed: Array
) -> tuple[Choices, list[Array | None]]:
    """With levels in place of each covariance; and by set, its correlation over all its entries."""
    levels = stated_levels(data, chosen)
    plain = list(chosen)
    correlations: list[Array | None] = [None] * len(chosen)
    for k, (part, own) in enumerate(zip(data.sets, data.slices, strict=True)):
        argument, value = chosen[k]
        if argument != "noise_cov":
            continue
        if callable(value) or part.complex:
            raise ArgumentError(
                "Beside a discrepancy, noise_cov must be a known matrix, for real data. Give "
                "noise_std, and let the discrepancy take the correlation's place."
            )
        covariance = part.covariance(value, argument)
        dense_noise(covariance, observed.ravel()[own])  # which checks it
        plain[k] = "noise_std", levels[own].reshape(part.shape)
        with np.errstate(all="ignore"):
            correlations[k] = covariance / levels[own] / levels[own, None]
    return plain, correlations


def _diagonal(levels: Array, size: int) -> Array:
    """A negative level stays negative, so that it is refused."""
    return np.diag(np.broadcast_to(levels[0] * np.abs(levels[0]), size))


def unknown(
    chosen: Choices, model: Model, data: Array, bounds: Array, censored: Array | None = None
) -> "Levels | Covariances | SetDistributions":
    arguments, observed = {argument for argument, _ in chosen}, ~np.isnan(data)
    if censored is not None:
        arguments.add("noise")
    if arguments == {"noise_std"}:
        return Levels([value for _, value in chosen], model, observed, bounds)

    def covariance(argument: str, value: Any, part: Any) -> Any:
        if argument == "noise_cov":
            return lambda values: covariance_at(value, part, model, values)
        levels = set_levels(value, part, model, bounds)
        return lambda values: _diagonal(levels(values[None]), part.size)

    pairs = list(zip(chosen, model.data.sets, strict=True))
    if arguments != {"noise_std"} and any(value is NO_NOISE for _, value in chosen):
        raise ArgumentError(
            "Beside noise, noise_cov or censored data, each data set needs noise of its own. Give "
            "the others a small noise_std."
        )
    if "noise" not in arguments:
        blocks = [covariance(*choice, part) for choice, part in pairs]
        return Covariances(lambda x: linalg.block_diag(*(at(x) for at in blocks)), model, observed)
    from sktorch._problem.noise.sets import SetDistributions  # it imports torch

    def alone(choice: tuple[str, Any], part: DataSet, own: slice) -> Any:
        """A Gaussian set's noise, checked as it would be without the others."""
        if choice[0] == "noise":
            return None
        known(DataLayout([part]), [choice], observed.ravel()[own])
        return unknown([choice], replace(model, data=DataLayout([part])), data.ravel()[own], bounds)

    sets = zip(chosen, model.data.sets, model.data.slices, strict=True)
    noises = [(choice[1], alone(choice, part, own)) for choice, part, own in sets]
    return SetDistributions(noises, model, data, censored)


def noise_model(
    observed: Observed, stated: "Noise | Levels | Covariances | Distributions | None"
) -> NoiseModel:
    """The one place that tells the kinds apart. None stands for a plain log-likelihood."""
    match stated:
        case None:
            return PlainLogLikelihood(observed)
        case Noise():
            return KnownNoise(observed, stated)
        case Levels():
            return UnknownLevels(observed, stated)
        case Covariances():
            return UnknownCovariance(observed, stated)
    return GeneralNoise(observed, stated)
