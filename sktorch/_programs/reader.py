"""Reading one table of numbers as programs print it, and refusing what could mean two things."""

import json
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sktorch._errors import ArgumentError, ArgumentTypeError, ModelOutputError, TableError
from sktorch._programs import headers
from sktorch._programs.cells import Kind, first_problem, is_total, sums_up
from sktorch._programs.columns import Columns, Request, absent, find_columns
from sktorch._programs.decoding import tidied
from sktorch._programs.tables import SEPARATORS, Table, find_tables, read_row
from sktorch._types import Array

_BANNER = 4  # cells; a longer line of mostly numbers may be a list with its name
_INTEGER_PAIR = re.compile(r"(^|\s)[+-]?\d+,\d+([eEdD][+-]?\d+)?(\s|$)")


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
            return _Reading(self, text, source, expected).numbers()
        except _DecimalCommas:
            return _Reading(replace(self, decimal=","), text, source, expected).numbers()
        except TableError as error:
            raise ModelOutputError(str(error)) from None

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
            raise _miscounted(source, found[0].lines[0], found[0].lines[-1], count, expected)
        return found


def _miscounted(source: str, first: int, last: int, count: int, expected: Any) -> TableError:
    advice = "If the table has other columns or decimal commas, set columns or decimal."
    if count % expected and expected % max(count, 1):
        advice = (
            "In a project, name a column that both files have as labels, and rows are matched by "
            "it. Otherwise give the data an empty entry for each output without a datum."
        )
    return TableError(
        f"{source}, line {first} to line {last}: {count} numbers, where the data have {expected}. "
        + advice
    )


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


class _DecimalCommas(Exception):
    """The header shows that the commas are not separators."""


