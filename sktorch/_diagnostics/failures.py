"""What to say of the calls that failed: how many, and whether they cut into the posterior."""

import numpy as np
from scipy import special, stats

from sktorch._core.calls import Round
from sktorch._core.description import Description
from sktorch._core.state import Tally
from sktorch._types import Array

_FEWEST = 3  # failed calls beside the samples
_BESIDE = 5.0  # standard deviations, in every parameter
_CHANCE = 1e-3  # that calls which are lost at random would lie so far to one side
_DENSE = 0.02  # the share of the samples within half a standard deviation of the edge
_MOST_CALLS = 5000
_MOST_TURNED = 40  # parameters, among which an edge may run at any angle


def counted(tally: Tally) -> list[str]:
    """A note that counts the failed calls by cause, if there are any."""
    if not tally.failures:
        return []
    causes = ", ".join(f"{count} {cause}" for cause, count in tally.failures.items())
    return [
        f"{sum(tally.failures.values())} of {tally.calls + tally.aside} model calls failed, and "
        f"count as points that do not fit: {causes}. The first: {tally.example}"
    ]


def cutting(description: Description, log: list[Round], samples: Array) -> list[str]:
    """A note, if the ``samples`` (n, d) end at an edge beyond which the model fails."""
    failed, worked = _by_outcome(log, samples.shape[1])
    is_free = np.ptp(samples, axis=0) > 0
    if len(failed) < _FEWEST or not is_free.any():
        return []
    centre = samples.mean(axis=0)
    spread = np.where(is_free, samples.std(axis=0), np.inf)
    own, failed, worked = ((points - centre) / spread for points in (samples, failed, worked))
    reach = _BESIDE + np.sqrt(2 * np.log(is_free.sum()))
    failed, worked = (z[np.abs(z).max(axis=1, initial=0) < reach] for z in (failed, worked))
    if min(len(failed), len(worked)) < _FEWEST:
        return []
    # By ranks, since calls that are lost at random lie where the others do.
    sides = stats.ranksums(failed, worked).statistic
    column = int(np.abs(sides).argmax())
    if 2 * special.ndtr(-abs(sides[column])) * is_free.sum() > _CHANCE and not _is_apart(
        np.sign(sides[column]) * failed[:, column], np.sign(sides[column]) * worked[:, column]
    ):
        return []
    if not any(_is_dense_at_edge(own @ axis, failed @ axis) for axis in _axes(own, failed, column)):
        return []
    sign = np.sign(sides[column])
    edge = centre[column] + spread[column] * sign * np.quantile(sign * failed[:, column], 0.1)
    return [
        f"Failed calls cut into the posterior, where {description.labels[column]} is "
        f"{'high, above' if sign > 0 else 'low, below'} about {edge:.3g}: {len(failed)} of them "
        "lie beside the samples. The samples end there because the model fails, not because the "
        "data say so. Unless such values are impossible, make the model work there and run again."
    ]


def _by_outcome(log: list[Round], dim: int) -> tuple[Array, Array]:
    """The values (k, dim) of the latest calls that failed, and of those that worked."""
    failed = [np.zeros((0, dim))]
    worked = [np.zeros((0, dim))]
    for one in log if any(one.failures for one in log) else ():
        if one.values.shape[1]:
            has_failed = np.zeros(len(one.values), bool)
            for rows in one.failures.values():
                has_failed[rows] = True
            failed.append(one.values[has_failed])
            worked.append(one.values[~has_failed])
    return np.vstack(failed)[-_MOST_CALLS:], np.vstack(worked)[-_MOST_CALLS:]


def _is_apart(failed: Array, worked: Array) -> bool:
    """Whether even a few failures lie too far out among the good calls to be chance."""
    beyond = (np.sum(worked >= failed[:, None], axis=1) + 1) / (len(worked) + 1)
    return bool(special.chdtrc(2 * len(failed), -2 * np.log(beyond).sum()) < _CHANCE**1.5)


def _axes(own: Array, failed: Array, column: int) -> list[Array]:
    """Across which the edge may run: that parameter, and the best blend of all, toward failure."""
    shift = failed.mean(axis=0)
    axes = [np.sign(shift[column]) * (np.arange(len(shift)) == column)]
    if len(shift) <= _MOST_TURNED:
        covariance = np.atleast_2d(np.cov(np.vstack([own, failed - shift]), rowvar=False))
        axes.append(np.linalg.pinv(covariance) @ shift)
    return axes


def _is_dense_at_edge(own: Array, failed: Array) -> bool:
    """Along one axis, on which the failures lie at the high end."""
    edge = max(np.quantile(failed, 0.1), np.quantile(own, 0.99))
    return bool(np.mean(own > edge - own.std() / 2) > 2 * _DENSE)
