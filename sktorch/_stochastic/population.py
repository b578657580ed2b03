"""Sampling a learned likelihood, which is cheap but has no gradient. This calls no model."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from sktorch._heartbeat import heartbeat
from sktorch._numerics.mixture import Mixture, find_clusters, fit_patches
from sktorch._numerics.weights import next_beta, systematic
from sktorch._problem.space import Frame, Space
from sktorch._types import Array, Rng

_KEPT = 0.4  # of the effective size, from one level to the next
_MOST_LEVELS = 30
_STEPS = 4  # at each level


@dataclass(frozen=True, eq=False)
class Target:
    """The prior, times a learned likelihood."""

    space: Space
    frame: Frame
    log_likelihood: Callable[[Array], Array]  #: at points (n, d)

    def terms(self, points: Array) -> Array:
        """The log prior and the log-likelihood, (2, n)."""
        log_prior = self.space.log_prior(points, self.frame)
        log_likelihood = np.full(len(points), -1e300)
        if (inside := np.isfinite(log_prior)).any():
            found = self.log_likelihood(self.space.snapped(points[inside]))
            log_likelihood[inside] = np.nan_to_num(found, nan=-1e300, neginf=-1e300)
        return np.array([log_prior, log_likelihood])


def _proposal(points: Array) -> Mixture:
    """Patches of each cluster, so that jumps follow a curve and weigh the modes."""
    parts = [(len(own), fit_patches(own)) for own in find_clusters(points[None])]
    weights = np.concatenate([size * mixture.weights for size, mixture in parts])
    return Mixture(weights / weights.sum(), [one for _, own in parts for one in own.components])


def moved(target: Target, points: Array, steps: int, rng: Rng, every: int = 0) -> Array:
    """After so many steps, each a jump and a move by differential evolution, (n, d).

    With ``every``, the states after every so many steps instead, (steps / every, n, d).
    """
    n, dim = points.shape
    mixture = _proposal(points)
    anchors = points
    terms = target.terms(points)
    kept = []
    for step in range(1, steps + 1):
        heartbeat()
        for is_jump in True, False:
            if is_jump:
                new = mixture.draw(n, rng)
                log_ratios = mixture.log_density(points) - mixture.log_density(new)
            else:
                apart = anchors[rng.permutation(n)] - anchors[rng.permutation(n)]
                sizes = np.exp(rng.uniform(-2, 0.7, (n, 1))) / np.sqrt(dim)
                new = points + sizes * apart + 1e-6 * rng.standard_normal((n, dim))
                log_ratios = np.zeros(n)
            proposed = target.terms(new)
            log_ratios += np.sum(proposed - terms, axis=0)
            accept = log_ratios > -rng.exponential(size=n)
            points = np.where(accept[:, None], new, points)
            terms = np.where(accept, proposed, terms)
        kept += [points] if every and not step % every else []
    return np.array(kept) if every else points


def _tempered(first: Target | None, second: Target, beta: float) -> Target:
    """On the way from one likelihood to another. None stands for the prior alone."""
    if beta == 1:
        return second

    def log_likelihood(points: Array) -> Array:
        found = beta * second.log_likelihood(points)
        return found if first is None else found + (1 - beta) * first.log_likelihood(points)

    return replace(second, log_likelihood=log_likelihood)


def bridged(
    first: Target | None, second: Target, points: Array, rng: Rng, beta: float = 0.0
) -> Array:
    """By sequential Monte Carlo, from ``points`` (n, d) that are ``beta`` of the way there."""
    for level in range(_MOST_LEVELS):
        ratios = second.terms(points)[1] - (0 if first is None else first.terms(points)[1])
        last = beta
        beta = next_beta(ratios, beta, _KEPT) if level + 1 < _MOST_LEVELS else 1.0
        points = points[systematic((beta - last) * ratios, rng)]
        points = moved(_tempered(first, second, beta), points, _STEPS, rng)
        if beta == 1:
            break
    return points


def followed(target: Target, points: Array, rng: Rng) -> Array:
    """From draws of the prior or the population of an earlier fit, which may lie some way off."""
    log_likelihood = target.terms(points)[1]
    # At this temperature the population would fall about as far short of the best as it does.
    fall = np.quantile(log_likelihood, 0.98) - np.median(log_likelihood)
    beta = min(1.0, points.shape[1] / (2 * fall + 1e-300))
    return bridged(
        None, target, moved(_tempered(None, target, beta), points, _STEPS, rng), rng, beta
    )
