"""Long chains on a frozen, nonlinear fit, until their draws pass the checks. This calls no model.

They run under an umbrella, which favours the tails, so their draws have weights. Every so often a
flow is fitted to two thirds of the chains. It gives independent jumps, and by bridging to the other
third, the evidence.
"""

from dataclasses import dataclass, replace

import numpy as np

from sktorch._core.ensemble import Ensemble
from sktorch._core.setup import Setup
from sktorch._diagnostics import checks
from sktorch._diagnostics.chain import Chain, extended
from sktorch._emulation import validation
from sktorch._emulation.kernels import dynamics as kernel
from sktorch._emulation.kernels.choice import settled
from sktorch._emulation.phases import Emulation, Sampling
from sktorch._emulation.posterior import EmulatedPosterior
from sktorch._emulation.umbrella import Umbrella
from sktorch._numerics.bridge import log_normalizer
from sktorch._numerics.chains import standardized
from sktorch._numerics.mixture import Mixture, fit_pieces
from sktorch._numerics.weights import systematic
from sktorch._parts.affine import AffinePreconditioner
from sktorch._parts.flow.preconditioner import FlowPreconditioner, PolynomialFlow
from sktorch._parts.protocols import Preconditioner, Transform
from sktorch._problem.space import Frame, Space
from sktorch._types import Array, Rng

PER_CHAIN = 4  # effective draws
_STRETCH = 4  # steps from one check to the next
_LIGHTEST = 0.3  # a mean weight, below which the umbrella is fitted again
_OTHERS_SHARE = 1 / 3  # of the time, for the kind of trajectory that was not chosen
_JUMPING = 0.4  # jumps by the flow, for each gradient of a trajectory
_MOST_JUMPS = 10
_USEFUL = 0.3  # the share of the chains that those must move in a step
_MOST_PATIENT = 2  # times the usual length of a trajectory, where they do not
_BURN_IN = 0.2
_PATIENCE = 1024  # steps


@dataclass(frozen=True, eq=False)
class _Flow:
    """A ``Proposal``: a mixture in a preconditioner's latent space."""

    transform: Transform
    latent: Mixture

    def draw(self, n: int, rng: Rng) -> Array:
        """``n`` points, (n, d)."""
        return self.transform.inverse(self.latent.draw(n, rng))[0]

    def log_density(self, points: Array) -> Array:
        """At ``points`` (n, d), (n,)."""
        latent, log_det = self.transform.forward(points)
        return self.latent.log_density(latent) + log_det


@dataclass(frozen=True, eq=False)
class _Prior:
    """The prior as a ``Proposal``."""

    space: Space
    frame: Frame

    def draw(self, n: int, rng: Rng) -> Array:
        """``n`` points, (n, d)."""
        return self.space.draw(n, self.frame, rng)

    def log_density(self, points: Array) -> Array:
        """At ``points`` (n, d), (n,)."""
        return self.space.log_prior(points, self.frame)


def begin(emulation: Emulation) -> Sampling:
    """One chain from each member of the population."""
    n = len(emulation.population)
    return Sampling(emulation, Chain(np.zeros(n, int), mixing=PER_CHAIN, burn_in=_BURN_IN))


def _chains(phase: Sampling) -> Chain:
    """Those of a phase that has begun."""
    assert phase.chains is not None
    return phase.chains


def all_draws(phase: Sampling) -> tuple[Array, Array]:
    """Every kept state of every chain, (n, d), and its weight, (n,), which is at most 1."""
    points = np.concatenate([draw.points for draw in _chains(phase).draws])
    return points, _weights(phase, points)


def _weights(phase: Sampling, points: Array) -> Array:
    """That undo the umbrella at ``points`` (n, d), (n,)."""
    return np.exp(-phase.umbrella.log_tilt(points)) if phase.umbrella else np.ones(len(points))


def uncalled_draws(phase: Sampling) -> tuple[Array, Array]:
    """The same, without those at which the exact stage has called the model."""
    points, weights = all_draws(phase)
    called = np.concatenate([[], *(made.calls.points[:, 0] for made in phase.made)])
    is_left = ~np.isin(points[:, 0], called)
    # The heavier draws were the likelier to be taken, so each that is left stands for more.
    taken = min(np.sum(~is_left) / weights.sum(), 0.9)
    return points[is_left], (weights * (1 - taken) / (1 - taken * weights))[is_left]


def shortfall(phase: Sampling) -> Array:
    """What the draws' correlation adds to the variance of a mean, (d,). Without chains, nothing."""
    if phase.chains is None:
        return np.zeros(phase.emulation.particles.points.shape[1])
    assert phase.chains.ess is not None
    weights = all_draws(phase)[1]
    return np.maximum(1 / phase.chains.ess - np.sum(weights**2) / weights.sum() ** 2, 0)


