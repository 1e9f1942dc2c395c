"""A SQLite file that may be deleted, damaged, locked or read-only at any moment, and is replaced when it is damaged."""

import errno
import os
import sqlite3
import threading
import time
import weakref
from collections.abc import Callable
from contextlib import suppress
from sqlite3 import Connection
from typing import NamedTuple, TypeVar

from xtrace.store.locks import locked
from xtrace.store.protocol import StoreError

PATIENCE_SECONDS = 2.0
# Once a wait has run out, the holder is probably stopped, and each command of a build must not wait as long again.
_SHORT_PATIENCE_SECONDS = 0.05
_FIRST_POLL_SECONDS, _LONGEST_POLL_SECONDS = 0.0005, 0.01
# A number beyond this is damage, not a format from the future.
_LAST_PLAUSIBLE_VERSION = 9999
_BUSY = {sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED, sqlite3.SQLITE_PROTOCOL}
_NO_DAMAGE = {sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR, sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_PERM}
# Altered bytes can give a column another type, which shows only when Python uses the value.
_FAILURES = (sqlite3.Error, TypeError, UnicodeDecodeError, OverflowError, MemoryError)
# Every value has a checksum and a lost index costs only misses, so nothing waits for the disk.
_SETTINGS = "PRAGMA synchronous = OFF; PRAGMA wal_autocheckpoint = 256; PRAGMA journal_size_limit = 1048576;"

_T = TypeVar("_T")


class _File(NamedTuple):
    inode: int = 0
    size: int = 0
    mtime_ns: int = 0

    @classmethod
    def at(cls, path: str) -> "_File":
        try:
            status = os.stat(path)
        except OSError:
            return cls()
        return cls(status.st_ino, status.st_size, status.st_mtime_ns)


