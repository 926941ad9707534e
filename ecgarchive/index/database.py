"""Connections to SQLite or PostgreSQL, and database errors in the package's terms."""

from __future__ import annotations

import os
import sqlite3
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import quote

from ecgarchive.errors import ArchiveError, DamageError, StorageError, VersionError
from ecgarchive.index.connection import Connection
from ecgarchive.index.layout import REVISION

if TYPE_CHECKING:
    from sqlalchemy import Engine

_BUSY_SECONDS = 600
_ADVISORY_LOCK = 0x6563_6761_7263_6831
_SIGNS_OF_DAMAGE = ("malformed", "not a database", "no such", "decode to utf-8", "file format", "constraint")
# SQLSTATE: a missing table or column, a broken constraint, corrupt data or a corrupt index.
_STATES_OF_DAMAGE = ("42P01", "42703", "23", "XX001", "XX002")
_SERVER_READS = "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY"
# The log is the commit. What a crash of the server loses is taken from there again.
_SERVER_WRITES = "BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL synchronous_commit = off"
REBUILD = "Run `ecgarchive reindex` to rebuild it."


def has_password(url: str) -> bool:
    from ecgarchive.index import server

    return server.has_password(url)


class Database:
    """A SQLite file, given as a path, or a PostgreSQL server, given as a URL."""

    def __init__(self, place: Path | str) -> None:
        self.file = place if isinstance(place, Path) else None
        self._inode: int | None = None
        self._process = os.getpid()
        self._readers: list[Connection] = []
        """Idle connections to SQLite."""
        self._thread = threading.local()
        if isinstance(place, str):
            from ecgarchive.index.server import server_engine

            self.engine = server_engine(place)

    @cached_property
    def engine(self) -> Engine:
        """For SQLite, only writers need it."""
        from sqlalchemy import QueuePool, create_engine

        return create_engine(
            "sqlite://", creator=self._connect, poolclass=QueuePool, max_overflow=-1, hide_parameters=True
        )

    def _connect(self, to_write: bool = True) -> sqlite3.Connection:
        # mode=rw never makes an empty index where one was lost, and falls back to read-only.
        address = f"file:{quote(os.fsencode(self.file or ''))}?mode=rw"
        driver = sqlite3.connect(
            address, _BUSY_SECONDS, isolation_level=None, check_same_thread=False, uri=True
        )
        if to_write:
            # The rollback journal stays: WAL fails on network storage and in a read-only folder.
            # NORMAL still syncs the journal before the file, which is what keeps the file whole.
            for setting in ("secure_delete = ON", "foreign_keys = ON", "synchronous = NORMAL"):
                driver.execute(f"PRAGMA {setting}")
        return driver

    def _refresh(self) -> None:
        """Let go of connections made before a fork, or to a file that `reindex` has since replaced."""
        if self._process != os.getpid():
            self._process = os.getpid()
            self.close(inherited=True)
        if self.file is None:
            return
        try:
            inode = os.stat(self.file).st_ino
        except FileNotFoundError:
            raise DamageError(f"The index {self.file} is missing. {REBUILD}") from None
        except OSError as error:
            raise StorageError(f"Cannot open the index {self.file}: {error.strerror}.") from error
        if self._inode not in (None, inode):
            self.close()
        self._inode = inode

    def reading(self, single: bool = False) -> AbstractContextManager[Connection]:
        """One consistent view, which a `single` query has anyway. Keep it short: SQLite's writers wait."""
        if self.file:
            return self._reading_file(single)
        return self._pooled(None if single else _SERVER_READS)

    def writing(self) -> AbstractContextManager[Connection]:
        self._require_lock_alive()
        return self._pooled("BEGIN IMMEDIATE" if self.file else _SERVER_WRITES)

    @contextmanager
    def _reading_file(self, single: bool) -> Iterator[Connection]:
        self._refresh()
        # Should the file be replaced meanwhile, the connection goes back to a list that is no longer used.
        idle = self._readers
        try:
            try:
                connection = idle.pop()
            except IndexError:
                connection = Connection(self._connect(to_write=False))
            try:
                if not single:
                    connection.run("BEGIN")
                yield connection
                connection.driver.commit()
            except BaseException:
                connection.driver.close()
                raise
            idle.append(connection)
        except (sqlite3.Error, UnicodeDecodeError) as error:
            raise _translated(error) from None

    @contextmanager
    def _pooled(self, begin: str | None) -> Iterator[Connection]:
        from sqlalchemy.exc import SQLAlchemyError

        self._refresh()
        driver_error = self.engine.dialect.loaded_dbapi.Error
        try:
            with self.engine.connect() as pooled:
                connection = Connection(pooled.connection.driver_connection, pooled)
                try:
                    if begin:
                        connection.driver.execute(begin)
                    yield connection
                    connection.driver.commit()
                except BaseException:
                    # Closing rolls back, and keeps a connection that may be broken out of the pool.
                    pooled.invalidate()
                    raise
        except (SQLAlchemyError, driver_error, UnicodeDecodeError) as error:
            raise _translated(error) from None

    @contextmanager
    def exclusive(self, wait: bool = True) -> Iterator[None]:
        """Keeps out writers on other machines. The server lets go when this process dies."""
        if self.file:
            yield
            return
        done = False
        try:
            # A server's time limits are meant for stray transactions, and this one lasts a whole `reindex`.
            limits = ("idle_in_transaction_session_timeout", "statement_timeout", "lock_timeout")
            with self._pooled("; ".join(["BEGIN", *(f"SET LOCAL {name} = 0" for name in limits)])) as holder:
                if wait:
                    holder.run("SELECT pg_advisory_xact_lock(?)", _ADVISORY_LOCK)
                elif not holder.value("SELECT pg_try_advisory_xact_lock(?)", _ADVISORY_LOCK):
                    raise StorageError("Another machine is writing to the archive.")
                self._thread.holder = holder
                try:
                    yield
                finally:
                    self._thread.holder = None
                done = True
        except StorageError:
            # A connection that drops after the work has only let go of the lock sooner.
            if not done:
                raise

    def _require_lock_alive(self) -> None:
        """The lock goes with its connection, and then another machine may be writing."""
        if holder := getattr(self._thread, "holder", None):
            try:
                holder.run("SELECT 1")
            except self.engine.dialect.loaded_dbapi.Error as error:
                raise _translated(error) from None

    def revision(self) -> str | None:
        """None where there are no tables yet."""
        with self.reading() as connection:
            if self.file:
                present = connection.value("SELECT 1 FROM sqlite_master WHERE name = 'alembic_version'")
            else:
                from ecgarchive.index.server import own_tables

                present = "alembic_version" in own_tables(connection)
            revision = connection.value("SELECT version_num FROM alembic_version") if present else None
        return known_revision(revision)

    def faults(self) -> list[str]:
        """What SQLite finds wrong with its own file. A server looks after its own."""
        if not self.file:
            return []
        with self.reading() as connection:
            found = connection.value("PRAGMA integrity_check(1)")
        return [] if found == "ok" else [f"The index is damaged: {' '.join(str(found).split())}. {REBUILD}"]

    def migrate(self) -> None:
        from ecgarchive.index.migrating import migrate

        with self.writing() as connection:
            migrate(connection)

    def close(self, inherited: bool = False) -> None:
        """Connections to a server that are `inherited` through a fork are still the parent's."""
        idle, self._readers = self._readers, []
        with suppress(IndexError):
            while True:
                idle.pop().driver.close()
        if "engine" in vars(self):
            self.engine.dispose(close=not inherited)


