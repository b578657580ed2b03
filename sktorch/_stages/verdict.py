"""When a run is finished, and whether its samples can be trusted."""

from dataclasses import replace

import numpy as np

from sktorch._numerics.chains import drifting, effective_size, standardized
from sktorch._numerics.mixture import find_clusters, fit_mixture
from sktorch._problem.prior import Prior
from sktorch._state import Chain, State
from sktorch._types import Array

MIN_DRAWS = 4
_STUCK = 0.05
_EDGE = 36.0  # the quantile map runs out of floating point here
_PATIENCE = 1500  # steps


def checked(chain: Chain, prior: Prior) -> Chain:
    """The chain with its effective sizes and doubts brought up to date."""
    if len(chain.draws) < MIN_DRAWS or chain.steps < chain.min_steps:
        return replace(chain, ess=None, doubts=[])
    points = np.stack([draw.points for draw in chain.draws])
    log_likelihood = np.stack([draw.log_likelihood for draw in chain.draws])
    centred = standardized(points)
    # The spread must settle too, and it often does so later than the mean.
    moments = np.concatenate([centred, np.abs(centred)], axis=2)
    ess = effective_size(moments).reshape(2, -1).min(axis=0)
    labels = [*prior.names, *(f"the spread of {name}" for name in prior.names)]
    # A slow change shared by all parameters shows in these sums long before it does in any one.
    overall = np.stack([log_likelihood, np.abs(centred).mean(axis=2)], axis=2)
    moving = np.flatnonzero(np.r_[drifting(moments), drifting(overall)])
    labels += ["the likelihood", "its overall spread"]
    doubts = []
    if moving.size:
        doubts.append(
            f"The ensemble is still drifting, in {labels[moving[0]]}. "
            "Run on with a larger n_effective, or take more steps per level."
        )
    if (stuck := np.mean(chain.last_moved < chain.kept_steps[0])) > _STUCK:
        doubts.append(
            f"{stuck:.0%} of the particles are stuck. Use more particles, and check that the "
            "model is deterministic and the noise level is not too small."
        )
    if (far := np.flatnonzero((np.abs(points[-1]).max(axis=0) > _EDGE) & prior._by_quantile)).size:
        doubts.append(f"The data push {labels[far[0]]} to the far end of its prior. Widen it.")
    needed = chain.mixing * points.shape[1]
    if not doubts and ess.min() >= needed > _effective_size_of_modes(points):
        doubts.append(
            "The particles seldom cross between separate modes, so the weights of those may be "
            "wrong. Use more particles, or a prior that leaves only one mode."
        )
    return replace(chain, ess=ess, doubts=doubts)


def _effective_size_of_modes(points: Array) -> float:
    """Of which mode a draw is in. Mixing within the modes hides this in any one parameter."""
    if len(find_clusters(points)) == 1:
        return np.inf
    labels = fit_mixture(points).labels(points.reshape(-1, points.shape[2]))
    membership = labels.reshape(*points.shape[:2], 1) == np.unique(labels)
    return float(effective_size(membership.astype(float)).min())


def goal(state: State) -> float:
    """The effective sample size that every parameter must reach."""
    return max(state.n_effective, state.chain.mixing * len(state.particles) if state.chain else 0)


def doubts(state: State) -> list[str]:
    """Every reason not to call the run converged."""
    chain = state.chain
    if state.halted:
        return [state.halted]
    if state.stage == "uncorrected":
        return [
            "With kernel=None nothing corrects the ensemble, so it only approximates the posterior."
        ]
    if chain is None and state.stage == "posterior" and not state.n_effective:
        return ["With n_effective=0 the final ensemble is not checked. Raise it for a verdict."]
    if chain is None and state.beta == 1:
        return ["The run has reached beta = 1, but has not yet sampled there with an exact kernel."]
    if chain is None:
        return [f"The run has not reached the posterior: it is at beta = {state.beta:.3g}."]
    if chain.ess is None:
        return ["There are too few draws at the posterior to check them."]
    if chain.ess.min() >= goal(state):
        return chain.doubts
    shortfall = f"The smallest effective sample size is {chain.ess.min():.0f} of {goal(state):.0f}."
    if _out_of_patience(state):
        shortfall += (
            f" After {chain.steps} steps the particles are hardly mixing: the posterior may have "
            "separate modes or a narrow neck. Use more particles, or reparameterize the model."
        )
    return [shortfall, *chain.doubts]


def _out_of_patience(state: State) -> bool:
    chain = state.chain
    return chain is not None and chain.steps >= _PATIENCE + 100 * goal(state) / len(state.particles)


def finished(state: State) -> bool:
    if state.halted or state.stage == "uncorrected":
        return True
    if state.stage == "posterior" and not state.n_effective:
        return True
    return state.chain is not None and (not doubts(state) or _out_of_patience(state))
