"""Reading named columns under their header, from a data file or from a program's output.

The header settles the separator and the width. Runs of ordinary rows are read in bulk, and every
other line alone: it is a comment, a row of units or totals, text, or an error that names it.
"""

import difflib
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np

from sktorch._errors import TableError
from sktorch._programs.tables import headers
from sktorch._programs.tables.cells import (
    PASSED_OVER,
    Kind,
    first_problem,
    is_comment,
    is_figure,
    is_total,
    read_cell,
    read_cells,
)
from sktorch._programs.tables.rows import (
    RULE,
    TRAILING_COMMENT,
    chunks,
    cut,
    plain_numbers,
    rejoined,
    split,
    words,
)
from sktorch._programs.tables.table import Table
from sktorch._types import Array

_PREAMBLE = 5  # lines of text, between an output's header and its first row
_LIMIT = re.compile(r"([<>≤≥])=?\s*([-+.\d].*)")
_NO_UNIT = re.compile(r"|-|units?:?|[(\[].*[)\]]", re.IGNORECASE)
_SENTENCE = re.compile(r".*[^\d\s]:(\s.*)?|\D+\s\D+\s\D+")


@dataclass(frozen=True)
class Request:
    numbers: Sequence[int | str]
    label: str | None = None  #: a column to keep as it is written
    decimal: str | None = None
    separator: str | None = None
    gaps: bool = False  #: measurements may be missing, and have no text among them; outputs do


