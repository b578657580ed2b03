"""One table of the project file, whose mistakes name the key and the nearest valid spelling."""

import difflib
import math
import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from sktorch._errors import ArgumentError

NUMBER = (int, float)
_WORDS = {
    str: "text in quotes",
    int: "a whole number",
    float: "a number",
    bool: "true or false",
    list: "a list",
    dict: "a table",
}


def parsed(text: str) -> dict[str, Any]:
    """TOML that has been through a word processor or a web page may have other spaces."""
    lines = text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
    while True:
        try:
            return tomllib.loads("\n".join(lines))
        except tomllib.TOMLDecodeError as error:
            place = re.search(r"line (\d+), column (\d+)", str(error))
            row, column = (int(place[k]) - 1 if place else 0 for k in (1, 2))
            head, rest = lines[row][:column], lines[row][column:]
            if re.match("[\u2018\u2019\u201c-\u201e]", rest):
                raise ArgumentError(
                    f'line {row + 1} has curly quotes. Use straight ones: ".'
                ) from None
            if not (odd := re.match("[\u00a0\u2000-\u200b\u202f\u3000]+", rest)):
                raise
            lines[row] = f"{head} {rest[odd.end() :]}"


def nearest(word: str, valid: Iterable[str]) -> str:
    """The end of a message."""
    valid = list(valid)
    near = difflib.get_close_matches(word.lower(), valid, 1, 0.5) or difflib.get_close_matches(
        word, valid, 1
    )
    return f"expected one of {', '.join(valid)}." + (f" Did you mean {near[0]!r}?" if near else "")


class Section:
    def __init__(self, name: str, entries: Any, keys: Iterable[str] | None) -> None:
        """``keys`` are those allowed, or None if they are the user's own names."""
        self.name, self.entries = name, entries
        if not isinstance(entries, dict):
            raise ArgumentError(f"{name}: expected a table, got {entries!r}.")
        if keys is not None:
            self.allow(keys)

    def allow(self, keys: Iterable[str]) -> None:
        keys = list(keys)
        for key in self.entries:
            if key not in keys:
                raise self.error(key, f"unknown key; {nearest(key, keys)}")

    def path(self, key: str) -> str:
        return f"{self.name}.{key}" if self.name else key

    def error(self, key: str, problem: str) -> ArgumentError:
        return ArgumentError(f"{self.path(key)}: {problem}")

    def get(self, key: str, *kinds: type, default: Any = None, required: bool = False) -> Any:
        expected = " or ".join(
            _WORDS[kind] for kind in kinds if kind is not int or float not in kinds
        )
        if key not in self.entries:
            if required:
                raise self.error(key, f"missing; expected {expected}.")
            return default
        if type(self.entries[key]) not in kinds:
            if int in kinds or bool in kinds:
                self.refuse_quoted(key)
            raise self.error(key, f"expected {expected}, got {self.entries[key]!r}.")
        return self.entries[key]

    def present(self, kinds: Mapping[str, Any]) -> dict[str, Any]:
        return {key: self.get(key, *kinds[key]) for key in kinds if key in self.entries}

    def refuse_quoted(self, key: str) -> None:
        value = self.entries[key]
        if isinstance(value, str) and re.fullmatch(r"[-+]?[\d.]+([eE][-+]?\d+)?|true|false", value):
            raise self.error(key, f'"{value}" is in quotes, which makes it text. Remove them.')

    def positive(self, key: str) -> Any:
        value = self.get(key, *NUMBER)
        if value is not None and not 0 < value < math.inf:
            raise self.error(key, f"expected a number above 0, got {value}.")
        return value

    def choice(self, key: str, valid: Iterable[str], default: str | None = None) -> str:
        value = self.get(key, str, default=default, required=default is None)
        if value not in valid:
            raise self.error(key, f"got {value!r}; {nearest(value, valid)}")
        return str(value)

    def section(self, key: str, keys: Iterable[str] | None, required: bool = False) -> "Section":
        return Section(self.path(key), self.get(key, dict, default={}, required=required), keys)

    @contextmanager
    def naming(self, key: str = "") -> Iterator[None]:
        """Put the key before any error of the library's."""
        try:
            yield
        except (ValueError, TypeError) as error:
            raise ArgumentError(f"{self.path(key) if key else self.name}: {error}") from None
