"""Nonlinear regressions from NIST's Statistical Reference Datasets, which are public domain.

The priors are ours: uniform, mostly in the log10 of each coefficient, and of one noise level.
"""

from collections.abc import Callable

import numpy as np

from experiments.problems.benchmark import Array, Benchmark, load, uniform_within, with_draws


def _bump(x: Array, height: Array, centre: Array, width: Array) -> Array:
    return height * np.exp(-(((x - centre) / width) ** 2))


#: From the predictors and the coefficients to the response.
MODELS: dict[str, Callable[..., Array]] = {
    "Bennett5": lambda x, a, b, c: a * (b + x) ** (-1 / c),
    "BoxBOD": lambda x, a, b: -a * np.expm1(-b * x),
    "Eckerle4": lambda x, a, b, c: _bump(x, a / b, c, b * np.sqrt(2)),
    "Gauss3": lambda x, a, b, *c: a * np.exp(-b * x) + _bump(x, *c[:3]) + _bump(x, *c[3:]),
    "Kirby2": lambda x, a, b, c, d, e: (a + b * x + c * x**2) / (1 + d * x + e * x**2),
    "MGH09": lambda x, a, b, c, d: a * (x**2 + b * x) / (x**2 + c * x + d),
    "MGH17": lambda x, a, b, c, d, e: a + b * np.exp(-d * x) + c * np.exp(-e * x),
    "Nelson": lambda x, y, a, b, c: a - b * x * np.exp(-c * y),
    "Rat43": lambda x, a, b, c, d: a / (1 + np.exp(b - c * x)) ** (1 / d),
    "Thurber": lambda x, a, b, c, d, e, f, g: (
        (a + x * (b + x * (c + x * d))) / (1 + x * (e + x * (f + x * g)))
    ),
}


def nist(name: str) -> Benchmark:
    arrays = load(name)

    def forward(x: Array) -> Array:
        with np.errstate(all="ignore"):  # as a decorator, it could not be sent to a worker
            b = np.where(arrays["is_log"], arrays["sign"] * 10 ** x[:, :-1], x[:, :-1])
            return MODELS[name](*arrays["x"].T, *b.T[:, :, None])

    return Benchmark(
        uniform_within(arrays),
        forward,
        arrays["data"],
        lambda x: 10 ** x[:, -1:],
        with_draws(arrays),
        compared=np.asarray,
    )
