"""Commands that check an archive and change no record."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

import ecgarchive
from ecgarchive.cli import options as o
from ecgarchive.cli.output import (
    JsonList,
    counted,
    number_text,
    print_json,
    print_table,
    progress_bar,
    say,
    size_text,
    tell,
)

if TYPE_CHECKING:
    from ecgarchive.archive.audit_results import Audit, ChannelAudit, RecordAudit

_FIDELITY = {
    "timing_ms": "Beat timing ms",
    "qrs_amplitude_uv": "QRS amplitude µV",
    "st_level_uv": "ST level µV",
}


def conclude(report: Any, as_json: bool, *lines: str) -> None:
    """Print a report's problems and then its closing lines. Problems mean exit status 1."""
    if as_json:
        print_json(report.to_json())
    else:
        for line in (*(f"PROBLEM: {problem}" for problem in report.problems), *lines):
            say(line)
    raise typer.Exit(0 if report.ok else 1)


def verify(
    archive: o.ArchivePath,
    records: o.RecordIds = None,
    quick: Annotated[bool, Option("--quick", help="Check hashes only, and decode nothing.")] = False,
    older_than: Annotated[
        str | None, Option(metavar="AGE", help="Only records last checked this long ago, such as 30d.")
    ] = None,
    head: Annotated[
        str | None, Option(metavar="HASH", help="Show that the log still leads to this earlier head.")
    ] = None,
    jobs: o.Jobs = 1,
    scheduler: o.Scheduler = None,
    as_json: o.Json = False,
) -> None:
    """Check files against their hashes, decode everything, and compare index, log and containers."""
    with ecgarchive.open(archive) as opened, progress_bar("Verifying") as show:
        report = opened.verify(
            records or (),
            quick=quick,
            older_than=older_than,
            head=head,
            jobs=jobs,
            scheduler=scheduler,
            progress=show,
        )
    how = "hashes checked" if quick else "hashed and decoded"
    verdict = "OK" if report.ok else f"FAILED with {counted(len(report.problems), 'problem')}"
    closing = f"{verdict}: {counted(report.records, 'record')}, {size_text(report.checked_bytes)}, {how}."
    conclude(report, as_json, *report.notes, closing)


def audit(
    archive: o.ArchivePath,
    records: o.RecordIds = None,
    against: Annotated[
        list[Path] | None,
        Option(metavar="SOURCE", help="Measure again from this original file or folder. Repeatable."),
    ] = None,
    report: Annotated[Path | None, Option(metavar="FILE.html", help="Also write a printable page.")] = None,
    force: o.Force = False,
    jobs: o.Jobs = 1,
    scheduler: o.Scheduler = None,
    as_json: o.Json = False,
) -> None:
    """Show each channel's promised bound beside its measured errors."""
    if report is not None and report.exists() and not force:
        raise ecgarchive.UsageError(f"{report} exists. Give --force to overwrite it.")
    with ecgarchive.open(archive) as opened:
        with progress_bar("Auditing") as show:
            result = opened.audit(
                records or (),
                against=[*against] if against else None,
                jobs=jobs,
                scheduler=scheduler,
                progress=show,
            )
        if report is not None:
            from ecgarchive.display.report import write_report

            write_report(opened, result, report, force=force, against=against or ())
            tell(f"Wrote {report}")
    if not as_json:
        for record in result.records:
            _print_record_audit(record)
    conclude(
        result,
        as_json,
        *result.notes,
        f"Log head: {result.head} (entry {result.log_entries})",
        _verdict(result),
    )


def _verdict(result: Audit) -> str:
    failed = sum(not record.ok for record in result.records)
    if result.ok:
        return f"OK: {counted(len(result.records), 'record')} unchanged and as promised."
    return (
        f"FAILED: {failed} of {counted(len(result.records), 'record')}"
        + ", and the log" * bool(result.problems)
        + "."
    )


def _print_record_audit(audited: RecordAudit) -> None:
    from ecgarchive.archive.audit_results import METHODS

    record = audited.record
    say(f"Record {audited.id}" + (f": {record.codec}, {record.promise}" if record else ""))
    if record and audited.channels:
        say(f"Method: {METHODS[audited.method]}.")
        columns = (
            "Channel",
            "PE allowed>",
            "PE>",
            "PE physical>",
            "PRD allowed>",
            f"PRD % ({record.bound.prd_kind})>",
        )
        print_table(
            (*columns, "Worst minute>", "Decode", "Bound"),
            (_channel_row(each, record) for each in audited.channels),
        )
    if any(channel.upper_limit for channel in audited.channels):
        say(
            "The record was coded with loss more than once, so these errors are upper limits. "
            "--against measures them."
        )
    if leads := [channel for channel in audited.channels if channel.fidelity]:
        say("Change in each beat, as median / worst:")
        print_table(("Channel", *(f"{title}>" for title in _FIDELITY.values())), map(_fidelity_row, leads))
    if regions := audited.exact_regions:
        say(
            f"Kept exact: {counted(len(regions), 'region')}, "
            f"{sum(stop - start for start, stop in regions):.1f} s in all."
        )
    for problem in audited.problems:
        say(f"PROBLEM: {problem}")
    say()


def _channel_row(channel: ChannelAudit, record: ecgarchive.Record) -> tuple[object, ...]:
    from ecgarchive.channels import microvolts_in

    scale = microvolts_in(channel.unit)
    physical = f"{channel.peak_error_physical * (scale or 1):.4g} {'µV' if scale else channel.unit}".strip()
    promised = channel.max_error is not None or record.bound.max_prd is not None
    return (
        channel.name,
        channel.max_error,
        channel.peak_error,
        physical,
        number_text(record.bound.max_prd, "g"),
        f"{channel.prd:.4g}",
        f"{channel.worst_prd:.4g}",
        "unchanged" if channel.unchanged else "CHANGED",
        "FAILED" if not channel.within_bound else "holds" if promised else "none",
    )


def _fidelity_row(channel: ChannelAudit) -> list[object]:
    changes = (channel.fidelity.get(name) for name in _FIDELITY)
    return [
        channel.name,
        *(each and f"{number_text(each.median) or '?'} / {each.worst:.3g}" for each in changes),
    ]


def log(
    archive: o.ArchivePath,
    record: Annotated[
        str | None, Argument(metavar="[RECORD]", help="Only the entries about this record.")
    ] = None,
    as_json: o.Json = False,
) -> None:
    """Show who did what, and when."""
    listing = JsonList("entries") if as_json else None
    rows, last = [], None
    try:
        with ecgarchive.open(archive) as opened:
            for last in opened.log(record):
                if listing:
                    listing.add(last)
                else:
                    about = last["record_id"] or (f"<{last['record']}>" if "record" in last else None)
                    rows.append(
                        (
                            *(last[name] for name in ("number", "time", "user", "action")),
                            about,
                            _detail(last),
                            last["hash"][:16],
                        )
                    )
    finally:
        # What is whole of a damaged log is shown before the error.
        if listing and last:
            listing.close({"head": None if record else last["hash"]})
        elif rows:
            print_table(("Entry>", "Time", "User", "Action", "Record", "Detail", "Hash"), rows)
    if last and not (as_json or record):
        say(f"Head: {last['hash']}")


def _detail(entry: dict[str, Any]) -> str | None:
    words = [entry[name] for name in ("codec", "bound", "retain_until", "damage") if name in entry]
    words += [*entry.get("corrected", ())]
    if "others" in entry:
        words.append(f"and {counted(len(entry['others']), 'more record')}")
    return ", ".join(words + [f"{entry.get('parity')}% parity"] * ("parity" in entry)) or None
