"""Reading the many things that users pass as arrays."""

import math
from typing import Any

import numpy as np

from sktorch._errors import ArgumentTypeError
from sktorch._types import Array


def as_floats(value: Any, what: str) -> Array:
    """A float64 copy of any array-like. Masked and missing entries become NaN."""
    try:
        if value is None or isinstance(value, str | bytes):
            raise TypeError("it holds no numbers")
        plain = _unwrap(value)
        if np.iscomplexobj(plain):
            raise TypeError("it is complex; pass real and imaginary parts as separate numbers")
        return np.array(plain, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise ArgumentTypeError(
            f"{what} must be an array of real numbers, got {type(value).__name__}: {error}"
        ) from None


def _unwrap(value: Any) -> Any:
    if isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.nan, value.data)
    if hasattr(value, "detach"):  # torch, recognized without importing it
        tensor = value.detach().cpu()
        return (tensor if tensor.is_complex() else tensor.double()).numpy()
    if hasattr(value, "isna"):  # pandas
        return value.to_numpy(dtype=float, na_value=np.nan)
    if isinstance(value, list | tuple) and value and not isinstance(value[0], float | int):
        return [_unwrap(item) for item in value]
    return value


def same_layout(actual: tuple[int, ...], expected: tuple[int, ...]) -> bool:
    """Whether ``actual`` is ``expected``, up to axes of length one or row-major flattening."""
    if actual == expected:
        return True
    long_axes = [n for n in actual if n != 1]
    return long_axes in ([n for n in expected if n != 1], [math.prod(expected)])
