"""Recognizing the line that names a table's columns."""

import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

from sktorch._programs.tables.rows import SEPARATORS, split
from sktorch._programs.tables.table import error_at

_UNIT = re.compile(r"\s*[(\[].*[)\]]$")


class Wanted(Protocol):
    @property
    def numbers(self) -> Sequence[int | str]: ...
    @property
    def label(self) -> str | None: ...
    @property
    def separator(self) -> str | None: ...


@dataclass(frozen=True)
class Header:
    separator: str
    width: int
    places: tuple[int, ...]  #: of the columns of numbers
    label: int | None
    indented: bool


def _folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


#: Of a column's name, the strictest first: "T" and "t" may be two columns.
_SPELLINGS: tuple[Callable[[str], str], ...] = (
    str,
    _folded,
    lambda name: _UNIT.sub("", _folded(name)),
)


def cuts(line: str, separator: str | None) -> Iterator[tuple[str, list[str]]]:
    """Each way to read a line as names, with its separator."""
    line = re.sub(r"^\s*(#+|%|!|//)", "", line)
    for mark in [separator] if separator else SEPARATORS:
        if mark != " " and (mark in line or separator):
            yield mark, split(line, mark)
    if separator in (None, " "):
        joined = re.sub(r"\s+(?=[(\[])", "\0", line.strip())
        spaced = [word.replace("\0", " ") for word in split(joined, " ")]
        wide = [word.strip("\"'") for word in re.split(r"\s{2,}|\t", line.strip())]
        # A header of one cell leaves commas free to mark decimals.
        yield from ((" " if len(cut) > 1 else ";", cut) for cut in (spaced, wide, split(line, " ")))


def find(line: str, wanted: Wanted, source: str, number: int) -> list[Header]:
    """The ways in which the line has every wanted column. The rows will choose among them."""
    names = [name for name in (*wanted.numbers, wanted.label) if isinstance(name, str)]
    folded, found = _folded(line), []
    if not all(_SPELLINGS[-1](name) in folded for name in names):
        return []
    for mark, cut in cuts(line, wanted.separator):
        places = {name: _places(cut, name) for name in names}
        if not all(places.values()):
            continue
        if twice := [name for name, own in places.items() if len(own) > 1]:
            raise error_at(source, number, f"two columns are named {twice[0]!r}.")
        columns = [places[c][0] if isinstance(c, str) else int(c) for c in wanted.numbers]
        if all(-len(cut) <= k < len(cut) for k in columns):
            label = places[wanted.label][0] if wanted.label else None
            own = tuple(k % len(cut) for k in columns)
            found.append(Header(mark, len(cut), own, label, line[:1].isspace()))
    return list(dict.fromkeys(found))


def _places(cut: list[str], name: str) -> list[int]:
    for spelling in _SPELLINGS:
        if places := [k for k, cell in enumerate(cut) if spelling(cell) == spelling(name)]:
            return places
    return []
