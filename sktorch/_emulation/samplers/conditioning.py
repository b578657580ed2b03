"""Sampling a linear fit, whose draws are independent: each is a draw of the prior, conditioned."""

from dataclasses import replace

import numpy as np
from scipy import special

from sktorch._core.ensemble import MAX_FLOATS
from sktorch._core.setup import LINEAR_BATCH, Setup
from sktorch._emulation import feasibility, training
from sktorch._emulation.calls import EXACT, TEST, Evaluations, Requests
from sktorch._emulation.errors import FreshErrors
from sktorch._emulation.fit import LinearFit
from sktorch._emulation.learners import linear
from sktorch._emulation.learners.ridge import product
from sktorch._emulation.phases import Emulation, Sampling
from sktorch._emulation.samplers.matheron import Conditioned, LinearPosterior
from sktorch._emulation.samplers.protocol import SAMPLES, Draws, Regression
from sktorch._problem.space import Frame
from sktorch._types import Array, Rng

_EARLY = 5  # fits, after which the posterior moves little and batches can double
_MAX_FLOATS = 5e7  # of the samples
_MAX_OUTPUT_BYTES = 100_000_000  # of theirs
_RARE = 0.05  # the share of failing draws that the samples may overlook
_MAX_TRIES = 20  # batches, from which to gather one of feasible draws
_CROWDED = (
    "The noise depends on too many parameters for the emulator to follow. Run on without a "
    "tolerance for exact samples."
)


def refitted(setup: Setup, frame: Frame, emulation: Emulation, rng: Rng) -> Emulation:
    """With a new linear fit, and a model of where calls fail if any has."""
    kernels = training.kernels(setup)
    old = emulation.fit.kernel_weights if isinstance(emulation.fit, LinearFit) else None
    with setup.training():
        fit = linear.fitted(
            setup.problem, kernels, emulation.log, emulation.particles, old, emulation.n_fits
        )
    if len(failed := training.failed_points(emulation)):
        n = int(np.clip(MAX_FLOATS / kernels.dim, LINEAR_BATCH, SAMPLES))
        draws = LinearPosterior(setup, frame, fit, emulation.particles).fresh(n, rng).points
        directions = feasibility.telling_directions(
            kernels.groups, fit.slopes, emulation.log, emulation.failures
        )
        worked = [batch.points for batch in emulation.batches]
        fit = replace(
            fit, feasibility=feasibility.projected(directions, worked, failed, draws, rng)
        )
    return replace(emulation, fit=fit, n_fits=emulation.n_fits + 1, bias_bound=np.inf)


