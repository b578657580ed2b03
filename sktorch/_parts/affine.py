"""The linear preconditioner.

The Kalman step is the same in any linear coordinates, and a kernel whitens with its own reference,
fitted to other particles. Whitening here as well would let each particle shape its own kernel,
which shrinks the ensemble. So latent space keeps the prior's proportions, with or without a flow.
"""

from dataclasses import dataclass

import numpy as np

from sktorch._parts.protocols import Transform
from sktorch._types import Array, Plain, Rng


@dataclass(frozen=True)
class AffinePreconditioner:
    """Centres the particles, and leaves their whitening to the kernel. It never imports torch."""

    def fit(self, visited: Array, rng: Rng) -> Plain:
        return {"mean": visited.mean(axis=(0, 1))}

    def transform(self, learned: Plain) -> Transform:
        return _Centring(learned["mean"])


@dataclass(frozen=True, eq=False)
class _Centring:
    mean: Array

    def forward(self, points: Array) -> tuple[Array, Array]:
        return points - self.mean, np.zeros(len(points))

    def inverse(self, latent: Array) -> tuple[Array, Array]:
        return latent + self.mean, np.zeros(len(latent))
