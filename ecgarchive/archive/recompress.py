"""Moves a record to another codec or bound. What it then states still holds against the original samples."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction

from ecgarchive.annotations import DETECTED
from ecgarchive.archive.catalog.record import Record, custody_of, rows_of_record
from ecgarchive.archive.details import exact_regions, keeps_exact, naming_damage, open_part
from ecgarchive.archive.lifecycle import refuse_if_retained
from ecgarchive.archive.parts.documents import Stretch, merged, within
from ecgarchive.archive.parts.labelling import around_events
from ecgarchive.archive.parts.part import Part
from ecgarchive.archive.parts.sealing import Draft
from ecgarchive.archive.parts.writing import PartWriter
from ecgarchive.archive.repository import Repository, Transaction
from ecgarchive.archive.request import Coding, unit_warnings
from ecgarchive.archive.storage.store import sha256
from ecgarchive.bounds import Bound
from ecgarchive.errors import BoundError, DamageError, UsageError
from ecgarchive.measures import sample_hash
from ecgarchive.times import MICROSECONDS


@dataclass(frozen=True)
class Recompression:
    record_id: str
    coding: Coding
    allow_loss: bool = False
    dry_run: bool = False


def recompress(repository: Repository, job: Recompression) -> Record:
    """With no bound, the samples stay as they are and only the codec changes.

    A dry run only checks the request.
    """
    if not job.dry_run:
        repository.prepare_to_write()
    record, coding = repository.record(job.record_id), job.coding
    codec, loses = coding.codec or record.codec, not coding.bound.is_exact
    bound = coding.bound if loses else _bound_of_unchanged(record, coding.bound)
    warnings = tuple(unit_warnings(bound, record.channels))
    wanted = _wanted_exact(repository, record, coding)
    if wanted and not keeps_exact(repository, record, wanted):
        raise BoundError(
            f"Record {record.id!r} is already lossy in a region asked for; it cannot become exact again."
        )
    if codec == record.codec and (not loses or bound == record.bound):
        return replace(record, skipped=True)
    if loses:
        refuse_if_retained(record, "recompressed with loss")
    if job.dry_run:
        return record
    if loses and not job.allow_loss:
        raise UsageError(
            f"Recompressing record {record.id!r} to {bound} loses information for good. "
            "Confirm with --yes, or allow_loss=True in Python."
        )
    custody = custody_of(record)
    exact = merged([*exact_regions(repository, record), *wanted])
    bits = [part.manifest["source_bits"] for part in _parts(repository, record)]
    with repository.new_files(custody.key) as files:
        writer = PartWriter(files, "recompress", codec, bound, bits, unchanged=not loses)
        for file in custody.containers:
            with naming_damage(record, file):
                data = repository.store.read(file.name)
                if data is not None and sha256(data) != file.sha256:
                    raise DamageError("the container does not match its SHA-256")
                draft = _draft(record, Part.in_memory(data, custody.key, file.name), exact)
            writer.add(draft)
            del draft

        def commit(transaction: Transaction) -> Record:
            current = repository.require_unchanged(record)
            if loses:
                refuse_if_retained(current, "recompressed with loss")
            transaction.commit("recompress", files, record=custody.key, **writer.logged())
            return replace(repository.record_with_key(custody.key), warnings=warnings)

        return repository.transact(commit)


def _bound_of_unchanged(record: Record, asked: Bound) -> Bound:
    if record.bound.is_exact:
        return record.bound
    peak = max((row["peak_error"] for row in rows_of_record(record).channels), default=0)
    if asked.is_given and peak:
        raise BoundError(f"Record {record.id!r} is lossy ({record.bound}); it cannot become exact again.")
    # Stored as they are, the samples no longer meet a ratio. The error that they were measured to have
    # remains.
    kept = replace(record.bound, ratio=None)
    return kept if kept.is_given else replace(kept, max_error=peak)


def _parts(repository: Repository, record: Record) -> Iterator[Part]:
    for file in custody_of(record).containers:
        with naming_damage(record, file):
            part = open_part(repository, record, file)
        yield part


def _wanted_exact(repository: Repository, record: Record, coding: Coding) -> list[Stretch]:
    span = Fraction(0), max((channel.duration for channel in record.channels), default=Fraction(0))
    stretches = coding.exact_stretches(record.start, span)
    for part in _parts(repository, record) if coding.keep_events else ():
        stretches += around_events([each for each in part.annotations[0] if each.source != DETECTED])
    return within(merged(stretches), span)


def _draft(record: Record, part: Part, exact: list[Stretch]) -> Draft:
    channels = part.decode()
    if [sample_hash(channel) for channel in channels] != [
        channel.decoded_sha256 for channel in part.channels
    ]:
        raise DamageError("the samples are not those stored")
    documents = {
        name: found for name in ("annotations", "source") if (found := part.container.document(name))
    }
    # The corrected patient and start go into the new containers; the old ones are gone afterwards.
    identity = part.manifest["record"] | {
        "patient": record.patient,
        "start": record.start and record.start.isoformat(),
    }
    start, stop = part.span
    return Draft(
        channels,
        {"record": identity, "input": part.manifest["input"]},
        documents,
        part.detected_beats,
        within(exact, (Fraction(math.floor(start / MICROSECONDS)), Fraction(math.ceil(stop / MICROSECONDS)))),
        [channel.source_sha256 for channel in part.channels],
        part.measures,
    )
