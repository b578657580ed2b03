"""A control file of either version as its sections, its tables and its options."""

import csv
import re
from dataclasses import dataclass, field
from pathlib import Path

from sktorch._errors import ArgumentError
from sktorch._interfaces.pest.files import existing, lines_of, words_of

_OPTION = re.compile(r"[\s+]*(\w+)\s*\(([^)]*)\)")
_ALIASES = {"partied": "tied", "pargpnme": "pargp", "name": "label"}
_ALIASES |= dict.fromkeys(("parnme", "obsnme", "pilbl"), "label")


@dataclass(frozen=True)
class Line:
    where: str  #: its file and number
    text: str


@dataclass(frozen=True)
class Row:
    where: str
    cells: dict[str, str]  #: by column, without the empty ones

    def __getitem__(self, column: str) -> str:
        if column not in self.cells:
            raise ArgumentError(f"{self.where}: {column.replace('label', 'the name')} is missing.")
        return self.cells[column]


@dataclass
class Sections:
    path: Path
    lines: dict[str, list[Line]] = field(default_factory=dict)
    options: dict[str, Line] = field(default_factory=dict)
    files: dict[str, Path] = field(default_factory=dict)  #: those read so far

    def external(self, section: str) -> list[Row]:
        """The rows of the CSV files that a section of version 2 names."""
        rows = []
        for line in self.lines.get(f"{section} external", ()):
            name, *rest = words_of(line.text)
            self.files[name] = path = existing(self.path.parent, name, line.where)
            settings = dict(word.lower().partition("=")[::2] for word in rest)
            if unknown := settings.keys() - {"sep", "missing_values"}:
                raise ArgumentError(f"{line.where}: {unknown.pop()} is not supported.")
            rows += table(path, settings.get("sep"), settings.get("missing_values"))
        return rows


def table(path: Path, separator: str | None = None, missing: str | None = None) -> list[Row]:
    numbered = [(k, line) for k, line in enumerate(lines_of(path), 1) if line.strip(",; \t")]
    numbered = [(k, line) for k, line in numbered if not line.lstrip().startswith("#")]
    if numbered and (stated := re.fullmatch(r"sep=(.)", numbered[0][1].strip(" "))):  # Excel's
        separator, numbered = stated[1], numbered[1:]
    if not numbered:
        raise ArgumentError(f"{path.name} is empty.")
    separator = (separator or "").strip("'\"") or next(
        (s for s in ",;\t" if s in numbered[0][1]), "w"
    )
    rows, header = [], list[str]()
    for k, line in numbered:
        where = f"{path.name}, line {k}"
        try:
            cells = words_of(line) if separator == "w" else _cells(line, separator[0])
        except (csv.Error, ValueError) as error:
            raise ArgumentError(f"{where}: {error}.") from None
        cells = [cell.strip() for cell in cells]
        if not header:
            header = [re.sub(r"[\s-]+", "_", cell.lower()) for cell in cells]
            header = [_ALIASES.get(name, name) for name in header]
            if len(header) < 2:
                raise ArgumentError(f"{where}: expected the columns' names, with {separator!r}.")
        elif any(cells[len(header) :]):
            raise ArgumentError(f"{where}: {len(cells)} cells, under {len(header)} columns.")
        else:
            pairs = zip(header, cells, strict=False)
            rows.append(Row(where, {h: c for h, c in pairs if c and c.lower() != missing}))
    return rows


def _cells(line: str, separator: str) -> list[str]:
    if '"' not in line:
        return line.split(separator)
    return next(csv.reader([line], delimiter=separator, skipinitialspace=True))


def read_sections(path: Path) -> Sections:
    found, section = Sections(path), None
    found.files[path.name] = path
    for k, raw in enumerate(lines_of(path), 1):
        line = Line(f"{path.name}, line {k}", raw.strip())
        if not line.text or line.text.startswith("#"):
            continue
        if section is None:
            if not line.text.lower().startswith("pcf"):
                raise ArgumentError(f"{line.where}: a PEST control file begins with pcf.")
            section = ""
        elif line.text.startswith("++"):
            _add_options(found, line)
        elif line.text.startswith("*"):
            section = " ".join(words_of(line.text[1:].lower())).replace("ization", "isation")
            found.lines.setdefault(section, [])
        elif section == "control data keyword":
            key, *value = words_of(line.text)
            if "(" in key:
                _add_options(found, line)
            else:
                found.options[key.lower()] = Line(line.where, " ".join(value))
        elif section:
            found.lines[section].append(line)
    if section is None:
        raise ArgumentError(f"{path.name} is empty.")
    return found


def _add_options(found: Sections, line: Line) -> None:
    text, place = line.text, 0
    while match := _OPTION.match(text, place):
        found.options[match[1].lower()] = Line(line.where, match[2].strip().strip("'\""))
        place = match.end()
    if text[place:].strip("+ \t")[:1] not in ("", "#"):
        raise ArgumentError(f"{line.where}: expected ++name(value), got {text[:60]!r}.")
