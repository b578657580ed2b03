"""Data that are only known to lie below or above a limit."""

from typing import Any

import numpy as np

from sktorch._errors import ArgumentError
from sktorch._problem.data import DataLayout
from sktorch._problem.noise.choice import Choices
from sktorch._types import Array


def read_sides(data: DataLayout, given: Any, noise: Choices, observed: Array) -> Array | None:
    """-1, 0 or 1 for each of the flattened data, or None if none is censored."""
    if given is None:
        return None
    names = [part.name for part in data.sets]
    if data.named and not (hasattr(given, "keys") and set(given.keys()) <= set(names)):
        raise ArgumentError(f"censored must be a dict with some of the data's keys {names}.")
    parts = []
    for part, own, (argument, _) in zip(data.sets, data.slices, noise, strict=True):
        value = given.get(part.name, 0) if data.named else given
        if np.asarray(value).dtype == bool:
            raise ArgumentError("censored must say which side: -1 for below, 1 for above, or 0.")
        sides = np.where(observed.ravel()[own], part.levels(value, None, "censored")[0], 0)
        if not np.isin(sides, (-1, 0, 1)).all():
            raise ArgumentError(f"censored must hold only -1, 0 and 1, got {np.unique(sides)}.")
        if sides.any() and (argument == "noise_cov" or part.complex):
            raise ArgumentError("censored needs real data and independent noise, not noise_cov.")
        parts.append(sides)
    return np.concatenate(parts) if any(part.any() for part in parts) else None


def log_beyond(distribution: Any, limits: Any, sides: Any) -> Any:
    """The log of a torch distribution's mass below each limit, or above it."""
    import torch

    while isinstance(distribution, torch.distributions.TransformedDistribution):
        for transform in reversed(distribution.transforms):
            limits, sides = transform.inv(limits), sides * transform.sign
        distribution = distribution.base_dist
    if isinstance(distribution, torch.distributions.Normal):
        z = sides * (distribution.loc - limits) / distribution.scale
        far = z.clamp(max=0)  # log_ndtr would do, but vmap cannot batch it
        tail = torch.log(torch.special.erfcx(-far / 2**0.5) / 2) - far**2 / 2
        return torch.where(z < 0, tail, torch.log(torch.special.ndtr(z.clamp(min=0))))
    if isinstance(distribution, torch.distributions.Poisson):
        below = torch.special.gammaincc(limits.clamp(min=1), distribution.rate) * (limits > 0)
        above = torch.special.gammainc(limits + 1, distribution.rate)
    else:
        try:
            below = distribution.cdf(limits)
        except NotImplementedError:
            raise ArgumentError(
                f"censored needs a CDF, which torch lacks for {type(distribution).__name__} noise."
            ) from None
        above = 1 - below
    return torch.log(torch.where(sides < 0, below, above).clamp(min=1e-300))
