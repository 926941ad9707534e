"""What the log says of a record: its files and what protects it. None of this is personal data."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from ecgarchive.archive.storage.log import Entry, Scan
from ecgarchive.archive.storage.store import Store
from ecgarchive.index.records import RecordRows


class StoredFile(NamedTuple):
    """A container, with the microseconds of the record that it spans, or a note."""

    name: str
    sha256: str
    size: int
    start: int = 0
    stop: int = 0


@dataclass(frozen=True, slots=True)
class Custody:
    key: str
    """Random; it stands for the record wherever its id, which may name a person, must not."""
    number: int
    revision: int
    stored_at: str
    suffix: str
    containers: tuple[StoredFile, ...]
    notes: tuple[StoredFile, ...] = ()
    held: bool = False
    retain_until: str | None = None

    @property
    def files(self) -> tuple[StoredFile, ...]:
        return self.containers + self.notes

    @classmethod
    def of(cls, rows: RecordRows) -> Custody:
        record = rows.record
        return cls(
            containers=tuple(
                StoredFile(*(part[name] for name in ("file", "sha256", "size", "start", "stop")))
                for part in rows.parts
            ),
            notes=tuple(StoredFile(*note) for note in json.loads(record["notes"])),
            **{
                name: record[name]
                for name in ("key", "number", "revision", "stored_at", "suffix", "held", "retain_until")
            },
        )


def after_entry(custody: Custody | None, entry: Entry) -> Custody | None:
    """None for a record that is deleted, or whose beginning the log has lost."""
    action = entry["action"]
    containers = tuple(StoredFile(**file) for file in entry.get("containers", ()))
    if action == "ingest" and custody is None:
        return Custody(
            entry["record"], entry["number"], entry["number"], entry["time"], entry["suffix"], containers
        )
    if custody is None or action == "delete":
        return None
    notes = tuple(StoredFile(**file) for file in entry.get("notes", ()))
    return replace(
        custody,
        revision=entry["number"],
        containers=custody.containers + containers
        if action == "append"
        else containers or custody.containers,
        notes=custody.notes + notes,
        held=entry.get("held", custody.held),
        retain_until=entry.get("retain_until", custody.retain_until),
    )


def retired_files(before: Custody | None, after: Custody | None) -> list[str]:
    kept = {file.name for file in after.files} if after else set()
    return [file.name for file in before.files if file.name not in kept] if before else []


class History:
    """The whole log, folded into the present state of each record."""

    def __init__(self, store: Store) -> None:
        self.scan = Scan(store)
        self.records: dict[str, Custody] = {}
        self.deleted: set[str] = set()
        self.retired: list[str] = []
        self.parity = 0

    def take(self, entry: Entry) -> None:
        self.parity = entry.get("parity", self.parity)
        if "record" not in entry:
            return
        key = entry["record"]
        before = self.records.get(key)
        after = after_entry(before, entry)
        self.retired += retired_files(before, after)
        if after is not None:
            self.records[key] = after
        elif entry["action"] == "delete":
            self.records.pop(key, None)
            self.deleted.add(key)

    def read(self, until: int | None = None, watch: Sequence[str] = ()) -> dict[str, bool]:
        """Read on, to the end or to that entry.

        For each watched hash that is met: is the chain whole up to it?
        """
        met: dict[str, bool] = {}
        if until is not None and self.scan.head.number >= until:
            return met
        for entry in self.scan.entries():
            self.take(entry)
            whole = not (self.scan.breaks or self.scan.accepted)
            met |= {wanted: whole for wanted in watch if entry["hash"].startswith(wanted)}
            if until is not None and entry["number"] >= until:
                break
        return met
