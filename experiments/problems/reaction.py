"""Reaction-diffusion: the source u in ds/dt = D s'' + γ s² + u, from 10 places at 10 times."""

import numba
import numpy as np
from scipy import stats

from experiments.problems.benchmark import Array, Benchmark, stored

DIFFUSION, GAMMA, NODES = 0.1, 0.1, 100
PRIOR = {
    "mean": stats.norm(scale=0.1),
    "alpha": stats.halfnorm(),
    "length": stats.invgamma(4, scale=0.3),
    "theta": (stats.norm(), 50),
}
_FREQUENCIES = np.arange(1, 51) * np.pi / 2
_SINES = np.sin(np.outer(_FREQUENCIES, np.linspace(0, 1, NODES) + 0.5))


def field(x: Array) -> Array:
    alpha, length = x[:, 1:2], x[:, 2:3]
    density = alpha * np.sqrt(2 * np.pi) * length * np.exp(-0.5 * (length * _FREQUENCIES) ** 2)
    return x[:, :1] + (np.sqrt(density) * x[:, 3:]) @ _SINES


@numba.njit(cache=True, error_model="numpy")
def _solve(source: Array) -> Array:
    """Crank-Nicolson with the Thomas algorithm. Particles are the inner loop, which vectorizes."""
    n, dt = source.shape[1], 1 / (NODES - 1)
    r = DIFFUSION / (2 * dt)  # dx equals dt
    s, upper, rhs = np.zeros((NODES, n)), np.zeros((NODES, n)), np.zeros((NODES, n))
    observed = np.empty((10, 10, n))
    for step in range(1, NODES):
        for i in range(1, NODES - 1):
            for j in range(n):
                pivot = 1 / (1 + 2 * r - dt * GAMMA * s[i, j] - r * upper[i - 1, j])
                known = (1 - 2 * r) * s[i, j] + r * (s[i - 1, j] + s[i + 1, j]) + dt * source[i, j]
                upper[i, j] = r * pivot
                rhs[i, j] = (known + r * rhs[i - 1, j]) * pivot
        for i in range(NODES - 2, 0, -1):
            for j in range(n):
                s[i, j] = rhs[i, j] + upper[i, j] * s[i + 1, j]
        if step % 10 == 9:
            observed[step // 10] = s[9:91:9]
    return observed.reshape(100, n)


def forward(x: Array) -> Array:
    sources = field(x)
    return np.hstack([_solve(sources[i : i + 64].T.copy()) for i in range(0, len(x), 64)]).T


def reaction() -> Benchmark:
    return stored("reaction", PRIOR, forward)
