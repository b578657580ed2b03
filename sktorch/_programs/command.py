"""An external program as a forward model."""

import copy
import math
import os
import shutil
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from sktorch._errors import (
    ArgumentError,
    ArgumentTypeError,
    MachineryError,
    ModelOutputError,
    check_between,
    check_count,
)
from sktorch._problem import layout
from sktorch._problem.data import DataSet
from sktorch._problem.labels import Axis, Labelled
from sktorch._problem.model import Model
from sktorch._programs import processes
from sktorch._programs.decoding import read_text
from sktorch._programs.folders import FolderPerCall
from sktorch._programs.reader import Reader
from sktorch._programs.runner import Program
from sktorch._programs.templates import Values, fill, mentions, read_template

PathLike = str | os.PathLike[str]
Columns = int | str | Sequence[int | str] | None


class CommandModel(Program):
    """A forward model that runs a program, without a shell, in a fresh folder for each call.

    In ``command`` and ``template``, ``{{name}}`` stands for a parameter in full precision,
    ``{{name[3]}}`` for one entry of a block, and the name of a block for all its entries.
    ``{{name:10.3e}}`` takes Python's format, and a value too long for its width is an error. For
    a stochastic model, ``{{seed}}`` stands for the call's seed. The folder is removed after a good
    call, and kept after a failed one.

    Args:
        command: The program and its arguments, as a list.
        input: The file to write in the folder: the filled template, or else one value per line.
        template: The path of a template for ``input``; or a dict from each file to write to the
            path of its template.
        output: The file that the program writes; a list of files, whose numbers are joined; or a
            dict from the name of each data set to its file. By default standard output is read.
        reader: A function from that file's ``Path`` to the model's output, in place of the
            built-in reader of numbers.
        columns: For the built-in reader, the columns to keep: by their names in the header, or
            counting from 0. With several outputs it may be a dict, by file or by data set.
        decimal: For the built-in reader, ``"."`` or ``","``, where the output leaves it unclear.
        separator: Likewise: ``","``, ``";"``, ``"|"``, a tab, or a space for any white space.
        table: Likewise, which of several tables to read, counting from 0, or from -1 for the last.
        files: Files or folders to copy into the folder first.
        env: Environment variables to add.
        timeout: The seconds after which the program and all its children are killed.
        max_output_bytes: Larger output is refused.
        workdir: Where to make the folders. By default, the system's temporary folder.
    """

    def __init__(
        self,
        command: Sequence[PathLike] | PathLike,
        *,
        input: str | Sequence[str] = "parameters.txt",
        template: PathLike | Sequence[PathLike] | Mapping[str, PathLike] | None = None,
        output: str | Sequence[str] | Mapping[str, str] | None = None,
        reader: Callable[[Path], Any] | None = None,
        columns: Columns | Mapping[str, Columns] = None,
        decimal: str | None = None,
        separator: str | None = None,
        table: int | None = None,
        files: Sequence[PathLike] = (),
        env: Mapping[str, str] | None = None,
        timeout: float | None = None,
        max_output_bytes: int = 100_000_000,
        workdir: PathLike | None = None,
    ) -> None:
        if reader is not None and not callable(reader):
            raise ArgumentTypeError(f"reader must be callable, got {reader!r}.")
        self._env = {name: str(value) for name, value in (env or {}).items()}
        self._command = _resolve(command, self._env.get("PATH"))
        program = self._command[0]
        self._is_installed = program in (sys.executable, shutil.which(os.path.basename(program)))
        self._inputs, self._reader = _inputs(input, template), reader
        self._named = isinstance(output, Mapping)
        self._outputs = {key: _inside("output", file) for key, file in _keyed(output).items()}
        if isinstance(columns, Mapping) and (stray := set(columns) - set(self._outputs)):
            raise ArgumentError(
                f"columns has the key {stray.pop()!r}; the outputs are {list(self._outputs)}."
            )
        chosen = columns if isinstance(columns, Mapping) else dict.fromkeys(self._outputs, columns)
        self._readers = {
            key: Reader(_listed(chosen.get(key)), decimal, separator, table)
            for key in self._outputs
        }
        self._files = [_existing(f) for f in ([files] if isinstance(files, str | Path) else files)]
        places = [(Path(file.name), file) for file in self._files]
        super().__init__(
            FolderPerCall(places, None if workdir is None else Path(workdir).absolute()),
            np.inf if timeout is None else check_between("timeout", timeout, 0),
            check_count("max_output_bytes", max_output_bytes, 1),
        )
        self._shapes: layout.Shapes | None = None
        self._integers: tuple[int, ...] = ()
        self._seed: int | None = None
        self._expected: dict[str, int] = {}
        self._sets: dict[str, DataSet] = {}  # those whose rows have labels, by their output
        templates = template.values() if isinstance(template, Mapping) else _listed(template) or ()
        self._templates = [_existing(one) for one in templates]

    def _also_copy(self, places: list[tuple[Path, Path]]) -> None:
        """Give some of the files a second place within the call's folder."""
        assert isinstance(self._folders, FolderPerCall)
        self._folders = replace(self._folders, files=self._folders.files + places)

    def _sources(self) -> dict[str, Path]:
        """The files that define the model: the program, a script that it runs, and its inputs."""
        script = [Path(word) for word in self._command[1:2] if os.path.isabs(word)]
        own = (
            Path(self._command[0]),
            *filter(os.path.isfile, script),
            *self._templates,
            *self._files,
        )
        return {path.name: path for path in own}

    def _for_parameters(self, model: Model) -> Self:
        """A copy that knows the parameters' names."""
        bound = super()._for_parameters(model)
        bound._shapes, bound._integers = model.parameters, model.integers
        bound._seed = 2**31 - 1 if model.is_seeded else None
        zeros = np.zeros(layout.width(model.parameters))
        try:  # an unknown name, or a field too narrow for anything, fails now
            bound._input_files(zeros)
            next(bound._commands(zeros, Path()))
        except MachineryError as error:
            raise ArgumentError(str(error)) from None
        return bound

    def _own_files(self) -> list[Path]:
        named = [Path(word) for word in self._command[self._is_installed : 2]]
        scripts = [path for path in named if path.is_absolute() and os.path.isfile(path)]
        return [*scripts, *super()._own_files()]

    def _moved(self, place: Callable[[Path], Path]) -> Self:
        moved = super()._moved(place)
        moved._command = [
            word if place(Path(word)) == Path(word) else str(place(Path(word)))
            for word in self._command
        ]
        if self._is_installed and not os.path.exists(program := self._command[0]):
            found = shutil.which(os.path.basename(program), path=self._env.get("PATH"))
            moved._command[0] = found or program
        return moved

    def _uses_seed(self) -> bool:
        texts = [*self._command[1:], *map(str, self._inputs.values())]
        return any(mentions(text, "seed") for text in texts)

    def _with_seed(self, seed: int) -> Self:
        seeded = copy.copy(self)
        seeded._seed = seed
        return seeded

    def _bound(self, model: Model, timeout: float | None) -> Self:
        """A copy that knows the form of the data too."""
        bound = super()._bound(model, timeout)
        sizes = {str(part.name): part.size for part in model.data.sets}
        if (
            self._reader is None
            and (self._named or model.data.named)
            and set(sizes) != set(self._outputs)
        ):
            raise ArgumentError(
                "For named data sets, output must be a dict with the same names. The data have "
                f"{list(sizes) if model.data.named else 'none'}, and output has "
                f"{list(self._outputs)}."
            )
        if self._named:
            bound._expected = sizes
        elif len(self._outputs) == 1:
            bound._expected = dict.fromkeys(self._outputs, model.n_outputs)
        bound._label_by(model.data.sets)
        return bound

    def _label_by(self, sets: list[DataSet]) -> None:
        """Have outputs carry the column that labels these data sets' rows."""
        self._sets = {
            key: part
            for part in sets
            for key in self._outputs
            if (key == part.name if self._named else len(self._outputs) == 1)
            and (part.axes and part.axes[0].name and part.axes[0].labels)
        }

    def _unused(self, model: Model) -> list[str]:
        """The parameters that reach the program in no way."""
        if None in self._inputs.values():
            return []
        texts = [*self._command[1:], *map(str, self._inputs.values())]
        return [name for name in model.parameters if not any(mentions(t, name) for t in texts)]

    def _values(self, parameters: Any) -> tuple[Values, list[float | int]]:
        """The parameters by each name that a placeholder may use, and as one flat list."""
        if not isinstance(parameters, Mapping):
            vector = np.asarray(parameters, float)
            shapes = self._shapes or {f"x{k}": () for k in range(len(vector))}
            parameters = layout.split(shapes, vector)
        shapes = {name: np.shape(value) for name, value in parameters.items()}
        flat = [float(v) for value in parameters.values() for v in np.ravel(value)]
        numbers = [int(v) if k in self._integers else v for k, v in enumerate(flat)]
        ends = np.cumsum([math.prod(shape) for shape in shapes.values()])
        values: Values = {
            **({} if self._seed is None else {"seed": [self._seed]}),
            **{label: [v] for label, v in zip(layout.labels(shapes), numbers, strict=True)},
            **{
                name: numbers[end - math.prod(shapes[name]) : end]
                for name, end in zip(shapes, ends, strict=True)
            },
        }
        return values, numbers

    def _input_files(self, parameters: Any) -> dict[Path, bytes]:
        values, numbers = self._values(parameters)
        plain = "".join(f"{number!r}\n" for number in numbers)
        return {
            file: (plain if text is None else fill(text, values)).encode("utf-8", "surrogateescape")
            for file, text in self._inputs.items()
        }

    def _commands(self, parameters: Any, folder: Path) -> Iterator[processes.Command]:
        program, *words = self._command
        if any("{{" in word for word in words):
            values = self._values(parameters)[0]
            words = [fill(word, values) for word in words]
        yield processes.Command([program, *words], program, self._env)

    def _output_files(self, folder: Path) -> list[Path]:
        return [folder / file for file in self._outputs.values()]

    def _read(self, folder: Path) -> Any:
        results = {key: self._read_file(key, folder / file) for key, file in self._outputs.items()}
        if self._named:
            return results
        parts = list(results.values())
        return parts[0] if len(parts) == 1 else np.concatenate([np.ravel(part) for part in parts])

    def _read_file(self, key: str, path: Path) -> Any:
        if not path.exists():
            raise ModelOutputError(f"{self._command[0]} did not write {self._outputs[key]}.")
        if self._reader is not None:
            return self._reader(path)
        reader, text, part = self._readers[key], read_text(path), self._sets.get(key)
        if part is None or part.axes is None or part.complex:
            return reader.read(text, str(path), self._expected.get(key))
        axis, width = part.axes[0], math.prod(part.shape[1:])
        shape, matching = (part.shape[0], width), axis.matching
        numbers, labels = reader.labelled(text, str(path), str(axis.name), shape, bool(matching))
        if labels is None and matching and matching.interpolate:
            raise ModelOutputError(f"{path} has no column {axis.name!r} to interpolate along.")
        if labels is None:
            return numbers
        rows = Axis(axis.name, labels, True)
        if numbers.size != len(labels) * width:  # a scenario may ask for other columns
            columns = Axis("column", list(reader.columns or ()))
            return Labelled(numbers.reshape(len(labels), -1), [rows, columns])
        return Labelled(numbers.reshape(len(labels), *part.shape[1:]), [rows, *part.axes[1:]])


