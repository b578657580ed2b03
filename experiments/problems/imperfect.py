"""Nonlinear curves, with data that the model did not make: five kinds of error beside the noise."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import signal, stats

from experiments.problems.benchmark import Array

ERRORS = ("none", "short", "long", "bursts", "mixed")
TIMES = np.linspace(0, 10, 400)
NOISE = 0.03


def _oscillator(x: Array) -> Array:
    size, damping, frequency, level = x.T[:4, :, None]
    return size * np.exp(-damping * TIMES) * np.cos(frequency * TIMES) + level


def _growth(x: Array) -> Array:
    capacity, rate, middle = x.T[:3, :, None]
    return capacity / (1 + np.exp(-rate * (TIMES - middle)))


def _dose(x: Array) -> Array:
    size, uptake, clearance = x.T[:3, :, None]
    return size * (np.exp(-clearance * TIMES) - np.exp(-(clearance + uptake) * TIMES))


def _near(median: float, sigma: float = 0.3) -> Any:
    return stats.lognorm(sigma, scale=median)


CURVES: dict[str, tuple[Callable[[Array], Array], dict[str, Any]]] = {
    "oscillator": (
        _oscillator,
        {
            "size": _near(2),
            "damping": _near(0.25),
            "frequency": _near(1.5, 0.1),
            "level": stats.norm(0, 0.5),
        },
    ),
    "growth": (_growth, {"capacity": _near(2), "rate": _near(1.2), "middle": stats.norm(5, 0.7)}),
    "dose": (_dose, {"size": _near(3), "uptake": _near(1.5), "clearance": _near(0.3)}),
}


def _short(rng: np.random.Generator) -> Array:
    """Autoregressive, with a correlation of 0.85 and a unit variance."""
    shocks = rng.standard_normal(len(TIMES) + 100) * np.sqrt(1 - 0.85**2)
    return np.asarray(signal.lfilter([1], [1, -0.85], shocks)[100:])


def _long(rng: np.random.Generator) -> Array:
    """With a Gaussian covariance over a tenth of the record, and a unit variance."""
    phases = np.outer(TIMES, rng.standard_normal(200)) + rng.uniform(0, 2 * np.pi, 200)
    return np.asarray(np.cos(phases).sum(axis=1) / 10)


def _bursts(rng: np.random.Generator) -> Array:
    """Six events, each of which begins at once and fades over a few data."""
    events = np.zeros(len(TIMES))
    events[rng.integers(len(TIMES), size=6)] = 8 * rng.standard_normal(6)
    return np.asarray(signal.lfilter([1], [1, -0.8], events))


@dataclass(frozen=True)
class Imperfect:
    prior: dict[str, Any]  #: with the noise level last
    forward: Callable[[Array], Array]
    data: Array
    truth: Array


def imperfect(curve: str, error: str, seed: int) -> Imperfect:
    """One data set, from parameters that are drawn from the prior."""
    forward, prior = CURVES[curve]
    rng = np.random.default_rng([seed, list(CURVES).index(curve), ERRORS.index(error)])
    truth = np.array([one.rvs(random_state=rng) for one in prior.values()])
    errors = rng.standard_normal(len(TIMES))
    errors += 1.5 * _short(rng) * (error == "short")
    errors += 1.2 * _long(rng) * (error in ("long", "mixed"))
    errors += _bursts(rng) * (error in ("bursts", "mixed"))
    data = forward(truth[None])[0] + NOISE * errors
    return Imperfect(prior | {"sigma": stats.loguniform(1e-3, 1)}, forward, data, truth)
