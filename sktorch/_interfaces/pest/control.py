"""All that a control file says, checked."""

import os
from dataclasses import dataclass
from pathlib import Path

from sktorch._errors import ArgumentError
from sktorch._interfaces.pest.files import existing, located, words_of
from sktorch._interfaces.pest.observations import Observations, read_observations
from sktorch._interfaces.pest.options import read_options
from sktorch._interfaces.pest.parameters import Parameters, parameter_rows, read_parameters
from sktorch._interfaces.pest.sections import Line, Row, Sections, read_sections

#: A template or an instruction file, and the model's file within the folder.
Pair = tuple[Path, str]


@dataclass(frozen=True, eq=False)
class Control:
    path: Path
    parameters: Parameters
    rows: list[Row]  #: theirs, with any further columns
    observations: Observations
    commands: list[Line]
    inputs: list[Pair]
    outputs: list[Pair]
    options: dict[str, Line]
    ignored: list[str]
    files: dict[str, Path]  #: that state the problem


def read_control(path: Path) -> Control:
    path = existing(path.absolute().parent, path.name, str(path))
    sections = read_sections(path)
    options, ignored = read_options(sections)
    rows = parameter_rows(sections)
    parameters = read_parameters(rows)
    regularizing = "pestmode" in options and options["pestmode"].text.lower().startswith("regul")
    observations = read_observations(sections, parameters, regularizing)
    commands = sections.lines.get("model command line", [])
    if any(row.cells.get("dercom", "1").removesuffix(".0") not in ("0", "1") for row in rows):
        ignored += ["the commands for derivatives"] * (len(commands) > 1)
        commands = commands[:1]
    inputs, outputs = _pairs(sections)
    if not (commands and inputs and outputs):
        raise ArgumentError(f"{path.name} needs a command, a template and an instruction file.")
    return Control(
        path,
        parameters,
        rows,
        observations,
        commands,
        inputs,
        outputs,
        options,
        ignored,
        sections.files,
    )


def _pairs(sections: Sections) -> tuple[list[Pair], list[Pair]]:
    folder, found = sections.path.parent, dict[bool, list[Pair]]({True: [], False: []})
    for section in "model input", "model output", "model input/output":
        rows = sections.external(section) + [
            Row(
                line.where,
                dict(zip(("pest_file", "model_file"), words_of(line.text), strict=False)),
            )
            for line in sections.lines.get(section, ())
        ]
        for row in rows:
            own, name = existing(folder, row["pest_file"], row.where), row["model_file"]
            inner = os.path.relpath(located(folder, name), folder)
            if inner.split(os.sep)[0] in ("..", ".") or name[:1] in "/\\" or name[1:2] == ":":
                raise ArgumentError(
                    f"{row.where}: {name} must be a relative path within the control file's "
                    "folder, since each worker has its own copy of that."
                )
            is_input = section == "model input" or ("/" in section and _is_template(own))
            found[is_input].append((own, inner))
    return found[True], found[False]


def _is_template(path: Path) -> bool:
    with path.open("rb") as file:
        head = file.read(40).replace(b"\0", b"").lower()
    return b"ptf" in head[:8] or b"jtf" in head[:8]
