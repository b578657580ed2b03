"""Hamiltonian Monte Carlo on the graph of the outputs, where no ridge is thin.

With whitened outputs r(u) and their Jacobian J, a step of size h from u with momentum p solves

    B (u' - u) + J(u)ᵀ (r(u') - r(u)) = h p

by Newton's method, and leaves p' = (B (u' - u) + J(u')ᵀ (r(u') - r(u))) / h. These are the
Euler-Lagrange equations of (|u' - u|²_B + |r(u') - r(u)|²) / 2h, so the step preserves volume. It
is reversible if solving backwards returns to u, which is checked. The metric is G = B + JᵀJ and the
energy -log density + log |G| / 2 + pᵀ G⁻¹ p / 2. The gradient has only a constant for log |G|,
which would need second derivatives, and the accept test puts that right. r only shapes the steps:
the density may be anything. A step costs a few Jacobians and d³.

Reference: Au, Graham and Thiery (2023), on manifold lifting.
"""

from dataclasses import dataclass, replace

import numpy as np

from sktorch._emulation.kernels.hmc import Density
from sktorch._heartbeat import heartbeat
from sktorch._types import Array, Rng

_ITERATIONS = 6
_SOLVED = 2e-3
_SAME = 0.05  # of a step, since the momentum is a difference over its size


@dataclass(frozen=True, eq=False)
class Lift:
    """The fixed parts of the metric."""

    directions: Array  #: (k, q), from the emulator's outputs to r
    root: Array  #: (d, d), of B: the curvature of the prior and of the noise's own parameters
    tilt: Array  #: (d,), the typical gradient of log |G| / 2


@dataclass(frozen=True, eq=False)
class _Place:
    """Points on the graph of (root u, r(u)), whose tangents T give G = TᵀT."""

    points: Array  #: (n, d)
    lifted: Array  #: (n, d + q)
    tangents: Array  #: (n, d + q, d)

    def __getitem__(self, rows: Array) -> "_Place":
        return _Place(self.points[rows], self.lifted[rows], self.tangents[rows])

    def lowered(self, vectors: Array) -> Array:
        """Tᵀ times vectors of the lifted space."""
        return (vectors[:, None] @ self.tangents)[:, 0]

    def solved(self, other: "_Place", right: Array) -> Array:
        """(Tᵀ T_other)⁻¹ right."""
        matrices = self.tangents.transpose(0, 2, 1) @ other.tangents
        try:
            return np.linalg.solve(matrices, right[..., None])[..., 0]
        except np.linalg.LinAlgError:  # one singular matrix fails them all
            singular = np.linalg.slogdet(matrices)[0] == 0
            matrices[singular] = np.nan
            return np.linalg.solve(matrices, right[..., None])[..., 0]

    @property
    def log_volume(self) -> Array:
        """log |G| / 2, (n,)."""
        return np.linalg.slogdet(self.tangents.transpose(0, 2, 1) @ self.tangents)[1] / 2

    def energy(self, momentum: Array) -> Array:
        """The kinetic energy of ``momentum`` (n, d), with its normalizer, (n,)."""
        return self.log_volume + np.sum(momentum * self.solved(self, momentum), axis=1) / 2


def _place(target: Density, lift: Lift, points: Array) -> _Place:
    """Lift ``points`` (n, d) onto the graph."""
    outputs, jacobian = target.graph(points, lift.directions)
    root = np.broadcast_to(lift.root, (len(points), *lift.root.shape))
    return _Place(points, np.hstack([points @ lift.root.T, outputs]), np.hstack([root, jacobian]))


