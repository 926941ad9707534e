"""Ingests or recompresses many at once. One failure does not stop the rest."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from ecgarchive.archive.catalog.record import Record
from ecgarchive.archive.ingest import ingest
from ecgarchive.archive.repository import Repository
from ecgarchive.archive.request import IngestRequest
from ecgarchive.archive.workers import Workers
from ecgarchive.errors import ArchiveError, SourceError
from ecgarchive.formats import discover


@dataclass(frozen=True)
class Outcome:
    """What became of one file, or of one record."""

    subject: str
    record: Record | None = None
    error: ArchiveError | None = None
    ignored: str | None = None
    """Why a file in a folder is no recording."""

    @classmethod
    def of(cls, subject: str, result: Record | ArchiveError) -> Outcome:
        return cls(subject, error=result) if isinstance(result, ArchiveError) else cls(subject, result)

    @property
    def status(self) -> str:
        if self.record is not None:
            return "skipped" if self.record.skipped else "stored"
        return "failed" if self.error else "ignored"

    def to_json(self) -> dict[str, Any]:
        return {
            "subject": self.subject,
            "status": self.status,
            "record": self.record and self.record.to_json(),
            "warnings": list(self.record.warnings) if self.record else [],
            "reason": str(self.error) if self.error else self.ignored,
        }


def _ingest_file(
    request: IngestRequest, progress: Callable[[float], None] | None, repository: Repository, path: Path
) -> Record:
    try:
        return ingest(repository, path, request, progress)
    except MemoryError:
        raise SourceError(f"{path} needs more memory than there is.") from None


def ingest_all(
    repository: Repository,
    paths: Iterable[str | os.PathLike[str]],
    request: IngestRequest,
    workers: Workers,
    progress: Callable[[float], None] | None = None,
) -> Iterator[Outcome]:
    if request.append_to is not None:
        # Each file continues from the one before.
        workers = Workers()
    here = workers == Workers()
    ignored: list[Outcome] = []

    def recordings() -> Iterator[Path]:
        for found in discover(map(Path, paths)):
            if found.skipped is None:
                yield found.path if here else found.path.absolute()
            else:
                ignored.append(Outcome(str(found.path), ignored=found.skipped))

    for path, result in workers.run(
        repository, partial(_ingest_file, request, progress if here else None), recordings()
    ):
        yield from ignored
        ignored.clear()
        yield Outcome.of(str(path), result)
    yield from ignored
