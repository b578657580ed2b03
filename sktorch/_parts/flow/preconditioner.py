"""The flow as a preconditioner.

A few thousand correlated states cannot teach a free-form flow much, so it is built up from the
identity. Polynomials come first. Splines then act on the few directions that are still far from
Gaussian. A layer is kept only if it raises the density of held-out particles.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sktorch._errors import check_count
from sktorch._numerics.multivariate_t import by_particle
from sktorch._parts.affine import AffinePreconditioner
from sktorch._parts.devices import check_device, is_device_fault
from sktorch._parts.flow.polynomials import PolynomialLayer, fit_polynomials
from sktorch._parts.flow.screening import Screening
from sktorch._parts.protocols import Transform
from sktorch._types import Array, Plain, Rng

_MIN_STATES, _MAX_STATES = 200, 4096
_WORTH_TRAINING = 0.15  # nats along one direction
_SPLINE_AXES = 4


@dataclass(frozen=True, kw_only=True)
class FlowPreconditioner:
    """A normalizing flow: polynomial layers, then rational-quadratic spline couplings (nflows).

    While the particles look Gaussian, or if training fails, it is an :class:`AffinePreconditioner`.

    Args:
        device: Where the splines run: ``"auto"`` for CUDA when present, or any torch device.
        training_steps: The most gradient steps for the splines at one level.
    """

    device: Any = field(default="auto", compare=False)
    training_steps: int = 120

    def __post_init__(self) -> None:
        check_device(self.device)
        check_count("training_steps", self.training_steps, 1)

    def fit(self, visited: Array, rng: Rng) -> Plain:
        plain = AffinePreconditioner().fit(visited, rng) | {"gain": 0.0}
        steps, n, dim = visited.shape
        points = by_particle(visited[:: -max(1, round(steps * n / max(_MAX_STATES, 8 * dim)))])
        if len(points) < max(_MIN_STATES, 6 * dim):
            return plain
        try:
            polynomials, gain, points, screening = fit_polynomials(points - plain["mean"])
            splines = self._fit_splines(points, screening, rng)
        except (ArithmeticError, AssertionError, RuntimeError, ValueError) as error:
            if is_device_fault(error) and str(self.device) != "cpu":
                raise
            warning = (
                f"The flow failed to train ({error}), so one step went without it. That can cost "
                "calls, but does not change the answer."
            )
            return plain | {"warning": warning}
        learned = plain | {
            "polynomials": [dict(vars(layer)) for layer in polynomials],
            "gain": gain,
        }
        return (
            learned | {"splines": splines, "gain": gain + splines["gain"]} if splines else learned
        )

    def _fit_splines(self, points: Array, screening: Screening, rng: Rng) -> Plain | None:
        promise, axes = _least_gaussian_axes(screening)
        if promise < _WORTH_TRAINING:
            return None
        from sktorch._parts.flow import splines

        gaussian = screening.gaussian
        whiten = (gaussian.axes / gaussian.scales) @ axes
        trained = splines.train(
            (points - gaussian.mean) @ whiten, int(self.training_steps), self.device, rng
        )
        colour = axes.T @ (gaussian.axes * gaussian.scales).T
        return trained and trained | {"mean": gaussian.mean, "whiten": whiten, "colour": colour}

    def transform(self, learned: Plain) -> Transform:
        layers = [AffinePreconditioner().transform(learned)]
        layers += [PolynomialLayer(**layer) for layer in learned.get("polynomials", [])]
        if "splines" in learned:
            from sktorch._parts.flow.splines import Splines

            layers.append(Splines(learned["splines"], self.device))
        return _Stack(layers)


class PolynomialFlow(FlowPreconditioner):
    """The flow without its splines, which needs no torch."""

    def _fit_splines(self, points: Array, screening: Screening, rng: Rng) -> None:
        return None


def _least_gaussian_axes(screening: Screening) -> tuple[float, Array]:
    """The nats lost along the worst direction, and a few orthonormal ones that start with it."""
    directions = np.hstack([screening.coordinates(), screening.natural_axes()])
    axes, losses = [], []
    for _ in range(min(_SPLINE_AXES, len(directions))):
        loss = screening.marginal(directions)
        if len(directions) <= _SPLINE_AXES:  # the couplings then see every interaction
            loss += screening.skewness(directions)
        axes.append(directions[:, loss.argmax()])
        losses.append(loss.max())
        directions = directions - np.outer(axes[-1], axes[-1] @ directions)
        lengths = np.linalg.norm(directions, axis=0)
        directions = directions[:, lengths > 0.01] / lengths[lengths > 0.01]
    return losses[0], np.column_stack(axes)


@dataclass(frozen=True, eq=False)
class _Stack:
    layers: list[Transform]

    def forward(self, points: Array) -> tuple[Array, Array]:
        return _compose([layer.forward for layer in self.layers], points)

    def inverse(self, latent: Array) -> tuple[Array, Array]:
        return _compose([layer.inverse for layer in reversed(self.layers)], latent)


def _compose(maps: list[Any], rows: Array) -> tuple[Array, Array]:
    total = np.zeros(len(rows))
    for apply in maps:
        rows, log_det = apply(rows)
        total += log_det
    return rows, total