class _Reading:
    """Of a table whose columns have no names, or are not asked for by them."""

    def __init__(self, reader: Reader, text: str, source: str, expected: int | None) -> None:
        self.reader, self.text, self.source, self.expected = reader, text, source, expected

    def _error(self, line: int, problem: str) -> ModelOutputError:
        return ModelOutputError(f"{self.source}, line {line}: {problem}")

    def _line(self, number: int) -> str:
        start = 0
        for _ in range(number - 1):
            start = self.text.index("\n", start) + 1
        return self.text[start : start + 100_000].partition("\n")[0]

    def numbers(self) -> Array:
        tables = find_tables(self.text, self.reader.separator, self.reader.decimal)
        tables = [t for t in tables if min(t.kinds) < Kind.MISSING or len(t.kinds) > 1]
        if not tables:
            raise ModelOutputError(f"{self.source}, line 1 onward: no line is a row of numbers.")
        chosen = self._chosen(tables)
        found = self._numbers_of(chosen)
        if self.expected not in (None, len(found)):
            raise _miscounted(
                self.source, chosen.lines[0], chosen.lines[-1], len(found), self.expected
            )
        return found

    def _chosen(self, tables: list[Table]) -> Table:
        # A line or two with words among their numbers are a banner, beside any real table.
        found = [t for t in tables if not t.labelled or len(t.widths) > 1 or self._fits(t)]
        found = found or tables
        if (index := self.reader.table) is not None:
            if not -len(found) <= index < len(found):
                raise self._error(1, f"table={index}, but there are only {len(found)}.")
            return found[index]
        tables = [table for table in tables if not table.is_log] or tables
        lists = [t for t in tables if not t.is_banner and t not in found and len(t.kinds) > _BANNER]
        found = self._narrowed([table for table in found if table in tables] + lists or tables)
        others = found[1:] or [t for t in tables if self._continues(found[0], t)]
        if others:
            first, second = sorted((found[0], others[0]), key=lambda table: table.lines[0])
            number = first.lines[-1] + 1
            while number < second.lines[0] and not self._line(number).strip():
                number += 1
            raise self._error(
                number,
                f"{self._line(number)[:80]!r} is in the middle of the numbers, or starts another "
                "table. Choose one by columns or by table, or give a reader.",
            )
        return found[0]

    def _narrowed(self, found: list[Table]) -> list[Table]:
        fitting = [table for table in found if self._fits(table)]
        if len(found) > 1 and fitting:
            found = fitting
        plain = [table for table in found if not table.labelled]
        sizes = [(len(t.widths), self._count(t)) for t in found if t.labelled]
        if plain and (
            fitting
            or all(len(plain[0].widths) >= n or self._count(plain[0]) >= m for n, m in sizes)
        ):
            return plain
        longest = max((len(t.widths) for t in found if not t.is_prose), default=0)
        return [
            t for t in found if not (t.is_banner or (t.is_prose and len(t.widths) < longest))
        ] or found

    def _continues(self, chosen: Table, other: Table) -> bool:
        """Whether ``other`` looks like more of its rows: damaged, or cut off by a stray line."""
        if other is chosen:
            return False
        first, second = sorted((chosen, other), key=lambda table: table.lines[0])
        if (
            self.expected is None
            and not second.after_text
            and second.lines[0] == first.lines[-1] + 1
        ):
            mark, lines = (
                chosen.separator or " ",
                map(self._line, (first.lines[-1], second.lines[0])),
            )
            if mark != " " and len({line.count(mark) for line in lines}) == 1:
                return True
        if other.labelled != chosen.labelled or other.widths[0] != chosen.widths[-1]:
            return False
        return not (chosen.labelled and len(other.widths) == 1 and self._fits(chosen))  # a banner

    def _count(self, table: Table) -> int:
        try:
            return len(self._numbers_of(table))
        except ModelOutputError:
            return -1

    def _fits(self, table: Table) -> bool:
        return self.expected is not None and self._count(table) == self.expected

    def _is_headed(self, table: Table) -> bool:
        cuts = [cut for line in table.above[:1] for _, cut in headers.cuts(line, None)]
        return any(table.widths[-1] - len(cut) in (0, table.kinds[0] == Kind.LABEL) for cut in cuts)

    def _ends_in_total(self, table: Table) -> bool:
        """Among named rows it may be a result. The data's length tells, or else its value."""
        rows, last = len(table.widths), table.last
        if rows < 3 or last is None or not is_total(last.cells[0], False):
            return False
        if self.expected is not None:
            each = len(self.reader.columns or ()) or len(last.cells) - last.labels
            return self.expected == (rows - 1) * each
        return sums_up(np.frombuffer(table.values)[np.cumsum(table.widths) - 1])

    def _numbers_of(self, table: Table) -> Array:
        self._check_commas(table)
        values, kinds = np.frombuffer(table.values), np.frombuffer(table.kinds, np.uint8)
        widths, lines = np.frombuffer(table.widths, "i"), np.frombuffer(table.lines, "i")
        positions = [int(column) for column in self.reader.columns or ()]
        if self._ends_in_total(table):
            values, kinds = values[: -widths[-1]], kinds[: -widths[-1]]
            widths, lines = widths[:-1], lines[:-1]
        if self._opens_with_a_count(table, bool(positions)):
            values, kinds, widths, lines = (
                values[widths[0] :],
                kinds[widths[0] :],
                widths[1:],
                lines[1:],
            )
        starts = np.cumsum(widths, dtype=np.int64) - widths
        if positions:
            return self._picked(table, positions, values, kinds, starts, widths, lines)
        wanted = kinds != Kind.LABEL
        if table.labelled and not np.ptp(widths):  # a stray label must not shift the other cells
            by_column = wanted.reshape(len(widths), -1)
            numbers = (kinds < Kind.MISSING).reshape(by_column.shape).mean(axis=0) >= 0.5
            wanted = np.tile(numbers | by_column.all(axis=0), len(widths))
        self._check_cells(
            table, values, kinds, None if wanted.all() else np.flatnonzero(wanted), starts, lines
        )
        return values[wanted]

    def _picked(self, table: Table, positions: list[int], *arrays: Array) -> Array:
        values, kinds, starts, widths, lines = arrays
        ragged = np.flatnonzero(widths != widths[0])
        if len(ragged) and not (table.labelled and max(positions) < 0):
            raise self._error(
                lines[ragged[0]], "the rows differ in length, so their columns are unclear."
            )
        if not all(-widths.min() <= k < widths.min() for k in positions):
            raise self._error(
                lines[0], f"{widths.min()} columns are too few for columns={positions}."
            )
        places: Array = np.where(np.less(positions, 0), widths[:, None], 0) + positions
        cells = (starts[:, None] + places).ravel()
        self._check_cells(table, values, kinds, cells, starts, lines)
        return values[cells]

    def _opens_with_a_count(self, table: Table, by_column: bool) -> bool:
        """Such as "100" or "100 3", above that many rows."""
        rows, width = len(table.widths) - 1, table.widths[0]
        if not rows or width > 2 or table.labelled or len(set(table.widths[1:])) > 1:
            return False
        rest, first = len(table.values) - width, list(table.values[:width])
        if first not in ([rows], [rest], [rows, table.widths[1]], [table.widths[1], rows]):
            return False
        return self.expected == rest if not by_column else width != table.widths[1]

    def _check_cells(self, table: Table, values: Array, kinds: Array, *places: Any) -> None:
        cells, starts, lines = places
        used = slice(None) if cells is None else cells
        if not (bad := first_problem(values[used], kinds[used], self.reader.decimal)):
            return
        cell = bad[0] if cells is None else cells[bad[0]]
        row = np.searchsorted(starts, cell, side="right") - 1
        found = read_row(self._line(lines[row]), self.reader.separator, self.reader.decimal)
        text = found.cells[min(cell - starts[row], len(found.cells) - 1)] if found else ""
        problem = f"{text[:40]!r} {bad[1]}" if text else "a value is missing."
        raise self._error(lines[row], problem)

    def _check_commas(self, table: Table) -> None:
        """Between digits, and with no point in sight, a comma may separate or mark decimals."""
        if self.reader.decimal or self.reader.separator or table.separator not in (",", " "):
            return
        line = self._line(table.lines[0])
        if table.separator == " ":
            doubtful = Kind.COMMA in table.kinds or Kind.THOUSANDS in table.kinds
            if not doubtful or self._is_headed(table):
                return
            if self.expected is not None and self.expected == len(table.kinds) - table.kinds.count(
                Kind.LABEL
            ):
                return
        else:
            sample = [self._line(number) for number in table.lines[:50]]
            if not all(
                _INTEGER_PAIR.search(s) and "." not in s and s.count(",") == 1 for s in sample
            ):
                return
            header = table.above[0].strip() if table.above else ""
            if "," in header:
                return
            padded = any(re.search(r",0\d", s) for s in sample)  # no whole number is written so
            if not padded and not any(re.search(r"\S\s+\S", s) for s in sample):
                return
            if padded:
                raise _DecimalCommas
        raise self._error(
            table.lines[0],
            f"the commas in {line[:80]!r} may separate numbers or mark decimals. "
            'Set decimal="." or decimal=",".',
        )
