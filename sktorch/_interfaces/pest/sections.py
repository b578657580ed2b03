"""A control file of either version as its sections, its tables and its options."""

import re
from dataclasses import dataclass, field
from pathlib import Path

from sktorch._errors import ArgumentError, TableError
from sktorch._interfaces.pest.files import existing, lines_of, words_of
from sktorch._programs.tables.delimited import delimited_rows

_OPTION = re.compile(r"[\s+]*(\w+)\s*\(([^)]*)\)")
#: By section and by our name for a column: its headings, of which the first that is there counts.
_HEADINGS: dict[str, dict[str, tuple[str, ...]]] = {
    "parameter data": {
        "label": ("parnme", "name"),
        "partrans": ("partrans", "transform"),
        "parval1": ("parval1", "value"),
        "parlbnd": ("parlbnd", "lower_bound"),
        "parubnd": ("parubnd", "upper_bound"),
        "pargp": ("pargp", "pargpnme", "group"),
        "tied": ("partied", "tied"),
    },
    "observation data": {
        "label": ("obsnme", "name"),
        "obsval": ("obsval", "value"),
        "obgnme": ("obgnme", "group"),
    },
    "prior information": {"label": ("pilbl", "name"), "obgnme": ("obgnme", "group")},
}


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
            settings = _settings(rest, line.where)
            try:
                rows += _table(path, settings, _HEADINGS.get(section, {}))
            except TableError as error:
                raise ArgumentError(str(error)) from None
        return rows


def _settings(words: list[str], where: str) -> dict[str, str]:
    """What follows a table's name. PEST++ writes ``sep w``, and pyemu ``sep=w``."""
    settings = {}
    remaining = iter(words)
    for word in remaining:
        key, equals, value = word.lower().partition("=")
        key = key.removesuffix("s") if key == "missing_values" else key
        if key not in ("sep", "missing_value"):
            raise ArgumentError(f"{where}: {key} is not supported, only sep and missing_value.")
        settings[key] = value.strip("'\"") if equals else next(remaining, "").lower()
    return settings


def _table(path: Path, settings: dict[str, str], headings: dict[str, tuple[str, ...]]) -> list[Row]:
    separator = settings.get("sep", "").replace("\\t", "\t")[:1].replace("w", " ")
    numbered = delimited_rows(lines_of(path), path.name, separator or None)
    if (first := next(numbered, None)) is None:
        raise ArgumentError(f"{path.name} is empty.")
    header = [re.sub(r"[\s-]+", "_", cell.lower()) for cell in first[1]]
    places = {name: k for k, name in enumerate(header)}
    for name, spellings in headings.items():
        if found := [places[one] for one in spellings if one in places]:
            places[name] = found[0]
    gaps = "", settings.get("missing_value", "")
    return [
        Row(
            f"{path.name}, line {number}",
            {name: cells[k] for name, k in places.items() if cells[k].lower() not in gaps},
        )
        for number, cells in numbered
    ]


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
