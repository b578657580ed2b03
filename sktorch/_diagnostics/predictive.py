"""The data against what the prior and the posterior predict for them, noise included."""

import numpy as np
from scipy import special

from sktorch._core.description import Description
from sktorch._core.ensemble import Ensemble
from sktorch._problem.data import datum_name, split
from sktorch._problem.noise.gaussian import Noise
from sktorch._problem.problem import Problem
from sktorch._types import Array

TOO_WIDE = " The intervals are likely too wide."
MISFIT_CHANCE = 1e-3
_NOISE_REACH = 5.0  # standard deviations
_BEYOND, _WILD = (
    0.5,
    10.0,
)  # ranges of the predictions; a few dozen draws can fall short by the first
_FELT = 30.0  # nats, by which a datum tells the draws of the prior apart
_ON_WALL = 1000.0  # nats for each datum, which no density within a range comes to
_NAMED = 3  # data in one warning


def _noise(description: Description, draw: Ensemble) -> Noise:
    return description.noise or Noise(draw.noise)


def prior_notes(problem: Problem, draws: Ensemble) -> str | None:
    """Name any data that lie outside all that ``draws`` of the prior predict."""
    if problem.data is None:
        return None
    predictions, data = draws.outputs[:, problem.columns], problem.observations
    if problem.noise.keeps_replicates:
        predictions = np.vstack(
            [predictions, np.where(np.isnan(draws.noise), predictions, draws.noise)]
        )
        reach: Array | float = 0.0
    else:
        reach = _NOISE_REACH * (problem.noise.known or Noise(draws.noise.max(axis=0))).std
    low, high = predictions.min(axis=0), predictions.max(axis=0)
    sides = 0 if problem.censored is None else problem.censored[problem.columns]
    excess = np.where(sides == 0, np.maximum(low - data, data - high), 0) - reach
    excess += np.where(sides < 0, low - data, 0) + np.where(sides > 0, data - high, 0)
    outside = np.flatnonzero(excess > _BEYOND * (high - low))
    if not len(outside):
        return None
    # Under a very wide prior every draw may be far from data that can be fitted. One wild datum
    # stands out from the other data too.
    others = np.ptp(np.delete(data, outside)) if 2 * len(outside) < len(data) else np.inf
    wild = np.any(excess[outside] > _WILD * ((high - low)[outside] + others))
    worst = outside[np.argsort(-(excess / (high - low + reach + 1e-300))[outside])][:_NAMED]
    listed = "; ".join(
        f"{datum_name(problem.sets, problem.columns[k])} is {data[k]:.6g}, against {low[k]:.3g} to "
        f"{high[k]:.3g}"
        for k in worst
    )
    return (
        f"{'The model cannot fit the data: ' * bool(wild)}{len(outside)} of {len(data)} data lie "
        f"outside all that {len(draws)} draws of the prior predict: {listed}. Check for a code "
        "for missing values, the units and the prior's range."
    )


def standardized_residuals(description: Description, draw: Ensemble) -> Array:
    """Data less prediction, in units of the noise, (n, size); NaN where data are missing."""
    assert description.data is not None
    data = description.data.ravel()
    observed = np.flatnonzero(~np.isnan(data))
    residuals, white = (
        data[observed] - draw.outputs[:, observed],
        np.full((len(draw), len(data)), np.nan),
    )
    if description.censored is not None:  # anything beyond a limit fits it
        residuals = np.where(description.censored[observed] * residuals < 0, 0, residuals)
    if description.replicates:
        spread = np.sqrt(np.mean((draw.noise - draw.outputs[:, observed]) ** 2, axis=0))
        white[:, observed] = residuals / np.where(spread > 0, spread, np.inf)
    else:
        white[:, observed] = _noise(description, draw).whiten(residuals)
    return white


def misfits(description: Description, draw: Ensemble) -> dict[str | None, tuple[float, int]]:
    """By data set, a typical draw's χ² against the noise alone, and the number of data."""
    if description.data is None:
        return {}
    found = {}
    for name, part in split(
        description.data_sets, standardized_residuals(description, draw)
    ).items():
        white = np.ascontiguousarray(part).reshape(len(draw), -1).view(float)
        found[name] = (
            float(np.median(np.nansum(white**2, axis=1))),
            int(np.sum(~np.isnan(white[0]))),
        )
    return found


def has_known_noise(description: Description, draw: Ensemble, name: str | None) -> bool:
    """Whether a data set's errors have a size that was stated, so that their χ² can be wrong."""
    if description.noise is not None:
        return True
    if description.processes or description.data is None:
        return False
    if description.replicates:
        return bool(description.captions.pest) and not description.names[-1].startswith("noise_")
    is_observed = ~np.isnan(description.data).ravel()
    varies = np.zeros(len(is_observed))
    varies[is_observed] = np.ptp(draw.noise, axis=0) > 0
    return not np.any(split(description.data_sets, varies)[name])


