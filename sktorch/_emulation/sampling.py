"""Drawing from the frozen emulator, until its draws pass the checks. This calls no model.

The draws form a pool, several times the size of the result. Every so often a flow is fitted to two
thirds of the chains. It gives independent jumps, and by bridging to the other third, the evidence.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from sktorch._core.ensemble import Ensemble
from sktorch._core.setup import Setup
from sktorch._core.state import State
from sktorch._diagnostics import checks
from sktorch._diagnostics.chain import Chain, extended
from sktorch._emulation import accuracy, training
from sktorch._emulation.annealing import annealed
from sktorch._emulation.forecasts import forecast
from sktorch._emulation.kernels import dynamics as kernel
from sktorch._emulation.kernels.choice import settled
from sktorch._emulation.learning import edge_bound, teaching
from sktorch._emulation.phases import (
    Abandoned,
    Approximate,
    Emulation,
    Freezing,
    Learning,
    Sampled,
    Sampling,
    Stalled,
)
from sktorch._emulation.posterior import EmulatedPosterior
from sktorch._emulation.targets import Residuals
from sktorch._numerics.bridge import log_normalizer
from sktorch._numerics.chains import standardized
from sktorch._numerics.mixture import Mixture, fit_mixture
from sktorch._parts.affine import AffinePreconditioner
from sktorch._parts.protocols import Preconditioner, Transform
from sktorch._problem.space import Frame, Space
from sktorch._types import Array, Rng

_STRETCH = 4  # draws from one check to the next
_POOL = 4  # effective draws of each chain
_BURN_IN = 0.2
MAX_RESTARTS = 3
_PATIENCE = 1024  # draws


@dataclass(frozen=True, eq=False)
class _Flow:
    transform: Transform
    latent: Mixture

    def draw(self, n: int, rng: Rng) -> Array:
        return self.transform.inverse(self.latent.draw(n, rng))[0]

    def log_density(self, points: Array) -> Array:
        latent, log_det = self.transform.forward(points)
        return self.latent.log_density(latent) + log_det


@dataclass(frozen=True, eq=False)
class _Prior:
    space: Space
    frame: Frame

    def draw(self, n: int, rng: Rng) -> Array:
        return self.space.draw(n, self.frame, rng)

    def log_density(self, points: Array) -> Array:
        return self.space.log_prior(points, self.frame)


def freeze(setup: Setup, state: State[Freezing], rng: Rng) -> State[Sampling | Abandoned]:
    frame, emulation = annealed(setup, state.frame, state.phase.emulation, rng)
    state = replace(state, frame=frame)
    return state.entering(emulation if isinstance(emulation, Abandoned) else begin(emulation))


def begin(emulation: Emulation) -> Sampling:
    pool = Chain(np.zeros(len(emulation.population), int), mixing=_POOL, burn_in=_BURN_IN)
    return Sampling(emulation, pool)


def goal(state: State[object], phase: Sampling) -> int:
    """The effective size of the pool. What it lacks, weighing must make up for with calls.

    So a pool for that is larger, unless it is slow to fill.
    """
    weighed = phase.emulation.bias_bound >= state.tolerance
    return int(state.n_effective * (1.25 + weighed * 2 * min(32 / (phase.pool.steps + 1), 1)))


def advance(
    setup: Setup, state: State[Sampling], rng: Rng
) -> State[Sampling | Sampled | Learning | Stalled]:
    """Check the pool, and unless it will do, take one more stretch of draws."""
    phase, wanted = state.phase, goal(state, state.phase)
    emulation, steps = phase.emulation, phase.pool.steps
    target = training.emulated(setup, state.frame, emulation)
    mixed, due = not checks.failed(phase.pool, wanted), steps > _STRETCH and not steps & (steps - 1)
    if (mixed or due) and _has_strayed(target, phase.pool):
        if emulation.restarts < MAX_RESTARTS:
            population = stratified(pooled(phase.pool), len(emulation.population), rng)
            emulation = replace(emulation, population=population, restarts=emulation.restarts + 1)
            if np.isfinite(emulation.bias_bound):  # its errors had merely reached their floor
                emulation = replace(emulation, errors=[])
            return teaching(setup, state, emulation, np.unique(pooled(phase.pool), axis=0))
        emulation = replace(emulation, bias_bound=np.inf)
        phase = replace(phase, emulation=emulation)
    if mixed:
        phase = _with_evidence(setup, target, phase, rng)
        # A longer pool gives a better flow.
        if not checks.unsettled_evidence(phase.log_evidence_error) or steps > _PATIENCE // 8:
            return state.entering(Sampled(phase))
    if steps > _PATIENCE + 10 * wanted / len(emulation.population):
        return state.entering(Stalled(emulation))
    if due:
        points, dynamics = settled(
            target, emulation.population, emulation.dynamics, emulation.modes, rng
        )
        emulation = replace(emulation, population=points, dynamics=dynamics)
        phase = _refitted(setup, replace(phase, emulation=emulation), rng)
    return state.entering(_stretched(setup, target, phase, wanted, rng))


def _has_strayed(target: EmulatedPosterior, pool: Chain) -> bool:
    """Long chains reach places that the population had not, and that no call has tested."""
    points = pooled(pool)
    return accuracy.ends_in_doubt(points, target.expected_error(points))


def _stretched(
    setup: Setup, target: EmulatedPosterior, phase: Sampling, wanted: int, rng: Rng
) -> Sampling:
    emulation, pool, flow = phase.emulation, phase.pool, _flow(setup, phase)
    points, prior = emulation.population, _Prior(setup.problem.space, target.frame)
    value = target.log_density(points, 1.0)
    for _ in range(_STRETCH):
        before, dynamics = points, emulation.dynamics
        # Each kind frees points that the other strands, so where mixing is slow they take turns.
        if pool.steps > 2 * _STRETCH and not pool.steps % 3:
            dynamics = dynamics.switched()
        points, value, _ = kernel.trajectory(target, points, value, 1.0, dynamics, rng)
        # The prior's own draws reach the neck of a funnel, and any plateau.
        for proposal in dynamics.jumps, flow, prior, flow:
            points, value = kernel.jump(target, points, value, 1.0, proposal, rng)
        if emulation.swaps is not None:
            points, value = swapped(target, points, value, emulation.swaps, rng)
        none, log_prior = points[:, :0], prior.log_density(points)
        draw = Ensemble(points, none, log_prior, value - log_prior, none, none)
        pool = extended(pool, draw, np.any(points != before, axis=1), wanted)
    pool = checks.checked(pool, setup.problem.space, emulation.modes)
    return replace(phase, emulation=replace(emulation, population=points), pool=pool)


def swapped(
    target: EmulatedPosterior, points: Array, value: Array, swaps: Array, rng: Rng
) -> tuple[Array, Array]:
    """A Metropolis step. An exchange is its own inverse, and keeps volume in natural units."""
    space, frame = target.problem.space, target.frame
    values, log_prior = space.locate(points, frame)
    orders = rng.choice(np.vstack([swaps, np.sort(swaps[0])]), len(points))
    new, others, new_prior = space.placed(np.take_along_axis(values, orders, axis=1), frame, rng)
    new = np.where(np.isfinite(new_prior)[:, None] & ~space.discrete, new, points)
    new_value = target.log_density(new, 1.0)
    natural = space.log_natural(new, others, frame) - space.log_natural(points, values, frame)
    ratio = new_value - value + natural - (space.log_prior(new, frame) - log_prior)
    accept = np.isfinite(new_prior) & (ratio > -rng.exponential(size=len(new)))
    return np.where(accept[:, None], new, points), np.where(accept, new_value, value)


def _states(pool: Chain) -> tuple[Array, Array]:
    """Of the chains that the flow is fitted to, and of the others: (steps, J, d)."""
    states = np.stack([draw.points for draw in pool.draws])
    return states[:, : 2 * states.shape[1] // 3], states[:, 2 * states.shape[1] // 3 :]


def _preconditioner(setup: Setup, phase: Sampling) -> Preconditioner:
    """Separate modes are clearest before a flow has squeezed the gaps between them."""
    return AffinePreconditioner() if phase.flow["separated"] else setup.preconditioner


def _refitted(setup: Setup, phase: Sampling, rng: Rng) -> Sampling:
    fitted = _states(phase.pool)[0]
    phase = replace(phase, flow={"separated": phase.emulation.dynamics.separated})
    with setup.training():
        learned = _preconditioner(setup, phase).fit(fitted, rng)
    latent = _preconditioner(setup, phase).transform(learned).forward(np.concatenate(fitted))[0]
    mixture = fit_mixture(latent.reshape(fitted.shape))
    return replace(phase, flow=phase.flow | {"learned": learned, "latent": mixture})


def _flow(setup: Setup, phase: Sampling) -> _Flow | None:
    if not phase.flow:
        return None
    build = _preconditioner(setup, phase).transform
    return _Flow(setup.built("flow", build, phase.flow["learned"]), phase.flow["latent"])


def _with_evidence(setup: Setup, target: EmulatedPosterior, phase: Sampling, rng: Rng) -> Sampling:
    phase = phase if phase.flow else _refitted(setup, phase, rng)
    flow, held_out = _flow(setup, phase), _states(phase.pool)[1]
    assert flow is not None

    def log_ratio(points: Array) -> Array:
        ratio = target.log_density(points, 1.0) - flow.log_density(points)
        return np.where(np.isnan(ratio), -np.inf, ratio)

    at_target = log_ratio(np.concatenate(held_out)).reshape(held_out.shape[:2])
    estimate, error = log_normalizer(at_target, log_ratio(flow.draw(2 * at_target.size, rng)))
    return replace(phase, log_evidence=estimate, log_evidence_error=error)


def pooled(pool: Chain) -> Array:
    return np.concatenate([draw.points for draw in pool.draws])


def stratified(points: Array, n: int, rng: Rng) -> Array:
    """``n`` of the points, each as likely as any other, with every tail given its exact share."""
    scores = standardized(points)
    furthest = np.abs(scores).argmax(axis=1)
    order = np.lexsort((scores[np.arange(len(points)), furthest], furthest))
    return points[order[((rng.random() + np.arange(n)) * len(points) / n).astype(int)]]


def as_chain(pool: Chain, particles: Ensemble, independent: float) -> Chain:
    """For a choice from the pool that would count as ``independent`` draws if the pool's were."""
    assert pool.ess is not None
    ess = 1 / (1 / independent + shortfall(pool))
    return Chain(np.zeros(len(particles), int), draws=[particles], ess=ess)


