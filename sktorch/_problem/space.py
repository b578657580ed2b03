"""The unconstrained coordinates that the sampler works in.

A point u becomes natural values in three steps: angles are rotated, so that their wrap lies away
from the particles; joint priors are scaled, v = centre + scale * u; each block maps v to x.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from sktorch._errors import ArgumentError
from sktorch._numerics.angles import rotate
from sktorch._problem import layout
from sktorch._problem.blocks import Block, Gaussian, Group, log_normal, strictly_inside
from sktorch._problem.quantiles import Quantile
from sktorch._problem.special_blocks import Discrete, Tied
from sktorch._types import Array, Rng

_NUDGE = 1e-6
_ENOUGH_ALLOWED, _FEWEST_ALLOWED, _MOST_DRAWS = 20_000, 50, 200_000
_AT_ONCE = 20_000_000  # floats, of draws that only describe the prior
_FEWEST_BEYOND = 5  # draws beyond a quantile, for it to be estimated
_GATHERED = 0.3  # the resultant length at which angles have a mean direction to speak of
_OFF_CENTRE = 0.1  # of a full circle; a smaller rotation is not worth the refitting


@dataclass(frozen=True, eq=False)
class Frame:
    """The choice of coordinates that a run makes from its own particles. All are (d,)."""

    centre: Array
    scale: Array
    rotation: Array  #: of each angle, as a fraction of its prior mass

    @staticmethod
    def plain(dim: int) -> "Frame":
        return Frame(np.zeros(dim), np.ones(dim), np.zeros(dim))


class Space:
    """It has ``dim`` coordinates. There may be more values, since a fixed one needs none."""

    def __init__(
        self, blocks: list[Block], shapes: dict[str, list[int]], periodic: Any, constraint: Any
    ) -> None:
        sizes, counts = [b.size for b in blocks], [len(b.bounds) for b in blocks]
        #: Each block, with its coordinates and its values.
        self._blocks = list(zip(blocks, _slices(sizes), _slices(counts), strict=True))
        self.shapes, self.names, self.dim = shapes, layout.labels(shapes), sum(sizes)
        if not self.dim:
            raise ArgumentError("The prior needs at least one parameter that is not fixed.")
        self.bounds = np.concatenate([block.bounds for block in blocks])
        self._ties = [(own.start, b.tie) for b, _, own in self._blocks if isinstance(b, Tied)]
        self.bounds = np.sort(self._with_ties(self.bounds.T).T, axis=1)
        self._open = np.concatenate([np.broadcast_to(b.open, len(b.bounds)) for b in blocks])
        self.whole = np.concatenate([np.broadcast_to(b.whole, len(b.bounds)) for b in blocks])
        self.standard = np.repeat([block.standard for block in blocks], sizes)
        self.gaussian = np.repeat([isinstance(block, Gaussian) for block in blocks], sizes)
        self.discrete = np.repeat([isinstance(block, Discrete) for block in blocks], sizes)
        self._has_discrete = bool(self.discrete.any())
        self._reach = np.hstack([np.broadcast_to(b.reach, (2, b.size)) for b in blocks])
        free = self.bounds[:, 0] < self.bounds[:, 1]
        self.n_free = int(free.sum())
        #: The value that each coordinate stands for. The last share of a Dirichlet has none.
        self.owners = np.concatenate(
            [_owners(b, np.arange(len(free))[own], free) for b, _, own in self._blocks]
        )
        self.coordinate_names = [self.names[k] for k in self.owners]
        #: The standard normal coordinates of parameters with two bounds.
        self.bounded = self.standard & np.isfinite(self.bounds[self.owners]).all(axis=1)
        self.angles = self._find_angles(periodic)
        self.periodic = self.angles[self.owners]
        #: The log of the mass that the constraint leaves, with its error.
        self._constraint, self.log_mass, self.log_mass_error = constraint, 0.0, 0.0
        if constraint is not None:
            self._normalize()

    def extended(self, blocks: dict[str, Block]) -> "Space":
        """With these single parameters after its own. The constraint does not see them."""
        own = [block for block, _, _ in self._blocks]
        shapes = self.shapes | {name: list[int]() for name in blocks}
        space = Space([*own, *blocks.values()], shapes, np.flatnonzero(self.angles).tolist(), None)
        space.angles[: len(self.angles)] = self.angles
        if self._constraint is not None:
            space._constraint = lambda p: self._constraint({name: p[name] for name in self.shapes})
            space.log_mass, space.log_mass_error = self.log_mass, self.log_mass_error
        return space

    @cached_property
    def groups(self) -> list[Group]:
        """The entries, or the groups into which the first block divides itself."""
        groups, named = [], len(self.shapes) == len(self._blocks)
        for entry, (block, columns, own) in zip(self.shapes, self._blocks, strict=False):
            values, name = np.arange(own.start, own.stop), entry if named else self.names[own.start]
            if hasattr(block, "groups"):
                groups += block.groups
            elif isinstance(block, Gaussian):
                groups.append(Group(name, columns, values, block.root, block.places))
            elif block.size:
                groups.append(Group(name, columns, values))
        return groups

    def affordable(self, n: int) -> int:
        """So many draws, or fewer of many parameters."""
        return min(n, _AT_ONCE // len(self.names))

    def quantiles(self, draws: Array, scores: Array) -> Array:
        """Of the values, at the levels that have these normal ``scores``, (len(scores), d).

        They are exact where a block knows them. Otherwise they are those of ``draws``, and NaN
        further out than those reach.
        """
        parts, levels = [], special.ndtr(scores)
        is_reached = len(draws) * special.ndtr(-np.abs(scores)) >= _FEWEST_BEYOND
        for block, _, own in self._blocks:
            if hasattr(block, "marginal") and self._constraint is None:
                parts.append(block.marginal(np.repeat(scores[:, None], len(block.bounds), axis=1)))
            else:
                found = np.nanquantile(draws[:, own], levels, axis=0)
                parts.append(np.where(is_reached[:, None], found, np.nan))
        return np.hstack(parts)

    def _find_angles(self, periodic: Any) -> Array:
        count = len(self.names)
        columns: dict[Any, Any] = dict(zip(self.names, range(count), strict=True))
        columns |= layout.split(self.shapes, np.arange(count))
        angles = np.zeros(count, dtype=bool)
        keys = [periodic] if np.isscalar(periodic) else () if periodic is None else periodic
        for key in keys:
            if key not in columns and key not in range(count):
                raise ArgumentError(f"periodic names {key!r}; the prior has {list(self.shapes)}.")
            angles[columns.get(key, key)] = True
            if not np.isfinite(self.bounds[angles]).all():
                raise ArgumentError(
                    f"The periodic parameter {key!r} needs a prior with two bounds."
                )
        return angles & self._open

    def _allowed(self, values: Array) -> Array:
        if self._constraint is None:
            return np.ones(len(values), bool)
        parts = layout.split(self.shapes, values.copy())
        rows = (dict(zip(parts, row, strict=True)) for row in zip(*parts.values(), strict=True))
        try:
            return np.array([bool(self._constraint(row)) for row in rows], bool)
        except Exception as error:
            raise ArgumentError(
                f"constraint raised {error!r}. It gets one point, as a dict with the keys "
                f"{list(parts)}, and must return true or false."
            ) from error

    def _normalize(self) -> None:
        """By counting, with a fixed seed so that the prior is the same each time."""
        rng, allowed, drawn = np.random.default_rng(0), 0, 0
        n = self.affordable(10_000)
        while allowed < _ENOUGH_ALLOWED and drawn < _MOST_DRAWS * n // 10_000:
            allowed += int(self._allowed(self._natural(self._unconstrained(n, rng))).sum())
            drawn += n
        if allowed < _FEWEST_ALLOWED:
            raise ArgumentError(
                f"constraint allows only {allowed} of {drawn:,} draws of the prior. Narrow the "
                "prior toward it. An equality cannot be a constraint: drop a parameter instead."
            )
        self.log_mass = float(np.log(allowed / drawn))
        self.log_mass_error = float(np.sqrt(1 / allowed - 1 / drawn))

    def first_frame(self, rng: Rng) -> Frame:
        """Coordinates in which the bulk of the prior has unit size."""
        plain = Frame.plain(self.dim)
        if self.standard.all() and self._constraint is None:
            return plain
        draws = self.draw(self.affordable(1000), plain, rng)
        low, middle, high = np.quantile(draws, [0.16, 0.5, 0.84], axis=0)
        if np.any(high <= low):
            raise ArgumentError(
                f"The prior of {self.coordinate_names[np.argmin(high - low)]!r} has no width."
            )
        kept = self.standard | self.periodic
        return Frame(np.where(kept, 0, middle), np.where(kept, 1, (high - low) / 2), plain.rotation)

    def _unconstrained(self, n: int, rng: Rng) -> Array:
        return np.hstack([block.draw(n, rng) for block, _, _ in self._blocks])

    def _natural(self, v: Array) -> Array:
        values = np.hstack([block.natural(v[:, columns]) for block, columns, _ in self._blocks])
        return self._with_ties(np.where(self._open, strictly_inside(values, self.bounds), values))

    def _with_ties(self, values: Array) -> Array:
        for k, tie in self._ties:
            values[:, k] = tie.factor * values[:, self.names.index(tie.source)] + tie.offset
        return values

    @np.errstate(all="ignore")
    def draw(self, n: int, frame: Frame, rng: Rng) -> Array:
        v = self._unconstrained(
            n if self._constraint is None else int(n / np.exp(self.log_mass)) + 1, rng
        )
        if self._constraint is not None:
            v = v[self._allowed(self._natural(v))][:n]
        points = rotate((v - frame.centre) / frame.scale, -frame.rotation)
        return (
            points if len(points) == n else np.vstack([points, self.draw(n - len(v), frame, rng)])
        )

    @np.errstate(all="ignore")
    def locate(self, points: Array, frame: Frame) -> tuple[Array, Array]:
        """Natural values and the log density (n,) of points; -inf where there is no value."""
        rotated = rotate(points, frame.rotation)
        v = frame.centre + frame.scale * rotated
        values = self._natural(v)
        valid = np.asarray(np.isfinite(values).all(axis=1))
        valid[valid] = self._allowed(values[valid])
        density = (log_normal(points) - log_normal(rotated))[:, self.periodic].sum(axis=1)
        density += np.log(frame.scale).sum() - self.log_mass
        for block, columns, own in self._blocks if valid.any() else ():
            density[valid] += block.log_density(v[valid, columns], values[valid, own])
        return values, np.where(valid & np.isfinite(density), density, -np.inf)

    @np.errstate(all="ignore")
    def relocate(
        self, values: Array, point: Array, own: Array, moved: Array, frame: Frame
    ) -> Array:
        """Overwrite ``values`` with those of ``point``, whose coordinates ``own`` are ``moved``.

        Only their blocks are worked out. Returns those blocks' log density, up to a constant.
        """
        density = np.zeros(len(moved))
        for block, columns, places in self._blocks:
            if (mine := (own >= columns.start) & (own < columns.stop)).any():
                u = np.tile(point[columns], (len(moved), 1))
                u[:, own[mine] - columns.start] = moved[:, mine]
                v = frame.centre[columns] + frame.scale[columns] * u
                x = block.natural(v)
                x = np.where(self._open[places], strictly_inside(x, block.bounds), x)
                valid = np.isfinite(x).all(axis=1)
                values[valid, places], density[~valid] = x[valid], -np.inf
                density[valid] += block.log_density(v[valid], x[valid]) if valid.any() else 0
        self._with_ties(values)
        return np.where(np.isfinite(density), density, -np.inf)

    @np.errstate(all="ignore")
    def points_of(self, values: Array, frame: Frame) -> Array:
        v = np.hstack([block.latent(values[:, own]) for block, _, own in self._blocks])
        return rotate((v - frame.centre) / frame.scale, -frame.rotation)

    @np.errstate(all="ignore")
    def placed(self, given: Array, frame: Frame, rng: Rng) -> tuple[Array, Array, Array]:
        """Points, values and log densities for values from elsewhere. Any NaN is drawn afresh."""
        drawn = self.locate(self.draw(len(given), frame, rng), frame)[0]
        values = self._with_ties(np.where(np.isnan(given), drawn, given))
        values = np.where(np.isnan(given), values, given)
        points = self.points_of(values, frame)
        found, log_prior = self.locate(points, frame)
        slack = 1e-7 * np.abs(values) + 1e-9 * np.abs(drawn).max(axis=0)
        same = np.all((np.abs(found - values) <= slack) & np.isfinite(values), axis=1)
        return points, values, np.where(same, log_prior, -np.inf)

    @np.errstate(all="ignore")
    def log_natural(self, points: Array, values: Array, frame: Frame) -> Array:
        """The log density of the values, up to a constant."""
        v = frame.centre + frame.scale * rotate(points, frame.rotation)
        return np.sum(
            [b.log_natural(v[:, columns], values[:, own]) for b, columns, own in self._blocks],
            axis=0,
        )

    def snapped(self, points: Array) -> Array:
        """With each discrete coordinate at the middle of its value's interval."""
        if not self._has_discrete:
            return points
        points = points.copy()
        for block, columns, _ in self._blocks:
            if isinstance(block, Discrete):
                points[:, columns] = block.latent(block.natural(points[:, columns])).clip(-38, 38)
        return points

    def unsound(self, points: Array) -> Array:
        """For each coordinate, the share of ``points`` at which its quantile function is wrong."""
        shares = np.zeros(self.dim)
        for block, columns, _ in self._blocks:
            if isinstance(block, Quantile | Discrete):
                shares[columns] = block.is_unsound(points[:, columns]).mean(axis=0)
        return shares * ~self.periodic

    def _is_normal(self, points: Array, columns: slice) -> bool:
        low, high = self._reach[:, columns]
        own = points[:, columns]
        return bool(self.standard[columns].all() and not ((own < low) | (own > high)).any())

    def log_prior(self, points: Array, frame: Frame) -> Array:
        """As from ``locate``, but quicker where the natural values are not needed."""
        if self._constraint is None and self._is_normal(points, slice(None)):
            return log_normal(points).sum(axis=1)
        return self.locate(points, frame)[1]

    @np.errstate(all="ignore")
    def prior_gradient(self, points: Array, frame: Frame) -> Array:
        """Of ``log_prior``. Blocks that are not standard normal take finite differences."""
        gradient = -points
        for block, columns, own in () if self._is_normal(points, slice(None)) else self._blocks:
            if self._is_normal(points, columns):
                continue
            size, scale = block.size, frame.scale[columns]
            v = frame.centre[columns] + scale * rotate(points, frame.rotation)[:, columns]
            v = (v[:, None] + _NUDGE * scale * np.eye(size + 1, size, -1)).reshape(-1, size)
            x = block.natural(v)
            x = np.where(self._open[own], strictly_inside(x, block.bounds), x)
            valid, density = np.isfinite(x).all(axis=1), np.full(len(v), np.nan)
            if valid.any():
                density[valid] = block.log_density(v[valid], x[valid])
            by_point = density.reshape(len(points), -1)
            slopes = (by_point[:, 1:] - by_point[:, :1]) / _NUDGE
            usable = np.isfinite(slopes) & ~self.periodic[columns]
            gradient[:, columns] = np.where(usable, slopes, gradient[:, columns])
        return gradient

    def centred_on(self, points: Array, frame: Frame) -> Frame:
        """Rotate each angle whose particles have gathered near its wrap."""
        mean = np.exp(2j * np.pi * (special.ndtr(points) - 0.5)).mean(axis=0)
        offset = np.angle(mean) / (2 * np.pi)
        due = self.periodic & (np.abs(mean) > _GATHERED) & (np.abs(offset) > _OFF_CENTRE)
        return replace(frame, rotation=frame.rotation + offset * due) if due.any() else frame


def _slices(sizes: list[int]) -> list[slice]:
    return [slice(end - n, end) for n, end in zip(sizes, np.cumsum(sizes).tolist(), strict=True)]


def _owners(block: Block, values: Array, free: Array) -> Array:
    return values if block.size == len(values) else values[free[values]][: block.size]
