"""What to do next, given how wrong the emulator was on a batch that it had not seen.

All of it rests on log w, the true log density minus the emulated one at the emulator's own draws.
"""

import numpy as np

from sktorch._numerics.weights import normalized
from sktorch._types import Array

USABLE = 0.3  # the least acceptance at which delayed acceptance is reliable
TRUSTED_ERROR = 1.2  # the most at which the emulator's draws can seed the ordinary kernel
_EXCELLENT = 0.9
_PATIENCE = 5  # rounds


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


def levels_per_round(last_error: float) -> int:
    """A good emulator can be followed far from its data, and a poor one needs new data soon."""
    return int(np.clip(np.round(6 / np.sqrt(last_error + 0.1)), 3, 12))


def _calls_to_finish(acceptance: float, n_effective: float) -> float:
    """With the burn-in, and allowing for the few large weights that hold particles longest."""
    return 1.5 * n_effective * (2 - acceptance) / max(acceptance, 1e-3) ** 1.5


def should_freeze(acceptances: list[float], n_effective: float, batch: int) -> bool:
    """Whether another round of learning would cost more calls than it saves."""
    latest = acceptances[-1]
    if latest < USABLE or latest >= _EXCELLENT:
        return latest >= _EXCELLENT
    cost = _calls_to_finish(latest, n_effective)
    hoped = cost - _calls_to_finish(latest + 0.2 * (1 - latest), n_effective)
    if hoped < batch:
        return True
    earlier = np.mean(acceptances[-5:-3]) if len(acceptances) >= 5 else 0.0
    recent = _calls_to_finish(float(np.mean(acceptances[-2:])), n_effective)
    return _calls_to_finish(float(earlier), n_effective) - recent < 3 * batch


def has_stalled(errors: list[float], acceptances: list[float]) -> bool:
    """Whether an emulator that is not usable has stopped getting better."""
    if len(errors) <= _PATIENCE or max(acceptances[-2:]) >= USABLE:
        return False
    return not min(errors[-_PATIENCE:]) < 0.85 * min(errors[:-_PATIENCE])
