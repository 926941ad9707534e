"""Writes a picture or page whole, or not at all."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ecgarchive.archive.api import Archive
from ecgarchive.errors import UsageError
from ecgarchive.formats.writers.staging import staged


@contextmanager
def published(archive: Archive, path: Path, force: bool) -> Iterator[Path]:
    """Gives the place to write to; the file gets its name once the block ends well."""
    if path.resolve().is_relative_to(archive.path.resolve()):
        raise UsageError(f"{path} is inside the archive's own folder. Choose a place outside it.")
    with staged(path, force) as staging:
        yield staging.main
