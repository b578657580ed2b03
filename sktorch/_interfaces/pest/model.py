"""One call of a PEST model: fill its templates, run its commands, and follow its instructions."""

import os
from pathlib import Path

import numpy as np

from sktorch._errors import ArgumentError, MachineryError, ModelOutputError
from sktorch._interfaces.pest import commands
from sktorch._interfaces.pest.control import Control
from sktorch._interfaces.pest.files import MAX_BYTES, lines_of, listed, located
from sktorch._interfaces.pest.instructions import Instructions
from sktorch._interfaces.pest.sections import Line
from sktorch._interfaces.pest.templates import Templates
from sktorch._programs import processes
from sktorch._programs.folders import FolderModel
from sktorch._types import Array


class PestModel(FolderModel):
    def __init__(self, control: Control, command: str | None) -> None:
        super().__init__(control.path.parent)
        observations, options = control.observations, control.options
        self.parameters, self._equations = control.parameters, observations.equations
        self._commands = [Line("command", command)] if command else control.commands
        self._inputs, self._outputs = control.inputs, control.outputs
        point = "dpoint" not in options or options["dpoint"].text.lower() != "nopoint"
        self.templates = Templates([own for own, _ in self._inputs], self.parameters.names, point)
        names = observations.names[: observations.count].tolist()
        places, self._count = {name: k for k, name in enumerate(names)}, len(names)
        delimiters = options.get("additional_ins_delimiters", Line("", "")).text
        self._instructions = [Instructions(own, places, delimiters) for own, _ in self._outputs]
        for one in self._instructions:
            for step in one.reads:
                if places.pop(names[step.target], None) is None:
                    raise ArgumentError(
                        f"{one.name}, line {step.line}: {names[step.target]} is read twice."
                    )
        if places:
            raise ArgumentError(f"No instruction file reads {listed(list(places))}.")

    def _sources(self) -> dict[str, Path]:
        own = [path for path, _ in (*self._inputs, *self._outputs)]
        made = {self._folder / name for _, name in (*self._inputs, *self._outputs)}
        named = (path for c in self._commands for path in commands.files_named(c, self._folder))
        return {path.name: path for path in (*own, *named) if path not in made}

    def given(self, values: Array) -> Array:
        """What the model gets for the parameters' untransformed values."""
        return values * self.parameters.scale + self.parameters.offset

    def _run(self, x: Array, copy: Path) -> Array:
        contents = self.templates.filled(self.given(self.parameters.every(x)))
        try:
            for _, name in self._outputs:  # an earlier call's would pass for this one's
                while os.path.lexists(stale := located(copy, name)):
                    stale.unlink()
            for (_, name), content in zip(self._inputs, contents, strict=True):
                (copy / name).parent.mkdir(parents=True, exist_ok=True)
                (copy / name).unlink(missing_ok=True)  # which is faster than overwriting
                (copy / name).write_bytes(content)
        except OSError as error:
            raise MachineryError(f"The call's files could not be written: {error}") from error
        env = {"PATH": f"{os.environ.get('PATH', os.defpath)}{os.pathsep}{copy}"}
        for command in self._commands:
            arguments = commands.arguments(command, copy)
            processes.run(arguments, copy, env, self._timeout, lambda: None, command.text)
        values = np.empty(self._count)
        for (_, name), instructions in zip(self._outputs, self._instructions, strict=True):
            if not (path := located(copy, name)).is_file():
                raise ModelOutputError(
                    f"This call did not write {name}, which {instructions.name} reads from its "
                    "line 2. Any earlier copy was stale, and had been deleted."
                )
            if path.stat().st_size > 4 * MAX_BYTES:
                raise ModelOutputError(f"{name} is over the limit of {4 * MAX_BYTES / 1e9:g} GB.")
            instructions.read(lines_of(path), name, values)
        return np.r_[values, self._equations @ x[: self._equations.shape[1]]]
