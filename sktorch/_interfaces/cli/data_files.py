"""A project's data file: one table, with its measurements in named columns."""

import re
from pathlib import Path

from sktorch._errors import ArgumentError, TableError
from sktorch._programs.decoding import read_text, tidied
from sktorch._programs.tables.by_header import Columns, Request, absent, find_columns

MAX_BYTES = 50_000_000


def read_data_file(path: Path, names: list[str], label: str | None, decimal: str | None) -> Columns:
    if not path.is_file():
        raise ArgumentError(f"There is no file {path}.")
    if path.stat().st_size > MAX_BYTES:
        raise ArgumentError(f"{path} is larger than the limit of {MAX_BYTES // 10**6} MB.")
    text, request = tidied(read_text(path)), Request(names, label, decimal, gaps=True)
    if text.startswith(("PK\x03\x04", "ÐÏ")):
        raise ArgumentError(f"{path} is a workbook. Save its sheet as CSV.")
    found = list(find_columns(text, request, str(path)))
    if not found:  # where every row begins with #, that is part of its name
        marked = re.sub(r'(?m)^("?)#(?=\w)', "\\1\uff03", text)  # which labels fold back to #
        found = list(find_columns(marked, request, str(path)))
    if not found:
        raise absent(text, request, str(path))
    if len(found) > 1:
        found[0].numbers()
        raise TableError(f"{path}, line {found[0].lines[-1] + 1}: another table begins here.")
    return found[0]
