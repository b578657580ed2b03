"""A PEST model as a program: its templates, its commands, and its instructions."""

import os
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from sktorch._errors import ArgumentError, ModelOutputError
from sktorch._interfaces.pest import commands
from sktorch._interfaces.pest.control import Control
from sktorch._interfaces.pest.files import MAX_BYTES, listed, located
from sktorch._interfaces.pest.instructions import Instructions, output_lines
from sktorch._interfaces.pest.sections import Line
from sktorch._interfaces.pest.templates import Templates
from sktorch._programs.folders import CopyPerWorker
from sktorch._programs.processes import Command
from sktorch._programs.runner import Program
from sktorch._types import Array


class PestModel(Program):
    """From the transformed adjustable parameters to the observations, and any prior information.

    ``command`` replaces the control file's own.
    """

    def __init__(self, control: Control, command: str | None) -> None:
        self._original = control.path.parent
        super().__init__(CopyPerWorker(self._original), np.inf, 4 * MAX_BYTES)
        observations, options = control.observations, control.options
        self.parameters = control.parameters
        self._equations = observations.equations
        self._lines = [Line("command", command)] if command else control.commands
        self._inputs, self._outputs = control.inputs, control.outputs
        point = options.text("dpoint").lower() != "nopoint"
        self.templates = Templates([own for own, _ in self._inputs], self.parameters.names, point)
        self._names = observations.names[: observations.count].tolist()
        places = {name: k for k, name in enumerate(self._names)}
        delimiters = options.text("additional_ins_delimiters")
        self._instructions = [Instructions(own, places, delimiters) for own, _ in self._outputs]
        for one in self._instructions:
            for step in one.reads:
                if places.pop(name := self._names[step.target], None) is None:
                    raise ArgumentError(f"{one.name}, line {step.line}: {name} is read twice.")
        if places:
            raise ArgumentError(f"No instruction file reads {listed(list(places))}.")

    def __call__(self, parameters: Any, seed: int | None = None) -> Any:
        x = np.asarray(parameters, float)
        observations = super().__call__(self.parameters.every(x))
        return np.r_[observations, self._equations @ x[: self._equations.shape[1]]]

    def given(self, values: Array) -> Array:
        """What the model gets for the parameters' untransformed values."""
        return values * self.parameters.scale + self.parameters.offset

    def _sources(self) -> dict[str, Path]:
        own = [path for path, _ in (*self._inputs, *self._outputs)]
        made = {self._original / name for _, name in (*self._inputs, *self._outputs)}
        named = (path for c in self._lines for path in commands.files_named(c, self._original))
        return {path.name: path for path in (*own, *named) if path not in made}

    def _input_files(self, parameters: Array) -> dict[Path, bytes]:
        contents = self.templates.filled(self.given(parameters))
        places = [Path(name) for _, name in self._inputs]
        return {Path("run.info"): _run_info(parameters), **dict(zip(places, contents, strict=True))}

    def _commands(self, parameters: Array, folder: Path) -> Iterator[Command]:
        env = {"PATH": f"{os.environ.get('PATH', os.defpath)}{os.pathsep}{folder}"}
        for line in self._lines:
            yield Command(commands.arguments(line, folder, self._original), line.text, env)

    def _output_files(self, folder: Path) -> list[Path]:
        return [located(folder, name) for _, name in self._outputs]

    def _read(self, folder: Path) -> Array:
        values = np.empty(len(self._names))
        for (_, name), instructions in zip(self._outputs, self._instructions, strict=True):
            if not (path := located(folder, name)).is_file():
                raise ModelOutputError(
                    f"This call did not write {name}, which {instructions.name} reads from its "
                    "line 2. Any earlier copy was stale, and had been deleted."
                )
            instructions.read(output_lines(path), name, values)
        return values


def _run_info(values: Array) -> bytes:
    """The file in which PEST++ tells a script about its call.

    The number follows from the parameters, so that a script that uses it gives the same again.
    """
    run_id = zlib.crc32(values.tobytes()) >> 1
    return f"run_id, {run_id}\ngroup_id, 0\ninfo_txt, realization:{run_id}\n".encode()
