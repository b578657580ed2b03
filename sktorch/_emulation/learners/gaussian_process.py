"""A Gaussian process with one kernel for all outputs, in float64.

    k(x, x') = M(|(x - x') / l|) (1 + Σ a_j x_j x'_j) + c (1 + x·x'),

where M is Matérn 7/2. The product suits models that are nearly linear in most parameters, with
slopes that a few others set. The nugget grows for the less relevant points. The amplitude is
profiled out, which leaves N log tr(Yᵀ K⁻¹ Y) + log |K| to minimize over l, a, c and the nugget.
A fit costs N³, and a prediction N (d + k).

Reference: Rasmussen and Williams (2006), Gaussian Processes for Machine Learning: the mean is their
(2.25), the kernel (4.16), and the gradient (5.9).
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy import optimize
from torch import Tensor

from sktorch._heartbeat import heartbeat
from sktorch._parts.devices import resolve_device, torch_settings
from sktorch._parts.transfers import fetched, sent
from sktorch._types import Array, Plain, Rng

_TUNING_POINTS = 512
_TUNING_RANK = 24  # the scales are fitted to so many, in so many directions
_COLD_STEPS = 40
_WARM_STEPS = 12
_ROUNDING = 1e-13
_FAR = 300.0  # length scales; beyond that, slow subnormal numbers would appear
# Logs of: each l, in spreads of the points; each root of a; c; the nugget; its growth.
_FIRST = (3.0, -2.0, -3.0, -18.0, -12.0)
_BOUNDS = ((-2.0, 9.0), (-8.0, 4.0), (-12.0, 6.0), (-25.0, 2.0), (-16.0, 4.0))


def _matern(a: Any, b: Any) -> tuple[Any, Any]:
    """The kernel between scaled rows, and its derivative by their squared distance.

    It takes arrays or tensors, and works in place: a run spends most of its own time here.
    """
    library: Any = np if isinstance(a, np.ndarray) else torch
    squares = -14 * a @ b.T
    squares += 7 * (a * a).sum(1)[:, None]
    squares += 7 * (b * b).sum(1)
    library.clip(squares, 0, _FAR**2, out=squares)
    r = library.sqrt(squares)
    base = r + 1
    decay = library.exp(-r)
    value = r
    derivative = squares
    value += 6
    value *= squares
    value *= 1 / 15
    derivative *= 1 / 3
    for polynomial in value, derivative:
        polynomial += base
        polynomial *= decay
    derivative *= -0.7
    return value, derivative


def _scaled(logs: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """The rows as the Matérn factor sees them, and as the linear factor does."""
    lengths, slopes = logs[:-3].exp().chunk(2)
    return x / lengths, x * slopes


def _gram(logs: Tensor, x: Tensor, slack: Tensor) -> tuple[Tensor, ...]:
    """K; its Matérn factor; its derivative by that factor's squared distance; its last term."""
    near, along = _scaled(logs, x)
    slope, nugget, growth = logs[-3:].exp()
    matern, derivative = _matern(near, near)
    factor = (along @ along.T).add_(1)
    linear = (x @ x.T).add_(1).mul_(slope)
    gram = torch.addcmul(linear, matern, factor)
    # The last term keeps rounding from making K indefinite.
    gram.diagonal().add_(nugget + growth * slack + _ROUNDING * gram.diagonal())
    return gram, matern, derivative.mul_(factor), linear


def _objective(logs: Tensor, x: Tensor, y: Tensor, slack: Tensor) -> tuple[float, Array]:
    """Minus twice the profiled log marginal likelihood per call, and its gradient by ``logs``."""
    heartbeat()
    gram, matern, derivative, linear = _gram(logs, x, slack)
    factor, failed = torch.linalg.cholesky_ex(gram)
    if failed:
        return 1e10, np.zeros(len(logs))
    inverse = torch.cholesky_inverse(factor)
    solved = inverse @ y
    fit = (solved * y).sum().clamp(min=1e-200)
    by_gram = inverse - len(x) / fit * solved @ solved.T
    pull = derivative.mul_(by_gram)
    near, along = _scaled(logs, x)
    gradients = [
        4 * (near * (pull @ near) - near.square() * pull.sum(1, keepdim=True)).sum(0),
        2 * (along * (matern.mul_(by_gram) @ along)).sum(0),
        linear.mul_(by_gram).sum()[None],
        torch.stack([by_gram.trace(), by_gram.diagonal() @ slack]) * logs[-2:].exp(),
    ]
    value = len(x) * fit.log() + 2 * factor.diagonal().log().sum()
    return value.item() / len(x), torch.cat(gradients).cpu().numpy() / len(x)


