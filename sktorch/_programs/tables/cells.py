"""What one cell of a table is: a number, a label, or a number that has gone wrong."""

import re
from enum import IntEnum
from functools import lru_cache

import numpy as np

from sktorch._types import Array


class Kind(IntEnum):
    NUMBER = 0
    COMMA = 1  #: a number with a decimal comma
    THOUSANDS = 2  #: the same, unless the comma marks thousands
    DOTTED = 3  #: a number whose point, beside decimal commas, may mark thousands
    MISSING = 4
    DAMAGED = 5
    LABEL = 6


_PLAIN = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[edq][+-]?\d+)?"
_NUMBER = re.compile(_PLAIN, re.IGNORECASE | re.ASCII)
_NOT_FINITE = re.compile(r"([+-]?(nan|inf))(inity|\(\w*\)|[qs])?", re.IGNORECASE)
_WINDOWS = re.compile(r"([+-]?)1[.,]#([A-Z$][A-Z]*)\d*([eE][+-]\d+)?")  # as in -1.#IND00
_SPREADSHEET = re.compile(r"#(N/A|DIV/0!|NUM!|VALUE!|REF!|NAME\?|NULL!)")
_BARE_EXPONENT = re.compile(r"([+-]?\d*\.\d+)([+-]\d{3})", re.ASCII)  # Fortran drops the E at 100
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)
_GROUPED = re.compile(
    r"[+-]?[1-9]\d{0,2}([.,' \u00a0\u202f\u2019])\d{3}(?:\1\d{3})*(?:[.,]\d+)?", re.ASCII
)
_MISSING = re.compile(r"|n/?a|n\.a\.|null|none|missing|[-?.\u2013\u2014]|--", re.IGNORECASE)
_DATE = re.compile(r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}\.?|\d{4}-\d\d")
_DAMAGED = re.compile(
    rf"[*#]+|[\d.,+\-_eEdD*]*\d[\d.,+\-_*][\d.,+\-_eEdD*]*|[<>≤≥]=?\s*[-+.\d].*|~\s*{_PLAIN}|\(?[$€£]\s*[+-]?[\d.,]+\)?"
    rf"|[(\[{{]+{_PLAIN},?|{_PLAIN}[)\]}}]+[,;]?"
    r"|\([\d.,]+\)|[+-]?[\d.,]+\s*[%$€£]|[+-]?\d*[.,]\d+\s*[^\W\d]\S{0,5}"
)
_CLOCK = re.compile(r"\d{1,4}[-/.:]\d{1,2}\b.*")
_SUMS = r"(grand |sub-?)?totals?|sum|mean|average"
_STATISTICS = rf"{_SUMS}|avg|summe|gesamt|Σ|median|min(imum)?|max(imum)?|std|sd|stdev|count"
#: The start of a line that may be no row, although its cells are numbers.
PASSED_OVER = re.compile(rf"^[ \t\"'|]*([#%!]|//|({_STATISTICS})\b)", re.IGNORECASE | re.MULTILINE)
FORTRAN = str.maketrans("dD", "ee")
NAN = float("nan")


@lru_cache(1024)
def read_cell(cell: str, decimal: str | None) -> tuple[float, Kind]:
    if _NUMBER.fullmatch(cell):
        value = float(cell.lower().replace("d", "e").replace("q", "e"))
        return value, Kind.DOTTED if decimal != "." and _AMBIGUOUS.fullmatch(cell) else Kind.NUMBER
    if decimal != "." and cell.count(",") == 1 and "." not in cell:
        value, kind = read_cell(cell.replace(",", "."), decimal)
        if kind < Kind.MISSING:
            return value, Kind.THOUSANDS if kind == Kind.DOTTED and not decimal else Kind.COMMA
    if match := _GROUPED.fullmatch(cell):
        rest = cell.replace(match[1], "")
        if match[1] != decimal and cell.rpartition(match[1])[2][:3].isdigit():
            return float(rest.replace(",", ".")), Kind.COMMA if "," in rest else Kind.NUMBER
    if match := _BARE_EXPONENT.fullmatch(cell):
        return float(f"{match[1]}e{match[2]}"), Kind.NUMBER
    if match := _NOT_FINITE.fullmatch(cell):
        return float(match[1]), Kind.NUMBER
    if match := _WINDOWS.fullmatch(cell):
        return float(f"{match[1]}inf") if match[2] == "INF" else NAN, Kind.NUMBER
    if _SPREADSHEET.fullmatch(cell):
        return NAN, Kind.NUMBER
    if _MISSING.fullmatch(cell):
        return NAN, Kind.MISSING
    damaged = _DAMAGED.fullmatch(cell) and not _DATE.fullmatch(cell)
    return NAN, Kind.DAMAGED if damaged else Kind.LABEL


