"""Gaussian noise whose levels depend on the parameters."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sktorch._errors import ArgumentError
from sktorch._problem import layout
from sktorch._problem.data import DataLayout, DataSet
from sktorch._problem.model import Model
from sktorch._problem.noise.gaussian import Noise
from sktorch._problem.noise.protocol import NoiseModel, Observed
from sktorch._types import Array, Rng

#: From natural values (n, d) to the noise levels of one data set, (n, 1) or (n, size).
SetLevels = Callable[[Array], Array]
NO_NOISE = object()  #: in place of a level, for data that are a model's output as it is


def set_levels(given: Any, part: DataSet, model: Model, bounds: Array) -> SetLevels:
    """For a known level, the name of a parameter, or a function called like the model."""
    if given is NO_NOISE:
        return lambda values: np.zeros((len(values), 1))
    if isinstance(given, str):
        if given not in model.parameters:
            raise ArgumentError(
                f"noise_std names {given!r}; the prior has {list(model.parameters)}."
            )
        columns = np.asarray(layout.split(model.parameters, np.arange(len(bounds)))[given])
        if bounds[columns, 0].min() < 0:
            raise ArgumentError(f"The noise level {given!r} needs a prior on positive values only.")
        chosen = part.levels(columns, None, f"The noise level {given!r}")[0].astype(int)
        return lambda values: values[:, chosen]
    if not callable(given):
        known = part.levels(given, None, "noise_std")
        return lambda values: np.repeat(known, len(values), axis=0)

    def own(returned: Any, n: int | None) -> Array:
        by_name = part.name and hasattr(returned, "keys") and part.name in returned
        return part.levels(
            returned[part.name] if by_name else returned, n, "The result of noise_std"
        )

    def levels(values: Array) -> Array:
        if model.vectorize:
            return own(given(model.argument(values)), len(values))
        return np.vstack([own(given(model.argument(row)), None) for row in values])

    return levels


def joined(data: DataLayout, levels: list[Array], observed: Array) -> Array:
    """The levels of each data set, as (n, 1) or over the observed data, (n, m)."""
    if len(levels) == 1 and (levels[0].shape[1] == 1 or observed.all()):
        return levels[0]
    pairs = zip(data.sets, levels, strict=True)
    whole = np.hstack([np.broadcast_to(std, (len(std), part.size)) for part, std in pairs])
    return whole.compress(observed.ravel(), axis=1)


class Levels:
    """Independent noise. ``given`` has one entry for each data set."""

    def __init__(self, given: list[Any], model: Model, observed: Array, bounds: Array) -> None:
        self._model, self._observed = model, observed
        pairs = zip(given, model.data.sets, strict=True)
        self._levels = [set_levels(one, part, model, bounds) for one, part in pairs]

    def __call__(self, values: Array) -> Array:
        """At ``values`` (n, d), as (n, 1) or (n, m)."""
        std = joined(self._model.data, [levels(values) for levels in self._levels], self._observed)
        if (std < 0).any():
            point = self._model.describe(values[np.argmax((std < 0).any(axis=1))])
            raise ArgumentError(f"noise_std returned a negative noise level at {point}.")
        return std

    def standardized(self, values: Array, residuals: Array) -> tuple[Array, Array]:
        """As ``NoiseModel`` gives them, for ``residuals`` (K, m)."""
        std = self(values)
        log_scales = np.broadcast_to(np.log(std), (len(values), residuals.shape[1]))
        return residuals * (1 / std[:, None]), log_scales


class UnknownLevels(NoiseModel):
    """A sample keeps its levels, (n, 1) or (n, m)."""

    def __init__(self, observed: Observed, levels_at: Levels) -> None:
        super().__init__(observed)
        self.levels_at = levels_at

    def check(self, values: Array) -> None:
        self.levels_at(values)

    def score(self, values: Array, outputs: Array, rng: Rng | None) -> tuple[Array, Array]:
        levels = self.levels_at(values)
        return Noise(levels).log_likelihood(self.observed.residuals(outputs)), levels

    def levels(self, values: Array, outputs: Array) -> Array:
        return self.levels_at(values)

    def standardized(self, values: Array, outputs: Array) -> tuple[Array, Array]:
        return self.levels_at.standardized(values, self.observed.residuals(outputs))

    def typical(self, values: Array, outputs: Array) -> Noise:
        return Noise.median_of(self.levels_at(values), len(self.observed.data))

    def chi_squared(self, log_likelihood: Array, kept: Array) -> Array:
        return Noise(kept).chi_squared(log_likelihood, len(self.observed.data))

    def fingerprint(self, values: Array, width: int) -> list[Array]:
        return Noise(self.levels_at(values)).fingerprint(len(self.observed.data))
