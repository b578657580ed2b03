"""The prior, as users state it."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Self

import numpy as np

from sktorch._errors import ArgumentError, ArgumentTypeError, SktorchWarning
from sktorch._numerics.settings import own_arithmetic
from sktorch._problem.entries import is_joint, make_block, statement
from sktorch._problem.space import Frame, Space
from sktorch._types import Array


class Prior:
    """What is known of the parameters before the data.

    Args:
        distributions: A list of SciPy distributions, whose parameters are named ``x0``, ``x1``
            and so on; a dict by name, where ``(distribution, n)`` is a block of ``n``; or a joint
            prior, which is any object with ``dim``, ``bounds``, ``rvs`` and ``logpdf``. An entry
            may also be a number, which is fixed; a discrete distribution; a
            ``multivariate_normal``, ``dirichlet`` or ``gaussian_kde``; or a joint prior.
        periodic: Names or indices of angles. Each wraps around at its prior's two bounds.
        constraint: A function of one point, as a dict by name, that is true where the point is
            allowed. The model is not called elsewhere, and the prior is normalized over the rest.

    >>> from scipy import stats
    >>> Prior({"scale": stats.halfnorm(), "modes": (stats.norm(), 2)}).names
    ['scale', 'modes[0]', 'modes[1]']
    """

    @own_arithmetic
    def __init__(
        self,
        distributions: Any,
        *,
        periodic: Any = None,
        constraint: Callable[[dict[str, Any]], Any] | None = None,
    ) -> None:
        blocks, shapes, entries = [], dict[str, list[int]](), _entries(distributions)
        for name, entry in entries.items():
            block, scalar = make_block(entry, name)
            blocks.append(block)
            shapes[name] = [] if scalar else [len(block.bounds)]
        self._stated = {name: statement(entry) for name, entry in entries.items()}
        if not isinstance(distributions, Mapping):
            each = np.repeat(list(self._stated.values()), [len(b.bounds) for b in blocks])
            self._stated = {f"x{k}": text for k, text in enumerate(each.tolist())}
            shapes = {name: [] for name in self._stated}
        self._space = Space(blocks, shapes, periodic, _checked(constraint))
        self._scales: dict[str, str] = {}

    @classmethod
    @own_arithmetic
    def from_samples(
        cls, result: Any, *, constraint: Callable[[dict[str, Any]], Any] | None = None
    ) -> Self:
        """An earlier posterior as the prior: a normalizing flow fitted to a :class:`Result`.

        It keeps the names, the bounds and the fixed values. A ``constraint`` must be given again.
        """
        from sktorch._problem.fitted import Columns, fitted_block

        record = getattr(result, "_record", None)
        if record is None or not record.draws:
            raise ArgumentTypeError(f"from_samples needs a Result with samples, got {result!r}.")
        if record.failed_checks:
            warnings.warn(
                "That result has not converged, so this prior may be wrong.",
                SktorchWarning,
                stacklevel=3,
            )
        description = record.description
        samples, bounds = description.unwrapped(record.samples), description.bounds.copy()
        angles, middles = description.periodic, (samples.min(axis=0) + samples.max(axis=0)) / 2
        turns = np.where(angles, middles - np.where(angles[:, None], bounds, 0).mean(axis=1), 0)
        whole = description.whole
        if whole is None:  # an older format does not say
            whole = (bounds[:, 0] == bounds[:, 1]) & (samples[0] % 1 == 0)
        free = samples[:, bounds[:, 0] < bounds[:, 1]]
        tied = (
            np.linalg.matrix_rank(np.atleast_2d(np.corrcoef(free.T)), 1e-12) < free.shape[1]
            if np.ptp(free, axis=0).all()
            else True
        )
        if tied or np.all(free % 1 == 0, axis=0).any():
            raise ArgumentError(
                "from_samples cannot fit discrete parameters, or shares that sum to one."
            )
        block = fitted_block(
            samples.reshape(len(record.draws), -1, len(bounds)),
            Columns(bounds, whole, angles, turns),
        )
        prior = cls.__new__(cls)
        prior._space = Space([block], description.parameters, None, _checked(constraint))
        prior._space.angles, prior._scales = angles, description.scales
        prior._stated = dict.fromkeys(description.parameters, "an earlier posterior")
        return prior

    @property
    def dim(self) -> int:
        """The number of parameters, fixed ones included."""
        return len(self._space.names)

    @property
    def names(self) -> list[str]:
        """One label per parameter, in the order that the model receives them."""
        return self._space.names

    @property
    def bounds(self) -> Array:
        """The lower and upper end of each parameter's support, ``(d, 2)``."""
        return self._space.bounds.copy()

    @own_arithmetic
    def sample(self, n: int, *, seed: int | None = None) -> Array:
        """Draw ``n`` points in natural units, ``(n, d)``."""
        space, frame = self._space, Frame.plain(self._space.dim)
        return space.locate(space.draw(n, frame, np.random.default_rng(seed)), frame)[0]

    def __repr__(self) -> str:
        return f"<Prior of {self.dim} parameters: {', '.join(self._space.shapes)}>"


def _checked(constraint: Any) -> Any:
    if constraint is not None and not callable(constraint):
        raise ArgumentTypeError(f"constraint must be a function, got {constraint!r}.")
    return constraint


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
