"""Cutting many lines into cells at once, where their separator is known."""

import csv
import re
import warnings
from contextlib import suppress
from itertools import islice

import numpy as np

from sktorch._programs.cells import Kind, read_cell, read_cells
from sktorch._types import Array

_QUOTED_LINES = 50
_IRREGULAR = re.compile(r"[='\"(\[]")  # what ``str.split`` would cut differently


def all_numbers(lines: list[str], mark: str, width: int) -> Array | None:
    """By NumPy's parser, if every line is a full row of plain numbers."""
    with suppress(ValueError), warnings.catch_warnings(action="ignore"):
        found = np.loadtxt(lines, delimiter=None if mark == " " else mark, comments=None, ndmin=2)
        return found if found.shape == (len(lines), width) else None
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


def as_labels(parts: list[Array | list[str]], decimal: str | None) -> list[float] | list[str]:
    """Numbers, if they all are."""
    numbers: list[float] = []
    for part in parts:
        if isinstance(part, list):
            if read_cell(part[0], decimal)[1] > Kind.MISSING:
                break
            values, kinds = read_cells(part, decimal)
            if np.any(kinds > Kind.MISSING):
                break
        numbers += (values if isinstance(part, list) else part).tolist()
    else:
        return numbers
    return [cell if isinstance(cell, str) else f"{cell:.15g}" for part in parts for cell in part]