class Columns(Table):
    """The rows under one header, with the cells of the wanted columns."""

    def __init__(self, request: Request, candidates: list[headers.Header], source: str) -> None:
        super().__init__(source, request.decimal)
        self.request = request
        self.candidates = candidates  #: the first is in use
        self.fault: TableError | None = None  #: raised only if this table is the one that is wanted
        self.ended = False
        self._labels: list[Array | list[str]] = []
        self._texts: dict[tuple[int, int], str] = {}  # of each column's first cell of each kind
        self._preamble: list[tuple[int, list[str]]] = []
        self._shift: int | None = None  # 1 for R's row names; None before the first row
        self._numbered = False  # whether rows begin with a number or a date
        self._words = 0  # labels in the first row
        # A line of text since the last row: its number, itself, and whether it may be a header.
        self._text: tuple[int, str, bool] | None = None
        self._limits: list[tuple[int, int, int]] = []  # line, column and side

    @property
    def header(self) -> headers.Header:
        return self.candidates[0]

    def text_of(self, row: int, column: int) -> str:
        return self._texts[column, self.kinds[row * self.widths[row] + column]]

    def labels(self) -> list[float] | list[str]:
        """Numbers, if they all clearly are, and else the cells as they were written."""
        values, kinds = [], []
        for part in self._labels:
            if isinstance(part, list) and read_cell(part[0], self.decimal)[1] > Kind.MISSING:
                break
            plain = part, np.zeros(len(part), np.uint8)
            read = read_cells(part, self.decimal) if isinstance(part, list) else plain
            if np.any(read[1] > Kind.MISSING):
                break
            values.append(read[0])
            kinds.append(read[1])
        else:
            return self._clear_labels(np.concatenate(values), np.concatenate(kinds)).tolist()
        cells = chain.from_iterable(self._labels)
        return [cell if isinstance(cell, str) else f"{cell:.15g}" for cell in cells]

    def _clear_labels(self, values: Array, kinds: Array) -> Array:
        """Raises if their points may mark thousands."""
        kinds = np.where(kinds == Kind.THOUSANDS, Kind.COMMA, kinds)
        are_codes = np.all(kinds == Kind.DOTTED)  # such as 1.101 and 1.102
        if found := first_problem(values, kinds, self.points_may_group and not are_codes, True):
            raise self.error(self.lines[found[0]], f"{self.request.label!r} {found[1]}")
        return values

    def sides(self) -> Array:
        """(rows, columns): -1 for a cell such as ``<0.15``, 1 for ``>90``, and otherwise 0."""
        sides = np.zeros((len(self), len(self.request.numbers)), np.int8)
        lines, columns, found = np.reshape(np.array(self._limits, int), (-1, 3)).T
        sides[np.searchsorted(self.lines, lines), columns] = found
        return sides

    def numbers(self) -> Array:
        """(rows, columns), with NaN for a gap."""
        if self.fault:
            raise self.fault
        width = len(self.request.numbers)
        for k, name in enumerate(self.request.numbers):
            self.checked(slice(k, None, width), f"in column {name!r}, ", self.request.gaps)
        return self._matrix()

    def _matrix(self) -> Array:
        return np.frombuffer(self.values).reshape(len(self), len(self.request.numbers))

    def drop_total(self, rows_wanted: int | None) -> None:
        """Leave out the last row, if it only sums up the others."""
        if not self.fault and self.ends_in_total(rows_wanted, self._matrix()):
            kept = len(self.values) - self.widths.pop()
            del self.values[kept:], self.kinds[kept:], self.lines[-1], self._labels[-1:]

    def _read(self, rows: list[list[str]]) -> tuple[Array, Array]:
        places = (place + (self._shift or 0) for place in self.header.places)
        read = [read_cells([row[k] for row in rows], self.request.decimal) for k in places]
        empty = np.zeros((len(rows), 0))
        values, kinds = (np.column_stack([empty, *(one[k] for one in read)]) for k in (0, 1))
        return values, kinds.astype(np.uint8)

    def _add(self, rows: list[list[str]], first: int, read: tuple[Array, Array]) -> None:
        shift, self.last_name = self._shift or 0, rows[-1][0]
        self.add_rows(*read, first + np.arange(len(rows)))
        if "," in "".join(chain.from_iterable(rows)):
            self.notice_commas(chain.from_iterable(rows))
        for k, place in enumerate(self.header.places):
            for kind, row in zip(*np.unique(read[1][:, k], return_index=True), strict=True):
                self._texts.setdefault((k, kind), rows[row][place + shift].strip())
        if self.header.label is not None:
            self._labels.append([row[self.header.label + shift].strip() for row in rows])

    def take(self, lines: list[str], first: int) -> int:
        """Returns how many were its own: those up to the next header, or to its end."""
        done = 0
        while done < len(lines) and (self._shift is None or self._text):
            if not self._take_line(lines, done, first + done):
                return done
            done += 1
        if done == len(lines) or self._took_numbers(lines[done:], first + done):
            return len(lines)
        return self._take_runs(lines, done, first)

    def _took_numbers(self, lines: list[str], first: int) -> bool:
        """Add these lines at once, if they hold only numbers that cannot be misread."""
        header, shift, text = self.header, self._shift or 0, "".join(lines)
        if '"' in text or (self.points_may_group and "." in text):
            return False
        found = plain_numbers(lines, header.separator, header.width + shift)
        if found is None:
            return False
        values = found[:, [k + shift for k in header.places]]
        self.add_rows(values, np.zeros(values.shape), first + np.arange(len(lines)))
        self._labels += [] if header.label is None else [found[:, header.label + shift].copy()]
        self.last_name = ""
        return True

    def _take_runs(self, lines: list[str], start: int, first: int) -> int:
        """Ordinary rows together, and each of the other lines alone."""
        rest, mark = lines[start:], self.header.separator
        text, width = "\n".join(rest), self.header.width + (self._shift or 0)
        rows, odd = cut(rest, text, mark), np.zeros(len(rest), bool)
        if rest and PASSED_OVER.search(text):
            odd[:] = [bool(PASSED_OVER.match(line)) for line in rest]
        sizes = np.fromiter(map(len, rows), int, len(rows))
        if mark != " " and np.any(sizes > width):  # spreadsheets pad their rows
            sizes[[len(row) > width and not "".join(row[width:]).strip() for row in rows]] = width
        odd |= sizes != width
        for k in np.flatnonzero(odd).tolist():
            rows[k] = [""] * width
        values, kinds = self._read(rows)
        odd |= np.any(kinds > Kind.MISSING, axis=1)
        for k in np.flatnonzero(np.all(kinds == Kind.MISSING, axis=1) & ~odd).tolist():
            odd[k] = not any(map(str.isalnum, rest[k])) or not self._begins_well(rows[k])
        if self._numbered:
            odd |= np.array([row[0].lstrip()[:1].isalpha() for row in rows], bool)
        begin = 0
        for k in [*np.flatnonzero(odd).tolist(), len(rest)]:
            while begin < k and self._text:
                if not self._take_line(lines, start + begin, first + start + begin):
                    return start + begin
                begin += 1
            if begin < k:
                self._add(rows[begin:k], first + start + begin, (values[begin:k], kinds[begin:k]))
            if begin <= k < len(rest):
                if not self._take_line(lines, start + k, first + start + k):
                    return start + k
                begin = k + 1
                while begin < len(rest) and rest[begin] and not lines[start + begin]:
                    begin += 1  # the rest of a quoted cell
        return len(lines)

    def _begins_well(self, cells: list[str]) -> bool:
        return is_figure(cells[0].strip()) or not self._numbered

    def _cells(self, line: str) -> list[str]:
        """Without a trailing comment, unless that would cut a label such as ``Well 1 #2``."""
        mark, decimal, width = self.header.separator, self.request.decimal, self.header.width
        bare = TRAILING_COMMENT.sub("", line)
        whole, cut = (
            words(text, decimal) if mark == " " else split(text, mark) for text in (line, bare)
        )
        fits = len(whole) == width + (self._shift or 0)
        return (
            whole
            if bare == line or (fits and self._read([whole])[1].max(initial=0) < Kind.MISSING)
            else cut
        )

    def _take_line(self, lines: list[str], index: int, number: int) -> bool:
        try:
            line = rejoined(lines, index, self.header.separator)
            if line is None and self.request.gaps:
                raise self.error(number, "a quotation mark is never closed.")
            self._classify(line or lines[index], number)
        except TableError as error:
            self.fault, self.ended = error, True
        return not self.ended

    def _classify(self, line: str, number: int) -> None:
        bare, gaps, width = line.strip(), self.request.gaps, self.header.width
        if gaps and width == 1 and bare == '""':  # as pandas writes a gap
            line = bare = "NA"
        if RULE.fullmatch(bare) or bare.startswith("```") or (width > 1 and not bare.strip("*")):
            return
        if again := headers.find(line, self.request, self.source, number):
            self.ended = not (gaps and self.header in again and len(self))  # a printout's next page
            return
        if self._shift is None:
            self._choose(line)
        cells = self._cells(line)
        named = gaps and not self._numbered and len(cells) == width > 1
        if (is_comment(bare) and not (named and bare[0] in "%!" and len(self))) or not cells:
            return
        if self._shift is None:
            self._open(line, cells, number)
        elif not self._is_total(cells):
            self._row_or_text(line, cells, number)

    def _choose(self, line: str) -> None:
        """Of the ways to cut the header, the one that suits this line. Tabs and spaces may mix."""

        def misfit(header: headers.Header) -> int:
            mark, bare = header.separator, TRAILING_COMMENT.sub("", line)
            cells = words(bare, self.request.decimal) if mark == " " else split(bare, mark)
            spare = (0, line.lstrip().startswith('"1"'))  # a row name
            padded = mark != " " and bare.count(mark) + 1 == header.width
            return (
                0
                if padded or len(cells) - header.width in spare
                else 1 + (mark == " " or mark not in line)
            )

        self.candidates.sort(key=misfit)

    def _is_total(self, cells: list[str]) -> bool:
        """Among named rows, the word alone settles nothing in an output: it may be a result."""
        return is_total(cells[0], self._numbered) and (self._numbered or self.request.gaps)

    def _open(self, line: str, cells: list[str], number: int) -> None:
        """Before the first row there may be units, and in an output a count or a line of text."""
        gaps, width, mark = self.request.gaps, self.header.width, self.header.separator
        figures = [is_figure(cell) for cell in cells]
        counted = not gaps and len(cells) < width and (mark == " " or mark not in line)
        spoken = not gaps and not figures[0] and not self._holds_numbers(cells)
        if not any(figures) or counted or spoken:
            self._preamble.append((number, cells))
            self.ended = not gaps and len(self._preamble) > _PREAMBLE
            return
        if gaps and is_total(cells[0], False):
            raise self.error(number, f"{cells[0]!r} is not data. Delete the line.")
        quoted = line.lstrip().startswith('"')
        row_name = quoted or (mark != "," and cells[0] in ("0", "1") and self._counts(cells[0]))
        row_name |= not figures[0] and (mark != "," or "." in line)
        self._shift, self._numbered = int(len(cells) == width + 1 and row_name), figures[0]
        self._words = figures.count(False)
        for place, (earlier, words_) in enumerate(self._preamble if gaps else ()):
            missing = all(read_cell(cell, None)[1] == Kind.MISSING for cell in words_)
            units = place < 2 and (self._numbered or bool(_NO_UNIT.fullmatch(words_[0])))
            if (missing and 0 in self.header.places) or not units:
                self._add_row(words_, earlier)
        self._add_row(cells, number)

    def _counts(self, first: str) -> bool:
        """R's row names start at 1, and pandas prints its own from 0 under an indented header."""
        return first == "1" or self.header.indented

    def _holds_numbers(self, cells: list[str]) -> bool:
        shift = len(cells) - self.header.width
        padded = [*cells[max(shift, 0) :], *[""] * -shift]
        kinds = [read_cell(padded[k], self.request.decimal)[1] for k in self.header.places]
        aligned = shift in (0, 1) or (shift < 0 and self.header.separator != " ")
        return aligned and max(kinds, default=Kind.NUMBER) not in (Kind.LABEL, Kind.MISSING)

    def _row_or_text(self, line: str, cells: list[str], number: int) -> None:
        gaps, width, mark = (
            self.request.gaps,
            self.header.width + (self._shift or 0),
            self.header.separator,
        )
        figures, delimited = [is_figure(cell) for cell in cells], mark != " " and mark in line
        labels = figures.count(False)
        if gaps:
            note = _SENTENCE.fullmatch(line if mark == " " else cells[0]) or (
                " " in cells[0] and not delimited
            )
            clean = len(cells) == width and not self._numbered and self._holds_numbers(cells)
            text = (
                not figures[0]
                and bool(note)
                and not (
                    clean
                    or (
                        delimited
                        and not self._numbered
                        and len(cells) <= width
                        and ":" not in cells[0]
                    )
                )
            )
            wordy = labels > self._words + 1 and not (figures[0] or figures[-1])
            text |= mark == " " and (wordy or (not any(figures) and len(cells) != width))
        else:
            wordy = labels > self._words and 2 * labels >= len(cells)
            alike = delimited and (figures[0] or not self._numbered) and any(figures)
            apart = not (delimited or figures[0]) and len(cells) != width
            text = (wordy and not alike) or (apart and (mark != " " or not self._numbered))
        if text:
            place = self._text[:2] if self._text else (number, line)
            self._text = *place, not any(figures) and len(cells) == self.header.width
        elif not self._text:
            self._add_row(cells, number)
        elif not gaps and (self._text[2] or len(cells) != width):  # another table
            self.ended = True
        else:
            raise self.error(
                self._text[0],
                f"{self._text[1][:80]!r} is in the middle of the numbers, or starts another table.",
            )

    def _add_row(self, cells: list[str], number: int) -> None:
        width = self.header.width + (self._shift or 0)
        if len(cells) > width or (len(cells) < width and self.header.separator == " "):
            raise self.error(number, f"{len(cells)} cells, where the header has {width}.")
        rows = [[*cells, *[""] * (width - len(cells))]]
        for k, place in enumerate(self.header.places if self.request.gaps else ()):
            if limit := _LIMIT.fullmatch(rows[0][place + (self._shift or 0)]):
                rows[0][place + (self._shift or 0)] = limit[2]
                self._limits.append((number, k, -1 if limit[1] in "<≤" else 1))
        self._add(rows, number, self._read(rows))


