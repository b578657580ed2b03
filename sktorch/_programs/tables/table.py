"""The cells of one table, however it was found, and the judgement of whether they are numbers."""

from abc import ABC, abstractmethod
from array import array
from collections.abc import Iterable

import numpy as np

from sktorch._errors import TableError
from sktorch._programs.tables.cells import Kind, first_problem, is_total, read_cell
from sktorch._types import Array


def error_at(source: str, line: int, problem: str) -> TableError:
    return TableError(f"{source}, line {line}: {problem}")


class Table(ABC):
    """Cells are kept flat and compact, since there may be tens of millions."""

    def __init__(self, source: str, decimal: str | None) -> None:
        self.source = source
        self.decimal = decimal
        self.values = array("d")
        self.kinds = bytearray()
        self.widths = array("i")  #: each row's number of cells
        self.lines = array("i")  #: each row's line in the text
        #: Whether any cell of its rows, wanted or not, can only have a decimal comma.
        self.has_decimal_commas = False
        self.last_name = ""  #: the first cell of the last row

    def __len__(self) -> int:
        return len(self.widths)

    @abstractmethod
    def text_of(self, row: int, column: int) -> str:
        """A cell as it was written, for an error."""

    def error(self, line: int, problem: str) -> TableError:
        return error_at(self.source, line, problem)

    def add_rows(self, values: Array, kinds: Array, lines: Array) -> None:
        """``values`` and ``kinds`` are (n, width), and ``lines`` is (n,)."""
        self.values.frombytes(np.asarray(values, float).tobytes())
        self.kinds += np.asarray(kinds, np.uint8).tobytes()
        self.widths.extend(array("i", [values.shape[1]]) * len(values))
        self.lines.frombytes(np.asarray(lines, "i").tobytes())

    def notice_commas(self, cells: Iterable[str]) -> None:
        """Look for a decimal comma among these cells of its rows."""
        self.has_decimal_commas = self.has_decimal_commas or any(
            read_cell(cell.strip(), self.decimal)[1] == Kind.COMMA for cell in cells if "," in cell
        )

    @property
    def points_may_group(self) -> bool:
        """Whether a point, as in 1.234, may mark thousands here."""
        return self.has_decimal_commas or self.decimal == ","

    def checked(self, cells: Array | slice, where: str = "", gaps: bool = False) -> Array:
        """The values of these flat ``cells``. Raises at the first that is not clearly a number.

        ``where`` begins the error, and ``gaps`` allows missing values.
        """
        values = np.frombuffer(self.values)[cells]
        kinds = np.frombuffer(self.kinds, np.uint8)[cells]
        if not (found := first_problem(values, kinds, self.points_may_group, gaps)):
            return values
        cell = np.arange(len(self.kinds))[cells][found[0]]
        ends = np.cumsum(self.widths)
        row = int(np.searchsorted(ends, cell, side="right"))
        text = self.text_of(row, int(cell - ends[row] + self.widths[row]))
        problem = f"{text[:40]!r} {found[1]}" if text else "a value is missing."
        raise self.error(self.lines[row], where + problem)

    def ends_in_total(self, rows_wanted: float | None, figures: Array) -> bool:
        """Whether the last row only sums up the others. Among named rows it may be a result.

        The number of rows wanted tells. Without one, ``figures`` (rows, k) do, by their values.
        """
        if len(self) < 3 or not is_total(self.last_name, False):
            return False
        if rows_wanted is not None:
            return len(self) - 1 == rows_wanted
        totals = figures[:-1].sum(axis=0), figures[:-1].mean(axis=0)
        return bool(np.isclose(figures[-1], totals, rtol=0.01).any())
