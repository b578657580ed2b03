"""Finding the tables in a text: runs of rows that share one separator and one form.

The first rows of a table are read by ``csv`` and classed cell by cell. Once they have settled its
form, NumPy's parser takes whole chunks of it, and any chunk that it refuses is read the slow way.
"""

import csv
import io
import re
from array import array
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice

import numpy as np

from sktorch._programs.cells import (
    FORTRAN,
    PASSED_OVER,
    Kind,
    is_comment,
    is_figure,
    is_total,
    read_cell,
)

SEPARATORS = (";", "|", "\t", ",", " ")  # a line is cut at the first of these that frees a number
_CHUNK = 1 << 16
_ABOVE = 6  # lines in which to look for a header
TRAILING_COMMENT = re.compile(
    r"(?<=[\d.nNfF])[\s,;]*(?:(?<!1[.,])#(?!N/A|[A-Z/0]+[!?])|//|\s!|\s%(?=\s*\w)).*"
)
RULE = re.compile(r"[-=_+|:~.\s]{3,}|[,;|\s\"']*")
_ASSIGNMENT = re.compile(r"\s*=\s*|(?<=[A-Za-z_)\]]):(?=[-+.\d])|(?<=[A-Za-z_]\d):(?=[-+.\d]+$)")
_WORD = re.compile(r"\"[^\"]*\"|'[^']*'|\S+")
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


@dataclass(eq=False)
class Table:
    """Cells are kept flat and compact, since there may be tens of millions."""

    above: list[str]  #: the lines before it, the nearest first
    after_text: bool  #: whether a line of text parts it from the table before
    separator: str | None = None
    values: array = field(default_factory=lambda: array("d"))
    kinds: bytearray = field(default_factory=bytearray)
    widths: array = field(default_factory=lambda: array("i"))
    lines: array = field(default_factory=lambda: array("i"))
    last: Row | None = None
    labelled: bool = False
    numbered: bool = False  #: whether its first row begins with a number or a date
    counting: bool = False  #: whether each row is the last but for a counter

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


def split(line: str, separator: str) -> list[str]:
    if separator == " ":
        return [word.strip("\"'") for word in _WORD.findall(_ASSIGNMENT.sub(" = ", line))]
    line = line.strip().removeprefix("|") if separator == "|" else line
    cells = line.split(separator)
    if '"' in line and len(line) < csv.field_size_limit():
        cells = next(
            csv.reader([line.replace("\0", "")], delimiter=separator, skipinitialspace=True)
        )
    cells = [cell.strip().strip("'") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def words(line: str, decimal: str | None) -> list[str]:
    cells = split(line, " ")
    return cells if decimal == "," else [part for c in cells for part in _at_commas(c, decimal)]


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


def _at_commas(word: str, decimal: str | None) -> list[str]:
    """Where both commas and spaces separate."""
    word = word.rstrip(",") or word
    parts = word.split(",")
    separate = len(parts) > 1 and (decimal == "." or read_cell(word, decimal)[1] >= Kind.MISSING)
    return parts if separate and all(read_cell(p, ".")[1] < Kind.MISSING for p in parts) else [word]


def chunks(text: str) -> Iterator[str]:
    start = 0
    while start < len(text):
        end = text.find("\n", start + _CHUNK) + 1 or len(text)
        if text.count('"', start, end) % 2 and (closing := text.find('"', end, end + _CHUNK)) > 0:
            end = text.find("\n", closing) + 1 or len(text)  # a quoted cell stays in one piece
        yield text[start:end]
        start = end


def find_tables(text: str, separator: str | None, decimal: str | None) -> list[Table]:
    """``text`` has only newlines as line ends."""
    tables: list[Table] = []
    above: deque[str] = deque(maxlen=_ABOVE)
    number, open_ = 0, False
    for chunk in chunks(text):
        if open_ and _took_chunk(tables[-1], chunk, number):
            number += chunk.count("\n")
            continue
        for line in chunk.removesuffix("\n").split("\n"):
            number += 1
            bare = line.strip()
            if RULE.fullmatch(bare):
                continue
            row = None if is_comment(bare) else read_row(line, separator, decimal)
            # Stars are Fortran's overflow among single numbers, and otherwise a rule.
            if not bare.strip("*") and not (open_ and tables[-1].widths[-1] == 1):
                continue
            if row and open_ and tables[-1].numbered and is_total(row.cells[0], True):
                continue
            if row and not (open_ and tables[-1].takes(row)):
                tables.append(Table(list(above), not open_))
            if row:
                tables[-1].add(row, number)
            if not is_comment(bare):
                open_ = row is not None
            above.appendleft(line)
    return tables


def _took_chunk(table: Table, chunk: str, number: int) -> bool:
    """Add a chunk whose rows are all like the last one."""
    last, rows = table.last, chunk.count("\n") + (not chunk.endswith("\n"))
    assert last is not None
    separator, width = table.separator or " ", len(last.cells)
    numeric = [k for k, kind in enumerate(last.kinds) if kind != Kind.LABEL]
    commas = separator != "," and "," in chunk and not last.labels
    if table.is_log:
        return False
    # Whether a point or a comma marks thousands is judged from the rows that are read slowly.
    if (commas and "." in chunk) or (last.labels and PASSED_OVER.search(chunk)):
        return False
    count = (
        len(chunk.split()) - rows if separator == " " and last.labels else chunk.count(separator)
    )
    if last.labels and count != rows * (width - 1):
        return False
    chunk = (chunk.replace(",", ".") if commas else chunk).translate(FORTRAN)
    if separator != " " and not last.labels:
        chunk = chunk.replace(f"{separator}\n", "\n")
    try:
        found = np.loadtxt(
            io.StringIO(chunk + "0\n" * (not chunk.strip())),
            delimiter=None if separator == " " else separator,
            usecols=numeric if last.labels else None,
            comments=None,
            quotechar='"',
            ndmin=2,
        )
    except ValueError:
        return False
    if found.shape[1] != len(numeric) or len(found) > rows or not chunk.strip():
        return False
    values = np.full((len(found), width), np.nan)
    values[:, numeric] = found
    table.values.frombytes(values.tobytes())
    table.kinds += bytes(Kind.NUMBER if k in numeric else Kind.LABEL for k in range(width)) * len(
        found
    )
    table.widths.extend(array("i", [width]) * len(found))
    table.lines.frombytes(np.linspace(number + 1, number + rows, len(found)).astype("i").tobytes())
    return True
