"""Whether a model has changed, by repeating a call: on resuming, for ``reuse``, and to predict."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sktorch._problem.data import datum_name
from sktorch._problem.problem import Problem
from sktorch._types import Array

AGREEMENT = 0.02  # of an output's scale; a smaller difference is put down to rounding
HOW_TO_DECLARE = (
    "Give Likelihood(..., stochastic=True) if the data are one more run of it, or "
    'stochastic="mean" if they measure its average. Fixing its seed would give a confident answer '
    "that depends on the seed."
)
_REPEATS = 4  # at most, to tell a changed model from a stochastic one
_SCATTERS = 30  # of those repeats; chance goes so far about once in ten thousand times


@dataclass(frozen=True)
class Change:
    """The output that has moved furthest."""

    column: int
    before: float
    now: float

    def describe(self, problem: Problem, values: Array) -> str:
        """For a ``column`` among the observed data, at a call with these ``values`` (d,)."""
        what = "the log-likelihood"
        if problem.data is not None:
            what = datum_name(problem.sets, problem.columns[self.column])
        point = problem.model.describe(values)
        return f"for {what} it now gives {self.now:.8g}, not {self.before:.8g}, at {point}"


@np.errstate(all="ignore")
def find_change(before: Array, now: Array, scale: Array, rounding: float = 1e-9) -> Change | None:
    """Compare one call's outputs (m,) with its repeat's. None if they agree.

    ``scale`` is the difference that would matter, such as the noise. ``rounding`` is the relative
    error with which the earlier outputs were kept.
    """
    allowed = AGREEMENT * scale + rounding * np.abs(before)
    same = (np.abs(now - before) <= allowed) | (now == before) | (np.isnan(now) & np.isnan(before))
    if same.all():
        return None
    distances = np.nan_to_num(np.abs(now - before) / allowed, nan=np.inf)
    k = int(np.where(same, 0, distances).argmax())
    return Change(k, float(before[k]), float(now[k]))


@np.errstate(all="ignore")
def lasting_change(before: Array, repeat: Callable[[], Array], scale: Array) -> Change | None:
    """As ``find_change``, but calling ``repeat`` again to see if the model is merely stochastic."""
    is_compared = np.isfinite(before) & (scale > 0)
    shifts = []
    for _ in range(_REPEATS):
        now = repeat()
        if (change := find_change(before, now, scale)) is None:
            return None
        if np.isfinite(shift := ((now - before) / scale)[is_compared]).all():
            shifts.append(shift)
        if len(shifts) > 1:
            mean_square = np.sum(np.mean(shifts, axis=0) ** 2)
            if mean_square < _SCATTERS**2 * np.var(shifts, axis=0).sum():
                return None
    return change
