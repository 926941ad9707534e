"""Containers and log in the archive's own folder."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from contextlib import suppress

from ecgarchive.archive.storage.folder import Folder, sync_folder
from ecgarchive.archive.storage.store import LogLine, storage_errors

LOG = "log.jsonl"


class FolderStore:
    def __init__(self, folder: Folder) -> None:
        self._folder = folder
        self._root = folder.path
        self._log = folder.path / LOG

    def write(self, name: str, data: bytes) -> None:
        self._folder.publish(self._root / name, data)

    def read(self, name: str) -> bytes | None:
        with storage_errors(f"read {self._root / name}"), suppress(FileNotFoundError):
            return (self._root / name).read_bytes()
        return None

    def read_range(self, name: str, start: int, stop: int) -> bytearray | None:
        path = f"{self._root}/{name}"
        with (
            storage_errors(f"read {path}"),
            suppress(FileNotFoundError),
            open(path, "rb", buffering=0) as file,
        ):
            data = bytearray(stop - start)
            file.seek(start)
            del data[file.readinto(data) :]
            return data
        return None

    def remove(self, names: Sequence[str]) -> None:
        with storage_errors(f"remove files from {self._root}"):
            paths = [self._root / name for name in names]
            for path in paths:
                path.unlink(missing_ok=True)
            for parent in {path.parent for path in paths if path.parent.is_dir()}:
                sync_folder(parent)

    def names(self, prefix: str) -> Iterator[str]:
        def refuse(error: OSError) -> None:
            # A folder that cannot be listed must not pass for an empty one.
            if not isinstance(error, FileNotFoundError):
                with storage_errors(f"list {error.filename}"):
                    raise error

        for parent, _, files in os.walk(self._root / prefix.rpartition("/")[0], onerror=refuse):
            inside = os.path.relpath(parent, self._root)
            yield from (name for file in files if (name := f"{inside}/{file}").startswith(prefix))

    def log_lines(self, position: int = 0) -> Iterator[LogLine]:
        with storage_errors(f"read {self._log}"), suppress(FileNotFoundError), self._log.open("rb") as file:
            file.seek(position)
            # A last line with no end is what a crash left of an append, and was never acknowledged.
            while (line := file.readline()).endswith(b"\n"):
                yield LogLine(position, position + len(line), line[:-1])
                position += len(line)

    def append_log(self, position: int, text: bytes) -> None:
        with (
            storage_errors(f"write to {self._log}"),
            open(self._folder.open_file(self._log), "r+b", 0) as file,
        ):
            try:
                file.truncate(position)
                file.seek(position)
                rest = text + b"\n"
                while rest:
                    rest = rest[file.write(rest) :]
                os.fsync(file.fileno())
                if position == 0:
                    sync_folder(self._root)
            except OSError:
                # The entry may not be durable, so it must not count.
                file.truncate(position)
                os.fsync(file.fileno())
                raise

    def replace_log(self, lines: Sequence[bytes]) -> None:
        self.write(LOG, b"".join(line + b"\n" for line in lines))
