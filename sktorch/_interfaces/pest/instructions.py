"""PEST's instruction files, which move a cursor through a program's output and read numbers.

They are followed as PEST++ follows them. Only where that would fail is PEST's manual tried: a
marker in another letter case, ``w`` across a comma, or a number that runs into the next marker.

Columns count bytes, so output is held as Latin-1 text, with one character for each byte.
"""

import codecs
import math
import re
from collections.abc import Callable, Mapping
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

from sktorch._errors import ArgumentError, ModelOutputError
from sktorch._interfaces.pest.files import as_number, with_newlines
from sktorch._interfaces.pest.templates import is_marker
from sktorch._programs.decoding import is_wide, read_text, tidied
from sktorch._types import Array

_DUMMY = -1
_INSTRUCTIONS = (
    r"(?P<advance>l\d{1,9})|(?P<tab>t\d{1,9})|(?P<blank>w)|!(?P<free>[^!]+)!"
    r"|\[(?P<fixed>\S+?)\]\s*\d{1,9}:\d{1,9}|\((?P<semi_fixed>\S+?)\)\s*\d{1,9}:\d{1,9}"
)
_READING = ("free", "fixed", "semi_fixed")
_UP_TO_A_BLANK = re.compile(r"[^ \t\r]*")

#: Applied to both a marker and a line before they are compared.
Fold = Callable[[str], str]


class Step(NamedTuple):
    kind: str
    line: int  #: of the instruction file
    text: str  #: a marker, or else the instruction as it was written
    first: int = 0  #: a count of lines or blanks, or a column
    last: int = 0
    target: int = _DUMMY  #: the observation's place
    spellings: tuple[str, ...] = ()  #: a marker's bytes, in each encoding that an output may have


class Cursor(NamedTuple):
    row: int  #: from 0; -1 before the first line
    column: int  #: the bytes of that line that have been passed


def output_lines(path: Path) -> list[str]:
    """A model's output, with one character for each byte. A lone CR ends no line."""
    raw = path.read_bytes()
    if is_wide(raw):
        raw = read_text(path).encode()
    text = raw.removeprefix(codecs.BOM_UTF8).rstrip(b"\x1a\0").decode("latin-1")
    return [line.rstrip("\r") for line in text.removesuffix("\n").split("\n")]


