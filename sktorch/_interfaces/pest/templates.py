"""PEST's templates, whose fields are filled with every digit that fits."""

from collections.abc import Mapping
from itertools import chain
from pathlib import Path

import numpy as np

from sktorch._errors import ArgumentError, MachineryError
from sktorch._interfaces.pest.files import with_newlines
from sktorch._programs.templates import read_template
from sktorch._types import Array

_ALL = 17  # digits, which tell any two floats apart
_FEW = 7  # below which the zero of 0.5 gives way to one more


class Template:
    """``places`` has the place of each parameter's name."""

    def __init__(self, path: Path, places: Mapping[str, int]) -> None:
        text = with_newlines(read_template(path)).rstrip("\x1a")
        header, _, body = text.partition("\n")
        words, self.name = header.split(), path.name
        if len(words) < 2 or words[0].lower() not in ("ptf", "jtf") or not is_marker(words[1]):
            raise ArgumentError(f"{self.name}, line 1: expected ptf and a marker, as in ptf ~.")
        parts, line, fields = body.split(words[1]), 2, []
        for k in range(1, len(parts), 2):
            line, name = line + parts[k - 1].count("\n"), parts[k].strip().lower()
            if "\n" in parts[k] or k + 1 == len(parts):
                raise ArgumentError(f"{self.name}, line {line}: a {words[1]} has no partner.")
            if name not in places:
                raise ArgumentError(f"{self.name}, line {line}: there is no parameter {name!r}.")
            width = len(parts[k].encode("utf-8", "surrogateescape")) + 2  # columns count bytes
            fields.append((places[name], width, line))
        self.parameters, self.widths, self.lines = np.array(fields, int).reshape(-1, 3).T
        ends = [*(f"%{width}s" for width in self.widths), ""]
        pairs = zip(parts[::2], ends, strict=True)
        self._format = "".join(part.replace("%", "%%") + end for part, end in pairs)

    def filled(self, texts: Array) -> bytes:
        return (self._format % tuple(texts[self.parameters])).encode("utf-8", "surrogateescape")


def is_marker(text: str) -> bool:
    return len(text) == 1 and not text.isalnum()


class Templates:
    """A parameter is written the same everywhere, at its narrowest width."""

    def __init__(self, paths: list[Path], names: Array, point: bool) -> None:
        places = {name: k for k, name in enumerate(names.tolist())}
        self._each, self._names, self._point = [Template(p, places) for p in paths], names, point
        self.widths = np.full(len(names), np.inf)  #: infinite if no template has it
        for one in self._each:
            np.minimum.at(self.widths, one.parameters, one.widths)

    def place(self, k: int) -> str:
        """Of a parameter's narrowest field."""
        return next(
            f"{one.name}, line {line}"
            for one in self._each
            for line in one.lines[(one.parameters == k) & (one.widths == self.widths[k])]
        )

    def texts(self, values: Array) -> Array:
        """Empty where a value cannot fit."""
        return np.array(written(values, self.widths.clip(max=40).astype(int), self._point), object)

    def filled(self, values: Array) -> list[bytes]:
        texts = self.texts(values)
        for k in np.flatnonzero((texts == "") & np.isfinite(self.widths))[:1]:
            raise MachineryError(
                f"{self.place(k)}: {self._names[k]} = {float(values[k])!r} cannot be written in "
                f"{self.widths[k]:.0f} characters. Widen its field."
            )
        return [one.filled(texts) for one in self._each]


def written(values: Array, widths: Array, point: bool = True) -> list[str]:
    """In plain or exponent form, whichever keeps more digits. All at once, as there may be many."""
    finite = np.isfinite(values)
    values = np.where(finite, values, 0) + 0.0
    power = np.floor(np.log10(np.abs(values) + (values == 0))).astype(int)
    room = widths - (values < 0) - 1  # beside the sign and the point
    plain = np.minimum(room + np.minimum(power, 0), _ALL)
    short = np.minimum(room - 2 - (power < 0) - (abs(power) > 9) - (abs(power) > 99), _ALL)
    is_plain = (plain >= short) & (plain > power) & (power > -_ALL)
    digits = np.where(is_plain, plain, short)
    decimals = np.where(is_plain, plain - power - 1, short - 1).clip(0)
    form = "".join([("%#.*e\n", "%#.*f\n")[one] for one in is_plain.tolist()])
    pairs = zip(decimals.tolist(), values.tolist(), strict=True)
    texts = _compact(form % tuple(chain.from_iterable(pairs))).split("\n")[:-1]
    # Rounding can add a character, and in a narrow field every one counts.
    long = np.fromiter(map(len, texts), int, len(texts)) > widths
    for k in np.flatnonzero(long | (digits < _FEW) | ~finite):
        texts[k] = _nearest(float(values[k]), int(widths[k]), point) if finite[k] else ""
    return texts


def _compact(text: str) -> str:
    return text.replace("e+0", "e").replace("e+", "e").replace("e-0", "e-")


def _nearest(value: float, width: int, point: bool) -> str:
    """Without a point, Fortran would read the last digits as decimals, unless it is told not to."""
    forms = [f"{value:#.{n}{kind}}" for kind in "fe" for n in range(min(width, _ALL))]
    forms += [text.replace("0.", ".", 1) for text in forms if text.lstrip("-")[:2] == "0."]
    forms += [] if point else [f"{value:.0f}", f"{value:.0e}"]
    fitting = [t for t in map(_compact, forms) if len(t) <= width and t.lstrip("-.")[:1].isdigit()]
    best = min(fitting, key=lambda text: abs(float(text) - value), default="")
    return best if best and abs(float(best) - value) <= abs(value) / 3 else ""
