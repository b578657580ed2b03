"""One call of an external program: write its inputs, run its commands, and read its outputs.

``CommandModel`` and a PEST model differ only in how they fill those three steps.
"""

import copy
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, Self

import numpy as np

from sktorch._errors import MachineryError, ModelOutputError
from sktorch._problem.model import Model
from sktorch._programs import processes
from sktorch._programs.folders import Folders


class Program(ABC):
    """A model that runs in ``folders``. ``timeout`` is in seconds, for each command."""

    def __init__(self, folders: Folders, timeout: float, max_output_bytes: int) -> None:
        self._folders = folders
        self._timeout = timeout
        self._max_bytes = max_output_bytes

    @abstractmethod
    def _input_files(self, parameters: Any) -> dict[Path, bytes]:
        """The content of each file to write, by its place in the call's folder."""

    @abstractmethod
    def _commands(self, parameters: Any, folder: Path) -> Iterator[processes.Command]:
        """The commands to run in turn. Each is asked for once the one before has ended."""

    @abstractmethod
    def _output_files(self, folder: Path) -> list[Path]:
        """Where the program's outputs are, or are expected."""

    @abstractmethod
    def _read(self, folder: Path) -> Any:
        """What the model returns, once the commands have ended."""

    @abstractmethod
    def _sources(self) -> dict[str, Path]:
        """The files that define the model, by the names that users know."""

    def _for_parameters(self, model: Model) -> Self:
        """A copy for calls with this model's parameters."""
        bound = copy.copy(self)
        bound._folders = self._folders.fresh()
        return bound

    def _bound(self, model: Model, timeout: float | None) -> Self:
        """A copy for a run with this model's parameters and data."""
        bound = self._for_parameters(model)
        bound._timeout = min(self._timeout, timeout or np.inf)
        return bound

    def _own_files(self) -> list[Path]:
        """The files and folders that a worker needs, apart from installed programs."""
        return self._folders.originals()

    def _moved(self, place: Callable[[Path], Path]) -> Self:
        """A copy for another machine, which has each of those in this ``place``."""
        moved = copy.copy(self)
        moved._folders = self._folders.moved(place)
        return moved

    def _uses_seed(self) -> bool:
        """Whether the program has a place for one."""
        return False

    def _with_seed(self, seed: int) -> Self:
        """A copy for one call with this seed, if the program has a place for it."""
        return self

    def __call__(self, parameters: Any, seed: int | None = None) -> Any:
        """Run the program for one vector of parameters, or one dict of them by name."""
        if seed is not None:
            return Program.__call__(self._with_seed(seed), parameters)
        inputs = self._input_files(parameters)
        with self._folders.for_a_call() as folder:
            self._prepare(folder, inputs)
            outputs = self._output_files(folder)
            for command in self._commands(parameters, folder):
                processes.run(command, folder, self._timeout, lambda: self._check_sizes(outputs))
            self._check_sizes(self._output_files(folder))
            return self._read(folder)

    def _prepare(self, folder: Path, inputs: dict[Path, bytes]) -> None:
        try:
            # An earlier call's output would pass for this one's, in any letter case.
            while stale := list(filter(os.path.lexists, self._output_files(folder))):
                for path in stale:
                    path.unlink(missing_ok=True)
            for place, content in inputs.items():
                path = folder / place
                path.parent.mkdir(parents=True, exist_ok=True)
                path.unlink(missing_ok=True)  # which is faster than overwriting
                path.write_bytes(content)
        except OSError as error:
            raise MachineryError(f"The call's files could not be written: {error}") from error

    def _check_sizes(self, outputs: list[Path]) -> None:
        for path in outputs:
            try:
                size = path.stat().st_size
            except OSError:  # it has not been written yet
                continue
            if size > self._max_bytes:
                raise ModelOutputError(f"{path} is larger than max_output_bytes={self._max_bytes}.")
