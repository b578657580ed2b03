"""Whether unknown noise is Gaussian about the outputs, and which data each parameter affects."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sktorch._errors import ArgumentError
from sktorch._problem.noise.protocol import NoiseModel
from sktorch._problem.space import Frame, Space
from sktorch._types import Array

_TRIALS = 3  # points from which each coordinate is changed
_FLOATS_AT_ONCE = 4_000_000


@dataclass(frozen=True, eq=False)
class Structure:
    """The data in B independent blocks, of which each depends on its own few of p coordinates."""

    coordinates: Array  #: (p,)
    masks: Array  #: (B, p)
    blocks: list[Array | slice]  #: the data of each

    @staticmethod
    def dense(coordinates: Array) -> "Structure":
        """One block, which depends on all these ``coordinates`` (p,)."""
        return Structure(coordinates, np.ones((1, len(coordinates)), bool), [slice(None)])


def in_chunks(noise: NoiseModel, values: Array, outputs: Array) -> Iterator[tuple[Array, Array]]:
    """``noise.standardized`` for a few of the ``values`` (n, d) at a time, to save memory."""
    size = max(_FLOATS_AT_ONCE // outputs.size, 1)
    for start in range(0, len(values), size):
        yield _standardized(noise, values[start : start + size], outputs)


def _standardized(noise: NoiseModel, values: Array, outputs: Array) -> tuple[Array, Array]:
    """With NaN where the user's function raises.

    These values may lie further out than any run goes. If one goes there, the error is raised then.
    """
    try:
        return noise.standardized(values, outputs)
    except (ArgumentError, ArithmeticError, ValueError):
        if len(values) == 1:
            return NoiseModel.standardized(noise, values, outputs)
    white, log_scales = zip(
        *(_standardized(noise, row[None], outputs) for row in values), strict=True
    )
    return np.concatenate(white), np.concatenate(log_scales)


@np.errstate(all="ignore")
def find_structure(noise: NoiseModel, space: Space, width: int) -> Structure | None:
    """By trying the noise at draws of the prior. None unless it is Gaussian with a fixed shape."""
    rng = np.random.default_rng(0)
    frame = space.first_frame(rng)
    observed = noise.observed
    draws = space.draw(32, frame, rng)
    values = space.locate(draws, frame)[0]
    outputs = np.full((3, width), np.nan)
    ripple = (np.abs(observed.data) + observed.data.std() + 1e-3) * rng.random(len(observed.data))
    outputs[:, observed.columns] = observed.data + np.outer([1, 2, 3], ripple)
    depends = np.zeros((space.dim, len(observed.data)), bool)
    n_tried = 0
    for k in range(len(draws)):
        white, log_scales = _standardized(noise, values[[k]], outputs)
        if not np.isfinite(white).all():
            continue
        bend = np.abs(white[0, 0] - 2 * white[0, 1] + white[0, 2])
        if bend.max() > 1e-9 * np.abs(white).max():
            return None
        changed = np.where(np.eye(space.dim, dtype=bool), draws[k - 1], draws[k])
        depends |= _changes(noise, space, frame, changed, outputs[:1], white[0, 0], log_scales[0])
        n_tried += 1
        if n_tried == _TRIALS:
            break
    return _blocks(depends) if n_tried else None


def _changes(
    noise: NoiseModel,
    space: Space,
    frame: Frame,
    points: Array,
    outputs: Array,
    white: Array,
    log_scales: Array,
) -> Array:
    """A mask (n, m) of the data whose noise at ``points`` (n, d) is not what gave these two."""
    values, log_prior = space.locate(points, frame)
    found = np.zeros((len(points), len(white)), bool)
    if (inside := np.isfinite(log_prior)).any():
        found[inside] = np.vstack(
            [
                ~(_is_same(rows[:, 0], white) & _is_same(logs, log_scales))
                for rows, logs in in_chunks(noise, values[inside], outputs)
            ]
        )
    return found


def _is_same(first: Array, second: Array) -> Array:
    """Elementwise, but for rounding."""
    return np.isclose(first, second, rtol=1e-11, atol=1e-13)


def _blocks(depends: Array) -> Structure:
    """From a mask (d, m). With far more patterns than parameters, one block is cheaper."""
    coordinates = np.flatnonzero(depends.any(axis=1))
    patterns = np.c_[depends[coordinates].T, np.ones(depends.shape[1], bool)]
    _, first, labels = np.unique(np.packbits(patterns, axis=1), True, True, axis=0)
    if not 1 < len(first) <= 2 * len(coordinates) + 2:
        return Structure.dense(coordinates)
    blocks = [np.flatnonzero(labels.ravel() == label) for label in range(len(first))]
    return Structure(coordinates, patterns[first, :-1], list(blocks))
