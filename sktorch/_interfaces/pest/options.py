"""Which of a control file's options state the problem, and which only steer PEST's own methods."""

import math
from dataclasses import dataclass, field

from sktorch._errors import ArgumentError
from sktorch._interfaces.pest import option_names
from sktorch._interfaces.pest.files import as_number, number, words_of
from sktorch._interfaces.pest.sections import Line, Sections

_TABLES = (
    *("parameter groups", "parameter data", "observation groups", "observation data"),
    *("prior information", "model input", "model output"),
)
_READ = (
    *("control data", "control data keyword", "model command line", "model input/output"),
    *_TABLES,
    *(f"{name} external" for name in _TABLES),
)
_STEERING = (
    *("singular value decomposition", "lsqr", "automatic user intervention", "sensitivity reuse"),
    *("derivatives command line", "regularisation", "predictive analysis", "pareto", "rsi"),
    *("distribution files", "simultaneous parameter increments", "randomized jacobian"),
)


@dataclass
class Options:
    lines: dict[str, Line] = field(default_factory=dict)  #: those applied, each by one name
    harmless: list[str] = field(default_factory=list)  #: ignored, as they only steer PEST
    unapplied: list[str] = field(default_factory=list)  #: ignored, though they may matter

    def text(self, name: str) -> str:
        """Empty if it is not given."""
        return self.lines[name].text if name in self.lines else ""

    def number(self, name: str, default: float) -> float:
        line = self.lines.get(name)
        return default if line is None else number(line.text, name, line.where)

    def is_on(self, name: str, default: bool = False) -> bool:
        return _is_on(name, self.lines[name]) if name in self.lines else default


def _is_on(name: str, line: Line) -> bool:
    """As PEST++ reads a switch: by the word true or a number, so that a lone T is off."""
    text = line.text.lower().strip(".")
    if text.startswith(("t", "f")) or text in ("yes", "on", "no", "off"):
        return text.startswith("true") or text in ("yes", "on")
    if math.isnan(value := as_number(line.text)):
        raise ArgumentError(f"{line.where}: {name} must be true or false, got {line.text[:40]!r}.")
    return value != 0


def read_options(sections: Sections) -> Options:
    """Sort the options and the sections, and refuse those that we cannot honour."""
    options = Options(_control_data(sections))
    options.harmless += ["the settings of PEST's optimizer"] * ("control data" in sections.lines)
    for written, line in sections.options.items():
        name = option_names.standard(written)
        if name in option_names.REFUSED and _is_given(name, line):
            raise ArgumentError(
                f"{line.where}: {written} is not supported, and would change the answer: it "
                f"{option_names.REFUSED[name]}. Remove it to go on without."
            )
        if name in option_names.APPLIED:
            options.lines |= {name: line} if line.text else {}
        elif name in option_names.HARMLESS or name in option_names.REFUSED:
            options.harmless.append(written)
        else:
            options.unapplied.append(written)
    for name in sections.lines:
        if name in _STEERING:
            options.harmless.append(f"* {name}")
        elif name not in _READ:
            raise ArgumentError(f"{sections.path.name}: the section * {name} is not supported.")
    mode = options.lines.get("pestmode", Line("", "estimation"))
    if not mode.text.lower().startswith(("estimation", "regul")):
        raise ArgumentError(
            f"{mode.where}: the mode {mode.text} is not supported, only estimation and "
            "regularisation."
        )
    return options


def _is_given(name: str, line: Line) -> bool:
    """Whether a refused option is switched on, or names a file."""
    if line.text.lower() in ("", "false", "0"):
        return False
    return name != "enforce_tied_bounds" or _is_on(name, line)


def _control_data(sections: Sections) -> dict[str, Line]:
    """In version 1 these two have no names."""
    found = {}
    for line in sections.lines.get("control data", ())[:3]:
        for word in words_of(line.text.lower()):
            if word.startswith(("estimation", "regul", "prediction", "pareto")):
                found["pestmode"] = Line(line.where, word)
            elif word in ("point", "nopoint"):
                found["dpoint"] = Line(line.where, word)
    return found