def is_comment(line: str) -> bool:
    bare = line.lstrip('"')
    return bare.startswith(("#", "%", "!", "//")) and not _SPREADSHEET.match(bare)


def is_figure(cell: str) -> bool:
    """A number, even a damaged one, or a date."""
    return read_cell(cell, None)[1] not in (Kind.MISSING, Kind.LABEL) or bool(
        _CLOCK.fullmatch(cell)
    )


def is_total(cell: str, numbered: bool) -> bool:
    """Among ``numbered`` rows, more words mark a row that sums up the others."""
    return bool(re.fullmatch(rf"({_STATISTICS if numbered else _SUMS})\.?:?", cell, re.IGNORECASE))


def read_cells(cells: list[str], decimal: str | None) -> tuple[Array, Array]:
    """As ``read_cell`` gives them, but in bulk where they are ordinary numbers."""
    cells = [cell.strip() for cell in cells]
    text = "\n".join(cells)
    commas = decimal != "." and "," in text and "." not in text
    plain = (text.replace(",", ".") if commas else text).translate(FORTRAN).split("\n")
    values = np.full(len(cells), NAN)
    if cells and text.isascii() and "_" not in text:
        try:
            values[:] = list(map(float, plain))
        except ValueError:
            values[:] = [_float(cell) if cell[-1:].isdigit() else NAN for cell in plain]
    kinds, mark = np.zeros(len(cells), np.uint8), "," if commas else "."
    if commas:
        kinds[["," in cell for cell in cells]] = Kind.COMMA
    if decimal != mark and mark in text:
        grouped = [c[-4:-3] == mark and c[-3:].isdigit() and c[0] != "0" for c in cells]
        doubtful = (np.abs(values) >= 1) & (np.abs(values) < 1000) & grouped
        kinds[doubtful] = Kind.THOUSANDS if commas else Kind.DOTTED
    for k in np.flatnonzero(np.isnan(values)).tolist():
        values[k], kinds[k] = read_cell(cells[k].strip("'"), decimal)
    return values, kinds


def _float(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        return NAN


def first_problem(
    values: Array, kinds: Array, points_may_group: bool, gaps: bool
) -> tuple[int, str] | None:
    """The first cell that is not clearly one number, given the others, and what is wrong.

    ``points_may_group`` says that commas mark decimals elsewhere. ``gaps`` allows missing values.
    """
    present = set(np.flatnonzero(np.bincount(kinds, minlength=1)).tolist())
    advice = " Leave a missing value empty." * gaps
    problems = dict.fromkeys((Kind.LABEL, Kind.DAMAGED), f"is not a number.{advice}")
    if not gaps:
        problems[Kind.MISSING] = "is not a number."
    if Kind.COMMA not in present:
        problems[Kind.THOUSANDS] = 'has a comma that may mark thousands. Set decimal="," or ".".'
    # A fraction such as 0.5 shows that these cells' points mark decimals after all.
    if present & {Kind.COMMA, Kind.THOUSANDS} or (
        points_may_group
        and not np.any(np.nan_to_num(values[kinds == Kind.NUMBER], posinf=0, neginf=0) % 1)
    ):
        problems[Kind.DOTTED] = (
            "has a point that may mark thousands, beside decimal commas. Write the numbers with "
            "one decimal mark, and with no mark for thousands."
        )
    bad = np.flatnonzero(np.isin(kinds, list(problems)))
    return (int(bad[0]), problems[Kind(kinds[bad[0]])]) if len(bad) else None