def _prior(offsets: Array) -> tuple[float, Array]:
    """A few dozen calls would overfit the scales, so each kind is drawn toward its own mean."""
    kinds = offsets[:-3].reshape(2, -1)
    means = kinds.mean(axis=1, keepdims=True)
    pull = np.r_[(kinds - means + means / kinds.shape[1]).ravel(), 0, 0, 0]
    return float(pull @ offsets / 2), pull


def _capacity(dim: int) -> int:
    """How many of the most relevant calls are kept. Every prediction's cost grows with them."""
    enough_for_slopes = min(3 * dim, 6000)
    return max(int(np.clip(40 * dim, 768, 1280)), enough_for_slopes)


def train(
    previous: Plain | None, points: Array, targets: Array, weights: Array, device: Any, rng: Rng
) -> Plain:
    """Tune the kernel and solve for ``targets`` (N, k) at ``points`` (N, d), as plain data."""
    device = resolve_device(device)
    importance = weights.mean(axis=0)
    rows = (weights / importance).mean(axis=1)
    dim = points.shape[1]
    kept = np.argsort(rows.round(6), kind="stable")[-_capacity(dim) :]  # among equals, the latest
    points = points[kept]
    targets = targets[kept]
    rows = rows[kept] / rows.max()
    centre, offset = (np.average(a, axis=0, weights=rows**2) for a in (points, targets))
    spread = np.sqrt(np.average((points - centre) ** 2, axis=0, weights=rows**2)) + 1e-12
    repeats = [dim, dim, 1, 1, 1]
    bounds = np.repeat(_BOUNDS, repeats, axis=0)
    usual = np.repeat(_FIRST, repeats)
    usual[: 2 * dim] += np.repeat([0.5, -0.5], dim) * np.log(dim)  # distances grow with d

    def tensor(array: Array) -> Tensor:
        return sent(array, device)

    inputs = (points - centre) / spread
    slacks = (1 / rows - 1) ** 2
    with torch_settings(grad=False):
        x, y, slack = map(tensor, (inputs, targets - offset, slacks))
        tuned = np.sort(rng.permutation(len(rows))[:_TUNING_POINTS])
        weighted = (targets - offset)[tuned] * importance
        axes = np.linalg.svd(weighted * rows[tuned, None], full_matrices=False)[2][:_TUNING_RANK]
        index = torch.as_tensor(tuned, device=device)
        sample = x[index], tensor(weighted @ axes.T), slack[index]

        def objective(logs: Array) -> tuple[float, Array]:
            value, gradient = _objective(tensor(logs.copy()), *sample)
            penalty, pull = _prior(logs - usual)
            return value + penalty / len(tuned), gradient + pull / len(tuned)

        def tuning(start: Array, steps: int) -> Any:
            options = {"maxfun": steps, "maxiter": steps, "ftol": 1e-4}
            return optimize.minimize(
                objective, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
            )

        fits = [] if previous is None else [tuning(previous["logs"].copy(), _WARM_STEPS)]
        # Calls along a thin ridge can pass for noise, and that is a local optimum.
        if not fits or fits[0].x[-2] > usual[-1]:
            fits.append(tuning(usual, _COLD_STEPS))
        logs = min(fits, key=lambda fit: fit.fun).x
        while (solved := torch.linalg.cholesky_ex(_gram(tensor(logs.copy()), x, slack)[0])).info:
            if logs[-2] > bounds[-2, 1]:
                raise FloatingPointError("its kernel matrix is not finite")
            logs[-2] += 2
        coefficients = fetched(torch.cholesky_solve(y, solved.L), keep=True)
    slope = np.exp(logs[-3])
    return {
        "logs": logs,
        "centre": centre,
        "spread": spread,
        "inputs": inputs,
        "slack": slacks,
        "coefficients": coefficients,
        "linear": slope * inputs.T @ coefficients,
        "offset": offset + slope * coefficients.sum(axis=0),
    }