def fit_lift(target: Density, directions: Array, root: Array, points: Array) -> Lift:
    """The tilt is measured at a few ``points``, over a tenth of their spread."""
    lift = Lift(directions, root, 0 * points[0])
    steps = points.std(axis=0) / 10 + 1e-12
    around = points[:: -(-len(points) // 6), None] + np.eye(len(steps) + 1, len(steps), -1) * steps
    volumes = _place(target, lift, np.concatenate(around)).log_volume.reshape(len(around), -1)
    slopes = np.nan_to_num((volumes[:, 1:] - volumes[:, :1]) / steps, posinf=0, neginf=0)
    return replace(lift, tilt=np.median(slopes, axis=0))


def _stepped(
    target: Density, lift: Lift, start: _Place, impulse: Array, tolerance: Array
) -> _Place:
    """The solution for h p = ``impulse``, with NaN points where none was found."""
    heartbeat()
    found = _Place(np.full_like(start.points, np.nan), start.lifted.copy(), start.tangents.copy())
    points = start.points + start.solved(start, impulse)
    rows = np.arange(len(impulse))
    for _ in range(_ITERATIONS):
        here = _place(target, lift, points)
        change = start.solved(here, impulse - start.lowered(here.lifted - start.lifted))
        length = np.linalg.norm(here.tangents @ change[..., None], axis=(1, 2))
        done = length < tolerance[rows]
        going = (length >= tolerance[rows]) & np.isfinite(length)
        for whole, part in zip(vars(found).values(), vars(here).values(), strict=True):
            whole[rows[done]] = part[done]
        if not going.any():
            break
        points = (points + change)[going]
        rows = rows[going]
        start = start[going]
        impulse = impulse[going]
    return found


def trajectory(
    target: Density,
    points: Array,
    value: Array,
    beta: float,
    lift: Lift,
    sizes: Array,
    steps: int,
    rng: Rng,
    exact: bool,
) -> tuple[Array, Array, Array]:
    """The points and their log densities after one trajectory, and which of them moved.

    Unless ``exact``, steps are solved roughly and not checked, which takes a third of the time.
    """
    here = _place(target, lift, points)
    rows = np.arange(len(points))
    momentum = here.lowered(rng.standard_normal(here.lifted.shape))
    threshold = here.energy(momentum) - value + rng.exponential(size=len(points))
    path = []
    moved = np.zeros(len(points), bool)
    for step in range(steps):
        h = sizes[rows]
        momentum = momentum + (h if step else h / 2) * (
            target.gradient(here.points, beta) - lift.tilt
        )
        there = _stepped(target, lift, here, h * momentum, h[:, 0] * (_SOLVED if exact else _SAME))
        impulse = there.lowered(there.lifted - here.lifted)
        solved = _is_found(there)
        if not solved.any():
            return points, value, moved
        here = here[solved]
        there = there[solved]
        impulse = impulse[solved]
        rows = rows[solved]
        path.append((rows, here, there, impulse))
        here = there
        momentum = impulse / sizes[rows]
    momentum += sizes[rows] / 2 * (target.gradient(here.points, beta) - lift.tilt)
    new = points.copy()
    new_value = value.copy()
    new[rows] = here.points
    needed = here.energy(momentum) - threshold[rows]
    new_value[rows] = target.log_density(here.points, beta, needed)
    moved[rows] = new_value[rows] > needed
    for rows, before, after, impulse in (
        path if exact else ()
    ):  # last, since a rejection needs no check
        if (kept := moved[rows]).any():
            moved[rows[kept]] = _returns(
                target, lift, before[kept], after[kept], impulse[kept], sizes[rows[kept], 0]
            )
    return np.where(moved[:, None], new, points), np.where(moved, new_value, value), moved


def _is_found(place: _Place) -> Array:
    """Which rows Newton's method has solved, (n,)."""
    return np.isfinite(place.points[:, 0])


def _returns(
    target: Density, lift: Lift, before: _Place, after: _Place, impulse: Array, h: Array
) -> Array:
    """Whether a step backwards from each of ``after`` arrives at ``before``, (n,)."""
    back = _stepped(target, lift, after, -impulse, h * _SOLVED)
    near = np.linalg.norm(back.lifted - before.lifted, axis=1) < h * _SAME
    return _is_found(back) & near
