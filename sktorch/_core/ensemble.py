"""The particles, as one value that is indexed and merged as a whole."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sktorch._numerics.angles import rotate
from sktorch._types import Array

MAX_FLOATS = 2e7  # of outputs, that any one stage holds at once


@dataclass(frozen=True, eq=False)
class Ensemble:
    """``n`` evaluated particles. The arrays are never changed in place."""

    points: Array  #: (n, d), in the unconstrained coordinates
    values: Array  #: (n, d), the same points in natural units
    log_prior: Array  #: (n,), as a density of ``points``
    log_likelihood: Array  #: (n,), -inf where the model failed
    outputs: Array  #: (n, width), all that the model returned
    #: Unknown noise levels, (n, 1) or (n, m); a draw of the data for any other unknown noise,
    #: (n, m); or nothing, (n, 0).
    noise: Array

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, rows: Array | slice) -> Ensemble:
        return Ensemble(*(array[rows] for array in vars(self).values()))

    @property
    def alive(self) -> Array:
        return np.isfinite(self.log_likelihood)

    def log_density(self, beta: float) -> Array:
        """The unnormalized log density at inverse temperature ``beta`` > 0."""
        return self.log_prior + beta * self.log_likelihood

    def updated(self, accept: Array, other: Ensemble) -> Ensemble:
        """Take the rows of ``other`` where ``accept`` is true."""
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Ensemble(*(np.where(accept, new.T, old.T).T.copy() for old, new in pairs))

    def without_outputs(self) -> Ensemble:
        nothing = np.zeros((len(self), 0))
        return replace(self, outputs=nothing, noise=nothing)

    def without_noise(self) -> Ensemble:
        """For calls that will never be samples. Their noise can be as large as their outputs."""
        return replace(self, noise=np.zeros((len(self), 0)))

    def rotated(self, rotation: Array) -> Ensemble:
        """The same particles, in coordinates whose angles are rotated by ``rotation``."""
        points = rotate(self.points, rotation)
        log_prior = self.log_prior - 0.5 * np.sum(points**2 - self.points**2, axis=1)
        return replace(self, points=points, log_prior=log_prior)

    @staticmethod
    def concatenate(ensembles: Sequence[Ensemble]) -> Ensemble:
        columns = zip(*(vars(ensemble).values() for ensemble in ensembles), strict=True)
        return Ensemble(*(np.concatenate(arrays) for arrays in columns))
