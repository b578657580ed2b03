"""PEtab's priors, as distributions on each parameter's own scale, cut at its bounds."""

from typing import Any

import numpy as np
from scipy import stats

from sktorch._errors import ArgumentError
from sktorch._types import Array

#: To each scale, and back from it; the way back takes tensors too.
SCALES: dict[str, tuple[Any, Any]] = {
    "lin": (np.positive, lambda x: x),
    "log": (np.log, lambda x: np.e**x),
    "log10": (np.log10, lambda x: 10.0**x),
}
_FAMILIES = {"uniform": stats.uniform, "normal": stats.norm, "laplace": stats.laplace}


def log_slope(scale: str, linear: Array) -> Array:
    """Of a value on ``scale``, by its ``linear`` value."""
    return 0.0 * linear if scale == "lin" else np.log(SCALES[scale][0](np.e) / linear)


class Cut:
    """``base`` on one scale, cut at ``bounds`` and seen on another."""

    def __init__(self, base: Any, own: str, seen: str, bounds: Array) -> None:
        self._base, self._own, self._seen = base, own, seen
        with np.errstate(all="ignore"):
            ends = np.nan_to_num(SCALES[own][0](bounds), nan=-np.inf, posinf=np.inf, neginf=-np.inf)
        self._ends = np.clip(ends, *base.support())
        self._below, self._above = base.cdf(self._ends), base.sf(self._ends)
        self.mass = max(np.ptp(self._below), np.ptp(self._above))

    def _shown(self, x: Array) -> Array:
        return SCALES[self._seen][0](SCALES[self._own][1](x)) if self._own != self._seen else x

    def _quantile(self, below: Array, above: Array) -> Array:
        x = np.where(below < above, self._base.ppf(below), self._base.isf(above))
        return self._shown(np.clip(x, *self._ends))

    def ppf(self, q: Any) -> Array:
        return self._quantile(self._below[0] + q * self.mass, self._above[0] - q * self.mass)

    def isf(self, q: Any) -> Array:
        return self._quantile(self._below[1] - q * self.mass, self._above[1] + q * self.mass)

    def _unshown(self, x: Array) -> Array:
        return SCALES[self._own][0](SCALES[self._seen][1](x)) if self._own != self._seen else x

    def cdf(self, x: Array) -> Array:
        return np.clip((self._base.cdf(self._unshown(x)) - self._below[0]) / self.mass, 0, 1)

    def sf(self, x: Array) -> Array:
        return np.clip((self._base.sf(self._unshown(x)) - self._above[1]) / self.mass, 0, 1)

    def logpdf(self, x: Array) -> Array:
        linear = SCALES[self._seen][1](x)
        stretch = log_slope(self._own, linear) - log_slope(self._seen, linear)
        return self._base.logpdf(self._unshown(x)) - np.log(self.mass) + stretch

    def median(self) -> Array:
        return self.ppf(0.5)

    def support(self) -> Array:
        return self._shown(self._ends)


def statement(row: Any) -> str:
    kind, given = row.get("objectivePriorType"), row.get("objectivePriorParameters")
    scale, bounds = row["parameterScale"], f"from {row['lowerBound']:g} to {row['upperBound']:g}"
    if isinstance(given, str) and given:
        return f"{kind if isinstance(kind, str) else 'parameterScaleUniform'}({given}) {bounds}"
    return f"{'uniform' if scale == 'lin' or kind == 'uniform' else 'log-uniform'} {bounds}"


def distribution(name: str, row: Any) -> Any:
    """From one row of the parameter table."""
    scale, bounds = row["parameterScale"], np.array([row["lowerBound"], row["upperBound"]], float)
    kind, given = row.get("objectivePriorType"), row.get("objectivePriorParameters")
    kind = kind if isinstance(kind, str) and kind else "parameterScaleUniform"
    if not (isinstance(given, str) and given):
        low, high = SCALES[scale][0](bounds)
        if not np.isfinite(high - low) or kind not in ("parameterScaleUniform", "uniform"):
            raise ArgumentError(f"{name} needs finite bounds, or objectivePriorParameters.")
        if kind == "parameterScaleUniform":
            return stats.uniform(low, high - low)
        given = ";".join(map(repr, bounds.tolist()))
    own = scale if kind.startswith("parameterScale") else "log" if kind.startswith("log") else "lin"
    family = kind.removeprefix("parameterScale").removeprefix("log").lower()
    if family not in _FAMILIES:
        raise ArgumentError(f"The objectivePriorType {kind!r} of {name} is not supported.")
    first, second = map(float, given.split(";"))
    base = _FAMILIES[family](first, second - first if family == "uniform" else second)
    cut = Cut(base, own, scale, bounds)
    if not cut.mass > 0:
        raise ArgumentError(f"The prior of {name} has no mass between its bounds.")
    return cut
