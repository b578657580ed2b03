"""The rounds of a stochastic model: fit, sample the fit, and call the model near its posterior."""

from dataclasses import dataclass, replace

import numpy as np

from sktorch._core.ensemble import Ensemble
from sktorch._core.setup import Setup
from sktorch._core.state import State
from sktorch._numerics.mixture import fit_mixture
from sktorch._problem.space import Frame
from sktorch._stochastic import population
from sktorch._stochastic.average import AverageLikelihood, fit_average
from sktorch._stochastic.phases import Progress, Runs, Simulating
from sktorch._stochastic.population import Target
from sktorch._stochastic.synthetic import SyntheticLikelihood, fit_synthetic
from sktorch._types import Array, Rng

_POPULATION = 512
_WIDER = 1.4  # the scatter, as the calls are drawn; a slope needs calls on both sides
_LEAST_DOF = 30.0  # likewise; heavy tails are the mark of calls that are too far apart
_GROWTH = 0.15  # a round's calls, as a share of those so far
_IRRELEVANT = 0.01
_FEWEST = 1500  # calls, before which a standstill may be chance
MOST_CALLS = 6000  # at which a run ends, since each fit learns from at most so many
_STEADY = 0.04, 0.15  # over a doubling of the calls: the mean fall in log width, and rms shift
_BOUND = 0.1  # that an average is learned to, without a tolerance


@dataclass(frozen=True, eq=False)
class Fit:
    """A likelihood, with the calls that it has learned from and a population that follows it."""

    likelihood: SyntheticLikelihood | AverageLikelihood
    target: Target  #: with that likelihood widened, as the calls are drawn
    outputs: Array  #: (n, width), of the calls that the likelihood has kept
    population: Array  #: (J, d), of the target

    def relevance(self, points: Array) -> Array:
        """Of calls at ``points`` (n, d), (n,): 1 among the population, and falling beyond it."""
        own = self.target.terms(self.population)[1]
        falls = np.quantile(own, 0.1) - self.target.terms(points)[1]
        return np.asarray(1 / (1 + (falls.clip(0, 1e50) / (1 + own.std())) ** 2) ** 2)

    def posterior(self, factor: float, rng: Rng) -> tuple[Target, Array]:
        """With the likelihood widened by this ``factor``; and a population (J, d) of it."""
        target = replace(self.target, log_likelihood=self.likelihood.widened(factor))
        return target, population.bridged(self.target, target, self.population, rng)


def begin(
    setup: Setup, frame: Frame, calls: list[Ensemble], failed: Array | None, rng: Rng
) -> Simulating:
    """From ``calls`` that worked, and the points (k, d) at which others ``failed``."""
    runs = [runs_of(setup, one, rng) for one in calls]
    if failed is not None:
        blank = (
            np.full((len(failed), one.shape[1]), np.nan)
            for one in (runs[0].outputs, runs[0].measured)
        )
        runs.append(Runs(failed, *blank))
    space = setup.problem.space
    draws = space.draw(max(_POPULATION, setup.batch_size), frame, rng)
    return Simulating(runs, np.ones(sum(len(one.points) for one in runs)), draws)


def runs_of(setup: Setup, calls: Ensemble, rng: Rng) -> Runs:
    """With what a measurement would have made of each, if the data are one more run."""
    problem = setup.problem
    measured = calls.outputs[:, :0]
    if problem.is_one_run:
        measured = np.full((len(calls), len(problem.columns)), np.nan)
        if calls.alive.any():
            good = calls[calls.alive]
            measured[calls.alive] = problem.measured(good.values, good.outputs, rng)
    return Runs(calls.points, calls.outputs, measured)


