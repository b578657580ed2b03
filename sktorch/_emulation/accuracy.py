"""What to do next, given how wrong the emulator was on a batch that it had not seen.

All of it rests on log w, the true log density minus the emulated one at the emulator's own draws.
"""

import numpy as np
from scipy import special

from sktorch._numerics.chains import standardized
from sktorch._numerics.weights import normalized
from sktorch._types import Array

USABLE = 0.3  # the least share of a set of weights that must count
WEIGHABLE = 0.75  # a bound on the bias, within which weights waste few calls
USABLE_ERROR = 2.5  # nats, within which the emulated density counts as the posterior
INVENTED = 8.0  # nats of log w, by which no real mode is too high
_PATIENCE = 5  # rounds
_CONFIDENCE = 0.95
_FRINGE = 0.02  # of a variance
MIN_TESTS = 24  # fewer calls say too little of the spread of w


def error(log_weights: Array) -> float:
    """The spread of log w, measured so that outliers do not set it."""
    finite = log_weights[np.isfinite(log_weights)]
    if len(finite) < 4:
        return np.inf
    return float(np.diff(np.quantile(finite, [0.16, 0.84]))[0] / 2)


def expected_acceptance(log_weights: Array) -> float:
    """Of the exact test, once the chain is in equilibrium: E min(w, w') / E w."""
    if not np.isfinite(log_weights).any():
        return 0.0
    weights, n = np.sort(normalized(log_weights)), len(log_weights)
    return float(2 * weights @ np.arange(n)[::-1] / (n - 1))


def bias_bound(log_weights: Array) -> float:
    """An upper confidence limit on sd(w) / mean(w).

    By Cauchy-Schwarz, that ratio bounds the shift of any mean, in standard deviations. The limit is
    the larger of the Gaussian one and one that allows for heavier tails.
    """
    n = len(log_weights)
    if n < MIN_TESTS or not np.isfinite(log_weights).any():
        return np.inf
    squares = (n * normalized(log_weights) - 1) ** 2
    gaussian = squares.sum() / special.chdtri(n - 1, _CONFIDENCE)
    heavy = squares.sum() / (n - 1) + special.stdtrit(n - 1, _CONFIDENCE) * squares.std() / n**0.5
    return float(np.sqrt(max(gaussian, heavy)))


def is_improving(errors: list[float]) -> bool:
    return len(errors) <= _PATIENCE or min(errors[-_PATIENCE:]) < 0.8 * min(errors[:-_PATIENCE])


def tail_error(population: Array, points: Array, shares: Array, excess: Array) -> float:
    """The largest share of a parameter's variance that errors at ``points`` put in doubt.

    Each stands for exp(``shares``) of the emulated mass, and for exp(``excess``) times that of the
    true one.
    """
    scores = (points - population.mean(axis=0)) / (population.std(axis=0) + 1e-300)
    missed = np.exp(np.minimum(shares + excess, 0)) - np.exp(shares)
    return float(np.nan_to_num(np.abs(missed @ (scores**2 - 1)), nan=np.inf).max())


def ends_in_doubt(points: Array, errors: Array) -> bool:
    """Whether draws that are far less sure than most hold a part of some parameter's variance.

    An error of a nat mostly lowers the fit, so it cuts a tail short, and far more may lie beyond.
    """
    unsure = errors > max(1, 3 * np.median(errors))
    return bool(np.max(unsure @ standardized(points) ** 2) > _FRINGE * len(points))


def tail_allowance(tolerance: float) -> float:
    """The share of a variance that may be in doubt. Exact samples have weights to mend it."""
    return min(tolerance or 0.5, 0.5) / 2
