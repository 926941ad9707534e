"""What a record's containers say beyond the index: sources, headers, warnings and exact regions."""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from ecgarchive.archive.catalog.custody import StoredFile
from ecgarchive.archive.catalog.record import Record, custody_of, rows_of_record
from ecgarchive.archive.parts.documents import Stretch, merged
from ecgarchive.archive.parts.part import Part
from ecgarchive.archive.repository import Repository
from ecgarchive.archive.storage.store import sha256
from ecgarchive.errors import DamageError
from ecgarchive.index import beats
from ecgarchive.times import MICROSECONDS, format_seconds

REPAIR = "Run `ecgarchive verify` to see the extent, and `ecgarchive repair` to restore it."


@contextmanager
def naming_damage(record: Record, file: StoredFile) -> Iterator[None]:
    """Adds the record and the container's time range to the cause of damage."""
    try:
        yield
    except DamageError as error:
        start, stop = (format_seconds(time / MICROSECONDS) for time in (file.start, file.stop))
        raise DamageError(
            f"Record {record.id!r} is damaged from {start} to {stop}: {error}. {REPAIR}"
        ) from None


def open_part(repository: Repository, record: Record, file: StoredFile) -> Part:
    return Part.open(repository.store, rows_of_record(record).record["key"], file.name)


def source_documents(
    repository: Repository, record: Record, first_only: bool = False
) -> list[dict[str, Any]]:
    """One for the file that was ingested, and one for each that was appended."""
    documents: list[Any] = []
    content = None
    for file, row in zip(custody_of(record).containers, rows_of_record(record).parts, strict=True):
        if row["content"] != content and not (first_only and documents):
            with naming_damage(record, file):
                documents.append(open_part(repository, record, file).container.document("source"))
        content = row["content"]
    return [document for document in documents if document]


def exact_regions(repository: Repository, record: Record) -> list[Stretch]:
    regions: list[Stretch] = []
    for file in () if record.bound.is_exact else custody_of(record).containers:
        with naming_damage(record, file):
            measures = open_part(repository, record, file).measures
        regions += measures.exact if measures else []
    return merged(regions)


def keeps_exact(repository: Repository, record: Record, wanted: Sequence[Stretch]) -> bool:
    kept = exact_regions(repository, record)
    return record.bound.is_exact or merged([*kept, *wanted]) == kept


def label_counts(repository: Repository, record: Record) -> dict[str, dict[str, int]]:
    """For each annotator, how many there are of each label."""
    with repository.database.reading() as connection:
        tracks = beats.load_tracks(connection, rows_of_record(record).record["number"])
    return {track["source"]: json.loads(track["labels"]) for track in tracks}


@dataclass(frozen=True)
class RecordInfo:
    record: Record
    sources: list[dict[str, Any]]
    """For each file ingested or appended: its name, hashes, header, comments and warnings."""
    annotators: dict[str, dict[str, int]]
    exact_regions: list[tuple[float, float]]
    parts: list[dict[str, Any]]
    notes: list[dict[str, Any]]
    """Corrections and holds, oldest first."""

    @property
    def comments(self) -> list[str]:
        return [comment for source in self.sources for comment in source["comments"]]

    @property
    def warnings(self) -> list[str]:
        return [warning for source in self.sources for warning in source["warnings"]]

    def to_json(self) -> dict[str, Any]:
        further = ("annotators", "comments", "warnings", "sources", "parts", "notes")
        regions = {"exact_regions": [list(region) for region in self.exact_regions]}
        return self.record.to_json() | regions | {name: getattr(self, name) for name in further}


def record_info(repository: Repository, record: Record) -> RecordInfo:
    parts = [
        {
            **{name: row[name] for name in ("file", "sha256", "size")},
            **{name: row[name] / MICROSECONDS for name in ("start", "stop")},
            "parameters": json.loads(row["parameters"]),
        }
        for row in rows_of_record(record).parts
    ]
    notes = []
    for file in custody_of(record).notes:
        data = repository.store.read(file.name) or b""
        if sha256(data) != file.sha256:
            raise DamageError(f"A note of record {record.id!r} is damaged. {REPAIR}")
        notes.append({name: value for name, value in json.loads(data).items() if name != "record"})
    regions = [(float(start), float(stop)) for start, stop in exact_regions(repository, record)]
    return RecordInfo(
        record, source_documents(repository, record), label_counts(repository, record), regions, parts, notes
    )