def shortfall(pool: Chain) -> Array:
    """What the correlation within the pool adds to the variance of a mean, (d,)."""
    assert pool.ess is not None
    return np.maximum(1 / pool.ess - 1 / sum(map(len, pool.draws)), 0)


def outputs(
    setup: Setup,
    target: EmulatedPosterior,
    emulation: Emulation,
    points: Array,
    rng: Rng,
    rough: bool = False,
) -> Array:
    """The emulator's, with forecasts. ``rough`` ones allow for a miss of any size."""
    problem = setup.problem
    if isinstance(target.targets, Residuals):
        z = target.predict(points)
        rows = target.targets.outputs(problem, target.doubt.drawn(z, rng) if rough else z)
    else:
        rows = np.full((len(points), problem.model.width), np.nan)
        rows[:, 0] = target.predicted_log_likelihood(points)
    width = problem.model.n_outputs if problem.computed else problem.model.width
    if len(rest := np.setdiff1d(np.arange(width), problem.columns)):
        rows[:, rest] = forecast(setup, emulation, points, rest, rng, rough)
    return rows


def approximate(setup: Setup, state: State[Sampled], rng: Rng) -> Approximate:
    """The emulator's own samples, for a user who accepts a bounded bias."""
    phase, problem = state.phase.sampling, setup.problem
    target, points = training.emulated(setup, state.frame, phase.emulation), pooled(phase.pool)
    n = min(len(points), _POOL * int(checks.goal(phase.pool, state.n_effective)))
    points = rng.permutation(stratified(points, n, rng))
    values, log_prior = problem.space.locate(points, target.frame)
    rows = outputs(setup, target, phase.emulation, points, rng)
    if problem.computed:
        rows[:, problem.model.n_outputs :] = problem.computed(values)
    log_likelihood, noise = problem.score(values, rows, rng)
    draws = Ensemble(points, values, log_prior, log_likelihood, rows, noise)
    bound = max(phase.emulation.bias_bound, edge_bound(target, phase.emulation, points))
    tests = phase.emulation.tests
    return Approximate(
        phase.emulation,
        bound,
        as_chain(phase.pool, draws, n),
        float(phase.log_evidence + special.logsumexp(tests) - np.log(len(tests))),
        float(np.hypot(phase.log_evidence_error, bound / np.sqrt(len(tests)))),
    )


def reopened(state: State[Approximate]) -> Learning | Sampling:
    """The user now wants more than these samples give."""
    phase = state.phase
    if 0 < state.tolerance < phase.bias_bound:
        return Learning(phase.emulation)
    return begin(phase.emulation)
