"""Commands that correct, protect and delete records."""

from __future__ import annotations

from typing import Annotated

from typer import Option

import ecgarchive
from ecgarchive.cli import options as o
from ecgarchive.cli.output import confirm, counted, print_json, say
from ecgarchive.cli.searching import print_records


def _report(records: list[ecgarchive.Record], verb: str, dry_run: bool, as_json: bool) -> None:
    changed = [record.id for record in records if not record.skipped]
    if as_json:
        print_json(
            {"dry_run": dry_run, "changed": changed, "records": [record.to_json() for record in records]}
        )
        return
    print_records(records)
    already = f"; {len(records) - len(changed)} needed no change" * (len(changed) < len(records))
    say(f"{counted(len(changed), 'record')} {'would be ' * dry_run}{verb}{already}.")


def amend(
    archive: o.ArchivePath,
    records: o.RecordIds = None,
    patient: Annotated[str | None, Option(metavar="ID", help="The right patient id.")] = None,
    start: Annotated[
        str | None, Option(metavar="TIME", help="The right start, as an ISO date and time.")
    ] = None,
    of_patient: Annotated[
        str | None, Option(metavar="ID", help="Amend all records now filed under this id.")
    ] = None,
    reason: o.Reason = None,
    dry_run: o.DryRun = False,
    as_json: o.Json = False,
) -> None:
    """Correct a wrong patient id or start time."""
    with ecgarchive.open(archive) as opened:
        amended = opened.amend(
            records or (), of_patient=of_patient, patient=patient, start=start, reason=reason, dry_run=dry_run
        )
    _report(amended, "amended", dry_run, as_json)


def hold(
    archive: o.ArchivePath,
    records: o.RecordIds = None,
    patient: o.Patient = None,
    until: Annotated[
        str | None,
        Option(metavar="DATE", help="Retain through this date instead. It can only be moved later."),
    ] = None,
    release: Annotated[bool, Option("--release", help="End a hold. A retain-until date stays.")] = False,
    reason: o.Reason = None,
    dry_run: o.DryRun = False,
    as_json: o.Json = False,
) -> None:
    """Block deletion and lossy recompression."""
    with ecgarchive.open(archive) as opened:
        held = opened.hold(
            records or (), patient=patient, release=release, until=until, reason=reason, dry_run=dry_run
        )
    _report(held, "released" if release else "retained" if until else "put on hold", dry_run, as_json)


def delete(
    archive: o.ArchivePath,
    records: o.RecordIds = None,
    patient: o.Patient = None,
    yes: o.Yes = False,
    dry_run: o.DryRun = False,
    as_json: o.Json = False,
) -> None:
    """Remove records, or all of a patient's, for good: containers, parity, notes and index rows."""
    with ecgarchive.open(archive) as opened:
        doomed = opened.delete(records or (), patient=patient, dry_run=True)
        if not dry_run:
            named = ", ".join(record.id for record in doomed[:5]) + ", ..." * (len(doomed) > 5)
            confirm(f"Delete {counted(len(doomed), 'record')} ({named}) for good?", yes)
            # The question may have stood for hours.
            if opened.delete(records or (), patient=patient, dry_run=True) != doomed:
                raise ecgarchive.UsageError(
                    "The records have changed meanwhile, so none was deleted. Run the command again."
                )
            doomed = opened.delete(records or (), patient=patient)
    _report(doomed, "deleted", dry_run, as_json)
