"""Where the model works, as a probability learned from the calls so far.

A model fails where any one of a few conditions is broken, and each mostly involves a few
parameters. So the chance that it works is π Π_j σ(w_j·x + b_j): soft half-spaces with sparse w, of
which several can follow a curved edge, times a constant for random failures. An edge is
only flat nearby, so a remote call counts as if it were nearer to it.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize, special

from sktorch._emulation.calls import Evaluations
from sktorch._heartbeat import heartbeat
from sktorch._numerics.multivariate_t import fit_gaussian
from sktorch._problem.blocks import Group
from sktorch._types import Array, Rng

_MAX_PLANES = 8
_SPARSITY = 0.3  # nats for each e-fold of a slope
_DIRECTIONS = 4
_SIMULATED = 4096  # draws of the projections
_SHARPNESS = 25  # the prior width of a slope; a steeper wall would slow the sampler


@dataclass(frozen=True, eq=False)
class Feasibility:
    """The probability that a call works, for K half-spaces."""

    slopes: Array  #: (d, K)
    offsets: Array  #: (K,)
    log_base_rate: float  #: log π

    def log_probability(self, points: Array) -> Array:
        """At ``points`` (n, d), (n,)."""
        planes = special.log_expit(points @ self.slopes + self.offsets)
        return planes.sum(axis=1) + self.log_base_rate

    def gradient(self, points: Array) -> Array:
        """Of that, (n, d)."""
        return special.expit(-points @ self.slopes - self.offsets) @ self.slopes.T

    def softened(self, factor: float) -> "Feasibility":
        """With each edge ``factor`` times as steep."""
        return replace(self, slopes=factor * self.slopes, offsets=factor * self.offsets)


@dataclass(frozen=True, eq=False)
class ProjectedFeasibility:
    """With more parameters than calls, it is learned along a few directions."""

    directions: Array  #: (p, d)
    model: Feasibility  #: of the projections
    log_mean: float  #: of the probability, over the posterior that knows nothing of failures
    log_mean_error: float
    bound: float  #: as ``failure_bound`` gives it

    def log_probability(self, points: Array) -> Array:
        """At ``points`` (n, d), (n,)."""
        return self.model.log_probability(points @ self.directions.T)


def failure_bound(at_draws: Array, least: float, weights: Array | None = None) -> float:
    """On the bias from failures, given the log probability that the model works ``at_draws`` (n,).

    A few tests can miss an edge. So draws that are less feasible than the ``least`` of the good
    calls are taken to fail. A failing share p of them shifts no mean by more than about √p sd.
    """
    failing = np.where(at_draws < least, 1, -np.expm1(at_draws))
    return float(np.average(failing, weights=weights) ** 0.5)


def _loss(flat: Array, features: Array, works: Array, mixing: Array) -> tuple[float, Array]:
    """The penalized negative log-likelihood of the outcomes ``works`` (n,), and its gradient.

    ``flat`` is the logit of π, then the planes. ``mixing`` gives their slopes by parameter.
    """
    planes = flat[1:].reshape(features.shape[1], -1)
    latent = features @ planes
    slopes = planes[:-1]
    log_works = special.log_expit(latent).sum(axis=1) + special.log_expit(flat[0]) - 1e-12
    by_log = np.where(works, -1, 1 / np.expm1(np.minimum(-log_works, 700)))
    by_planes = features.T @ (by_log[:, None] * special.expit(-latent))
    along = mixing @ slopes
    by_planes[:-1] += mixing.T @ (_SPARSITY * along / (1 + along**2)) + slopes / _SHARPNESS**2
    loss = -np.where(works, log_works, np.log(-np.expm1(log_works))).sum()
    loss += (_SPARSITY * np.log1p(along**2).sum() + np.sum(slopes**2) / _SHARPNESS**2) / 2
    return float(loss), np.r_[by_log.sum() * special.expit(-flat[0]), by_planes.ravel()]


def fit_feasibility(worked: Array, failed: Array, population: Array, rng: Rng) -> Feasibility:
    """From the points (n, d) that ``worked`` and ``failed``. Each plane must gain a nat."""
    frame = fit_gaussian(population)
    dim = population.shape[1]
    white = frame.whiten(np.vstack([worked, failed]))
    works = np.arange(len(white)) < len(worked)
    whitening = frame.axes / frame.scales
    remoteness = np.sqrt(1 + np.mean(white**2, axis=1, keepdims=True) / 9)
    features = np.c_[white, np.ones(len(white))] / remoteness
    mixing = frame.widths[:, None] * whitening
    flat = np.array([special.logit(works.mean())])
    least = _loss(flat, features, works, mixing)[0]
    for _ in range(_MAX_PLANES):
        heartbeat()
        planes = flat[1:].reshape(dim + 1, -1)
        # A new plane first faces the failures that the others leave unexplained, or one of them.
        left = special.softmax(special.log_expit(features @ planes).sum(axis=1)[~works])
        fits = []
        for failure in left @ features[~works], rng.choice(features[~works], p=left):
            away = (features[works].mean(axis=0) - failure)[:-1]
            first = np.r_[2 * away / (np.linalg.norm(away) + 1e-300), 3]
            start = np.r_[3, np.c_[planes, first].ravel()]
            fits.append(
                optimize.minimize(
                    _loss,
                    start,
                    (features, works, mixing),
                    "L-BFGS-B",
                    True,
                    options={"maxiter": 150},
                )
            )
        best = min(fits, key=lambda fit: fit.fun)
        if not best.fun < least - 1:
            break
        flat = best.x
        least = best.fun
    planes = flat[1:].reshape(dim + 1, -1)
    slopes = whitening @ planes[:-1]
    return Feasibility(slopes, planes[-1] - frame.mean @ slopes, float(special.log_expit(flat[0])))


def telling_directions(
    groups: list[Group], slopes: Array, worked: list[Evaluations], failed: list[Evaluations]
) -> Array:
    """The few directions (p, d) along which the failed calls stand out most from their rounds.

    The candidates are each parameter, each group's sum, and the outputs, with ``slopes`` (k, d). A
    direction that was free to be anything would separate any failures, and predict none.
    """

    def values(group: Group, points: Array) -> Array:
        own = points[:, group.coordinates]
        own = group.root.times(own) if group.root else own
        return np.c_[own, own.sum(axis=1)]

    def candidates(points: Array) -> Array:
        return np.hstack([*(values(group, points) for group in groups), points @ slopes.T])

    sums = 0.0
    squares = 0.0
    count = 0
    for one in failed:
        peers = [good for good in worked if good.requests.fit_ids[0] == one.requests.fit_ids[0]]
        known = candidates(max(peers or worked, key=len).calls.points)
        scores = (candidates(one.calls.points) - known.mean(axis=0)) / (known.std(axis=0) + 1e-300)
        sums += scores.clip(-4, 4).sum(axis=0)
        squares += (scores.clip(-4, 4) ** 2).sum(axis=0)
        count += len(scores)
    # A limit on one side moves the mean, and limits on both sides the spread.
    evidence = np.maximum(np.abs(sums), (squares - count) / 2) / np.sqrt(count)
    directions = []
    for k in np.argsort(-evidence)[:_DIRECTIONS]:
        direction = np.zeros(slopes.shape[1])
        for group in groups:
            size = values(group, direction[None]).shape[1] - 1
            if k <= size:
                unit = 1.0 * ((np.arange(size) == k) | (k == size))[None]
                direction[group.coordinates] = (
                    group.root.transposed(unit) if group.root else unit
                )[0]
                break
            k -= size + 1
        else:
            direction = slopes[k]
        directions.append(direction)
    return np.array(directions)


def projected(
    directions: Array, worked: list[Array], failed: Array, draws: Array, rng: Rng
) -> ProjectedFeasibility:
    """From batches of points (n, d) that ``worked``, and ``draws`` that ignore the failures."""
    at_worked = np.vstack([points @ directions.T for points in worked])
    at_draws = draws @ directions.T
    model = fit_feasibility(at_worked, failed @ directions.T, at_draws, rng)
    # The projections are nearly Gaussian, so many more of them cost nothing.
    covariance = np.atleast_2d(np.cov(at_draws.T))
    simulated = rng.multivariate_normal(at_draws.mean(axis=0), covariance, _SIMULATED, "ignore")
    log_works = model.log_probability(simulated)
    weights = special.softmax(log_works)
    return ProjectedFeasibility(
        directions,
        model,
        float(special.logsumexp(log_works) - np.log(_SIMULATED)),
        float(_SIMULATED * weights.std() / np.sqrt(len(draws))),
        failure_bound(log_works, model.log_probability(at_worked).min(), weights),
    )
