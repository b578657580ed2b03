"""PEST's files of covariances and ensembles, as text or binary."""

import struct
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from sktorch._errors import ArgumentError, TableError
from sktorch._interfaces.pest.files import as_number, existing, lines_of, number, words_of
from sktorch._programs.tables.delimited import delimited_rows
from sktorch._types import Array

MAX_BYTES, MAX_CELLS = 2_000_000_000, 100_000_000


@dataclass(frozen=True, eq=False)
class Matrix:
    cells: Any  #: an array, or a sparse one
    rows: list[str]
    columns: list[str]

    def dense(self, columns: Array) -> Array:
        """These of its columns, (len(rows), len(columns))."""
        cells = self.cells[:, columns]
        return np.asarray(cells.toarray() if sparse.issparse(cells) else cells)


def read_matrix(path: Path, transposed_csv: bool = False) -> Matrix:
    """By its content, whatever its ending. With ``transposed_csv``, a CSV's lines are columns."""
    with path.open("rb") as file:
        head = file.read(12)
    try:
        if len(head) == 12 and all(abs(n) < 2**23 for n in struct.unpack("<2i", head[:8])):
            return _binary(path.read_bytes())
        lines = lines_of(path)
        first = next((line for line in lines if words_of(line)), "")
        if first.lower().split()[:1] == ["start"]:
            return _uncertainties(path, lines)
        if len(words := words_of(first)) == 3 and all(w.lstrip("-").isdigit() for w in words):
            return _text(lines[lines.index(first) + 1 :], *map(int, words))
        table = _table(lines, path.name)
        return Matrix(table.cells.T, table.columns, table.rows) if transposed_csv else table
    except TableError as error:
        raise ArgumentError(str(error)) from None
    except ArgumentError:
        raise
    except (ValueError, struct.error, OverflowError) as error:
        raise ArgumentError(f"{path.name} is not a whole PEST matrix: {error}.") from None


def _names(raw: bytes, start: int, count: int, width: int) -> list[str]:
    words = np.frombuffer(raw, f"S{width}", count, start)
    return [word.decode(errors="replace").strip().lower() for word in words]


def _binary(raw: bytes) -> Matrix:
    """Three layouts, which the signs of the first number tell apart."""
    across, down, count = struct.unpack_from("<3i", raw)
    if across == 0:
        return _dense(raw, abs(down))
    old, across, down = across < 0, abs(across), abs(down)
    kind = np.dtype("<i4,<f8" if old else "<i4,<i4,<f8")
    widths, start = (12, 20) if old else (200, 200), 12 + count * kind.itemsize
    if count < 0 or len(raw) < start + across * widths[0] + down * widths[1]:
        raise ValueError("it ends too soon")
    entries = np.frombuffer(raw, kind, count, 12)
    places = (
        np.divmod(entries["f0"] - 1, max(down, 1))[::-1] if old else (entries["f0"], entries["f1"])
    )
    return Matrix(
        sparse.csr_array((entries["f1" if old else "f2"], places), (down, across)),
        _names(raw, start + across * widths[0], down, widths[1]),
        _names(raw, start, across, widths[0]),
    )


def _dense(raw: bytes, across: int) -> Matrix:
    place, columns, rows, cells = 12 + 4 * across, [], list[str](), []
    for length in np.frombuffer(raw, "<u4", across, 12).tolist():
        columns.append(raw[place : place + length].decode(errors="replace").strip().lower())
        place += length
    while place < len(raw):
        place += 4 + struct.unpack_from("<I", raw, place)[0]
        cells.append(np.frombuffer(raw, "<f8", across, place))
        rows.append(str(len(rows)))
        place += 8 * across
    return Matrix(np.reshape(cells, (len(rows), across)), rows, columns)


def _floats(words: list[str]) -> Array:
    try:
        return np.array(words, float)
    except ValueError:
        return np.array([as_number(word) for word in words])


def _text(lines: list[str], down: int, across: int, code: int) -> Matrix:
    """Code -1 is a diagonal, and 2 has other names for the columns than for the rows."""
    end = next((k for k, line in enumerate(lines) if line.lstrip().startswith("*")), len(lines))
    values = np.concatenate([[], *(_floats(t.replace(",", " ").split()) for t in lines[:end])])
    names = [t.strip().lower() for t in lines[end:] if t.strip()[:1] not in ("", "*")]
    if len(names) != down + across * (code == 2) or len(values) != down * (code < 0 or across):
        raise ValueError(f"it has {len(values):,} numbers and {len(names):,} names")
    cells = sparse.diags_array(values, format="csr") if code < 0 else values.reshape(down, across)
    return Matrix(cells, names[:down], names[down:] or names)


def _table(lines: list[str], source: str) -> Matrix:
    """The first cell of each line names it."""
    rows = delimited_rows(lines, source)
    header = next(rows, (0, list[str]()))[1]
    names, cells = [], []
    for _, row in rows:
        names.append(row[0].lower())
        cells.append(_floats(row[1:]))
    if not cells:
        raise ValueError("it has no rows")
    return Matrix(np.array(cells), names, [name.lower() for name in header[1:]])


def _uncertainties(path: Path, lines: list[str]) -> Matrix:
    """Blocks of standard deviations, and of files of covariances, each with a multiplier."""
    blocks, names, settings = [], list[str](), dict[str, str]()
    for k, line in enumerate(lines, 1):
        words, where = words_of(line), f"{path.name}, line {k}"
        if not words or words[0].lower() == "start":
            continue
        if len(words) != 2 or words[0].lower() in ("first_parameter", "last_parameter"):
            raise ArgumentError(f"{where}: {line.strip()[:60]!r} is not supported.")
        if words[0].lower() != "end":
            settings[words[0].lower()] = words[1]
        elif words[1].lower() == "standard_deviation":
            factor = number(settings.pop("std_multiplier", "1"), "the multiplier", where)
            std = np.array([number(text, name, where) for name, text in settings.items()])
            blocks.append(sparse.diags_array((factor * std) ** 2))
            names, settings = names + list(settings), {}
        elif words[1].lower() == "covariance_matrix" and "file" in settings:
            file = existing(path.parent, settings["file"], where, MAX_BYTES)
            if file.suffix.lower() == ".unc" or file.samefile(path):
                raise ArgumentError(f"{where}: expected a matrix, not another uncertainty file.")
            factor = number(settings.get("variance_multiplier", "1"), "the multiplier", where)
            blocks.append(factor * sparse.csr_array((inner := read_matrix(file)).cells))
            names, settings = names + inner.columns, {}
        else:
            raise ArgumentError(f"{where}: this block is not supported.")
    if settings or not blocks:
        raise ValueError("its last block has no END")
    return Matrix(sparse.csr_array(sparse.block_diag(blocks)), names, names)
