"""Finding the tables in a text: runs of rows that share one separator and one form.

The first rows of a table are read by ``csv`` and classed cell by cell. Once they have settled its
form, NumPy's parser takes whole chunks of it, and any chunk that it refuses is read the slow way.
"""

import re
from collections import deque
from dataclasses import dataclass
from itertools import islice

import numpy as np

from sktorch._programs.tables.cells import (
    FORTRAN,
    PASSED_OVER,
    Kind,
    is_comment,
    is_figure,
    is_total,
    read_cell,
)
from sktorch._programs.tables.rows import (
    RULE,
    SEPARATORS,
    TRAILING_COMMENT,
    chunks,
    plain_numbers,
    split,
    words,
)
from sktorch._programs.tables.table import Table

_ABOVE = 6  # lines in which to look for a header
_OPENING = re.compile(r"(?<![\w)\]])(?:(?:np\.)?(?:array|tensor|float\d+|c)\(|[(\[{])")
_AFTER_CLOSING = re.compile(r"[)\]}]\s*,?\s*[-+.\d]")  # as R's [1] has


@dataclass(frozen=True)
class Row:
    separator: str | None  #: None for a single cell, which fits any
    cells: list[str]
    values: list[float]
    kinds: bytes

    @property
    def labels(self) -> int:
        return self.kinds.count(Kind.LABEL)

    def counts_on(self, last: "Row") -> bool:
        if self.kinds != last.kinds or not 0 < self.labels == len(self.cells) - 1:
            return False
        cells = zip(self.cells, last.cells, self.values, last.values, strict=True)
        return all(a == b if x != x else x == y + 1 for a, b, x, y in cells)


@dataclass(frozen=True)
class Printout:
    """A text with only newlines as line ends, and what its user has said of it."""

    text: str
    source: str
    separator: str | None
    decimal: str | None

    def line(self, number: int) -> str:
        start = 0
        for _ in range(number - 1):
            start = self.text.index("\n", start) + 1
        return self.text[start : start + 100_000].partition("\n")[0]


class Block(Table):
    """Successive rows of one form, with all their cells."""

    def __init__(self, printout: Printout, above: list[str], after_text: bool) -> None:
        super().__init__(printout.source, printout.decimal)
        self.printout = printout
        self.above = above  #: the lines before it, the nearest first
        self.after_text = after_text  #: whether a line of text parts it from the block before
        self.separator: str | None = None
        self.last: Row | None = None
        self.labelled = False
        self.numbered = False  #: whether its first row begins with a number or a date
        self.counting = False  #: whether each row is the last but for a counter

    def text_of(self, row: int, column: int) -> str:
        found = read_row(self.printout.line(self.lines[row]), self.printout.separator, self.decimal)
        return found.cells[min(column, len(found.cells) - 1)] if found else ""

    @property
    def is_prose(self) -> bool:
        """Whether its last line is mostly words."""
        assert self.last is not None
        return 2 * self.last.labels >= len(self.last.cells)

    @property
    def is_banner(self) -> bool:
        return len(self.widths) == 1 and self.is_prose

    @property
    def is_log(self) -> bool:
        """Such as ``step 1 ok``, ``step 2 ok``."""
        return self.counting and len(self.widths) > 1

    def add(self, row: Row, number: int) -> None:
        self.numbered = self.numbered if self.last else is_figure(row.cells[0])
        self.counting = self.last is None or (self.counting and row.counts_on(self.last))
        self.values.extend(row.values)
        self.kinds += row.kinds
        self.widths.append(len(row.cells))
        self.lines.append(number)
        self.separator, self.last = self.separator or row.separator, row
        self.labelled |= bool(row.labels)
        self.has_decimal_commas |= Kind.COMMA in row.kinds
        self.last_name = row.cells[0]

    def took_chunk(self, chunk: str, first: int) -> bool:
        """Add a chunk that begins at line ``first``, if its rows are all like the last one."""
        last, separator = self.last, self.separator or " "
        assert last is not None
        commas = separator != "," and "," in chunk and not last.labels
        # Whether a point or a comma marks thousands is judged from the rows that are read slowly.
        if self.is_log or (commas and "." in chunk) or (last.labels and PASSED_OVER.search(chunk)):
            return False
        chunk = (chunk.replace(",", ".") if commas else chunk).translate(FORTRAN)
        if separator != " " and not last.labels:
            chunk = chunk.replace(f"{separator}\n", "\n")
        lines = chunk.removesuffix("\n").split("\n")
        count = len(chunk.split()) if separator == " " and last.labels else 0
        count = count or chunk.count(separator) + len(lines)
        if last.labels and count != len(lines) * len(last.cells):
            return False
        filled = [k for k, line in enumerate(lines) if line.strip()]
        numeric = [k for k, kind in enumerate(last.kinds) if kind != Kind.LABEL]
        rows = [lines[k] for k in filled]
        found = plain_numbers(rows, separator, len(last.cells), numeric if last.labels else None)
        if found is None:
            return False
        values = np.full((len(found), len(last.cells)), np.nan)
        values[:, numeric] = found
        kinds = np.full(values.shape, Kind.LABEL)
        kinds[:, numeric] = Kind.NUMBER
        self.add_rows(values, kinds, first + np.array(filled))
        return True

    def takes(self, row: Row) -> bool:
        last = self.last
        assert last is not None
        if self.is_log:
            return row.counts_on(last)
        marks = {self.separator, row.separator} - {None}
        if len(marks) > 1 and marks != {" ", "\t"}:
            return False
        if row.labels and last.labels and row.separator == " " and len(self.widths) > 1:
            sentence = row.labels > last.labels + 1 and row.kinds[-1] > last.kinds[-1]
            if sentence or (
                "=" in last.cells and "=" not in row.cells and row.kinds[-1] == Kind.LABEL
            ):
                return False
        if bool(row.labels) == bool(last.labels):
            same = len(row.cells) - row.labels == len(last.cells) - last.labels
            return (
                same
                or not row.labels
                or (len(row.cells) == len(last.cells) and row.separator != " ")
            )
        # A row that is mostly numbers, or starts like the others, is a damaged one and not a title.
        labelled = row if row.labels else last
        alike = Kind.LABEL not in (row.kinds[0], last.kinds[0]) and row.separator != " "
        settled = self.labelled and len(self.widths) > 1 and (row.labels or last.labels == 1)
        damaged = 2 * labelled.labels < len(labelled.cells) or alike or bool(settled)
        return len(row.cells) == len(last.cells) and damaged


