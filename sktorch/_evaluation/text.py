"""Reading numbers as programs really print them, and refusing what could mean two things."""

import codecs
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from sktorch._errors import ModelOutputError
from sktorch._types import Array

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_COMMENT = re.compile(r"(^|(?<=\s))[%!].*|#.*|//.*")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([edq][+-]?\d+)?", re.IGNORECASE | re.ASCII)
_NOT_FINITE = re.compile(r"([+-]?(nan|inf))(inity|\(\w*\))?", re.IGNORECASE)
_BARE_EXPONENT = re.compile(r"([+-]?\d*\.\d+)([+-]\d{3})", re.ASCII)  # Fortran drops the E at 100
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")


def read_text(path: Path) -> str:
    """Decode by the byte-order mark, or by where the zero bytes fall, or else as UTF-8."""
    raw = path.read_bytes()
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in raw[:2]:
        encoding = "utf-16-le" if raw[0] else "utf-16-be"
    # Digits are the same in every code page, so undecodable titles do no harm.
    return raw.decode(encoding, errors="replace").rstrip("\x1a")


def _number(cell: str) -> float | None:
    if _NUMBER.fullmatch(cell):
        return float(cell.lower().replace("d", "e").replace("q", "e"))
    if match := _BARE_EXPONENT.fullmatch(cell):
        return float(f"{match[1]}e{match[2]}")
    return float(match[1]) if (match := _NOT_FINITE.fullmatch(cell)) else None


def _cells(line: str, decimal: str | None) -> list[str]:
    """An empty string stands for a missing value between two delimiters."""
    marks = ";|" if decimal == "," else ";|,"
    delimiter = next((mark for mark in marks if mark in line), "\t")
    fields = line.rstrip(delimiter + " ").split(delimiter)
    return [cell.strip("\"'") for field in fields for cell in field.split() or [""]]


def parse_numbers(
    text: str,
    source: str,
    *,
    expected: int | None = None,
    columns: Sequence[int] | None = None,
    decimal: str | None = None,
) -> Array:
    """The numbers of one table, row by row. Text before and after it is passed over.

    >>> parse_numbers("depth; flux\\n1; 2,5\\n2; 1,0D-03\\n", "out.txt", columns=[1]).tolist()
    [2.5, 0.001]
    """
    lines = [
        _COMMENT.sub("", line).strip()
        for line in re.split(r"\r\n?|\n", text.replace("\u2212", "-"))
    ]
    numbers: list[float] = []
    first = last = interruption = 0
    ambiguous, has_decimal_comma = "", decimal == ","
    for number, line in enumerate(lines, start=1):
        if not line.strip(",;| \t\"'"):
            continue
        where, cells = f"{source}, line {number}", _cells(line, decimal)
        row = [_number(cell if decimal == "." else cell.replace(",", ".")) for cell in cells]
        if _is_text(cells, row):
            interruption = interruption or (number if first else 0)
            continue
        if interruption:
            raise ModelOutputError(
                f"{source}, line {interruption}: text in the middle of the numbers: "
                f"{lines[interruption - 1][:80]!r}. Give a reader to pick out the right ones."
            )
        _check_row(line, cells, row, where, decimal)
        for cell in (cell for cell in cells if "," in cell):
            has_decimal_comma |= not _THOUSANDS.fullmatch(cell)
            ambiguous = ambiguous or f"{where}: the comma in {cell!r}"
        if columns is not None and not all(-len(row) <= c < len(row) for c in columns):
            raise ModelOutputError(f"{where}: {len(row)} columns, too few for columns={columns}.")
        numbers += [
            v for v in (row if columns is None else [row[c] for c in columns]) if v is not None
        ]
        first, last = first or number, number
    if ambiguous and not has_decimal_comma:
        raise ModelOutputError(f'{ambiguous} may mark thousands. For decimals, set decimal=",".')
    if not numbers:
        raise ModelOutputError(f"{source}, lines 1 to {len(lines)}: no line is a row of numbers.")
    if expected is not None and len(numbers) != expected:
        raise ModelOutputError(
            f"{source}, line {first} to line {last}: {len(numbers)} numbers, where the data have "
            f"{expected}. If the table has other columns or decimal commas, set columns or decimal."
        )
    return np.array(numbers)


def _is_text(cells: list[str], row: list[float | None]) -> bool:
    """A title may hold a number or two, but a row that is mostly numbers is damaged data."""
    if (
        any(re.fullmatch(r"\*{3,}", cell) for cell in cells)
        and len(cells) > 1
        and not any(map(str.isalpha, "".join(cells)))
    ):
        return False  # Fortran prints stars for a number that overflows its field
    numeric = sum(value is not None for value in row)
    words = sum(
        value is None and any(map(str.isalpha, c)) for c, value in zip(cells, row, strict=True)
    )
    return not numeric or (words > 0 and (row[0] is None or words >= numeric))


def _check_row(
    line: str, cells: list[str], row: list[float | None], where: str, decimal: str | None
) -> None:
    if None in row:
        cell = cells[row.index(None)]
        raise ModelOutputError(
            f"{where}: " + (f"{cell!r} is not a number." if cell else "a value is missing.")
        )
    if decimal is None and not set(";|.") & set(line) and re.search(r"\d,\d+\s+[+-]?\d", line):
        raise ModelOutputError(
            f"{where}: the commas in {line[:80]!r} may separate numbers or mark decimals. "
            'Set decimal="." or decimal=",".'
        )
