"""Fingerprints of the files that define a model, which stay the same on another machine."""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

from sktorch._problem.problem import Problem

_BLOCK = 1 << 20
_EXECUTABLE = (b"\x7fELF", b"MZ", b"\xcf\xfa\xed\xfe", b"\xca\xfe\xba\xbe")
COMPILED = "compiled "


def fingerprints(problem: Problem, checkpoint: Path) -> dict[str, str]:
    """By the name that the user knows."""
    return _digests(_sources(problem), checkpoint, _digest)


def checksums(problem: Problem, checkpoint: Path | None) -> dict[str, str]:
    """Of the data's files too, and as ``sha256sum`` gives them."""

    def checksum(path: Path) -> str:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()

    return _digests(problem.files | _sources(problem), checkpoint, checksum)


def _sources(problem: Problem) -> dict[str, Path]:
    return problem.sources | getattr(problem.model.forward, "_sources", dict)()


def _digests(
    sources: dict[str, Path], run: Path | None, digest: Callable[[Path], str]
) -> dict[str, str]:
    found = {}
    for name, path in _files(sources):
        # A folder may hold the run itself, with its reports and logs.
        own = run and path.parent.resolve() == run.parent and path.name.startswith(run.stem)
        if not ("/" in name and (own or path.suffix in (".log", ".out", ".err"))):
            with suppress(OSError):
                found[name] = digest(path)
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
