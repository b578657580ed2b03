"""Which parameters a forecast's uncertainty rests on, and which measurement would lessen it."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sktorch._core.record import Record
from sktorch._errors import ArgumentError, ArgumentTypeError, UnknownNameError
from sktorch._numerics import explained
from sktorch._problem import layout
from sktorch._results import measurements
from sktorch._results.curves import Curves
from sktorch._results.summary import listed
from sktorch._types import Array

_FLOATS = 2e7  # of the samples that are regressed; beyond it only some are used
_FEWEST = 8  # samples
_LISTED = 30  # names, in an error
NO_CANDIDATES = (
    "No datum is missing, so there is none whose worth could be found. Have the model predict what "
    "you might measure, and mark it as NaN in the data, or for PEST give it zero weight."
)


@dataclass(frozen=True, eq=False)
class Shares:
    """Of a target's posterior variance, each from 0 to 1."""

    names: list[str]
    values: Array  #: (k,)
    limits: Array  #: (k,), the most that chance correlations in the samples would give

    @property
    def is_chance(self) -> Array:
        """Whether each is within that error, (k,)."""
        return ~(self.values > self.limits)

    def largest(self, n: int) -> "Shares":
        """The first ``n`` by size, of those that are known."""
        rows = np.argsort(-self.values)[: min(n, np.isfinite(self.values).sum())]
        return Shares([self.names[k] for k in rows], self.values[rows], self.limits[rows])


