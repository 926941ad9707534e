"""Writes a record, a window, or a patient's stretch of time out of the archive."""

from __future__ import annotations

import os
from dataclasses import dataclass
from datetime import datetime
from fractions import Fraction
from pathlib import Path
from typing import Any, TextIO

from ecgarchive.archive.catalog.record import Record, record_of
from ecgarchive.archive.reading import Reader
from ecgarchive.archive.record_source import RecordSource
from ecgarchive.archive.repository import Repository
from ecgarchive.archive.search import make_filter
from ecgarchive.archive.window import ChannelChoice, choose_channels
from ecgarchive.errors import NotFoundError, UsageError
from ecgarchive.formats import Exported, export, write_csv
from ecgarchive.formats.writers.job import Job
from ecgarchive.formats.writers.patient_csv import write_tables
from ecgarchive.formats.writers.staging import staged
from ecgarchive.times import Time, seconds_into, wall_microseconds, zone_seconds

Range = tuple[str, Time | None, Time | None, ChannelChoice]
"""A record's id, start, stop and channels."""
Output = str | os.PathLike[str] | TextIO


@dataclass(frozen=True)
class ExportOptions:
    format: str | None = None
    digital: bool = False
    deidentify: bool = False
    force: bool = False


def export_record(reader: Reader, wanted: Range, output: Output, options: ExportOptions) -> Exported:
    record_id, start, stop, channels = wanted
    to_file = isinstance(output, str | os.PathLike)
    source = RecordSource(reader, reader.open(record_id), start, stop, channels, bare=not to_file)
    common: dict[str, Any] = {
        "digital": options.digital,
        "offset": source.offset,
        "lead_in": source.lead_in,
        "bound": source.bound,
    }
    if isinstance(output, str | os.PathLike):
        _refuse_inside(reader.repository, Path(output))
        written = export(
            source,
            Path(output),
            format=options.format,
            deidentify=options.deidentify,
            force=options.force,
            **common,
        )
        return Exported(written.files, source.warnings + written.warnings)
    if options.deidentify or options.format not in (None, "csv"):
        raise UsageError("Only plain CSV goes to standard output. Name a file with -o.")
    source.check()
    return Exported((), write_csv(source, output, **common))


def _refuse_inside(repository: Repository, path: Path) -> None:
    if path.resolve().is_relative_to(repository.folder.path.resolve()):
        raise UsageError(
            f"{path} lies inside the archive, which holds only its own files. Write it elsewhere."
        )


def patient_ranges(
    repository: Repository, patient: str, start: Time | None, stop: Time | None, channels: ChannelChoice
) -> list[Range]:
    """Records that have none of the channels asked for are passed over."""
    chosen = make_filter(patient=patient, start=start, stop=stop)
    found = sorted((record_of(rows) for rows in repository.select(chosen)), key=_begins)
    names = channels if channels is None or isinstance(channels, str | int) else list(channels)
    ranges: list[Range] = [
        (record.id, _offset(record, chosen.start), _offset(record, chosen.stop), present)
        for record in found
        if (present := _present(record, names))
    ]
    if not ranges:
        when = " in that time (records with no start time have no place on the clock)" * bool(start or stop)
        raise NotFoundError(
            f"Patient {patient!r} has no record{' with those channels' * bool(found)}{when}. "
            "`ecgarchive list --patient` shows what there is."
        )
    return ranges


def _begins(record: Record) -> tuple[bool, int]:
    start = record.start
    return start is None, 0 if start is None else wall_microseconds(start) - (
        zone_seconds(start) or 0
    ) * 10**6


def _offset(record: Record, clock: datetime | None) -> Fraction | None:
    if clock is None or record.start is None:
        return None
    return seconds_into(record.start, clock if record.start.tzinfo else clock.replace(tzinfo=None))


def _present(record: Record, channels: ChannelChoice) -> list[int]:
    if channels is None:
        return choose_channels(record.channels, None)
    positions = []
    for name in [channels] if isinstance(channels, str | int) else channels:
        try:
            positions += choose_channels(record.channels, name)
        except NotFoundError:
            continue
    return positions


def export_patient(
    reader: Reader, ranges: list[Range], output: Output, digital: bool, force: bool
) -> Exported:
    sources = [
        RecordSource(reader, reader.open(record_id), start, stop, chosen, bare=True)
        for record_id, start, stop, chosen in ranges
    ]
    jobs = [Job(source, source.bound, digital, source.offset, source.lead_in) for source in sources]

    def warnings() -> list[str]:
        return [f"{job.info.name}: {text}" for job in jobs for text in (job.bound, *job.warnings) if text]

    if not isinstance(output, str | os.PathLike):
        for source in sources:
            source.check()
        write_tables(jobs, output)
        return Exported((), warnings())
    path = Path(output)
    if path.suffix.lower() != ".csv":
        raise UsageError(
            "Several records are written as one CSV file. For other formats, export them one by one."
        )
    _refuse_inside(reader.repository, path)
    with staged(path, force) as staging, staging.main.open("w", encoding="utf-8", newline="") as stream:
        write_tables(jobs, stream)
    return Exported(tuple(staging.files), warnings())
