"""The prior, and the unconstrained coordinates that the sampler works in.

A point u becomes natural values in three steps: angles are rotated, so that their wrap lies away
from the particles; joint priors are scaled, v = centre + scale * u; each block maps v to x.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from sktorch._errors import ArgumentError, ArgumentTypeError
from sktorch._numerics.angles import rotate
from sktorch._problem import layout
from sktorch._problem.blocks import (
    Block,
    Quantile,
    is_joint,
    log_normal,
    make_block,
    strictly_inside,
)
from sktorch._types import Array, Rng


@dataclass(frozen=True, eq=False)
class Frame:
    """The choice of coordinates that a run makes from its own particles. All are (d,)."""

    centre: Array
    scale: Array
    turn: Array  #: the rotation of each angle, as a fraction of its prior mass


class Prior:
    """What is known of the parameters before the data.

    Args:
        distributions: A list of SciPy distributions, whose parameters are named ``x0``, ``x1``
            and so on; a dict by name, where ``(distribution, n)`` is a block of ``n``; or a joint
            prior, which is any object with ``dim``, ``bounds``, ``rvs`` and ``logpdf``. A frozen
            ``multivariate_normal`` or a joint prior can also be one entry of a list or dict.
        periodic: Names or indices of angles. Each wraps around at its prior's two bounds.

    >>> from scipy import stats
    >>> Prior({"scale": stats.halfnorm(), "modes": (stats.norm(), 2)}).names
    ['scale', 'modes[0]', 'modes[1]']
    """

    def __init__(self, distributions: Any, *, periodic: Any = None) -> None:
        self._blocks: list[tuple[Block, slice]] = []
        self._shapes: dict[str, list[int]] = {}
        start = 0
        for name, entry in _entries(distributions).items():
            block, scalar = make_block(entry, name)
            size = len(block.bounds)
            self._blocks.append((block, slice(start, start + size)))
            self._shapes[name] = [] if scalar else [size]
            start += size
        if not isinstance(distributions, Mapping):
            self._shapes = {f"x{column}": [] for column in range(start)}
        self._bounds = np.concatenate([block.bounds for block, _ in self._blocks])
        per_column = [block for block, _ in self._blocks for _ in block.bounds]
        self._standard = np.array([block.standard for block in per_column])
        self._by_quantile = np.array([isinstance(block, Quantile) for block in per_column])
        self._periodic = self._find_angles(periodic)

    @property
    def dim(self) -> int:
        """The number of parameters."""
        return len(self._bounds)

    @property
    def names(self) -> list[str]:
        """One label per parameter, in the order that the model receives them."""
        return layout.labels(self._shapes)

    @property
    def bounds(self) -> Array:
        """The lower and upper end of each parameter's support, ``(d, 2)``."""
        return self._bounds.copy()

    def sample(self, n: int, *, seed: int | None = None) -> Array:
        """Draw ``n`` points in natural units, ``(n, d)``."""
        frame = Frame(np.zeros(self.dim), np.ones(self.dim), np.zeros(self.dim))
        return self._locate(self._draw(n, frame, np.random.default_rng(seed)), frame)[0]

    def __repr__(self) -> str:
        return f"<Prior of {self.dim} parameters: {', '.join(self._shapes)}>"

    def _find_angles(self, periodic: Any) -> Array:
        columns: dict[Any, Any] = dict(zip(self.names, range(self.dim), strict=True))
        columns |= layout.split(self._shapes, np.arange(self.dim))
        angles = np.zeros(self.dim, dtype=bool)
        keys = [periodic] if np.isscalar(periodic) else () if periodic is None else periodic
        for key in keys:
            if key not in columns and key not in range(self.dim):
                raise ArgumentError(f"periodic names {key!r}; the prior has {list(self._shapes)}.")
            angles[columns.get(key, key)] = True
            if not np.isfinite(self._bounds[angles]).all():
                raise ArgumentError(
                    f"The periodic parameter {key!r} needs a prior with two bounds."
                )
        return angles

    def _first_frame(self, rng: Rng) -> Frame:
        """Coordinates in which the bulk of the prior has unit size."""
        plain = Frame(np.zeros(self.dim), np.ones(self.dim), np.zeros(self.dim))
        low, middle, high = np.quantile(self._draw(1000, plain, rng), [0.16, 0.5, 0.84], axis=0)
        if np.any(high <= low):
            raise ArgumentError(f"The prior of {self.names[np.argmin(high - low)]!r} has no width.")
        fixed = self._standard | self._periodic
        return Frame(np.where(fixed, 0, middle), np.where(fixed, 1, (high - low) / 2), plain.turn)

    @np.errstate(all="ignore")
    def _draw(self, n: int, frame: Frame, rng: Rng) -> Array:
        v = np.hstack([block.draw(n, rng) for block, _ in self._blocks])
        return rotate((v - frame.centre) / frame.scale, -frame.turn)

    @np.errstate(all="ignore")
    def _locate(self, points: Array, frame: Frame) -> tuple[Array, Array]:
        """Natural values (n, d) and log density (n,) of points; -inf where there is no value."""
        rotated = rotate(points, frame.turn)
        v = frame.centre + frame.scale * rotated
        values = np.hstack([block.natural(v[:, columns]) for block, columns in self._blocks])
        values = strictly_inside(values, self._bounds)
        valid = np.isfinite(values).all(axis=1)
        density = (log_normal(points) - log_normal(rotated))[:, self._periodic].sum(axis=1)
        density += np.log(frame.scale).sum()
        for block, columns in self._blocks if valid.any() else ():
            density[valid] += block.log_density(v[valid, columns], values[valid, columns])
        return values, np.where(valid & np.isfinite(density), density, -np.inf)

    def _centred_on(self, points: Array, frame: Frame) -> Frame:
        """Turn each angle whose particles have gathered near its wrap."""
        mean = np.exp(2j * np.pi * (special.ndtr(points) - 0.5)).mean(axis=0)
        offset = np.angle(mean) / (2 * np.pi)
        turning = self._periodic & (np.abs(mean) > 0.3) & (np.abs(offset) > 0.1)
        return replace(frame, turn=frame.turn + offset * turning) if turning.any() else frame


def _entries(distributions: Any) -> dict[str, Any]:
    if isinstance(distributions, Mapping):
        entries = dict(distributions)
    elif isinstance(distributions, Iterable) and not is_joint(distributions):
        entries = {f"x{i}": entry for i, entry in enumerate(distributions)}
    else:
        entries = {"x": distributions}
    if not entries:
        raise ArgumentError("The prior needs at least one distribution.")
    if not all(isinstance(name, str) and name for name in entries):
        raise ArgumentTypeError(f"Parameter names must be text, got {list(entries)}.")
    return entries
