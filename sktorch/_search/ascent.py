"""One local ascent of the posterior density, by trust-region Newton steps, one to a round.

With the model's outputs, d + 1 calls give a linear model, and the derivatives of its density cost
nothing more: that is Gauss-Newton, for any noise and prior. A plain log-likelihood needs d²/2.

A long step along a curved ridge lands beside it, and far lower. So a step is judged by the
density that a short further step promises, and the next one regains the ridge on its way.

Reference: Nocedal and Wright (2006), Numerical Optimization, chapters 4, 10 and 15.6.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from sktorch._core.ensemble import Ensemble
from sktorch._numerics import newton
from sktorch._numerics.multivariate_t import MultivariateT
from sktorch._problem.problem import Problem
from sktorch._problem.space import Frame
from sktorch._search import sparsity
from sktorch._types import Array

FIRST_NUDGE = 1e-4  # the prior's width is 1
_NUDGE = 0.02  # of a conditional width: well above a solver's noise, and still linear
_SHORT = 0.3  # of a step: the further one by which it is judged, and the next if it fails
_SETTLED = 0.1  # nats


@dataclass(frozen=True, eq=False)
class Ascent:
    """Where one ascent stands, and the calls that it wants next."""

    peak: MultivariateT  #: the Gaussian approximation where it stands
    trials: Array  #: (k, d), the next point and its offsets; none once it has ended
    nudges: Array  #: (d,), the sizes of those
    log_density: float = -np.inf  #: the log density where it stands
    gradient: Array = field(default_factory=lambda: np.zeros(0))
    linear: Array | None = None  #: (1 + d, width), the outputs there and their slopes
    hope: float = np.inf  #: the nats that the next step promises
    rounds: int = 0
    hits: int = 1  #: how many starts have led here
    records: list[float] = field(default_factory=list)  #: its highest log density, by round

    @staticmethod
    def starting(point: Array, around: Array) -> "Ascent":
        """At ``point`` (d,), with calls at the offsets ``around`` it, (k, d)."""
        dim = len(point)
        peak = MultivariateT(point, np.eye(dim), np.ones(dim))
        return Ascent(peak, point + FIRST_NUDGE * around, np.full(dim, FIRST_NUDGE))

    @property
    def log_mass(self) -> float:
        """By Laplace's approximation."""
        return float(self.log_density + np.sum(np.log(np.sqrt(2 * np.pi) * self.peak.scales)))

    def ended(self) -> "Ascent":
        """With no further calls."""
        return replace(self, trials=self.trials[:0], linear=None)


