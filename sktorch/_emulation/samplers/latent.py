"""Drawing a linear emulator's outputs where the noise or a prior is not a known Gaussian.

The unknowns are θ, the few coordinates that the noise depends on or whose prior is not standard
normal, and ξ, standard normal, which gives the outputs for that θ. Hamiltonian trajectories move ξ.
Differential evolution moves θ, and carries ξ along as a Gaussian likelihood would, so that a noise
level can cross its funnel. The chains tune themselves on one another, in stages.

Reference: ter Braak (2006), Statistics and Computing 16, 239.
"""

from dataclasses import dataclass

import numpy as np

from sktorch._core.ensemble import Ensemble
from sktorch._heartbeat import heartbeat
from sktorch._problem.noise.discrepant import DiscrepantNoise, ProcessNoise
from sktorch._problem.noise.gaussian import Noise
from sktorch._problem.noise.general import GeneralNoise
from sktorch._problem.problem import Problem
from sktorch._problem.space import Frame
from sktorch._types import Array, Rng

MOST_DIRECT = 64
_SWEEPS = 6
_LEAPS = 3
_STAGES = 5, 40  # after the log densities have stopped rising, and in all


def direct_coordinates(problem: Problem, frame: Frame, latest: Ensemble) -> Array | None:
    """The coordinates of θ, by bisection. None if they are too many."""
    space = problem.space
    base = latest[:1]
    found = set(np.flatnonzero(~space.standard).tolist())
    waiting = [np.arange(space.dim)]
    here = problem.score(base.values, base.outputs)[0]
    while waiting and problem.noise.known is None and len(found) <= MOST_DIRECT:
        part = waiting.pop()
        points = np.repeat(base.points, 2, axis=0)
        points[:, part] += np.outer([1, -1], 0.5 + np.sin(part) / 4)
        there = problem.score(space.locate(points, frame)[0], base.outputs[[0, 0]])[0]
        if not np.allclose(there, here, rtol=1e-12, atol=0):
            waiting += np.array_split(part, 2) if len(part) > 1 else []
            found |= set(part.tolist()) if len(part) == 1 else set()
    return np.array(sorted(found), int) if len(found) <= MOST_DIRECT else None


@dataclass(frozen=True, eq=False)
class Outputs:
    """The residuals, in units of the typical noise."""

    offset: Array  #: (m,)
    by_theta: Array
    by_xi: Array

    def __call__(self, theta: Array, xi: Array) -> Array:
        """(n, m), from θ (n, p) and ξ (n, k)."""
        return self.offset + theta @ self.by_theta + xi @ self.by_xi


@dataclass(frozen=True, eq=False)
class Target:
    """All else is as at the first of the ``latest`` calls."""

    problem: Problem
    frame: Frame
    own: Array
    latest: Ensemble
    noise: Noise

    def place(self, theta: Array, values: Array) -> Array:
        """Write θ into ``values``, and return its log prior."""
        space = self.problem.space
        return space.relocate(values, self.latest.points[0], self.own, theta, self.frame)

    def _rows(self, white: Array) -> Array:
        """The model's outputs (n, width), from whitened residuals (n, m)."""
        rows = np.repeat(self.latest.outputs[:1], len(white), axis=0)
        rows[:, self.problem.columns] = self.problem.observations + self.noise.colour(white)
        return rows

    def log_likelihood(self, values: Array, white: Array) -> Array:
        """(n,), at ``values`` (n, d) with whitened residuals (n, m)."""
        return self.problem.score(values, self._rows(white))[0]

    def precisions(self, values: Array, white: Array) -> Array:
        """Of each datum, at one set of outputs."""
        levels = self.problem.noise.levels(values, self._rows(np.tile(white, (len(values), 1))))
        ratios = np.broadcast_to(self.noise.std / levels, (len(values), len(white)))
        return np.where(np.isfinite(ratios) & (ratios > 0), ratios, 1) ** 2

    def pull(self, values: Array, white: Array, precisions: Array) -> Array:
        """The gradient by the residuals. A rough one only lowers the acceptance."""
        if isinstance(self.problem.noise, DiscrepantNoise):
            assert isinstance(self.noise, ProcessNoise)
            return self.noise.by_white(self.problem.noise.gradient(values, self._rows(white)))
        if not isinstance(self.problem.noise, GeneralNoise):
            return -white * precisions
        return self.problem.noise.gradient(values, self._rows(white)) * self.noise.std