def are_mixed(phase: Sampling, goal: int, n_effective: int) -> bool:
    """Whether they pass the checks for ``goal``, and can give ``n_effective`` without weights."""
    if checks.failed(_chains(phase), goal):
        return False
    return bool(n_effective * (1 / int(all_draws(phase)[1].sum()) + shortfall(phase).max()) < 1)


def is_due_for_tuning(phase: Sampling) -> bool:
    """Whether the chains' length has just doubled."""
    steps = _chains(phase).steps
    return steps > _STRETCH and not steps & (steps - 1)


def are_hopeless(phase: Sampling, goal: int) -> bool:
    """Whether they have had far more steps than ``goal`` effective draws should take."""
    return _chains(phase).steps > _PATIENCE + 10 * goal / len(phase.emulation.population)


def have_strayed(target: EmulatedPosterior, phase: Sampling) -> bool:
    """Whether they have reached places that the population had not, where the fit is unsure."""
    points, weights = all_draws(phase)
    return validation.is_truncated(points, target.expected_error(points), weights)


def stretched(
    setup: Setup, target: EmulatedPosterior, phase: Sampling, goal: int, rng: Rng
) -> Sampling:
    """After a few more steps, and the checks."""
    phase = _prepared(setup, target, phase, rng)
    target = replace(target, umbrella=phase.umbrella)
    emulation = phase.emulation
    tuned = emulation.dynamics
    points = phase.states
    assert tuned is not None and points is not None
    chains = _chains(phase)
    flow = _flow(setup, phase)
    prior = _Prior(setup.problem.space, target.frame)
    value = target.log_density(points, 1.0)
    times = int(np.clip(_JUMPING * tuned.cost(1), 2, _MOST_JUMPS)) if _can_jump(phase) else 1
    jumped = 0.0
    for _ in range(_STRETCH):
        before = points
        dynamics = tuned
        if chains.steps > 2 * _STRETCH:
            dynamics = tuned.in_turn(target.likelihood.cost, _OTHERS_SHARE, rng)
        points, value, _ = kernel.trajectory(target, points, value, 1.0, dynamics, rng)
        # The prior's own draws reach the neck of a funnel, where the data are weak.
        for proposal in dynamics.jumps, prior:
            points, value = kernel.jump(target, points, value, 1.0, proposal, rng)
        start = points
        points, value = kernel.jump(target, points, value, 1.0, flow, rng, times)
        jumped += np.any(points != start, axis=1).mean() / _STRETCH
        if emulation.swaps is not None:
            points, value = swapped(target, points, value, emulation.swaps, rng)
        none = points[:, :0]
        log_prior = prior.log_density(points)
        draw = Ensemble(points, none, log_prior, value - log_prior, none, none)
        chains = extended(chains, draw, np.any(points != before, axis=1), goal)
    weights = np.stack([_weights(phase, draw.points) for draw in chains.draws])
    chains = checks.checked(chains, setup.problem.space, emulation.modes, weights=weights)
    if flow and _can_jump(phase):
        phase = replace(phase, flow=phase.flow | {"acceptance": jumped})
    return replace(phase, states=points, chains=chains)


def _can_jump(phase: Sampling) -> bool:
    """Whether the present flow's jumps are useful, or have not been tried."""
    return bool(phase.flow.get("acceptance", 1.0) >= _USEFUL)


def _prepared(setup: Setup, target: EmulatedPosterior, phase: Sampling, rng: Rng) -> Sampling:
    """With the umbrella, the kernel and the flow each fitted, if it is new or due."""
    if phase.states is None:
        return _under_umbrella(setup, phase, phase.emulation.population, rng)
    if not is_due_for_tuning(phase):
        return phase if phase.flow else _with_flow(setup, phase, rng)
    points, weights = all_draws(phase)
    if weights.mean() < _LIGHTEST:  # the population had lacked a tail
        phase = _under_umbrella(setup, phase, points[systematic(np.log(weights), rng)], rng)
    emulation = phase.emulation
    assert emulation.dynamics is not None and phase.states is not None
    # Where no jump reaches, a trajectory gains as the square of its length.
    dynamics = replace(emulation.dynamics, patience=1 if _can_jump(phase) else _MOST_PATIENT)
    tilted = replace(target, umbrella=phase.umbrella)
    states, dynamics = settled(tilted, phase.states, dynamics, emulation.modes, rng)
    phase = replace(phase, emulation=replace(emulation, dynamics=dynamics), states=states)
    return _with_flow(setup, phase, rng) if _chains(phase).draws else phase


def _under_umbrella(setup: Setup, phase: Sampling, draws: Array, rng: Rng) -> Sampling:
    """With an umbrella over these ``draws`` (n, d), and each chain begun afresh beneath it."""
    space = setup.problem.space
    umbrella = Umbrella.over(draws, ~(space.periodic | space.discrete))
    states = draws[systematic(umbrella.log_tilt(draws), rng, len(phase.emulation.population))]
    chains = replace(_chains(phase), draws=[], kept_steps=[], thin=1)
    return replace(phase, umbrella=umbrella, states=states, chains=chains)


