"""Connections to SQLite or PostgreSQL, migrations, and database errors in the package's terms."""

from __future__ import annotations

import os
import sqlite3
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import quote

from sqlalchemy import URL, Connection, Engine, QueuePool, create_engine, event, inspect, make_url, text
from sqlalchemy.exc import ArgumentError, DBAPIError, SQLAlchemyError

from ecgarchive.errors import ArchiveError, DamageError, StorageError, UsageError, VersionError, missing_extra
from ecgarchive.index.schema import REVISION, metadata

_BUSY_SECONDS = 600
_ADVISORY_LOCK = 0x6563_6761_7263_6831
_SIGNS_OF_DAMAGE = ("malformed", "not a database", "no such", "decode to utf-8", "file format", "constraint")
_SECRET_OPTIONS = ("password", "sslpassword")
_MIGRATING = threading.Lock()
REBUILD = "Run `ecgarchive reindex` to rebuild it."


def server_url(url: str) -> URL:
    try:
        parsed = make_url(url)
    except (ArgumentError, ValueError):
        parsed = None
    # An @ past the password means that a piece of the password was taken for the host.
    if (
        parsed is None
        or parsed.get_backend_name() not in ("postgresql", "postgres")
        or "@" in (parsed.host or "")
    ):
        # The URL is not repeated, as it may hold a password.
        raise UsageError("The index URL must look like postgresql://user@host:5432/database.")
    return parsed.set(drivername="postgresql")


def without_password(url: str) -> str:
    parsed = server_url(url).difference_update_query(_SECRET_OPTIONS)
    return parsed._replace(password=None).render_as_string()


def has_password(url: str) -> bool:
    parsed = server_url(url)
    return parsed.password is not None or any(option in parsed.query for option in _SECRET_OPTIONS)


class Database:
    """A SQLite file, given as a path, or a PostgreSQL server, given as a URL."""

    def __init__(self, place: Path | str) -> None:
        self.file = place if isinstance(place, Path) else None
        self._inode: int | None = None
        self._process = os.getpid()
        self.engine = _sqlite_engine(place) if isinstance(place, Path) else _server_engine(place)

    def _refresh(self) -> None:
        """Let go of connections made before a fork, or to a file that `reindex` has since replaced."""
        if self._process != os.getpid():
            self._process = os.getpid()
            self.engine.dispose(close=False)
        if self.file is None:
            return
        try:
            inode = self.file.stat().st_ino
        except FileNotFoundError:
            raise DamageError(f"The index {self.file} is missing. {REBUILD}") from None
        except OSError as error:
            raise StorageError(f"Cannot open the index {self.file}: {error.strerror}.") from error
        if self._inode not in (None, inode):
            self.engine.dispose()
        self._inode = inode

    @contextmanager
    def reading(self, single: bool = False) -> Iterator[Connection]:
        """One consistent view, which a `single` query has anyway. Keep it short: SQLite's writers wait."""
        self._refresh()
        try:
            with self.engine.connect() as connection:
                if self.file and not single:
                    connection.exec_driver_sql("BEGIN")
                yield connection
        except (SQLAlchemyError, sqlite3.Error, UnicodeDecodeError) as error:
            raise _translated(error) from None

    @contextmanager
    def writing(self) -> Iterator[Connection]:
        self._refresh()
        try:
            with self.engine.connect() as connection:
                if self.file:
                    connection.exec_driver_sql("BEGIN IMMEDIATE")
                else:
                    connection.execution_options(isolation_level="READ COMMITTED")
                yield connection
                connection.commit()
        except (SQLAlchemyError, sqlite3.Error, UnicodeDecodeError) as error:
            raise _translated(error) from None

    @contextmanager
    def exclusive(self) -> Iterator[None]:
        """Keeps out writers on other machines. The server lets go when this process dies."""
        if self.file:
            yield
            return
        with self.writing() as connection:
            connection.execute(text("SELECT pg_advisory_xact_lock(:key)"), {"key": _ADVISORY_LOCK})
            yield

    def revision(self) -> str | None:
        """None where there are no tables yet."""
        with self.reading() as connection:
            if not inspect(connection).has_table("alembic_version"):
                return None
            revision = connection.scalar(text("SELECT version_num FROM alembic_version"))
        if revision is not None and revision > REVISION:
            raise VersionError(
                f"The index has schema {revision}, from a newer release; this one knows up to {REVISION}. "
                "Upgrade ecgarchive. Nothing was changed."
            )
        return revision

    def faults(self) -> list[str]:
        """What SQLite finds wrong with its own file. A server looks after its own."""
        if not self.file:
            return []
        with self.reading() as connection:
            found = connection.exec_driver_sql("PRAGMA integrity_check(1)").scalar()
        return [] if found == "ok" else [f"The index is damaged: {' '.join(str(found).split())}. {REBUILD}"]

    def migrate(self) -> None:
        with self.writing() as connection:
            _migrate(connection)

    def close(self) -> None:
        self.engine.dispose()


def _migrate(connection: Connection) -> None:
    from alembic import command
    from alembic.config import Config

    package = Path(__file__).resolve().parents[1]
    # A wheel has the folder inside the package, a checkout beside it.
    folder = next(path for path in (package / "migrations", package.parent / "migrations") if path.is_dir())
    config = Config(attributes={"connection": connection})
    config.set_main_option("script_location", str(folder).replace("%", "%%"))
    # Alembic keeps its context in a global.
    with _MIGRATING:
        command.upgrade(config, "head")


def reset_tables(connection: Connection) -> None:
    """Empty tables of the newest schema, whatever was there."""
    metadata.drop_all(connection)
    connection.execute(text("DROP TABLE IF EXISTS alembic_version"))
    _migrate(connection)


def _sqlite_engine(file: Path) -> Engine:
    def connect() -> sqlite3.Connection:
        # mode=rw never makes an empty index where one was lost, and falls back to read-only.
        address = f"file:{quote(os.fsencode(file))}?mode=rw"
        return sqlite3.connect(
            address, _BUSY_SECONDS, isolation_level=None, check_same_thread=False, uri=True
        )

    engine = create_engine(
        "sqlite://", creator=connect, poolclass=QueuePool, max_overflow=-1, hide_parameters=True
    )

    @event.listens_for(engine, "connect")
    def configure(connection: sqlite3.Connection, _: Any) -> None:
        # The default rollback journal stays: WAL fails on network storage and in a read-only folder.
        connection.execute("PRAGMA secure_delete = ON")
        connection.execute("PRAGMA foreign_keys = ON")

    return engine


def _server_engine(url: str) -> Engine:
    try:
        return create_engine(
            server_url(url).set(drivername="postgresql+psycopg"),
            isolation_level="REPEATABLE READ",
            max_overflow=-1,
            pool_pre_ping=True,
            hide_parameters=True,
            connect_args={"connect_timeout": 15},
        )
    except ImportError:
        raise missing_extra("A PostgreSQL index", "postgres") from None


def _translated(error: Exception) -> ArchiveError:
    cause = error.orig if isinstance(error, DBAPIError) else error
    reason = (str(cause).strip() or type(cause).__name__).splitlines()[0].rstrip(".")
    damaged = any(sign in reason.lower() for sign in _SIGNS_OF_DAMAGE) and "connection" not in reason
    if damaged or isinstance(cause, UnicodeDecodeError) or type(cause).__name__ == "UndefinedTable":
        return DamageError(f"The index is damaged: {reason}. {REBUILD}")
    advice = " Give the password in PGPASSWORD or ~/.pgpass." if "password" in reason else ""
    return StorageError(f"The index cannot be used: {reason}.{advice}")
