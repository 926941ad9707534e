"""The public face of an archive. Each method checks its arguments and hands over to one operation.

Operations that write or decode are imported when first used, so that looking things up starts quickly.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import date
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, TextIO

from ecgarchive.annotations import DETECTED, Annotations
from ecgarchive.archive import details, lifecycle, search
from ecgarchive.archive.catalog.record import Record, custody_of, record_of
from ecgarchive.archive.history import log_entries
from ecgarchive.archive.opening import initialise, open_repository
from ecgarchive.archive.reading import Reader
from ecgarchive.archive.repository import PAGE, Repository
from ecgarchive.archive.request import IngestRequest, Region, coding_of, ingest_request
from ecgarchive.archive.storage.settings import Settings
from ecgarchive.archive.window import ChannelChoice, Window
from ecgarchive.archive.workers import Workers
from ecgarchive.errors import UsageError
from ecgarchive.formats import Exported, ReadOptions
from ecgarchive.recording import Source
from ecgarchive.times import Time

if TYPE_CHECKING:
    from ecgarchive.archive.audit_results import Audit
    from ecgarchive.archive.batch import Outcome
    from ecgarchive.archive.mirror import Mirroring
    from ecgarchive.archive.originals import Original
    from ecgarchive.archive.reindex import Reindexing
    from ecgarchive.archive.repair import Repair
    from ecgarchive.archive.verify import Counter, Verification

AnyPath = str | os.PathLike[str]
Ids = str | Iterable[str]


def open(path: AnyPath, create: bool = False) -> Archive:
    """Open the archive in a folder. With `create`, a new or empty folder becomes one."""
    return Archive(open_repository(Path(path).absolute(), create))


def init(
    path: AnyPath, *, index: str | None = None, store: str | None = None, group: str | None = None
) -> Archive:
    """Make an archive with a PostgreSQL `index`, an S3 `store`, or access for a Unix `group`.

    On an archive that exists, `index` moves its index and `group` shares it.
    """
    return Archive(initialise(Path(path).absolute(), Settings(index, store), group))


def _ids(ids: Ids) -> list[str]:
    return [ids] if isinstance(ids, str) else list(ids)


def _limited(items: Iterator[Any], limit: int | None) -> list[Any]:
    if limit is not None and limit < 0:
        raise UsageError(f"A limit cannot be {limit}.")
    return list(islice(items, limit))


class Archive:
    """Any number of threads may share one, and any number of processes may open the same folder."""

    def __init__(self, repository: Repository) -> None:
        self._repository = repository
        self._reader = Reader(repository)

    @property
    def path(self) -> Path:
        return self._repository.folder.path

    def close(self) -> None:
        self._repository.database.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"Archive({str(self.path)!r})"

    # Storing

    def ingest(
        self,
        source: AnyPath | Source,
        *,
        codec: str | None = None,
        max_error: int | str | None = None,
        max_prd: float | None = None,
        prd_kind: str = "mean",
        ratio: float | None = None,
        keep_exact: Sequence[Region] = (),
        keep_events: bool = False,
        patient: str | None = None,
        record_id: str | None = None,
        start: Time | None = None,
        append_to: str | None = None,
        read_options: ReadOptions | None = None,
    ) -> Record:
        """Store a file or a `Recording`; exactly, unless a bound or ratio is given. Durable on return."""
        from ecgarchive.archive.ingest import ingest

        coding = coding_of(codec, max_error, max_prd, prd_kind, ratio, keep_exact, keep_events)
        request = IngestRequest(coding, read_options or ReadOptions(), patient, record_id, start, append_to)
        return ingest(self._repository, source, request)

    def ingest_all(
        self,
        paths: AnyPath | Iterable[AnyPath],
        *,
        jobs: int = 1,
        scheduler: str | None = None,
        progress: Callable[[float], None] | None = None,
        **options: Any,
    ) -> Iterator[Outcome]:
        """Ingest files and folders with the options of `ingest`, as the outcomes are taken from the
        iterator.
        """
        from ecgarchive.archive.batch import ingest_all

        listed = [paths] if isinstance(paths, str | os.PathLike) else paths
        return ingest_all(
            self._repository, listed, ingest_request(**options), Workers(jobs, scheduler), progress
        )

    # Reading

    def record(self, record_id: str) -> Record:
        return self._reader.open(record_id).record

    def info(self, record_id: str) -> details.RecordInfo:
        """The record with its sources' headers, comments and warnings, its annotators and its parts."""
        return self._reader.with_record(
            record_id, lambda opened: details.record_info(self._repository, opened.record)
        )

    def read(
        self,
        record_id: str,
        start: Time | None = None,
        stop: Time | None = None,
        channels: ChannelChoice = None,
        *,
        mark_damage: bool = False,
    ) -> Window:
        """The samples from `start` up to `stop`.

        Damage raises, or with `mark_damage` comes back invalid and listed.
        """
        reader = self._reader
        return reader.with_record(
            record_id, lambda opened: reader.window(opened, start, stop, channels, mark_damage)
        )

    def read_patient(
        self,
        patient: str,
        start: Time | None = None,
        stop: Time | None = None,
        channels: ChannelChoice = None,
    ) -> list[Window]:
        """A window from each of the patient's records between two clock times, earliest first."""
        from ecgarchive.archive.exporting import patient_ranges

        return [
            self.read(*wanted) for wanted in patient_ranges(self._repository, patient, start, stop, channels)
        ]

    def annotations(
        self, record_id: str, source: str = DETECTED, start: Time | None = None, stop: Time | None = None
    ) -> Annotations:
        """All of one annotator's labels: beats, changes of rhythm, comments and the rest."""
        return self._reader.with_record(
            record_id, lambda opened: self._reader.annotator(opened, source, start, stop)
        )

    def beats(
        self, record_id: str, source: str = DETECTED, start: Time | None = None, stop: Time | None = None
    ) -> Annotations:
        """The heartbeats that ingest detected, or those among an annotator's labels."""
        annotations = self.annotations(record_id, source, start, stop)
        return annotations.select(annotations.is_beat)

    def export(
        self,
        record_id: str,
        output: AnyPath | TextIO,
        start: Time | None = None,
        stop: Time | None = None,
        channels: ChannelChoice = None,
        *,
        format: str | None = None,
        digital: bool = False,
        deidentify: bool = False,
        force: bool = False,
    ) -> Exported:
        """Write a record or window to a file, in the format of its extension, or as CSV to an open text
        stream.
        """
        from ecgarchive.archive.exporting import ExportOptions, export_record

        options = ExportOptions(format, digital, deidentify, force)
        return export_record(self._reader, (record_id, start, stop, channels), output, options)

    def export_patient(
        self,
        patient: str,
        output: AnyPath | TextIO,
        start: Time | None = None,
        stop: Time | None = None,
        channels: ChannelChoice = None,
        *,
        digital: bool = False,
        force: bool = False,
    ) -> Exported:
        """Write what `read_patient` gives as one CSV table, each row with its record and clock time."""
        from ecgarchive.archive.exporting import export_patient, patient_ranges

        ranges = patient_ranges(self._repository, patient, start, stop, channels)
        return export_patient(self._reader, ranges, output, digital, force)

    # Searching

    def records(
        self,
        *,
        patient: str | None = None,
        start: Time | None = None,
        stop: Time | None = None,
        lead: str | None = None,
        codec: str | None = None,
        exact: bool | None = None,
        max_error: int | None = None,
        max_prd: float | None = None,
        after: str | None = None,
        limit: int | None = None,
    ) -> list[Record]:
        """In the order stored.

        `start` and `stop` are clock times; `after` is the id that ended the last page.
        """
        chosen = search.make_filter(
            patient=patient,
            start=start,
            stop=stop,
            lead=lead,
            codec=codec,
            exact=exact,
            max_error=max_error,
            max_prd=max_prd,
        )
        number = 0 if after is None else custody_of(self.record(after)).number
        return _limited(
            map(record_of, self._repository.select(chosen, number, min(limit or PAGE, PAGE))), limit
        )

    def find(
        self,
        *,
        label: str | None = None,
        text: str | None = None,
        rhythm: str | None = None,
        rate_above: float | None = None,
        rate_below: float | None = None,
        pause: Time | None = None,
        source: str | None = None,
        record_id: str | None = None,
        patient: str | None = None,
        start: Time | None = None,
        stop: Time | None = None,
        after: str | None = None,
        limit: int | None = None,
    ) -> list[search.Episode]:
        """Time ranges that meet one criterion, by record, annotator and time.

        `after` is an episode's cursor.
        """
        criterion = search.Criterion(label, text, rhythm, rate_above, rate_below, pause)
        chosen = search.make_filter(id=record_id, patient=patient, start=start, stop=stop)
        return _limited(
            search.find(self._repository, criterion, chosen, source, after, min(limit or PAGE, PAGE)), limit
        )

    def annotators(self, record_id: str) -> dict[str, dict[str, int]]:
        """For each source of beats and annotations, the count of each label."""
        return details.label_counts(self._repository, self.record(record_id))

    def trend(self, record_id: str, source: str = DETECTED) -> list[search.Minute]:
        """Heart rate for each minute that has beats. Nothing is decoded."""
        return search.trend(self._repository, self.record(record_id), source)

    def stats(self, older_than: Time = "30d") -> search.Statistics:
        return search.statistics(self._repository, older_than)

    # Checking

    def verify(
        self,
        record_ids: Ids = (),
        *,
        quick: bool = False,
        older_than: Time | None = None,
        head: str | None = None,
        jobs: int = 1,
        scheduler: str | None = None,
        progress: Counter | None = None,
    ) -> Verification:
        """Check hashes, samples, index and log. Damage is reported in the result, not raised."""
        from ecgarchive.archive.verify import verify

        return verify(
            self._repository, _ids(record_ids), quick, older_than, head, Workers(jobs, scheduler), progress
        )

    def audit(
        self,
        record_ids: Ids = (),
        *,
        against: Original | list[Original] | None = None,
        jobs: int = 1,
        scheduler: str | None = None,
        progress: Counter | None = None,
    ) -> Audit:
        """Promised beside measured errors. With `against`, files or folders, they are measured again."""
        from ecgarchive.archive.audit import audit

        originals = [] if against is None else against if isinstance(against, list) else [against]
        return audit(self._repository, _ids(record_ids), originals, Workers(jobs, scheduler), progress)

    def log(self, record_id: str | None = None) -> Iterator[dict[str, Any]]:
        return log_entries(self._repository, record_id)

    # Recovery

    def reindex(self, *, accept_log_damage: bool = False) -> Reindexing:
        from ecgarchive.archive.reindex import reindex

        return reindex(self._repository, accept_log_damage)

    def protect(self, parity: int = 5) -> Repair:
        """Keep this percentage of Reed-Solomon parity for every file, now and for later ingests."""
        from ecgarchive.archive.repair import protect

        return protect(self._repository, parity)

    def repair(self, other: AnyPath | None = None) -> Repair:
        """Restore damaged files from parity, or from `other`: a mirror's folder or s3:// URL."""
        from ecgarchive.archive.mirror import store_at
        from ecgarchive.archive.repair import repair

        return repair(self._repository, None if other is None else store_at(os.fspath(other)))

    def mirror(self, destination: AnyPath) -> Mirroring:
        """Make or update a second copy in a folder or at an s3:// URL."""
        from ecgarchive.archive.mirror import mirror

        return mirror(self._repository, os.fspath(destination))

    # The life of a record

    def recompress(
        self, record_id: str, *, allow_loss: bool = False, dry_run: bool = False, **coding: Any
    ) -> Record:
        """Change the codec or bound, given as for `ingest`. With no bound, the samples stay as they are."""
        from ecgarchive.archive.recompress import Recompression, recompress

        return recompress(
            self._repository, Recompression(record_id, coding_of(**coding), allow_loss, dry_run)
        )

    def recompress_all(
        self,
        record_ids: Ids,
        *,
        allow_loss: bool = False,
        dry_run: bool = False,
        jobs: int = 1,
        scheduler: str | None = None,
        **coding: Any,
    ) -> Iterator[Outcome]:
        """Recompress each record, as the outcomes are taken from the iterator."""
        from ecgarchive.archive.batch import Outcome
        from ecgarchive.archive.recompress import Recompression, recompress

        wanted = coding_of(**coding)
        tasks = (Recompression(record_id, wanted, allow_loss, dry_run) for record_id in _ids(record_ids))
        results = Workers(jobs, scheduler).run(self._repository, recompress, tasks)
        return (Outcome.of(task.record_id, result) for task, result in results)

    def delete(
        self, record_ids: Ids = (), *, patient: str | None = None, dry_run: bool = False
    ) -> list[Record]:
        """Remove records, or all of a patient's, for good. If one is held or retained, none is removed."""
        chosen = lifecycle.chosen_records(self._repository, _ids(record_ids), patient, dry_run)
        return lifecycle.delete(self._repository, chosen, dry_run)

    def hold(
        self,
        record_ids: Ids = (),
        *,
        patient: str | None = None,
        release: bool = False,
        until: date | str | None = None,
        reason: str | None = None,
        dry_run: bool = False,
    ) -> list[Record]:
        """Block deletion and lossy recompression until released, or through the date `until`."""
        chosen = lifecycle.chosen_records(self._repository, _ids(record_ids), patient, dry_run)
        return lifecycle.hold(self._repository, chosen, release, until, reason, dry_run)

    def amend(
        self,
        record_ids: Ids = (),
        *,
        of_patient: str | None = None,
        patient: str | None = None,
        start: Time | None = None,
        reason: str | None = None,
        dry_run: bool = False,
    ) -> list[Record]:
        """Set the right `patient` or `start` on these records, or on all those now filed under
        `of_patient`.
        """
        chosen = lifecycle.chosen_records(self._repository, _ids(record_ids), of_patient, dry_run)
        return lifecycle.amend(self._repository, chosen, patient, start, reason, dry_run)
