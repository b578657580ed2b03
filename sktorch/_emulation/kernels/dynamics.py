"""Tuning and running a kernel: Hamiltonian trajectories, plain or lifted, and independent jumps."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from sktorch._emulation.kernels import hmc, lifted
from sktorch._emulation.kernels.hmc import Density
from sktorch._emulation.kernels.lifted import Lift
from sktorch._heartbeat import heartbeat
from sktorch._numerics.mixture import Mixture
from sktorch._types import Array, Rng

_MOST_STEPS = {"plain": 48, "lifted": 4}
# A plain step that suits most points strands those in a neck, so it must err on the small side.
_TARGET_ACCEPTANCE = {"plain": 0.8, "lifted": 0.65}
SLOW = 0.25  # a pace, beside that of the better kind, which is seldom worth its time
_ROUND = 60  # gradients
_LENGTH = 2.0  # of a trajectory, in widths; with the jitter, about a quarter of a period


class Proposal(Protocol):
    """A density from which independent jumps are drawn."""

    def draw(self, n: int, rng: Rng) -> Array:
        """``n`` points, (n, d)."""

    def log_density(self, points: Array) -> Array:
        """At ``points`` (n, d), (n,)."""


@dataclass(frozen=True, eq=False)
class Dynamics:
    """The settings of both kinds of trajectory, and which is in use."""

    factor: Array  #: (d, d), whose columns' outer products sum to the inverse mass matrix
    step_size: float = 0.3
    jumps: Mixture | None = None  #: between modes, and along ridges
    separated: bool = False  #: whether the population has several
    width: float = 1.0  #: of the density along its widest axis, in units of the mass
    lift: Lift | None = None  #: if lifted trajectories are worth trying
    kind: str = "plain"
    other_size: float = 0.3  #: the step size of the kind that is not in use
    travel: float = 1.0  #: of the slowest parameter in a trajectory: its squared step, in variances
    other_travel: float = 1.0
    patience: int = 1  #: times the usual limit on a plain trajectory's steps

    def switched(self) -> "Dynamics":
        """To the other kind, if there is one."""
        if self.lift is None:
            return self
        kind = "lifted" if self.kind == "plain" else "plain"
        return replace(
            self,
            kind=kind,
            step_size=self.other_size,
            other_size=self.step_size,
            travel=self.other_travel,
            other_travel=self.travel,
        )

    def others_pace(self, gradient: float) -> float:
        """How far the other kind travels for its cost, as a multiple of what this one does."""
        costs = self.cost(gradient) / self.switched().cost(gradient)
        return costs * self.other_travel / (self.travel + 1e-300)

    def in_turn(self, gradient: float, share: float, rng: Rng) -> "Dynamics":
        """This kind, or with a chance of up to ``share`` the other: less if that is dear or slow.

        Each kind frees points that the other strands. ``gradient`` is as for ``cost``.
        """
        other = self.switched()
        chance = share * min(self.cost(gradient) / other.cost(gradient), 1)
        chance *= min(self.others_pace(gradient) / SLOW, 1)
        return other if rng.random() < chance else self

    @property
    def steps(self) -> int:
        """The number of leapfrog steps in one trajectory."""
        is_plain = self.kind == "plain"
        length = _LENGTH * (self.width if is_plain else 1)
        most = _MOST_STEPS[self.kind] * (self.patience if is_plain else 1)
        return int(min(max(np.ceil(length / self.step_size), 3), most))

    def affordable(self, gradient: float) -> int:
        """The trajectories for one round of learning: more, if they are short."""
        return int(np.clip(_ROUND / self.cost(gradient), 2, 5))

    def cost(self, gradient: float) -> float:
        """Of a trajectory and its accept test, where a ``gradient`` mostly costs 1."""
        if self.lift and self.kind == "lifted":
            gradient += solving_cost(self.lift.directions.shape[1], len(self.factor))
        return (self.steps + 2) * gradient


def solving_cost(directions: int, dim: int) -> float:
    """Of the few Jacobians that a lifted step takes, in gradients."""
    return 3 + directions * dim / 60


def sample(
    target: Density, points: Array, beta: float, dynamics: Dynamics, trajectories: int, rng: Rng
) -> Array:
    """A jump, trajectories and a jump read the same backwards, and so are reversible."""
    value = target.log_density(points, beta)
    points, value = jump(target, points, value, beta, dynamics.jumps, rng)
    for _ in range(trajectories):
        points, value, _ = trajectory(target, points, value, beta, dynamics, rng)
    return jump(target, points, value, beta, dynamics.jumps, rng)[0]


def trajectory(
    target: Density,
    points: Array,
    value: Array,
    beta: float,
    dynamics: Dynamics,
    rng: Rng,
    exact: bool = True,
) -> tuple[Array, Array, Array]:
    """The points and their log densities afterwards, and which of them moved.

    Step sizes are spread down to zero, so that a point in a narrow place can leave it.
    """
    sizes = 1.4 * dynamics.step_size * (1 - rng.random((len(points), 1)))
    lift = dynamics.lift
    if lift and dynamics.kind == "lifted":
        return lifted.trajectory(
            target, points, value, beta, lift, sizes, dynamics.steps, rng, exact
        )
    return hmc.trajectory(target, points, value, beta, dynamics.factor, sizes, dynamics.steps, rng)


def jump(
    target: Density,
    points: Array,
    value: Array,
    beta: float,
    to: Proposal | None,
    rng: Rng,
    times: int = 1,
) -> tuple[Array, Array]:
    """The points and their log densities, after so many independent proposals to each."""
    if to is None:
        return points, value
    proposals = to.draw(times * len(points), rng)
    own, *others = np.split(to.log_density(np.vstack([points, proposals])), times + 1)
    for new, other in zip(np.split(proposals, times), others, strict=True):
        heartbeat()
        needed = value + other - own - rng.exponential(size=len(new))
        new_value = target.log_density(new, beta, needed)
        accept = new_value > needed
        points = np.where(accept[:, None], new, points)
        value = np.where(accept, new_value, value)
        own = np.where(accept, other, own)
    return points, value


def tune(
    target: Density, points: Array, beta: float, dynamics: Dynamics, trajectories: int, rng: Rng
) -> tuple[Array, Dynamics]:
    """Sample roughly, while tuning the step size. Mostly rejected trajectories do not count."""
    value = target.log_density(points, beta)
    wanted = _TARGET_ACCEPTANCE[dynamics.kind]
    for _ in range(4 * trajectories):
        points, value = jump(target, points, value, beta, dynamics.jumps, rng)
        before = points
        points, value, moved = trajectory(target, points, value, beta, dynamics, rng, exact=False)
        travel = np.min(np.mean((points - before) ** 2, axis=0) / (points.var(axis=0) + 1e-300))
        step_size = dynamics.step_size * _growth(moved.mean(), wanted)
        step_size = float(np.clip(step_size, 1e-3, 1.0))
        dynamics = replace(dynamics, step_size=step_size, travel=float(travel))
        trajectories -= moved.mean() > wanted / 2
        if not trajectories:
            break
    return points, dynamics


def _growth(acceptance: float, wanted: float) -> float:
    """The factor for the step size. While rejections are rare, they go as its square."""
    if acceptance > wanted:
        return float(np.sqrt((1.03 - wanted) / (1.03 - acceptance)))
    return float(np.exp(1.5 * (acceptance - wanted)))
