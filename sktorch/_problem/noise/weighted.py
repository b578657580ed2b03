"""Noise as weighted least squares states it: levels with unknown factors, and one-sided squares."""

import numpy as np

from sktorch._problem.noise.levels import Levels
from sktorch._types import Array, Rng


class ScaledLevels(Levels):
    """Each of ``std`` (m,) times the parameter in its column of ``factors``, unless that is -1."""

    def __init__(self, std: Array, factors: Array) -> None:
        self.std, self.factors = std, factors

    def __call__(self, values: Array) -> Array:
        return self.std * np.where(self.factors < 0, 1, values[:, self.factors])


class OneSided:
    """An output on the given side of its datum costs nothing. The arrays are over ``columns``.

    The methods are those of ``Distributions``.
    """

    sees_missing = False

    def __init__(self, levels: ScaledLevels, columns: Array, data: Array, sides: Array) -> None:
        self.levels, self.columns, self.data, self.sides = levels, columns, data, sides

    def check(self, values: Array) -> None:
        """Nothing in it is the user's code."""

    def _white(self, values: Array, predictions: Array) -> tuple[Array, Array]:
        std, residuals = self.levels(values), predictions[:, self.columns] - self.data
        return np.where(self.sides * residuals > 0, 0, residuals / std), std

    def log_likelihood(self, values: Array, predictions: Array) -> Array:
        white, std = self._white(values, predictions)
        return -np.sum(white**2 / 2 + np.log(std / self.levels.std), axis=1)

    def gradients(self, values: Array, predictions: Array) -> tuple[Array, Array]:
        (white, std), factors = self._white(values, predictions), self.levels.factors
        by_values, by_predictions = np.zeros(values.shape), np.zeros(predictions.shape)
        by_predictions[:, self.columns] = -white / std
        for k in np.unique(factors[factors >= 0]):
            by_values[:, k] = np.sum(white[:, factors == k] ** 2 - 1, axis=1) / values[:, k]
        return by_values, by_predictions

    def attribute(self, name: str, values: Array, predictions: Array) -> Array:
        if name in ("is_count", "outside"):
            return np.zeros((len(values), len(self.data)))
        return predictions[:, self.columns] if name == "mean" else self.levels(values)

    def standardized(self, values: Array, predictions: Array) -> tuple[Array, Array]:
        """All NaN, since a one-sided square is not Gaussian."""
        white = np.full((len(values), len(predictions), len(self.data)), np.nan)
        return white, white[:, 0]

    def replicates(self, values: Array, predictions: Array, rng: Rng) -> Array:
        std = self.levels(values)
        return predictions[:, self.columns] + std * rng.standard_normal(std.shape)

    def drawn(self, place: int, values: Array, predictions: Array, rng: Rng) -> None:
        """None, since the noise is Gaussian."""

    def families(self, values: Array) -> set[str]:
        return {"Normal"}
