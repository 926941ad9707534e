"""Holds, corrections and deletion. Each change is a note beside the containers and an entry in the log."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import replace
from datetime import date
from typing import Any

from ecgarchive.archive.catalog.custody import CORRECTIONS
from ecgarchive.archive.catalog.record import Record, custody_of, record_of
from ecgarchive.archive.repository import Repository, Transaction
from ecgarchive.archive.request import check_id
from ecgarchive.errors import NotFoundError, RetentionError, UsageError
from ecgarchive.index.records import Filter
from ecgarchive.times import Time, now, parse_clock, parse_date


def chosen_records(
    repository: Repository, record_ids: Sequence[str], patient: str | None, dry_run: bool
) -> list[Record]:
    if not dry_run:
        repository.prepare_to_write()
    if bool(record_ids) == (patient is not None):
        raise UsageError("Name either records or a patient.")
    if patient is None:
        return [repository.record(record_id) for record_id in dict.fromkeys(record_ids)]
    check_id(patient, "patient id")
    found = [record_of(rows) for rows in repository.select(Filter(patient=patient))]
    if not found:
        raise NotFoundError(f"There is no record of patient {patient!r}.")
    return found


def refuse_if_retained(record: Record, doing: str) -> None:
    if record.held:
        raise RetentionError(
            f"Record {record.id!r} is on hold and cannot be {doing}. `ecgarchive hold --release` ends a hold."
        )
    if record.retain_until is not None and now().date() <= record.retain_until:
        raise RetentionError(
            f"Record {record.id!r} is retained until {record.retain_until} and cannot be {doing}."
        )


def delete(repository: Repository, records: list[Record], dry_run: bool) -> list[Record]:
    """One commit, so that all of them are deleted or none."""

    def remove(transaction: Transaction) -> None:
        present = [
            _still_the_same(record, record_of(rows))
            for record in records
            if (rows := repository.rows("key", custody_of(record).key))
        ]
        for record in present:
            refuse_if_retained(record, "deleted")
        if present:
            custodies = [custody_of(record) for record in present]
            files = (file for custody in custodies for file in custody.containers)
            fields: dict[str, Any] = {
                "removed": [{"name": file.name, "sha256": file.sha256} for file in files]
            }
            if others := [custody.key for custody in custodies[1:]]:
                fields["others"] = others
            transaction.commit("delete", record=custodies[0].key, **fields)

    for record in records:
        refuse_if_retained(record, "deleted")
    if not dry_run:
        repository.transact(remove)
    return records


def _still_the_same(chosen: Record, current: Record) -> Record:
    if current.patient != chosen.patient:
        raise UsageError(
            f"Another process has moved record {chosen.id!r} to another patient meanwhile. "
            "Look at it, and run the command again."
        )
    return current


def hold(
    repository: Repository,
    records: list[Record],
    release: bool,
    until: date | str | None,
    reason: str | None,
    dry_run: bool,
) -> list[Record]:
    """A hold lasts until it is released. A retain-until date can only be moved later."""
    if release and until is not None:
        raise UsageError("--release ends a hold and --until sets a date; give only one of them.")
    change: dict[str, Any] = {"held": not release} if until is None else {"retain_until": parse_date(until)}
    for record in records:
        _refuse_shortening(record, change)
    action = "retain" if until is not None else "release" if release else "hold"
    return [_change(repository, record, action, change, reason, dry_run) for record in records]


def _refuse_shortening(record: Record, change: dict[str, Any]) -> None:
    if "retain_until" in change and record.retain_until and change["retain_until"] < record.retain_until:
        raise RetentionError(
            f"Record {record.id!r} is retained until {record.retain_until}; that cannot be brought forward."
        )


def amend(
    repository: Repository,
    records: list[Record],
    patient: str | None,
    start: Time | None,
    reason: str | None,
    dry_run: bool,
) -> list[Record]:
    check_id(patient, "patient id")
    change: dict[str, Any] = {} if patient is None else {"patient": patient}
    if start is not None:
        change["start"] = parse_clock(start)
    if not change:
        raise UsageError("Give the right patient id with --patient, or the right start time with --start.")
    if start is not None and len(records) > 1:
        raise UsageError("A start time is corrected for one record at a time.")
    return [_change(repository, record, "amend", change, reason, dry_run) for record in records]


def _change(
    repository: Repository,
    record: Record,
    action: str,
    change: dict[str, Any],
    reason: str | None,
    dry_run: bool,
) -> Record:
    def text(value: Any) -> Any:
        return value.isoformat() if isinstance(value, date) else value

    fields = {name: text(value) for name, value in change.items()}
    if all(text(getattr(record, name)) == value for name, value in fields.items()):
        return replace(record, skipped=True)
    if dry_run:
        return replace(record, **change)
    key = custody_of(record).key
    note = {
        "record": key,
        "action": action,
        "time": now().isoformat(),
        "user": repository.user,
        "reason": reason,
        **fields,
    }
    # Patient, start and reason stay in the note, which is deleted with the record. The log is for ever.
    logged = {"corrected": sorted(fields)} if action == "amend" else fields
    ending = "".join(mark for name, mark in CORRECTIONS.items() if name in fields) + ".json"
    with repository.new_files(key) as files:
        stored = files.publish(files.name(ending), json.dumps(note, indent=1).encode())

        def commit(transaction: Transaction) -> Record:
            _refuse_shortening(_still_the_same(record, repository.record_with_key(key)), change)
            transaction.commit(action, files, record=key, notes=[stored._asdict()], **logged)
            return repository.record_with_key(key)

        return repository.transact(commit)
