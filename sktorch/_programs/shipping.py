"""A program's files, for workers that do not share our disk.

A worker that sees the same files at the same paths uses them. Any other gets an archive, and
unpacks it in its temporary folder, where each file keeps its whole path.
"""

import atexit
import io
import os
import shutil
import tarfile
import tempfile
import uuid
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from sktorch._errors import MachineryError
from sktorch._programs.folders import model_files
from sktorch._programs.runner import Program

_is_shared: dict[str, bool] = {}  # by a parcel's name, on this worker


@dataclass(frozen=True)
class Parcel:
    """What tells a worker whether it has the files."""

    name: str
    stamps: dict[Path, tuple[int, int]]  #: of each file and folder

    @property
    def folder(self) -> Path:
        """Where this machine unpacks them."""
        return Path(tempfile.gettempdir(), self.name)

    def is_shared(self) -> bool:
        """Whether this machine sees the originals. It looks once, since a log may change later."""
        if self.name not in _is_shared:
            _is_shared[self.name] = all(_stamp(p) == stamp for p, stamp in self.stamps.items())
        return _is_shared[self.name]

    def is_here(self) -> bool:
        """Whether this machine can run the program."""
        return self.is_shared() or self.folder.exists()

    def place(self, path: Path) -> Path:
        """Of an original, once it has been unpacked."""
        return self.folder / _relative(path) if path in self.stamps else path

    def unpack(self, archive: bytes) -> None:
        """On a worker. The folder appears whole, or not at all."""
        try:
            unfinished = Path(tempfile.mkdtemp(prefix="sktorch-"))
            with tarfile.open(fileobj=io.BytesIO(archive)) as files:
                files.extraction_filter = getattr(tarfile, "data_filter", None)
                files.extractall(unfinished)
            unfinished.rename(self.folder)
        except OSError as error:
            raise MachineryError(f"A worker could not store the model's files: {error}") from error
        atexit.register(self.remove)

    def remove(self) -> None:
        """Any copy that this machine has unpacked."""
        shutil.rmtree(self.folder, ignore_errors=True)


@dataclass(frozen=True)
class Shipped:
    """A program that finds its files on whichever worker it runs."""

    program: Program
    parcel: Parcel

    @staticmethod
    def of(program: Program) -> "Shipped":
        """With its files as they are now."""
        stamps = {path: _stamp(path) for own in program._own_files() for path in model_files(own)}
        return Shipped(program, Parcel(f"sktorch-files-{uuid.uuid4().hex}", stamps))

    @cached_property
    def archive(self) -> bytes:
        """Of all the files, made only if some worker lacks them."""
        stream = io.BytesIO()
        with tarfile.open(fileobj=stream, mode="w:gz", compresslevel=1, dereference=True) as files:
            for path in self.parcel.stamps:
                files.add(path, _relative(path).as_posix(), recursive=False)
        return stream.getvalue()

    def __reduce__(self) -> tuple[Any, ...]:
        return Shipped, (self.program, self.parcel)  # without the archive

    def __call__(self, *arguments: Any, **seed: Any) -> Any:
        is_shared = self.parcel.is_shared()
        program = self.program._moved((lambda path: path) if is_shared else self.parcel.place)
        return program(*arguments, **seed)


def _relative(path: Path) -> Path:
    return Path(*Path(os.path.normpath(path)).parts[1:])


def _stamp(path: Path) -> tuple[int, int]:
    """A readable file's size and time; zeros for a folder; and else -1."""
    with suppress(OSError):
        if os.access(path, os.R_OK):
            return (0, 0) if path.is_dir() else (path.stat().st_size, int(path.stat().st_mtime))
    return -1, -1
