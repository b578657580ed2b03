"""Stochastic simulators: five tasks of sbibm (Lueckmann et al. 2021), an outbreak, and chaos.

Each model is vectorized, and takes an array of seeds.
"""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numba
import numpy as np
from scipy import special, stats

from experiments.problems.benchmark import Array

#: The best of the eight methods in that paper, at 1,000, 10,000 and 100,000 calls.
PUBLISHED = {
    "sir": (0.64, 0.55, 0.54),
    "lotka_volterra": (0.92, 0.73, 0.71),
    "two_moons": (0.61, 0.55, 0.51),
    "bernoulli_glm": (0.65, 0.56, 0.53),
    "gaussian_linear": (0.63, 0.53, 0.51),
}
SIMULATORS = (*PUBLISHED, "flu", "lorenz96")


@dataclass(frozen=True)
class Simulator:
    prior: Any
    one_run: Callable[[Array, np.random.Generator], Array]

    def __call__(self, x: Array, seed: Array) -> Array:
        pairs = zip(x, seed, strict=True)
        return np.array([self.one_run(row, np.random.default_rng(own)) for row, own in pairs])


@numba.njit
def _integrated(rates: Any, state: Array, x: Array, step: float, between: int, count: int) -> Array:
    """``count`` states, ``between`` Runge-Kutta steps apart."""
    states = np.empty((count, len(state)))
    for k in range(count):
        states[k] = state
        for _ in range(between):
            first = rates(state, x)
            second = rates(state + step / 2 * first, x)
            third = rates(state + step / 2 * second, x)
            state = state + step / 6 * (
                first + 2 * second + 2 * third + rates(state + step * third, x)
            )
    return states


@numba.njit
def _epidemic(shares: Array, x: Array) -> Array:
    infections = x[0] * shares[0] * shares[1]
    return np.array([-infections, infections - x[1] * shares[1]])


def _sir(x: Array, rng: np.random.Generator) -> Array:
    shares = _integrated(_epidemic, np.array([1 - 1e-6, 1e-6]), x, 0.25, 68, 10)[:, 1]
    return 1.0 * rng.binomial(1000, np.nan_to_num(shares).clip(0, 1))


@numba.njit
def _predation(logs: Array, x: Array) -> Array:
    return np.array([x[0] - x[1] * np.exp(logs[1]), x[3] * np.exp(logs[0]) - x[2]])


def _lotka_volterra(x: Array, rng: np.random.Generator) -> Array:
    logs = _integrated(_predation, np.log([30.0, 1.0]), x, 0.03, 70, 10).T.ravel()
    return np.exp(logs.clip(np.log(1e-10), np.log(1e4)) + 0.1 * rng.standard_normal(20))


def _two_moons(x: Array, rng: np.random.Generator) -> Array:
    angle = rng.uniform(-np.pi / 2, np.pi / 2)
    crescent = rng.normal(0.1, 0.01) * np.array([np.cos(angle), np.sin(angle)])
    return crescent + np.array([0.25 - abs(x[0] + x[1]) / 2**0.5, (x[1] - x[0]) / 2**0.5])


def _glm(design: Array) -> Simulator:
    differences = np.eye(9) - np.eye(9, k=-1)
    root = differences @ differences + np.diag(np.sqrt(np.arange(9) / 9))
    precision = np.pad(root.T @ root, (1, 0))
    precision[0, 0] = 0.5
    prior = {"x": stats.multivariate_normal(np.zeros(10), np.linalg.inv(precision))}
    return Simulator(prior, lambda x, rng: (rng.random(100) < special.expit(design @ x)) @ design)


def _flu(x: Array, rng: np.random.Generator) -> Array:
    """The counts in bed at a boarding school of 763, on 14 days."""
    well, infectious, in_bed = 762, 1, 0
    means = []
    for _ in range(28):
        chances = -np.expm1(-np.array([x[0] * infectious / 763, x[1], x[2]]) / 2)
        ill, bedded, recovered = rng.binomial([well, infectious, in_bed], chances)
        well -= ill
        infectious += ill - bedded
        in_bed += bedded - recovered
        means.append(x[3] * in_bed + 0.5)
    return 1.0 * rng.poisson(means[1::2])


@numba.njit
def _atmosphere(state: Array, x: Array) -> Array:
    n = len(state)
    rates = np.empty(n)
    for k in range(n):
        forcing = x[0] + x[1] * np.sin(2 * np.pi * k / n)
        rates[k] = (state[(k + 1) % n] - state[k - 2]) * state[k - 1] - x[2] * state[k] + forcing
    return rates


def _lorenz96(x: Array, rng: np.random.Generator) -> Array:
    """The means and variances of 12 sites over 20 units of time, after 5 from a random start."""
    states = _integrated(_atmosphere, x[0] + rng.standard_normal(12), x, 0.02, 5, 250)[50:]
    return np.r_[states.mean(axis=0), states.var(axis=0)]


def _lognormals(names: str, medians: Any, sigmas: Any) -> dict[str, Any]:
    entries = zip(names.split(), medians, np.broadcast_to(sigmas, len(medians)), strict=True)
    return {name: stats.lognorm(sigma, scale=median) for name, median, sigma in entries}


def simulator(name: str, folder: Path | None = None) -> Simulator:
    """bernoulli_glm reads its design from the ``folder`` of the tasks' files."""
    if name == "bernoulli_glm":
        assert folder is not None
        return _glm(np.load(folder / f"{name}.npz")["design"].astype(float))
    return {
        "sir": Simulator(_lognormals("beta gamma", [0.4, 0.125], [0.5, 0.2]), _sir),
        "lotka_volterra": Simulator(
            _lognormals("a b c d", np.exp([-0.125, -3, -0.125, -3]), 0.5), _lotka_volterra
        ),
        "two_moons": Simulator([stats.uniform(-1, 2)] * 2, _two_moons),
        "gaussian_linear": Simulator(
            [stats.norm(0, 0.1**0.5)] * 10, lambda x, rng: rng.normal(x, 0.1**0.5)
        ),
        "flu": Simulator(
            _lognormals("beta mu gamma rho", [3, 1, 0.5, 1], [0.5, 0.5, 0.5, 0.2]), _flu
        ),
        "lorenz96": Simulator(
            {
                "forcing": stats.uniform(6, 8),
                "wave": stats.norm(0, 2),
                "damping": stats.lognorm(0.2),
            },
            _lorenz96,
        ),
    }[name]