class ConditioningSampler:
    """Its public methods are those of ``EmulatorSampler``, which documents them."""

    def __init__(self, setup: Setup, frame: Frame, emulation: Emulation) -> None:
        assert isinstance(emulation.fit, LinearFit)
        self.setup = setup
        self.emulation = emulation
        self.fit = emulation.fit
        self.posterior = LinearPosterior(setup, frame, self.fit, emulation.particles)

    def batch_size(self) -> int:
        """One batch at first, and two once the posterior moves little."""
        return LINEAR_BATCH * (1 + (len(self.emulation.validations) >= _EARLY))

    def expected_error(self) -> float:
        """The size of the leave-one-out error, in units of the noise."""
        return float(np.trace(self.fit.covariance) ** 0.5)

    def requests(self, n: int, n_tests: int, rng: Rng) -> tuple[Array, Requests]:
        """``n`` draws, (n, d), all of them tests."""
        # Among hundreds of dimensions a few calls cannot cover the tails, so all are tests.
        return self._requests(TEST, n, rng)

    def independent(self, phase: Sampling, n: int, rng: Rng) -> tuple[Array, Requests]:
        """``n`` draws, (n, d), for the exact stage."""
        return self._requests(EXACT, n, rng)

    def _requests(self, role: str, n: int, rng: Rng) -> tuple[Array, Requests]:
        """``n`` draws, with this fit's log-likelihood at them."""
        draws = self.feasible(n, rng)
        log_emulated = self.posterior.log_emulated(draws) + self._log_feasible(draws.points)
        return draws.points, Requests.of(role, n, self.fit.id, log_emulated, seeds=draws.seeds)

    def feasible(self, n: int, rng: Rng, centred: bool = False) -> Conditioned:
        """``n`` draws, of which each was kept with the chance that the model works there."""
        if self.fit.feasibility is None:
            return self.posterior.fresh(n, rng, centred)
        parts: list[Conditioned] = []
        for _ in range(_MAX_TRIES):
            draws = self.posterior.fresh(n, rng)
            kept = self._keeps(draws.points, rng)
            parts.append(draws[kept])
            if sum(len(part.z) for part in parts) >= n:
                break
        else:  # The data pull the posterior over the edge. These draws can only be learned from.
            nearest = draws[~kept][np.argsort(-self._log_feasible(draws.points[~kept]))]
            parts.append(replace(nearest, can_be_weighed=np.zeros(len(nearest.z), bool)))
        return Conditioned.concatenate(parts)[np.arange(n)]

    def _log_feasible(self, points: Array) -> Array:
        """Of the chance that the model works, (n,)."""
        model = self.fit.feasibility
        return np.zeros(len(points)) if model is None else model.log_probability(points)

    def _keeps(self, points: Array, rng: Rng) -> Array:
        """A mask (n,), by rejection. Failures at random reject nothing."""
        top = self.fit.feasibility.model.log_base_rate if self.fit.feasibility else 0.0
        return self._log_feasible(points) - top > -rng.exponential(size=len(points))

    def log_evidence(self) -> tuple[float, float]:
        """The emulator's own, with its error. NaN unless the noise and the prior are Gaussian."""
        model = self.fit.feasibility
        estimate = self.posterior.log_evidence()
        return (estimate + model.log_mean, model.log_mean_error) if model else (estimate, 0.0)

    def fresh_errors(self, fresh: Evaluations) -> FreshErrors:
        """At the ``fresh`` calls, against the covariance of the leave-one-out errors."""
        fit = self.fit
        predicted = fit.residuals(fit.predict(fresh.calls.points, self.posterior.device))
        errors = fit.noise.whiten(self.setup.problem.residuals(fresh.calls.outputs) - predicted)
        errors = errors.clip(-1e100, 1e100)
        variances, axes = np.linalg.eigh(fit.covariance)
        totals = 1 + variances.clip(0)  # of the noise and the error, along each axis
        scaled = errors @ (fit.basis @ axes / np.sqrt(totals))
        # An error of a tenth of a noise width in all is harmless, whatever was allowed.
        allowed = np.sum(variances / totals) + 0.01
        rmse = np.sqrt(linear.typical_square(errors) / errors.shape[1])
        return FreshErrors(float(rmse), float(np.sqrt(linear.typical_square(scaled) / allowed)))

    def predicted(self, rng: Rng) -> tuple[Array, Array]:
        """Fresh ones."""
        draws = self.feasible(min(SAMPLES // 2, self._most_samples()), rng)
        return draws.points, self.setup.problem.observations + self.fit.residuals(draws.z)

    def is_truncated(self) -> bool:
        """As the fit's leave-one-out errors showed."""
        return self.fit.is_truncated

    def failure_bound(self, points: Array | None = None) -> float:
        """As the feasibility model's own draws showed."""
        return self.fit.feasibility.bound if self.fit.feasibility else 0.0

    def _most_samples(self) -> int:
        """That memory allows."""
        with_outputs = _MAX_OUTPUT_BYTES // (8 * self.setup.problem.model.width)
        return min(int(_MAX_FLOATS / len(self.fit.tilt)), max(with_outputs, 2 * LINEAR_BATCH))

    def accepted(self, phase: Sampling, n_effective: int, rng: Rng) -> Draws:
        """Independent draws, as many as are asked for and memory allows."""
        n = min(max(SAMPLES, n_effective), self._most_samples())
        return self._described(self.posterior, self.feasible(n, rng, centred=True))

    def widened(self, rng: Rng) -> Draws:
        """Each late call starts one sample, which so ends near it, where the model is known."""
        fit = self.fit
        calibration = self.emulation.errors.calibration
        inflation = max(calibration, 1.0) if np.isfinite(calibration) else 1.0
        posterior = LinearPosterior(
            self.setup, self.posterior.frame, fit, self.emulation.particles, inflation**2
        )
        most = self._most_samples()
        own = np.flatnonzero(fit.seeds >= 0)[-min(max(SAMPLES, len(fit.late_errors)), most) :]
        n_fresh = max(min(SAMPLES, most) - len(own), 0)
        latest = [one.log_weights for one in self.emulation.validations[-1:]]
        often_fails = bool(fit.feasibility and latest and np.isinf(latest[0]).mean() > _RARE)
        if often_fails and len(own) >= LINEAR_BATCH // 2:  # only calls show where it works
            n_fresh = 0
        seeds = np.r_[fit.seeds[own], rng.integers(2**62, size=n_fresh)]
        signs = inflation * rng.choice([-1, 1], (n_fresh, 1))
        errors = np.vstack([fit.remainders[own], signs * rng.choice(fit.late_errors, n_fresh)])
        order = rng.permutation(len(seeds))
        is_cut = often_fails or bool(fit.feasibility and fit.feasibility.log_mean < -_RARE)
        draws = posterior.conditioned(seeds[order], errors[order], rng, centred=not is_cut)
        if fit.feasibility:
            draws = draws[self._keeps(draws.points, rng)]
        return self._described(posterior, draws)

    def _described(self, posterior: LinearPosterior, draws: Conditioned) -> Draws:
        """With what the answer says of them."""
        return Draws(
            draws.points,
            self.setup.problem.observations + self.fit.residuals(draws.z),
            np.full(len(self.fit.tilt), float(len(draws.z))),
            draws.seeds,
            self._prior_conflict(posterior, draws.points),
            [_CROWDED] * posterior.is_crowded,
            self._influence(),
        )

    def _prior_conflict(self, posterior: LinearPosterior, points: Array) -> float:
        """That data from the prior would pull the mean so far, by a χ² of the same two moments."""
        directions, gains = posterior.informed()
        mean = points.mean(axis=0)
        # The tilt moves the mean only as far as the data leave it free.
        pulled = directions @ mean - directions @ self.fit.tilt / (1 + gains)
        own = mean[posterior.direct][self.setup.problem.space.standard[posterior.direct]]
        square = pulled @ pulled + own @ own
        # The mean of the draws has a chance error too.
        shares = np.r_[gains / (1 + gains), np.ones(len(own))] + 1 / max(len(points), 1)
        scale = shares @ shares / shares.sum()
        return float(special.chdtrc(shares.sum() / scale, square / scale))

    def _influence(self) -> dict[str, float]:
        """Each group's share of the spread that the prior gives the outputs, large ones capped."""
        slopes = self.fit.slopes
        squares = slopes**2 / (1 + np.sum(slopes**2, axis=1, keepdims=True))
        total = squares.sum(axis=0) / (squares.sum() + 1e-300)
        groups = training.kernels(self.setup).groups
        shares = {group.name: float(total[group.coordinates].sum()) for group in groups}
        return shares if sum(shares.values()) < 1.01 else {}  # correlated groups have no own share

    def regression(
        self, log: list[Evaluations], usable: Array, held: Evaluations, draws: Draws, rng: Rng
    ) -> Regression:
        """By kernel ridge. A draw that started from a call takes that call's residual."""
        kernels = training.kernels(self.setup)
        weights = self.fit.kernel_weights
        kernels.hold([one.calls.points for one in log])
        trust = linear.whitened(self.setup.problem, log, self.fit.noise)[2]
        ridge = kernels.ridge(weights, np.where(usable, trust, 1e-4 * trust))
        seeds = np.concatenate([one.requests.seeds for one in log]).tolist()
        rows = {seed: row for row, seed in enumerate(seeds) if seed >= 0 and usable[row]}
        late = np.arange(len(seeds) // 2, len(seeds))

        def placed(points: Array, own_seeds: Array) -> tuple[Array, Array]:
            """Their kernel with the calls, and the call that each started from, or -1."""
            starts = np.array([rows.get(seed, -1) for seed in own_seeds.tolist()])
            return kernels.crossed(points, weights), starts

        places = placed(held.calls.points, held.requests.seeds), placed(draws.points, draws.seeds)

        def regress(known: Array, at_held: Array) -> tuple[Array, Array]:
            centre = np.median(known[late], axis=0)
            span = 10 * np.ptp(known[late], axis=0)
            solution = ridge.solve((known - centre).clip(-span, span))
            first, second = (
                centre
                + solution.offset
                + product(kernels.device, kernel, solution.coefficients)
                + np.where(starts[:, None] < 0, 0, solution.residuals[starts])
                for kernel, starts in places
            )
            return first, second

        return regress
