"""Filling ``{{name}}`` and ``{{name:format}}`` with the values of parameters."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from sktorch._errors import ArgumentError, MachineryError
from sktorch._programs.decoding import read_text

_FORMAT = r"(?:.?[<>=^])?[-+ ]?#?0?(?P<width>\d{0,3})(?:\.\d{1,2})?(?P<type>[eEfFgGd]?)"
# Inner braces are a program's own, as in C's {{1, {2, 3}}}, unless they are part of one word.
_ANY_PLACEHOLDER = r"\{\{\s*(?:[^{}\s][^{}\n]*|[^{}\s,;]+(?:\{[^{}\s]+\}[^{}\s,;]*)+\s*)\}\}"
_BRACELESS = r"\{\{\s*[^{}\s][^{}\n]*\}\}"

#: By each name that a placeholder may use: one number, or all the entries of a block.
Values = Mapping[str, Sequence[float | int]]


def read_template(path: Path) -> str:
    """Bytes outside the placeholders reach the program as they are, in any 8-bit encoding."""
    raw = path.read_bytes()
    return read_text(path) if b"\0" in raw else raw.decode("utf-8-sig", "surrogateescape")


def fill(text: str, values: Values) -> str:
    """Names are matched as they are, so they may hold braces, colons or anything else."""
    if "{{" not in text:
        return text
    names = "|".join(map(re.escape, sorted(values, key=len, reverse=True)))
    known = rf"\{{\{{\s*(?P<name>{names})\s*(?::(?P<format>{_FORMAT}))?\s*\}}\}}"

    def replacement(match: re.Match[str]) -> str:
        if match["name"] is None:
            listed = [name for name in values if not name.endswith("]")]
            raise ArgumentError(
                f"{match[0][:80]} names no parameter, or has a format unlike 10.3e; there are "
                f"{listed}." + " A seed needs stochastic=True." * ("seed" in match[0])
            )
        # Fields of a fixed width need nothing between them.
        return ("" if match["width"] else " ").join(_text(v, match) for v in values[match["name"]])

    unknown = _ANY_PLACEHOLDER if "{" in names else _BRACELESS
    return re.sub(f"{known}|{unknown}", replacement, text)


def mentions(text: str, name: str) -> bool:
    return bool(re.search(rf"\{{\{{\s*{re.escape(name)}\s*[\[:}}]", text))


def _text(value: float | int, match: re.Match[str]) -> str:
    whole = match["type"] == "d" and float(value).is_integer()
    try:
        text = format(int(value) if whole else value, match["format"] or "")
    except ValueError:
        raise MachineryError(f"{value!r} cannot be written in the format of {match[0]}.") from None
    if match["width"] and len(text) > int(match["width"]):
        raise MachineryError(
            f"{text} does not fit the {match['width']} characters of {match[0]}. Widen the field, "
            "or ask for fewer digits."
        )
    return text
