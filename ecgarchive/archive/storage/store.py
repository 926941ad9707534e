"""What the archive needs of the place that keeps its containers and its log."""

from __future__ import annotations

import errno
import hashlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple, Protocol

from ecgarchive.errors import StorageError


class LogLine(NamedTuple):
    position: int
    next_position: int
    text: bytes


class LogConflict(Exception):
    """Another writer took the log's next place first."""


class Store(Protocol):
    """Names are relative, with forward slashes. A missing file reads as None."""

    def write(self, name: str, data: bytes) -> None:
        """Durable on return. After a crash the file is whole or as it was before."""

    def read(self, name: str) -> bytes | None: ...

    def read_range(self, name: str, start: int, stop: int) -> bytearray | None: ...

    def remove(self, names: Sequence[str]) -> None: ...

    def names(self, prefix: str) -> Iterator[str]: ...

    def log_lines(self, position: int = 0) -> Iterator[LogLine]: ...

    def append_log(self, position: int, text: bytes) -> None:
        """Put one line at the log's end, which is at `position`. Durable on return."""

    def replace_log(self, lines: Sequence[bytes]) -> None: ...


FILES = "containers/"


def file_name(claim: str, ending: str) -> str:
    """Claims are random, so names say nothing of patients, and spread evenly over 256 folders."""
    return f"{FILES}{claim[:2]}/{claim}{ending}"


def claim_of(name: str) -> str:
    """The claim under which a file was written: its record's key, a hyphen, and a random part."""
    return "-".join(name.rpartition("/")[2].partition(".")[0].split("-")[:2])


def key_of(name: str) -> str:
    return claim_of(name).partition("-")[0]


def parity_name(name: str) -> str:
    return name + ".parity"


def with_parity(names: Iterable[str]) -> list[str]:
    return [each for name in names for each in (name, parity_name(name))]


def sha256(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


@contextmanager
def storage_errors(doing: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise StorageError(f"Cannot {doing}: {error.strerror or error}.") from error


def is_bad_medium(error: StorageError) -> bool:
    """Whether one file is unreadable, which is damage, rather than the storage as a whole."""
    return getattr(error.__cause__, "errno", None) in (errno.EIO, errno.EBADMSG, errno.EISDIR)


def read_if_possible(store: Store, name: str) -> bytes | None:
    """A file that the disk cannot give is as good as missing."""
    try:
        return store.read(name)
    except StorageError as error:
        if not is_bad_medium(error):
            raise
        return None


def exists(store: Store, name: str) -> bool:
    return store.read_range(name, 0, 1) is not None
