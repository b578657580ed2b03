"""Diagnostics for many short parallel chains, given as arrays (steps, J, k)."""

import numpy as np
from scipy import special

from sktorch._types import Array


def pooled_mean(draws: Array, weights: Array | None) -> Array:
    """Over all but the last axis, which the ``weights`` lack."""
    flat = draws.reshape(-1, draws.shape[-1])
    return flat.mean(axis=0) if weights is None else weights.ravel() @ flat / weights.sum()


def standardized(draws: Array, weights: Array | None = None) -> Array:
    """Zero mean and unit variance over all but the last axis. A constant becomes zero."""
    centred = draws - pooled_mean(draws, weights)
    scale = np.sqrt(pooled_mean(centred**2, weights))
    return centred / np.where(scale > 0, scale, 1)


def weighted(centred: Array, weights: Array | None) -> Array:
    """Terms whose plain mean is the weighted mean of the ``centred`` draws."""
    return centred if weights is None else centred * (weights / weights.mean())[..., None]


def effective_size(draws: Array, weights: Array | None = None) -> Array:
    """The number of independent draws that would fix the mean of each column as well, (k,).

    Autocorrelations are taken about the mean of all chains, so chains that disagree count as
    correlated. Their sum stops at the first negative one, past which they are noise. With
    ``weights`` (steps, J), it is for the weighted mean, which errs as the mean of w (x - x̄) does.
    """
    if weights is not None:
        terms = weighted(standardized(draws, weights), weights)
        variance = pooled_mean(terms**2, None)
        return effective_size(terms) / np.where(variance > 0, variance, 1)
    steps, chains = draws.shape[:2]
    spectrum = np.abs(np.fft.rfft(standardized(draws), 2 * steps, axis=0)) ** 2
    correlation = np.fft.irfft(spectrum.mean(axis=1), axis=0)[1:steps] / steps
    positive = np.cumprod(correlation > 0, axis=0)
    return steps * chains / (1 + 2 * np.sum(correlation * positive, axis=0))


def drifting(draws: Array) -> Array:
    """Which columns moved between the two halves by more than chance, and enough to matter."""
    return shifting(standardized(draws))


def shifting(scaled: Array) -> Array:
    """The same, for columns in units of which a twentieth matters."""
    half = len(scaled) // 2
    chains = scaled.shape[1]
    change = scaled[-half:].mean(axis=0) - scaled[:half].mean(axis=0)
    # One false alarm in twenty, over all the columns.
    threshold = -special.stdtrit(chains - 1, 0.025 / scaled.shape[2])
    error = change.std(axis=0, ddof=1) / np.sqrt(chains)
    return np.abs(change.mean(axis=0)) > np.maximum(threshold * error, 0.05)


def step_correlation(before: Array, after: Array) -> Array:
    """The correlation, over the ensemble, of x + x² across one step, for standardized x. (d,)"""
    both = standardized(np.stack([before, after]))
    first, second = (standardized(state + state**2) for state in both)
    return np.mean(first * second, axis=0)
