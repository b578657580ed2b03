"""Whether the residuals look like the stated noise, and by how much the intervals suffer if not."""

from dataclasses import replace

import numpy as np

from sktorch._core import adequacy as kinds
from sktorch._core.adequacy import Adequacy, Check
from sktorch._core.description import Description
from sktorch._core.ensemble import Ensemble
from sktorch._diagnostics import patterns
from sktorch._diagnostics.whitening import Whitened, along_slopes, excess_variances, whitened
from sktorch._problem.noise.widening import Widening
from sktorch._types import Array

_FALSE_ALARMS = 0.02  # at most, over all the tests of a run
_LEVEL_CHANCE = 1e-3  # as for the warning of a misfit
_NOTICEABLE = 1.25  # a factor on a standard deviation
_WITHIN_ERROR = 1.6  # of two estimates of one factor, where a few events set it
_OVERSTATED = 0.7  # the size of residuals, below which their shape does no harm
_NAMED = 4
_TWINS = {kinds.SPREAD: kinds.GROWTH, kinds.GROWTH: kinds.SPREAD, kinds.TREND: kinds.CORRELATION}


@np.errstate(all="ignore")
def judged(description: Description, draws: Ensemble, widening: Widening | None) -> Adequacy | None:
    """From ``draws`` of the posterior. None without data, or with too few to tell."""
    if description.data is None or (white := whitened(description, draws, widening)) is None:
        return None
    if not (np.isfinite(white.versions).all() and np.isfinite(white.predictions).all()):
        return None
    is_observed = ~np.isnan(description.data).ravel()
    sets = {one.name: one.where(is_observed).columns for one in description.arrangements}
    sets = {name: own[white.is_tested[own]] for name, own in sets.items()}
    sets = {name: own for name, own in sets.items() if len(own)}
    means = draws.outputs[:, np.flatnonzero(is_observed)].mean(axis=0)
    checks = _checks(sets, white.versions, means)
    has_failed = any(check.has_failed for check in checks)
    if not has_failed and all(check.kind == kinds.LEVEL for check in checks):
        return None
    values = description.unwrapped(draws.values[:, : len(description.bounds)])
    factors = np.where(np.ptp(values, axis=0) > 0, 1.0, np.nan)
    if has_failed:
        failed = {(check.name, check.kind) for check in checks if check.has_failed}
        for name, own in sets.items():  # where the data's own order shows nothing, that one does
            if (name, kinds.TREND) in failed and (name, kinds.CORRELATION) not in failed:
                sets[name] = own[np.argsort(means[own], kind="stable")]
        factors *= _overconfidence(values, white, list(sets.values()))
    residuals = np.full(len(is_observed), np.nan)
    residuals[is_observed] = np.where(white.is_tested, -white.versions[0], np.nan)
    return Adequacy(factors, residuals, checks)


def _checks(sets: dict[str | None, Array], versions: Array, means: Array) -> list[Check]:
    """For the columns of each set, in their order. ``means`` (m,) are the predictions."""
    levels = [
        Check(name, kinds.LEVEL, *patterns.level(versions[:, own])) for name, own in sets.items()
    ]
    long = {name: own for name, own in sets.items() if len(own) >= patterns.FEWEST}
    short = [own for name, own in sets.items() if name not in long]
    if sum(map(len, short)) >= patterns.FEWEST:
        long["the short data sets"] = np.concatenate(short)
    found = []
    for name, own in long.items():
        white = versions[:, own]
        found.append(Check(name, kinds.CORRELATION, *patterns.correlation(white)))
        by_size = white[:, np.argsort(means[own], kind="stable")]
        found.append(Check(name, kinds.TREND, *patterns.correlation(by_size)))
        if patterns.level(white)[0] > _OVERSTATED:
            found.append(Check(name, kinds.SPREAD, *patterns.spread(white)))
            found.append(Check(name, kinds.GROWTH, *patterns.spread(by_size)))
            found.append(Check(name, kinds.TAILS, *patterns.tails(white)))
    return [
        *(replace(one, has_failed=one.chance < _LEVEL_CHANCE) for one in levels),
        *(replace(one, has_failed=one.chance * len(found) < _FALSE_ALARMS) for one in found),
    ]


