"""Writing a command's output files, without ever replacing a file of the user's."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from sktorch._errors import ArgumentError
from sktorch._own_files import checksum, exporting, listed_exports
from sktorch._results.result import Result

#: How each kind of export begins. Releases up to format 3 kept no list of theirs.
_BEGINNINGS = re.compile(
    rb'"[^\r\n]*"log_likelihood"(,"misfit","failure")?\r\n'
    rb"|name,label,(data,)?mean,std,2\.5%,5%,50%,95%,97\.5%(,measured [^\r\n]*)?\r\n"
    rb'|<!doctype html><html lang="en"><meta charset="utf-8">(?s:.*)sktorch'
    rb"|\x89HDF(?s:.*)inference_library(?s:.*)sktorch"
    rb"|(1\.0{18}e\+00 \S+ [^\n]*\n)+[^\n]*\Z"
    rb"|Iteration 0 is the prior, and 1 the posterior"
)
_HEAD = 10_000_000  # bytes, which hold the header of the widest table
_PEST_TABLE = re.compile(r"(.*)\.([01]\.par|[01]\.obs|obs\+noise|phi\.actual)\.csv")


def check_replaceable(result: Result, *paths: Path) -> None:
    """Raise unless each path is free, or holds an unchanged export that is no input of the run."""
    inputs = result._record.description.captions.files.values()
    for path in paths:
        if not (path.is_file() and path.stat().st_size):
            continue
        real = path.resolve()
        digest = checksum(real)
        exported = listed_exports(real.parent).get(real.name)
        if digest in inputs:
            cause = "is one of the run's inputs"
        elif exported and digest not in exported:
            cause = "is not from sktorch, or has been edited since"
        elif not exported and not _is_unlisted_export(real):
            cause = "is not from sktorch"
        else:
            continue
        raise ArgumentError(f"{path} {cause}, so it is kept. Give another --output, or move it.")


@contextmanager
def writing(result: Result, path: Path) -> Iterator[Path]:
    """Give a draft to write, which takes the place of ``path`` once it is whole."""
    check_replaceable(result, path)
    with exporting(path) as draft:
        yield draft


@contextmanager
def csv_file(result: Result, path: Path) -> Iterator[TextIO]:
    """As ``writing``, but open for the ``csv`` module."""
    with writing(result, path) as draft, draft.open("w", newline="", encoding="utf-8") as file:
        yield file


def inert(name: str) -> str:
    """For a CSV file. A spreadsheet would run a cell that begins like a formula."""
    number = re.fullmatch(r"-[\d.]+(e[-+]\d+)?( -?[\d.]+(e[-+]\d+)?)*", name)
    return f"'{name}" if re.match(r"\s*[=+\-@]|[\t\r]", name) and not number else name


def _is_unlisted_export(path: Path) -> bool:
    """Judged by its beginning, or else by that of the file that it was written with."""
    if path.suffix in (".paramnames", ".ranges"):
        chain = path.with_suffix(".txt")
        unlisted = chain.name not in listed_exports(path.parent)
        return unlisted and _begins_as_ours(chain) and abs(_seconds_after(path, chain)) < 60
    if table := _PEST_TABLE.fullmatch(path.name):
        legend = path.with_name(f"{table[1]}.sktorch.txt")
        unlisted = legend.name not in listed_exports(path.parent)
        return unlisted and _begins_as_ours(legend) and _seconds_after(path, legend) <= 0
    return _begins_as_ours(path)


def _seconds_after(path: Path, other: Path) -> float:
    return path.stat().st_mtime - other.stat().st_mtime


def _begins_as_ours(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return bool(_BEGINNINGS.match(file.read(_HEAD)))
