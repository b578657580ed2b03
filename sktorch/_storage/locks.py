"""Keeping a second writer out of a file, with SQLite's lock on a small file beside it.

The system releases the lock however its process ends, and readers never wait for it.
"""

import socket
import sqlite3
import zlib
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from sktorch._errors import CheckpointError
from sktorch._storage import database


def _lock_of(path: Path) -> Path:
    return Path(f"{path.resolve()}-lock")


def _this_machine() -> int:
    """A positive number for this machine's name, which fits a field of SQLite's header."""
    return zlib.crc32(socket.gethostname().encode()) % (2**31 - 1) + 1


@contextmanager
def locked(path: Path, holder: str = "sampler") -> Iterator[None]:
    """Hold ``path``, or raise if another ``holder`` does."""
    lock = _lock_of(path)
    try:
        connection = database.connect(lock, "rwc", wait=0.2)
    except sqlite3.Error as error:
        raise database.unwritable(path, error) from error
    with closing(connection):
        try:
            connection.execute("PRAGMA journal_mode = OFF")
            connection.execute("PRAGMA synchronous = OFF")
            connection.execute("BEGIN EXCLUSIVE")
            connection.execute("PRAGMA locking_mode = EXCLUSIVE")  # so that it outlasts the commit
            with suppress(sqlite3.OperationalError):  # a full disk is for the first save to report
                connection.execute(f"PRAGMA user_version = {_this_machine()}")
                connection.execute("COMMIT")
        except sqlite3.Error as error:
            if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
                raise database.unwritable(path, error) from error
            raise CheckpointError(f"{path} is in use by another running {holder}.") from None
        try:
            yield
        finally:
            try:
                lock.unlink()
            except OSError:  # Windows deletes no file that is open
                connection.close()
                with suppress(OSError):
                    lock.unlink()


def is_in_use(path: Path) -> bool | None:
    """Whether a writer holds ``path`` now. None where that cannot be told from this machine."""
    lock = _lock_of(path)
    if not lock.exists():
        return False
    try:
        with closing(database.connect(lock, "ro", wait=0)) as connection:
            machine = connection.execute("PRAGMA user_version").fetchone()[0]
    except sqlite3.Error as error:
        return True if error.sqlite_errorcode == sqlite3.SQLITE_BUSY else None
    # Under NFS's nolock, a lock is seen only on the machine that took it.
    seen_here = database.has_locks(lock.parent) and machine in (0, _this_machine())
    return False if seen_here else None
