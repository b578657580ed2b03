"""The likelihood under a discrepancy, at a cost that does not grow with the data.

Where the noise of a data set is one level σ times a fixed pattern, its covariance is σ² C(ρ, ℓ),
with ρ the discrepancy's std over σ, and ℓ its length. So the log-likelihood is

    -Q(ρ, ℓ, z) / 2σ² - D(ρ, ℓ) - m log σ,

where Q is a quadratic form in the learner's outputs z. Q and D are worked out on a grid in log ρ
and log ℓ, and joined by splines. As in ``noise_table``, a random sketch shows the forms to be
nearly combinations of a few, and only those few are worked out in full.

A long discrepancy leaves Q almost flat along a shift of all the data. There the combination's error
could turn Q downward, and the chains would find that. So its curvature is kept above that error.
"""

from collections.abc import Callable

import numpy as np
from scipy import integrate, interpolate, ndimage

from sktorch._emulation.noise_table import decomposed
from sktorch._emulation.targets import Residuals
from sktorch._heartbeat import heartbeat
from sktorch._numerics.tables import AdditiveTable
from sktorch._problem.discrepancy import Process
from sktorch._problem.noise.discrepant import DiscrepantNoise, scales_of
from sktorch._problem.problem import Problem
from sktorch._types import Array

_DEGREE = 5
_SPACINGS = np.array([0.4, 0.7])  # of the grid near the draws, in log ρ and log ℓ, for 100 data
_MOST_NEAR = 30  # nodes along an axis, across the draws
_LARGEST_RATIO = 1e5  # beyond it the noise plays no part, and the logs are linear
_SKETCH = 10  # vectors, which tell up to 55 forms apart
_PRECISION = 5e-5, 2e-2  # of a form as a combination of the few: near the draws, and elsewhere
_LEAST_ERROR = 1e-6  # of a form, from the splines
_KNOTS = 4097
_REACH = 5.0  # in the standard normal coordinates


