"""Commands that look things up. None of them decodes a sample."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import ecgarchive
from ecgarchive.cli import options as o
from ecgarchive.cli.output import (
    clock_text,
    counted,
    number_text,
    print_fields,
    print_json,
    print_table,
    say,
    size_text,
    tell,
)

if TYPE_CHECKING:
    from ecgarchive.archive.details import RecordInfo

_PAGE = 1000
_SHOWN_REGIONS = 10


def _page(found: list[Any], limit: int) -> tuple[list[Any], bool]:
    """One more than the limit is asked for, to learn whether there is another page."""
    return (found[:limit], len(found) > limit) if limit else (found, False)


def print_records(records: Sequence[ecgarchive.Record]) -> None:
    from ecgarchive.times import format_seconds

    rows = [
        (
            record.id,
            record.patient,
            clock_text(record.start),
            format_seconds(round(record.duration) or record.duration),
            len(record.channels),
            record.codec,
            record.promise,
            size_text(record.stored_bytes),
            _protection(record),
        )
        for record in records
    ]
    columns = ("Record", "Patient", "Start", "Length>", "Channels>", "Codec", "Bound", "Size>", "Retained")
    shown = len(columns) - (not any(row[-1] for row in rows))
    print_table(columns[:shown], (row[:shown] for row in rows))


def _protection(record: ecgarchive.Record) -> str | None:
    return (
        ", ".join(["on hold"] * record.held + [f"until {record.retain_until}"] * bool(record.retain_until))
        or None
    )


def list_records(
    archive: o.ArchivePath,
    patient: o.Patient = None,
    start: o.FromClock = None,
    stop: o.ToClock = None,
    lead: Annotated[str | None, Option(metavar="NAME", help="Only records with this channel.")] = None,
    codec: Annotated[str | None, Option(metavar="NAME", help="Only records in this codec.")] = None,
    exact: Annotated[
        bool | None, Option("--exact/--lossy", help="Only exact records, or only lossy ones.")
    ] = None,
    max_error: Annotated[
        int | None,
        Option(metavar="STEPS", min=0, max=2**31, help="Only records that promise this peak error or less."),
    ] = None,
    max_prd: Annotated[
        float | None, Option(metavar="PERCENT", help="Only records that promise this PRD or less.")
    ] = None,
    limit: o.Limit = _PAGE,
    after: Annotated[str | None, Option(metavar="RECORD", help="The page after this record.")] = None,
    as_json: o.Json = False,
) -> None:
    """List records, in the order in which they were stored."""
    with ecgarchive.open(archive) as opened:
        found = opened.records(
            patient=patient,
            start=start,
            stop=stop,
            lead=lead,
            codec=codec,
            exact=exact,
            max_error=max_error,
            max_prd=max_prd,
            after=after,
            limit=limit + 1 if limit else None,
        )
    records, more = _page(found, limit)
    if as_json:
        print_json(
            {"records": [record.to_json() for record in records], "next": records[-1].id if more else None}
        )
    elif records:
        print_records(records)
    else:
        tell("No records.")
    if more:
        tell(f"There are more. For the next page add: --after {records[-1].id}")


def info(archive: o.ArchivePath, record: o.RecordId, as_json: o.Json = False) -> None:
    """Describe a record: channels, bound, size, sources, comments and warnings."""
    with ecgarchive.open(archive) as opened:
        found = opened.info(record)
    if as_json:
        print_json(found.to_json())
    else:
        _print_info(found)


def _print_info(found: RecordInfo) -> None:
    from ecgarchive.times import format_seconds

    record = found.record
    ratio = f" (ratio {record.ratio:.2f})" if record.ratio else ""
    regions = [f"{format_seconds(start)}..{format_seconds(stop)}" for start, stop in found.exact_regions]
    rest = f" and {len(regions) - _SHOWN_REGIONS} more" * (len(regions) > _SHOWN_REGIONS)
    print_fields(
        {
            "Record": record.id,
            "Patient": record.patient or "unknown",
            "Start": clock_text(record.start) or "unknown",
            "Length": format_seconds(record.duration),
            "Codec": record.codec,
            "Bound": record.promise,
            "Exact in": ", ".join(regions[:_SHOWN_REGIONS]) + rest or None,
            "Size": f"{record.stored_bytes:,} bytes in {counted(len(found.parts), 'part')}; "
            f"streams {record.stream_bytes:,}{ratio}",
            "Source": f"{record.format}: "
            + ", ".join(file["name"] for source in found.sources for file in source["files"])
            if any(source["files"] for source in found.sources)
            else record.format,
            "Stored": clock_text(record.stored_at),
            "Retained": _protection(record),
        }
    )
    if record.channels:
        say()
        print_table(
            (
                "#>",
                "Channel",
                "Hz>",
                "Samples>",
                "Unit",
                "Gain>",
                "Baseline>",
                "Bits>",
                "Peak error>",
                f"PRD % ({record.bound.prd_kind})>",
            ),
            (
                (
                    position,
                    each["name"],
                    f"{each['rate']:.9g}",
                    each["length"],
                    each["unit"] or None,
                    "varies" if each["recalibrations"] else f"{each['gain']:.6g}",
                    f"{each['baseline']:.6g}",
                    each["resolution"],
                    each["peak_error"],
                    number_text(each["prd"]),
                )
                for position, each in enumerate(record.to_json()["channels"])
            ),
        )
    lines = [
        f"Labels ({source}): " + (", ".join(f"{count} {label}" for label, count in counts.items()) or "none")
        for source, counts in found.annotators.items()
    ]
    lines += [f"Comment: {comment}" for comment in found.comments]
    lines += [f"Warning: {warning}" for warning in found.warnings]
    for note in found.notes:
        changes = "".join(
            f", {name} {note[name]}"
            for name in ("patient", "start", "retain_until", "reason")
            if note.get(name)
        )
        lines.append(f"Note: {note['action']} by {note['user']} on {note['time'][:10]}{changes}")
    for line in ["", *lines] if lines else ():
        say(line)


def find(
    archive: o.ArchivePath,
    label: Annotated[
        str | None, Option(metavar="SYMBOL", help="Annotated beats with this WFDB symbol, such as V.")
    ] = None,
    rhythm: Annotated[
        str | None, Option(metavar="NAME", help="Stretches annotated with this rhythm, such as AFIB.")
    ] = None,
    text: Annotated[
        str | None, Option(metavar="WORDS", help="Free-text annotations that contain this.")
    ] = None,
    rate_above: Annotated[
        float | None, Option(metavar="BPM", help="Minutes with a mean heart rate above this.")
    ] = None,
    rate_below: Annotated[
        float | None, Option(metavar="BPM", help="Minutes with a mean heart rate below this.")
    ] = None,
    pause: Annotated[
        str | None, Option(metavar="SECONDS", help="At least this long between two beats.")
    ] = None,
    source: Annotated[
        str | None, Option(metavar="NAME", help="Only detected beats, or only this annotator.")
    ] = None,
    record: Annotated[str | None, Option(metavar="ID", help="Only this record.")] = None,
    patient: o.Patient = None,
    start: o.FromClock = None,
    stop: o.ToClock = None,
    limit: o.Limit = _PAGE,
    after: Annotated[
        str | None, Option(metavar="CURSOR", help="The page after the one that gave this cursor.")
    ] = None,
    as_json: o.Json = False,
) -> None:
    """Find episodes by beat label, rhythm, heart rate or pause."""
    from ecgarchive.times import format_seconds

    with ecgarchive.open(archive) as opened:
        found = opened.find(
            label=label,
            text=text,
            rhythm=rhythm,
            rate_above=rate_above,
            rate_below=rate_below,
            pause=pause,
            source=source,
            record_id=record,
            patient=patient,
            start=start,
            stop=stop,
            after=after,
            limit=limit + 1 if limit else None,
        )
    episodes, more = _page(found, limit)
    if as_json:
        print_json(
            {"episodes": [each.to_json() for each in episodes], "next": episodes[-1].cursor if more else None}
        )
    elif episodes:
        print_table(
            ("Record", "Patient", "From", "To", "Clock", "Found", "Beats"),
            (
                (
                    each.record,
                    each.patient,
                    format_seconds(each.start),
                    format_seconds(each.stop),
                    clock_text(each.start_time),
                    each.description,
                    "detected" if each.basis == "detected" else f"imported ({each.source})",
                )
                for each in episodes
            ),
        )
    else:
        tell("Nothing found.")
    if more:
        tell(f"There are more. For the next page add: --after {episodes[-1].cursor}")


def stats(
    archive: o.ArchivePath,
    older_than: Annotated[
        str, Option(metavar="AGE", help="A record last verified this long ago is due.")
    ] = "30d",
    as_json: o.Json = False,
) -> None:
    """Show hours stored, size and saving by codec, and what is due for verification."""
    with ecgarchive.open(archive) as opened:
        found = opened.stats(older_than)
    if as_json:
        print_json(found.to_json())
        return
    groups = {
        f"{codec}, {'exact' if exact else 'lossy'}": each for (codec, exact), each in found.by_codec.items()
    }
    print_table(
        ("Codec", "Records>", "Hours>", "At ADC size>", "Stored>", "Saving %>", "Due>"),
        (
            (
                name,
                each.records,
                f"{each.hours:,.2f}",
                size_text(each.source_bytes),
                size_text(each.stored_bytes),
                number_text(each.saving, ".1f"),
                each.due,
            )
            for name, each in (groups | {"all": found.total}).items()
        ),
    )
    say()
    say(
        f"{counted(found.patients, 'patient')}. Parity: {f'{found.parity}%' if found.parity else 'none'}. "
        f"Due for verification (last checked over {older_than} ago): {counted(found.total.due, 'record')}."
    )
