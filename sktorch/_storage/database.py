"""Named documents in one SQLite file, with checksums and a format version.

The file is in rollback-journal mode, since cluster file systems cannot do WAL. A write is one
transaction, so a kill or a full disk leaves the file as it was before. Reading never writes:
on another node a reader may not see the writer's locks, and would undo its work.
"""

import shutil
import sqlite3
import sys
import tempfile
import time
import uuid
from collections import defaultdict
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path, PurePath
from typing import Any

from sktorch._errors import CheckpointError
from sktorch._own_files import APPLICATION_ID
from sktorch._storage import schema, version1, version2, version3
from sktorch._storage.codec import Encoder, array_bytes, decode, digest

FORMAT_VERSION = 4
_RECORDS: dict[int, Any] = {
    1: version1.RECORDS,
    2: version2.RECORDS,
    3: version3.RECORDS,
    4: schema.RECORDS,
}
_PIECE = 2**26  # bytes; SQLite limits the size of one value
_WAIT = 120.0  # seconds, for a reader or writer to finish
_TRIES, _PAUSE = 50, 0.1  # at reading a file that keeps changing; seconds between them
_SCHEMA = (
    f"PRAGMA application_id = {APPLICATION_ID}",
    f"PRAGMA user_version = {FORMAT_VERSION}",
    "CREATE TABLE documents (name TEXT PRIMARY KEY, json TEXT NOT NULL, digest TEXT NOT NULL)",
    "CREATE TABLE arrays (document TEXT, digest TEXT, piece INTEGER, npy BLOB NOT NULL,"
    " PRIMARY KEY (document, digest, piece))",
)


