"""Commands that take samples and beats out of an archive."""

from __future__ import annotations

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

import ecgarchive
from ecgarchive.cli import options as o
from ecgarchive.cli.output import print_json, print_table, tell, warn
from ecgarchive.errors import UsageError

if TYPE_CHECKING:
    from ecgarchive.formats import Exported

_EXTENSIONS = "Its extension gives the format: .csv, .npz, .hea (WFDB), .edf, .bdf or .dcm."
Format = Annotated[
    str | None,
    Option("--format", metavar="NAME", help="csv, npz, wfdb, edf, bdf or dicom, whatever the extension."),
]
Digital = Annotated[
    bool, Option("--digital", help="In CSV and NPZ, the ADC's integers instead of physical values.")
]
Deidentify = Annotated[bool, Option("--deidentify", help="Leave out ids and free text, and shift dates.")]


def read(
    archive: o.ArchivePath,
    record: Annotated[
        str | None, Argument(metavar="RECORD", help="The record's id; or give --patient.")
    ] = None,
    start: o.From = None,
    stop: o.To = None,
    channels: o.Channels = None,
    digital: Digital = False,
    patient: Annotated[
        str | None, Option(metavar="ID", help="Read across this patient's records, by clock time.")
    ] = None,
    output: Annotated[Path | None, Option("-o", "--output", metavar="FILE", help=_EXTENSIONS)] = None,
    format: Format = None,
    deidentify: Deidentify = False,
    force: o.Force = False,
) -> None:
    """Print a window as CSV, or write it to a file. Gaps and invalid samples are empty cells."""
    if (record is None) == (patient is None):
        raise UsageError("Name either a record or, with --patient, a patient.")
    target = sys.stdout if output is None or str(output) == "-" else output
    window = start, stop, channels or None
    with ecgarchive.open(archive) as opened:
        if record is not None:
            _report(
                opened.export(
                    record,
                    target,
                    *window,
                    format=format,
                    digital=digital,
                    deidentify=deidentify,
                    force=force,
                )
            )
        elif deidentify or format not in (None, "csv"):
            raise UsageError(
                "--patient writes plain CSV. To de-identify, or for other formats, export each record."
            )
        elif patient is not None:
            _report(opened.export_patient(patient, target, *window, digital=digital, force=force))


def export(
    archive: o.ArchivePath,
    record: o.RecordId,
    output: Annotated[Path, Option("-o", "--output", metavar="FILE", help=_EXTENSIONS)],
    start: o.From = None,
    stop: o.To = None,
    channels: o.Channels = None,
    digital: Digital = False,
    format: Format = None,
    deidentify: Deidentify = False,
    force: o.Force = False,
) -> None:
    """Write a record, or a window of it, as WFDB, EDF+, BDF+, DICOM, CSV or NPZ."""
    read(archive, record, start, stop, channels, digital, None, output, format, deidentify, force)


def _report(exported: Exported) -> None:
    warn(exported.warnings)
    if exported.files:
        tell(f"Wrote {', '.join(map(str, exported.files))}")


def beats(
    archive: o.ArchivePath,
    record: o.RecordId,
    source: Annotated[
        str, Option(metavar="NAME", help="detected, or an annotator such as atr.")
    ] = "detected",
    start: o.From = None,
    stop: o.To = None,
    everything: Annotated[
        bool, Option("--all", help="Also the labels that are no beats: rhythms, comments, noise.")
    ] = False,
    as_json: o.Json = False,
) -> None:
    """List detected beats, or an annotator's."""
    from ecgarchive.times import format_seconds

    with ecgarchive.open(archive) as opened:
        annotations = opened.annotations(record, source, start, stop)
    found = annotations if everything else annotations.select(annotations.is_beat)
    durations = (found.duration / float(found.rate)).tolist()
    notes = [note.rstrip("\0") for note in found.note]
    rows = list(zip(found.time.tolist(), found.label, durations, notes, strict=True))
    if as_json:
        listed = [dict(zip(("time", "label", "duration", "note"), row, strict=True)) for row in rows]
        print_json({"record": record, "source": source, "beats": listed})
    else:
        table = ((f"{time:.3f}", format_seconds(time), label, note) for time, label, _, note in rows)
        print_table(("Seconds>", "Time", "Label", "Note"), table)
    if len(found) < len(annotations):
        tell(f"{len(annotations) - len(found)} more labels are no beats; --all shows them.")
