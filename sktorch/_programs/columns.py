"""Reading named columns under their header, from a data file or from a program's output.

The header settles the separator and the width. Runs of ordinary rows are read in bulk, and every
other line alone: it is a comment, a row of units or totals, text, or an error that names it.
"""

import difflib
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from sktorch._errors import TableError
from sktorch._programs import headers
from sktorch._programs.cells import (
    PASSED_OVER,
    Kind,
    first_problem,
    is_comment,
    is_figure,
    is_total,
    read_cell,
    read_cells,
    sums_up,
)
from sktorch._programs.rows import all_numbers, as_labels, cut, rejoined
from sktorch._programs.tables import RULE, TRAILING_COMMENT, chunks, split, words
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


@dataclass(eq=False)
class Columns:
    """The rows under one header."""

    request: Request
    candidates: list[headers.Header]  #: the first is in use
    source: str
    _labels: list[Array | list[str]] = field(default_factory=list)
    _parts: list[tuple[Array, Array, Array]] = field(default_factory=list)
    _texts: dict[tuple[int, int], str] = field(default_factory=dict)  #: of the doubtful cells
    _preamble: list[tuple[int, list[str]]] = field(default_factory=list)
    _shift: int | None = None  #: 1 for R's row names; None before the first row
    _numbered: bool = False  #: whether rows begin with a number or a date
    _words: int = 0  #: labels in the first row
    _text: tuple[int, str, bool] | None = None  #: since the last row; and if it may be a header
    _limits: list[tuple[int, int, int]] = field(default_factory=list)  #: line, column and side
    _last_is_total: bool = False
    fault: TableError | None = None  #: raised only if this table is the one that is wanted
    ended: bool = False

    def _error(self, line: int, problem: str) -> TableError:
        return TableError(f"{self.source}, line {line}: {problem}")

    @property
    def header(self) -> headers.Header:
        return self.candidates[0]

    def __len__(self) -> int:
        return sum(len(part[0]) for part in self._parts)

    @property
    def lines(self) -> Array:
        return np.concatenate([part[2] for part in self._parts])

    def labels(self) -> list[float] | list[str]:
        return as_labels(self._labels, self.request.decimal)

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
        values, kinds, lines = map(np.concatenate, zip(*self._parts, strict=True))
        for k, name in enumerate(self.request.numbers):
            found = first_problem(
                values[:, k], kinds[:, k], self.request.decimal, self.request.gaps
            )
            if found:
                text = self._texts[k, kinds[found[0], k]][:40]
                problem = f"{text!r} {found[1]}" if text else "a value is missing."
                raise self._error(lines[found[0]], f"in column {name!r}, {problem}")
        return values

    def drop_total(self, rows: int | None) -> None:
        """Among named rows a total may be a result. The ``rows`` wanted tell, or else its value."""
        if self._last_is_total and len(self) > 2 and not self.fault:
            values = np.concatenate([part[0] for part in self._parts])
            if len(self) - 1 == rows or (rows is None and sums_up(values)):
                self._parts.pop()
                del self._labels[-1:]

    def _read(self, rows: list[list[str]]) -> tuple[Array, Array]:
        places = (place + (self._shift or 0) for place in self.header.places)
        read = [read_cells([row[k] for row in rows], self.request.decimal) for k in places]
        empty = np.zeros((len(rows), 0))
        values, kinds = (np.column_stack([empty, *(one[k] for one in read)]) for k in (0, 1))
        return values, kinds.astype(np.uint8)

    def _add(self, rows: list[list[str]], first: int, read: tuple[Array, Array]) -> None:
        shift, self._last_is_total = self._shift or 0, is_total(rows[-1][0], False)
        self._parts.append((*read, np.arange(first, first + len(rows), dtype=np.int32)))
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
        header, shift = self.header, self._shift or 0
        found = all_numbers(lines, header.separator, header.width + shift)
        if found is None or (self.request.decimal == "," and np.any(found % 1)):
            return False
        values, numbers = found[:, [k + shift for k in header.places]], np.arange(len(lines))
        kinds = np.zeros(values.shape, np.uint8)
        self._parts.append((values, kinds, (first + numbers).astype(np.int32)))
        self._labels += [] if header.label is None else [found[:, header.label + shift].copy()]
        self._last_is_total = False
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
                raise self._error(number, "a quotation mark is never closed.")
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
            raise self._error(number, f"{cells[0]!r} is not data. Delete the line.")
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
            raise self._error(
                self._text[0],
                f"{self._text[1][:80]!r} is in the middle of the numbers, or starts another table.",
            )

    def _add_row(self, cells: list[str], number: int) -> None:
        width = self.header.width + (self._shift or 0)
        if len(cells) > width or (len(cells) < width and self.header.separator == " "):
            raise self._error(number, f"{len(cells)} cells, where the header has {width}.")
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