def swapped(
    target: EmulatedPosterior, points: Array, value: Array, swaps: Array, rng: Rng
) -> tuple[Array, Array]:
    """The points and their log densities, after a Metropolis step that exchanges labels.

    An exchange is its own inverse, and keeps volume in natural units.
    """
    space = target.problem.space
    frame = target.frame
    values, log_prior = space.locate(points, frame)
    orders = rng.choice(np.vstack([swaps, np.sort(swaps[0])]), len(points))
    new, others, new_prior = space.placed(np.take_along_axis(values, orders, axis=1), frame, rng)
    new = np.where(np.isfinite(new_prior)[:, None] & ~space.discrete, new, points)
    new_value = target.log_density(new, 1.0)
    natural = space.log_natural(new, others, frame) - space.log_natural(points, values, frame)
    ratio = new_value - value + natural - (space.log_prior(new, frame) - log_prior)
    accept = np.isfinite(new_prior) & (ratio > -rng.exponential(size=len(new)))
    return np.where(accept[:, None], new, points), np.where(accept, new_value, value)


def _states(phase: Sampling) -> tuple[Array, Array]:
    """Of the chains that the flow is fitted to, and of the others: (steps, J, d)."""
    states = np.stack([draw.points for draw in _chains(phase).draws])
    return states[:, : 2 * states.shape[1] // 3], states[:, 2 * states.shape[1] // 3 :]


def _preconditioner(setup: Setup, phase: Sampling) -> Preconditioner:
    """Separate modes are clearest before a flow has squeezed the gaps between them."""
    if phase.flow["separated"]:
        return AffinePreconditioner()
    # Splines would take longer to train than the chains take to mix.
    is_built_in = type(setup.preconditioner) is FlowPreconditioner
    return PolynomialFlow() if is_built_in else setup.preconditioner


def _with_flow(setup: Setup, phase: Sampling, rng: Rng) -> Sampling:
    """With the flow fitted again."""
    assert phase.emulation.dynamics is not None
    fitted = _states(phase)[0]
    phase = replace(phase, flow={"separated": phase.emulation.dynamics.separated})
    with setup.training():
        learned = _preconditioner(setup, phase).fit(fitted, rng)
    latent = _preconditioner(setup, phase).transform(learned).forward(np.concatenate(fitted))[0]
    mixture = fit_pieces(latent.reshape(fitted.shape))
    return replace(phase, flow=phase.flow | {"learned": learned, "latent": mixture})


def _flow(setup: Setup, phase: Sampling) -> _Flow | None:
    """The fitted one, if there is one yet."""
    if not phase.flow:
        return None
    build = _preconditioner(setup, phase).transform
    return _Flow(setup.built("flow", build, phase.flow["learned"]), phase.flow["latent"])


def with_evidence(setup: Setup, target: EmulatedPosterior, phase: Sampling, rng: Rng) -> Sampling:
    """With the emulator's own evidence. The chains count as mixed once that is settled."""
    phase = phase if phase.flow else _with_flow(setup, phase, rng)
    flow = _flow(setup, phase)
    held_out = _states(phase)[1]
    assert flow is not None
    target = replace(target, umbrella=phase.umbrella)

    def log_ratio(points: Array) -> Array:
        ratio = target.log_density(points, 1.0) - flow.log_density(points)
        return np.where(np.isnan(ratio), -np.inf, ratio)

    at_target = log_ratio(np.concatenate(held_out)).reshape(held_out.shape[:2])
    estimate, error = log_normalizer(at_target, log_ratio(flow.draw(2 * at_target.size, rng)))
    weights = all_draws(phase)[1]
    by_chain = weights.reshape(-1, len(phase.emulation.population)).mean(axis=0)
    estimate += float(np.log(weights.mean()))
    error = float(np.hypot(error, by_chain.std() / by_chain.mean() / len(by_chain) ** 0.5))
    # Longer chains give a better flow, up to a point.
    is_mixed = not checks.unsettled_evidence(error) or _chains(phase).steps > _PATIENCE // 8
    return replace(phase, log_evidence=estimate, log_evidence_error=error, is_mixed=is_mixed)


def stratified(points: Array, weights: Array, n: int, rng: Rng) -> Array:
    """Up to ``n`` points, none twice, by ``weights`` of at most 1. Each tail gets its share."""
    n = min(n, int(weights.sum()))
    if not n:
        return points[:0]
    scores = standardized(points, weights)
    furthest = np.abs(scores).argmax(axis=1)
    order = np.lexsort((scores[np.arange(len(points)), furthest], furthest))
    return points[order[systematic(np.log(weights[order]), rng, n)]]
