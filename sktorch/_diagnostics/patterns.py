"""Tests of whether a series is independent standard normal noise.

Each takes several versions of the series, (D, m), one for each of a few samples. If the model and
the noise are right, the whitened residuals at any one sample are exactly such noise, however many
parameters were fitted. The median of the versions' chances is then on the safe side.

Each returns the size of the departure, and its chance. One too small to matter has a chance of 1.
"""

import numpy as np
from scipy import fft, special, stats

from sktorch._types import Array

FEWEST = 8  # data, in which a pattern could show
_FEWEST_FOR_TAILS = 20
_HARMLESS_POWER = 1.1  # times that of the noise
_HARMLESS_SHARE = 0.01  # of the variance of the ranks of the sizes; a spread that varies by a tenth
_HARMLESS_KURTOSIS = 0.5


def _slow_powers(series: Array) -> tuple[Array, Array]:
    """The counts j = 1, 2, 4 ... m / 2, and each row's sum of squares in its j slowest cosines."""
    counts = 2 ** np.arange(int(np.log2(series.shape[1])))
    return counts, np.cumsum(fft.dct(series, norm="ortho") ** 2, axis=1)[:, counts - 1]


def _of_the_least(chances: Array) -> float:
    """From the ``chances`` (D, k) of k tests, by Bonferroni's bound."""
    return float(min(chances.shape[1] * np.median(chances, axis=0).min(), 1))


def level(white: Array) -> tuple[float, float]:
    """The root mean square."""
    squares = np.median(np.sum(white**2, axis=1))
    m = white.shape[1]
    return float(np.sqrt(squares / m)), float(special.chdtrc(m, squares / _HARMLESS_POWER))


def correlation(white: Array) -> tuple[float, float]:
    """That of neighbours. The test is for too much power in slow variations, on any scale."""
    counts, powers = _slow_powers(white)
    powers /= _HARMLESS_POWER
    totals = np.sum(white**2, axis=1, keepdims=True) + 1e-300
    # It must be too much beside the rest, or else the level is at fault, and beside the noise.
    relative = special.betaincc(counts / 2, (white.shape[1] - counts) / 2, powers / totals)
    absolute = special.chdtrc(counts, powers)
    neighbours = np.sum(white[:, 1:] * white[:, :-1], axis=1) / totals[:, 0]
    return float(np.median(neighbours)), _of_the_least(np.maximum(relative, absolute))


def spread(white: Array) -> tuple[float, float]:
    """The ratio of the spreads of the widest and the narrowest stretch. The test is by ranks."""
    m = white.shape[1]
    scores = special.ndtri(stats.rankdata(np.abs(white), axis=1) / (m + 1))
    counts, powers = _slow_powers(scores / (scores.std(axis=1, keepdims=True) + 1e-300))
    chances = special.chdtrc(np.maximum(counts - 1, 1), powers)  # the first cosine is the mean
    chances[powers - counts < _HARMLESS_SHARE * m] = 1
    n_stretches = np.clip(counts[np.median(chances, axis=0).argmin()], 2, max(m // 20, 2))
    spreads = [np.mean(part**2) ** 0.5 for part in np.array_split(white, n_stretches, axis=1)]
    return float(max(spreads) / (min(spreads) + 1e-300)), _of_the_least(chances)


def tails(white: Array) -> tuple[float, float]:
    """The excess kurtosis."""
    if white.shape[1] < _FEWEST_FOR_TAILS or np.any(white.std(axis=1) < 1e-6):
        return 0.0, 1.0
    excess = float(np.median(stats.kurtosis(white, axis=1)))
    chances = stats.kurtosistest(white, axis=1, alternative="greater").pvalue
    return excess, float(np.median(chances)) if excess > _HARMLESS_KURTOSIS else 1.0
