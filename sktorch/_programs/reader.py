"""Reading one table of numbers as programs print it, and refusing what could mean two things."""

import json
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from sktorch._errors import ArgumentError, ArgumentTypeError, ModelOutputError, TableError
from sktorch._programs.decoding import tidied
from sktorch._programs.tables.by_header import Columns, Request, absent, find_columns
from sktorch._programs.tables.by_shape import Printout
from sktorch._programs.tables.choice import Choice, DecimalCommas, miscounted
from sktorch._programs.tables.rows import SEPARATORS
from sktorch._types import Array


@dataclass(frozen=True)
class Reader:
    """The fields are documented in :class:`CommandModel`."""

    columns: Sequence[int | str] | None = None
    decimal: str | None = None
    separator: str | None = None
    table: int | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ArgumentError(f'decimal must be "." or ",", got {self.decimal!r}.')
        if self.separator not in (None, *SEPARATORS):
            raise ArgumentError(f"separator must be one of {SEPARATORS}, got {self.separator!r}.")
        if not all(isinstance(c, int | np.integer | str) for c in self.columns or ()):
            raise ArgumentTypeError(f"columns must be names or numbers, got {self.columns!r}.")
        if not isinstance(self.table, int | None):
            raise ArgumentTypeError(f"table must be a whole number, got {self.table!r}.")

    def read(self, text: str, source: str, expected: int | None = None) -> Array:
        """The numbers, row by row. ``expected`` is how many there should be, if that is known.

        >>> Reader(["flux"]).read("depth; flux\\n1; 2,5\\n2; 1,0D-03\\n", "out.txt").tolist()
        [2.5, 0.001]
        """
        text = tidied(text)
        try:
            if any(isinstance(column, str) for column in self.columns or ()):
                found = self._named(text, source, self.columns or (), None, expected)
                return np.concatenate([table.numbers().ravel() for table in found])
            whole = None if self.columns or self.table else _from_json(text)
            if whole is not None and expected in (None, len(whole)):
                return whole
            try:
                return self._unnamed(Printout(text, source, self.separator, self.decimal), expected)
            except DecimalCommas:
                return self._unnamed(Printout(text, source, self.separator, ","), expected)
        except TableError as error:
            raise ModelOutputError(str(error)) from None

    def _unnamed(self, printout: Printout, expected: int | None) -> Array:
        positions = [int(column) for column in self.columns or ()]
        return Choice(printout, positions, self.table, expected).numbers()

    def labelled(
        self, text: str, source: str, label: str, shape: tuple[int, int], any_length: bool
    ) -> tuple[Array, list[Any] | None]:
        """The numbers, and the column ``label`` if there is one. ``shape`` is the data's."""
        columns, expected, numbers = self.columns or (), shape[0] * shape[1], None
        named = any(isinstance(column, str) for column in columns)
        with suppress(ModelOutputError):
            numbers = None if named else self.read(text, source, expected)
        with suppress(TableError, ModelOutputError):
            width = len(columns) or shape[1]
            cells = expected if columns else shape[0]
            found = self._named(tidied(text), source, columns, label, cells, any_length)
            labels = [one for table in found for one in table.labels()]
            if named:
                numbers = np.concatenate([table.numbers().ravel() for table in found])
            own = self.read(text, source, len(labels) * width) if numbers is None else numbers
            if len(own) == len(labels) * width:
                return own, labels
        return self.read(text, source, expected) if numbers is None else numbers, None

    def _named(
        self,
        text: str,
        source: str,
        columns: Sequence[Any],
        label: str | None,
        expected: int | None,
        any_length: bool = False,
    ) -> list[Columns]:
        """Mostly one table. Several only if they are pages under the same header."""
        request = Request(columns, label, self.decimal, self.separator)
        found, width = list(find_columns(text, request, source)), len(columns) or 1
        if not found:
            raise absent(text, request, source)
        if self.table is not None:
            if not -len(found) <= self.table < len(found):
                raise TableError(
                    f"{source}, line 1: table={self.table}, but there are only {len(found)}."
                )
            found = [found[self.table]]
        for table in found:
            table.drop_total(None if expected is None else expected // width)
        if sum(map(len, found)) * width == expected:
            return found
        found = [table for table in found if len(table) * width == expected] or found
        for table in found[:2]:
            table.numbers()  # a fault within a table explains more than its length does
        if len(found) > 1:
            raise TableError(
                f"{source}, line {found[1].lines[0]}: another table has the same columns. Choose "
                "one by table, or give a reader."
            )
        if expected not in (None, count := len(found[0]) * width) and not any_length:
            raise miscounted(source, found[0].lines[0], found[0].lines[-1], count, expected)
        return found


def _from_json(text: str) -> Array | None:
    """Its numbers in order, if the whole text is a JSON array or object without gaps."""

    def numbers(node: Any) -> list[float]:
        if isinstance(node, dict | list):
            items = node.values() if isinstance(node, dict) else node
            return [number for item in items for number in numbers(item)]
        return [] if isinstance(node, str | bool) else [float(node)]

    with suppress(ValueError, TypeError, OverflowError, RecursionError):
        if re.match(r"\s*[\[{]", text) and (found := numbers(json.loads(text))):
            return np.array(found)
    return None
