"""All that a control file says, checked."""

import os
from dataclasses import dataclass
from pathlib import Path

from sktorch._errors import ArgumentError
from sktorch._interfaces.pest.files import existing, located, words_of
from sktorch._interfaces.pest.matrices import MAX_BYTES, Matrix, read_matrix
from sktorch._interfaces.pest.observations import Observations, read_observations
from sktorch._interfaces.pest.options import Options, read_options
from sktorch._interfaces.pest.parameters import (
    Parameters,
    parameter_rows,
    read_parameters,
    tie_by_group,
    with_ensemble,
)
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
    options: Options
    ensemble: Matrix | None  #: of ``ies_par_en``, with a row for each member, if it is wanted
    files: dict[str, Path]  #: that state the problem
    notes: list[str]  #: on what the options did to the parameters


def read_control(path: Path, use_ensemble: bool = True) -> Control:
    """Without ``use_ensemble``, a prior ensemble that the file names is left unread."""
    path = existing(path.absolute().parent, path.name, str(path))
    sections = read_sections(path)
    options = read_options(sections)
    rows = parameter_rows(sections)
    notes = tie_by_group(rows) if options.is_on("tie_by_group") else []
    parameters = read_parameters(rows)
    ensemble = _ensemble(sections, options) if use_ensemble else None
    if ensemble is not None:
        parameters, said = with_ensemble(parameters, rows, ensemble, options.text("ies_par_en"))
        notes += said
    regularizing = options.text("pestmode").lower().startswith("regul")
    observations = read_observations(sections, parameters, regularizing)
    commands = sections.lines.get("model command line", [])
    if any(row.cells.get("dercom", "1").removesuffix(".0") not in ("0", "1") for row in rows):
        options.harmless += ["the commands for derivatives"] * (len(commands) > 1)
        commands = commands[:1]
    inputs, outputs = _pairs(sections)
    if not (commands and inputs and outputs):
        raise ArgumentError(f"{path.name} needs a command, a template and an instruction file.")
    return Control(
        path=path,
        parameters=parameters,
        rows=rows,
        observations=observations,
        commands=commands,
        inputs=inputs,
        outputs=outputs,
        options=options,
        ensemble=ensemble,
        files=sections.files,
        notes=notes,
    )


def _ensemble(sections: Sections, options: Options) -> Matrix | None:
    """None without the file too, which is an error only if the prior needs it."""
    line, folder = options.lines.get("ies_par_en"), sections.path.parent
    if line is None or not os.path.isfile(located(folder, line.text)):
        return None
    path = existing(folder, line.text, line.where, MAX_BYTES)
    sections.files[line.text] = path
    return read_matrix(path, transposed_csv=not options.is_on("ies_csv_by_reals", True))


def _pairs(sections: Sections) -> tuple[list[Pair], list[Pair]]:
    """The templates, and the instruction files."""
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
            own = existing(folder, row["pest_file"].strip("'"), row.where)
            name = row["model_file"].strip("'")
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