def fitted(setup: Setup, frame: Frame, phase: Simulating, is_final: bool, rng: Rng) -> Fit:
    """To the calls that are relevant. Only a final fit is given a flow."""
    problem = setup.problem
    points, outputs, measured = (
        np.vstack(one) for one in zip(*(vars(r).values() for r in phase.runs), strict=True)
    )
    relevance = phase.relevance[: len(points)]
    order = np.argsort(relevance.round(2), kind="stable")[::-1]  # among equals, the latest
    fewest = min(len(points), setup.first_batch_size)
    used = order[: np.clip(np.sum(relevance > _IRRELEVANT), fewest, MOST_CALLS)]
    weights = np.maximum(relevance[used], _IRRELEVANT)
    inputs = problem.space.snapped(points[used])
    likelihood: SyntheticLikelihood | AverageLikelihood
    wide: SyntheticLikelihood | AverageLikelihood
    with setup.training():
        if problem.is_one_run:
            modes = fit_mixture(phase.population[None])
            device = getattr(setup.emulator, "device", "cpu") if is_final else None
            data = problem.observations
            likelihood = fit_synthetic(inputs, measured[used], weights, data, modes, device, rng)
            wide = likelihood.widened(_WIDER, _LEAST_DOF)
        else:
            likelihood = fit_average(problem, frame, inputs, outputs[used], weights, rng)
            # A slope shows only where the mean changes by more than the scatter.
            ratio = likelihood.scatter_ratio(phase.population)
            wide = likelihood.widened(_WIDER * np.sqrt(1 + ratio))
    target = Target(problem.space, frame, wide)
    draws = population.followed(target, phase.population, rng)
    return Fit(likelihood, target, outputs[used][likelihood.kept], draws)


def following(setup: Setup, state: State[Simulating], rng: Rng) -> State[Simulating]:
    """With a new fit's population, and a record of its posterior."""
    phase = state.phase
    fit = fitted(setup, state.frame, phase, False, rng)
    draws = fit.posterior(1.0, rng)[1]
    bound = np.inf
    if isinstance(fit.likelihood, AverageLikelihood):
        bound = fit.likelihood.bias_bound(rng.permutation(draws), rng)
    points = np.vstack([one.points for one in phase.runs])
    progress = Progress(len(points), draws.mean(axis=0), draws.std(axis=0), bound)
    n = _batch_size(setup, len(points))
    # The chosen points come first in the population, which is then shuffled.
    draws = rng.permutation(fit.population)
    late = [state.late.batch.points] if state.late else []
    relevance = fit.relevance(np.vstack([points, *late, draws[:n]]))
    return state.entering(Simulating(phase.runs, relevance, draws, [*phase.progress, progress]))


def _batch_size(setup: Setup, n_calls: int) -> int:
    """Growing with the calls so far, since each round's fit costs more and changes less."""
    wanted = max(setup.first_batch_size * 2 // 3, 16 * int(_GROWTH * n_calls / 16))
    wanted = setup.with_spares(min(wanted, _POPULATION), _POPULATION)
    return setup.batch_size if setup.fixed_batches else wanted


def with_batch(setup: Setup, state: State[Simulating]) -> State[Simulating]:
    """With the points that ``following`` has given their relevance as the pending batch."""
    phase = state.phase
    n = len(phase.relevance) - sum(len(one.points) for one in phase.runs)
    n -= len(state.late.roles) if state.late else 0
    return setup.proposing(state, phase.population[:n])


def absorb(setup: Setup, state: State[Simulating], calls: Ensemble, rng: Rng) -> State[Simulating]:
    """With one more round of calls."""
    phase = replace(state.phase, runs=[*state.phase.runs, runs_of(setup, calls, rng)])
    return state.entering(phase).opening("learn", _WIDER**-2)


def learns_on(progress: list[Progress], tolerance: float) -> bool:
    """Whether the latest fit called for more, and there is room to learn from more."""
    return progress[-1].n_calls < MOST_CALLS and is_improving(progress, tolerance)


def is_improving(progress: list[Progress], tolerance: float) -> bool:
    """Whether more calls would help. They must have changed the posterior since it had half."""
    now = progress[-1]
    if np.isfinite(now.bias_bound):
        return not now.bias_bound < 0.9 * (tolerance or _BOUND)
    earlier = [one for one in progress if one.n_calls <= now.n_calls / 2]
    if now.n_calls < _FEWEST or not earlier:
        return True
    late = [one for one in progress if one.n_calls > 0.7 * now.n_calls]
    early = [one for one in earlier if one.n_calls > 0.6 * earlier[-1].n_calls]
    before, after = (np.mean([np.log(one.std) for one in own]) for own in (early, late))
    shifts = np.mean([one.mean for one in late], axis=0) - np.mean(
        [one.mean for one in early], axis=0
    )
    is_steady = before - after < _STEADY[0] and np.mean((shifts / now.std) ** 2) < _STEADY[1] ** 2
    return not is_steady