class Instructions:
    """``places`` has the place of each observation's name. ``delimiters`` count as blanks."""

    def __init__(self, path: Path, places: Mapping[str, int], delimiters: str = "") -> None:
        self.name = path.name
        self._rows = _parsed(path, places)
        #: The steps that read an observation.
        self.reads = [step for row in self._rows for step in row if step.target != _DUMMY]
        blank = re.escape(f" \t{delimiters}")
        self._separators = f", \t\r{delimiters}"
        separator = re.escape(self._separators)
        self._next_word = re.compile(rf"[^{blank}]*+[{blank}]++(?=.)")
        self._next_cell = re.compile(rf"[^,]*+,[{blank}]*+(?=.)")
        self._token = re.compile(rf"[{separator}]*+([^{separator}]*)")

    def read(self, lines: list[str], source: str, values: Array) -> None:
        """Write the observations in these ``output_lines`` into ``values``."""
        try:
            self._follow(lines, source, values)
        except ModelOutputError:
            if len(lines) > 1 or "\r" not in lines[0]:
                raise
            self._follow(lines[0].split("\r"), source, values)  # its lines end in CR alone

    def _follow(self, lines: list[str], source: str, values: Array) -> None:
        cursor = Cursor(-1, 0)
        for steps in self._rows:
            opening = list(takewhile(lambda step: step.kind not in _READING, steps))
            cursor = self._found(lines, cursor, opening, source)
            for k, step in enumerate(steps[len(opening) :], len(opening)):
                if step.kind in _READING:
                    following = steps[k + 1] if k + 1 < len(steps) else None
                    column, text = self._field(lines[cursor.row], cursor.column, step, following)
                    cursor = Cursor(cursor.row, column)
                else:
                    moved = self._moved(lines, cursor, step, str)
                    cursor = (
                        moved if moved.column >= 0 else self._moved(lines, cursor, step, _lower)
                    )
                if cursor.column < 0:
                    raise self._not_found(lines, cursor, step, source)
                if step.target != _DUMMY:
                    values[step.target] = value = _number(text)
                    if math.isnan(value):
                        problem = f"{step.text} needs a number, but finds {_readable(text)[:40]!r}"
                        raise self._error(source, cursor.row, step, problem)

    def _found(self, lines: list[str], start: Cursor, opening: list[Step], source: str) -> Cursor:
        """The cursor after the steps before a row's first number.

        While a marker among them is missing, they all start again from the line that was reached.
        """
        if not opening:
            return start
        is_primary = opening[0].kind == "marker"
        advances = is_primary or (opening[0].kind == "advance" and opening[0].first > 0)
        first_failure: tuple[Cursor, Step] | None = None
        for fold in str, _lower:
            cursor = start
            while True:
                if is_primary:
                    cursor = Cursor(cursor.row + 1, 0)
                for step in opening:
                    cursor = self._moved(lines, cursor, step, fold)
                    if cursor.column < 0:
                        break
                else:
                    return cursor
                first_failure = first_failure or (cursor, step)
                if not (advances and step.kind == "marker" and cursor.row < len(lines)):
                    break
        assert first_failure is not None
        cursor, step = first_failure
        if advances and step.kind == "marker":
            wanted = " and ".join(repr(step.text) for step in opening if step.kind == "marker")
            raise self._error(source, cursor.row, step, f"no line from here on has {wanted}")
        raise self._not_found(lines, cursor, step, source)

    def _moved(self, lines: list[str], cursor: Cursor, step: Step, fold: Fold) -> Cursor:
        """The cursor after a step that reads nothing. Its column is -1 if the step fails."""
        row, column = cursor
        if step.kind == "advance":
            row, column = row + step.first, 0
        if not 0 <= row < len(lines):
            return Cursor(row, -1)
        if step.kind == "marker":
            column = _span(lines[row], step, column, fold)[1]
        elif step.kind == "tab":
            column = step.first
        elif step.kind == "blank":
            for _ in range(step.first):
                gap = self._next_word.match(lines[row], column)
                if not (gap := gap or self._next_cell.match(lines[row], column)):
                    return Cursor(row, -1)
                column = gap.end()
        return Cursor(row, column)

    def _field(self, line: str, column: int, step: Step, following: Step | None) -> tuple[int, str]:
        """The column after a step that reads, or -1; and the text that it reads."""
        if step.kind == "fixed":
            return step.last, line[step.first - 1 : step.last]
        if step.kind == "semi_fixed":
            return self._semi_fixed(line, step)
        start, end = self._token_from(line, column)
        if step.target != _DUMMY and line[start:end].isspace():  # such as a page's form feed
            start, end = self._token_from(line, end)
        if following is not None and following.kind == "marker":
            is_whole = step.target == _DUMMY or not math.isnan(_number(line[start:end]))
            if not is_whole or _span(line, following, end, str)[0] < 0:
                marker = _span(line, following, start + 1, str)[0]
                end = marker if 0 <= marker < end else end
        return end, line[start:end]

    def _token_from(self, line: str, column: int) -> tuple[int, int]:
        """The span of the next run of bytes that are no separators. It is empty at the end."""
        match = self._token.match(line, column)
        assert match is not None
        return match.span(1)

    def _semi_fixed(self, line: str, step: Step) -> tuple[int, str]:
        start, end = self._token_from(line, step.first - 1)
        if start >= min(step.last, len(line)):
            return -1, ""
        if step.target == _DUMMY:
            word = _UP_TO_A_BLANK.match(line, start)
            assert word is not None
            return word.end(), ""
        # PEST++ would drop the sign or digits of a number that begins left of the first column.
        whole = 1 + max(line.rfind(mark, 0, start) for mark in self._separators)
        return end, line[start:end] if math.isnan(_number(line[whole:end])) else line[whole:end]

    def _not_found(
        self, lines: list[str], cursor: Cursor, step: Step, source: str
    ) -> ModelOutputError:
        if not 0 <= cursor.row < len(lines):
            return self._error(source, len(lines) - 1, step, "the file ends too soon")
        line = _readable(lines[cursor.row]).strip()[:80]
        return self._error(source, cursor.row, step, f"{step.text!r} finds nothing in {line!r}")

    def _error(self, source: str, row: int, step: Step, problem: str) -> ModelOutputError:
        return ModelOutputError(
            f"{source}, line {row + 1}: {problem}. The instruction is in {self.name}, "
            f"line {step.line}."
        )


