"""Combinations that the data fix, of parameters that they leave free one by one.

Each parameter that is still wide is regressed on the others over the samples, in their logs and in
their own units. If a few of them predict it closely, the regression is such a combination.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from sktorch._core.description import folded
from sktorch._core.record import Record
from sktorch._types import Array

_WIDE = 0.25  # of the prior's spread; a narrower parameter is known well enough by itself
_CLOSE = 1 / 3  # the residual spread of a combination, over that of its parameter
_HARMLESS = 1.2  # a growth in the residual spread, which a simpler formula is worth
_MOST = 40  # parameters that are regressed on one another
_MOST_COMPARED = 2000
_ROWS = 4000
_ROWS_EACH = 8  # effective samples for each of them
_TERMS = 6  # that a formula shows


@dataclass(frozen=True, eq=False)
class Combination:
    """A weighted sum of k parameters, or of their logs."""

    names: list[str]
    is_log: Array  #: (k,)
    weights: Array  #: (k,), of which the first is 1
    terms: Array  #: (n, k), the parameters or their logs at each sample

    @property
    def closeness(self) -> float:
        """Its spread, over that of its first term."""
        return float(np.std(self.terms @ self.weights) / self.terms[:, 0].std())

    @property
    def values(self) -> Array:
        """Of the formula at each sample, (n,)."""
        total = self.terms @ self.weights
        return np.exp(total) if self.is_log.all() else total

    def among(self, terms: list[int] | Array) -> Self:
        """With only these ``terms``."""
        names = [self.names[k] for k in terms]
        own = self.is_log[terms], self.weights[terms], self.terms[:, terms]
        return replace(self, names=names, is_log=own[0], weights=own[1], terms=own[2])

    def left_free(self) -> list["Combination"]:
        """The trade between the first term and each other, which leaves this one as it is."""
        pairs = (self.among([0, k]) for k in range(1, len(self.names)))
        return [replace(pair, weights=pair.weights * [1, -1]) for pair in pairs]

    def __str__(self) -> str:
        is_product = self.is_log.all()
        text = ""
        for name, is_log, weight in zip(
            self.names[:_TERMS], self.is_log, self.weights, strict=False
        ):
            size = f"{abs(weight):.6g}"
            if is_product:
                sign = " * " if weight > 0 else " / "
                term = name if size == "1" else f"{name}^{size}"
            else:
                sign = " + " if weight > 0 else " - "
                term = f"{size} " * (size != "1") + (f"log({name})" if is_log else name)
            text += sign * bool(text) + term
        return text + f" and {len(self.names) - _TERMS} more terms" * (len(self.names) > _TERMS)


def fixed(record: Record, widths: Array) -> list[Combination]:
    """Those that the data fix. ``widths`` (d,) are the posterior's, over the prior's."""
    names, samples, skews = _candidates(record, widths)
    is_positive = np.isfinite(skews)
    found = []
    left = list(range(len(names)))
    while len(left) > 1:
        tried = [
            _best([names[k] for k in left], samples[:, left], is_log[left])
            for is_log in (is_positive, is_positive & False, skews > 1)
        ]
        # The first of those scales is the most telling, and the last the least.
        least = min(one.closeness for one in tried)
        best = next(one for one in tried if not one.closeness > _HARMLESS * least)
        if not best.closeness < _CLOSE:
            break
        found.append(_rounded(best))
        left.remove(names.index(best.names[0]))
    return found


def _candidates(record: Record, widths: Array) -> tuple[list[str], Array, Array]:
    """Their names, samples (n, k), and priors' log skew (k,): NaN unless they are positive.

    A field takes part by its mean.
    """
    description = record.description
    stated = description.captions.priors
    is_wide = (widths > _WIDE) & ~description.periodic
    is_wide &= [not stated.get(entry, "").startswith("tied") for entry in description.entries]
    is_wide[folded(description.fields)] = False
    columns = np.flatnonzero(is_wide)
    columns = columns[np.argsort(widths[columns], kind="stable")[:_MOST_COMPARED]]
    columns.sort()
    rows = record.samples[:: -(-len(record.samples) // _ROWS)]
    low, middle, high = description.prior_quantiles[:, columns]
    is_positive = (description.bounds[columns, 0] >= 0) & (rows[:, columns] > 0).all(axis=0)
    skews = np.where(is_positive, (high - middle) / (1.5 * (middle - low) + 1e-300), np.nan)
    names = [description.labels[k] for k in columns]
    means = [rows[:, one.columns].mean(axis=1) for one in description.fields[:_MOST]]
    names += [f"mean({one.name})" for one in description.fields[:_MOST]]
    samples = np.column_stack([rows[:, columns], *means])
    skews = np.r_[skews, np.full(len(means), np.nan)]
    ess = np.nanmedian(record.ess) if np.isfinite(record.ess).any() else len(rows) / 4
    kept = np.flatnonzero(np.ptp(samples, axis=0) > 0)
    if len(kept) > (most := int(min(_MOST, ess / _ROWS_EACH))) and len(kept) > 1:
        strongest = np.sort(np.abs(np.corrcoef(samples[:, kept].T)), axis=1)[:, -2]
        kept = np.sort(kept[np.argsort(-strongest)[:most]])
    if description.prior_draws is not None:
        kept = _free_in_the_prior(description.prior_draws, columns, kept)
    return [names[k] for k in kept], samples[:, kept], skews[kept]


def _free_in_the_prior(draws: Array, columns: Array, kept: Array) -> Array:
    """Without the candidates that the prior ties together itself, as shares that sum to one."""
    own = kept[kept < len(columns)]
    if len(own) < 2 or len(draws) < 2 * len(own):
        return kept
    tables = draws[:, columns[own]]
    logs = np.log(np.where((tables > 0).all(axis=0), tables, np.exp(tables.clip(-700, 700))))
    inflations = [np.diag(_precision(table)) for table in (tables, logs)]
    return np.setdiff1d(kept, own[np.maximum(*inflations) > 1 / (1.5 * _CLOSE) ** 2])


def _precision(terms: Array) -> Array:
    """The inverse of the correlation matrix of the columns (n, k)."""
    scaled = (terms - terms.mean(axis=0)) / (terms.std(axis=0) + 1e-300)
    return np.linalg.inv(scaled.T @ scaled / len(terms) + 1e-12 * np.eye(terms.shape[1]))


def _best(names: list[str], samples: Array, is_log: Array) -> Combination:
    """The regression of the parameter that the others predict best, with only the terms needed."""
    terms = np.where(is_log, np.log(np.where(is_log, samples, 1)), samples)
    inflations = np.diag(_precision(terms))
    # Among equals, the user's first.
    first = int(np.argmax(inflations > inflations.max() / _HARMLESS**2))
    order = [first, *(k for k in range(len(names)) if k != first)]
    limit = _HARMLESS**2 / inflations[first]
    while len(order) > 2:
        precision = _precision(terms[:, order])
        without = precision[0, 0] - precision[0, 1:] ** 2 / np.diag(precision)[1:]
        if 1 / without.max() > limit:
            break
        del order[1 + int(without.argmax())]
    own = terms[:, order]
    weights = _precision(own)[0] / own.std(axis=0)
    return Combination([names[k] for k in order], is_log[order], weights / weights[0], own)


def _rounded(found: Combination) -> Combination:
    """With the simplest weights that fix it about as closely."""
    limit = _HARMLESS * found.closeness + 1e-9
    for k in range(1, len(found.weights)):
        weight = found.weights[k]
        for simple in round(weight), round(2 * weight) / 2, *_shortened(weight):
            tried = replace(
                found, weights=np.where(np.arange(len(found.names)) == k, simple, found.weights)
            )
            if simple and tried.closeness <= limit:
                found = tried
                break
    return found


def _shortened(number: float) -> list[float]:
    return [float(f"{number:.{digits}g}") for digits in range(2, 7)]


def n_fixed_directions(record: Record) -> int | None:
    """How many independent combinations have lost over half of their prior variance.

    For a model that is about linear, an eigenvalue of the whitened predictions' covariance is the
    share lost along one of them. None unless the noise is Gaussian.
    """
    description = record.description
    if description.data is None or description.replicates or description.stochastic is True:
        return None
    is_observed = ~np.isnan(description.data).ravel()
    predictions = record.predictions[: _ROWS // 4, is_observed]
    residuals = predictions - predictions.mean(axis=0)
    if description.noise:
        white = description.noise.whiten(residuals)
    else:
        white = residuals / np.concatenate([draw.noise for draw in record.draws]).mean(axis=0)
    if not np.isfinite(white).all():
        return None
    short = white if len(white) < white.shape[1] else white.T
    return int(np.sum(np.linalg.eigvalsh(short @ short.T) / len(white) > 0.5))
