"""Wraps each call by which a process changes storage, so that a fault can strike at any one of them.

The wrappers are never taken off, so install them only in a child.
"""

import builtins
import errno
import fcntl
import io
import os
import resource
import signal
import sqlite3
from collections.abc import Callable
from functools import partial
from typing import Any

KILL, FULL, FAIL = "kill", "full disk", "failed call"
_NEED_SPACE = ("create", "mkdir", "write", "rest of write", "fsync")
_MID_COMMIT_BYTES = 60_000
"""Under this limit on a file's size, the system kills SQLite with its journal or its index half written."""


class Injector:
    """At step `at`: SIGKILL; or no more space from then on; or an I/O error for that call alone."""

    def __init__(self, fault: str | None = None, at: int = -1) -> None:
        self.fault, self.at = fault, at
        self.steps: list[tuple[str, str]] = []
        """Each call, and the file or SQL that it is about."""

    def step(self, call: str, subject: object) -> None:
        if isinstance(subject, int) and os.path.islink(link := f"/proc/self/fd/{subject}"):
            subject = os.readlink(link)
        number = len(self.steps)
        self.steps.append((call, str(subject)))
        if self.fault == FULL and number >= self.at:
            # SQLite's own writes cannot be wrapped, but they really fail under this.
            _limit_files(0, signal.SIG_IGN)
            if call in _NEED_SPACE:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        elif number != self.at:
            return
        elif self.fault == KILL and call == "SQL mid-commit":
            _limit_files(_MID_COMMIT_BYTES, signal.SIG_DFL)
        elif self.fault == KILL:
            os.kill(os.getpid(), signal.SIGKILL)
        elif call.startswith("SQL"):
            raise sqlite3.OperationalError("disk I/O error")
        else:
            raise OSError(errno.EIO, os.strerror(errno.EIO))

    def install(self) -> "Injector":
        for name in ("fsync", "replace", "unlink", "mkdir", "chmod"):
            setattr(os, name, self._wrapped(name, getattr(os, name)))
        os.open = self._wrapped("create", os.open, lambda _, flags, *rest: flags & os.O_CREAT)
        fcntl.flock = self._wrapped("lock", fcntl.flock, lambda _, how: how != fcntl.LOCK_UN)
        real_open = io.open

        def open_file(file: Any, mode: str = "r", *rest: Any, **options: Any) -> Any:
            opened = real_open(file, mode, *rest, **options)
            return _File(opened, self) if mode == "r+b" else opened

        builtins.open = io.open = open_file
        sqlite3.connect = partial(sqlite3.connect, factory=_connection_class(self))
        return self

    def _wrapped(
        self, call: str, real: Callable[..., Any], counts: Callable[..., Any] = lambda *_: True
    ) -> Any:
        def wrapper(*arguments: Any, **options: Any) -> Any:
            if counts(*arguments):
                self.step(call, arguments[call == "replace"])
            return real(*arguments, **options)

        return wrapper


class _File:
    """Writes in two halves, so that a fault can tear a write."""

    def __init__(self, file: Any, injector: Injector) -> None:
        self._file, self._injector = file, injector

    def __getattr__(self, name: str) -> Any:
        return getattr(self._file, name)

    def __enter__(self) -> "_File":
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def write(self, data: bytes) -> int:
        half = len(data) // 2
        for call, piece in (("write", data[:half]), ("rest of write", data[half:])):
            self._injector.step(call, self._file.fileno())
            self._file.write(piece)
            self._file.flush()
        return len(data)


def _connection_class(injector: Injector) -> type[sqlite3.Connection]:
    def before(statement: str) -> None:
        if statement.startswith(("INSERT", "UPDATE", "DELETE", "BEGIN IMMEDIATE", "VACUUM")):
            injector.step("SQL", statement[:24])

    class Cursor(sqlite3.Cursor):
        def execute(self, statement: str, *values: Any) -> Any:
            before(statement)
            return super().execute(statement, *values)

        def executemany(self, statement: str, values: Any) -> Any:
            before(statement)
            return super().executemany(statement, values)

    class Connection(sqlite3.Connection):
        committed_changes = 0

        def cursor(self) -> Any:
            return super().cursor(Cursor)

        def execute(self, statement: str, *values: Any) -> Any:
            return self.cursor().execute(statement, *values)

        def commit(self) -> None:
            if self.total_changes != self.committed_changes:
                injector.step("SQL commit", "")
                injector.step("SQL mid-commit", "")
            super().commit()
            self.committed_changes = self.total_changes

    return Connection


def _limit_files(size: int, on_excess: signal.Handlers) -> None:
    signal.signal(signal.SIGXFSZ, on_excess)
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))
