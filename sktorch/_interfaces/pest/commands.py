"""A control file's command, which is a line for a shell, often as written for Windows."""

import os
import re
import shlex
import shutil
import sys
from pathlib import Path

from sktorch._errors import MachineryError
from sktorch._interfaces.pest.files import located
from sktorch._interfaces.pest.sections import Line

_WORD = re.compile(r'"[^"]*"|\'[^\']*\'|[^\s<>|&;"\']+')
_SHELL = ("cd", "export", "exec", "exit", "ulimit", "umask", "set", ".", "for", "if", "command")
_ADVICE = "Change that line, or give command in a project file or to from_pest."


def files_named(command: Line, folder: Path) -> list[Path]:
    """The program and its script, but nothing that it writes to."""
    words = _WORD.findall(_quoted_by_word(command.text, folder).partition(">")[0])[:2]
    paths = (located(folder, word.strip("\"'")) for word in words)
    return [path for path in paths if os.path.isfile(path)]


def arguments(command: Line, copy: Path, original: Path) -> list[str] | str:
    """To run it in a copy of the ``original`` folder. Its own words are all that the shell gets."""
    text = _with_outer_files(_quoted_by_word(command.text, original), original)
    if os.name == "nt":
        return for_cmd(text, copy)
    first = _WORD.match(text)
    if first is None or first[0] in _SHELL or first[0][0] in "({$~" or "=" in first[0]:
        return ["/bin/sh", "-c", text]
    program = _program(first[0].strip("\"'"), command, copy)
    rest = _WORD.sub(lambda word: _as_found(word[0], copy), text[first.end() :])
    return ["/bin/sh", "-c", shlex.quote(program) + rest]


def for_cmd(text: str, copy: Path) -> str:
    """One line for Windows. In a list, its quotes would get escapes that cmd.exe does not know."""
    if first := _WORD.match(text):
        name = first[0].strip("\"'")
        is_there = shutil.which(name) or os.path.isfile(located(copy, f"{name}.exe"))
        if name.lower() in ("python", "python3") and not is_there:
            name = sys.executable
        if name != first[0] or "/" in name:  # cmd.exe would take a slash for a switch
            name = name.replace("/", "\\")
            text = f'"{name}"{text[first.end() :]}'
    return f'cmd /d /s /c "{text}"'


def _quoted_by_word(text: str, folder: Path) -> str:
    """With quotes about a program's name that has spaces, and none about a whole command."""
    is_quoted = bool(_WORD.fullmatch(text)) and text[0] in "\"'"
    bare = text[1:-1].strip() if is_quoted else text
    names = (bare, f"{bare}.exe", re.sub(r"(?i)\.exe$", "", bare))
    if " " in bare and any(os.path.isfile(located(folder, name)) for name in names):
        return f'"{bare}"'
    is_path = re.fullmatch(r"(?i)([a-z]:|\\\\)[^:<>|&]*\.(exe|bat|cmd)", bare)
    return text if is_path else bare


def _with_outer_files(text: str, original: Path) -> str:
    """With the full path for a file such as ``../bin/model``, which a worker's copy lacks."""

    def in_full(word: re.Match[str]) -> str:
        name = word[0].strip("\"'")
        is_written = text[: word.start()].rstrip().endswith(">")
        if is_written or not re.match(r"(\.[/\\])?\.\.[/\\]", name):
            return word[0]
        # For x.exe, a native x will do; and Windows adds the ending itself.
        names = (name, f"{name}.exe") if os.name == "nt" else (name.removesuffix(".exe"), name)
        paths = (located(original, one) for one in names)
        if not (path := next(filter(os.path.isfile, paths), None)):
            return word[0]
        return f'"{path}"' if os.name == "nt" else shlex.quote(str(path))

    return text if re.search(r"(^|[\s;&])cd\s", text) else _WORD.sub(in_full, text)


def _as_found(word: str, copy: Path) -> str:
    """A path as Windows would take it. Any other word stays as it is."""
    bare = word.strip('"')
    path = located(copy, bare)
    found = os.path.isfile(path) or (
        "\\" in bare and path.parent != copy and os.path.isdir(path.parent)
    )
    if not found or os.path.lexists(copy / bare) or not path.is_relative_to(copy):
        return word
    return shlex.quote(str(path.relative_to(copy)))


def _program(name: str, command: Line, copy: Path) -> str:
    """In the folder or on the PATH. For x.exe, a native x will do."""
    foreign = name.lower().endswith((".exe", ".bat", ".cmd"))
    for one in dict.fromkeys([name, re.sub(r"(?i)\.exe$", "", name)]):
        if os.path.isfile(path := located(copy, one)):
            with path.open("rb") as file:
                head = file.read(4096)
            batch = one.lower().endswith((".bat", ".cmd")) and not head.startswith(b"#!")
            if head.startswith(b"MZ") or (
                batch and (b"\r" in head or not os.access(path, os.X_OK))
            ):
                foreign = True
                continue
            if path.is_relative_to(copy) and ".." not in path.parts:
                path.chmod(path.stat().st_mode | 0o100)  # Windows and zip files lose that
                if head.startswith(b"#!") and b"\r\n" in head and b"\0" not in head:
                    path.write_bytes(path.read_bytes().replace(b"\r\n", b"\n"))
            return str(path)
        bare = re.split(r"[\\/]", one)[-1] if foreign else one
        if found := shutil.which(bare) or shutil.which(bare.lower()):
            return found
        if bare.lower() in ("python", "python3"):
            return sys.executable
    cause = (
        "is for Windows, and cannot run here"
        if foreign
        else "is neither in the folder nor on the PATH"
    )
    raise MachineryError(f"{command.where}: {name} {cause}. {_ADVICE}")
