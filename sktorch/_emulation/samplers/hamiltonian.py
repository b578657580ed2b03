"""Sampling a nonlinear fit, by a population that follows it with Hamiltonian Monte Carlo."""

from dataclasses import replace

import numpy as np
from scipy import special

from sktorch._core.ensemble import Ensemble
from sktorch._core.setup import Setup
from sktorch._diagnostics import checks
from sktorch._diagnostics.predictive import MISFIT_CHANCE
from sktorch._emulation import feasibility, fitting, training, validation
from sktorch._emulation.calls import EXACT, EXPLORE, TEST, TRAIN, Evaluations, Requests
from sktorch._emulation.errors import FreshErrors
from sktorch._emulation.fit import NonlinearFit
from sktorch._emulation.kernels import dynamics as kernel
from sktorch._emulation.kernels.choice import equilibrated, settled
from sktorch._emulation.phases import Emulation, Sampling
from sktorch._emulation.posterior import EmulatedPosterior
from sktorch._emulation.samplers import chains, latent
from sktorch._emulation.samplers.protocol import SAMPLES, Draws, Regression
from sktorch._emulation.targets import Residuals
from sktorch._numerics.chains import effective_size
from sktorch._problem.space import Frame
from sktorch._types import Array, Rng

_OUTPUT_FLOATS = 4e6  # beyond which a result has only the samples that it needs
_GROWTH = 1.15  # of the batch, with each round since progress last began
_WIDENINGS = 3  # the error grows away from the calls, so a wider population has a larger one
_BULK = 3.0  # spreads of a forecast, within which all calls count alike
_LOWER_NOISE_FROM = 2.0  # a temperature
_UNSEARCHED = "No call fits the data, and other modes have not been searched for yet."


def exploring_beta(dim: int) -> float:
    """The β at which the log-likelihood typically lies about two of its own spreads lower."""
    return float(1 / (1 + 3 / np.sqrt(dim)))


