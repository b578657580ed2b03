"""A table that holds nothing but a header and its rows, as PEST's CSV files do."""

import re
from collections.abc import Iterator

from sktorch._programs.tables.rows import cut_line, rejoined
from sktorch._programs.tables.table import error_at

_SEPARATORS = ",;\t"


def delimited_rows(
    lines: list[str], source: str, separator: str | None = None
) -> Iterator[tuple[int, list[str]]]:
    """The number and the cells of each line, the header first. All have the header's width.

    The separator is the one that Excel's ``sep=`` line states; or else the given one, where a
    space means any white space; or else the header's. Blank lines and comments are passed over.
    """
    width = 0
    for index, line in enumerate(lines):
        if not line.strip(f"{_SEPARATORS} ") or line.lstrip().startswith("#"):
            continue
        if not width and (stated := re.fullmatch(r'"?sep=(.)"?[,;\t]*', line.strip(" "), re.I)):
            separator = stated[1]
            continue
        separator = separator or next((mark for mark in _SEPARATORS if mark in line), " ")
        cells = cut_line(rejoined(lines, index, separator) or line, separator)
        if not width and len(cells) < 2:
            raise error_at(source, index + 1, f"expected the columns' names, with {separator!r}.")
        width = width or len(cells)
        if any(cells[width:]):
            raise error_at(source, index + 1, f"{len(cells):,} cells, under {width:,} columns.")
        yield index + 1, cells[:width] + [""] * (width - len(cells))
