"""Everyday fits that lose a tail or a mode, each with an exact answer for any data.

Each is linear in standard normal coefficients c once one or two named parameters are fixed, so a
grid over those gives the reference. Named parameters are compared by their prior quantiles.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special, stats

from experiments.problems.benchmark import Array, Benchmark, load

_NODES = {1: 60_000, 2: 300}  # per named parameter
_CHUNK, _DRAWS = 2000, 10_000


@dataclass(frozen=True)
class Trap:
    named: dict[str, Any]
    #: From the named parameters (n, k) to the offset (n, m) and the matrix (n, m, q) of the model.
    design: Callable[[Array], tuple[Array | float, Array]]
    noise_std: float
    truth: tuple[float, ...] | None = None  #: of the named parameters and the first c, for new data
    stored: str | None = None  #: the file of the data for seed 0
    nodes: int | None = None

    def forward(self, x: Array) -> Array:
        offset, matrix = self.design(x[:, : len(self.named)])
        return offset + np.einsum("nmq,nq->nm", matrix, x[:, len(self.named) :])

    def quantiles(self, x: Array) -> Array:
        named = [prior.cdf(column) for prior, column in zip(self.named.values(), x.T, strict=False)]
        return np.column_stack([*named, x[:, len(named) :]])

    def __call__(self, seed: int = 0) -> Benchmark:
        rng = np.random.default_rng(seed)
        named = np.array([prior.rvs(random_state=rng) for prior in self.named.values()])
        size = self.design(named[None])[1].shape[2]
        x = np.r_[named, rng.standard_normal(size)]
        x[: len(self.truth or ())] = self.truth or ()
        clean = self.forward(x[None])[0]
        data = clean + self.noise_std * rng.standard_normal(len(clean))
        if self.stored and not seed:
            data = load(self.stored)["data"]
        prior = self.named | {"c": (stats.norm(), size)}
        reference = self._reference(data)
        return Benchmark(
            prior, self.forward, data, self.noise_std, reference, compared=self.quantiles
        )

    def _reference(self, data: Array) -> dict[str, Any]:
        k = len(self.named)
        nodes = self.nodes or _NODES[k]
        axis = (np.arange(nodes) + 0.5) / nodes
        grid = np.stack(np.meshgrid(*[axis] * k), axis=-1).reshape(-1, k)
        values = np.column_stack(
            [p.ppf(q) for p, q in zip(self.named.values(), grid.T, strict=True)]
        )
        parts = [self._given(chunk, data) for chunk in np.array_split(values, len(grid) // _CHUNK)]
        log_mass, mean, var = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
        weights = special.softmax(log_mass)
        first, second = weights @ np.c_[grid, mean], weights @ np.c_[grid**2, var + mean**2]
        log_evidence = special.logsumexp(log_mass) - np.log(len(grid))
        rng = np.random.default_rng(0)
        chosen = rng.choice(len(grid), _DRAWS, p=weights)
        within = grid[chosen] + rng.uniform(-0.5, 0.5, (_DRAWS, k)) / nodes
        # Each column is a draw of its own marginal.
        draws = np.c_[within, rng.normal(mean[chosen], np.sqrt(var[chosen]))]
        moments = {"mean": first, "var": second - first**2}
        return moments | {"log_evidence": log_evidence, "draws": draws}

    def _given(self, named: Array, data: Array) -> tuple[Array, Array, Array]:
        """The log evidence, and the mean and variance of c."""
        offset, matrix = self.design(named)
        left, matrix = (data - offset) / self.noise_std, matrix / self.noise_std
        left = np.broadcast_to(left, matrix.shape[:2])
        precision = np.eye(matrix.shape[2]) + matrix.transpose(0, 2, 1) @ matrix
        cov, pull = np.linalg.inv(precision), np.einsum("nmq,nm->nq", matrix, left)
        mean = np.einsum("nij,nj->ni", cov, pull)
        misfit = np.sum(left**2, axis=1) - np.sum(mean * pull, axis=1)
        volume = np.linalg.slogdet(precision)[1] + len(data) * np.log(2 * np.pi * self.noise_std**2)
        return -0.5 * (misfit + volume), mean, np.diagonal(cov, axis1=1, axis2=2)


def _columns(*columns: Array | float) -> tuple[float, Array]:
    return 0.0, np.stack(np.broadcast_arrays(*columns), axis=-1)


_NIGHTS = load("period")["times"]
_DOSES, _EVEN, _MODES = np.linspace(0.05, 1, 20), np.linspace(0, 1, 40), np.arange(1, 31)
_SINES = np.sin(np.pi * np.outer(_EVEN + 0.5, _MODES) / 2)
_LOG_TIMES = np.geomspace(0.05, 10, 25)


def _period(h: Array) -> tuple[float, Array]:
    return _columns(np.sin(2 * np.pi * _NIGHTS / h), np.cos(2 * np.pi * _NIGHTS / h), 1.0)


def _field(h: Array) -> tuple[float, Array]:
    amplitude, length = h[:, :1], h[:, 1:]
    spectrum = amplitude * np.sqrt(2 * length) * np.exp(-((length * np.pi * _MODES) ** 2) / 16)
    return 0.0, spectrum[:, None] * _SINES


def _needle(h: Array) -> tuple[Array, Array]:
    broad = np.sum((h + 1) ** 2, axis=1) / 0.3**2 + 2 * np.log(100)
    narrow = np.sum((h - 1) ** 2, axis=1) / 0.03**2
    offset = np.sqrt(np.minimum(broad, narrow))[:, None] * np.eye(5)[0]
    return offset, np.broadcast_to(np.eye(5, 4, -1), (len(h), 5, 4))


def _groups(h: Array) -> tuple[float, Array]:
    return 0.0, np.concatenate([np.full((len(h), 8, 1), 5.0), h[:, :, None] * np.eye(8)], axis=2)


def hierarchy(seed: int = 0) -> Benchmark:
    """From 5 to 30 groups of unequal size, whose spread may be hard to tell from zero."""
    rng = np.random.default_rng([seed, 1])
    n = int(rng.integers(5, 31))
    precisions = np.sqrt(rng.integers(1, 5, n))

    def design(h: Array) -> tuple[float, Array]:
        shared = np.full((len(h), n, 1), 5.0)
        return 0.0, precisions[:, None] * np.concatenate([shared, h[:, :, None] * np.eye(n)], 2)

    spread = np.exp(rng.uniform(np.log(0.2), np.log(3)))
    return Trap({"spread": stats.loguniform(0.02, 50)}, design, 1.0, (spread,), nodes=4000)(seed)


def _line(h: Array) -> tuple[float, Array]:
    place = np.linspace(0, 1, 100)
    return _columns(np.exp(-0.5 * ((place - h[:, :1]) / h[:, 1:]) ** 2), 1.0, place)


def _mirror(h: Array) -> tuple[Array, Array]:
    return 3 * h**2 * _DOSES + 0.1 * h, _columns(np.cos(6 * _DOSES) + 0 * h, _DOSES**3)[1]


TRAPS: dict[str, Callable[..., Benchmark]] = {
    "period": Trap({"P": stats.loguniform(0.7, 50)}, _period, 0.5, (3.1, 0.9), "period"),
    "saturation": Trap(
        {"K": stats.loguniform(1e-4, 1e4)},
        lambda h: _columns(300 * _DOSES / (h + _DOSES), 0.1),
        0.02,
        (200.0, 0.9),
        "saturation",
    ),
    "field": Trap(
        {"a": stats.loguniform(0.05, 20), "l": stats.loguniform(0.03, 1)},
        _field,
        0.05,
        (0.7, 0.18),
        "field",
        nodes=140,
    ),
    "needle": Trap(
        {"h0": stats.uniform(-3, 6), "h1": stats.uniform(-3, 6)},
        _needle,
        1.0,
        stored="needle",
        nodes=600,
    ),
    # Two decay rates, which may swap or merge.
    "decays": Trap(
        {"slow": stats.loguniform(0.05, 3), "fast": stats.loguniform(0.3, 30)},
        lambda h: _columns(np.exp(-h[:, :1] * _LOG_TIMES), np.exp(-h[:, 1:] * _LOG_TIMES)),
        0.03,
        (0.5, 2.5, 1.0, 0.8),
    ),
    # Eight groups, whose common spread may be nearly zero.
    "groups": Trap({"spread": stats.loguniform(0.01, 100)}, _groups, 1.0, (1.5,)),
    "hierarchy": hierarchy,
    # A weak spectral line, which may also be absent.
    "line": Trap(
        {"centre": stats.uniform(), "width": stats.loguniform(0.005, 0.1)},
        _line,
        0.2,
        (0.37, 0.012, 0.9),
        nodes=400,
    ),
    # A change of level at an unknown time, so that the model is discontinuous.
    "step": Trap(
        {"time": stats.uniform()}, lambda h: _columns(1.0 * (h < _EVEN), 1.0), 0.5, (0.6, 0.8)
    ),
    # A parameter that the data see almost only by its square.
    "mirror": Trap({"root": stats.norm()}, _mirror, 0.3, (1.2,)),
    # Two like peaks, so that the posterior has a mode for each labelling.
    "twins": Trap(
        {"first": stats.uniform(), "second": stats.uniform()},
        lambda h: _columns(*np.exp(-0.5 * ((_EVEN - h.T[:, :, None]) / 0.06) ** 2)),
        0.1,
        (0.3, 0.62, 1.3, 0.7),
        nodes=700,
    ),
    # A rate under a prior of ten decades, flat on both sides of it.
    "decades": Trap(
        {"rate": stats.loguniform(1e-5, 1e5), "shape": stats.uniform(0.5, 2.5)},
        lambda h: _columns(np.exp(-((h[:, :1] * _LOG_TIMES) ** h[:, 1:])), 0.3),
        0.05,
        (0.8, 1.4, 1.0),
        nodes=700,
    ),
}