class _Block:
    """-log-likelihood of one process's data, from x = (1, z - typical) and the logs of σ, s and ℓ.

    Args:
        process: Over the observed data.
        pattern: (m,), the noise's variances where σ is 1.
        rows: (1 + k, m), the residuals at the typical z, and their slopes.
        anchor: (m,), further residuals, whose form is added whatever z is.
        sketch: (s, 1 + k), a few values of x.
        draws: (n, 2), log ρ and log ℓ at draws of the posterior.
        lengths: (2,), the range of log ℓ.
    """

    def __init__(
        self,
        process: Process,
        pattern: Array,
        rows: Array,
        anchor: Array,
        sketch: Array,
        draws: Array,
        lengths: Array,
    ) -> None:
        self._size = len(pattern)
        lowest = -np.log(1000 * self._size) / 2  # below it the discrepancy plays no part
        self._low = np.array([lowest, lengths[0]])
        self._high = np.array([np.log(_LARGEST_RATIO), lengths[1] + 1e-3])
        draws = draws.clip(self._low, self._high)
        # A spline's error is that of one datum's terms, so more data need a finer grid.
        fine = _SPACINGS * min(100 / self._size, 1) ** (1 / (_DEGREE + 1))
        axes = list(map(_axis, self._low, self._high, draws.T, fine, 2 * _SPACINGS))
        nodes = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 2)
        sketches, normalizers = _with_anchor(process, pattern, sketch @ rows, anchor, nodes)
        steps = (nodes[:, None] - draws) / _SPACINGS
        is_near = np.abs(steps).max(axis=2).min(axis=1) < 2
        sketches = sketches.reshape(len(nodes), -1)
        chosen, combinations = decomposed(sketches, np.where(is_near, *_PRECISION))
        forms = _with_anchor(process, pattern, rows, anchor, nodes[chosen])[0]
        # With each form scaled to 1 at the typical z, the combinations vary slowly.
        sizes = sketches[:, :1] + 1e-300
        self._forms = np.hstack(list(forms / sizes[chosen, None]))
        errors = np.abs(sketches - combinations.T @ sketches[chosen]).mean(axis=1) / sizes[:, 0]
        shape = tuple(map(len, axes))
        errors = ndimage.maximum_filter(errors.reshape(shape), 3).ravel() + _LEAST_ERROR
        weights = (combinations * sizes[chosen] / sizes.T).T
        table = np.c_[np.log(sizes), normalizers, np.log(errors), weights]
        self._spline = _spline(axes, table.reshape(*shape, -1))
        #: Of each entry of x squared, such that a vector of the sketch has about the size 1.
        self._metric = np.r_[0, 1 / np.sum(sketch[1:, 1:] ** 2, axis=0)] * (len(sketch) - 1)
        self._metric /= len(rows) - 1
        self.width = self._forms.shape[1]

    def __call__(self, x: Array, logs: Array) -> tuple[Array, Callable[[], tuple[Array, Array]]]:
        """The value (n,), and its gradients by ``x`` (n, 1 + k) and by the ``logs`` (n, 3)."""
        place = np.nan_to_num(np.c_[logs[:, 1] - logs[:, 0], logs[:, 2]])
        inner = place.clip(self._low, self._high)
        found = self._spline(inner)
        # Past the largest ratio, it is as if σ were larger.
        is_past = place[:, 0] > inner[:, 0]
        log_level = np.where(is_past, logs[:, 1] - inner[:, 0], logs[:, 0])
        weights = found[:, 3:]
        products = (x @ self._forms).reshape(len(x), -1, x.shape[1])
        few = (products @ x[:, :, None])[..., 0]
        scale = np.exp(found[:, 0] - 2 * log_level) / 2
        # The same without the first row and column, which leaves the terms of second order.
        bends = products - self._forms[0].reshape(-1, x.shape[1])
        squares = (bends[..., 1:] @ x[:, 1:, None])[..., 0]
        curvature = np.einsum("nr,nr->n", weights, squares)
        errors = np.exp(found[:, 2])
        least = errors * (x**2 @ self._metric)
        kept = np.hypot(curvature, least) + 1e-300
        combined = np.einsum("nr,nr->n", weights, few) + kept - curvature
        half = scale * np.abs(combined)
        scale *= np.sign(combined)

        def gradients() -> tuple[Array, Array]:
            by_curvature = (curvature / kept - 1)[:, None]
            by_least = scale * least / kept
            by_weights = scale[:, None] * (few + by_curvature * squares)
            by_table = np.c_[half, np.ones(len(x)), by_least * least, by_weights]
            slopes = [self._spline(inner, nu=nu) for nu in ((1, 0), (0, 1))]
            by_ratio, by_length = np.einsum("anc,nc->an", slopes, by_table) * (place == inner).T
            by_level = self._size - 2 * half
            by_std = np.where(is_past, by_level, by_ratio)
            pulls = weights[:, None] @ (products + by_curvature[..., None] * bends)
            by_x = 2 * scale[:, None] * pulls[:, 0]
            by_x += 2 * np.outer(by_least * errors, self._metric) * x
            return by_x, np.c_[by_level - by_std, by_std, by_length]

        return half + found[:, 1] + self._size * log_level, gradients


def _axis(low: float, high: float, draws: Array, fine: float, coarse: float) -> Array:
    """Nodes from ``low`` to ``high``, whose spacing grows slowly away from the ``draws``."""
    x = np.linspace(low, high, 400)
    distances = np.abs(x - x.clip(draws.min(), draws.max()))
    spacings = np.minimum(max(fine, np.ptp(draws) / _MOST_NEAR) + distances / 8, coarse)
    steps = integrate.cumulative_trapezoid(1 / spacings, x, initial=0)
    return np.interp(np.linspace(0, steps[-1], max(int(steps[-1]) + 2, _DEGREE + 1)), steps, x)


def _with_anchor(
    process: Process, pattern: Array, rows: Array, anchor: Array, nodes: Array
) -> tuple[Array, Array]:
    """As ``_forms``, with that of the ``anchor`` added to the first row's own."""
    forms, normalizers = _forms(process, pattern, np.vstack([rows, anchor]), nodes)
    forms[:, 0, 0] += forms[:, -1, -1]
    return forms[:, :-1, :-1], normalizers