def misfit_notes(description: Description, draw: Ensemble, slack: float = 1.0) -> list[str]:
    """Only Gaussian noise gives χ² its distribution. An emulator's error gives it ``slack``."""
    if description.processes:  # what they explain is no misfit
        return []
    if description.captions.pest:
        return _weight_notes(description, draw, slack)
    if description.replicates:
        return []
    notes = []
    for name, (chi_squared, m) in misfits(description, draw).items():
        if special.chdtrc(m, chi_squared / slack) < MISFIT_CHANCE:
            white = np.abs(np.median(standardized_residuals(description, draw), axis=0))
            worst = datum_name(description.data_sets, int(np.nanargmax(white)))
            notes.append(
                f"The model cannot fit the data{f' of {name}' if name else ''} within the stated "
                f"noise: chi-squared is {chi_squared:.4g} for {m} data, and {worst} is the "
                "furthest off. The posterior is likely too narrow. Check the noise level, the "
                "model and the prior's range, or make the noise level a parameter."
            )
    return notes


def _weight_notes(description: Description, draw: Ensemble, slack: float) -> list[str]:
    """Weights often only balance the groups, so each may overstate its noise or understate it."""
    white = standardized_residuals(description, draw)
    if description.censored is not None:  # a limit that is kept adds nothing to expect
        white[:, (description.censored != 0) & (np.median(white, axis=0) == 0)] = np.nan
    groups = {
        one.title: own
        for one in description.captions.series
        if len(own := one.columns[~np.isnan(white[0, one.columns])])
    }
    groups |= {"all groups": np.flatnonzero(~np.isnan(white[0]))} if len(groups) > 1 else {}
    found: dict[bool, list[str]] = {True: [], False: []}
    for name, own in groups.items():
        square, m = float(np.median(np.sum(white[:, own] ** 2, axis=1))), len(own)
        chance = min(special.chdtrc(m, square / slack), special.chdtr(m, square * slack))
        if len(groups) * chance < MISFIT_CHANCE:
            found[square > m].append(f"{name} ({square:.3g} for {m:,} data)")
    clauses = [
        f"far too {'large' if large else 'small'} in {', '.join(names[-_NAMED:])}"
        for large, names in found.items()
        if names
    ]
    if not clauses:
        return []
    effect = " The intervals are likely too narrow." if found[True] else TOO_WIDE
    if len(clauses) > 1:
        effect = " The groups in which it is too large pull the estimates too far their way."
    return [
        f"The misfit contradicts the weights, taken as 1 / sd: chi-squared is "
        f"{', and '.join(clauses)}.{effect} Run afresh with --unknown-noise, or "
        "unknown_noise=True, to estimate each group's noise; or give a standard_deviation column."
    ]


def unmet_ranges(description: Description, draw: Ensemble) -> list[str]:
    """Fail samples that lie on the wall outside some range, since they found no way in."""
    if (
        not description.has_ranges
        or np.median(draw.log_likelihood) > -_ON_WALL * draw.noise.shape[1]
    ):
        return []
    assert description.data is not None
    observed = np.flatnonzero(~np.isnan(description.data))
    data = description.data.ravel()[observed]
    widths = np.ptp(draw.noise, axis=0) + 1e-300
    beyond = np.maximum(draw.noise.min(axis=0) - data, data - draw.noise.max(axis=0)) / widths
    worst = datum_name(description.data_sets, int(observed[np.nan_to_num(beyond, nan=-1).argmax()]))
    return [
        f"No parameters were found that meet all the ranges at once, and {worst} is among the "
        "furthest off. The samples only come nearest. Widen the ranges or the prior."
    ]


def unreached_data(description: Description, draw: Ensemble, spread: Array) -> list[str]:
    """Fail a misfit that no draw of the prior could even feel. ``spread`` is of their outputs.

    The likelihood is then flat wherever the run has been, and says nothing of a tail's far end.
    """
    assert description.data is not None
    observed = np.flatnonzero(~np.isnan(description.data))
    white = np.abs(np.median(standardized_residuals(description, draw)[:, observed], axis=0))
    std = np.median(np.atleast_2d(_noise(description, draw).std), axis=0)
    unfelt = np.flatnonzero(
        (white > 2 * _NOISE_REACH)
        & (spread > 1e-12 * np.abs(draw.outputs[0, observed]))
        & (white * spread / std < _FELT)
    )
    return [
        f"{datum_name(description.data_sets, observed[k])} lies so far beyond the prior's "
        "predictions that nothing led toward it, though the far end of a prior may fit it. Widen "
        "the prior, or give start."
        for k in unfelt[:1]
    ]
