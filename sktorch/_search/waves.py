"""Ascents among one another: which have met, which can matter, and what they weigh."""

from dataclasses import replace

import numpy as np
from scipy import special

from sktorch._numerics.mixture import Mixture
from sktorch._numerics.multivariate_t import MultivariateT
from sktorch._numerics.topography import RELEVANT
from sktorch._search.ascent import Ascent

_MAX_ROUNDS = 60  # of one ascent
_FEWEST_ROUNDS = 4  # before an ascent can be given up
_FORESIGHT = 10  # steps like its next, within which an ascent must become relevant


def log_mass(ascents: list[Ascent]) -> float:
    """Of all their modes, by Laplace's approximation."""
    return float(special.logsumexp([ascent.log_mass for ascent in ascents] or [-np.inf]))


def relevant(ascents: list[Ascent]) -> list[Ascent]:
    """The heaviest first."""
    ordered = sorted(ascents, key=lambda ascent: -ascent.log_mass)
    return [ascent for ascent in ordered if ascent.log_mass > ordered[0].log_mass - RELEVANT]


def pruned(ascents: list[Ascent]) -> list[Ascent]:
    """Without those that have joined a higher one, and with those that cannot matter ended."""
    ascents = sorted(
        (a for a in ascents if np.isfinite(a.log_density)), key=lambda a: -a.log_density
    )
    kept: list[Ascent] = []
    for ascent in ascents:
        reach = len(ascent.nudges) + RELEVANT
        for k, higher in enumerate(kept):
            # By each parameter's own width, since a ridge curves away from any ellipse.
            apart = np.abs(ascent.peak.mean - higher.peak.mean) / higher.peak.widths
            near = apart.max() < (1 if len(higher.trials) else 4)
            # One that lies far lower has fallen off a plateau, and may yet climb elsewhere.
            if near and higher.log_density - ascent.log_density < reach:
                kept[k] = replace(higher, hits=higher.hits + ascent.hits)
                break
        else:
            best = kept[0] if kept else ascent
            is_over = ascent.rounds >= _MAX_ROUNDS or _is_hopeless(ascent, best)
            kept.append(ascent.ended() if is_over else ascent)
    return kept


def _is_hopeless(ascent: Ascent, best: Ascent) -> bool:
    """Whether it would not become relevant within several steps like its next.

    Once two ascents have met at the best mode, its steps of late must promise that as well.
    """
    if ascent.rounds < _FEWEST_ROUNDS:
        return False
    behind = min(best.log_density - ascent.log_density, best.log_mass - ascent.log_mass)
    if behind - np.nan_to_num(_FORESIGHT * ascent.hope) > RELEVANT:
        return True
    if best.hits == 1 or len(ascent.records) <= _FEWEST_ROUNDS:
        return False
    record = ascent.records[-1]
    pace = (record - ascent.records[-1 - _FEWEST_ROUNDS]) / _FEWEST_ROUNDS
    return min(behind, best.log_density - record) - _FORESIGHT * pace > RELEVANT


def mixture(ascents: list[Ascent]) -> Mixture:
    """A t at each mode, weighed by its mass."""
    weights = special.softmax([ascent.log_mass for ascent in ascents])
    peaks = [ascent.peak for ascent in ascents]
    parts = [MultivariateT(p.mean, p.axes, p.scales, len(p.mean) + 4.0) for p in peaks]
    return Mixture(np.maximum(weights, 1e-300), parts)
