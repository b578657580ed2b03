"""Choosing among a text's blocks of numbers, where no column is asked for by its name."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from sktorch._errors import TableError
from sktorch._programs.tables import headers
from sktorch._programs.tables.by_shape import Block, Printout, find_blocks
from sktorch._programs.tables.cells import Kind
from sktorch._programs.tables.table import error_at
from sktorch._types import Array

_BANNER = 4  # cells; a longer line of mostly numbers may be a list with its name
_INTEGER_PAIR = re.compile(r"(^|\s)[+-]?\d+,\d+([eEdD][+-]?\d+)?(\s|$)")


def miscounted(source: str, first: int, last: int, count: int, expected: Any) -> TableError:
    """The error for a table of ``count`` numbers, from line ``first`` to line ``last``."""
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


class DecimalCommas(Exception):
    """The header shows that the commas are not separators."""


class Choice:
    """``positions`` are the columns to keep, ``index`` the block, and ``expected`` the count."""

    def __init__(
        self, printout: Printout, positions: Sequence[int], index: int | None, expected: int | None
    ) -> None:
        self.printout, self.source = printout, printout.source
        self.positions, self.index, self.expected = list(positions), index, expected

    def numbers(self) -> Array:
        """Those of the one block that can be meant, row by row."""
        tables = find_blocks(self.printout)
        tables = [t for t in tables if min(t.kinds) < Kind.MISSING or len(t.kinds) > 1]
        if not tables:
            raise TableError(f"{self.source}, line 1 onward: no line is a row of numbers.")
        chosen = self._chosen(tables)
        found = self._numbers_of(chosen)
        if self.expected not in (None, len(found)):
            raise miscounted(
                self.source, chosen.lines[0], chosen.lines[-1], len(found), self.expected
            )
        return found

    def _chosen(self, tables: list[Block]) -> Block:
        # A line or two with words among their numbers are a banner, beside any real table.
        found = [t for t in tables if not t.labelled or len(t.widths) > 1 or self._fits(t)]
        found = found or tables
        if (index := self.index) is not None:
            if not -len(found) <= index < len(found):
                raise error_at(self.source, 1, f"table={index}, but there are only {len(found)}.")
            return found[index]
        tables = [table for table in tables if not table.is_log] or tables
        lists = [t for t in tables if not t.is_banner and t not in found and len(t.kinds) > _BANNER]
        found = self._narrowed([table for table in found if table in tables] + lists or tables)
        others = found[1:] or [t for t in tables if self._continues(found[0], t)]
        if others:
            first, second = sorted((found[0], others[0]), key=lambda table: table.lines[0])
            number = first.lines[-1] + 1
            while number < second.lines[0] and not self.printout.line(number).strip():
                number += 1
            raise error_at(
                self.source,
                number,
                f"{self.printout.line(number)[:80]!r} is in the middle of the numbers, or starts "
                "another table. Choose one by columns or by table, or give a reader.",
            )
        return found[0]

    def _narrowed(self, found: list[Block]) -> list[Block]:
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

    def _continues(self, chosen: Block, other: Block) -> bool:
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
                map(self.printout.line, (first.lines[-1], second.lines[0])),
            )
            if mark != " " and len({line.count(mark) for line in lines}) == 1:
                return True
        if other.labelled != chosen.labelled or other.widths[0] != chosen.widths[-1]:
            return False
        return not (chosen.labelled and len(other.widths) == 1 and self._fits(chosen))  # a banner

    def _count(self, table: Block) -> int:
        try:
            return len(self._numbers_of(table))
        except TableError:
            return -1

    def _fits(self, table: Block) -> bool:
        return self.expected is not None and self._count(table) == self.expected

    def _is_headed(self, table: Block) -> bool:
        cuts = [cut for line in table.above[:1] for _, cut in headers.cuts(line, None)]
        return any(table.widths[-1] - len(cut) in (0, table.kinds[0] == Kind.LABEL) for cut in cuts)

    def _rows_of(self, table: Block) -> slice:
        """Its rows, without a count above them or a total below."""
        assert table.last is not None
        each = len(self.positions) or len(table.last.cells) - table.last.labels
        wanted = None if self.expected is None else self.expected / each
        figures = np.frombuffer(table.values)[np.cumsum(table.widths) - 1]
        stop = len(table) - table.ends_in_total(wanted, figures)
        return slice(int(self._opens_with_a_count(table, bool(self.positions))), stop)

    def _numbers_of(self, table: Block) -> Array:
        self._check_commas(table)
        rows, every_width = self._rows_of(table), np.frombuffer(table.widths, "i")
        widths = every_width[rows]
        first = int(every_width[: rows.start].sum())
        if self.positions:
            return table.checked(first + self._picked(table, widths, table.lines[rows]))
        cells = slice(first, first + int(widths.sum()))
        kinds = np.frombuffer(table.kinds, np.uint8)[cells]
        wanted = kinds != Kind.LABEL
        if table.labelled and not np.ptp(widths):  # a stray label must not shift the other cells
            by_column = wanted.reshape(len(widths), -1)
            numbers = (kinds < Kind.MISSING).reshape(by_column.shape).mean(axis=0) >= 0.5
            wanted = np.tile(numbers | by_column.all(axis=0), len(widths))
        return table.checked(cells if wanted.all() else first + np.flatnonzero(wanted))

    def _picked(self, table: Block, widths: Array, lines: Sequence[int]) -> Array:
        """The flat places of the wanted columns, in rows of these ``widths``."""
        positions, ragged = self.positions, np.flatnonzero(widths != widths[0])
        if len(ragged) and not (table.labelled and max(positions) < 0):
            problem = "the rows differ in length, so their columns are unclear."
            raise table.error(lines[ragged[0]], problem)
        if not all(-widths.min() <= k < widths.min() for k in positions):
            problem = f"{widths.min()} columns are too few for columns={positions}."
            raise table.error(lines[0], problem)
        starts = np.cumsum(widths, dtype=np.int64) - widths
        places: Array = np.where(np.less(positions, 0), widths[:, None], 0) + positions
        return (starts[:, None] + places).ravel()

    def _opens_with_a_count(self, table: Block, by_column: bool) -> bool:
        """Such as "100" or "100 3", above that many rows."""
        rows, width = len(table.widths) - 1, table.widths[0]
        if not rows or width > 2 or table.labelled or len(set(table.widths[1:])) > 1:
            return False
        rest, first = len(table.values) - width, list(table.values[:width])
        if first not in ([rows], [rest], [rows, table.widths[1]], [table.widths[1], rows]):
            return False
        return self.expected == rest if not by_column else width != table.widths[1]

    def _check_commas(self, table: Block) -> None:
        """Between digits, and with no point in sight, a comma may separate or mark decimals."""
        if self.printout.decimal or self.printout.separator or table.separator not in (",", " "):
            return
        line = self.printout.line(table.lines[0])
        if table.separator == " ":
            doubtful = Kind.COMMA in table.kinds or Kind.THOUSANDS in table.kinds
            if not doubtful or self._is_headed(table):
                return
            if self.expected is not None and self.expected == len(table.kinds) - table.kinds.count(
                Kind.LABEL
            ):
                return
        else:
            sample = [self.printout.line(number) for number in table.lines[:50]]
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
                raise DecimalCommas
        raise error_at(
            self.source,
            table.lines[0],
            f"the commas in {line[:80]!r} may separate numbers or mark decimals. "
            'Set decimal="." or decimal=",".',
        )
