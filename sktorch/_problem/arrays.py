"""Reading the many things that users pass as arrays, with their units and masks.

Other libraries' objects are recognized by their methods, so that none has to be imported.
"""

import math
import sys
from typing import Any

import numpy as np

from sktorch._errors import ArgumentTypeError
from sktorch._types import Array


class Unit(str):
    """As text. astropy cannot parse every unit that it prints, so its own object is kept too."""

    native: Any = None


def as_numbers(value: Any, what: str, unit: Unit | None = None, difference: bool = False) -> Array:
    """A float64 or complex copy of any array-like. Masked and missing entries become NaN.

    Quantities are converted to ``unit``. A ``difference`` ignores the zero of a temperature scale.
    """
    try:
        if value is None or isinstance(value, str | bytes):
            raise TypeError("it holds no numbers")
        plain = _unwrap(value, unit, difference)
        return np.array(plain, dtype=complex if np.iscomplexobj(plain) else float, order="C")
    except (TypeError, ValueError) as error:
        raise ArgumentTypeError(
            f"{what} must be an array of numbers{f' in {unit}' if unit else ''}, "
            f"got {type(value).__name__}: {error}"
        ) from None


def as_floats(value: Any, what: str) -> Array:
    array = as_numbers(value, what)
    if np.iscomplexobj(array):
        raise ArgumentTypeError(f"{what} must be real, but is complex.")
    return array


def is_plain_list(value: Any) -> bool:
    return set(map(type, value)) <= {float, int, np.float64}


def unit_of(value: Any) -> Unit | None:
    """Of a list, the first that any item has."""
    if isinstance(value, list | tuple):
        units = () if is_plain_list(value) else map(unit_of, value)
        return next((unit for unit in units if unit is not None), None)
    if _is_xarray(value):
        return unit_of(value.data)
    if hasattr(value, "m_as"):  # pint
        return Unit(str(value.units) if "[" in str(value.dimensionality) else f"{value.units:D}")
    native: Any = getattr(value, "unit", None)
    if not (hasattr(native, "to_string") and hasattr(native, "to")):
        return None
    unit = Unit(native.to_string())
    unit.native = native
    return unit


def first_quantity(value: Any) -> Any:
    """The array or number, within any lists and labels, that ``unit_of`` takes its unit from."""
    if isinstance(value, list | tuple):
        return first_quantity(next(item for item in value if unit_of(item) is not None))
    return first_quantity(value.data) if _is_xarray(value) else value


def _is_xarray(value: Any) -> bool:
    return hasattr(value, "dims") and hasattr(value, "attrs") and hasattr(value, "data")


def _unwrap(value: Any, unit: Unit | None, difference: bool) -> Any:
    if type(value) in (np.ndarray, float, int):
        return value
    if isinstance(value, list | tuple):
        return value if is_plain_list(value) else [_unwrap(x, unit, difference) for x in value]
    if _is_xarray(value):
        return _unwrap(value.data, unit, difference)
    if unit_of(value) is None:
        return _unmasked(value)
    numbers = np.asarray(_unmasked(value.magnitude if hasattr(value, "m_as") else value))
    if unit is None or unit == unit_of(value):
        return numbers
    return _converted(numbers, value, unit, difference)


def _converted(numbers: Array, like: Any, unit: Unit, difference: bool) -> Any:
    def convert(array: Array) -> Any:
        if hasattr(like, "m_as"):
            return type(like)(array, like.units).m_as(target)
        temperature = sys.modules["astropy.units"].temperature()
        return like.unit.to(str(unit) if native is None else native, array, temperature)

    native = unit.native
    scales = [getattr(u, "function_unit", None) for u in (native, getattr(like, "unit", None))]
    if scales[0] is not None and hasattr(like, "unit") and (difference or like.unit == scales[0]):
        # Magnitudes of any zero point differ by plain ones.
        return (like.unit if scales[1] is None else scales[1]).to(scales[0], numbers)
    if scales[1] is not None and native == scales[1]:
        return numbers
    target = unit or "dimensionless"
    if "delta_" in str(unit_of(like)) and unit.startswith("degree_"):  # pint's own differences
        target = f"delta_{unit}"
    try:
        return convert(numbers) - (convert(np.zeros(())) if difference else 0)
    except AttributeError as error:  # pint does not know the other library's unit
        raise ValueError(error) from None


def _unmasked(value: Any) -> Any:
    if value is None or type(value).__name__ in ("NAType", "NaTType"):
        return np.nan
    if hasattr(value, "get_mask"):  # torch's mask marks the valid entries
        return np.where(value.get_mask().cpu().numpy(), _unmasked(value.get_data()), np.nan)
    if hasattr(value, "detach"):
        tensor = value.detach().cpu()
        return (tensor.resolve_conj() if tensor.is_complex() else tensor.double()).numpy()
    if hasattr(value, "isna"):  # pandas
        kind = complex if "complex" in str(getattr(value, "dtypes", "")) else float
        return value.to_numpy(dtype=kind, na_value=np.nan)
    value = value.compute() if hasattr(value, "dask") else value
    mask = getattr(value, "mask", None)
    if mask is None or callable(mask):
        return value
    if isinstance(value, np.ma.MaskedArray):
        return np.where(mask, np.nan, np.asarray(np.ma.getdata(value)))
    return np.where(mask, np.nan, np.asarray(getattr(value, "unmasked", value.data)))  # astropy


def same_layout(actual: tuple[int, ...], expected: tuple[int, ...]) -> bool:
    """Whether ``actual`` is ``expected``, up to axes of length one or row-major flattening."""
    if actual == expected:
        return True
    long_axes = [n for n in actual if n != 1]
    return long_axes in ([n for n in expected if n != 1], [math.prod(expected)])
