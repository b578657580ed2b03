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
from contextlib import AbstractContextManager
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy import optimize
from scipy.linalg import blas
from torch import Tensor

from sktorch._heartbeat import heartbeat
from sktorch._parts.devices import one_thread, resolve_device, torch_settings
from sktorch._parts.transfers import fetched, sent
from sktorch._types import Array, Plain, Rng

_TUNING_POINTS = 512
_TUNING_RANK = 24  # the scales are fitted to so many, in so many directions
_COLD_STEPS = 40
_WARM_STEPS = 12
_FEW_POINTS = 20  # for each parameter
_COLD_EVERY = 3  # fits
_ROUNDING = 1e-13
_SLOPE = -0.7  # of the kernel at zero, by the squared distance
_FAR = 300.0  # length scales; beyond that, slow subnormal numbers would appear
# Logs of: each l, in spreads of the points; each root of a; c; the nugget; its growth.
_FIRST = (3.0, -2.0, -3.0, -18.0, -12.0)
_BOUNDS = ((-2.0, 9.0), (-8.0, 4.0), (-12.0, 6.0), (-25.0, 2.0), (-16.0, 4.0))


def _matern(squares: Tensor) -> tuple[Tensor, Tensor]:
    """The kernel, and its derivative by the squared distance over ``_SLOPE``.

    It takes 7 times the squared distances, and works in place: a run spends most of its time here.
    """
    r = squares.clamp_(0, _FAR**2).sqrt()
    decay = r.neg().exp_()
    base = torch.addcmul(decay, decay, r, out=r)
    derivative = torch.addcmul(base, decay, squares, value=1 / 3, out=decay)
    return torch.addcmul(derivative, base, squares, value=1 / 15, out=base), derivative