def _forms(process: Process, pattern: Array, rows: Array, nodes: Array) -> tuple[Array, Array]:
    """At ``nodes`` (R, 2) in log ρ and log ℓ: the forms between ``rows`` (K, m), and D (R,)."""
    if not process.is_markov:
        return _dense_forms(process, pattern, rows, nodes)
    forms = np.empty((len(nodes), len(rows), len(rows)))
    normalizers = np.empty(len(nodes))
    size = max(200_000 // rows.size, 1)
    for start in range(0, len(nodes), size):
        heartbeat()
        own = slice(start, start + size)
        ratios, lengths = np.exp(nodes[own]).T
        variances = np.broadcast_to(pattern, (len(ratios), len(pattern)))
        factor = process.factor(variances, ratios * process.is_present, lengths)
        white = factor.whiten(rows[:, None]).transpose(1, 0, 2)
        forms[own] = white @ white.transpose(0, 2, 1)
        normalizers[own] = factor.log_scales.sum(axis=1)
    return forms, normalizers


def _dense_forms(
    process: Process, pattern: Array, rows: Array, nodes: Array
) -> tuple[Array, Array]:
    """The same. In the eigenvectors of one length's covariance, every ratio is diagonal."""
    forms = np.empty((len(nodes), len(rows), len(rows)))
    normalizers = np.empty(len(nodes))
    noise = process.factor(pattern[None], np.zeros(1), np.ones(1))
    white = noise.whiten(rows[:, None])[:, 0]
    for log_length in np.unique(nodes[:, 1]):
        heartbeat()
        kernel = process.covariances(np.ones(1) * process.is_present, np.exp([log_length]))[0]
        for _ in range(2):
            kernel = noise.whiten(kernel[:, None])[:, 0].T
        eigenvalues, vectors = np.linalg.eigh(kernel)
        own = nodes[:, 1] == log_length
        variances = 1 + np.exp(2 * nodes[own, :1]) * eigenvalues.clip(0)
        turned = white @ vectors
        forms[own] = turned / variances[:, None] @ turned.T
        normalizers[own] = np.log(variances).sum(axis=1) / 2 + noise.log_scales.sum()
    return forms, normalizers


def _spline(axes: list[Array], table: Array) -> interpolate.NdBSpline:
    """Through a ``table`` (a, b, c) of c functions on a grid."""
    first = interpolate.make_interp_spline(axes[0], table, _DEGREE)
    second = interpolate.make_interp_spline(axes[1], first.c.swapaxes(0, 1), _DEGREE)
    coefficients = np.ascontiguousarray(second.c.swapaxes(0, 1))
    return interpolate.NdBSpline((first.t, second.t), coefficients, _DEGREE)


class ProcessTable:
    """An ``EmulatedLikelihood``. ``locate`` gives the natural values (n, d) of points."""

    cost = 2

    def __init__(
        self, problem: Problem, targets: Residuals, locate: Callable[[Array], Array]
    ) -> None:
        assert isinstance(problem.noise, DiscrepantNoise)
        self._noise = noise = problem.noise
        self._typical = targets.typical
        self._own = problem.noise_coordinates
        self._anchor = targets.draws[0]
        self._locate = locate
        self._outputs = targets.outputs(problem, targets.typical[None])
        at_draws = self._logs(targets.draws[:, self._own]).reshape(len(targets.draws), -1, 3)
        reach = np.maximum(_REACH, np.abs(targets.draws[:, self._own]).max(axis=0) + 1)
        knots = np.linspace(-reach, reach, _KNOTS)
        self._table = AdditiveTable(self._logs, knots) if len(self._own) else None
        self._fixed = at_draws[:1].reshape(1, -1)
        ends = self._logs(np.array([-reach, reach])).reshape(2, -1, 3)
        amplitudes = noise.processes[0].amplitudes
        residuals, levels = noise.base.moments(locate(targets.draws[:1]), self._outputs)
        slopes = targets.in_natural_units(problem)
        rows = np.vstack([residuals, slopes]) / amplitudes / np.sqrt(noise.temperatures)
        anchor = np.zeros(len(amplitudes))
        if noise.widening.anchor is not None:
            anchor = problem.residuals(noise.widening.anchor[None])[0] / amplitudes
            anchor *= np.sqrt(1 - 1 / noise.temperatures)
        levels = levels[0] / amplitudes
        # Steps as long as the whitened residuals give each part of a form its due weight.
        steps = np.sqrt(len(amplitudes) / len(slopes)) / targets.sensitivity
        sketch = np.zeros((_SKETCH, len(rows)))
        sketch[0, 0] = 1
        sketch[1:, 1:] = steps * np.random.default_rng(0).standard_normal((_SKETCH - 1, len(steps)))
        self._blocks = {}
        for k, process in enumerate(noise.processes):
            if len(own := process.columns):
                logs = at_draws[:, k]
                pattern = (levels[own] / np.exp(logs[0, 0])) ** 2
                draws = np.c_[logs[:, 1] - logs[:, 0], logs[:, 2]]
                lengths = _felt_lengths(process, ends[:, k, 2])
                self._blocks[k] = _Block(
                    process, pattern, rows[:, own], anchor[own], sketch, draws, lengths
                )
        self._peak = problem.log_jacobian - np.log(amplitudes * np.sqrt(2 * np.pi)).sum()
        self.width = max(block.width for block in self._blocks.values())

    def _logs(self, coordinates: Array) -> Array:
        """Of σ, s and ℓ for each process in turn, (n, 3 P), from the noise's ``coordinates``."""
        points = np.tile(self._anchor, (len(coordinates), 1))
        points[:, self._own] = coordinates
        values = self._locate(points)
        processes = self._noise.processes
        logs = np.zeros((len(values), len(processes), 3))
        logs[..., 1:] = np.log(np.array(scales_of(processes, values)) + 1e-300).transpose(2, 0, 1)
        for rows in np.array_split(
            np.arange(len(values)), len(values) * self._outputs.size // 10**7 + 1
        ):
            levels = np.log(self._noise.base.levels(values[rows], self._outputs))
            for k, process in enumerate(processes):
                own = process.columns if levels.shape[1] > 1 else [0]
                logs[rows, k, 0] = levels[:, own].sum(axis=1) / max(len(own), 1)
        return logs.reshape(len(values), -1)

    def _terms(self, points: Array, z: Array) -> tuple[Array, Callable[[], tuple[Array, Array]]]:
        """The log-likelihood (n,), and its gradients by the points and by ``z``."""
        x = np.c_[np.ones(len(z)), z - self._typical]
        logs = self._fixed.repeat(len(z), axis=0)
        if self._table:
            logs, pull_back = self._table(points[:, self._own])
        terms = {k: block(x, logs[:, 3 * k : 3 * k + 3]) for k, block in self._blocks.items()}

        def gradients() -> tuple[Array, Array]:
            by_x = np.zeros(x.shape)
            by_logs = np.zeros(logs.shape)
            for k, (_, own) in terms.items():
                by_own_x, by_logs[:, 3 * k : 3 * k + 3] = own()
                by_x += by_own_x
            by_points = np.zeros(points.shape)
            if self._table:
                by_points[:, self._own] = pull_back(by_logs)
            return -by_points, -by_x[:, 1:]

        values = [value for value, _ in terms.values()]
        return self._peak - np.sum(values, axis=0), gradients

    def value(self, points: Array, z: Array) -> Array:
        """The log-likelihood, (n,)."""
        return self._terms(points, z)[0]

    def gradients(self, points: Array, z: Array) -> tuple[Array | float, Array]:
        """Of that: by the points (n, d) with ``z`` held fixed, and by ``z`` (n, k)."""
        return self._terms(points, z)[1]()


def _felt_lengths(process: Process, ends: Array) -> Array:
    """The ``ends`` (2,) of the prior of log ℓ, without the lengths that the points cannot tell."""
    places = process.arrangement
    spacing = places.spacing or 1.0
    return np.sort(ends).clip(np.log(spacing / 100), np.log(1e4 * max(places.extent, spacing)))
