"""Telling sktorch's own files from the user's, which must never be replaced.

A checkpoint or a saved result says what it is in its header. An export cannot, so each folder
has a hidden list of the exports written to it, with their digests.
"""

import hashlib
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

APPLICATION_ID = 0x736B7463  # "sktc", in the header of our SQLite files
LIST_NAME = ".sktorch-exports"


def checksum(path: Path) -> str:
    """The file's SHA-256, as ``sha256sum`` gives it."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def application_id(path: Path) -> int | None:
    """The number by which an SQLite file names its program. None for any other file."""
    with suppress(OSError), path.open("rb") as file:
        header = file.read(72)
        if header.startswith(b"SQLite format 3\0"):
            return int.from_bytes(header[68:], "big")
    return None


def listed_exports(folder: Path) -> dict[str, set[str]]:
    """By file name, the checksum of every version that was exported to ``folder``."""
    exports: dict[str, set[str]] = {}
    with suppress(OSError):
        for line in (folder / LIST_NAME).read_bytes().splitlines():
            digest, _, name = os.fsdecode(line).partition("  ")
            exports.setdefault(name, set()).add(digest)
    return exports


@contextmanager
def exporting(path: Path) -> Iterator[Path]:
    """Give a draft to write. It is then listed as ours, and takes the place of ``path``."""
    if path.exists() and not path.is_file():  # such as a pipe
        yield path
        return
    path = path.resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {path.parent}.")
    draft = path.with_name(f".{uuid.uuid4().hex}{path.suffix}")
    try:
        yield draft
        digest = checksum(draft)
        if digest not in listed_exports(path.parent).get(path.name, ()):
            # Appending lets two commands export to one folder at once.
            with (path.parent / LIST_NAME).open("ab") as file:
                file.write(os.fsencode(f"{digest}  {path.name}\n"))
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def own_names(folder: Path, names: list[str]) -> set[str]:
    """Those of a folder's ``names`` that are our databases, their companions, or exports."""
    # A database with a lock is never opened: closing it would release this process's locks on it.
    locked = {name.removesuffix("-lock") for name in names if name.endswith("-lock")}
    exports = listed_exports(folder)

    def is_ours(name: str) -> bool:
        database = name.removesuffix("-lock").removesuffix("-journal")
        if database in locked or name == LIST_NAME:
            return True
        if not (folder / database).is_file():
            return False
        if name in exports:
            return checksum(folder / name) in exports[name]
        return application_id(folder / database) == APPLICATION_ID

    return set(filter(is_ours, names))