@dataclass(frozen=True, eq=False)
class Objective:
    """The log posterior density, as the ascents climb it."""

    problem: Problem
    frame: Frame
    inert: Array  #: (d,), the parameters that the model is known to ignore
    changes: Array | None = None  #: (d, width), the outputs that each of the others can change

    @cached_property
    def offsets(self) -> Array:
        """Of the calls that measure the slopes at a step, (k, d)."""
        return offsets(self.problem, self.inert, self.changes)

    def advanced(self, ascent: Ascent, calls: Ensemble) -> Ascent:
        """After the calls at its trial points."""
        record = max([ascent.log_density, calls.log_density(1)[0], *ascent.records[-1:]])
        ascent = replace(ascent, rounds=ascent.rounds + 1, records=[*ascent.records, float(record)])
        new = self._measured(ascent, calls) if calls.alive[0] else None
        if np.isinf(ascent.log_density):
            return self._stepping(new, 1.0) if new else ascent.ended()
        length = float(np.linalg.norm((calls.points[0] - ascent.peak.mean) * ~self.inert))
        before = self._outlook(ascent, _SHORT * length)[1]
        after = self._outlook(new, _SHORT * length)[1] if new else -np.inf
        if new and (after > before or new.log_density > ascent.log_density):
            promised = self._outlook(ascent, (1 + _SHORT) * length)[1]
            growth = 1 if after > before + _SETTLED else _SHORT
            return self._stepping(new, length * (2 if 2 * after > before + promised else growth))
        return self._stepping(ascent, _SHORT * length)

    def _stepping(self, ascent: Ascent, radius: float) -> Ascent:
        """With its next calls, at most ``radius`` away; or ended, if no step would gain."""
        point, log_density = self._outlook(ascent, min(radius, 2))
        peak = ascent.peak
        hope = log_density - ascent.log_density
        is_near_top = hope < _SETTLED and (
            self._outlook(ascent, 1)[1] < ascent.log_density + _SETTLED
        )
        if hope < _SETTLED**2 or is_near_top:
            return ascent.ended()
        conditional = np.sum((peak.axes / peak.scales) ** 2, axis=1) ** -0.5
        nudges = np.clip(_NUDGE * conditional, 1e-12, _NUDGE * _SETTLED)
        trials = point + self.offsets * nudges
        return replace(ascent, trials=trials, nudges=nudges, hope=hope)

    def _outlook(self, ascent: Ascent, radius: float) -> tuple[Array, float]:
        """Where the best step within ``radius`` leads, and the log density that it promises."""
        peak = ascent.peak
        step = newton.trust_steps(ascent.gradient, peak.axes, peak.scales, np.array([radius]))[0]
        if ascent.linear is None:
            rise = step @ ascent.gradient - np.sum((step @ peak.axes / peak.scales) ** 2) / 2
            return peak.mean + step, ascent.log_density + rise
        point, log_density = self._profiled(ascent, peak.mean + step)
        if (
            np.isinf(log_density) and radius > FIRST_NUDGE
        ):  # past a constraint, which costs no calls
            return self._outlook(ascent, _SHORT * radius)
        return point, max(log_density, ascent.log_density)

    def _measured(self, ascent: Ascent, calls: Ensemble) -> Ascent:
        """Moved to the first of the ``calls``, with the gradient and curvature that they give."""
        point = calls.points[0]
        nudges = ascent.nudges
        inert = self.inert
        values = calls.log_density(1)
        steps_only = self.problem.space.discrete
        if self.problem.data is not None:
            linear = np.vstack([calls.outputs[0], sparsity.slopes(calls, self.changes)])
            ascent = replace(ascent, peak=replace(ascent.peak, mean=point), linear=linear)
            point = self._profiled(ascent, point)[0]
            values = self._density(ascent, point + newton.stencil(len(point)) * nudges)
        gradient, curvature = newton.derivatives(values, nudges)
        # Coupled to the noise, a step would stop far short of the least squares.
        curvature[inert[:, None] != inert] = 0
        curvature[steps_only] = curvature[:, steps_only] = gradient[steps_only] = 0
        peak = MultivariateT(point, *newton.principal_axes(curvature + np.diag(steps_only)))
        return replace(ascent, peak=peak, log_density=float(values[0]), gradient=gradient)

    def _profiled(self, ascent: Ascent, point: Array) -> tuple[Array, float]:
        """At the best noise levels and their like, which cost no calls and are not quadratic."""
        line = np.linspace(-1.5, 1.5, 25) ** 3
        axes = np.eye(len(point))[self.inert]
        for moves in [np.outer(line, axis) for axis in axes] or [np.zeros((1, 1))]:
            points = point + moves
            log_densities = self._density(ascent, points)
            point = points[log_densities.argmax()]
        return point, float(log_densities.max())

    def _density(self, ascent: Ascent, points: Array) -> Array:
        """If the model were linear."""
        assert ascent.linear is not None
        values, total = self.problem.space.locate(points, self.frame)
        if (inside := np.isfinite(total)).any():
            outputs = ascent.linear[0] + (points[inside] - ascent.peak.mean) @ ascent.linear[1:]
            total[inside] += self.problem.score(values[inside], outputs)[0]
        return total


def offsets(problem: Problem, inert: Array, changes: Array | None = None) -> Array:
    """Of the calls that measure slopes, (k, d). The first is zero."""
    dim = problem.space.dim
    if problem.data is None:
        return newton.stencil(dim)
    return np.vstack([np.zeros(dim), sparsity.nudged_together(~inert, changes)])


def with_widths(ascent: Ascent, log_densities: Array) -> Ascent:
    """With its widths corrected by the density one width away along each axis, (2, d)."""
    drops = np.nan_to_num(ascent.log_density - log_densities, posinf=8.0)
    # The gentler side, in part, since the other may be a wall.
    drop = np.maximum(np.minimum(drops.mean(axis=0), 4 * drops.min(axis=0).clip(0.25)), 1e-9)
    scales = np.minimum(ascent.peak.scales * np.clip((2 * drop) ** -0.5, 0.03, 1.5), 2.0)
    return replace(ascent, peak=replace(ascent.peak, scales=scales))
