"""The one place where data, outputs and noise levels become flat real numbers that line up.

Named data sets are laid end to end, and a complex number becomes its two parts, side by side.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sktorch._errors import ArgumentError
from sktorch._problem.arrays import Unit, as_numbers, first_quantity, same_layout, unit_of
from sktorch._problem.labels import Axis, Labelled, aligned, axes_of, reordered
from sktorch._problem.matching import matched
from sktorch._types import Array, Plain


@dataclass(frozen=True, eq=False)
class DataSet:
    """The form of one array of data, without its values."""

    name: str | None
    shape: tuple[int, ...]
    complex: bool = False
    unit: Unit | None = None
    axes: list[Axis] | None = None
    items: list["DataSet"] | None = None  #: of a list whose items differ in labels or units
    caption: str = ""  #: what it measures, and
    shown_unit: str = ""  #: in which unit, for display alone

    @staticmethod
    def of(name: str | None, value: Any, what: str) -> tuple["DataSet", Array]:
        """With its values, each in its own place and unit."""
        unit, axes, items = unit_of(value), axes_of(value) or None, None
        if isinstance(value, list | tuple) and (unit is not None or axes):
            forms, arrays = zip(*(DataSet.of(name, item, what) for item in value), strict=True)
            array, first = as_numbers(list(arrays), what), forms[0]
            if any(f.items or (f.unit, f.axes) != (first.unit, first.axes) for f in forms):
                items = [replace(form, complex=np.iscomplexobj(array)) for form in forms]
        else:
            array = as_numbers(value, what)
        return DataSet(name, array.shape, np.iscomplexobj(array), unit, axes, items), array

    @property
    def size(self) -> int:
        return math.prod(self.shape) * (1 + self.complex)

    @property
    def real_shape(self) -> tuple[int, ...]:
        return (*self.shape, 2) if self.complex else self.shape

    def _read(self, value: Any, what: str, batched: bool, difference: bool = False) -> Array:
        own = axes_of(value) if self.axes or self.items else None
        if isinstance(value, list | tuple) and value and (own or self.items):
            if batched:
                return _stacked([self._read(item, what, False, difference) for item in value], what)
            if len(value) == self.shape[0] and (self.items or len(self.shape) > 1):
                return self._by_item(value, what, difference)
            if len(value) == 1:
                return self._read(value[0], what, False, difference)
        if self.items and (own or unit_of(value) is not None):
            return self._spread(value, what, batched, difference)
        array = as_numbers(value, what, self.unit, difference)
        if np.iscomplexobj(array) and not self.complex:
            raise ArgumentError(f"{what} is complex, but the data are real.")
        if own and own[0].labels and self.axes and self.axes[0].matching and not batched:
            rows = matched(array, own[0].labels, self.axes[0], what)
            array, own = (array, own) if rows is None else (rows, [self.axes[0], *own[1:]])
        return aligned(array, own, self.axes, batched, what) if own and self.axes else array

    def _by_item(self, value: Any, what: str, difference: bool) -> Array:
        """Each item has labels and a unit of its own."""
        own, order = axes_of(value), np.arange(len(value))
        if own and self.axes:
            order = reordered(order, 0, own[0], self.axes[0], what)
        row = replace(self, shape=self.shape[1:], axes=self.axes and self.axes[1:])
        pairs = zip(self.items or [row] * len(value), order, strict=True)
        rows = [form._read(value[k], what, False, difference) for form, k in pairs]
        if difference and len({np.shape(one) for one in rows}) > 1:  # one level for a whole item
            rows = [np.broadcast_to(one, self.shape[1:]) if one.size == 1 else one for one in rows]
        return _stacked(rows, what)

    def _spread(self, value: Any, what: str, batched: bool, difference: bool) -> Array:
        """One array, seen through the labels and the unit of each item in turn."""
        rows = []
        for k, item in enumerate(self.items or ()):
            axes = self.axes and [self.axes[0], *(item.axes or [Axis()] * len(item.shape))]
            form = replace(self, unit=item.unit, axes=axes, items=None)
            array = form._read(value, what, batched, difference)
            shape = (*array.shape[:batched], *self.shape)
            if array.size == math.prod(shape):
                array = array.reshape(shape)
            elif difference:
                missing = (1,) * (len(shape) - array.ndim)
                array = array.reshape(*array.shape[:batched], *missing, *array.shape[batched:])
            try:
                rows.append(np.broadcast_to(array, shape if difference else array.shape))
                rows[-1] = rows[-1].reshape(shape).take(k, axis=int(batched))
            except ValueError:
                return array  # whose shape the caller will refuse
        return np.stack(rows, axis=int(batched))

    def output(self, value: Any, n: int | None, what: str) -> Array:
        """Rows (n or 1, size), from the output for ``n`` points or for one unbatched point."""
        what += f" {self.name!r}" if self.name else ""
        array = self._read(
            value, what, batched=n is not None and _depth(value) > 1 if n == 1 else bool(n)
        )
        if n in (None, 1) and array.size == 1 and not np.isfinite(array).any():
            return np.full((1, self.size), array.real.item())  # a bare NaN for a failed call
        if n in (None, 1):
            fits = same_layout(array.shape, self.shape)
        else:
            fits = array.shape[:1] == (n,) and same_layout(array.shape[1:], self.shape)
        if not fits:
            expected = self.shape if n is None else (n, *self.shape)
            raise ArgumentError(f"{what} has shape {array.shape}; expected {expected}.")
        rows = array.reshape(n or 1, -1)
        return np.ascontiguousarray(rows, complex).view(float) if self.complex else rows

    def levels(self, value: Any, n: int | None, what: str) -> Array:
        """Noise levels, (n or 1, size), or (n or 1, 1) if all data have the same."""
        array = self._read(value, what, batched=n is not None, difference=True)
        if n is not None and array.shape[:1] != (n,):
            raise ArgumentError(
                f"{what} must have one entry for each of the {n} points along its first axis, "
                f"got shape {array.shape}."
            )
        array = array if n is not None else array[None]
        if np.iscomplexobj(array):
            raise ArgumentError(f"{what} must be real: the level of each of the two parts.")
        if array[0].size == 1:
            return array.reshape(-1, 1)
        if not same_layout(array.shape[1:], self.shape):
            try:
                array = np.stack([np.broadcast_to(row, self.shape) for row in array])
            except ValueError:
                raise ArgumentError(
                    f"{what} must be one number or match the data's shape {self.shape}, "
                    f"got shape {array.shape[1:]}."
                ) from None
        rows = array.reshape(len(array), -1)
        return np.repeat(rows, 2, axis=1) if self.complex else rows

    def covariance(self, value: Any, what: str) -> Array:
        """Over the flattened data."""
        unit = unit_of(value)  # of a list of rows, the first one's, to which the rest are converted
        cov = np.atleast_2d(as_numbers(value, what, unit))
        if self.unit is not None and unit is not None:
            quantity = first_quantity(value)
            root = (quantity.units if hasattr(quantity, "m_as") else quantity.unit) ** 0.5
            factors = self.levels(np.ones(self.shape) * root, None, what)[0]
            cov = cov * np.outer(factors, factors) if cov.shape == (self.size,) * 2 else cov
        if np.iscomplexobj(cov) or cov.shape != (self.size, self.size):
            raise ArgumentError(
                f"{what} must be real, with shape ({self.size}, {self.size}) for {self.size} data, "
                f"got {cov.shape}. For independent noise, use noise_std."
            )
        for k, axis in enumerate(axes_of(value) or () if self.axes else ()):
            if len(axis.labels or ()) == math.prod(self.shape) == self.size:
                places = Labelled(np.arange(self.size), [replace(axis, binding=False)])
                cov = cov.take(self._read(places, what, False).ravel().astype(int), axis=k)
        return cov

    def described(self) -> Plain:
        """As plain data, for a result."""
        axes, items = self.axes or [Axis()] * len(self.shape), self.items or [self]
        stated = len({item.unit for item in items}) == 1 and self.unit is not None
        if any(item.axes != items[0].axes for item in items):
            axes = [axes[0], *[Axis()] * (len(axes) - 1)]
        return {
            "name": self.name,
            "shape": list(self.shape),
            "complex": self.complex,
            "unit": self.shown_unit or (str(self.unit) if stated else None),
            "caption": self.caption,
            "dims": [axis.name for axis in axes],
            "labels": [axis.labels and _storable(axis.labels) for axis in axes],
        }


def _depth(value: Any) -> int:
    return 1 + _depth(value[0]) if isinstance(value, list | tuple) and value else np.ndim(value)


def _stacked(arrays: list[Array], what: str) -> Array:
    if len(shapes := {array.shape for array in arrays}) > 1:
        raise ArgumentError(f"The items of {what[0].lower()}{what[1:]} differ in shape: {shapes}.")
    return np.stack(arrays)


def _storable(labels: list[Any]) -> Array:
    if all(hasattr(label, "to_datetime64") for label in labels):
        return np.array([label.to_datetime64() for label in labels])
    numeric = all(isinstance(label, int | float) for label in labels)
    return np.array(labels if numeric else [str(label) for label in labels])


@dataclass(frozen=True, eq=False)
class DataLayout:
    sets: list[DataSet]

    @property
    def named(self) -> bool:
        return self.sets[0].name is not None

    @property
    def size(self) -> int:
        return sum(part.size for part in self.sets)

    @property
    def slices(self) -> list[slice]:
        ends = np.cumsum([part.size for part in self.sets]).tolist()
        return [slice(end - part.size, end) for part, end in zip(self.sets, ends, strict=True)]

    def parts(self, value: Any, what: str) -> list[Any]:
        """``value`` by data set."""
        if not self.named:
            return [value]
        names = [part.name for part in self.sets]
        if not (hasattr(value, "keys") and all(name in value for name in names)):
            got = list(value.keys()) if hasattr(value, "keys") else type(value).__name__
            raise ArgumentError(f"{what} must be a dict with the data's keys {names}, got {got}.")
        return [value[name] for name in names]

    def output(self, value: Any, n: int | None, what: str) -> Array:
        if not self.named:
            return self.sets[0].output(value, n, what)
        pairs = zip(self.sets, self.parts(value, what), strict=True)
        return np.hstack([part.output(item, n, what) for part, item in pairs])


def read_data(data: Any) -> tuple[DataLayout, Array]:
    """One real array keeps its shape, and anything else is flattened."""
    if isinstance(data, Mapping) and not (data and all(isinstance(key, str) for key in data)):
        raise ArgumentError(f"Named data sets need names that are text, got {list(data)}.")
    sets, arrays = [], []
    for name, value in data.items() if isinstance(data, Mapping) else [(None, data)]:
        what = "data" if name is None else f"data[{name!r}]"
        form, array = DataSet.of(name, value, what)
        array = np.atleast_1d(array)
        if np.isinf(array).any():
            raise ArgumentError(
                f"{what} must be finite, but holds infinity. Mark missing values as NaN."
            )
        if np.isnan(array).all():
            raise ArgumentError(
                f"{what} holds no observation: its shape is {array.shape}, all missing."
            )
        sets.append(replace(form, shape=array.shape))
        array = (
            np.where(np.isnan(array), complex(np.nan, np.nan), array) if sets[-1].complex else array
        )
        arrays.append(array.ravel().view(float))
    flat = np.concatenate(arrays)
    return DataLayout(sets), flat if sets[0].name else flat.reshape(sets[0].real_shape)


def split(sets: list[Plain], rows: Array) -> dict[Any, Array]:
    """The last axis of ``rows``, back in the shape and type of each described data set."""
    parts, start = {}, 0
    for part in sets:
        stop = start + math.prod(part["shape"]) * (1 + part["complex"])
        block = rows[..., start:stop]
        block = np.ascontiguousarray(block).view(complex) if part["complex"] else block
        parts[part["name"]], start = block.reshape(*rows.shape[:-1], *part["shape"]), stop
    return parts


def datum_name(sets: list[Plain], column: int) -> str:
    """Such as ``data[3]``, ``flow['2020-01-01']`` or ``level[time=2.5]``."""
    part, index = datum_place(sets, column)
    keys = []
    for k, dim, labels in zip(index, part["dims"], part["labels"], strict=True):
        if labels is None:
            keys.append(str(k))
        elif labels.dtype.kind in "iuf":
            keys.append(f"{dim or 'label'}={labels[k]:.10g}")
        else:
            keys.append(repr(str(labels[k])))
    return f"{part['name'] or part.get('caption') or 'data'}[{', '.join(keys)}]"


def datum_place(sets: list[Plain], column: int) -> tuple[Plain, tuple[Any, ...]]:
    """The data set of a column of the flattened data, and the index within it."""
    for part in sets:
        size = math.prod(part["shape"]) * (1 + part["complex"])
        if column < size:
            break
        column -= size
    return part, np.unravel_index(column // (1 + part["complex"]), part["shape"])
