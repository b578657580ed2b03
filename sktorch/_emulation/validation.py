"""What fresh calls say of one fit, and what to do about it. The checks are the same at every size.

Most rest on the importance weight w, the true likelihood over the emulated one, at draws of the
emulated posterior. By Cauchy-Schwarz, no mean is off by more than sd(w) / mean(w) posterior sd.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np
from scipy import special

from sktorch._emulation.calls import EXPLORE, TEST, Evaluations
from sktorch._numerics.chains import standardized
from sktorch._numerics.weights import normalized
from sktorch._types import Array

MIN_TESTS = 24  # fewer calls say too little of the spread of w
USABLE = 0.3  # the least share of a set of weights that must count
WEIGHABLE = 0.75  # a bound on the bias, within which weights waste few calls
USABLE_ERROR = 2.5  # nats, within which the emulated density counts as the posterior
SPURIOUS = 8.0  # nats of log w, by which no real mode is too high
_CONFIDENCE = 0.95
_UNSURE_SHARE = 0.02  # of a variance
_PATIENCE = 5  # rounds, for a nonlinear learner
_RECENT = 3  # rounds, at least, over which its pace is measured
_FEWEST_LINEAR = 960  # calls; until then the slopes gain, though the RMSE no longer shows it


@dataclass(frozen=True, eq=False)
class Validation:
    """Of one fit, over all the calls that it chose."""

    fit_id: int
    log_weights: Array  #: at its tests; -inf where the model failed
    tail_error: float = 0.0  #: the share of a variance that errors in the tails put in question
    failure_bound: float = 0.0  #: on the bias from draws at which the model may fail
    is_truncated: bool = False  #: whether a tail ends where the fit is unsure
    rmse: float = np.inf  #: of the predictions at the latest calls, in units of the noise
    calibration: float = np.inf  #: their errors, over what the fit allowed for
    is_linear: bool = False
    n_calls: int = 0  #: of the run so far
    misfit: float = np.nan  #: the mean square of the best call's residuals, in fixed units
    is_outdated: bool = False  #: whether late calls point to mass that the fit lacks

    @property
    def log_weight_sd(self) -> float:
        """The error in the log density, in nats."""
        return robust_sd(self.log_weights)

    @property
    def bias_bound(self) -> float:
        """95% bound on any mean's shift, in posterior sd; inf if a check fails."""
        return self.bound_with(weight_spread_limit(self.log_weights))

    def bound_with(self, weight_spread: float) -> float:
        """The bound on the bias, if this is sd(w) / mean(w)."""
        # A plateau that the emulator has invented has low weights, but no spread in them.
        if self.is_truncated or self.is_outdated or not np.median(self.log_weights) > -SPURIOUS:
            return np.inf
        return max(weight_spread, self.log_weight_sd, self.failure_bound)


def weight_checks(made: Sequence[Evaluations], population: Array) -> tuple[Array, float]:
    """The tests' log weights and the tail error, from the calls ``made`` for one fit."""
    log_weights = np.concatenate([one.log_weights for one in made])
    roles = np.concatenate([one.requests.roles for one in made])
    tests = log_weights[roles == TEST]
    explored = [one.where(one.requests.roles == EXPLORE) for one in made]
    if EXPLORE not in roles:
        return tests, 0.0
    points = np.vstack([one.calls.points for one in explored])
    log_shares = np.concatenate([one.requests.log_shares for one in explored])
    excess = log_weights[roles == EXPLORE] - np.median(tests)
    return tests, tail_error(population, points, log_shares, excess)


class Decision(Enum):
    """What follows a round of learning."""

    ACCEPT = auto()  #: the fit has passed
    TEST = auto()  #: keep the fit, which only needs more tests to pass
    LEARN = auto()  #: fit again
    STALL = auto()  #: further fits would be no better


def decide(validations: Sequence[Validation], tolerance: float, is_full: bool = False) -> Decision:
    """From those of the fits since progress last began, the present one last.

    A ``tolerance`` of 0 asks for exact samples. ``is_full`` says that no more calls can be learned.
    """
    latest = validations[-1]
    goal = tolerance or WEIGHABLE
    # Exact samples have weights with which to mend a tail.
    if latest.tail_error < min(tolerance or 0.5, 0.5) / 2:
        if latest.bias_bound < goal:
            return Decision.ACCEPT
        # Testing on beyond that number, until the bound happened to pass, would void its 95%.
        has_too_few = len(latest.log_weights) < MIN_TESTS
        if has_too_few and latest.bound_with(_expected_limit(latest.log_weights)) < goal:
            return Decision.TEST
    is_young = latest.is_linear and latest.n_calls < _FEWEST_LINEAR
    can_gain = not is_full and (is_young or is_improving(validations))
    return Decision.LEARN if can_gain else Decision.STALL


