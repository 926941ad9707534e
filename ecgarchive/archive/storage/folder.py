"""The archive's folder: its permissions, and the locks through which processes share it.

Locks are `flock`s, which the system drops when a process dies, however it dies.
"""

from __future__ import annotations

import fcntl
import os
import re
import secrets
import stat
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from ecgarchive.archive.storage.store import storage_errors
from ecgarchive.errors import StorageError

LOCK, PENDING = "lock", "pending"
_SCRATCH = ".tmp"
_CLAIM = re.compile(r"([0-9a-f]+-[0-9a-f]+)|([0-9a-f]+)\.(?:tmp|new|new-journal)")


def sync_folder(path: Path) -> None:
    """A file will do as well."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


class Folder:
    def __init__(self, path: Path) -> None:
        self.path = path

    def _conform(self, made: Path | int, mask: int) -> None:
        """Everything in an archive is as private as its folder, whatever the umask."""
        status = self.path.stat()
        # Some network file systems have no modes or owners to set.
        with suppress(OSError):
            os.chmod(made, stat.S_IMODE(status.st_mode) & mask)
            if os.geteuid() == 0 and status.st_uid:
                # Or one command run with sudo would lock the archive's owner out.
                os.chown(made, status.st_uid, status.st_gid)

    def make_folder(self, path: Path) -> None:
        if path == self.path or path.is_dir():
            return
        self.make_folder(path.parent)
        with suppress(FileExistsError):
            path.mkdir(0o700)
            self._conform(path, 0o7777)
        sync_folder(path.parent)

    def open_file(self, path: Path) -> int:
        """For reading and writing, made if need be."""
        while True:
            with suppress(FileNotFoundError):
                return os.open(path, os.O_RDWR)
            try:
                descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o600)
            except FileExistsError:
                if path.is_symlink():
                    raise
                continue
            self._conform(descriptor, 0o666)
            return descriptor

    @contextmanager
    def write_lock(self, wait: bool = True) -> Iterator[None]:
        """Held while the log and the index change. Readers never take it."""
        with storage_errors(f"write to the archive {self.path}"):
            descriptor = self.open_file(self.path / LOCK)
        try:
            with storage_errors(f"lock the archive {self.path}"):
                fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
            yield
        finally:
            _unlock(descriptor)

    @contextmanager
    def claim(self, name: str) -> Iterator[Path]:
        """A locked file that marks work in progress.

        If the caller does not remove it, it counts as abandoned.
        """
        path = self.path / PENDING / name
        with ExitStack() as stack:
            with storage_errors(f"write to the archive {self.path}"):
                self.make_folder(path.parent)
                while True:
                    descriptor = self.open_file(path)
                    stack.callback(_unlock, descriptor)
                    fcntl.flock(descriptor, fcntl.LOCK_EX)
                    # Another process may have taken it for abandoned in the moment before it was locked.
                    if path.exists():
                        break
                if not name.endswith(_SCRATCH):
                    # After a power cut, no published file may be left without its claim.
                    sync_folder(path.parent)
            yield path

    @contextmanager
    def scratch(self) -> Iterator[Path]:
        """An empty file on the archive's file system, to be filled and renamed.

        A crash leaves no lasting trace.
        """
        name = secrets.token_hex(8)
        # The lock is on a second file, because SQLite has its own use for locks on the one it fills.
        with self.claim(name + _SCRATCH) as marker:
            try:
                os.close(self.open_file(marker.with_suffix(".new")))
                yield marker.with_suffix(".new")
            finally:
                with suppress(OSError):
                    _remove_scratch(marker)

    def publish(self, path: Path, data: bytes) -> None:
        """Write beside, read back, fsync, rename, fsync the folder."""
        with storage_errors(f"write {path}"), self.scratch() as draft:
            with draft.open("r+b") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            if draft.read_bytes() != data:
                raise StorageError(
                    f"Cannot write {path}: the storage gave back other bytes than it was given."
                )
            self.make_folder(path.parent)
            os.replace(draft, path)
            sync_folder(path.parent)

    def claims(self) -> list[str]:
        with storage_errors(f"read {self.path / PENDING}"), suppress(FileNotFoundError):
            found = filter(None, map(_CLAIM.fullmatch, os.listdir(self.path / PENDING)))
            return sorted({match[1] or match[2] + _SCRATCH for match in found})
        return []

    def abandoned_claims(self) -> Iterator[str]:
        """Claims whose owner is gone.

        Each is removed once the caller has dealt with it and asks for the next.
        """
        for name in self.claims():
            path = self.path / PENDING / name
            with (
                storage_errors(f"clear {path}"),
                suppress(FileNotFoundError, BlockingIOError),
                # Made if need be: a power cut can keep a draft and lose its marker.
                open(self.open_file(path), "r+b") as file,
            ):
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                if name.endswith(_SCRATCH):
                    _remove_scratch(path)
                else:
                    yield name
                    path.unlink()


def _unlock(descriptor: int) -> None:
    """Closing alone would leave the lock with any child that another thread has forked meanwhile."""
    with suppress(OSError):
        fcntl.flock(descriptor, fcntl.LOCK_UN)
    os.close(descriptor)


def _remove_scratch(marker: Path) -> None:
    for path in (marker.with_suffix(".new-journal"), marker.with_suffix(".new"), marker):
        path.unlink(missing_ok=True)