class Database:
    """One SQLite file, on a connection that threads share. `create` makes the tables of a new file."""

    def __init__(self, path: str, version: int, create: Callable[[Connection], None]) -> None:
        self._path = path
        self._version = version
        self._create = create
        self._mutex = threading.Lock()
        self._connection: Connection | None = None
        self._file = self._shared_memory = _File()
        self._read_only_cause: Exception | None = None
        self._patience = PATIENCE_SECONDS
        self._discarded = 0
        _databases.add(self)

    def read(self, query: Callable[[Connection], _T]) -> _T:
        return self._run(lambda: query(self._connect()), self._patience)

    def write(self, change: Callable[[Connection], _T]) -> _T:
        """Make a change in one transaction. It may be tried several times."""
        result = self._run(lambda: self._transact(change), self._patience)
        self._patience = PATIENCE_SECONDS
        return result

    def write_if_free(self, change: Callable[[Connection], object]) -> None:
        """Make a change that is worth neither a wait nor an error."""
        if not self._read_only_cause:
            with suppress(StoreError):
                self._run(lambda: self._transact(change), 0)

    def check(self) -> bool:
        """Examine the whole file's structure. On False it has been replaced by an empty one."""

        def examine(connection: Connection) -> None:
            if connection.execute("PRAGMA integrity_check(1)").fetchall() != [("ok",)]:
                raise sqlite3.DatabaseError("its structure is damaged")

        self.close()
        discarded = self._discarded
        self.read(examine)
        return self._discarded == discarded

    def shrink(self) -> None:
        """Give the space of the write-ahead log back."""
        self.read(lambda connection: connection.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchall())

    def close(self) -> None:
        with self._mutex:
            self._disconnect()

    def _run(self, work: Callable[[], _T], patience: float) -> _T:
        """Do some work on the database, and retry while it is busy.

        Other threads take their turns while this one waits for another process.
        """
        deadline, pause = time.monotonic() + patience, _FIRST_POLL_SECONDS
        while True:
            try:
                with self._mutex:
                    return self._with_repair(work)
            except (OSError, *_FAILURES) as error:
                if _code(error) not in _BUSY or time.monotonic() >= deadline:
                    raise self._give_up(error, waited=patience > 0) from error
            time.sleep(pause)
            pause = min(2 * pause, _LONGEST_POLL_SECONDS)

    def _with_repair(self, work: Callable[[], _T]) -> _T:
        try:
            return work()
        except _FAILURES as error:
            if not self._is_damage(error):
                raise
        self._discard()
        return work()

    def _give_up(self, error: Exception, waited: bool) -> StoreError:
        if _code(error) in _BUSY:
            error = TimeoutError("another process holds its lock")
        if not isinstance(error, TimeoutError):
            self.close()
        elif waited:
            self._patience = _SHORT_PATIENCE_SECONDS
        return StoreError(f"cannot use the store's index {self._path}: {self._describe(error)}")

    def _describe(self, error: Exception) -> str:
        if _code(error) == sqlite3.SQLITE_FULL:
            return os.strerror(errno.ENOSPC)
        # For some of its files, SQLite calls a full disk an I/O error.
        with suppress(OSError):
            if _code(error) == sqlite3.SQLITE_IOERR and not os.statvfs(os.path.dirname(self._path)).f_bavail:
                return os.strerror(errno.ENOSPC)
        return str(getattr(error, "strerror", None) or error)

    def _transact(self, change: Callable[[Connection], _T]) -> _T:
        if self._read_only_cause:
            self._disconnect()
        connection = self._connect()
        if self._read_only_cause:
            raise self._read_only_cause
        with connection:
            connection.execute("BEGIN IMMEDIATE")
            return change(connection)

    def _connect(self) -> Connection:
        if self._connection and self._is_current():
            return self._connection
        self._disconnect()
        try:
            self._read_only_cause = None
            return self._open_for_writing()
        except (OSError, sqlite3.Error) as error:
            if not os.path.exists(self._path) or not (isinstance(error, OSError) or _code(error) in _NO_DAMAGE):
                self._disconnect()
                raise
            return self._open_for_reading(error)

    def _is_current(self) -> bool:
        file, shared_memory = _File.at(self._path), _File.at(self._path + "-shm")
        if self._read_only_cause:
            return (file, shared_memory) == (self._file, self._shared_memory)
        if (file.inode, shared_memory.inode) != (self._file.inode, self._shared_memory.inode):
            return False
        if not file.size or shared_memory.size < self._shared_memory.size:
            return False
        self._shared_memory = shared_memory
        return True

    def _open_for_writing(self) -> Connection:
        os.makedirs(os.path.dirname(self._path), mode=0o700, exist_ok=True)
        with locked(self._path + ".lock", self._patience):
            if not _File.at(self._path).size:
                self._remove_files()
            try:
                connection = self._open(self._path)
                if not self._check_version(connection):
                    self._initialise(connection)
                connection.executescript(_SETTINGS)
            finally:
                self._note_files()
        return connection

    def _open_for_reading(self, cause: Exception) -> Connection:
        from urllib.parse import quote

        self._read_only_cause = cause
        self._disconnect()
        self._note_files()
        # Without a log there is no writer, and SQLite must be told not to make one.
        mode = "mode=ro" if _File.at(self._path + "-wal").size else "immutable=1"
        connection = self._open(f"file:{quote(os.fsencode(self._path))}?{mode}")
        if not self._check_version(connection):
            self._disconnect()
            raise cause
        return connection

    def _open(self, name: str) -> Connection:
        self._connection = sqlite3.connect(name, timeout=0, isolation_level=None, check_same_thread=False, uri=True)
        return self._connection

    def _note_files(self) -> None:
        self._file, self._shared_memory = _File.at(self._path), _File.at(self._path + "-shm")

    def _check_version(self, connection: Connection) -> int:
        version: int = connection.execute("PRAGMA user_version").fetchall()[0][0]
        if self._version < version <= _LAST_PLAUSIBLE_VERSION:
            self._disconnect()
            raise StoreError(
                f"the store {os.path.dirname(self._path)} has format {version}, from a newer xtrace; this one knows "
                f"format {self._version}: upgrade it, or set XTRACE_DIR to another folder"
            )
        if version not in (0, self._version):
            raise sqlite3.DatabaseError("its version is damaged")
        return version

    def _initialise(self, connection: Connection) -> None:
        connection.executescript(_SETTINGS + "PRAGMA auto_vacuum = FULL; PRAGMA journal_mode = WAL;")
        with connection:
            connection.execute("BEGIN IMMEDIATE")
            self._create(connection)
            connection.execute(f"PRAGMA user_version = {self._version}")

    def _is_damage(self, error: Exception) -> bool:
        if self._read_only_cause or _code(error) in _NO_DAMAGE | _BUSY:
            return False
        # One byte of the header can make SQLite take a file for read-only.
        files = [path for path in self._paths() if os.path.exists(path)]
        return _code(error) != sqlite3.SQLITE_READONLY or all(os.access(path, os.W_OK) for path in files)

    def _discard(self) -> None:
        with locked(self._path + ".lock", self._patience):
            # Another process may have replaced it already.
            if _File.at(self._path).inode == self._file.inode:
                self._remove_files()
        self._discarded += 1
        self._disconnect()

    def _paths(self) -> list[str]:
        return [self._path + suffix for suffix in ("", "-wal", "-shm", "-journal")]

    def _remove_files(self) -> None:
        for path in self._paths():
            with suppress(FileNotFoundError):
                os.unlink(path)

    def _disconnect(self) -> None:
        if not self._connection:
            return
        shared_memory = _File.at(self._path + "-shm")
        if shared_memory.inode == self._shared_memory.inode and shared_memory.size < self._shared_memory.size:
            # SQLite has this file mapped, and would get SIGBUS beyond its end.
            with suppress(OSError):
                os.truncate(self._path + "-shm", self._shared_memory.size)
        self._connection.close()
        self._connection = None


def _code(error: Exception) -> int:
    return getattr(error, "sqlite_errorcode", 0) & 0xFF


_databases: "weakref.WeakSet[Database]" = weakref.WeakSet()
_held_for_fork: list[Database] = []


def _close_before_fork() -> None:
    """Close all databases before a fork. A connection that is carried into a child breaks SQLite's locking there."""
    for database in sorted(_databases, key=id):
        database._mutex.acquire()
        database._disconnect()
        _held_for_fork.append(database)


def _release_after_fork() -> None:
    for database in [_held_for_fork.pop() for _ in range(len(_held_for_fork))]:
        database._mutex.release()


os.register_at_fork(before=_close_before_fork, after_in_parent=_release_after_fork, after_in_child=_release_after_fork)
