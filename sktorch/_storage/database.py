"""Named documents in one SQLite file, with checksums and a format version.

The file is in rollback-journal mode, since cluster file systems cannot do WAL. A write is one
transaction, so a kill or a full disk leaves the file as it was before.
"""

import shutil
import sqlite3
import sys
import tempfile
import uuid
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

from sktorch._errors import CheckpointError
from sktorch._storage import schema, version1, version2
from sktorch._storage.codec import Encoder, array_bytes, decode, digest

FORMAT_VERSION = 3
_RECORDS: dict[int, Any] = {1: version1.RECORDS, 2: version2.RECORDS, 3: schema.RECORDS}
_APPLICATION_ID = 0x736B7463  # "sktc"
_PIECE = 2**26  # bytes; SQLite limits the size of one value
_WAIT = 120.0  # seconds, for a reader or writer to finish
_SCHEMA = (
    f"PRAGMA application_id = {_APPLICATION_ID}",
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


@contextmanager
def _reading(path: Path) -> Iterator[sqlite3.Connection]:
    """Without locks, a reader would undo a live writer's work, so it reads a copy."""
    with ExitStack() as stack:
        if not has_locks(path.parent):
            copy = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "copy.db"
            shutil.copyfile(path, copy)
            with suppress(FileNotFoundError):
                shutil.copyfile(_journal(path), _journal(copy))
            path = copy
        yield stack.enter_context(closing(connect(path, "rw")))  # "rw" can undo a cut-off write


def _lock_trouble(path: Path, error: BaseException) -> CheckpointError | None:
    name = getattr(error, "sqlite_errorname", "")
    if not ("LOCK" in name or name in ("SQLITE_BUSY", "SQLITE_PROTOCOL")):
        return None
    return CheckpointError(
        f"{path} cannot be locked ({error}): another process holds it, or its file system's locks "
        "do not work. It is intact. Keep it on a local disk, or mount this one with locks."
    )


def connect(path: Path, mode: str, wait: float = _WAIT) -> sqlite3.Connection:
    uri = f"{path.absolute().as_uri()}?mode={mode}" + "&nolock=1" * (not has_locks(path.parent))
    return sqlite3.connect(uri, uri=True, timeout=wait, isolation_level=None)


def _version(connection: sqlite3.Connection, path: Path) -> int:
    """0 for an empty database. Anything but that or a file that we can read is an error."""
    application = connection.execute("PRAGMA application_id").fetchone()[0]
    if not application and not connection.execute("SELECT 1 FROM sqlite_master").fetchone():
        return 0
    if application != _APPLICATION_ID:
        raise CheckpointError(f"{path} is a database, but not one written by sktorch.")
    version = connection.execute("PRAGMA user_version").fetchone()[0]
    if version not in _RECORDS:
        raise CheckpointError(
            f"{path} has format version {version}, and this sktorch reads versions up to "
            f"{FORMAT_VERSION}. If it was written by a newer sktorch, upgrade."
        )
    return int(version)


def read(path: Path) -> dict[str, Any]:
    """All documents by name, as of one moment."""
    try:
        with _reading(path) as connection:
            connection.execute("BEGIN")
            if not (version := _version(connection, path)):
                if path.stat().st_size == 1:  # SQLite takes this for an empty database
                    raise ValueError("it is too short")
                return {}
            if (report := connection.execute("PRAGMA quick_check").fetchone()[0]) != "ok":
                raise ValueError(report)
            return _documents(connection, version)
    except (sqlite3.Error, OSError, KeyError, TypeError, ValueError) as error:
        raise _lock_trouble(path, error) or CheckpointError(
            f"{path} cannot be read: it is damaged, or not an sktorch file ({error}). "
            "It was left as it is."
        ) from error


def _documents(connection: sqlite3.Connection, version: int) -> dict[str, Any]:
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
    return {name: decode(text, arrays, _RECORDS[version]) for name, text, _ in documents}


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
                for name, document in _documents(connection, version).items():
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
