"""A density fitted to an earlier posterior, as a block of a prior."""

from dataclasses import dataclass

import numpy as np

from sktorch._numerics.mixture import Mixture, find_clusters
from sktorch._numerics.multivariate_t import by_particle, fit_gaussian
from sktorch._parts.flow.preconditioner import FlowPreconditioner
from sktorch._problem.blocks import Block, Bounded, Standard, log_normal
from sktorch._types import Array, Rng


@dataclass(frozen=True, eq=False)
class Columns:
    bounds: Array
    whole: Array
    angles: Array
    turns: Array  #: by which an angle's range is moved for the fit, so that no mode is cut


class _Fitted:
    """Its free columns are fitted in the unconstrained coordinates of their bounds."""

    def __init__(self, columns: Columns) -> None:
        self.bounds, self.whole, self._columns = columns.bounds, columns.whole, columns
        self._free = self.open = self.bounds[:, 0] < self.bounds[:, 1]
        self._map = Bounded((self.bounds + columns.turns[:, None])[self._free])

    def _wrapped(self, x: Array, turns: Array | float) -> Array:
        angles, x = self._columns.angles, x.copy()
        low, period = (self.bounds[:, 0] + turns)[angles], np.ptp(self.bounds[angles], axis=1)
        x[:, angles] = low + (x[:, angles] - low) % period
        return x

    @property
    def size(self) -> int:
        return int(self._free.sum())

    def _filled(self, unconstrained: Array) -> Array:
        x = np.tile(self.bounds[:, 0], (len(unconstrained), 1))
        x[:, self._free] = self._map.natural(unconstrained)
        return self._wrapped(x, 0.0)

    def _unconstrained(self, x: Array) -> Array:
        return self._map.latent(self._wrapped(x, self._columns.turns)[:, self._free])


class _Flow(_Fitted, Standard):
    """One mode: a standard normal, carried through the flow."""

    def __init__(self, columns: Columns, states: Array) -> None:
        super().__init__(columns)
        flow = FlowPreconditioner(device="cpu")
        # A fixed seed, so that a checkpoint recognizes the prior when the script runs again.
        self._flow = flow.transform(flow.fit(states, np.random.default_rng(0)))
        self._base = fit_gaussian(self._flow.forward(by_particle(states))[0], regularize=False)

    def natural(self, v: Array) -> Array:
        # Back along the same axes, so that each coordinate still stands mostly for one parameter.
        return self._filled(self._flow.inverse(self._base.colour(v @ self._base.axes))[0])

    def latent(self, x: Array) -> Array:
        return self._base.whiten(self._flow.forward(self._unconstrained(x))[0]) @ self._base.axes.T

    def log_natural(self, v: Array, x: Array) -> Array:
        unconstrained = self._unconstrained(x)
        stretch = self._flow.forward(unconstrained)[1] - self._map.log_jacobian(unconstrained)
        return log_normal(v).sum(axis=1) + stretch


class _Modes(_Fitted):
    """Several: a Gaussian for each, since a flow would leave mass between them."""

    standard, reach = False, np.array([[np.inf], [-np.inf]])

    def __init__(self, columns: Columns, clusters: list[Array]) -> None:
        super().__init__(columns)
        sizes = np.array([len(cluster) for cluster in clusters])
        self._mixture = Mixture(sizes / sizes.sum(), [fit_gaussian(c, False) for c in clusters])

    natural, latent = _Fitted._filled, _Fitted._unconstrained

    def log_density(self, v: Array, x: Array) -> Array:
        return self._mixture.log_density(v)

    def log_natural(self, v: Array, x: Array) -> Array:
        return self.log_density(v, x) - self._map.log_jacobian(v)

    def draw(self, n: int, rng: Rng) -> Array:
        return self._mixture.draw(n, rng)


def fitted_block(samples: Array, columns: Columns) -> Block:
    """``samples`` is (steps, J, d). A column whose bounds meet stays fixed."""
    flat = _Fitted(columns)._unconstrained(samples.reshape(-1, samples.shape[2]))
    states = flat.reshape(*samples.shape[:2], -1)
    clusters = find_clusters(states)
    return _Flow(columns, states) if len(clusters) == 1 else _Modes(columns, clusters)