class GaussianProcess:
    """The ``Regressor`` for what ``train`` returned."""

    def __init__(self, learned: Plain, device: Any) -> None:
        self.learned = learned
        self.device = resolve_device(device)
        self.lengths, self.slopes = np.split(np.exp(learned["logs"][:-3]), 2)
        with torch_settings(grad=False):
            inputs = self._sent(learned["inputs"])
            self.near = inputs / self._sent(self.lengths)
            self.along = inputs * self._sent(self.slopes)
            self.coefficients = self._sent(learned["coefficients"])
        self._latest: tuple[Array | None, list[Any]] = None, []

    def _tensor(self, array: Any) -> Tensor:
        """The array on the device."""
        return array if isinstance(array, Tensor) else sent(array, self.device)

    def _settings(self) -> AbstractContextManager[None]:
        """Our own torch settings, where torch does the predicting."""
        return nullcontext() if self.device.type == "cpu" else torch_settings(grad=False)

    def _sent(self, array: Array) -> Any:
        """On a CPU, NumPy predicts in about half of torch's time."""
        return array if self.device.type == "cpu" else self._tensor(array)

    def __call__(self, points: Array) -> tuple[Array, Callable[[Array], Array]]:
        """The mean (n, k) at ``points`` (n, d), and its vector-Jacobian product."""
        spread = self.learned["spread"]
        linear = self.learned["linear"]
        inputs = (points - self.learned["centre"]) / spread
        with self._settings():
            near = self._sent(inputs / self.lengths)
            matern, derivative = _matern(near, self.near)
            factor = self._sent(inputs * self.slopes) @ self.along.T
            factor += 1
            derivative *= factor
            factor *= matern
            curved = fetched(factor @ self.coefficients)

        def pull_back(gradient: Array) -> Array:
            with self._settings():
                by_kernel = self._sent(gradient) @ self.coefficients.T
                pull = by_kernel * derivative
                by_near = 2 * fetched(near * pull.sum(1)[:, None] - pull @ self.near)
                by_kernel *= matern
                by_along = fetched(by_kernel @ self.along)
            return (by_near / self.lengths + by_along * self.slopes + gradient @ linear.T) / spread

        return curved + inputs @ linear + self.learned["offset"], pull_back

    def jacobian(self, points: Array, directions: Array) -> tuple[Array, Array]:
        """The mean along ``directions`` (k, q), (n, q), and its Jacobian, (n, q, d)."""
        spread = self.learned["spread"]
        linear = self.learned["linear"] @ directions
        inputs = (points - self.learned["centre"]) / spread
        n, dim = points.shape
        near = inputs / self.lengths
        along = inputs * self.slopes
        with self._settings():
            matern, derivative = _matern(self._sent(near), self.near)
            derivative *= self._sent(along) @ self.along.T + 1
            by_near, by_along = (
                fetched(kernel @ moments).reshape(n, -1, dim + 1)
                for kernel, moments in zip(
                    (derivative, matern), self._moments(directions), strict=True
                )
            )
        curved = (by_along[..., :-1] @ along[..., None])[..., 0] + by_along[..., -1]
        slopes = (near[:, None] * by_near[..., -1:] - by_near[..., :-1]) * (2 / self.lengths)
        slopes += by_along[..., :-1] * self.slopes + linear.T
        return curved + inputs @ linear + self.learned["offset"] @ directions, slopes / spread

    def _moments(self, directions: Array) -> list[Any]:
        """The coefficients along each direction, times each scaled input and 1. (N, q (d + 1))"""
        if self._latest[0] is not directions:
            x = self.learned["inputs"]
            along = (self.learned["coefficients"] @ directions)[..., None]
            rows = (np.c_[x * scale, np.ones(len(x))] for scale in (1 / self.lengths, self.slopes))
            moments = [self._sent((along * r[:, None]).reshape(len(x), -1)) for r in rows]
            self._latest = directions, moments
        return self._latest[1]

    def variance(self, points: Array) -> Array:
        """It costs N² a point."""
        learned = self.learned
        slope, nugget, _ = np.exp(self.learned["logs"][-3:])
        inputs = (points - learned["centre"]) / learned["spread"]
        along = inputs * self.slopes
        with torch_settings(grad=False):
            kernel = _matern(self._sent(inputs / self.lengths), self.near)[0]
            kernel *= self._sent(along) @ self.along.T + 1
            kernel += self._sent(slope * inputs) @ self._sent(learned["inputs"]).T + slope
            solved = torch.linalg.solve_triangular(self._root, self._tensor(kernel).T, upper=False)
            explained = fetched(solved.square().sum(0))
        prior = 1 + slope + np.sum(along**2 + slope * inputs**2, axis=1)
        return np.maximum(prior - explained, 0) + nugget + _ROUNDING * prior

    @property
    def errors(self) -> Array:
        """Rows whose second moment is the covariance of the errors, where the variance is 1."""
        with torch_settings(grad=False):
            return fetched(self._root.T @ self._tensor(self.learned["coefficients"]))

    @cached_property
    def _root(self) -> Tensor:
        """The lower Cholesky factor of K, (N, N)."""
        logs, x, slack = (self._tensor(self.learned[key]) for key in ("logs", "inputs", "slack"))
        return torch.linalg.cholesky_ex(_gram(logs, x, slack)[0]).L
