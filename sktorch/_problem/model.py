"""The user's function, seen as a map from rows of parameters to rows of floats.

This is all that a worker needs: it holds neither the data's values nor the prior.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from sktorch._errors import ArgumentError, ModelOutputError
from sktorch._problem import layout
from sktorch._problem.arrays import as_numbers
from sktorch._problem.data import DataLayout, DataSet
from sktorch._types import Array

_DESCRIBED = 200


@dataclass(frozen=True)
class Model:
    forward: Callable[[Any], Any]
    parameters: layout.Shapes
    data: DataLayout  #: one number, for a log-likelihood
    derived: layout.Shapes
    vectorize: bool
    named: bool
    integers: tuple[int, ...] = ()  #: the columns that hold whole numbers
    is_seeded: bool = False  #: whether it takes a seed, which is then the last column of the values

    @property
    def n_outputs(self) -> int:
        return self.data.size

    @property
    def width(self) -> int:
        """The length of a row: the flattened output, then the derived quantities."""
        return self.n_outputs + layout.width(self.derived)

    def own(self, values: Array) -> Array:
        """Without the scales of a discrepancy, which follow the model's parameters."""
        return values[..., : self._dim]

    @cached_property
    def _dim(self) -> int:
        return layout.width(self.parameters)

    def called(self, values: Array) -> Any:
        """What the user's function returns for one point, or if it is vectorized, for several."""
        if not self.is_seeded:
            return self.forward(self.argument(values))
        seeds = values[..., -1].astype(np.int64)
        forward: Any = self.forward
        return forward(self.argument(values), seed=seeds if seeds.ndim else int(seeds))

    def with_seeds(self, values: Array, seeds: Array) -> Array:
        """The ``values`` (n, d), as ``called`` takes them."""
        return np.column_stack([values, seeds]) if self.is_seeded else values

    def argument(self, values: Array) -> Any:
        """What the user's function receives: a copy, which it is free to change."""
        if not self.named:
            return self.own(values).copy()
        parts = layout.split(self.parameters, values.copy())
        return parts | {name: parts[name].astype(int) for name in self._whole}

    @cached_property
    def _whole(self) -> list[str]:
        columns = layout.split(self.parameters, np.arange(layout.width(self.parameters)))
        return [name for name, own in columns.items() if np.isin(own, self.integers).all()]

    def without_derived(self) -> "Model":
        return replace(self, derived={})

    def rows(self, returned: Any, n: int | None) -> Array:
        """Check and flatten the return value for ``n`` points, or for one unbatched point."""
        if n in (None, 1) and is_bare_failure(returned):
            return np.full((1, self.width), float(as_numbers(returned, "").real.item()))
        try:
            return self._rows(returned, n)
        except ArgumentError as error:
            raise ModelOutputError(str(error)) from None

    def _rows(self, returned: Any, n: int | None) -> Array:
        if not self.derived:
            return self.data.output(returned, n, "The model's output")
        paired = isinstance(returned, tuple | list) and len(returned) == 2
        if paired and n in (None, 1) and is_bare_failure(returned[0]):
            return self.rows(returned[0], n)
        if not (paired and isinstance(returned[1], Mapping)):
            raise ModelOutputError("With derived=, the model must return (output, dict).")
        columns, extras = [self.data.output(returned[0], n, "The model's output")], returned[1]
        for name, shape in self.derived.items():
            if name not in extras:
                raise ModelOutputError(f"The model returned {list(extras)}, but not {name!r}.")
            columns.append(DataSet(name, tuple(shape)).output(extras[name], n, "Derived quantity"))
        return np.hstack(columns)

    def told_rows(self, outputs: Any, n: int) -> Array:
        """Rows from either what a vectorized model would return, or one return value per point."""
        listed = isinstance(outputs, list | tuple)
        if not listed or (self.derived and len(outputs) == 2 and isinstance(outputs[1], Mapping)):
            return self.rows(outputs, n)
        if len(outputs) != n:
            raise ModelOutputError(f"Expected outputs for {n} points, got {len(outputs)}.")
        failed = np.full((1, self.width), np.nan)
        return np.concatenate([failed if one is None else self.rows(one, None) for one in outputs])

    def describe(self, values: Array) -> str:
        """One point in full precision, for an error message. Of a long one, the first values."""
        if len(values) > _DESCRIBED:
            pairs = zip(layout.labels(self.parameters), values[:6].tolist(), strict=False)
            first = ", ".join(f"{name}={value}" for name, value in pairs)
            return f"{first} and {len(values) - 6:,} more"
        parts = layout.split(self.parameters, values)
        seed = f", seed={values[-1]:.0f}" * (self.is_seeded and len(values) > self._dim)
        return ", ".join(f"{name}={value.tolist()}" for name, value in parts.items()) + seed


def is_bare_failure(returned: Any) -> bool:
    """Whether it is a single NaN or infinity, which stands for any output."""
    if not (isinstance(returned, float | np.floating) or getattr(returned, "shape", None) == ()):
        return False
    try:
        return not np.isfinite(as_numbers(returned, "")).all()
    except ArgumentError:
        return False
