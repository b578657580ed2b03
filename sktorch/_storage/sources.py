"""Fingerprints of the files that define a model, which stay the same on another machine."""

import hashlib
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from sktorch._errors import ChangedProblemError, SktorchWarning
from sktorch._own_files import checksum, own_names

_BLOCK = 1 << 20
_EXECUTABLE = (b"\x7fELF", b"MZ", b"\xcf\xfa\xed\xfe", b"\xca\xfe\xba\xbe")
_COMPILED = "compiled "


def sources_of(forward: Any, others: Mapping[str, Path]) -> dict[str, Path]:
    """A program's own files with these ``others``, by the names that the user knows."""
    return dict(others) | getattr(forward, "_sources", dict)()


def fingerprints(sources: Mapping[str, Path], checkpoint: Path) -> dict[str, str]:
    """Of each file, and of each within a folder, whatever its line ends."""
    return _digests(sources, checkpoint, _fingerprint)


def checksums(sources: Mapping[str, Path], checkpoint: Path | None) -> dict[str, str]:
    """Of the same files, but as ``sha256sum`` gives them."""
    return _digests(sources, checkpoint, checksum)


def check_sources(
    saved: Mapping[str, str], now: Mapping[str, str], path: Path, held: str, advice: str = ""
) -> None:
    """Raise if the fingerprints that ``path`` saved with what it ``held`` differ from today's.

    A program may be compiled anew on another machine, so there the repeated call decides.
    """
    for name in sorted(saved.keys() & now.keys()):
        if saved[name] == now[name]:
            continue
        if not now[name].startswith(_COMPILED):
            raise ChangedProblemError(
                f"{path} holds {held} from before {name} was changed.", advice
            )
        warnings.warn(
            f"{name} is not the build with which {path} began. The work goes on if a repeated call "
            "agrees. If the model itself was changed, start afresh.",
            SktorchWarning,
            stacklevel=5,
        )


def _digests(
    sources: Mapping[str, Path], run: Path | None, digest: Callable[[Path], str]
) -> dict[str, str]:
    found = {}
    for name, path in _files(sources):
        # A folder may hold the run itself, with its reports and logs.
        own = run and path.parent.resolve() == run.parent and path.name.startswith(run.stem)
        if not ("/" in name and (own or path.suffix in (".log", ".out", ".err"))):
            with suppress(OSError):
                found[name] = digest(path)
    return found


def _files(sources: Mapping[str, Path]) -> Iterator[tuple[str, Path]]:
    """Each source that is a file; and those in a folder that are neither hidden nor our own."""
    for name, source in sources.items():
        if source.is_file():
            yield name, source
        elif source.is_dir():
            inner = {path.name: path for path in sorted(source.glob("*"))}
            ours = own_names(source, list(inner))
            yield from _files(
                {
                    f"{name}/{part}": path
                    for part, path in inner.items()
                    if not (part in ours or part.startswith((".", "__pycache__")))
                    and not (path.is_symlink() and path.is_dir())
                }
            )


def _fingerprint(path: Path) -> str:
    digest = hashlib.sha256()
    with path.open("rb") as file:
        first = block = file.read(_BLOCK)
        while block:
            digest.update(block if b"\0" in first else block.replace(b"\r", b""))
            block = file.read(_BLOCK)
    return _COMPILED * (first.startswith(_EXECUTABLE) and b"\0" in first) + digest.hexdigest()