def spaced(population: Array, n: int) -> Array:
    """``n`` evenly spaced rows. Relatives are neighbours, so these are the least related."""
    return population[np.arange(n) * len(population) // n]


class HamiltonianSampler:
    """Its public methods are those of ``EmulatorSampler``, which documents them."""

    def __init__(self, setup: Setup, frame: Frame, emulation: Emulation) -> None:
        assert isinstance(emulation.fit, NonlinearFit) and emulation.dynamics is not None
        self.setup = setup
        self.emulation = emulation
        self.fit = emulation.fit
        self.dynamics = emulation.dynamics
        self.target = fitting.posterior(setup, frame, emulation)

    def batch_size(self) -> int:
        """Three calls for each parameter, and more while learning is slow."""
        # Small batches waste the fewest calls, and large ones the fewest rounds.
        first = max(validation.MIN_TESTS, 3 * self.setup.problem.space.dim)
        wanted = first * _GROWTH ** max(len(self.emulation.progress) - 1, 0)
        return min(4 * int(np.ceil(wanted / 4)), self.setup.batch_size)

    def expected_error(self) -> float:
        """The median over the population."""
        return float(np.median(self.target.expected_error(self.emulation.population)))

    def requests(self, n: int, n_tests: int, rng: Rng) -> tuple[Array, Requests]:
        """Tests from the population. Points to explore are from its rest, and a hotter copy."""
        population = self.emulation.population
        validations = self.emulation.validations
        if validations and validations[-1].fit_id == self.fit.id:  # some of it has been called
            population = self.moved(population, rng)
        tests = spaced(population, n_tests)
        if n == n_tests:
            return self.labelled(tests, tests[:0], np.zeros(0))
        points, log_shares, errors = self._candidates(population, rng)
        squares = np.max((points - population.mean(axis=0)) ** 2 / population.var(axis=0), axis=1)
        # The first have the largest shares of the squared error in a mean.
        order = np.argsort(-2 * np.log(errors) - log_shares - np.log1p(squares))
        distinct = np.sort(np.unique(points[order], axis=0, return_index=True)[1])
        is_new = np.isin(np.arange(len(order)), distinct) & ~np.isin(points[order, 0], tests[:, 0])
        chosen = order[np.argsort(~is_new, kind="stable")][: n - n_tests]
        return self.labelled(tests, points[chosen], log_shares[chosen])

    def _candidates(self, population: Array, rng: Rng) -> tuple[Array, Array, Array]:
        """The population and a hotter copy, (2n, d), with each one's log mass and its error."""
        beta = exploring_beta(population.shape[1])
        soft = self.target
        if soft.feasibility:
            soft = replace(soft, feasibility=soft.feasibility.softened(beta))
        count = self.dynamics.affordable(self.target.likelihood.cost)
        hot = kernel.tune(soft, population, beta, self.dynamics, count, rng)[0]
        points = np.vstack([hot, population])
        log_ratios = self.target.log_density(points, 1.0) - soft.log_density(points, beta)
        log_ratios -= special.logsumexp(log_ratios[: len(hot)]) - np.log(len(hot))
        # Together they are draws of the mixture p + q, so each has the weight p / (p + q).
        log_shares = special.log_expit(log_ratios) - np.log(len(hot))
        errors = self.target.expected_error(points)
        errors += 2 * special.entr(np.exp(soft.log_feasible(points)))
        return points, log_shares, errors

    def labelled(self, tests: Array, others: Array, log_shares: Array) -> tuple[Array, Requests]:
        """One batch of ``tests`` and of points to explore, with the masses that those stand for."""
        parts = self._of(TEST, tests), self._of(EXPLORE, others, log_shares)
        return np.vstack([tests, others]), Requests.concatenate(parts)

    def _of(self, role: str, points: Array, log_shares: Array | float = np.nan) -> Requests:
        """Requests with this fit's log-likelihood at ``points`` (n, d)."""
        log_emulated = self.log_emulated(points) if len(points) else np.nan
        return Requests.of(role, len(points), self.fit.id, log_emulated, log_shares)

    def log_emulated(self, points: Array) -> Array:
        """The emulated posterior over the prior, as a log, (n,)."""
        return self.target.log_likelihood(points) + self.target.log_feasible(points)

    def log_weights(self, calls: Ensemble) -> Array:
        """As ``Evaluations`` gives them, (n,), for calls that this fit did not choose."""
        return Evaluations(calls, self._of(TRAIN, calls.points)).log_weights

    def moved(self, points: Array, rng: Rng) -> Array:
        """After a transition that is reversible for the emulated posterior."""
        return kernel.sample(self.target, points, 1.0, self.dynamics, 3, rng)

    def fresh_errors(self, fresh: Evaluations) -> FreshErrors:
        """At the ``fresh`` calls, against the predictive variance there."""
        problem = self.setup.problem
        points = fresh.calls.points
        sensitivity = self.fit.targets.sensitivity
        errors = self.target.predict(points) - self.fit.targets.of(problem, fresh.calls)
        standardized = np.nan_to_num(errors / np.sqrt(self.target.variance(points))[:, None])
        sizes = np.linalg.norm(standardized * sensitivity, axis=1, keepdims=True)
        typical = float(np.median(sizes)) + 1e-300
        distance = float(np.median(np.linalg.norm(errors * sensitivity, axis=1)))
        # An error of a tenth of a noise width in all is harmless, whatever was allowed.
        slack = 0.1 * typical / (distance + 1e-300)
        return FreshErrors(
            rmse=distance / len(problem.columns) ** 0.5,
            calibration=typical / (self.fit.allowed + slack),
            standardized=standardized / np.maximum(1, sizes / typical),
            scale=float(np.clip(typical / self.fit.claimed, *fitting.CALIBRATION_RANGE)),
        )

    def predicted(self, rng: Rng) -> tuple[Array, Array]:
        """The population."""
        population = self.emulation.population
        return population, self._predictions(self.target, population)

    def is_truncated(self) -> bool:
        """As the predictive variance over the population shows."""
        population = self.emulation.population
        return validation.is_truncated(population, self.target.expected_error(population))

    def failure_bound(self, points: Array | None = None) -> float:
        """At these ``points`` (n, d), or else over the population."""
        at_draws = self.target.log_feasible(self.emulation.population if points is None else points)
        least = min(self.target.log_feasible(b.points).min() for b in self.emulation.batches)
        return feasibility.failure_bound(at_draws, least)

    def independent(self, phase: Sampling, n: int, rng: Rng) -> tuple[Array, Requests]:
        """A stratified choice of the chains' draws that have not been called."""
        points = chains.stratified(*chains.uncalled_draws(phase), n, rng)
        return points, self._of(EXACT, points)

    def accepted(self, phase: Sampling, n_effective: int, rng: Rng) -> Draws:
        """A stratified choice of the chains' draws."""
        assert phase.chains is not None
        ample = chains.PER_CHAIN * int(checks.goal(phase.chains, n_effective))
        affordable = int(_OUTPUT_FLOATS / self.setup.problem.model.width)
        needed = int(1 / (1 / max(n_effective, 1) - chains.shortfall(phase).max())) + 1
        wanted = max(min(ample, affordable), needed, SAMPLES)
        points = rng.permutation(chains.stratified(*chains.all_draws(phase), wanted, rng))
        n = len(points)
        ess = 1 / (1 / n + chains.shortfall(phase))
        return Draws(points, self._predictions(self.target, points), ess, np.full(n, -1))

    def widened(self, rng: Rng) -> Draws:
        """From short chains, with the measured error in the log density as a temperature."""
        # An emulator that has not settled also errs where no call has been.
        error = (
            self.emulation.log_weight_sd if self.emulation.validations else self.expected_error()
        )
        temperature = 1 + min(error, 1e6) / validation.USABLE_ERROR
        target, steps = self._tempered(temperature, rng)
        points = rng.permutation(np.concatenate(steps))
        predictions = self._predictions(target, points, rng)
        space = self.setup.problem.space
        mean = points.mean(axis=0)[space.standard & ~space.periodic]
        if temperature > _LOWER_NOISE_FROM:
            points = self._with_less_noise(points, predictions, rng)
        return Draws(
            points,
            predictions,
            effective_size(steps),
            np.full(len(points), -1),
            float(special.chdtrc(max(len(mean), 1), mean @ mean)),
            [_UNSEARCHED] * self._fits_too_poorly(points),
        )

    def _tempered(self, temperature: float, rng: Rng) -> tuple[EmulatedPosterior, Array]:
        """The widened density, and states of its chains, (steps, J, d)."""
        target = self.target
        points = self.emulation.population
        dynamics = self.dynamics
        modes = self.emulation.modes
        measured = max(float(np.median(target.variance(points))), self.fit.error.typical)
        for _ in range(_WIDENINGS):
            typical = float(np.clip(np.median(target.variance(points)), measured, 4 * measured))
            target = replace(target, error=self.fit.error.in_full(typical, temperature))
            points, dynamics = equilibrated(target, points, 1.0, dynamics, modes, 2, rng)
        points, dynamics = settled(target, points, dynamics, modes, rng)
        steps = []
        for _ in range(max(2 * SAMPLES // len(points), 4)):
            points = kernel.sample(target, points, 1.0, dynamics, 2, rng)
            if self.emulation.swaps is not None:
                value = target.log_density(points, 1.0)
                points = chains.swapped(target, points, value, self.emulation.swaps, rng)[0]
            steps.append(points)
        return target, np.stack(steps)

    def _predictions(
        self, target: EmulatedPosterior, points: Array, rng: Rng | None = None
    ) -> Array:
        """As ``Draws`` holds them. With ``rng``, each has a draw of the error, given the data."""
        if not isinstance(target.targets, Residuals):
            return target.predicted_log_likelihood(points)[:, None]
        z = target.predict(points)
        z = target.error.drawn(z, rng) if rng else z
        return target.targets.predictions(target.problem, z)

    def _with_less_noise(self, points: Array, predictions: Array, rng: Rng) -> Array:
        """A third of the points draw the noise's parameters from the prior, and keep a lower level.

        While the error is large a better fit may yet be found, so the level is only an upper limit.
        """
        problem = self.setup.problem
        frame = self.target.frame
        latest = self.emulation.batches[-1]
        own = latent.direct_coordinates(problem, frame, latest)
        if own is None or problem.data is None:
            return points
        own = own[problem.space.standard[own]]
        outputs = np.full((len(points), problem.model.width), np.nan)
        outputs[:, problem.columns] = predictions

        def log_level(at: Array) -> Array:
            values, log_prior = problem.space.locate(at, frame)
            values[~np.isfinite(log_prior)] = latest.values[0]
            levels = np.log(problem.noise.levels(values, outputs)).mean(axis=1)
            return np.where(np.isfinite(log_prior), levels, np.inf)

        before = log_level(points)
        waiting = np.arange(len(points)) % 3 == 0
        for _ in range(8 * bool(len(own))):
            other = points.copy()
            other[:, own] = rng.standard_normal((len(points), len(own)))
            lower = waiting & (log_level(other) < before)
            points = np.where(lower[:, None], other, points)
            waiting &= ~lower
        return points

    def _fits_too_poorly(self, points: Array) -> bool:
        """Whether it has settled on a fit far worse than the noise allows, before any search."""
        problem = self.setup.problem
        if self.emulation.searched or not self.setup.can_search or problem.noise.known is None:
            return False
        best = max(batch.log_likelihood.max() for batch in self.emulation.batches)
        best = np.fmax.reduce(self.target.predicted_log_likelihood(points), initial=best)
        misfit = problem.misfit(np.array([best]), np.zeros((1, 0)))[0]
        misfit /= 1 + self.emulation.errors.rmse**2
        return bool(special.chdtrc(len(problem.columns), misfit) < MISFIT_CHANCE)

    def regression(
        self, log: list[Evaluations], usable: Array, held: Evaluations, draws: Draws, rng: Rng
    ) -> Regression:
        """By the nonlinear learner, in the quantities' principal components."""
        space = self.setup.problem.space
        learner = training.learner(self.setup)
        calls = Ensemble.concatenate([one.calls.without_outputs() for one in log])
        inputs, *others = (
            self.fit.targets.inputs(space.snapped(points))
            for points in (calls.points, held.calls.points, draws.points)
        )
        # A forecast can look ordinary at a call that is far from the posterior.
        falls = np.median(held.calls.log_likelihood) - calls.log_likelihood
        remoteness = np.sqrt(np.maximum(1, falls / (_BULK**2 * space.dim)))

        def regress(known: Array, at_held: Array) -> tuple[Array, Array]:
            centre = at_held.mean(axis=0)
            spread = at_held.std(axis=0)
            scores = (known - centre) / spread
            rows = usable & np.all(np.abs(scores) < 1e8, axis=1)
            if rows.sum() <= space.dim:
                return 0 * at_held + centre, np.tile(centre, (len(draws.points), 1))
            scores = scores[rows]
            sizes = np.sqrt(np.mean(scores**2, axis=1)) / _BULK
            weights = 1 / (np.maximum(1, sizes) * remoteness[rows])
            basis = np.linalg.svd(scores * weights[:, None], full_matrices=False)[2].T
            weights = np.outer(weights, np.ones(basis.shape[1]))
            with self.setup.training():
                learned = learner.fit(inputs[rows], scores @ basis, weights, None, rng)
            predictor = learner.predictor(learned)
            first, second = (centre + spread * (predictor(at)[0] @ basis.T) for at in others)
            return first, second

        return regress
