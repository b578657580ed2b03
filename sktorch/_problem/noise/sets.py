"""Several data sets, of which at least one has its noise as a ``torch.distributions`` object."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import MultivariateNormal, Normal

from sktorch._problem.model import Model
from sktorch._problem.noise.covariances import Covariances
from sktorch._problem.noise.distribution import InvalidNoise, OneSet
from sktorch._problem.noise.levels import Levels
from sktorch._types import Array, Rng


def _values(p: dict[str, Tensor]) -> Array:
    return np.concatenate([value.detach().numpy().ravel() for value in p.values()])


def independent(given: Any, levels: Levels) -> Callable[..., Any]:
    """``noise_std`` as a distribution, for a data set beside others that have one."""

    def noise(prediction: Tensor, p: dict[str, Tensor]) -> Any:
        if isinstance(given, str) and not p[given].ndim:
            return Normal(prediction, p[given])
        fixed = not (callable(given) or isinstance(given, str))
        std = levels(np.zeros((1, 0)) if fixed else _values(p)[None])[0]
        return Normal(prediction, torch.tensor(std))

    return noise


def correlated(covariances: Covariances) -> Callable[..., Any]:
    """``noise_cov`` likewise."""

    def noise(prediction: Tensor, p: dict[str, Tensor]) -> Any:
        here = covariances.at(_values(p))
        if here is None or here.factor is None:
            raise InvalidNoise("The covariance is not positive definite.")
        return MultivariateNormal(
            prediction, scale_tril=torch.tensor(here.std[:, None] * here.factor)
        )

    return noise


class SetDistributions:
    """One distribution for each data set. The methods are those of ``OneSet``.

    A Gaussian set is given as the ``Levels`` or ``Covariances`` of its observed data.
    """

    sees_missing = True

    def __init__(
        self, noises: list[tuple[Any, Any]], model: Model, data: Array, censored: Array | None
    ) -> None:
        self._sets, self._gaussian, flat = [], [], data.ravel()
        self._data = flat
        self._is_own = [gaussian is None for _, gaussian in noises]
        #: For each set that is plainly Gaussian, its own noise, which needs no torch.
        self._plain: list[Levels | Covariances | None] = []
        sides = np.zeros(len(flat)) if censored is None else censored
        for (given, gaussian), part, own in zip(
            noises, model.data.sets, model.data.slices, strict=True
        ):
            columns, shape = np.arange(own.start, own.stop), part.real_shape
            if gaussian is not None:
                columns, shape = columns[~np.isnan(flat[own])], (-1,)
                plain = isinstance(gaussian, Levels)
                given = independent(given, gaussian) if plain else correlated(gaussian)
                self._gaussian.append(gaussian if plain else gaussian.first_valid)
            self._plain.append(None if sides[columns].any() else gaussian)
            self._sets.append(
                (
                    OneSet(given, flat[columns].reshape(shape), model.parameters, sides[columns]),
                    columns,
                )
            )

    def _each(self, predictions: Array) -> Iterator[tuple[OneSet, Array]]:
        return ((part, predictions[:, columns]) for part, columns in self._sets)

    def check(self, values: Array) -> None:
        for check in (*self._gaussian, *(part.check for part, _ in self._sets)):
            check(values)

    def log_likelihood(self, values: Array, predictions: Array) -> Array:
        return np.sum(
            [part.log_likelihood(values, y) for part, y in self._each(predictions)], axis=0
        )

    def gradients(self, values: Array, predictions: Array) -> tuple[Array, Array]:
        by_values, by_predictions = np.zeros_like(values), np.zeros_like(predictions)
        for part, columns in self._sets:
            own, by_predictions[:, columns] = part.gradients(values, predictions[:, columns])
            by_values += own
        return by_values, by_predictions

    def attribute(self, name: str, values: Array, predictions: Array) -> Array:
        return np.hstack([part.attribute(name, values, y) for part, y in self._each(predictions)])

    def standardized(self, values: Array, predictions: Array) -> tuple[Array, Array]:
        parts = [
            plain.standardized(values, predictions[:, columns] - self._data[columns])
            if plain
            else part.standardized(values, predictions[:, columns])
            for plain, (part, columns) in zip(self._plain, self._sets, strict=True)
        ]
        white, log_scales = (np.concatenate(one, axis=-1) for one in zip(*parts, strict=True))
        return white, log_scales

    def replicates(self, values: Array, predictions: Array, rng: Rng) -> Array:
        return np.hstack([part.replicates(values, y, rng) for part, y in self._each(predictions)])

    def drawn(self, place: int, values: Array, predictions: Array, rng: Rng) -> Array | None:
        return self._sets[place][0].drawn(values, predictions, rng) if self._is_own[place] else None

    def families(self, values: Array) -> set[str]:
        return {part.family(values) for part, _ in self._sets}