@cache
def has_locks(folder: Path) -> bool:
    """Lustre without ``flock``, and some NFS and FUSE mounts, have none."""
    if sys.platform == "win32":
        return True
    import fcntl

    with suppress(OSError), tempfile.TemporaryFile(dir=folder) as probe:
        try:
            fcntl.lockf(probe, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return False
    return True


def _journal(path: Path) -> Path:
    return path.with_name(f"{path.name}-journal")


def _lock_trouble(path: Path, error: BaseException) -> CheckpointError | None:
    name = getattr(error, "sqlite_errorname", "")
    if not ("LOCK" in name or name in ("SQLITE_BUSY", "SQLITE_PROTOCOL")):
        return None
    return CheckpointError(
        f"{path} cannot be locked ({error}): another process holds it, or its file system's locks "
        "do not work. It is intact. Keep it on a local disk, or mount this one with locks."
    )


def uri_of(path: PurePath) -> str:
    """An absolute path as SQLite takes it. A Windows share's server must not be the authority."""
    uri = path.as_uri()
    return uri if uri.startswith("file:///") else uri.replace("file://", "file:////", 1)


def connect(path: Path, mode: str, wait: float = _WAIT) -> sqlite3.Connection:
    uri = f"{uri_of(path.absolute())}?mode={mode}" + "&nolock=1" * (not has_locks(path.parent))
    return sqlite3.connect(uri, uri=True, timeout=wait, isolation_level=None)


def _version(connection: sqlite3.Connection, path: Path) -> int:
    """0 for an empty database. Anything but that or a file that we can read is an error."""
    application = connection.execute("PRAGMA application_id").fetchone()[0]
    if not application and not connection.execute("SELECT 1 FROM sqlite_master").fetchone():
        return 0
    if application != APPLICATION_ID:
        raise CheckpointError(f"{path} is a database, but not one written by sktorch.")
    version = connection.execute("PRAGMA user_version").fetchone()[0]
    if version not in _RECORDS:
        raise CheckpointError(
            f"{path} has format version {version}, and this sktorch reads versions up to "
            f"{FORMAT_VERSION}. If it was written by a newer sktorch, upgrade."
        )
    return int(version)


@dataclass(frozen=True, eq=False)
class _Contents:
    """A file's rows, verified but not yet decoded."""

    version: int
    texts: dict[str, str]  #: each document's JSON, by its name
    arrays: dict[str, bytes]  #: by digest

    def documents(self) -> dict[str, Any]:
        return {
            name: decode(text, self.arrays, _RECORDS[self.version])
            for name, text in self.texts.items()
        }


def read(path: Path) -> dict[str, Any]:
    """All documents by name, as of one moment."""
    try:
        for _ in range(_TRIES):
            if (contents := _undisturbed(path)) is not None:
                return contents.documents()
            time.sleep(_PAUSE)
    except (sqlite3.Error, OSError, KeyError, TypeError, ValueError) as error:
        raise _lock_trouble(path, error) or CheckpointError(
            f"{path} cannot be read: it is damaged, or not an sktorch file ({error}). "
            "It was left as it is."
        ) from error
    raise CheckpointError(
        f"{path} changed each time that it was read, as its run is saving. Try again, or read it "
        "on the machine where it runs."
    )


def _stamp(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_mtime_ns, status.st_size


def _undisturbed(path: Path) -> _Contents | None:
    """The contents, or None if a writer whose locks are not seen here changed them meanwhile."""
    stamp = _stamp(path)
    if stamp[1] == 1:  # SQLite takes this for an empty database
        raise ValueError("it is too short")
    if stamp[1] == 0:  # SQLite would delete its journal
        return _Contents(0, {}, {})
    try:
        with closing(connect(path, "ro")) as connection:
            is_whole = _holds_shared_lock(connection)
            if _stamp(path) != stamp:
                return None
            contents = (
                _checked_contents(connection, path) if is_whole else _contents_of_a_copy(path)
            )
            return contents if _stamp(path) == stamp else None
    except (sqlite3.Error, ValueError):
        if _stamp(path) == stamp:
            raise
        return None


def _holds_shared_lock(connection: sqlite3.Connection) -> bool:
    """Begin to read. False if an unfinished write would first have to be undone."""
    try:
        connection.execute("BEGIN")
        connection.execute("PRAGMA schema_version")
    except sqlite3.Error as error:
        if error.sqlite_errorname != "SQLITE_READONLY_ROLLBACK":
            raise
        return False
    return True


def _contents_of_a_copy(path: Path) -> _Contents:
    """As they were before an unfinished write, which may be a killed run's or a live one's."""
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "copy.db")
        shutil.copyfile(path, copy)
        with suppress(FileNotFoundError):  # second, so that it covers every page that was changed
            shutil.copyfile(_journal(path), _journal(copy))
        with closing(connect(copy, "rw")) as connection:
            return _checked_contents(connection, path)


def _checked_contents(connection: sqlite3.Connection, path: Path) -> _Contents:
    if not (version := _version(connection, path)):
        return _Contents(0, {}, {})
    if (report := connection.execute("PRAGMA quick_check").fetchone()[0]) != "ok":
        raise ValueError(report)
    return _contents(connection, version)


def _contents(connection: sqlite3.Connection, version: int) -> _Contents:
    documents = connection.execute("SELECT name, json, digest FROM documents").fetchall()
    pieces = defaultdict(list)
    query = "SELECT document, digest, npy FROM arrays ORDER BY document, digest, piece"
    for document, key, npy in connection.execute(query):
        pieces[document, key].append(npy)
    arrays = {key: _verified(b"".join(parts), key) for (_, key), parts in pieces.items()}
    if not documents:
        raise ValueError("it holds nothing")
    for name, text, checksum in documents:
        _verified(f"{name}{text}".encode(), checksum)
    return _Contents(version, {name: text for name, text, _ in documents}, arrays)


def _verified(content: bytes, checksum: str) -> bytes:
    if digest(content) != checksum:
        raise ValueError("a checksum does not match")
    return content


class Transaction:
    def __init__(self, connection: sqlite3.Connection) -> None:
        self._execute = connection.execute

    def get(self, name: str) -> Any:
        """A document without arrays, or None."""
        row = self._execute("SELECT json FROM documents WHERE name = ?", (name,)).fetchone()
        return row and decode(row[0], {})

    def put(self, name: str, value: Any, encoder: Encoder | None = None) -> None:
        """Replace a document, writing only the arrays that it did not already hold."""
        text, arrays = (encoder or Encoder()).encode(value)
        row = name, text, digest(f"{name}{text}".encode())
        self._execute("INSERT OR REPLACE INTO documents VALUES (?, ?, ?)", row)
        held = {
            k for (k,) in self._execute("SELECT digest FROM arrays WHERE document = ?", (name,))
        }
        for key in held - set(arrays):
            self._execute("DELETE FROM arrays WHERE document = ? AND digest = ?", (name, key))
        for key in set(arrays) - held:
            content = memoryview(array_bytes(arrays[key]))
            for piece, start in enumerate(range(0, len(content), _PIECE)):
                values = name, key, piece, content[start : start + _PIECE]
                self._execute("INSERT INTO arrays VALUES (?, ?, ?, ?)", values)

    def drop(self, prefix: str) -> None:
        self._execute("DELETE FROM documents WHERE name GLOB ?", (f"{prefix}*",))
        self._execute("DELETE FROM arrays WHERE document GLOB ?", (f"{prefix}*",))


@contextmanager
def writing(path: Path) -> Iterator[Transaction]:
    try:
        with closing(connect(path, "rwc")) as connection:  # closing rolls back what is left open
            # Only a new file takes it. A round's short arrays would leave larger pages half empty.
            connection.execute("PRAGMA page_size = 1024")
            connection.execute("PRAGMA secure_delete = OFF")
            connection.execute("BEGIN IMMEDIATE")
            version = _version(connection, path)
            for statement in () if version else _SCHEMA:
                connection.execute(statement)
            transaction = Transaction(connection)
            if 0 < version < FORMAT_VERSION:  # a file holds one format, so all of it is rewritten
                for name, document in _contents(connection, version).documents().items():
                    transaction.put(name, document)
                connection.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
            yield transaction
            connection.execute("COMMIT")
    except (sqlite3.Error, OSError) as error:
        raise unwritable(path, error) from error


@contextmanager
def replacing(path: Path) -> Iterator[Transaction]:
    """Write a new file, which appears whole or not at all."""
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with writing(draft) as transaction:
            yield transaction
        _journal(path).unlink(missing_ok=True)  # it would "undo" a write to the file before
        draft.replace(path)
    except (CheckpointError, OSError) as error:
        raise unwritable(path, error.__cause__ or error) from error
    finally:
        with suppress(OSError):
            draft.unlink()


def unwritable(path: Path, error: BaseException) -> CheckpointError:
    return _lock_trouble(path, error) or CheckpointError(
        f"{path} cannot be written ({error}). Check that its folder exists, is writable and has "
        "room. Whatever it last held is intact."
    )
