"""One local ascent of the posterior density, by trust-region Newton steps.

With the model's outputs, d calls give a linear model, and the derivatives of its density cost
nothing more: that is Gauss-Newton, for any noise and prior. While steps gain about what was
predicted, Broyden's update keeps the slopes current, so a step costs only its two trial points.
A plain log-likelihood needs d²/2 calls for every step.

Reference: Nocedal and Wright (2006), Numerical Optimization, chapters 4, 10 and 11.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from sktorch._core.ensemble import Ensemble
from sktorch._numerics import newton
from sktorch._numerics.ellipse import Ellipse
from sktorch._problem.problem import Problem
from sktorch._problem.space import Frame
from sktorch._types import Array

FIRST_NUDGE = 1e-4  # the prior's width is 1
_NUDGE = 0.02  # of a conditional width: well above a solver's noise, and still linear
_RETREAT = 0.25  # of the radius, from one trial to the next; and of a gain that is disappointing
_SETTLED = 0.1  # nats that a full Newton step would still gain


@dataclass(frozen=True, eq=False)
class Ascent:
    peak: Ellipse  #: the Gaussian approximation at the best point so far
    trials: Array  #: (k, d), the points to call next; none once it has ended
    nudges: Array  #: (d,), for finite differences
    measuring: bool = True  #: whether the trials are for those
    height: float = -np.inf  #: the log density at the best point
    gradient: Array = field(default_factory=lambda: np.zeros(0))
    linear: Array | None = None  #: (1 + d, width), the outputs there and their slopes
    fresh: bool = False  #: whether those were measured there, rather than updated
    radius: float = 1.0
    gain: float = np.inf  #: the nats gained by a recent step
    rounds: int = 0
    hits: int = 1  #: how many starts have led here

    @staticmethod
    def starting(point: Array, around: Array) -> "Ascent":
        dim = len(point)
        peak = Ellipse(point, np.eye(dim), np.ones(dim))
        return Ascent(peak, point + FIRST_NUDGE * around, np.full(dim, FIRST_NUDGE))

    @property
    def log_mass(self) -> float:
        """By Laplace's approximation."""
        return float(self.height + np.sum(np.log(np.sqrt(2 * np.pi) * self.peak.scales)))

    def ended(self) -> "Ascent":
        return replace(self, trials=self.trials[:0], linear=None)

    def promise(self, step: Array) -> float:
        curved = np.sum((step @ self.peak.axes / self.peak.scales) ** 2) / 2
        return float(step @ self.gradient - curved)


def offsets(problem: Problem, inert: Array) -> Array:
    """Of the calls that measure slopes. The model is known to ignore the ``inert`` parameters."""
    dim = problem.space.dim
    if problem.data is None:
        return newton.stencil(dim)
    return np.vstack([np.zeros(dim), np.eye(dim)[~inert]])


def advanced(
    problem: Problem, frame: Frame, ascent: Ascent, calls: Ensemble, inert: Array
) -> Ascent:
    """After the calls at its trial points."""
    ascent, heights = replace(ascent, rounds=ascent.rounds + 1), calls.log_density(1)
    best = int(heights.argmax())
    step = calls.points[best] - ascent.peak.mean
    if ascent.measuring:
        if np.isinf(ascent.height) and not calls.alive[0]:
            return ascent.ended()
        ascent = _measured(problem, frame, ascent, calls, inert)
    elif heights[best] > ascent.height:
        before = ascent.height
        predicted = heights[best] - before > _RETREAT * ascent.promise(step)
        ascent = _moved(problem, frame, ascent, calls[best : best + 1], inert)
        gain, length = ascent.height - before, float(np.linalg.norm(step))
        ascent = replace(
            ascent,
            radius=min(2 * length, 1.0),
            gain=gain if np.isinf(ascent.gain) else max(gain, ascent.gain / 2),
        )
        if ascent.linear is None or not predicted:
            return _remeasuring(problem, ascent, inert)
    elif ascent.fresh:
        ascent = replace(
            ascent, radius=float(np.linalg.norm(ascent.trials[-1] - ascent.peak.mean)) * _RETREAT
        )
    else:
        return _remeasuring(problem, ascent, inert)
    peak = ascent.peak
    full, step = newton.trust_steps(
        ascent.gradient, peak.axes, peak.scales, np.array([np.inf, ascent.radius])
    )
    if (
        ascent.promise(full) < _SETTLED
        or ascent.promise(step) < _SETTLED**2
        or ascent.gain < _SETTLED
    ):
        return ascent.ended() if ascent.fresh else _remeasuring(problem, ascent, inert)
    radii = _RETREAT * np.array([np.linalg.norm(step)])
    steps = np.vstack([step, newton.trust_steps(ascent.gradient, peak.axes, peak.scales, radii)])
    return replace(ascent, trials=peak.mean + steps, measuring=False)


