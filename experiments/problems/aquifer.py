"""Steady flow through a square aquifer, with the log conductivity of every cell unknown.

The outputs are 25 heads, and five forecasts: the log of the outflow, and four more heads. The
first data set at 40 by 40 has a reference from elsewhere; the others are drawn from the prior.
"""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from scipy import linalg

import sktorch
from experiments.problems.benchmark import Array

DATA = Path(__file__).parent / "data"
NOISE, OBSERVED = 0.01, 25


@dataclass(frozen=True)
class Aquifer:
    side: int = 40
    variance: float = 1.0
    number: int = 0  #: of the data set

    @cached_property
    def field(self) -> sktorch.GaussianField:
        centres = (np.indices((self.side,) * 2).reshape(2, -1).T + 0.5) / self.side
        return sktorch.GaussianField(centres, mean=0, std=self.variance**0.5, length=0.25)

    @cached_property
    def prior(self) -> sktorch.Prior:
        return sktorch.Prior({"log_k": self.field})

    @cached_property
    def cells(self) -> Array:
        given = np.load(DATA / "aquifer.npz")["cells"]
        rows, columns = ((np.array(np.divmod(given, 40)) + 0.5) * self.side / 40).astype(int)
        return rows * self.side + columns

    @cached_property
    def truth(self) -> Array:
        return self.prior.sample(1, seed=1000 + self.number)[0]

    @cached_property
    def data(self) -> Array:
        if (self.side, self.variance, self.number) == (40, 1, 0):
            return np.load(DATA / "aquifer.npz")["data"]
        noise = NOISE * np.random.default_rng(self.number).standard_normal(OBSERVED)
        return self.outputs(self.truth)[:OBSERVED] + noise

    @property
    def path(self) -> Path:
        own = (self.side, self.variance, self.number) != (40, 1, 0)
        return DATA / f"aquifer{f'-{self.side}-{self.variance:g}-{self.number}' * own}.npz"

    def likelihood(self) -> sktorch.Likelihood:
        return sktorch.Likelihood(self.outputs, np.r_[self.data, [np.nan] * 5], noise_std=NOISE)

    def _solved(self, log_k: Array) -> tuple[Any, ...]:
        n, k = self.side, np.exp(log_k).reshape(self.side, -1)
        along, across = 2 / (1 / k[1:] + 1 / k[:-1]), 2 / (1 / k[:, 1:] + 1 / k[:, :-1])
        bands, source = np.zeros((n + 1, n, n)), np.full((n, n), 2 / n**2)
        bands[1, :, :-1], bands[n, :-1] = -across, -along
        bands[0] = np.pad(along, [(1, 0), (0, 0)]) + np.pad(along, [(0, 1), (0, 0)])
        bands[0] += np.pad(across, [(0, 0), (1, 0)]) + np.pad(across, [(0, 0), (0, 1)])
        bands[0, [0, -1]] += 2 * k[[0, -1]]
        source[0] += 2 * k[0]
        factor = linalg.cholesky_banded(bands.reshape(n + 1, -1), True, True, False), True
        head = linalg.cho_solve_banded(factor, source.ravel(), check_finite=False).reshape(n, n)
        outflow, heads = np.log(2 * k[-1] @ head[-1]), head.ravel()[self.cells]
        return np.insert(heads, OBSERVED, outflow), k, along, across, factor, head

    def outputs(self, log_k: Array) -> Array:
        return self._solved(log_k)[0]

    def with_slopes(self, log_k: Array, weights: Any = None) -> tuple[Array, Array]:
        """The outputs, and by the adjoint the slopes of each observed head, or of a weighted sum.

        ``weights`` takes the outputs.
        """
        outputs, k, along, across, factor, head = self._solved(log_k)
        rows = np.eye(OBSERVED) if weights is None else weights(outputs)[None]
        source = np.zeros((k.size, len(rows)))
        np.add.at(source, self.cells[:OBSERVED], rows.T)
        adjoint = linalg.cho_solve_banded(factor, source, check_finite=False).T.reshape(
            -1, *k.shape
        )
        slopes = np.zeros(adjoint.shape)
        flux = np.diff(adjoint, axis=1) * np.diff(head, axis=0) * along**2 / 2
        slopes[:, 1:] -= flux / k[1:]
        slopes[:, :-1] -= flux / k[:-1]
        flux = np.diff(adjoint, axis=2) * np.diff(head, axis=1) * across**2 / 2
        slopes[:, :, 1:] -= flux / k[:, 1:]
        slopes[:, :, :-1] -= flux / k[:, :-1]
        slopes[:, 0] -= 2 * k[0] * adjoint[:, 0] * (head[0] - 1)
        slopes[:, -1] -= 2 * k[-1] * adjoint[:, -1] * head[-1]
        return outputs, slopes.reshape(len(rows), -1)

    def errors(self, cells: Array, forecasts: Array) -> dict[str, float]:
        """Shifts and widths, in the reference's standard deviations."""
        reference, draws = np.load(self.path), np.hstack([cells, forecasts])
        std = np.sqrt(reference["var"])
        shift, width = (
            (draws.mean(axis=0) - reference["mean"]) / std,
            draws.std(axis=0, ddof=1) / std,
        )
        return {
            "shift": float(np.sqrt(np.mean(shift[:-5] ** 2))),
            "width": float(np.median(width[:-5])),
            "forecast_shift": float(np.sqrt(np.mean(shift[-5:] ** 2))),
            "narrowest": float(width[-5:].min()),
            "widest": float(width[-5:].max()),
        }