def _listed(value: Any) -> list[Any] | None:
    single = isinstance(value, int | np.integer | str | os.PathLike)
    return None if value is None else [value] if single else list(value)


def _keyed(output: Any) -> dict[str, str]:
    if isinstance(output, Mapping):
        return dict(output)
    return {str(file): file for file in _listed(output or processes.STDOUT) or ()}


def _inputs(files: Any, templates: Any) -> dict[Path, str | None]:
    """Each file to write, with the text of its template."""
    if isinstance(templates, Mapping):
        files, templates = list(templates), list(templates.values())
    files, templates = _listed(files) or [], _listed(templates) or [None]
    if len(files) != len(templates):
        raise ArgumentError(f"input names {len(files)} files, but template has {len(templates)}.")
    return {
        _inside("input", file): None if template is None else read_template(_existing(template))
        for file, template in zip(files, templates, strict=True)
    }


def _resolve(command: Any, search_path: str | None) -> list[str]:
    words = [command] if isinstance(command, str | os.PathLike) else list(command)
    program = shutil.which(words[0], path=search_path) if words else None
    if program is None:
        raise ArgumentError(
            f"The program of {command!r} was not found, or is not executable. There is no shell: "
            'give the program and each argument apart, as in ["./solver", "--fast"].'
        )
    return [os.path.abspath(program), *map(str, words[1:])]


def _inside(argument: str, name: str) -> Path:
    path = Path(name)
    if path.is_absolute() or ".." in path.parts or not path.parts:
        raise ArgumentError(
            f"{argument} must be a file name inside the call's folder, got {name!r}."
        )
    return path


def _existing(name: PathLike) -> Path:
    if not os.path.exists(name):
        raise ArgumentError(f"There is no file {str(name)[:200]!r}.")
    return Path(os.path.abspath(name))
