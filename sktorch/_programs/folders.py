"""Where a program runs: in a fresh folder for each call, or in one copy for each worker.

The user's own files are only read. A failed call's folder is kept, and its error says where.
"""

import atexit
import copy
import os
import shutil
import stat
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Protocol, Self

from sktorch._errors import MachineryError, ModelError
from sktorch._own_files import own_names
from sktorch._programs import processes

_STDERR_SHOWN = 2000  # bytes
_UNWANTED = (".git", ".venv")
_FULL = 65536  # bytes free, below which a failed call is put down to the disk


class Folders(Protocol):
    def for_a_call(self) -> AbstractContextManager[Path]:
        """Give a folder with the model's files. An error within it becomes a ``ModelError``."""

    def fresh(self) -> Self:
        """The same, but sharing no folder with this one."""

    def clear(self) -> None:
        """Remove the folders that outlast their calls."""

    def originals(self) -> list[Path]:
        """The files and folders that are copied."""

    def moved(self, place: Callable[[Path], Path]) -> Self:
        """The same, with each of those in another ``place``."""


@dataclass(frozen=True)
class FolderPerCall:
    files: list[tuple[Path, Path]]  #: each place in the folder, with the file or folder to copy
    parent: Path | None  #: by default, the system's temporary folder

    @contextmanager
    def for_a_call(self) -> Iterator[Path]:
        try:
            if self.parent is not None:
                self.parent.mkdir(parents=True, exist_ok=True)
            folder = Path(tempfile.mkdtemp(prefix="sktorch-", dir=self.parent))
        except OSError as error:
            raise MachineryError(f"No folder could be made for the call: {error}") from error
        try:
            for place, source in self.files:
                _copy(source, folder / place, ())
            yield folder
        except Exception as error:
            raise _explained(error, folder, kept=True) from error
        except BaseException:
            shutil.rmtree(folder, ignore_errors=True)
            raise
        shutil.rmtree(folder, ignore_errors=True)

    def fresh(self) -> Self:
        return self

    def clear(self) -> None:
        """Each call has removed its own."""

    def originals(self) -> list[Path]:
        return [source for _, source in self.files]

    def moved(self, place: Callable[[Path], Path]) -> Self:
        return replace(self, files=[(own, place(source)) for own, source in self.files])


class CopyPerWorker:
    """For a folder that is too large to copy at each call."""

    def __init__(self, original: Path) -> None:
        self.original = original
        self._scratch = ""  # the name of the temporary folder that holds the copies

    def fresh(self) -> Self:
        folders = type(self)(self.original)
        folders._scratch = processes.scratch_name()
        return folders

    def clear(self) -> None:
        if self._scratch:
            shutil.rmtree(Path(tempfile.gettempdir(), self._scratch), ignore_errors=True)

    def originals(self) -> list[Path]:
        return [self.original.absolute()]

    def moved(self, place: Callable[[Path], Path]) -> Self:
        folders = copy.copy(self)
        folders.original = place(self.original.absolute())
        return folders

    @contextmanager
    def for_a_call(self) -> Iterator[Path]:
        self._scratch = self._scratch or processes.scratch_name()
        own = Path(tempfile.gettempdir(), self._scratch, f"{os.getpid()}-{threading.get_ident()}")
        if not own.exists():
            self._copy_to(own)
        try:
            yield own
        except MachineryError:
            raise
        except Exception as error:
            # The folder may be large, so only that of the first failure is kept.
            first = own.parent.with_name(f"sktorch-failed-{self._scratch[-12:]}")
            with suppress(OSError):
                own = own.rename(first)
            raise _explained(error, own, kept=own == first) from error

    def _copy_to(self, own: Path) -> None:
        try:
            own.parent.mkdir(0o700, exist_ok=True)
            unfinished = Path(tempfile.mkdtemp(dir=own.parent))
            _copy(self.original, unfinished, _UNWANTED)
            for path in (unfinished, *unfinished.rglob("*")):  # a source may be read-only
                path.chmod(path.stat().st_mode | stat.S_IWUSR)
            unfinished.rename(own)
        except OSError as error:
            raise MachineryError(f"{self.original} could not be copied: {error}"[:1000]) from error
        atexit.register(shutil.rmtree, own, ignore_errors=True)  # for a worker on another machine


def _copy(source: Path, target: Path, unwanted: tuple[str, ...]) -> None:
    """Copy a file; or a folder, without the ``unwanted`` names and what is not the model's."""

    def ignored(folder: str, names: list[str]) -> list[str]:
        return [*unwanted, *_not_the_models(folder, names)]

    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        if source.is_dir():
            shutil.copytree(source, target, ignore=ignored, dirs_exist_ok=True)
        else:
            shutil.copy(source, target)
    except OSError as error:
        raise MachineryError(f"{source} could not be copied: {error}"[:1000]) from error


def model_files(source: Path) -> Iterator[Path]:
    """A file; or a folder, and all within it that is the model's."""
    yield source
    if source.is_dir():
        names = sorted(os.listdir(source))
        left_out = {*_UNWANTED, *_not_the_models(str(source), names)}
        for name in (name for name in names if name not in left_out):
            yield from model_files(source / name)


def _not_the_models(folder: str, names: list[str]) -> list[str]:
    """Our own files, and whatever cannot be copied, among a folder's ``names``."""
    parent = Path(folder).resolve()
    ours = own_names(parent, names)
    is_temporary = os.path.samefile(folder, tempfile.gettempdir())

    def is_left_out(name: str) -> bool:
        path = parent / name
        return (
            name in ours
            or (is_temporary and name.startswith("sktorch-"))
            or not (os.path.isfile(path) or path.is_dir())
            or parent.is_relative_to(path.resolve())  # a link to a folder above
        )

    return list(filter(is_left_out, names))


def _explained(error: Exception, folder: Path, kept: bool) -> ModelError:
    """The error with the program's last words, and its folder if that is ``kept``."""
    kind = type(error) if isinstance(error, ModelError) else ModelError
    cause = str(error) if isinstance(error, ModelError) else f"{type(error).__name__}: {error}"
    cause += f"\nThe call's folder is kept: {folder}" * kept + _last_words(folder)
    with suppress(OSError):
        if (
            "No space left on device" in cause
            or "Disk quota exceeded" in cause
            or shutil.disk_usage(folder).free < _FULL
        ):
            return MachineryError(f"The disk is full. {cause}")
    return kind(cause)


def _last_words(folder: Path) -> str:
    """The end of its standard error, or else of its output, where many programs complain."""
    for file, name in (processes.STDERR, "error"), (processes.STDOUT, "output"):
        with suppress(OSError), (folder / file).open("rb") as stream:
            stream.seek(max(0, stream.seek(0, os.SEEK_END) - _STDERR_SHOWN))
            if text := stream.read().decode(errors="replace").strip():
                return f"\nIts standard {name} ends:\n{text}"
    return ""