def _lower(text: str) -> str:
    return text.lower()


def _span(line: str, marker: Step, column: int, fold: Fold) -> tuple[int, int]:
    """Where the marker next begins and ends, or (-1, -1)."""
    for spelling in marker.spellings:
        if (place := fold(line).find(fold(spelling), column)) >= 0:
            return place, place + len(spelling)
    return -1, -1


def _readable(text: str) -> str:
    """The characters that an output's bytes stand for."""
    try:
        return text.encode("latin-1").decode()
    except UnicodeError:
        return text


def _number(text: str) -> float:
    """NaN for anything but a finite number."""
    return as_number(text if text.isascii() else tidied(_readable(text)))


def _parsed(path: Path, places: Mapping[str, int]) -> list[list[Step]]:
    """The steps of each row of instructions, with its continuation lines."""
    header, *lines = with_newlines(read_text(path)).split("\n")
    words = header.split()
    if len(words) < 2 or words[0].lower() not in ("pif", "jif") or not is_marker(words[1]):
        raise ArgumentError(f"{path.name}, line 1: expected pif and a marker, as in pif ~.")
    mark = re.escape(words[1])
    pattern = re.compile(rf"\s*(?:{mark}(?P<marker>[^{mark}]+){mark}|{_INSTRUCTIONS})", re.I)
    rows: list[list[Step]] = []
    for number, line in enumerate(map(str.strip, lines), 2):
        where = f"{path.name}, line {number}"
        place = int(line.startswith("&"))
        if line and not (place and rows):
            rows.append([])
        while place < len(line):
            if not (match := pattern.match(line, place)):
                raise ArgumentError(f"{where}: {line[place:].split()[0][:40]} is no instruction.")
            step = _step(match, number, places, where)
            if len(rows) == 1 and not rows[0] and step.kind not in ("advance", "marker"):
                raise ArgumentError(f"{where}: expected l1 or a marker first.")
            if step.kind == "blank" and rows[-1] and rows[-1][-1].kind == "blank":
                step = step._replace(first=rows[-1].pop().first + 1)
            rows[-1].append(step)
            place = match.end()
        if rows and not rows[-1]:  # a line of & alone
            rows.pop()
    return rows


def _step(match: re.Match[str], line: int, places: Mapping[str, int], where: str) -> Step:
    kind = str(match.lastgroup)
    text = match[0].strip()
    if kind == "marker":
        encoded = (match[kind].encode(name, "replace") for name in ("utf-8", "cp1252"))
        spellings = dict.fromkeys(one.decode("latin-1") for one in encoded)
        return Step(kind, line, match[kind], spellings=tuple(spellings))
    if kind not in _READING:
        return Step(kind, line, text, first=1 if kind == "blank" else int(text[1:]))
    name = match[kind].strip().lower()
    if name != "dum" and name not in places:
        raise ArgumentError(f"{where}: there is no observation {name}.")
    target = _DUMMY if name == "dum" else places[name]
    if kind == "free":
        return Step(kind, line, text, target=target)
    first, last = map(int, re.findall(r"\d+", text)[-2:])
    if not 0 < first <= last:
        raise ArgumentError(f"{where}: the columns of {text} must rise from 1.")
    return Step(kind, line, text, first, last, target)
