"""The user's function, seen as a map from rows of parameters to rows of floats.

This is all that a worker needs: it holds neither data nor prior.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from sktorch._errors import ArgumentTypeError, ModelOutputError
from sktorch._problem import layout
from sktorch._problem.arrays import as_floats, same_layout
from sktorch._types import Array


@dataclass(frozen=True)
class Model:
    forward: Callable[[Any], Any]
    parameters: layout.Shapes
    shape: tuple[int, ...]  #: of the data; empty for a log-likelihood
    derived: layout.Shapes
    vectorize: bool
    named: bool

    @property
    def n_outputs(self) -> int:
        return math.prod(self.shape)

    @property
    def width(self) -> int:
        """The length of a row: the flattened output, then the derived quantities."""
        return self.n_outputs + layout.width(self.derived)

    def argument(self, values: Array) -> Any:
        """What the user's function receives: a copy, which it is free to change."""
        return layout.split(self.parameters, values.copy()) if self.named else values.copy()

    def rows(self, returned: Any, n: int | None) -> Array:
        """Check and flatten the return value for ``n`` points, or for one unbatched point."""
        extras: Mapping[str, Any] = {}
        if self.derived:
            paired = isinstance(returned, tuple | list) and len(returned) == 2
            if not (paired and isinstance(returned[1], Mapping)):
                raise ModelOutputError("With derived=, the model must return (output, dict).")
            returned, extras = returned
        columns = [_flatten(returned, self.shape, n, "The model's output")]
        for name, shape in self.derived.items():
            if name not in extras:
                raise ModelOutputError(f"The model returned {list(extras)}, but not {name!r}.")
            columns.append(_flatten(extras[name], tuple(shape), n, f"Derived quantity {name!r}"))
        return np.hstack(columns) if self.derived else columns[0]

    def told_rows(self, outputs: Any, n: int) -> Array:
        """Rows from either what a vectorized model would return, or one return value per point."""
        listed = isinstance(outputs, list | tuple)
        if not listed or (len(outputs) == 2 and isinstance(outputs[1], Mapping)):
            return self.rows(outputs, n)
        if len(outputs) != n:
            raise ModelOutputError(f"Expected outputs for {n} points, got {len(outputs)}.")
        failed = np.full((1, self.width), np.nan)
        return np.concatenate([failed if one is None else self.rows(one, None) for one in outputs])

    def describe(self, values: Array) -> str:
        """One point in full precision, for an error message."""
        parts = layout.split(self.parameters, values)
        return ", ".join(f"{name}={value.tolist()}" for name, value in parts.items())


def _flatten(returned: Any, shape: tuple[int, ...], n: int | None, what: str) -> Array:
    try:
        array = as_floats(returned, what)
    except ArgumentTypeError as error:
        raise ModelOutputError(str(error)) from None
    if n is None and array.size == 1 and not np.isfinite(array).any():
        return np.full((1, math.prod(shape)), array.item())  # a bare NaN for a failed call
    if n in (None, 1):
        fits = same_layout(array.shape, shape)
    else:
        fits = array.shape[:1] == (n,) and same_layout(array.shape[1:], shape)
    if not fits:
        expected = shape if n is None else (n, *shape)
        raise ModelOutputError(f"{what} has shape {array.shape}; expected {expected}.")
    return array.reshape(n or 1, -1)