def _remeasuring(problem: Problem, ascent: Ascent, inert: Array) -> Ascent:
    peak = ascent.peak
    conditional = np.sum((peak.axes / peak.scales) ** 2, axis=1) ** -0.5
    nudges = np.clip(_NUDGE * conditional, 1e-12, _NUDGE / 10)
    trials = peak.mean + offsets(problem, inert)[1:] * nudges
    return replace(ascent, trials=trials, nudges=nudges, measuring=True)


def _measured(
    problem: Problem, frame: Frame, ascent: Ascent, calls: Ensemble, inert: Array
) -> Ascent:
    """Only a start is called along with its offsets. Any later centre is known already."""
    ascent, first = replace(ascent, fresh=True), np.isinf(ascent.height)
    if problem.data is None:
        known = [] if first else [ascent.height]
        return _fitted(problem, ascent, ascent.peak.mean, np.r_[known, calls.log_density(1)])
    outputs = calls.outputs
    if ascent.linear is not None:
        outputs = np.vstack([ascent.linear[0], outputs])
    slopes = np.zeros((len(inert), outputs.shape[1]))
    slopes[~inert] = (outputs[1:] - outputs[0]) / ascent.nudges[~inert, None]
    linear = np.vstack([outputs[0], np.nan_to_num(slopes, posinf=0, neginf=0)])
    return _linearized(problem, frame, replace(ascent, linear=linear), ascent.peak.mean, inert)


def _moved(problem: Problem, frame: Frame, ascent: Ascent, call: Ensemble, inert: Array) -> Ascent:
    ascent, point = replace(ascent, fresh=False), call.points[0]
    if ascent.linear is None:
        height = float(call.log_density(1)[0])
        return replace(ascent, peak=replace(ascent.peak, mean=point), height=height)
    step, slopes = (point - ascent.peak.mean) * ~inert, ascent.linear[1:]
    missed = np.nan_to_num(call.outputs[0] - ascent.linear[0] - step @ slopes)
    slopes = slopes + np.outer(step, missed) / (step @ step + 1e-300)
    linear = np.vstack([call.outputs, slopes])
    return _linearized(problem, frame, replace(ascent, linear=linear), point, inert)


def _linearized(
    problem: Problem, frame: Frame, ascent: Ascent, point: Array, inert: Array
) -> Ascent:
    assert ascent.linear is not None
    density = _linear_density(problem, frame, point, ascent.linear)
    # Noise levels and their like cost no calls, and are far from quadratic.
    for axis in np.eye(len(point))[inert]:
        line = point + np.outer(np.linspace(-1.5, 1.5, 25) ** 3, axis)
        point = line[np.argmax(density(line))]
    return _fitted(
        problem, ascent, point, density(point + newton.stencil(len(point)) * ascent.nudges)
    )


def _fitted(problem: Problem, ascent: Ascent, point: Array, values: Array) -> Ascent:
    """From the log density's values on the stencil."""
    gradient, curvature = newton.derivatives(values, ascent.nudges)
    steps_only = problem.space.discrete  # they have no slope, and are left where they are
    curvature[steps_only] = curvature[:, steps_only] = gradient[steps_only] = 0
    peak = Ellipse(point, *newton.principal_axes(curvature + np.diag(steps_only)))
    return replace(ascent, peak=peak, height=float(values[0]), gradient=gradient)


def _linear_density(
    problem: Problem, frame: Frame, centre: Array, linear: Array
) -> Callable[[Array], Array]:
    def density(points: Array) -> Array:
        values, total = problem.space.locate(points, frame)
        inside = np.isfinite(total)
        outputs = linear[0] + (points[inside] - centre) @ linear[1:]
        total[inside] += problem.score(values[inside], outputs)[0] if inside.any() else 0
        return total

    return density


def with_widths(ascent: Ascent, heights: Array) -> Ascent:
    """With its widths corrected by the density one width away along each axis, (2, d)."""
    drops = np.nan_to_num(ascent.height - heights, posinf=8.0)
    # The gentler side, in part, since the other may be a wall.
    drop = np.maximum(np.minimum(drops.mean(axis=0), 4 * drops.min(axis=0).clip(0.25)), 1e-9)
    scales = np.minimum(ascent.peak.scales * np.clip((2 * drop) ** -0.5, 0.03, 1.5), 2.0)
    return replace(ascent, peak=replace(ascent.peak, scales=scales))