def is_improving(validations: Sequence[Validation]) -> bool:
    """Whether further calls are likely to lessen the error.

    A nonlinear learner's must have fallen by a fifth within the last few rounds. The linear one's
    falls only as a power of the calls, so doubling them must have taken a twentieth off its RMSE.
    """
    if validations and validations[-1].is_linear:
        calls = np.array([one.n_calls for one in validations])
        squares = np.square([one.rmse for one in validations])
        now = squares[calls > 0.75 * calls[-1]]
        before = squares[calls <= calls[-1] / 2][-3:]
        return not len(before) or bool(np.mean(now) < 0.95**2 * np.mean(before))
    errors = [one.log_weight_sd for one in validations]
    return len(errors) <= _PATIENCE or min(errors[-_PATIENCE:]) < 0.8 * min(errors[:-_PATIENCE])


def cost_to_settle(validations: Sequence[Validation]) -> tuple[float, float]:
    """The further calls and rounds until the error is usable, at the pace of the later rounds.

    The error is mostly that of a misfit which is still far too large. So its log should fall as
    that of the best call's misfit has, though no less than 1 counts as the gain. With too few
    rounds to tell, both are 0.
    """
    rounds = max(len(validations) // 2, _RECENT)
    if len(validations) <= rounds:
        return 0.0, 0.0
    then = validations[-1 - rounds]
    now = validations[-1]
    error = min(one.log_weight_sd for one in validations[-rounds:])
    gain = np.fmax(np.log(then.misfit) - np.log(now.misfit), 1)
    times = float(np.log(max(error / USABLE_ERROR, 1)) / gain)
    return times * (now.n_calls - then.n_calls), times * rounds


def robust_sd(log_weights: Array) -> float:
    """Half the range of their central 68%, which outliers do not set. inf for too few."""
    finite = log_weights[np.isfinite(log_weights)]
    if len(finite) < 4:
        return np.inf
    return float(np.diff(np.quantile(finite, [0.16, 0.84]))[0] / 2)


def expected_acceptance(log_weights: Array) -> float:
    """Of a Metropolis test against the model, in equilibrium: E min(w, w') / E w."""
    n = len(log_weights)
    if n < 2 or not np.isfinite(log_weights).any():
        return 0.0
    weights = np.sort(normalized(log_weights))
    return float(2 * weights @ np.arange(n)[::-1] / (n - 1))


def weight_spread_limit(log_weights: Array) -> float:
    """An upper confidence limit on sd(w) / mean(w). inf for too few tests.

    It is the larger of the Gaussian limit and one that allows for heavier tails.
    """
    n = len(log_weights)
    if n < MIN_TESTS or not np.isfinite(log_weights).any():
        return np.inf
    squares = (n * normalized(log_weights) - 1) ** 2
    gaussian = squares.sum() / special.chdtri(n - 1, _CONFIDENCE)
    heavy = squares.sum() / (n - 1) + special.stdtrit(n - 1, _CONFIDENCE) * squares.std() / n**0.5
    return float(np.sqrt(max(gaussian, heavy)))


def _expected_limit(log_weights: Array) -> float:
    """What that limit would be, if enough tests were like these."""
    return weight_spread_limit(np.resize(log_weights, MIN_TESTS))


def tail_error(population: Array, points: Array, log_shares: Array, excess: Array) -> float:
    """The largest share of a parameter's variance that errors at ``points`` put in question.

    Each stands for exp(``log_shares``) of the emulated mass, and for exp(``excess``) times that of
    the true one.
    """
    scores = (points - population.mean(axis=0)) / (population.std(axis=0) + 1e-300)
    missed = np.exp(np.minimum(log_shares + excess, 0)) - np.exp(log_shares)
    return float(np.nan_to_num(np.abs(missed @ (scores**2 - 1)), nan=np.inf).max())


def is_truncated(draws: Array, errors: Array, weights: Array | None = None) -> bool:
    """Whether the ``draws`` (n, d) with far larger ``errors`` than most hold part of a variance.

    An error of a nat mostly lowers the fit, so it cuts a tail short, and far more may lie beyond.
    """
    weights = np.ones(len(draws)) if weights is None else weights
    typical = np.median(errors[weights >= np.median(weights)])
    unsure = weights * (errors > max(1, 3 * typical))
    return bool(np.max(unsure @ standardized(draws, weights) ** 2) > _UNSURE_SHARE * weights.sum())
