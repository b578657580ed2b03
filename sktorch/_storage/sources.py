"""Fingerprints of the files that define a model, which stay the same on another machine."""

import hashlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from sktorch._problem.problem import Problem

_BLOCK = 1 << 20
_EXECUTABLE = (b"\x7fELF", b"MZ", b"\xcf\xfa\xed\xfe", b"\xca\xfe\xba\xbe")
COMPILED = "compiled "


def fingerprints(problem: Problem, checkpoint: Path) -> dict[str, str]:
    """By the name that the user knows."""
    sources = problem.sources | getattr(problem.model.forward, "_sources", dict)()
    found = {}
    for name, path in _files(sources):
        # A folder may hold the run itself, with its reports and logs.
        own = path.parent.resolve() == checkpoint.parent and path.name.startswith(checkpoint.stem)
        if not ("/" in name and (own or path.suffix in (".log", ".out", ".err"))):
            with suppress(OSError):
                found[name] = _digest(path)
    return found


def _files(sources: dict[str, Path]) -> Iterator[tuple[str, Path]]:
    for name, source in sources.items():
        for path in sorted(source.rglob("*")) if source.is_dir() else [source]:
            inner = path.relative_to(source).parts
            if path.is_file() and not any(part.startswith((".", "__pycache__")) for part in inner):
                yield "/".join([name, *inner]), path


def _digest(path: Path) -> str:
    """Of text, whatever its line ends."""
    digest = hashlib.sha256()
    with path.open("rb") as file:
        first = block = file.read(_BLOCK)
        while block:
            digest.update(block if b"\0" in first else block.replace(b"\r", b""))
            block = file.read(_BLOCK)
    return COMPILED * (first.startswith(_EXECUTABLE) and b"\0" in first) + digest.hexdigest()