def _overconfidence(values: Array, white: Whitened, sets: list[Array]) -> Array:
    """(d,), from the samples' ``values`` (n, d)."""
    excess = np.zeros(values.shape[1])
    temperatures = np.broadcast_to(white.temperatures, white.mean.shape)
    tempered = white.predictions / np.sqrt(temperatures)
    for own in sets:
        directions, covariance = along_slopes(tempered, white.mean, own, white.typical)
        excess += excess_variances(values, tempered, directions, covariance / temperatures[own[0]])
        if white.log_levels is not None:
            # A noise level is fitted to the squares, which are correlated or skewed in their turn.
            levels = np.broadcast_to(white.log_levels * 2**0.5, tempered.shape)
            squares = (white.mean**2 - 1) / 2**0.5
            directions, covariance = along_slopes(levels, squares, own)
            # However correlated they are, their mean varies no more than one of them does.
            most = len(covariance) * np.sum(squares[own] ** 2)
            covariance *= min(most / (np.trace(covariance) + 1e-300), 1)
            excess += excess_variances(values, levels, directions, covariance)
    return np.sqrt(1 + excess.clip(0))


def notes(description: Description, adequacy: Adequacy | None) -> list[str]:
    """A warning, unless the residuals are as stated or the intervals already allow for them."""
    if adequacy is None or not adequacy.failed:
        return []
    factors = _by_entry(description, adequacy.overconfidence)
    is_robust = any(one.is_robust for one in description.processes)
    if is_robust and all(factor < _WITHIN_ERROR for _, factor in factors):
        return []
    effect = "The parameters' intervals seem little affected, but bands for new data may be off."
    if factors:
        listed = ", ".join(f"{factor:.2g} for {name}" for name, factor in factors[:_NAMED])
        more = f", and less for {len(factors) - _NAMED} more" * (len(factors) > _NAMED)
        effect = f"The intervals are too narrow, by factors of about {listed}{more}."
    return [f"{evidence(description, adequacy)} {effect} {_advice(description, adequacy)}"]


def evidence(description: Description, adequacy: Adequacy) -> str:
    """The checks that failed, in a sentence for each of the first few data sets."""
    by_set: dict[str | None, list[str]] = {}
    failed = {(check.name, check.kind): check for check in adequacy.failed}
    for check in failed.values():
        other = failed.get((check.name, _TWINS.get(check.kind, "")), check)
        is_weaker = (other.chance, other.kind) < (check.chance, check.kind)
        if is_weaker or other.kind == kinds.CORRELATION != check.kind:  # one thing, seen twice
            continue
        by_set.setdefault(check.name, []).append(check.describe())
    stated = "the stated noise" + " and discrepancy" * bool(description.processes)
    sentences = [
        f"The residuals{f' of {name}' if name else ''} do not look like {stated}: {'; '.join(own)}."
        for name, own in by_set.items()
    ]
    more = [f"Nor do those of {len(sentences) - 2} more data sets."] * (len(sentences) > 2)
    return " ".join(sentences[:2] + more)


def _by_entry(description: Description, factors: Array) -> list[tuple[str, float]]:
    """The noticeable ones, largest first. A field has that of its more affected cells."""
    factors = np.nan_to_num(factors, nan=1)
    labels = list(description.labels)
    for one in description.fields:
        typical = np.quantile(factors[one.columns], 0.9)
        factors[one.columns] = 1
        factors[one.columns[0]] = typical
        labels[one.columns[0]] = one.name
    order = np.argsort(-factors, kind="stable")
    return [(labels[k], float(factors[k])) for k in order[factors[order] > _NOTICEABLE]]


def _advice(description: Description, adequacy: Adequacy) -> str:
    failed = {check.kind for check in adequacy.failed}
    present = [one for one in description.processes if one.is_present]
    if any(one.is_robust for one in present) and len(present) == len(description.processes):
        return "Treat them as that much wider, or state noise that follows what the residuals show."
    if present:
        return "Give each data set a Discrepancy with robust=True, and wider priors if it has any."
    advice = (
        "Allow for the model's own error with Likelihood(..., discrepancy=True), or sktorch run "
        "--discrepancy. With the emulator, give this run as reuse, or add --reuse."
    )
    if failed <= {kinds.SPREAD, kinds.GROWTH, kinds.TAILS}:
        advice += " Or state noise that changes in size, or has heavy tails, by noise=."
    return advice
