"""Commands that put samples into an archive."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

import ecgarchive
from ecgarchive.cli import options as o
from ecgarchive.cli.output import (
    JsonList,
    confirm,
    counted,
    no_progress,
    number_text,
    print_table,
    progress_bar,
    say,
    size_text,
    tell,
    warn,
)
from ecgarchive.errors import SourceError, UsageError

if TYPE_CHECKING:
    from ecgarchive.archive.batch import Outcome

_TABLE_ROWS = 1000


def init(
    archive: o.ArchivePath,
    index: Annotated[
        str | None,
        Option(metavar="URL", help="Keep the index in PostgreSQL: postgresql://user@host/database."),
    ] = None,
    store: Annotated[
        str | None, Option(metavar="URL", help="Keep containers and log on S3: s3://bucket/prefix.")
    ] = None,
    group: Annotated[
        str | None, Option(metavar="NAME", help="Let this Unix group read and write the archive.")
    ] = None,
) -> None:
    """Make an archive, or move its index. For a plain folder, `ingest` alone will do."""
    from ecgarchive.index.database import has_password

    with ecgarchive.init(archive, index=index, store=store, group=group) as opened:
        say(f"{archive} is ready, with {counted(opened.stats().total.records, 'record')}.")
    if index and has_password(index):
        warn(["The password was not saved. Give it to later commands in PGPASSWORD or ~/.pgpass."])


def ingest(
    archive: o.ArchivePath,
    sources: Annotated[
        list[Path], Argument(metavar="SOURCE...", help="Files, or folders to search.", readable=False)
    ],
    codec: o.Codec = None,
    max_error: o.MaxError = None,
    max_prd: o.MaxPrd = None,
    prd_kind: o.PrdKind = "mean",
    ratio: o.Ratio = None,
    keep_exact: o.KeepExact = None,
    keep_events: o.KeepEvents = False,
    patient: Annotated[
        str | None, Option(metavar="ID", help="The patient, in place of the file's own.")
    ] = None,
    record_id: Annotated[
        str | None, Option("--id", metavar="ID", help="The record's id, in place of the file's stem.")
    ] = None,
    start: Annotated[
        str | None, Option(metavar="TIME", help="The start time, in place of the file's own.")
    ] = None,
    append_to: Annotated[
        str | None, Option(metavar="RECORD", help="Add the sources to this record, in order.")
    ] = None,
    salvage: Annotated[
        bool, Option("--salvage", help="Store what there is of a file that is cut short.")
    ] = False,
    rate: Annotated[
        str | None, Option(metavar="HZ", help="Samples a second, for text with no time column.")
    ] = None,
    unit: Annotated[str | None, Option(metavar="NAME", help="The unit, for text that names none.")] = None,
    encoding: Annotated[
        str | None, Option(metavar="NAME", help="The code page of text, such as cp1252.")
    ] = None,
    decimal: Annotated[str | None, Option(metavar=".|,", help="The decimal mark of text.")] = None,
    decimals: Annotated[int | None, Option(metavar="N", help="Round text to this many decimals.")] = None,
    jobs: o.Jobs = 1,
    scheduler: o.Scheduler = None,
    as_json: o.Json = False,
) -> None:
    """Store recordings; exactly, unless a bound or ratio is given. Makes the archive if need be."""
    from ecgarchive.archive.request import ingest_request
    from ecgarchive.channels import exact_fraction
    from ecgarchive.formats import discover

    hertz = None if rate is None else exact_fraction(rate)
    reading = ecgarchive.ReadOptions(
        salvage=salvage, rate=hertz, unit=unit, encoding=encoding, decimal=decimal, decimals=decimals
    )
    wanted: dict[str, Any] = _coding(codec, max_error, max_prd, prd_kind, ratio, keep_exact, keep_events)
    wanted |= {
        "patient": patient,
        "record_id": record_id,
        "start": start,
        "append_to": append_to,
        "read_options": reading,
    }
    # Wrong use is found before a new archive is made.
    ingest_request(**wanted)
    with progress_bar("Ingesting") as show:
        found = (each.path for each in discover(sources) if each.skipped is None)
        first = next(found, None)
        if first is None:
            raise SourceError(f"There is no recording in {', '.join(map(str, sources))}.")
        if record_id is not None and next(found, None):
            raise UsageError("--id names one record, but the sources hold several recordings.")
        if not archive.exists() and len(sources) == 1 and not sources[0].is_dir():
            from ecgarchive.formats import open_source

            open_source(first, reading)
        total, done = 1 + sum(1 for _ in found) if show is not no_progress else 1, 0
        with ecgarchive.open(archive, create=append_to is None) as opened:
            if append_to is not None:
                opened.record(append_to)
            summary = _Summary(as_json)
            outcomes = opened.ingest_all(
                sources,
                jobs=jobs,
                scheduler=scheduler,
                progress=lambda share: show(done + share, total),
                **wanted,
            )
            for outcome in outcomes:
                done += outcome.status != "ignored"
                show(done, total)
                summary.add(outcome)
    summary.finish()


def recompress(
    archive: o.ArchivePath,
    records: o.RecordIds = None,
    patient: o.Patient = None,
    everything: Annotated[bool, Option("--all", help="Every record of the archive.")] = False,
    codec: o.Codec = None,
    max_error: o.MaxError = None,
    max_prd: o.MaxPrd = None,
    prd_kind: o.PrdKind = "mean",
    ratio: o.Ratio = None,
    keep_exact: o.KeepExact = None,
    keep_events: o.KeepEvents = False,
    yes: o.Yes = False,
    dry_run: o.DryRun = False,
    jobs: o.Jobs = 1,
    scheduler: o.Scheduler = None,
    as_json: o.Json = False,
) -> None:
    """Move records to another codec or bound. The bound always holds against the original samples."""
    from ecgarchive.archive.request import coding_of

    wanted = _coding(codec, max_error, max_prd, prd_kind, ratio, keep_exact, keep_events)
    bound = coding_of(**wanted).bound
    if codec is None and not bound.is_given:
        raise UsageError("Say what to change, with --codec, --max-error, --max-prd or --ratio.")
    if bool(records) + (patient is not None) + everything != 1:
        raise UsageError("Name records, or give --patient or --all.")
    with ecgarchive.open(archive) as opened:
        ids = (
            [opened.record(each).id for each in records]
            if records
            else [each.id for each in opened.records(patient=patient)]
        )
        if patient is not None and not ids:
            raise ecgarchive.NotFoundError(f"There is no record of patient {patient!r}.")
        summary = _Summary(as_json, "would change" if dry_run else "recompressed", dry_run)
        if not (bound.is_exact or dry_run or yes):
            changing = [
                each for each in opened.recompress_all(ids, dry_run=True, **wanted) if each.status == "stored"
            ]
            confirm(
                f"Recompress {counted(len(changing), 'record')} to {bound}? What is lost cannot be restored.",
                not changing,
            )
        with progress_bar("Recompressing") as show:
            outcomes = opened.recompress_all(
                ids, allow_loss=True, dry_run=dry_run, jobs=jobs, scheduler=scheduler, **wanted
            )
            for done, outcome in enumerate(outcomes, 1):
                show(done, len(ids))
                summary.add(outcome)
    summary.finish()


def _coding(*values: Any) -> dict[str, Any]:
    names = ("codec", "max_error", "max_prd", "prd_kind", "ratio", "keep_exact", "keep_events")
    return {name: value for name, value in zip(names, values, strict=True) if value is not None}


class _Summary:
    """Failures and warnings are told at once; the table comes in batches, so that memory stays flat."""

    def __init__(self, as_json: bool, verb: str = "stored", dry_run: bool = False) -> None:
        self._verb, self._dry_run = verb, dry_run
        self._json = JsonList("outcomes") if as_json else None
        self._counts: Counter[str] = Counter()
        self._rows: list[Iterable[object]] = []
        self._exit_status = 0

    def add(self, outcome: Outcome) -> None:
        self._counts[outcome.status] += 1
        record = outcome.record
        if outcome.error:
            named = Path(outcome.subject).name in str(outcome.error)
            tell(f"Error: {outcome.error}" if named else f"Error: {outcome.subject}: {outcome.error}")
            self._exit_status = max(self._exit_status, outcome.error.exit_status)
        elif outcome.ignored:
            tell(f"Ignored {outcome.subject}: {outcome.ignored}")
        elif record:
            warn(record.warnings, outcome.subject)
        if self._json:
            self._json.add(outcome.to_json())
        elif record:
            status = "skipped" if record.skipped else self._verb
            ratio = number_text(record.ratio, ".2f")
            self._rows.append(
                (record.id, status, record.codec, record.promise, size_text(record.stored_bytes), ratio)
            )
            if len(self._rows) >= _TABLE_ROWS:
                self._print_rows()

    def _print_rows(self) -> None:
        if self._rows:
            print_table(("Record", "Status", "Codec", "Bound", "Size>", "Ratio>"), map(tuple, self._rows))
        self._rows.clear()

    def finish(self) -> None:
        counts = {status: self._counts[status] for status in ("stored", "skipped", "failed", "ignored")}
        if self._json:
            self._json.close({"ok": not counts["failed"], "dry_run": self._dry_run, **counts})
        else:
            self._print_rows()
            say(
                ", ".join(
                    f"{count} {self._verb if name == 'stored' else name}"
                    for name, count in counts.items()
                    if count or name == "stored"
                )
                + "."
            )
        raise typer.Exit(self._exit_status)
