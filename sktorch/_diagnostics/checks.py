"""Whether the draws at the posterior can be trusted."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from sktorch._core.ensemble import Ensemble
from sktorch._diagnostics.chain import MIN_DRAWS, Chain, extended
from sktorch._numerics.chains import (
    drifting,
    effective_size,
    pooled_mean,
    shifting,
    standardized,
    weighted,
)
from sktorch._numerics.mixture import Mixture, find_clusters, fit_mixture
from sktorch._problem.space import Space
from sktorch._types import Array

_STUCK = 0.05  # of the particles; a few may sit out the draws by chance
_NEGLIGIBLE = 0.005  # the weight of a mode
_MOST_FOR_TAILS = 3  # times the draws; no number would do for a tail without a variance
_KURTOSIS = 6.0  # up to this, 500 draws fix a width to 5%
_FAR_BETTER = 30.0  # nats, more than a small volume is likely to make up for
_EVIDENCE_ERROR = 1.0  # nats; ten times what sound runs usually report
_UNDERFLOW = 645.0  # nats; soon after, quantiles and densities run out of floating point
_PATIENCE = 1500  # steps


def stepped(
    chain: Chain,
    particles: Ensemble,
    moved: Array,
    n_effective: int,
    space: Space,
    modes: Mixture | None = None,
) -> Chain:
    """The chain after one more step, checked again if its draws have changed."""
    longer = extended(chain, particles, moved, n_effective)
    return longer if longer.draws is chain.draws else checked(longer, space, modes)


def checked(
    chain: Chain,
    space: Space,
    modes: Mixture | None = None,
    clustering: bool = True,
    weights: Array | None = None,
) -> Chain:
    """With its effective sizes and failed checks brought up to date. Clustering costs d³.

    Any ``weights`` (draws, J) enter the effective sizes and the drift.
    """
    if len(chain.draws) < MIN_DRAWS or chain.steps < chain.min_steps:
        return replace(chain, ess=None, failed_checks=[])
    points = np.stack([draw.points for draw in chain.draws])
    log_likelihood = np.stack([draw.log_likelihood for draw in chain.draws])
    # The far side of an angle is no long tail, though its normal coordinate makes it look like one.
    unwrapped = np.where(space.periodic & space.standard, special.ndtr(points), points)
    centred = standardized(unwrapped, weights)
    # The spread must settle too, and it often does so later than the mean.
    moments = np.concatenate([centred, np.abs(centred)], axis=2)
    ess = effective_size(moments, weights).reshape(2, -1).min(axis=0)
    ess = np.clip(_of_variances(centred, weights), ess / _MOST_FOR_TAILS, ess)
    labels = [
        *space.coordinate_names,
        *(f"the spread of {name}" for name in space.coordinate_names),
    ]
    # A slow change shared by all parameters shows in these sums long before it does in any one.
    overall = np.stack([log_likelihood, np.abs(centred).mean(axis=2)], axis=2)
    if weights is None:
        moving = np.flatnonzero(np.r_[drifting(moments), drifting(overall)])
    else:  # the light draws are in the tails, where a variance shows them best
        terms = np.dstack([centred, (centred**2 - 1) / 2, standardized(overall, weights)])
        moving = np.flatnonzero(shifting(weighted(terms, weights)))
    labels += ["the likelihood", "its overall spread"]
    failed_checks = []
    if moving.size:
        failed_checks.append(
            f"The samples are still drifting, in {labels[moving[0]]}, so they may be off. "
            "Run on with a larger n_effective."
        )
    if (stuck := np.mean(chain.last_moved < chain.kept_steps[0])) > _STUCK:
        failed_checks.append(
            f"{stuck:.0%} of the particles are stuck, so the samples may be off. Raise "
            "n_particles, and check that the model is deterministic and the noise level is not too "
            "small."
        )
    # A normal prior has no end, so its share of the density does not count.
    depth = chain.draws[-1].log_prior + 0.5 * np.sum(points[-1][:, space.gaussian] ** 2, axis=1)
    if depth.min() < -_UNDERFLOW - 2 * space.dim:
        far = np.argmax(np.abs(points[-1, depth.argmin()]) * ~space.gaussian)
        failed_checks.append(f"The data push {labels[far]} to the far end of its prior. Widen it.")
    if (shares := space.unsound(points[-1])).max() > _NEGLIGIBLE:
        failed_checks.append(
            f"The data push {labels[shares.argmax()]} so far into its prior's tail that SciPy's "
            "quantiles are wrong there. Widen it."
        )
    needed = chain.mixing * points.shape[1]
    if (
        clustering
        and not failed_checks
        and ess.min() >= needed > _effective_size_of_modes(points, modes, weights)
    ):
        failed_checks.append(
            "The particles seldom cross between separate modes, so the weights of those may "
            "be wrong. Raise n_particles, or use a prior that leaves only one mode."
        )
    return replace(chain, ess=ess, failed_checks=failed_checks)


def _of_variances(centred: Array, weights: Array | None) -> Array:
    """Effective sizes as far as the widths go, which a heavy tail makes harder to pin down."""
    kurtosis = np.maximum(pooled_mean(centred**4, weights), _KURTOSIS)
    return effective_size(centred**2, weights) * (_KURTOSIS - 1) / (kurtosis - 1)


def _effective_size_of_modes(points: Array, modes: Mixture | None, weights: Array | None) -> float:
    """Of which mode a draw is in. Mixing within the modes hides this in any one parameter."""
    if modes is None or len(modes.weights) == 1:
        if len(find_clusters(points)) == 1:
            return np.inf
        modes = fit_mixture(points)
    labels = modes.labels(points.reshape(-1, points.shape[2]))
    membership = labels.reshape(*points.shape[:2], 1) == np.unique(labels)
    shares = pooled_mean(membership, weights)
    membership = membership[:, :, shares > _NEGLIGIBLE].astype(float)
    if shifting(weighted(standardized(membership, weights), weights)).any():
        return 0.0
    return float(effective_size(membership, weights).min())


def goal(chain: Chain, n_effective: int) -> float:
    """The effective sample size that every parameter must reach."""
    return max(n_effective, chain.mixing * len(chain.last_moved))


def failed(chain: Chain, n_effective: int, names: Sequence[str] = ()) -> list[str]:
    """Every reason not to call the chain converged."""
    if chain.ess is None:
        return ["There are too few draws at the posterior to check them. Let the run go on."]
    found, needed = chain.ess.min(), goal(chain, n_effective)
    if found >= needed:
        return chain.failed_checks
    shortfall = f"The smallest effective sample size is {found:.0f} of {needed:.0f}"
    shortfall += f", for {names[int(chain.ess.argmin())]}." if names else "."
    if out_of_patience(chain, n_effective):
        shortfall += (
            f" After {chain.steps} steps the particles are hardly mixing: the posterior may have "
            "separate modes or a narrow neck. Raise n_particles, or reparameterize the model."
        )
    else:
        shortfall += " Until it is reached, the estimates are rougher than you asked for."
    return [shortfall, *chain.failed_checks]


def out_of_patience(chain: Chain, n_effective: int) -> bool:
    n_chains = max(len(chain.last_moved), 1)
    return chain.steps >= _PATIENCE + 100 * goal(chain, n_effective) / n_chains


def left_behind(chain: Chain, best_log_likelihood: float) -> list[str]:
    """Fail samples that all fit far worse than one of the model's own calls did."""
    gap = best_log_likelihood - max(draw.log_likelihood.max() for draw in chain.draws)
    if not gap > _FAR_BETTER + 2 * chain.draws[-1].values.shape[1]:
        return []
    return [
        f"One call had a log-likelihood {gap:.0f} above any sample's, so they are likely in the "
        "wrong mode. Narrow the prior around result.best, or give that as start."
    ]


def unsettled_evidence(error: float) -> list[str]:
    """Its two estimators part ways where mass lies that the samples have only begun to reach."""
    if not error > _EVIDENCE_ERROR:
        return []
    return [
        f"The log evidence is uncertain by {error:.2g}, so a mode or a tail may have the wrong "
        "weight. Run on with a larger n_effective, or give result.best as start."
    ]
