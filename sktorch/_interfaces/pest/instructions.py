"""PEST's instruction files, which move a cursor through a program's output and read numbers."""

import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from sktorch._errors import ArgumentError, ModelOutputError
from sktorch._interfaces.pest.files import as_number, lines_of
from sktorch._interfaces.pest.templates import is_marker
from sktorch._types import Array

_DUMMY = -1
_INSTRUCTIONS = (
    r"(?P<advance>l\d{1,9})|(?P<tab>t\d{1,9})|(?P<blank>w)|!(?P<free>[^!]+)!"
    r"|\[(?P<fixed>\S+?)\]\s*\d{1,9}:\d{1,9}|\((?P<near>\S+?)\)\s*\d{1,9}:\d{1,9}"
)
_WORD, _NEXT_WORD = re.compile(r"[^\s,]*"), re.compile(r"\S*+\s+(?=\S)")


class Step(NamedTuple):
    kind: str
    line: int  #: of the instruction file
    text: str  #: a marker, or else the instruction as it was written
    first: int = 0  #: a count of lines or blanks, or a column
    last: int = 0
    target: int = _DUMMY  #: the observation's place


class Instructions:
    """``places`` has the place of each observation's name."""

    def __init__(self, path: Path, places: Mapping[str, int], delimiters: str = "") -> None:
        header, *lines = lines_of(path)
        words, self.name, self._delimiters = header.split(), path.name, "," + delimiters
        if len(words) < 2 or words[0].lower() not in ("pif", "jif") or not is_marker(words[1]):
            raise ArgumentError(f"{self.name}, line 1: expected pif and a marker, as in pif ~.")
        mark = re.escape(words[1])
        pattern = re.compile(rf"\s*(?:{mark}(?P<marker>[^{mark}]+){mark}|{_INSTRUCTIONS})", re.I)
        self._rows: list[list[Step]] = []
        for k, line in enumerate(lines, 2):
            line = line.strip()
            steps = self._steps(line.removeprefix("&"), k, pattern, places)
            if line.startswith("&") and self._rows:
                self._rows[-1] += steps
            elif steps and not self._rows and steps[0].kind not in ("advance", "marker"):
                raise ArgumentError(f"{self.name}, line {k}: expected l1 or a marker first.")
            elif steps:
                self._rows.append(steps)
        #: Those that read an observation.
        self.reads = [step for row in self._rows for step in row if step.target != _DUMMY]
        others = re.escape(self._delimiters)
        self._number = re.compile(rf"(\s*[{others}]?\s*)([^\s{others}]*)")
        self._next_cell = re.compile(rf"[^{others}]*[{others}]\s*(?=\S)")

    def _steps(
        self, line: str, number: int, pattern: re.Pattern[str], places: Mapping[str, int]
    ) -> list[Step]:
        steps: list[Step] = []
        place, where = 0, f"{self.name}, line {number}"
        while place < len(line):
            if not (match := pattern.match(line, place)):
                raise ArgumentError(f"{where}: {line[place:].split()[0][:40]} is no instruction.")
            kind, text, place = str(match.lastgroup), match[0].strip(), match.end()
            step = Step(kind, number, match[kind] if kind == "marker" else text)
            if kind == "blank":
                before = steps.pop().first if steps and steps[-1].kind == kind else 0
                step = step._replace(first=before + 1)
            elif kind in ("advance", "tab"):
                step = step._replace(first=int(text[1:]))
            elif kind in ("fixed", "near"):
                first, last = map(int, re.findall(r"\d+", text)[-2:])
                if not 0 < first <= last:
                    raise ArgumentError(f"{where}: the columns of {text} must rise from 1.")
                step = step._replace(first=first, last=last)
            if kind in ("free", "fixed", "near") and (name := match[kind].strip().lower()) != "dum":
                if name not in places:
                    raise ArgumentError(f"{where}: there is no observation {name}.")
                step = step._replace(target=places[name])
            steps.append(step)
        return steps

    def read(self, lines: list[str], source: str, values: Array) -> None:
        """Write the observations into ``values``."""
        row, column = -1, 0
        for steps in self._rows:
            start = 0
            if steps[0].kind == "marker":
                start = next((k for k, s in enumerate(steps) if s.kind != "marker"), len(steps))
                row, column = self._seek(lines, row + 1, steps[:start], source)
            for k in range(start, len(steps)):
                step = steps[k]
                if step.kind == "advance":
                    row, column = row + step.first, 0
                    if not 0 <= row < len(lines):
                        raise self._error(source, len(lines) - 1, step, "the file ends too soon")
                    continue
                column, text = self._take(lines[row], column, steps, k)
                if column < 0:
                    found = lines[row].strip()[:80]
                    raise self._error(
                        source, row, step, f"{step.text!r} finds nothing in {found!r}"
                    )
                if step.target != _DUMMY:
                    values[step.target] = value = as_number(text)
                    if math.isnan(value):
                        problem = f"{step.text} needs a number, but finds {text[:40]!r}"
                        raise self._error(source, row, step, problem)

    def _error(self, source: str, row: int, step: Step, problem: str) -> ModelOutputError:
        return ModelOutputError(
            f"{source}, line {row + 1}: {problem}. The instruction is in {self.name}, "
            f"line {step.line}."
        )

    def _seek(
        self, lines: list[str], start: int, steps: list[Step], source: str
    ) -> tuple[int, int]:
        """The next line with all these markers, in another letter case only if there is none."""
        for fold in str, str.lower:
            markers = [fold(step.text) for step in steps]
            for row in range(start, len(lines)):
                if markers[0] in (line := fold(lines[row])):
                    column = 0
                    for marker in markers:
                        column = column if column < 0 else _after(line, marker, column)
                    if column >= 0:
                        return row, column
        wanted = " and ".join(repr(step.text) for step in steps)
        raise self._error(source, start, steps[0], f"no line from here on has {wanted}")

    def _take(self, line: str, column: int, steps: list[Step], k: int) -> tuple[int, str]:
        """The cursor after a step within a line, or -1; and the text that it reads."""
        step = steps[k]
        if step.kind == "marker":
            end = _after(line, step.text, column)
            return (_after(line.lower(), step.text.lower(), column) if end < 0 else end), ""
        if step.kind == "blank":
            for _ in range(step.first):
                gap = _NEXT_WORD.match(line, column) or self._next_cell.match(line, column)
                if gap is None:
                    return -1, ""
                column = gap.end()
            return column, ""
        if step.kind == "tab":
            return step.first, ""
        if step.kind == "fixed":
            return step.last, line[step.first - 1 : step.last].strip()
        if step.kind == "near":
            return _near(line, step)
        match = self._number.match(line, column)
        assert match is not None
        start, end = match.span(2)
        delimited = (
            k and steps[k - 1].kind == "marker" and steps[k - 1].text[-1] in self._delimiters
        )
        if delimited and match[1].strip():  # an empty cell must not pass for the one after it
            return column, ""
        if k + 1 < len(steps) and steps[k + 1].kind == "marker":
            stop = line.find(steps[k + 1].text, start + 1)
            end = stop if 0 <= stop < end else end
        return end, line[start:end]


def _after(line: str, marker: str, column: int) -> int:
    place = line.find(marker, column)
    return place + len(marker) if place >= 0 else -1


def _near(line: str, step: Step) -> tuple[int, str]:
    """The whole of the first word that reaches into the columns."""
    window = line[step.first - 1 : step.last]
    if not (rest := window.lstrip(" \t,")):
        return -1, ""
    start = step.first - 1 + len(window) - len(rest)
    while start and line[start - 1] not in " \t,":
        start -= 1
    word = _WORD.match(line, start)
    assert word is not None
    return word.end(), word[0]
