"""The heat equation: a plate's first temperature field, from 8 by 8 block means at time 1.

The explicit scheme is diagonal in the sine basis of the interior, so its 1000 steps are one power.
"""

from functools import cache

import numpy as np
from scipy import stats

from experiments.problems.benchmark import Array, Benchmark, load, stored

DX, DT, STEPS, N_MODES = 10 / 63, 0.001, 1000, 100
PRIOR = {
    "D": stats.halfnorm(scale=0.5),
    "mean": stats.norm(scale=0.1),
    "scale": stats.halfnorm(),
    "theta": (stats.norm(), N_MODES),
}


@cache
def _factors() -> tuple[Array, Array]:
    """The 1-D profiles (64, k), the last being constant, and the pair of them in each mode."""
    arrays = load("heat")
    pairs = arrays["pairs"][:N_MODES]
    return np.column_stack([arrays["basis"][:, : pairs.max() + 1], np.ones(64)]), pairs


@cache
def _sine_basis() -> tuple[Array, Array, Array]:
    """The profiles in the sine basis, the map from it to block means, and the decay per step."""
    k = np.arange(1, 63)
    sines = np.sqrt(2 / 63) * np.sin(np.pi * np.outer(k, k) / 63)
    block_means = np.kron(np.eye(8), np.full(8, 1 / 8))[:, 1:-1]
    decay = 4 * DT / DX**2 * np.sin(np.pi * k / 126) ** 2
    return sines @ _factors()[0][1:-1], block_means @ sines, decay[:, None] + decay


def _amplitudes(x: Array) -> Array:
    profiles, pairs = _factors()
    amplitudes = np.zeros((len(x), profiles.shape[1], profiles.shape[1]))
    amplitudes[:, pairs[:, 0], pairs[:, 1]] = x[:, 2:3] * x[:, 3:]
    amplitudes[:, -1, -1] = x[:, 1]
    return amplitudes


def field(x: Array) -> Array:
    profiles = _factors()[0]
    return profiles @ _amplitudes(x) @ profiles.T


def _solve(x: Array, diffusivity: Array) -> Array:
    profiles, observe, decay = _sine_basis()
    with np.errstate(all="ignore"):  # the scheme is unstable for D above 6
        # STEPS is even. The floor keeps denormal numbers, which are slow, out of the products.
        exponent = STEPS * np.log(np.abs(1 - diffusivity[:, None, None] * decay))
        spectrum = (profiles @ _amplitudes(x) @ profiles.T) * np.exp(np.maximum(exponent, -100))
        return (observe @ spectrum @ observe.T).reshape(len(x), 64)


def forward(x: Array) -> Array:
    return np.concatenate([_solve(x[i : i + 8], x[i : i + 8, 0]) for i in range(0, len(x), 8)])


def heat() -> Benchmark:
    return stored("heat", PRIOR, forward)


def heat_fixed() -> Benchmark:
    """The solver ignores the sampled diffusivity, and always uses 0.5."""
    response = forward(np.column_stack([np.full(101, 0.5), np.insert(np.eye(101), 1, 1, axis=1)]))
    return stored(
        "heat-fixed", PRIOR, lambda x: np.column_stack([x[:, 1], x[:, 2:3] * x[:, 3:]]) @ response
    )
