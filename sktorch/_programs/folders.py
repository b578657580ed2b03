"""A model that runs in a whole folder, of which each worker has one copy."""

import atexit
import copy
import os
import shutil
import stat
import tempfile
import threading
from abc import ABC, abstractmethod
from contextlib import suppress
from pathlib import Path
from typing import Self

import numpy as np

from sktorch._errors import MachineryError
from sktorch._programs import processes
from sktorch._programs.command import explained
from sktorch._types import Array


class FolderModel(ABC):
    """The user's own folder is only read."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._timeout, self._scratch = folder, np.inf, ""

    @abstractmethod
    def _run(self, x: Array, copy: Path) -> Array: ...

    def _bound(self, timeout: float | None) -> Self:
        """The same model, with copies of its own."""
        bound = copy.copy(self)
        bound._timeout, bound._scratch = timeout or np.inf, processes.scratch_name()
        return bound

    def _clear(self) -> None:
        shutil.rmtree(Path(tempfile.gettempdir(), self._scratch), ignore_errors=True)

    def __call__(self, x: Array) -> Array:
        self._scratch = self._scratch or processes.scratch_name()
        own = Path(tempfile.gettempdir(), self._scratch, f"{os.getpid()}-{threading.get_ident()}")
        if not own.exists():
            self._copy_to(own)
        try:
            return self._run(np.asarray(x, float), own)
        except MachineryError:
            raise
        except Exception as error:
            # The folder may be large, so only that of the first failure is kept.
            kept = own.parent.with_name(f"sktorch-failed-{self._scratch[-12:]}")
            with suppress(OSError):
                own = own.rename(kept)
            raise explained(error, own, own == kept) from error

    def _copy_to(self, own: Path) -> None:
        try:
            own.parent.mkdir(0o700, exist_ok=True)
            unfinished = tempfile.mkdtemp(dir=own.parent)
            shutil.copytree(self._folder, unfinished, ignore=_not_the_models, dirs_exist_ok=True)
            for path in (
                Path(unfinished),
                *Path(unfinished).rglob("*"),
            ):  # a source may be read-only
                path.chmod(path.stat().st_mode | stat.S_IWUSR)
            os.rename(unfinished, own)
        except OSError as error:
            raise MachineryError(f"{self._folder} could not be copied: {error}"[:1000]) from error
        atexit.register(shutil.rmtree, own, ignore_errors=True)  # for a worker on another machine


def _not_the_models(folder: str, names: list[str]) -> list[str]:
    """Among them a run's own files, whose locks would be lost by opening them."""
    runs = {name.removesuffix("-lock") for name in names if name.endswith("-lock")}
    return [
        name
        for name in names
        if name.removesuffix("-lock").removesuffix("-journal") in runs
        or name in (".git", ".venv")
        or (name.startswith("sktorch-") and os.path.samefile(folder, tempfile.gettempdir()))
        or not (os.path.isfile(path := Path(folder, name)) or path.is_dir())
        or Path(folder).resolve().is_relative_to(path.resolve())  # a link to a folder above
    ]
