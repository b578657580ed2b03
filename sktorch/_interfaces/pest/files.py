"""What all of PEST's files share: Windows paths, Fortran's numbers, and a limit on their size."""

import math
import os
import re
from contextlib import suppress
from pathlib import Path

from sktorch._errors import ArgumentError
from sktorch._programs.decoding import read_text, tidied

MAX_BYTES = 250_000_000
_FORTRAN = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+))[dD]([-+]?\d+)|([-+]?\d*\.\d+)([-+]\d{3})")
_WORD = re.compile(r'"([^"]*)"|\'([^\']*)\'|(#.*)|(\S+)')


def located(folder: Path, name: str) -> Path:
    """Each part of the path is matched in any letter case. A part that is not there is kept."""
    path = folder
    for part in Path(name.replace("\\", "/").replace("\0", " ")).parts:
        if not os.path.lexists(path / part):
            with suppress(OSError):
                part = min((o for o in os.listdir(path) if o.lower() == part.lower()), default=part)
        path = path / part
    return path


def existing(folder: Path, name: str, where: str, limit: float = MAX_BYTES) -> Path:
    path = located(folder, name)
    if not os.path.isfile(path):
        raise ArgumentError(f"{where}: there is no file {name[:200]}.")
    if path.stat().st_size > limit:
        raise ArgumentError(f"{where}: {name} is over the limit of {limit / 1e6:,.0f} MB.")
    return path


def lines_of(path: Path) -> list[str]:
    return tidied(read_text(path)).removesuffix("\n").split("\n")


def with_newlines(text: str) -> str:
    """With LF for each line end. A CR alone ends a line only in a text that has no LF."""
    return re.sub(r"\r+\n", "\n", text) if "\n" in text else text.replace("\r", "\n")


def words_of(line: str) -> list[str]:
    """Quotes hold a word together, and a word that begins with # starts a comment."""
    if not any(mark in line for mark in "\"'#"):
        return line.split()
    return [a or b or word for a, b, comment, word in _WORD.findall(line) if not comment]


def as_number(text: str) -> float:
    """NaN for anything but a finite number. Fortran may write 1.5D+02, or 0.15-100."""
    try:
        value = float(text)
    except ValueError:
        parts = _FORTRAN.fullmatch(text.strip())
        value = float("e".join(filter(None, parts.groups()))) if parts else math.nan
    return value if math.isfinite(value) and "_" not in text else math.nan


def number(text: str, what: str, where: str) -> float:
    if math.isnan(value := as_number(text)):
        raise ArgumentError(f"{where}: {what} must be a number, got {text[:40]!r}.")
    return value


def listed(names: list[str]) -> str:
    return ", ".join(names[:5]) + f" and {len(names) - 5:,} more" * (len(names) > 5)