class Analysis:
    """Of one record's samples. ``drawing`` is the user's noise function, if that is at hand."""

    def __init__(self, record: Record, drawing: measurements.Drawing | None = None) -> None:
        self._record = record
        self._drawing = drawing
        self._description = record.description

    @cached_property
    def _predictions(self) -> Array:
        return self._record.predictions

    @cached_property
    def _data_names(self) -> list[str]:
        return [name for name, _ in Curves.of(self._record).names()]

    @cached_property
    def _derived(self) -> dict[str, Array]:
        """Each (n,), by its label."""
        arrays = self._record.derived.values()
        columns = [column for one in arrays for column in one.reshape(len(one), -1).T]
        return dict(zip(layout.labels(self._description.derived), columns, strict=True))

    @property
    def forecasts(self) -> list[str]:
        """The targets that the user has named: PEST's forecasts, and single derived quantities."""
        named = [self._data_names[k] for k in self._description.captions.forecasts]
        return named + [name for name, shape in self._description.derived.items() if not shape]

    def target(self, target: Any) -> Array:
        """Its value at each sample, (n,), from a name or from those values."""
        n = len(self._record.samples)
        values = self._named(target) if isinstance(target, str) else _as_values(target)
        if values.shape not in ((n,), (n, 1)):
            raise ArgumentError(
                f"A target needs one value for each of the {n:,} samples, got the shape "
                f"{values.shape}. Take one column, as in result.predictions[:, -1]."
            )
        finite = values[np.isfinite(values)]
        if len(finite) < _FEWEST or not np.ptp(finite):
            raise ArgumentError("The target does not vary over the samples, or is not finite.")
        return values.ravel()

    def _named(self, name: str) -> Array:
        description = self._description
        for names in description.names, description.labels:
            if name in names:
                return description.unwrapped(self._record.samples)[:, names.index(name)]
        others = self._derived | self._record.scales
        if name in others:
            return others[name]
        if name in self._data_names:
            return self._predictions[:, self._data_names.index(name)]
        shapes = description.derived | description.parameters
        known = [
            f"{own}[0] to {own}[{math.prod(shape) - 1}]" if len(shape) == 1 else own
            for own, shape in shapes.items()
        ]
        kind = "is a block, so name one of its entries" if name in shapes else "is no target"
        data = f", and the data's {listed(self._data_names, 3)}" * bool(self._data_names)
        raise UnknownNameError(f"{name!r} {kind}. There are {listed(known, _LISTED)}{data}.")

    def _rows(self, target: Array, width: int) -> tuple[Array, float]:
        """The samples to use for a table so wide, and how many independent ones they are worth."""
        rows = np.flatnonzero(np.isfinite(target))
        most = max(int(_FLOATS / max(width, 1)), 512)
        if len(rows) > most:
            rows = np.sort(np.random.default_rng(0).choice(rows, most, replace=False))
        n = len(target)
        ess = self._record.ess[np.isfinite(self._record.ess)]
        if len(ess):
            n_effective = min(np.median(ess), n)
        else:
            n_effective = len(np.unique(self._record.samples[:, :8], axis=0))
        return rows, max(1 / (1 / n_effective + 1 / len(rows) - 1 / n), _FEWEST)

    def sensitivity(self, target: Array, groups: bool = False) -> Shares:
        """For each entry of the prior. With ``groups``, a PEST group of many is one entry."""
        samples = self._description.unwrapped(self._record.samples)
        rows, n = self._rows(target, samples.shape[1])
        is_output = self._is_output(target)
        samples = samples if len(rows) == len(samples) else samples[rows]
        target = target[rows]
        entries = self._entries(groups)
        is_single = np.array([len(own) == 1 for own in entries.values()])
        values = np.zeros(len(entries))
        limits = np.zeros(len(entries))
        if is_single.any():
            singles = np.concatenate([own for own in entries.values() if len(own) == 1])
            values[is_single], limits[is_single] = explained.by_each(samples[:, singles], target, n)
        for k, own in enumerate(entries.values()):
            if len(own) > 1:
                values[k], limits[k] = explained.by_all(samples[:, own], target, n)
        is_large = np.array([not explained.is_few(len(own), n) for own in entries.values()])
        others = [k for own in entries.values() if explained.is_few(len(own), n) for k in own]
        if is_output and is_large.sum() == 1 and explained.is_few(len(others), n):
            # The parameters fix an output, so what the others leave is the large entry's.
            rest, limit = explained.by_all(samples[:, others], target, n) if others else (0.0, 0.0)
            values[is_large] = np.maximum(values[is_large], 1 - rest)
            limits[is_large] = np.minimum(limits[is_large], limit)
        return Shares(list(entries), values, limits)

    def _entries(self, groups: bool) -> dict[str, Array]:
        """The columns of each."""
        owners = np.array(self._description.entries, object)
        for one in self._description.fields if groups else ():
            owners[one.columns] = one.name
        found: dict[str, list[int]] = {}
        for column, name in enumerate(owners.tolist()):
            found.setdefault(name, []).append(column)
        return {name: np.array(columns) for name, columns in found.items()}

    def _is_output(self, target: Array) -> bool:
        """Whether it is one of the model's, and so a function of the parameters alone."""
        first = self._record.draws[0].outputs[:_FEWEST]
        is_same = (first == target[: len(first), None]).all(axis=0)
        return bool(is_same.any()) and self._description.stochastic is not True

    @property
    def has_candidates(self) -> bool:
        """Whether any datum is missing, and so could be measured."""
        return self._description.data is not None and bool(np.isnan(self._description.data).any())

    @cached_property
    def _candidates(self) -> tuple[Array, Array, Array]:
        """The missing data's columns (k,); their draws before noise (n, k); its variance (k,)."""
        assert self._description.data is not None
        columns = np.flatnonzero(np.isnan(self._description.data))
        signal, variances = measurements.before_noise(self._record, self._drawing)
        # A new datum would be widened as the others have been.
        return columns, signal[:, columns], variances[columns] * self._record.widening**2

    def data_worth(self, target: Array) -> Shares:
        """For each entry of the flattened data; NaN for one that has been measured."""
        if self._description.data is None:
            raise ArgumentError("A plain log-likelihood has no data, so none can be added.")
        values = np.full(self._description.data.size, np.nan)
        limits = values.copy()
        if self.has_candidates:
            columns, signal, noise = self._candidates
            rows, n = self._rows(target, len(columns))
            signal = signal if len(rows) == len(signal) else signal[rows]
            values[columns], limits[columns] = explained.by_each(signal, target[rows], n, noise)
        return Shares(self._data_names, values, limits)


def _as_values(target: Any) -> Array:
    try:
        return np.asarray(target, float)
    except (TypeError, ValueError):
        raise ArgumentTypeError(
            f"A target is a name, or an array with a value for each sample; got {target!r:.80}."
        ) from None


def chance_note(shares: Shares, what: str) -> str | None:
    """A warning, if not even the largest can be told from zero."""
    if not shares.is_chance.all() or np.isnan(shares.values).all():
        return None
    return (
        f"Every {what} is within the error from chance correlations in so few samples, which is "
        f"up to {np.nanmax(shares.limits):.0%}, so their order means nothing. For finer figures, "
        "run on with a larger n_effective."
    )
