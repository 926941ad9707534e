"""Commands that guard against loss, and undo it."""

from __future__ import annotations

from typing import Annotated

from typer import Argument, Option

import ecgarchive
from ecgarchive.cli import options as o
from ecgarchive.cli.checking import conclude
from ecgarchive.cli.output import counted, size_text


def protect(
    archive: o.ArchivePath,
    parity: Annotated[
        int, Option(metavar="PERCENT", help="How much of each file can be lost and restored.")
    ] = 5,
    as_json: o.Json = False,
) -> None:
    """Add Reed-Solomon parity files, now and for later ingests."""
    with ecgarchive.open(archive) as opened:
        report = opened.protect(parity)
    conclude(
        report,
        as_json,
        f"The archive keeps {parity}% parity. Wrote {counted(len(report.written), 'parity file')}.",
    )


def mirror(
    archive: o.ArchivePath,
    destination: Annotated[str, Argument(metavar="DESTINATION", help="A folder, or s3://bucket/prefix.")],
    as_json: o.Json = False,
) -> None:
    """Make or update a verified second copy. Deletions are carried over; damage never is."""
    with ecgarchive.open(archive) as opened:
        report = opened.mirror(destination)
    copied = f"Copied {counted(report.copied, 'file')} ({size_text(report.copied_bytes)})"
    closing = (
        f"the mirror has {counted(report.records, 'record')}, all checked"
        if report.ok
        else "see the problems above"
    )
    conclude(report, as_json, f"{copied}; {closing}.")


def repair(
    archive: o.ArchivePath,
    other: Annotated[
        str | None, Option("--from", metavar="OTHER_ARCHIVE", help="A mirror: a folder or an s3:// URL.")
    ] = None,
    as_json: o.Json = False,
) -> None:
    """Restore damaged files byte for byte, from parity or from a second copy."""
    with ecgarchive.open(archive) as opened:
        report = opened.repair(other)
    lines = [
        f"Restored {each['file']}"
        + (f" of record {each['record']}" if each["record"] else "")
        + f" from {each['from']}."
        for each in report.written
    ]
    closing = (
        f"{len(lines)} restored, {len(report.problems)} not restored."
        if lines or report.problems
        else "Nothing needed repair."
    )
    conclude(report, as_json, *lines, closing)


def reindex(
    archive: o.ArchivePath,
    accept_log_damage: Annotated[
        bool,
        Option("--accept-log-damage", help="Go on without lost log entries. The log records that for good."),
    ] = False,
    as_json: o.Json = False,
) -> None:
    """Rebuild a lost or damaged index from the log and the containers."""
    with ecgarchive.open(archive) as opened:
        report = opened.reindex(accept_log_damage=accept_log_damage)
    lines = [f"The new index has {counted(report.records, 'record')}."]
    if report.adopted:
        lines.append(f"Took in files of {counted(report.adopted, 'record')} that the log did not have.")
    conclude(report, as_json, *lines)