def known_revision(revision: object) -> str | None:
    if not isinstance(revision, str | None):
        raise DamageError(f"The index is damaged: its version is unreadable. {REBUILD}")
    if revision is not None and revision > REVISION:
        raise VersionError(
            f"The index has schema {revision}, from a newer release; this one knows up to {REVISION}. "
            "Upgrade ecgarchive. Nothing was changed."
        )
    return revision


def reset_tables(connection: Connection) -> None:
    """Empty tables of the newest schema, whatever was there."""
    from ecgarchive.index.migrating import reset

    reset(connection)


def _translated(error: Exception) -> ArchiveError:
    cause = getattr(error, "orig", None) or error
    reason = (str(cause).strip() or type(cause).__name__).splitlines()[0].rstrip(".")
    if isinstance(cause, sqlite3.Error):
        damaged = any(sign in reason.lower() for sign in _SIGNS_OF_DAMAGE)
    else:
        damaged = (getattr(cause, "sqlstate", None) or "").startswith(_STATES_OF_DAMAGE)
    if damaged or isinstance(cause, UnicodeDecodeError):
        return DamageError(f"The index is damaged: {reason}. {REBUILD}")
    advice = " Give the password in PGPASSWORD or ~/.pgpass." if "password" in reason else ""
    return StorageError(f"The index cannot be used: {reason}.{advice}")
