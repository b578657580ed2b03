"""A test problem, and the paper's measure of how far samples are from its posterior."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special, stats

import sktorch

Array = NDArray[Any]
MOMENTS = ("mean", "var", "mean_sq", "var_sq")


def load(name: str) -> dict[str, Array]:
    with np.load(Path(__file__).parent / "data" / f"{name}.npz") as archive:
        return dict(archive)


@dataclass(frozen=True)
class Benchmark:
    distributions: Any  #: as ``sktorch.Prior`` takes them
    forward: Callable[[Array], Array]  #: vectorized
    data: Array
    noise_std: Any
    #: The posterior's ``MOMENTS``, with positive parameters as logs, and maybe ``log_evidence``.
    reference: dict[str, Any]
    periodic: tuple[str, ...] = ()
    #: From samples to the quantities of the reference, if those are not as above.
    compared: Callable[[Array], Array] | None = None
    plain: bool = False  #: whether the sampler sees only the log-likelihood
    start: dict[str, float] | None = None  #: a fit to begin from
    noise_argument: str = "noise_std"  #: of ``Likelihood``, which ``noise_std`` is given as

    @property
    def prior(self) -> sktorch.Prior:
        return sktorch.Prior(self.distributions, periodic=self.periodic)

    @property
    def likelihood(self) -> sktorch.Likelihood:
        if self.plain:
            return sktorch.Likelihood.from_log_likelihood(self.log_likelihood, vectorize=True)
        noise = {self.noise_argument: self.noise_std}
        return sktorch.Likelihood(self.forward, self.data, vectorize=True, **noise)

    def log_likelihood(self, values: Array) -> Array:
        std = self.noise_std
        if isinstance(std, str):
            std = values[:, [self.prior.names.index(std)]]
        outputs = self.forward(values).reshape(len(values), -1)
        std = np.broadcast_to(std(values) if callable(std) else std, outputs.shape)
        white = (outputs - self.data.ravel()) / std
        constant = np.log(std * np.sqrt(2 * np.pi)).sum(axis=1)
        return np.nan_to_num(
            -0.5 * np.sum(white**2, axis=1) - constant, nan=-np.inf, neginf=-np.inf
        )

    @property
    def columns(self) -> list[Any]:
        """One distribution per parameter."""
        entries = [e if isinstance(e, tuple) else (e, 1) for e in self.distributions.values()]
        return [distribution for distribution, count in entries for _ in range(count)]

    def from_normal(self, u: Array) -> Array:
        """Natural values for coordinates in which the prior is standard normal."""
        values, start = np.empty_like(u), 0
        for entry in self.distributions.values():
            distribution, count = entry if isinstance(entry, tuple) else (entry, 1)
            block = np.s_[:, start : start + count]
            if distribution.dist.name == "norm":
                values[block] = distribution.std() * u[block] + distribution.mean()
            else:
                values[block] = distribution.ppf(special.ndtr(u[block].clip(-8, 8)))
            start += count
        return values

    def with_logs(self, samples: Array) -> Array:
        positive = self.prior.bounds[:, 0] >= 0
        return np.where(positive, np.log(np.where(positive, samples, 1)), samples)

    def bias(self, samples: Array, weights: Array | None = None) -> dict[str, float]:
        """b1² and b2², and the variance over the true variance, averaged over parameters.

        Averages can hide one parameter, so the largest error of a mean, in standard deviations, and
        the extreme ratios of standard deviations are given too.
        """
        found, true = moments((self.compared or self.with_logs)(samples), weights), self.reference
        second = "mean_sq" in true
        return {
            "b1": float(np.mean((found["mean"] - true["mean"]) ** 2 / true["var"])),
            "b2": float(np.mean((found["mean_sq"] - true["mean_sq"]) ** 2 / true["var_sq"]))
            if second
            else np.nan,
            "variance_ratio": float(np.mean(found["var"] / true["var"])),
            "worst_shift": float(np.max(np.abs(found["mean"] - true["mean"]) / true["var"] ** 0.5)),
            "narrowest": float(np.min(found["var"] / true["var"]) ** 0.5),
            "widest": float(np.max(found["var"] / true["var"]) ** 0.5),
        }


def is_right_but_for_tails(samples: Array, draws: Array) -> bool:
    """Without the outer 1% on each side of each parameter, of both."""
    found, true = (stats.trimboth(points, 0.01) for points in (samples, draws))
    shifts = np.abs(found.mean(axis=0) - true.mean(axis=0)) / true.std(axis=0)
    widths = found.std(axis=0) / true.std(axis=0)
    return is_right(
        {"worst_shift": shifts.max(), "narrowest": widths.min(), "widest": widths.max()}
    )


def is_right(bias: dict[str, Any]) -> bool:
    """No mean is off by a quarter of a standard deviation, and no width by more than a fifth."""
    return bool(bias["worst_shift"] <= 0.25 and bias["narrowest"] >= 0.8 and bias["widest"] <= 1.25)


def moments(samples: Array, weights: Array | None = None) -> dict[str, Any]:
    first, second, fourth = (np.average(samples**k, axis=0, weights=weights) for k in (1, 2, 4))
    return dict(zip(MOMENTS, (first, second - first**2, second, fourth - second**2), strict=True))


def stored(name: str, distributions: Any, forward: Callable[[Array], Array]) -> Benchmark:
    """A problem whose data and reference are in ``data/NAME.npz``."""
    arrays = load(name)
    reference = {key: arrays[key][()] for key in (*MOMENTS, "log_evidence")}
    return Benchmark(distributions, forward, arrays["data"], float(arrays["noise_std"]), reference)


def uniform_within(arrays: dict[str, Array]) -> dict[str, Any]:
    pairs = zip(arrays["names"].tolist(), arrays["bounds"], strict=True)
    return {name: stats.uniform(low, high - low) for name, (low, high) in pairs}


def with_draws(arrays: dict[str, Array]) -> dict[str, Any]:
    """A reference in natural units."""
    reference = {key: arrays[key][()] for key in ("mean", "var", "draws", "log_evidence")}
    return {key: value for key, value in reference.items() if np.isfinite(value).all()}


def cell_centres(n: int) -> Array:
    """The centres of an n by n grid on the unit square, row by row, (n², 2)."""
    axis = (np.arange(n) + 0.5) / n
    return np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1).reshape(-1, 2)
