"""Writing files beside their place and moving them there together, so that a failure leaves nothing."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ecgarchive.errors import StorageError, UsageError


class Staging:
    def __init__(self, target: Path, scratch: Path, force: bool) -> None:
        self.target = target
        self.scratch = scratch
        """A folder for temporary files, on the target's own disk."""
        self.files: list[Path] = []
        self._force = force
        (scratch / "new").mkdir()
        (scratch / "old").mkdir()
        self.main = self.add(target.name)
        """Where to write the file that the user named."""

    def add(self, name: str) -> Path:
        """Where to write the file that is to have this name, beside the target."""
        final = self.target.with_name(name)
        if final in self.files:
            raise UsageError(f"The export needs the name {name} for two files. Choose another name.")
        self._check_free(final)
        self.files.append(final)
        return self.scratch / "new" / name

    def publish(self) -> None:
        for final in self.files:
            with (self.scratch / "new" / final.name).open("r+b") as file:
                os.fsync(file.fileno())
        moves: list[tuple[Path, Path]] = []
        for final in self.files:
            self._check_free(final)
            if os.path.lexists(final):
                moves.append((final, self.scratch / "old" / final.name))
        # The old header goes first and the new one comes last, so that neither meets the other's signals.
        moves += [(self.scratch / "new" / final.name, final) for final in reversed(self.files)]
        done = []
        try:
            for source, destination in moves:
                os.replace(source, destination)
                done.append((source, destination))
        except BaseException:
            for source, destination in reversed(done):
                with suppress(OSError):
                    os.replace(destination, source)
            raise

    def _check_free(self, path: Path) -> None:
        if path.exists() and not path.is_file():
            raise UsageError(f"{path} is a folder or a device. Give the name of a file.")
        if os.path.lexists(path) and not self._force:
            raise UsageError(f"{path} exists already. Choose another name, or replace it with --force.")


@contextmanager
def staged(target: Path, force: bool) -> Iterator[Staging]:
    if not target.name or not target.parent.is_dir():
        raise UsageError(f"{target} is no file name in a folder that exists. Create the folder first.")
    try:
        with tempfile.TemporaryDirectory(prefix=".export-", dir=target.parent) as scratch:
            staging = Staging(target, Path(scratch), force)
            yield staging
            staging.publish()
    except OSError as error:
        raise StorageError(f"{target} could not be written: {error.strerror or error}.") from error