def _unbracketed(line: str) -> str:
    """A list of numbers as Python, NumPy or R prints it, or one line of such a list."""
    starts = [opening.start() for opening in islice(_OPENING.finditer(line), 3)]
    for start in starts or [0] * line.rstrip(" ,").endswith(("]", ")")):
        head, body = line[:start], line[start:]
        cells = re.sub(r"[)\]},]", " ", _OPENING.sub(" ", body)).split()
        lone = re.fullmatch(r"\([^,]*\)", body.strip())  # an uncertainty, or a debt
        if lone or _AFTER_CLOSING.search(body) or any(map(is_figure, head.split())):
            break
        if cells and all(read_cell(cell, ".")[1] < Kind.MISSING for cell in cells):
            return head + (", " if "," in body and not head.strip() else " ").join(cells)
    return line


def _holds_several(cell: str, separator: str, decimal: str | None) -> bool:
    """Whether it is a row of numbers itself, so that the separator is not the real one."""
    words = cell.split()
    grouped = separator == ";" and read_cell(cell, decimal)[1] < Kind.MISSING
    return (
        len(words) > 1
        and not grouped
        and all(read_cell(w, decimal)[1] < Kind.MISSING for w in words)
    )


def read_row(line: str, separator: str | None, decimal: str | None) -> Row | None:
    """None for a line of text."""
    line = _unbracketed(TRAILING_COMMENT.sub("", line).rstrip())
    for mark in [separator] if separator else SEPARATORS:
        if not separator and mark != " " and (mark not in line or mark == decimal):
            continue
        cut = line.lstrip() if mark == "\t" and not separator else line
        cells = words(cut, decimal) if mark == " " else split(cut, mark)
        if not separator and mark != " " and any(_holds_several(c, mark, decimal) for c in cells):
            continue
        read = [read_cell(cell, decimal) for cell in cells]
        kinds = bytes(kind for _, kind in read)
        if kinds and (min(kinds) < Kind.MISSING or (max(kinds) < Kind.LABEL and any(cells))):
            return Row(mark if len(cells) > 1 else None, cells, [value for value, _ in read], kinds)
    return None


def find_blocks(printout: Printout) -> list[Block]:
    """Every run of rows in the text, in order."""
    blocks: list[Block] = []
    above: deque[str] = deque(maxlen=_ABOVE)
    number, is_open = 0, False
    for chunk in chunks(printout.text):
        if is_open and blocks[-1].took_chunk(chunk, number + 1):
            number += chunk.count("\n")
            continue
        for line in chunk.removesuffix("\n").split("\n"):
            number += 1
            bare = line.strip()
            if RULE.fullmatch(bare):
                continue
            row = None if is_comment(bare) else read_row(line, printout.separator, printout.decimal)
            # Stars are Fortran's overflow among single numbers, and otherwise a rule.
            if not bare.strip("*") and not (is_open and blocks[-1].widths[-1] == 1):
                continue
            if row and is_open and blocks[-1].numbered and is_total(row.cells[0], True):
                continue
            if row and not (is_open and blocks[-1].takes(row)):
                blocks.append(Block(printout, list(above), not is_open))
            if row:
                blocks[-1].add(row, number)
            if not is_comment(bare):
                is_open = row is not None
            above.appendleft(line)
    return blocks
