"""Cutting text into lines, and lines into cells: one at a time, or many at once."""

import csv
import re
import warnings
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

import numpy as np

from sktorch._programs.tables.cells import Kind, read_cell
from sktorch._types import Array

SEPARATORS = (";", "|", "\t", ",", " ")  # a line is cut at the first of these that frees a number
_CHUNK = 1 << 16
TRAILING_COMMENT = re.compile(
    r"(?<=[\d.nNfF])[\s,;]*(?:(?<!1[.,])#(?!N/A|[A-Z/0]+[!?])|//|\s!|\s%(?=\s*\w)).*"
)
RULE = re.compile(r"[-=_+|:~.\s]{3,}|[,;|\s\"']*")
_ASSIGNMENT = re.compile(r"\s*=\s*|(?<=[A-Za-z_)\]]):(?=[-+.\d])|(?<=[A-Za-z_]\d):(?=[-+.\d]+$)")
_WORD = re.compile(r"\"[^\"]*\"|'[^']*'|\S+")
_QUOTED_LINES = 50
_IRREGULAR = re.compile(r"[='\"(\[]")  # what ``str.split`` would cut differently


def cut_line(line: str, separator: str) -> list[str]:
    """Its cells, without their padding and quotes. A space as ``separator`` is any white space."""
    if separator == " ":
        return [_unquoted(word) for word in _WORD.findall(line)]
    cells = line.split(separator)
    if '"' in line:
        with suppress(csv.Error):  # a cell of over 100,000 characters
            quoted = csv.reader(
                [line.replace("\0", "")], delimiter=separator, skipinitialspace=True
            )
            cells = next(quoted)
    return [cell.strip() for cell in cells]


def _unquoted(word: str) -> str:
    return word[1:-1] if len(word) > 1 and word[0] == word[-1] and word[0] in "\"'" else word


def split(line: str, separator: str) -> list[str]:
    """The cells of a printed line, where ``h1=5`` is three words and a last empty cell is none."""
    if separator == " ":
        return [word.strip("\"'") for word in cut_line(_ASSIGNMENT.sub(" = ", line), " ")]
    line = line.strip().removeprefix("|") if separator == "|" else line
    cells = [cell.strip("'") for cell in cut_line(line, separator)]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def words(line: str, decimal: str | None) -> list[str]:
    """As ``split`` at white space, and also at commas that can only separate."""
    cells = split(line, " ")
    return cells if decimal == "," else [part for c in cells for part in _at_commas(c, decimal)]


def _at_commas(word: str, decimal: str | None) -> list[str]:
    """Where both commas and spaces separate."""
    word = word.rstrip(",") or word
    parts = word.split(",")
    separate = len(parts) > 1 and (decimal == "." or read_cell(word, decimal)[1] >= Kind.MISSING)
    return parts if separate and all(read_cell(p, ".")[1] < Kind.MISSING for p in parts) else [word]


def chunks(text: str) -> Iterator[str]:
    """Pieces of whole lines, so that a long text is never held as a list of all its lines."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + _CHUNK) + 1 or len(text)
        if text.count('"', start, end) % 2 and (closing := text.find('"', end, end + _CHUNK)) > 0:
            end = text.find("\n", closing) + 1 or len(text)  # a quoted cell stays in one piece
        yield text[start:end]
        start = end


def plain_numbers(
    lines: list[str], separator: str, width: int, columns: list[int] | None = None
) -> Array | None:
    """By NumPy's parser, (len(lines), width), or only these ``columns``. None if any line fails."""
    shape = len(lines), width if columns is None else len(columns)
    with suppress(ValueError), warnings.catch_warnings(action="ignore"):
        found = np.loadtxt(
            lines,
            delimiter=None if separator == " " else separator,
            usecols=columns,
            comments=None,
            quotechar='"',
            ndmin=2,
        )
        return found if found.shape == shape else None
    return None


def cut(lines: list[str], text: str, mark: str) -> list[list[str]]:
    """Quickly. A line that this would cut wrongly gets no cells."""
    if mark == " ":
        if not _IRREGULAR.search(text):
            return [line.split() for line in lines]
        plain = (line.replace('""', "NA").replace('"', "") for line in lines)
        return [[] if _IRREGULAR.search(line) else line.split() for line in plain]
    if '"' not in text:
        return [
            line.strip().strip("|").split(mark) if mark == "|" else line.split(mark)
            for line in lines
        ]
    limit = csv.field_size_limit()
    whole = (
        "" if line.count('"') % 2 or len(line) > limit or mark == "|" else line for line in lines
    )
    return list(csv.reader(whole, delimiter=mark, skipinitialspace=True))


def rejoined(lines: list[str], index: int, mark: str) -> str | None:
    """With the further lines of a quoted cell, which become blank. None if it never ends."""
    line = lines[index]
    if not (line.count('"') % 2 and re.search(rf'(^|{re.escape(mark)})\s*"([^"]|"")*$', line)):
        return line
    for end, later in enumerate(islice(lines, index + 1, index + _QUOTED_LINES), index + 2):
        if later.count('"') % 2:
            line = " ".join(lines[index:end])
            lines[index + 1 : end] = [""] * (end - index - 1)
            return line
    return None