def _scaled(logs: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """The rows as the Matérn factor sees them, and as the linear factor does."""
    lengths, slopes = logs[:-3].exp().chunk(2)
    return x / lengths, x * slopes


def _gram(logs: Tensor, x: Tensor, slack: Tensor) -> tuple[Tensor, ...]:
    """K; its Matérn factor; its derivative as ``_matern`` gives that; and its last term."""
    near, along = _scaled(logs, x)
    slope, nugget, growth = logs[-3:].exp()
    lengths = 7 * near.square().sum(1)
    matern, derivative = _matern((-14 * near @ near.T).add_(lengths).add_(lengths[:, None]))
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
        4 * _SLOPE * (near * (pull @ near) - near.square() * pull.sum(1, keepdim=True)).sum(0),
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

    age = previous.get("age", 0) + 1 if previous else 0
    # The more calls there are for each scale, the less one round changes the best scales.
    scarcity = _FEW_POINTS * max(dim, 8) / len(points)
    warm_steps = int(_WARM_STEPS * np.clip(scarcity, 1 / 3, 1))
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

        fits = [] if previous is None else [tuning(previous["logs"].copy(), warm_steps)]
        # Calls along a thin ridge can pass for noise, and that is a local optimum.
        if not fits or (fits[0].x[-2] > usual[-1] and not age % _COLD_EVERY):
            fits.append(tuning(usual, _COLD_STEPS))
        logs = min(fits, key=lambda fit: fit.fun).x
        while (solved := torch.linalg.cholesky_ex(_gram(tensor(logs.copy()), x, slack)[0])).info:
            if logs[-2] > bounds[-2, 1]:
                raise FloatingPointError("its kernel matrix is not finite")
            logs[-2] += 2
        coefficients = fetched(torch.cholesky_solve(y, solved.L), keep=True)
    slope = np.exp(logs[-3])
    return {
        "age": age,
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
            near, along = _scaled(self._tensor(learned["logs"]), self._tensor(learned["inputs"]))
            ones = torch.ones_like(near[:, :1])
            lengths = near.square().sum(1, keepdim=True)
            # With these further columns, one product gives each factor of the kernel.
            self._near = fetched(torch.cat([near, ones], 1), keep=True)
            self._far = fetched(torch.cat([-14 * near, 7 * lengths, 7 * ones], 1), keep=True)
            self._along = fetched(torch.cat([along, ones], 1), keep=True)
        self._latest: tuple[Array | None, list[Array]] = None, []

    def _tensor(self, array: Array) -> Tensor:
        """The array on the device."""
        return sent(array, self.device)

    def _settings(self) -> AbstractContextManager[None]:
        """Our own torch settings. The CPU leaves its products to NumPy, and so needs fewer."""
        return one_thread() if self.device.type == "cpu" else torch_settings(grad=False)

    def _product(self, left: Array | Tensor, right: Array) -> Tensor:
        """On the device. A CPU is quicker at this in NumPy, and at exponentials in torch."""
        if self.device.type == "cpu":
            return torch.from_numpy(np.asarray(left) @ right)
        return (left if isinstance(left, Tensor) else self._tensor(left)) @ self._tensor(right)

    def _inputs(self, points: Array) -> Array:
        """The ``points`` (n, d), standardized as the calls were."""
        return (points - self.learned["centre"]) / self.learned["spread"]

    def _kernel(self, inputs: Array) -> tuple[Tensor, Tensor, Tensor]:
        """With the N calls: what ``_matern`` gives, and the linear factor, each (n, N)."""
        rows = np.ones((len(inputs), inputs.shape[1] + 2))
        rows[:, :-2] = near = inputs / self.lengths
        rows[:, -1] = np.einsum("ij,ij->i", near, near)
        matern, derivative = _matern(self._product(rows, self._far.T))
        along = np.ones((len(inputs), inputs.shape[1] + 1))
        along[:, :-1] = inputs * self.slopes
        return matern, derivative, self._product(along, self._along.T)

    def __call__(self, points: Array) -> tuple[Array, Callable[[Array], Array]]:
        """The mean (n, k) at ``points`` (n, d), and its vector-Jacobian product."""
        linear = self.learned["linear"]
        coefficients = self.learned["coefficients"]
        inputs = self._inputs(points)
        with self._settings():
            matern, derivative, factor = self._kernel(inputs)
            curved = fetched(self._product(factor * matern, coefficients))

        def pull_back(gradient: Array) -> Array:
            with self._settings():
                by_kernel = self._product(gradient, coefficients.T)
                pull = (by_kernel * derivative).mul_(factor)
                by_near = fetched(self._product(pull, self._near))
                by_along = fetched(self._product(by_kernel.mul_(matern), self._along))
            return self._slopes(inputs, by_near, by_along, gradient @ linear.T)

        return curved + inputs @ linear + self.learned["offset"], pull_back

    def _slopes(self, inputs: Array, by_near: Array, by_along: Array, linear: Array) -> Array:
        """By the points, (..., d), from sums over the calls for each factor, (..., d + 1)."""
        slopes = inputs / self.lengths * by_near[..., -1:] - by_near[..., :-1]
        slopes *= 2 * _SLOPE / self.lengths
        slopes += by_along[..., :-1] * self.slopes + linear
        return slopes / self.learned["spread"]

    def jacobian(self, points: Array, directions: Array) -> tuple[Array, Array]:
        """The mean along ``directions`` (k, q), (n, q), and its Jacobian, (n, q, d)."""
        linear = self.learned["linear"] @ directions
        inputs = self._inputs(points)
        shape = len(points), directions.shape[1], -1
        near, along = self._moments(directions)
        with self._settings():
            matern, derivative, factor = self._kernel(inputs)
            by_near = fetched(self._product(derivative.mul_(factor), near)).reshape(shape)
            by_along = fetched(self._product(matern, along)).reshape(shape)
        curved = np.einsum("nqd,nd->nq", by_along[..., :-1], inputs * self.slopes)
        curved += by_along[..., -1] + inputs @ linear + self.learned["offset"] @ directions
        return curved, self._slopes(inputs[:, None], by_near, by_along, linear.T)

    def _moments(self, directions: Array) -> list[Array]:
        """The coefficients along each direction, times each scaled input and 1. (N, q (d + 1))"""
        if self._latest[0] is not directions:
            along = (self.learned["coefficients"] @ directions)[..., None]
            rows = self._near, self._along
            self._latest = directions, [(along * r[:, None]).reshape(len(r), -1) for r in rows]
        return self._latest[1]

    def variance(self, points: Array) -> Array:
        """It costs N² a point."""
        slope, nugget, _ = np.exp(self.learned["logs"][-3:])
        inputs = self._inputs(points)
        with self._settings():
            matern, _, factor = self._kernel(inputs)
            kernel = self._product(slope * inputs, self.learned["inputs"].T).add_(slope)
            kernel.addcmul_(matern, factor)
            explained = fetched(self._whitened(kernel).square_().sum(0))
        prior = 1 + slope + inputs**2 @ (self.slopes**2 + slope)
        return np.maximum(prior - explained, 0) + nugget + _ROUNDING * prior

    def _whitened(self, kernel: Tensor) -> Tensor:
        """L⁻¹ kernelᵀ, (N, n), for the Cholesky factor L. The ``kernel`` may be overwritten."""
        if self.device.type != "cpu":
            return torch.linalg.solve_triangular(self._root, kernel.T, upper=False)
        root = self._root.numpy()
        return torch.from_numpy(blas.dtrsm(1.0, root, kernel.numpy().T, lower=1, overwrite_b=1))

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