def find_columns(text: str, request: Request, source: str) -> Iterator[Columns]:
    """Each table that has these columns. ``text`` has only newlines as line ends."""
    table, first = None, 1
    for chunk in chunks(text):
        lines, done = chunk.removesuffix("\n").split("\n"), 0
        while done < len(lines):
            if table is not None:
                done += table.take(lines[done:], first + done)
                if not table.ended:
                    continue
                yield from [table] if len(table) or table.fault else []
            found = headers.find(lines[done], request, source, first + done)
            table, done = Columns(request, found, source) if found else None, done + 1
        first += len(lines)
    if table is not None and (len(table) or table.fault):
        yield table


def absent(text: str, request: Request, source: str) -> TableError:
    """Why no table was found."""
    lines = text[:20_000].split("\n")
    for number, line in enumerate(lines, 1):
        if headers.find(line, request, source, number):
            return TableError(f"{source}, line {number}: there are no rows below this header.")
    seen = [name for line in lines for _, names in headers.cuts(line, None) for name in names]
    names = [name for name in (*request.numbers, request.label) if isinstance(name, str)]
    name = next((name for name in names if name not in seen), names[0])
    near = difflib.get_close_matches(name, seen, 1)
    advice = f" Did you mean {near[0]!r}?" if near else ""
    return TableError(f"{source}, line 1 onward: no header has the column {name!r}.{advice}")