def make_reference(aquifer: Aquifer, chains: int = 16, draws: int = 100) -> dict[str, Any]:
    """By Hamiltonian Monte Carlo on the adjoint, with a low-rank Gauss-Newton mass matrix."""
    root, std, rng = aquifer.field._root, aquifer.variance**0.5, np.random.default_rng(0)

    def residuals(outputs: Array) -> Array:
        return (aquifer.data - outputs[..., :OBSERVED]) / NOISE

    def state(points: Array) -> Any:
        cells = std * root.times(points)
        pairs = [aquifer.with_slopes(x, lambda f: residuals(f) / NOISE) for x in cells]
        outputs, slopes = (np.vstack(part) for part in zip(*pairs, strict=True))
        height = -(np.sum(residuals(outputs) ** 2, axis=1) + np.sum(points**2, axis=1)) / 2
        return height, std * root.transposed(slopes) - points, np.hstack([cells, outputs[:, -5:]])

    def linearized(point: Array) -> tuple[Array, Array]:
        outputs, slopes = aquifer.with_slopes(std * root.times(point[None])[0])
        return residuals(outputs), std * root.transposed(slopes) / NOISE

    points = rng.standard_normal((chains, aquifer.side**2))
    for point, start in zip(points, points.copy(), strict=True):  # damped, toward the data
        for share in (0.3, 0.5, 0.5, 0.7, 0.7):
            misfit, jacobian = linearized(point)
            gain = np.linalg.solve(jacobian @ jacobian.T + np.eye(OBSERVED), jacobian)
            point += share * (start + (misfit + jacobian @ (point - start)) @ gain - point)
    now, step, kept = state(points), 0.15, []
    for turn in range(-30, draws):
        if turn in (-30, -15):
            stacked = np.vstack([linearized(point)[1] for point in points]) / np.sqrt(chains)
            squares, vectors = (part[..., -200:] for part in np.linalg.eigh(stacked @ stacked.T))
            axes, shrink = (vectors / np.sqrt(squares)).T @ stacked, (1 + squares) ** -0.5 - 1
        momentum, size = (
            rng.standard_normal(points.shape),
            step * rng.uniform(0.7, 1.2, (chains, 1)),
        )
        before, moved, new = now[0] - np.sum(momentum**2, axis=1) / 2, points, now
        for _ in range(int(np.ceil(1.6 / step))):
            momentum = momentum + size / 2 * (new[1] + new[1] @ axes.T * shrink @ axes)
            moved = moved + size * (momentum + momentum @ axes.T * shrink @ axes)
            new = state(moved)
            momentum = momentum + size / 2 * (new[1] + new[1] @ axes.T * shrink @ axes)
        gain = new[0] - np.sum(momentum**2, axis=1) / 2 - before
        accept = gain > -rng.exponential(size=chains)
        points = np.where(accept[:, None], moved, points)
        now = [np.where(accept, a.T, b.T).T for a, b in zip(new, now, strict=True)]
        if turn < 0:
            step *= np.exp(0.4 * (accept.mean() - 0.8))
        else:
            kept.append(now[2])
    table = np.array(kept)
    mean, var = table.mean(axis=(0, 1)), table.var(axis=(0, 1))
    error = np.sqrt(np.mean(table.mean(axis=0).var(axis=0, ddof=1) / chains / var))
    return {"mean": mean.astype("f"), "var": var.astype("f"), "error": error}
