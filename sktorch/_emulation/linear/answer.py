"""The linear emulator's answer: its samples and forecasts, and what their user should know."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from sktorch._core.approximation import SAMPLES, Approximation
from sktorch._core.setup import Setup
from sktorch._core.state import State
from sktorch._diagnostics import allowance
from sktorch._emulation.linear import direct
from sktorch._emulation.linear.drawing import Conditioned, Draws, prior_draws
from sktorch._emulation.linear.fitting import BATCH, Fit, fitted
from sktorch._emulation.linear.learning import is_improving
from sktorch._emulation.linear.phases import Regression
from sktorch._emulation.linear.slopes import Ridge, product
from sktorch._types import Array, Rng

_MAX_FLOATS = 5e7  # of the samples
_MAX_OUTPUT_BYTES = 100_000_000
_COLUMNS_AT_ONCE = 4096  # forecasts
_RARE = 0.05  # the share of failed calls that the samples may overlook
_CROWDED = (
    f"The noise depends on over {direct.MOST_DIRECT} parameters, which is too many to follow. "
    "Run on without a tolerance for exact samples."
)


def approximated(
    setup: Setup, state: State[object], regression: Regression, rng: Rng
) -> Approximation:
    problem, fit = setup.problem, fitted(setup, regression)
    surprise = regression.surprise if np.isfinite(regression.surprise) else 1.0
    posterior = Conditioned(setup, state.frame, fit, regression.particles, max(surprise, 1) ** 2)
    starts = _starts(state, regression, fit, max(surprise, 1), rng)
    n, misses = len(starts.seeds), starts.misses(fit.remainders, fit.misses)
    draws = posterior.draw(
        prior_draws(starts.seeds, problem.space.dim), misses, rng, regression.failing <= _RARE
    )
    outputs = _outputs(setup, regression, fit, draws, starts)
    parts = []
    for own in np.array_split(np.arange(n), -(-n // BATCH)):  # to save memory
        values, log_prior = problem.space.locate(draws.points[own], state.frame)
        own, values = own[np.isfinite(log_prior)], values[np.isfinite(log_prior)]
        if len(own):
            parts.append(
                allowance.scored(setup, state.frame, draws.points[own], values, outputs[own], rng)
            )
    miss = regression.misses[-1] if regression.misses else np.inf
    return Approximation(
        parts,
        np.full(problem.space.dim, float(sum(map(len, parts)))),
        miss,
        not regression.calls or is_improving(regression),
        allowance.doubts(regression.surprise) + [_CROWDED] * posterior.crowded,
        allowance.conflict(_chance(posterior, draws)),
        _influence(fit),
        regression.bias_bound,
        regression.log_evidence,
        regression.log_evidence_error,
    )


@dataclass(frozen=True, eq=False)
class _Starts:
    """A sample starts from a call's own draw, or from a fresh one with a late call's miss."""

    seeds: Array
    calls: Array  #: -1 for a fresh one
    late: Array
    signs: Array
    inflation: float  #: of those misses

    def misses(self, remainders: Array, of_late: Array) -> Array:
        fresh = self.inflation * self.signs[:, None] * of_late[self.late]
        return np.where(self.calls[:, None] < 0, fresh, remainders[self.calls.clip(0)])


def _starts(
    state: State[object], regression: Regression, fit: Fit, inflation: float, rng: Rng
) -> _Starts:
    """Every late call starts one, and earlier ones as needed.

    Fresh ones make up the number, unless the model often fails: only calls show where it works.
    """
    seeds = np.concatenate(regression.seeds)
    with_outputs = _MAX_OUTPUT_BYTES // regression.particles.outputs[0].nbytes
    most = min(int(_MAX_FLOATS / fit.slopes.shape[1]), max(with_outputs, 2 * BATCH))
    # Only a converged answer needs the user's number.
    wanted = max(SAMPLES, state.n_effective if regression.bias_bound < 1 else 0)
    own = np.flatnonzero(seeds >= 0)[-min(max(wanted, len(fit.late)), most) :]
    if regression.failing > _RARE and len(own) >= BATCH // 2:
        wanted = 0
    calls = rng.permutation(np.r_[own, np.full(max(min(wanted, most) - len(own), 0), -1)])
    n = len(calls)
    seeds = np.where(calls < 0, rng.integers(2**62, size=n), seeds[calls])
    late, signs = rng.integers(len(fit.late), size=n), rng.choice([-1, 1], n)
    return _Starts(seeds, calls, late, signs, inflation)


def _outputs(
    setup: Setup, regression: Regression, fit: Fit, draws: Draws, starts: _Starts
) -> Array:
    """Forecasts are learned like the rest, and their misses follow those at the data."""
    problem, device = setup.problem, fit.kernels.device
    outputs = np.full((len(draws.z), problem.model.width), np.nan)
    outputs[:, problem.columns] = problem.observations + fit.residuals(draws.z)
    rest = np.setdiff1d(np.arange(problem.model.width), problem.columns)
    if not len(rest):
        return outputs
    whole = [b.outputs for b in regression.batches if b.outputs.shape[1] == problem.model.width]
    first = len(fit.remainders) - sum(map(len, whole))  # the earliest call that has its forecasts
    ridge = fit.ridge
    if first:
        ridge = Ridge(ridge.matrix[first:, first:], ridge.trust[first:], device)
    kernel = fit.kernels.crossed(draws.points, fit.weights)[:, first:]
    is_held = fit.late >= first
    late = fit.late[is_held] - first
    pulls = product(device, draws.pulls, fit.misses[is_held].T) / len(late)
    starts = replace(starts, calls=starts.calls - first, late=starts.late % len(late))
    for columns in np.array_split(rest, -(-len(rest) // _COLUMNS_AT_ONCE)):
        known = np.vstack([part[:, columns] for part in whole])
        usable = np.isfinite(known[late]).all(axis=0)
        known = known[:, usable]
        centre, span = np.median(known[late], axis=0), 10 * np.ptp(known[late], axis=0)
        solution = ridge.solve(np.nan_to_num(known - centre).clip(-span, span))
        misses = solution.misses[late]
        linear = centre + solution.offset + product(device, kernel, solution.coefficients)
        shifts = starts.inflation**2 * product(device, pulls, misses)
        outputs[:, columns[usable]] = linear + starts.misses(solution.residuals, misses) + shifts
    return outputs


def _chance(posterior: Conditioned, draws: Draws) -> float:
    """That data from the prior would pull the mean so far, by a χ² of the same two moments."""
    directions, gains = posterior.informed()
    mean, shares = draws.points.mean(axis=0) - posterior.fit.tilt, gains / (1 + gains)
    own = mean[posterior.own][posterior.problem.space.standard[posterior.own]]
    shares, square = np.r_[shares, np.ones(len(own))], np.sum((directions @ mean) ** 2) + own @ own
    # The mean of the draws has a chance error too.
    shares = shares + 1 / len(draws.points)
    scale = shares @ shares / shares.sum()
    return float(special.chdtrc(shares.sum() / scale, square / scale))


def _influence(fit: Fit) -> dict[str, float]:
    """Each group's share of the spread that the prior gives the outputs, with large ones capped."""
    squares = fit.slopes**2 / (1 + np.sum(fit.slopes**2, axis=1, keepdims=True))
    total = squares.sum(axis=0) / (squares.sum() + 1e-300)
    shares = {group.name: float(total[group.coordinates].sum()) for group in fit.kernels.groups}
    return shares if sum(shares.values()) < 1.01 else {}  # correlated groups have none of their own
