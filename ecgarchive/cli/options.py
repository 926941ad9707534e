"""Arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

_TIME = "Seconds, h:mm:ss, an amount such as 90m, or an ISO date and time."

ArchivePath = Annotated[Path, Argument(metavar="ARCHIVE", help="The archive's folder.", readable=False)]
RecordId = Annotated[str, Argument(metavar="RECORD", help="The record's id.")]
RecordIds = Annotated[list[str] | None, Argument(metavar="[RECORD]...", help="Ids of records.")]
Json = Annotated[bool, Option("--json", help="Print JSON instead of a table.")]
From = Annotated[str | None, Option("--from", metavar="TIME", help=_TIME)]
To = Annotated[
    str | None, Option("--to", metavar="TIME", help="The end of the range, which is not part of it.")
]
FromClock = Annotated[
    str | None, Option("--from", metavar="TIME", help="Only from this ISO date and time on.")
]
ToClock = Annotated[str | None, Option("--to", metavar="TIME", help="Only before this ISO date and time.")]
Channels = Annotated[
    list[str] | None,
    Option("--channel", metavar="NAME", help="A channel's name, or #N for its position. Repeatable."),
]
Patient = Annotated[str | None, Option("--patient", metavar="ID", help="This patient's records.")]
Force = Annotated[bool, Option("--force", help="Overwrite files that exist.")]
DryRun = Annotated[bool, Option("--dry-run", help="Show what would be done, and change nothing.")]
Yes = Annotated[bool, Option("--yes", help="Do not ask for confirmation.")]
Limit = Annotated[int, Option("--limit", metavar="N", min=0, help="Rows in a page; 0 for all.")]
Jobs = Annotated[int, Option("--jobs", metavar="N", help="Work on this many records at once, in processes.")]
Scheduler = Annotated[
    str | None, Option("--scheduler", metavar="ADDRESS", help="Do the work on this Dask cluster.")
]
Reason = Annotated[
    str | None, Option("--reason", metavar="TEXT", help="Kept with the record, not in the log.")
]

Codec = Annotated[
    str | None,
    Option(
        "--codec",
        metavar="NAME",
        help="beat (the default), dpcm, context2d, ezw, ezw-classic or wavelet-net.",
    ),
]
MaxError = Annotated[
    str | None,
    Option("--max-error", metavar="2|25uV", help="Peak error allowed, in ADC steps or with a unit."),
]
MaxPrd = Annotated[
    float | None, Option("--max-prd", metavar="PERCENT", help="PRD allowed in each 60 s of each channel.")
]
PrdKind = Annotated[
    str, Option("--prd-kind", metavar="KIND", help="What the PRD is relative to: mean, baseline or raw.")
]
Ratio = Annotated[
    float | None, Option("--ratio", metavar="N", help="Compression ratio to reach. It bounds no error.")
]
KeepExact = Annotated[
    list[str] | None,
    Option("--keep-exact", metavar="FROM..TO", help="Keep this range exact in a lossy record. Repeatable."),
]
KeepEvents = Annotated[
    bool,
    Option("--keep-events", help="Keep exact the 10 s around each annotated abnormal beat or rhythm change."),
]