class _Chains:
    """n chains over θ and ξ, which are changed in place."""

    def __init__(self, target: Target, outputs: Outputs, n: int, rng: Rng) -> None:
        self.target = target
        self.outputs = outputs
        self.rng = rng
        self.step = 0.5
        latest = target.latest
        self.theta = latest.points[np.ix_(np.arange(n) % len(latest), target.own)]
        self.values = np.repeat(latest.values[:1], n, axis=0)
        self.log_prior = target.place(self.theta, self.values)
        self.xi = np.zeros((n, len(outputs.by_xi)))
        self.turn = np.eye(len(outputs.by_xi))
        # The first outputs are drawn as if the noise were Gaussian.
        self.middle, self.mean_pull = np.zeros((2, len(outputs.offset)))
        self.stiffness = np.ones(len(outputs.offset))
        self.precisions = target.precisions(self.values, self.middle)
        self._diagonalize()
        centre, scales = self._conditional(self.theta, self.precisions)
        self.xi = centre + scales * rng.standard_normal(self.xi.shape)
        self.fit = target.log_likelihood(self.values, self.outputs(self.theta, self.xi))

    def _diagonalize(self) -> None:
        """Rotate ξ, so that its conditional covariance is about diagonal."""
        by_xi = self.outputs.by_xi
        weights = self.stiffness * np.median(self.precisions, axis=0)
        turn = np.linalg.eigh(by_xi * weights @ by_xi.T)[1]
        self.outputs = Outputs(self.outputs.offset, self.outputs.by_theta, turn.T @ by_xi)
        self.xi = self.xi @ turn
        self.turn = self.turn @ turn
        self.mean_xi = self.xi.mean(axis=0)

    def _conditional(self, theta: Array, precisions: Array) -> tuple[Array, Array]:
        """The mean and spread of ξ, by one Newton step from the chains' mean."""
        by_xi = self.outputs.by_xi
        away = self.outputs(theta, self.mean_xi[None]) - self.middle
        pull = precisions * (self.mean_pull - self.stiffness * away) @ by_xi.T - self.mean_xi
        variances = 1 / (1 + precisions * self.stiffness @ by_xi.T**2)
        return self.mean_xi + variances * pull, np.sqrt(variances)

    def retune(self) -> None:
        """A datum's stiffness is the slope of its pull: 1 if Gaussian, and 0 beyond a limit."""
        white = self.outputs(self.theta, self.xi)
        self.middle = white.mean(axis=0)
        self.precisions = self.target.precisions(self.values, self.middle)
        pull = self.target.pull(self.values, white, self.precisions) / self.precisions
        pull = np.nan_to_num(pull, posinf=0, neginf=0)
        white = white - self.middle
        slope = -np.mean(pull * white, axis=0) / (white.var(axis=0) + 1e-300)
        self.mean_pull = pull.mean(axis=0)
        self.stiffness = slope.clip(self.stiffness / 30, 4)
        self._diagonalize()

    @property
    def log_densities(self) -> Array:
        """Of each chain's θ, with ξ roughly integrated out, (n,)."""
        scales = self._conditional(self.theta, self.precisions)[1]
        return self.log_prior + self.fit + np.sum(np.log(scales) - self.xi**2 / 2, axis=1)

    def cull(self) -> None:
        """Replace the chains that lie too far below the others to be draws of the same density."""
        log_densities = np.nan_to_num(self.log_densities, nan=-np.inf, neginf=-1e300)
        reach = 5 + 5 * np.sqrt((self.xi.shape[1] + self.theta.shape[1]) / 2)
        lost = log_densities < np.quantile(log_densities, 0.6) - reach
        rows = self.rng.choice(np.flatnonzero(~lost), lost.sum())
        for array in self.theta, self.xi, self.values, self.log_prior, self.fit, self.precisions:
            array[lost] = array[rows]

    def move_xi(self) -> None:
        """One Hamiltonian trajectory for ξ, which also tunes the step."""
        rng = self.rng
        scales = self._conditional(self.theta, self.precisions)[1]
        steps = scales * self.step * 1.4 * (1 - rng.random((len(scales), 1)))

        def gradient(xi: Array) -> Array:
            pull = self.target.pull(self.values, self.outputs(self.theta, xi), self.precisions)
            return pull @ self.outputs.by_xi.T - xi

        first = rng.standard_normal(scales.shape)
        xi = self.xi
        momentum = first + steps / 2 * gradient(self.xi)
        for left in range(_LEAPS, 0, -1):
            xi = xi + steps * momentum
            momentum += steps * gradient(xi) / (1 + (left == 1))
        fit = self.target.log_likelihood(self.values, self.outputs(self.theta, xi))
        gain = fit - self.fit + np.sum(self.xi**2 - xi**2 + first**2 - momentum**2, axis=1) / 2
        accept = gain > -rng.exponential(size=len(gain))
        self.xi[accept] = xi[accept]
        self.fit[accept] = fit[accept]
        self.step = min(self.step * np.exp(2 * (accept.mean() - 0.7)), 0.8)

    def move_theta(self) -> None:
        """One step of differential evolution for θ, which carries ξ along."""
        n, dim = self.theta.shape
        rng = self.rng
        target = self.target
        apart = self.theta[rng.permutation(n)] - self.theta[rng.permutation(n)]
        theta = self.theta + apart * np.exp(rng.uniform(-1, 1.5, (n, 1))) / np.sqrt(dim)
        theta += 1e-3 * rng.standard_normal((n, dim))
        log_prior = target.place(theta, self.values)
        precisions = target.precisions(self.values, self.middle)
        old_centre, old_scales = self._conditional(self.theta, self.precisions)
        centre, scales = self._conditional(theta, precisions)
        xi = centre + (self.xi - old_centre) * scales / old_scales
        fit = target.log_likelihood(self.values, self.outputs(theta, xi))
        gain = fit - self.fit + log_prior - self.log_prior
        gain += np.sum((self.xi**2 - xi**2) / 2 + np.log(scales / old_scales), axis=1)
        accept = gain > -rng.exponential(size=n)
        held = self.theta, self.xi, self.log_prior, self.fit, self.precisions
        for array, new in zip(held, (theta, xi, log_prior, fit, precisions), strict=True):
            array[accept] = new[accept]
        target.place(self.theta, self.values)


def sample(target: Target, outputs: Outputs, n: int, rng: Rng) -> tuple[Array, Array, bool]:
    """Draw θ (n, p) and ξ (n, k) from their posterior, and say whether the chains settled."""
    dim = len(target.own)
    chains = _Chains(target, outputs, max(n, 4 * min(dim, MOST_DIRECT)), rng)
    calm = 0
    level = -np.inf
    for _ in range(_STAGES[1]):
        chains.cull()
        chains.retune()
        for _ in range(_SWEEPS):
            heartbeat()
            chains.move_xi()
            for _ in range(min(dim, 12)):
                chains.move_theta()
        before = level
        level = np.median(chains.log_densities)
        calm += not level > before + 1
        if calm == _STAGES[0]:
            break
    return chains.theta[:n], chains.xi[:n] @ chains.turn.T, calm == _STAGES[0]
